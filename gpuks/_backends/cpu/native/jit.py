"""The one decorator for compiled functions."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

from gpuks._backends.cpu.native.cache import KernelCache
from gpuks._threads import is_abandoned

# Kernels work in their callers' buffers, so they need neither reference counts nor a C entry point.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Inside a kernel, `int` leaves a narrow integer as narrow as it is.
widen: Any = np.int64


class _AbandonCompiling(event.Listener):
    """After Ctrl-C the process waits for its threads, so they leave a compilation at its next pass."""

    def on_start(self, _: Any) -> None:
        if is_abandoned():
            raise KeyboardInterrupt

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:run_pass", _AbandonCompiling())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and cache on disk if any cache folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = KernelCache(function)
    return dispatcher


def needs_compiling(dispatcher: Any) -> bool:
    """Whether a kernel has a disk cache, and no current code there or in memory."""
    return not dispatcher.signatures and isinstance(dispatcher._cache, KernelCache) and dispatcher._cache.is_empty()


def subroutine(function: Callable[..., Any], **options: bool) -> Any:
    """Compile for use inside kernels only. Leaving out the Python wrapper shortens the first call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    template = dispatcher.get_call_template
    # Numba would compile it again for every constant that a caller passes, or starts a variable at.
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine of an inner loop, where a call would copy every field of its bundles of arrays."""
    return subroutine(function, forceinline=True)
