"""Compiled kernels on disk.

Numba's own cache follows only the file that defines a kernel, and fails on a damaged or full one. Here a file starts
with a digest of its contents and of every source that the kernel's module imports, and is used only if that matches.
"""

import hashlib
import importlib.util
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from gpuks._atomic import replacing
from gpuks._threads import note_compiling

_IMPORT = re.compile(r"^from (gpuks[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_DIGEST_BYTES = hashlib.sha256().digest_size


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


class _Files:
    """One file for each signature and processor. Its name outlasts the sources, so an upgrade replaces it."""

    def __init__(self, folder: Path, name: str, sources: bytes) -> None:
        self._folder, self._name, self._sources = folder, name, sources

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor = key[:2]
        variant = hashlib.sha256(f"{[str(kind) for kind in signature]} {processor}".encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{variant}.kernel"

    def _read(self, path: Path) -> bytes | None:
        with suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(self._sources + stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
        return None

    def has_any(self) -> bool:
        return any(map(self._read, self._folder.glob(f"{self._name}.*.kernel")))

    def load(self, key: tuple[Any, ...]) -> Any:
        content = self._read(self._path(key))
        return content and pickle.loads(content)

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        content = dumps(compiled)
        with replacing(self._path(key)) as temporary:
            temporary.write_bytes(hashlib.sha256(self._sources + content).digest() + content)


class KernelCache(FunctionCache):
    """In the folder that Numba would use. Making one fails with a RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _Files(Path(self.cache_path), name, sources_digest(function.__module__))

    def is_empty(self) -> bool:
        return not self._cache_file.has_any()

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None:
            note_compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
