"""Shortens the first call after installation, by compiling the p-value kernels on another core.

Numba compiles one function at a time in a process. So while the caller compiles and runs the sort,
a helper process compiles these kernels into the same disk cache. If it cannot start or fails, the
caller compiles them itself.
"""

import atexit
import inspect
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuks._null import bound, two_groups

# For each part, the kernel that is compiled last.
_LAST_KERNELS = {"walks": two_groups.tail_log_pvalues, "bounds": bound.pair_bounds}
_LONGEST_WAIT_SECONDS = 120

_lock = threading.Lock()
_helpers: dict[str, subprocess.Popen[bytes] | None] = {}


def _needs_compiling(kernel: Any) -> bool:
    """Whether it has a disk cache, and nothing there as new as its source."""
    if kernel.signatures or kernel.stats.cache_path is None:
        return False
    source = Path(inspect.getfile(kernel.py_func))
    indexes = Path(kernel.stats.cache_path).glob(f"{source.stem}.{kernel.__name__}-*.nbi")
    return not any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes)


def start(part: str) -> None:
    with _lock, suppress(OSError):
        if part not in _helpers:
            _helpers[part] = None
            if sys.executable and not getattr(sys, "frozen", False) and _needs_compiling(_LAST_KERNELS[part]):
                code = f"import gc; gc.disable(); import {__name__} as helper; helper.compile_part({part!r})"
                quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                search = {"PYTHONPATH": os.pathsep.join(entry or os.getcwd() for entry in sys.path)}
                helper = subprocess.Popen([sys.executable, "-P", "-c", code], env=os.environ | search, **quiet)
                _helpers[part] = helper


def wait() -> None:
    for helper in list(_helpers.values()):
        if helper is not None:
            with suppress(subprocess.TimeoutExpired):
                helper.wait(_LONGEST_WAIT_SECONDS)


def compile_part(part: str) -> None:
    """Run the part's kernels on a tiny input."""
    no_ties = np.empty(0, np.int32), np.zeros(1, np.int64), np.zeros(1, np.int64)
    stop = np.zeros(1, np.uint8)
    if part == "walks":
        two_groups.walk_costs(np.array([[20, 20]]), *no_ties)
        two_groups.exact_log_pvalues(np.ones(1), np.array([[20, 20]]), *no_ties, stop)
    else:
        # Groups this large are spared the exact tails, which belong to the other part.
        bound.several_group_log_bounds(np.ones(1), np.full(3, bound.EXACT_PAIR_ROWS), *no_ties, stop)


@atexit.register
def _end_helpers() -> None:
    for helper in _helpers.values():
        if helper is not None:
            helper.kill()
            helper.wait()


def _forget_helpers() -> None:
    """They are the parent's to wait for."""
    global _lock
    _lock = threading.Lock()
    _helpers.update(dict.fromkeys(_helpers))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)
