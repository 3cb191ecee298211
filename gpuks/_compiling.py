"""What is being compiled just now, and whether this thread may compile at all."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class NotCompiledError(Exception):
    """A thread that may not compile has called a kernel that is not compiled. Its argument is the kernel's name."""


class Compilation(NamedTuple):
    kernel: str
    is_kept: bool = True  # on disk, for later processes


class _ThreadState(threading.local):
    may_compile = True
    tell: Callable[[], None] | None = None


_thread = _ThreadState()
_under_way: list[Compilation] = []
_last_end = -float("inf")

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_under_way.clear)


def may_compile() -> bool:
    return _thread.may_compile


def call_compiling_if(is_allowed: bool, function: Callable[..., Result], *args: Any) -> Result:
    """Where it is not allowed, a kernel that would have to be compiled raises NotCompiledError."""
    before, _thread.may_compile = _thread.may_compile, is_allowed
    try:
        return function(*args)
    finally:
        _thread.may_compile = before


@contextmanager
def compiling(compilation: Compilation) -> Iterator[None]:
    """Lets the thread that waits for this one say what it waits for."""
    global _last_end
    _under_way.append(compilation)
    try:
        if _thread.tell is not None:
            _thread.tell()
        yield
    finally:
        _last_end = time.monotonic()
        _under_way.remove(compilation)


def under_way() -> Compilation | None:
    """The one that began first."""
    return next(iter(_under_way[:1]), None)


def has_compiled_since(moment: float) -> bool:
    """By `time.monotonic`, on any thread."""
    return bool(_under_way) or _last_end >= moment


@contextmanager
def on_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """For a thread that runs kernels itself, and so cannot watch `under_way`."""
    before, _thread.tell = _thread.tell, tell
    try:
        yield
    finally:
        _thread.tell = before
