"""The one decorator for compiled functions."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Kernels work in their callers' buffers, so they need neither reference counts nor a C entry point.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Inside a kernel, `int` leaves a narrow integer as narrow as it is.
widen: Any = np.int64


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and cache on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile for use inside kernels only. Leaving out the Python wrapper shortens the first call."""
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    template = dispatcher.get_call_template
    # Numba would compile it again for every constant that a caller passes, or starts a variable at.
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return dispatcher
