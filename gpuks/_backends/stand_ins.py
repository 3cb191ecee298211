"""Slower code stands in for a kernel that is not compiled yet, until compiling would have been quicker.

The time that is spent for want of each kernel is added up, in the cache folder, so over processes too. Once it reaches
ALLOWED_SECONDS the kernel is compiled. What a user loses is thus limited, however many small jobs there are.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from gpuks._backends.cpu.native.places import folder_to_write
from gpuks._compiling import NotCompiledError, call_compiling_if, has_compiled_since

Result = TypeVar("Result")

# About what the kernels of a job take to compile.
ALLOWED_SECONDS = 10.0
# A stand-in that gives up has wasted its time, so one job gets less.
JOB_SECONDS = 4.0

_lock = threading.Lock()
_spent: dict[str, float] = {}


class OutOfTimeError(Exception):
    """A stand-in has passed its deadline."""


def _file(kernel: str) -> Path:
    if (folder := folder_to_write()) is None:
        raise OSError("there is no cache folder")
    return folder / f"{kernel}.seconds"


def _seconds_spent(kernel: str) -> float:
    """A file that is missing or damaged counts as none."""
    stored = 0.0
    with suppress(OSError, ValueError):
        stored = float(_file(kernel).read_text())
    return max(_spent.get(kernel, 0.0), stored if math.isfinite(stored) else 0.0)


def _spend(kernel: str, seconds: float) -> None:
    with _lock, suppress(OSError):
        _spent[kernel] = _seconds_spent(kernel) + seconds
        _file(kernel).write_text(repr(_spent[kernel]))


def _forget(kernel: str) -> None:
    with _lock, suppress(OSError):
        _spent.pop(kernel, None)
        _file(kernel).unlink()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def with_stand_in(compiled: Callable[[], Result], stand_in: Callable[[float], Result], seconds: float = 0.0) -> Result:
    """Both give the same answer, and may be started again. The stand-in is expected to take so many seconds.

    It is told its deadline, by `time.monotonic`, and may give up with OutOfTimeError.
    """
    if seconds >= JOB_SECONDS or os.environ.get("GPUKS_ALWAYS_COMPILE") == "1":
        return compiled()
    try:
        return call_compiling_if(False, compiled)
    except NotCompiledError as missing:
        (kernel,) = missing.args
    if seconds < (left := min(ALLOWED_SECONDS - _seconds_spent(kernel), JOB_SECONDS)):
        start = time.monotonic()
        try:
            return stand_in(start + left)
        except OutOfTimeError:
            pass
        finally:
            if not has_compiled_since(start):  # else the time says nothing of the stand-in
                _spend(kernel, time.monotonic() - start)
    result = compiled()
    _forget(kernel)
    return result
