"""Stands in for `gpuks._device.driver.Driver`, on host memory.

Work on a stream is put off until the stream is waited for, as a real one may put it off, so that a host
buffer that is reused or freed too early shows up as a wrong answer or an error.
"""

import ctypes
import hashlib
import threading
import weakref
from collections import namedtuple
from contextlib import contextmanager

import numpy as np

from gpuks._device.driver import Pointer
from tests.emulator import build

GUARD_BYTES = 256
POISON = 0xA5
MOST_SHARED_BYTES = 48 << 10

Launch = namedtuple("Launch", "name blocks threads stream")
# The runtime has one set of fibers.
_running = threading.RLock()


class EmulatorError(AssertionError):
    """What would have been undefined or illegal on a GPU."""


class Allocation:
    def __init__(self, size, device, is_poisoned):
        self._raw = np.zeros(size + 3 * GUARD_BYTES, np.uint8)
        if is_poisoned:
            self._raw[:] = POISON
        self.bytes = self._raw[GUARD_BYTES + -self._raw.ctypes.data % GUARD_BYTES :][:size]
        self.address, self.size, self.device = self.bytes.ctypes.data, size, device


class Everything:
    """For `skipped`."""

    def __contains__(self, name):
        return True


class Stream:
    def __init__(self, device, handle):
        self.device, self.handle, self.pending = device, handle, []


class EmulatedDriver:
    def __init__(self, sources, seed, memory, reported_memory, devices, info):
        self._info, self.skipped = info, set()  # kernels that are recorded and not run
        self._sources, self._seed = tuple(sources.items()), seed
        self._memory, self._reported_memory, self._devices = memory, reported_memory, devices
        self._allocations = weakref.WeakSet()
        self._named_streams, self.is_pooling = {}, True
        self.packs_uploads = False  # so that an access beyond any array is out of bounds
        self.is_poisoning = True  # else fresh memory is zero, and costs nothing until it is touched
        self.launches, self.stages = [], set()
        self.uploaded = self.downloaded = self.waits = self.refusals = self.locked = 0

    def supported_architectures(self):
        return [75, 80, 86, 89, 90, 100, 120]

    def count_devices(self):
        return self._devices

    def current_device(self):
        return 0

    def _holder(self, address, size):
        with _running:
            for own in self._allocations:
                if own.address <= address and address + size <= own.address + own.size:
                    return own
        raise EmulatorError("out-of-bounds copy")

    def device_of(self, address):
        return self._holder(address, 1).device

    def describe(self, device):
        return self._info

    def version(self):
        return "emulated"

    def fingerprint(self, device, variant):
        return hashlib.sha256(repr((self._sources, variant, self.version(), self._info, device)).encode()).hexdigest()

    def stop_pooling(self):
        self.is_pooling = False

    def free_bytes(self, device):
        return self._reported_memory or self._memory

    def from_dlpack(self, array):
        return array.__dlpack__()

    def stream(self, device, handle=None):
        new = Stream(device, handle)
        return new if handle is None else self._named_streams.setdefault((device, handle), new)

    def allocate(self, stream, size, pooled=True):
        with _running:
            if size + sum(own.size for own in self._allocations) > self._memory:
                self.refusals += 1
                raise MemoryError(f"the emulated GPU has no room for {size:,} bytes")
            allocation = Allocation(size, stream.device, self.is_poisoning)
            self._allocations.add(allocation)
        return Pointer(allocation.address, allocation)

    def release(self, stream):
        """Nothing is held in reserve."""

    def pinned(self, stream, size):
        self.locked += size
        return np.full(size, POISON, np.uint8)

    def upload(self, stream, target, source):
        held = weakref.ref(source)

        def copy():
            if held() is None:
                raise EmulatorError("a host buffer was freed before its copy ended")
            self._holder(target.address, held().nbytes)
            ctypes.memmove(target.address, held().ctypes.data, held().nbytes)

        self.uploaded += source.nbytes
        stream.pending.append(copy)

    def download(self, stream, target, source):
        self.synchronize(stream)
        self.waits += 1
        self._holder(source.address, target.nbytes)
        self.downloaded += target.nbytes
        ctypes.memmove(target.ctypes.data, source.address, target.nbytes)

    def copy(self, stream, target, source, size):
        for pointer in (target, source):
            self._holder(pointer.address, size)
        stream.pending.append(lambda: ctypes.memmove(target.address, source.address, size))

    def fill(self, stream, target, byte, size):
        self._holder(target.address, size)
        stream.pending.append(lambda: ctypes.memset(target.address, byte, size))

    def synchronize(self, stream):
        with _running:
            pending, stream.pending = stream.pending, []
            for work in pending:
                work()

    def launch(self, stream, variant, name, blocks, threads, args):
        with _running:
            kernel = build.kernels(variant, self._sources)[name]
        if not (1 <= blocks < 2**31 and 1 <= threads <= min(kernel.most_threads, 1024) and threads % 32 == 0):
            raise EmulatorError(f"illegal launch shape for {name}: {blocks} blocks of {threads} threads")
        if sum(end - begin for begin, end, _ in kernel.shared) > MOST_SHARED_BYTES:
            raise EmulatorError(f"{name} has too much shared memory")
        letters = (
            "P" if arg is None or isinstance(arg, Pointer) else getattr(arg, "dtype", np.dtype(object)).char
            for arg in args
        )
        if (given := "".join(letters)) != kernel.signature:
            raise EmulatorError(f"arguments {given} differ from the signature {kernel.signature} of {name}")
        self.launches.append(Launch(name, blocks, threads, stream))
        seed = self._seed * 1_000_003 + len(self.launches)
        if name not in self.skipped:
            stream.pending.append(lambda: self._run(kernel, name, blocks, threads, args, stream.device, seed))

    def _run(self, kernel, name, blocks, threads, args, device, seed):
        """A kernel may touch its shared variables, and the allocations on its device that it was passed."""
        values = [arg.address if isinstance(arg, Pointer) else int(arg or 0) for arg in args]
        passed = {self._holder(arg.address, 0) for arg in args if isinstance(arg, Pointer) and arg.address}
        if any(own.device != device for own in passed):
            raise EmulatorError(f"{name} was passed memory of another device")
        if failure := kernel.run(
            values, blocks, threads, [(own.address, own.address + own.size) for own in passed], seed
        ):
            raise EmulatorError(f"{name}: {failure}")

    @contextmanager
    def stage(self, name):
        self.stages.add(name)
        yield
