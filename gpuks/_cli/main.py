"""The entry point: runs a command, and turns whatever goes wrong into one line and an exit status."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from gpuks._cli.arguments import make_parser
from gpuks._cli.termination import cleaning_up_if_terminated
from gpuks._cli.wording import in_flags, printable_lines

FAILED, INTERRUPTED = 1, 130


def _say(kind: str, message: object) -> None:
    print(printable_lines(f"gpuks: {kind}: {in_flags(str(message))}"), file=sys.stderr)


def _show_warning(said: set[str], message: Any, *args: Any, **kwargs: Any) -> None:
    """Each once, though `screen` and `stability` may both raise it."""
    if str(message) not in said:
        said.add(str(message))
        _say("warning", message)


def _run(args: Namespace) -> int:
    if args.command == "doctor":
        from gpuks._cli.doctor import run_doctor

        report = args.report or (Path("gpuks-report.txt") if args.full else None)
        return 0 if run_doctor(args.full, report, args.size) else FAILED
    if args.command == "compile":
        from gpuks._cli.compile import run_compile

        run_compile(args.only, args.processor, args.architecture, args.shared, args.n_jobs)
        return 0
    from gpuks._cli import commands

    (commands.run_markers if args.command == "markers" else commands.run_screen)(args)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        # A table on standard output is UTF-8 like any other; a summary suits the terminal, and never fails.
        piped = "-" in (getattr(args, "output", None), getattr(args, "reduced", None))
        sys.stdout.reconfigure(encoding="utf-8" if piped else None, errors="backslashreplace")
    try:
        # The first process of a container ignores a signal for which it has no handler.
        with warnings.catch_warnings(), cleaning_up_if_terminated() if os.getpid() == 1 else nullcontext():
            warnings.showwarning = partial(_show_warning, set())
            status = _run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has all that it wants. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    except MemoryError as error:
        _say("error", f"out of memory while computing ({error}); lower --max-memory or --n-jobs")
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename and error.strerror else error)
    except (ValueError, TypeError, ImportError, RuntimeError) as error:
        _say("error", error)
    return FAILED
