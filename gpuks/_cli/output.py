"""Writing results: never half a file, and never over an input."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from gpuks._atomic import replacing
from gpuks._cli.tables import is_parquet, parquet_library
from gpuks._cli.termination import cleaning_up_if_terminated

STANDARD_OUTPUT = "-"
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_NOT_TEXT = (".xlsx", ".xls", ".parquet", ".h5ad", ".npy", ".zip", ".bz2", ".xz", *PLOT_SUFFIXES)


def _is_stream(path: Path) -> bool:
    """A device or pipe, which cannot be replaced by renaming."""
    return path.exists() and not path.is_file()


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_outputs(outputs: dict[str, str | None], inputs: Iterable[Path]) -> None:
    """Before any work is done. `outputs` are by flag."""
    taken = [(path, "an input") for path in inputs]
    if list(outputs.values()).count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one output can go to standard output")
    for flag, name in outputs.items():
        if name is None or (name == STANDARD_OUTPUT and flag != "--plot"):
            continue
        path = Path(name)
        for other, role in taken:
            if _same_file(path, other) and not _is_stream(path):
                raise ValueError(f"{flag} {name} would overwrite {role}; choose another file")
            if other.is_dir() and path.resolve().is_relative_to(other.resolve()):
                raise ValueError(f"{flag} {name} lies inside {role}; choose another folder")
        if path.is_dir():
            raise ValueError(f"{flag} {name} is a folder; name a file")
        if flag == "--plot" and path.suffix.lower() not in PLOT_SUFFIXES:
            raise ValueError(f"--plot {name}: the name must end in one of {', '.join(PLOT_SUFFIXES)}")
        if flag == "-o" and is_parquet(path):
            parquet_library()
        elif flag != "--plot" and path.suffix.lower() in _NOT_TEXT:
            also = ", or else as .parquet" if flag == "-o" else ""
            raise ValueError(f"{flag} {name}: tables are written as text; use .csv or .tsv, with or without .gz{also}")
        if not _is_stream(path) and not os.access(path.resolve().parent, os.W_OK | os.X_OK):
            raise ValueError(f"{flag} {name}: its folder does not exist or cannot be written to")
        taken.append((path, f"the file of {flag}"))


@contextmanager
def _naming_errors(name: str) -> Iterator[None]:
    """The system's errors name no file, or else the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = "standard output" if name == STANDARD_OUTPUT else name
        raise


def write_all(writers: list[tuple[str | None, Callable[[Any], None]]]) -> None:
    """No file is replaced until all are written. Standard output comes last, as its reader may leave early."""
    with cleaning_up_if_terminated(), ExitStack() as stack:
        for name, write in writers:
            if name is not None and name != STANDARD_OUTPUT:
                with _naming_errors(name):
                    write(Path(name) if _is_stream(Path(name)) else stack.enter_context(replacing(Path(name))))
    for name, write in writers:
        if name == STANDARD_OUTPUT:
            with _naming_errors(name):
                write(None)
                sys.stdout.flush()
