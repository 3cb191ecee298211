"""A stream with NumPy-shaped conveniences and the launch geometry that all kernels share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuks._device.driver import Driver, Pointer
from gpuks._device.variants import Variant

# Every kernel has a grid-stride loop, so a grid needs no more blocks than keep the device busy.
BLOCKS_PER_MULTIPROCESSOR = 32
# Scratch space that grows with the grid is held to this many bytes, by making the grid smaller.
GRID_SCRATCH_BYTES = 1 << 26


class Queue:
    """Used by one thread at a time."""

    def __init__(self, driver: Driver, device: int, handle: int | None = None) -> None:
        self._driver = driver
        self._stream = driver.stream(device, handle)
        self._most_blocks = BLOCKS_PER_MULTIPROCESSOR * driver.describe(device).multiprocessors
        self._in_flight: list[np.ndarray] = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """An nvtx range. After a failure it waits, so that no copy outlives its host buffer."""
        with self._driver.stage(name):
            try:
                yield
            except BaseException:
                self.synchronize()
                raise

    def synchronize(self) -> None:
        self._driver.synchronize(self._stream)
        self._in_flight.clear()

    def empty(self, count: int, dtype: Any) -> Pointer:
        return self._driver.allocate(self._stream, max(int(count) * np.dtype(dtype).itemsize, 1))

    def upload(self, array: np.ndarray, dtype: Any = None) -> Pointer:
        """In C order, through a pinned buffer. It returns before the copy ends."""
        dtype = np.dtype(dtype or array.dtype)
        target = self.empty(array.size, dtype)
        if array.size:
            pinned = self._driver.pinned(self._stream, array.size * dtype.itemsize)
            pinned.view(dtype).reshape(array.shape)[...] = array
            self._in_flight.append(pinned)
            self._driver.upload(self._stream, target, pinned)
        return target

    def download(self, source: Pointer, shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
        out = np.empty(shape, dtype)
        if out.size:
            self._driver.download(self._stream, out, source)
            self._in_flight.clear()
        return out

    def blocks_for(self, items: int, per_block: int, scratch_per_block: int = 1) -> int:
        return max(min(-(-int(items) // per_block), self._most_blocks, GRID_SCRATCH_BYTES // scratch_per_block), 1)

    def launch(self, variant: Variant, name: str, blocks: int, threads: int, *args: Any) -> None:
        """A Python int is passed as a 32-bit int, and raises if it does not fit."""
        typed = tuple(np.int32(arg) if isinstance(arg, int) else arg for arg in args)
        self._driver.launch(self._stream, variant, name, blocks, threads, typed)
