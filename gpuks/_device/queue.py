"""A stream with NumPy-shaped conveniences and the launch geometry that all kernels share."""

import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuks._device.driver import Driver, Pointer
from gpuks._device.variants import Variant

WARP_THREADS = 32
# Every kernel has a grid-stride loop, so a grid needs no more blocks than keep the device busy.
BLOCKS_PER_MULTIPROCESSOR = 32
# Scratch space that grows with the grid is held to this many bytes, by making the grid smaller.
GRID_SCRATCH_BYTES = 1 << 26
# CuPy's pool holds freed memory by stream, so all threads share these few on each device.
OWN_STREAMS = 2

_lock = threading.Lock()
_streams: "weakref.WeakKeyDictionary[Driver, dict[int, list[Any]]]" = weakref.WeakKeyDictionary()
_turns = itertools.count()


def own_streams(driver: Driver, device: int) -> list[Any]:
    with _lock:
        by_device = _streams.setdefault(driver, {})
        if device not in by_device:
            by_device[device] = [driver.stream(device) for _ in range(OWN_STREAMS)]
        return by_device[device]


class Queue:
    """Used by one thread at a time, on the stream with this handle or else on the next of our own.

    `verify` is called with each variant before it is launched.
    """

    def __init__(
        self, driver: Driver, device: int, handle: int | None = None, verify: Callable[[Variant], None] | None = None
    ) -> None:
        self.driver, self.device, self._verify = driver, device, verify
        if handle is None:
            self._stream = own_streams(driver, device)[next(_turns) % OWN_STREAMS]
        else:
            self._stream = driver.stream(device, handle)
        self._most_blocks = BLOCKS_PER_MULTIPROCESSOR * driver.describe(device).multiprocessors
        self._in_flight: list[np.ndarray] = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """An nvtx range. After a failure it waits, so that no copy outlives its host buffer."""
        with self.driver.stage(name):
            try:
                yield
            except BaseException:
                self.synchronize()
                raise

    def synchronize(self) -> None:
        self.driver.synchronize(self._stream)
        self._in_flight.clear()

    def empty(self, count: int, dtype: Any) -> Pointer:
        return self.driver.allocate(self._stream, max(int(count) * np.dtype(dtype).itemsize, 1))

    def zeros(self, count: int, dtype: Any) -> Pointer:
        target = self.empty(count, dtype)
        if count:
            self.driver.clear(self._stream, target, int(count) * np.dtype(dtype).itemsize)
        return target

    def copy(self, target: Pointer, source: Pointer, size: int) -> None:
        if size:
            self.driver.copy(self._stream, target, source, int(size))

    def upload(self, array: np.ndarray, dtype: Any = None) -> Pointer:
        """In C order, through a pinned buffer. It returns before the copy ends."""
        dtype = np.dtype(dtype or array.dtype)
        target = self.empty(array.size, dtype)
        if array.size:
            pinned = self.driver.pinned(self._stream, array.size * dtype.itemsize)
            pinned.view(dtype).reshape(array.shape)[...] = array
            self._in_flight.append(pinned)
            self.driver.upload(self._stream, target, pinned)
        return target

    def download(self, source: Pointer, shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
        out = np.empty(shape, dtype)
        if out.size:
            self.driver.download(self._stream, out, source)
            self._in_flight.clear()
        return out

    def blocks_for(self, items: int, per_block: int, scratch_per_block: int = 1) -> int:
        return max(min(-(-int(items) // per_block), self._most_blocks, GRID_SCRATCH_BYTES // scratch_per_block), 1)

    def launch(self, variant: Variant, name: str, blocks: int, threads: int, *args: Any) -> None:
        """A Python int is passed as a 32-bit int, and raises if it does not fit."""
        if self._verify is not None:
            self._verify(variant)
        typed = tuple(np.int32(arg) if isinstance(arg, int) else arg for arg in args)
        self.driver.launch(self._stream, variant, name, blocks, threads, typed)

    def by_threads(self, variant: Variant, name: str, tasks: int, *args: Any) -> None:
        """For a kernel in which a thread has one task."""
        self.launch(variant, name, self.blocks_for(tasks, variant.threads), variant.threads, *args)

    def by_warps(self, variant: Variant, name: str, tasks: int, *args: Any) -> None:
        self.by_threads(variant, name, int(tasks) * WARP_THREADS, *args)
