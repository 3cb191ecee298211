"""A stream with NumPy-shaped conveniences and the launch geometry that all kernels share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpuks._device import ring
from gpuks._device.driver import Driver, Pointer
from gpuks._device.streams import borrow_stream
from gpuks._device.variants import Variant
from gpuks._spans import spans

WARP_THREADS = 32
# Every kernel has a grid-stride loop, so a grid needs no more blocks than keep the device busy.
BLOCKS_PER_MULTIPROCESSOR = 32
# The driver takes an array of up to so many bytes along with the command, so it needs no pinned memory.
SMALL_UPLOAD_BYTES = 1 << 16
# Arrays that share an allocation start at multiples of this, as the widest loads need.
PACKED_ALIGNMENT = 16
# A launch cannot be interrupted, so its work is held to the warp instructions that an L4 can issue in 0.15 s.
LAUNCH_INSTRUCTIONS = 7e10
# There, one in float64 takes as long as this many others.
FLOAT64_INSTRUCTIONS = 64


class LaunchRules(NamedTuple):
    verify: Callable[[Variant], None] | None = None  # is called with each variant before it is launched
    stop: np.ndarray | None = None  # once this flag is set, a launch raises KeyboardInterrupt
    # Scratch space that grows with the grid is held to this, by making the grid smaller.
    scratch_bytes: int = 1 << 26
    most_blocks: int | None = None  # of a grid, if fewer than fill the device
    # Whether new memory is filled with nonsense. In a check, it might still hold the right answers of the one before.
    spoils_memory: bool = False


class _Parcel:
    """Small arrays side by side. Each allocation and each copy costs the host about as much as a launch."""

    def __init__(self, target: Pointer) -> None:
        self.target, self.bytes = target, np.zeros(SMALL_UPLOAD_BYTES, np.uint8)
        self.sent = self.filled = 0

    def add(self, array: np.ndarray, dtype: np.dtype) -> Pointer:
        start, size = self.filled, array.size * dtype.itemsize
        np.ndarray(array.shape, dtype, self.bytes, start)[...] = array
        self.filled += size + -size % PACKED_ALIGNMENT
        return self.target.moved(start)


class Queue:
    """Used by one thread at a time, on the stream with this handle or else on one of our own."""

    def __init__(
        self, driver: Driver, device: int, handle: int | None = None, rules: LaunchRules | None = None
    ) -> None:
        self.driver, self.device, self._rules = driver, device, rules or LaunchRules()
        self._stream = borrow_stream(driver, device, self) if handle is None else driver.stream(device, handle)
        self.multiprocessors = driver.describe(device).multiprocessors
        self._most_blocks = self._rules.most_blocks or BLOCKS_PER_MULTIPROCESSOR * self.multiprocessors
        self._in_flight: list[np.ndarray] = []
        self._parcel: _Parcel | None = None

    def _send_parcel(self) -> None:
        """Before anything that could read its arrays."""
        if (parcel := self._parcel) and parcel.sent < parcel.filled:
            self._in_flight.append(parcel.bytes[parcel.sent : parcel.filled])
            self.driver.upload(self._stream, parcel.target.moved(parcel.sent), self._in_flight[-1])
            parcel.sent = parcel.filled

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
        self._send_parcel()
        self.driver.synchronize(self._stream)
        self._in_flight.clear()

    def empty(self, count: int, dtype: Any, pooled: bool = True) -> Pointer:
        """Memory that is not pooled goes back to the device as soon as it is dropped, and is slow to get."""
        target = self.driver.allocate(self._stream, size := max(int(count) * np.dtype(dtype).itemsize, 1), pooled)
        if self._rules.spoils_memory:
            self.driver.fill(self._stream, target, 0xA5, size)
        return target

    def zeros(self, count: int, dtype: Any) -> Pointer:
        target = self.empty(count, dtype)
        if count:
            self.driver.fill(self._stream, target, 0, int(count) * np.dtype(dtype).itemsize)
        return target

    def copy(self, target: Pointer, source: Pointer, size: int) -> None:
        if size:
            self._send_parcel()
            self.driver.copy(self._stream, target, source, int(size))

    def write(self, target: Pointer, array: np.ndarray, dtype: Any = None) -> None:
        """In C order. The array may be changed as soon as this returns."""
        dtype = np.dtype(dtype or array.dtype)
        self._send_parcel()
        if array.size * dtype.itemsize > SMALL_UPLOAD_BYTES:
            ring.send(self.driver, self._stream, target, array, dtype)
        elif array.size:
            self._in_flight.append(np.array(array, dtype, order="C"))
            self.driver.upload(self._stream, target, self._in_flight[-1])

    def upload(self, array: np.ndarray, dtype: Any = None) -> Pointer:
        dtype = np.dtype(dtype or array.dtype)
        if not (self.driver.packs_uploads and 0 < (size := array.size * dtype.itemsize) <= SMALL_UPLOAD_BYTES // 2):
            self.write(target := self.empty(array.size, dtype), array, dtype)
            return target
        if self._parcel is None or self._parcel.filled + size > SMALL_UPLOAD_BYTES:
            self._send_parcel()
            self._parcel = _Parcel(self.empty(SMALL_UPLOAD_BYTES, np.uint8))
        return self._parcel.add(array, dtype)

    def download(self, source: Pointer, shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
        out = np.empty(shape, dtype)
        if out.size:
            self._send_parcel()
            self.driver.download(self._stream, out, source)
            self._in_flight.clear()
        return out

    def blocks_for(self, items: int, per_block: int, scratch_per_block: int = 1) -> int:
        room = self._rules.scratch_bytes // scratch_per_block
        return max(min(-(-int(items) // per_block), self._most_blocks, room), 1)

    def launches_for(self, instructions: np.ndarray) -> Iterator[slice]:
        """Cuts tasks that take about so many warp instructions into like launches, and waits between them."""
        # Tasks that each have a multiprocessor to themselves take no longer together than alone.
        instructions = instructions.clip(max=LAUNCH_INSTRUCTIONS / self.multiprocessors)
        total = instructions.sum()
        share = total / (total // LAUNCH_INSTRUCTIONS + 1) + instructions.max(initial=0)
        for start, stop in spans(instructions, min(share, LAUNCH_INSTRUCTIONS)):
            if start:
                self.synchronize()
            yield slice(start, stop)

    def launch(self, variant: Variant, name: str, blocks: int, threads: int, *args: Any) -> None:
        """A Python int is passed as a 32-bit int, and raises if it does not fit."""
        if self._rules.stop is not None and self._rules.stop[0]:
            raise KeyboardInterrupt
        if self._rules.verify is not None:
            self._rules.verify(variant)
        self._send_parcel()
        typed = tuple(np.int32(arg) if isinstance(arg, int) else arg for arg in args)
        self.driver.launch(self._stream, variant, name, blocks, threads, typed)

    def by_threads(self, variant: Variant, name: str, tasks: int, *args: Any) -> None:
        """For a kernel in which a thread has one task."""
        self.launch(variant, name, self.blocks_for(tasks, variant.threads), variant.threads, *args)

    def by_warps(self, variant: Variant, name: str, tasks: int, *args: Any) -> None:
        self.by_threads(variant, name, int(tasks) * WARP_THREADS, *args)
