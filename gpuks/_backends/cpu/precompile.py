"""Shortens the first call after installation, by compiling the p-value kernels on another core.

Numba compiles one function at a time in a process. So while the caller compiles and runs the sort,
a helper process compiles these kernels into the same disk cache. If it cannot start or fails, the
caller compiles them itself. The helper ends when its standard input closes, so it cannot outlive the caller.
"""

import atexit
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from gpuks._backends.cpu.bounds import bound
from gpuks._backends.cpu.native.cache import find_cache_problem
from gpuks._backends.cpu.tails import tail_walk
from gpuks._backends.interface import Tests, TiePatterns
from gpuks._compiling import Compilation, NotCompiledError, call_compiling_if, compiling, may_compile

# For each primitive: its kernel that is worth a helper, the function that calls that, and group sizes for a test.
_PARTS = {
    "exact_tails": (tail_walk.tail_log_pvalues, tail_walk.small_tails, [20, 21]),
    "several_group_bounds": (bound.several_group_sums, bound.several_group_bounds, [20, 20, 20]),
}
_LONGEST_WAIT_SECONDS = 120
_POLL_SECONDS = 0.05

_lock = threading.Lock()
_helpers: dict[str, subprocess.Popen[bytes] | None] = {}


def _run_one_test(part: str) -> None:
    _, function, sizes = _PARTS[part]
    function(Tests(np.ones(1), np.array([sizes]), np.zeros(1, np.int64), TiePatterns.untied(1)), np.zeros(1, np.uint8))


def _is_compiled(part: str) -> bool:
    try:
        call_compiling_if(False, _run_one_test, part)
    except NotCompiledError:
        return False
    return True


def start(part: str) -> None:
    with _lock, suppress(OSError):
        if part in _PARTS and part not in _helpers and may_compile():
            _helpers[part] = None
            can_help = sys.executable and not getattr(sys, "frozen", False) and not find_cache_problem()
            if can_help and not _is_compiled(part):
                code = f"import gc; gc.disable(); import {__name__} as helper; helper.serve({part!r})"
                streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                search = {"PYTHONPATH": os.pathsep.join(entry or os.getcwd() for entry in sys.path)}
                helper = subprocess.Popen([sys.executable, "-P", "-c", code], env=os.environ | search, **streams)
                _helpers[part] = helper


def wait(part: str, stop: np.ndarray) -> None:
    if (helper := _helpers.get(part)) is None or helper.poll() is not None or not may_compile():
        return
    deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
    with compiling(Compilation(_PARTS[part][0].__name__)):
        while helper.poll() is None and time.monotonic() < deadline:
            if stop[0]:
                raise KeyboardInterrupt
            time.sleep(_POLL_SECONDS)


def _end_with_caller() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def serve(part: str) -> None:
    """The helper's whole life: it runs the part's kernels on one test."""
    threading.Thread(target=_end_with_caller, daemon=True).start()
    _run_one_test(part)
    os._exit(0)


def _close_pipes() -> None:
    for helper in _helpers.values():
        if helper is not None and helper.stdin is not None:
            helper.stdin.close()


@atexit.register
def _end_helpers() -> None:
    _close_pipes()
    for helper in _helpers.values():
        if helper is not None:
            helper.kill()
            helper.wait()


def _forget_helpers() -> None:
    """They are the parent's to wait for, and must not be kept alive by the child's copies of their pipes."""
    global _lock
    _lock = threading.Lock()
    _close_pipes()
    _helpers.update(dict.fromkeys(_helpers))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
