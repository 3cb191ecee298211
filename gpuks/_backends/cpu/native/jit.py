"""The decorators for compiled functions."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

from gpuks._backends.cpu.native.cache import find_cache_problem, keep_on_disk
from gpuks._compiling import Compilation, NotCompiledError, compiling, may_compile
from gpuks._threads import is_abandoned

# Kernels work in their callers' buffers, so they need neither reference counts nor a C entry point.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Inside a kernel, `int` leaves a narrow integer as narrow as it is.
widen: Any = np.int64

# The dispatcher of each kernel, by the module and the name of its function.
KERNELS: dict[tuple[str, str], Any] = {}


class _AbandonCompiling(event.Listener):
    """After Ctrl-C the process waits for its threads, so they leave a compilation at its next pass."""

    def on_start(self, _: Any) -> None:
        if is_abandoned():
            raise KeyboardInterrupt

    def on_end(self, _: Any) -> None:
        pass


class _WatchKernels(event.Listener):
    """Hears of a kernel that is neither in memory nor on disk. Numba compiles one at a time."""

    def __init__(self) -> None:
        self._begun = ExitStack()

    def on_start(self, started: Any) -> None:
        if (dispatcher := started.data["dispatcher"]) in KERNELS.values():
            name = dispatcher.__name__.lstrip("_")
            if not may_compile():
                raise NotCompiledError(name)
            self._begun.enter_context(compiling(Compilation(name, find_cache_problem() is None)))

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in KERNELS.values():
            self._begun.close()


event.register("numba:run_pass", _AbandonCompiling())
event.register("numba:compile", _WatchKernels())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and keep the code on disk."""
    dispatcher = KERNELS[function.__module__, function.__name__] = numba.njit(**_OPTIONS)(function)
    keep_on_disk(dispatcher)
    return dispatcher


_for_any_layout: dict[tuple[Any, np.dtype], Callable[..., None]] = {}


def call_in_any_layout(dispatcher: Any, matrix: np.ndarray, *others: Any) -> None:
    """For a kernel that only reads an aligned matrix, whose dtype settles the types of the other arguments.

    Numba would compile it again for each order of the matrix's cells, and again for one that is read-only.
    """
    if (key := (dispatcher, matrix.dtype)) not in _for_any_layout:
        strided = numba.types.Array(numba.from_dtype(matrix.dtype), 2, "A", readonly=True)
        _for_any_layout[key] = dispatcher.compile((strided, *map(numba.typeof, others)))
    _for_any_layout[key](matrix, *others)


def subroutine(function: Callable[..., Any], **options: bool) -> Any:
    """Compile for use inside kernels only. Leaving out the Python wrapper shortens the first call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # Numba would compile it again for every constant that a caller passes, or starts a variable at.
    with suppress(AttributeError):
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine of an inner loop, where a call would copy every field of its bundles of arrays."""
    return subroutine(function, forceinline=True)
