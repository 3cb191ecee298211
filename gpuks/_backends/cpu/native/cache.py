"""Compiled kernels on disk.

Numba's own cache follows only the file that defines a kernel, and fails on a damaged, full or read-only one. Here a
file starts with a digest of its contents and of every source that the kernel's module imports, and is used only if that
matches.

Numba has no public way to store compiled code, so this file uses its private names. Each use is guarded: if one fails,
there is a warning, and the kernel is compiled as if there were no cache.
"""

import hashlib
import importlib.util
import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba

from gpuks._atomic import replacing
from gpuks._backends.cpu.native.places import Processor, folder_to_write, folders_to_read, usable_processors

_IMPORT = re.compile(r"^from (gpuks[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = hashlib.sha256().digest_size

_failures: list[str] = []


@cache
def _source(module: str) -> str:
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise OSError(f"{module} has no source file")
    return Path(spec.origin).read_text(encoding="utf-8", errors="surrogateescape")


@cache
def _imports(module: str) -> frozenset[str]:
    """The modules of this package that it imports from. All of them are loaded by now."""
    found = set()
    for parent, names in _IMPORT.findall(_source(module)):
        found |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset(found & sys.modules.keys() - {"gpuks"})


@cache
def sources_digest(module: str) -> bytes:
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = set().union(*map(_imports, waiting)) - reached
    identity = numba.__version__, llvmlite.__version__, [_source(name) for name in sorted(reached)]
    return hashlib.sha256(repr(identity).encode()).digest()


@contextmanager
def _costing_only_the_cache() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _failures.append(f"the cache does not work with Numba {numba.__version__} ({type(error).__name__}: {error})")
        if len(_failures) == 1:
            warnings.warn(f"{_failures[0]}, so gpuks compiles again in each process", RuntimeWarning, stacklevel=1)


def find_cache_problem() -> str | None:
    """Why what is compiled now will not be kept."""
    if folder_to_write() is None:
        return "no cache folder can be written; set NUMBA_CACHE_DIR to one that can"
    return next(iter(_failures), None)


class _KernelCache:
    """Takes the place of a dispatcher's empty cache, to which it leaves everything but loading and saving."""

    def __init__(self, function: Callable[..., Any], empty: Any) -> None:
        self._empty, self._sources = empty, sources_digest(function.__module__)
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"

    def __getattr__(self, name: str) -> Any:
        return getattr(self._empty, name)

    def _file_name(self, signature: Any, processor: Processor) -> str:
        """It outlasts the sources, so an upgrade replaces the file."""
        variant = hashlib.sha256(f"{[str(kind) for kind in signature]} {processor}".encode()).hexdigest()[:16]
        return f"{self._name}.{variant}.kernel"

    def _digest(self, name: str, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + name.encode() + content).digest()

    def _read(self, signature: Any, own: Processor) -> bytes | None:
        for name in (self._file_name(signature, processor) for processor in usable_processors(own)):
            for folder in folders_to_read():
                with suppress(OSError):
                    stored = (folder / name).read_bytes()
                    if self._digest(name, stored[_DIGEST_BYTES:]) == stored[:_DIGEST_BYTES]:
                        return stored[_DIGEST_BYTES:]
        return None

    def load_overload(self, *args: Any, **_: Any) -> Any:
        with _costing_only_the_cache():
            from numba.core.compiler import CompileResult

            signature, context = args
            if content := self._read(signature, context.codegen().magic_tuple()):
                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, *args: Any, **_: Any) -> None:
        with _costing_only_the_cache():
            from numba.core.serialize import dumps

            signature, compiled = args
            # Dynamic globals are addresses in this process.
            if (folder := folder_to_write()) is not None and not compiled.library.has_dynamic_globals:
                name, content = self._file_name(signature, compiled.codegen.magic_tuple()), dumps(compiled._reduce())
                with suppress(OSError):
                    folder.mkdir(parents=True, exist_ok=True)
                    with replacing(folder / name) as temporary:
                        temporary.write_bytes(self._digest(name, content) + content)


def keep_on_disk(dispatcher: Any) -> None:
    with _costing_only_the_cache():
        dispatcher._cache = _KernelCache(dispatcher.py_func, dispatcher._cache)
