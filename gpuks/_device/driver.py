"""Everything that touches CuPy: allocate, copy, launch, streams and queries. The emulator stands in for it."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gpuks._device.compiler import cached_cubin, nvrtc_version
from gpuks._device.variants import Variant

_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation


class Pointer(NamedTuple):
    """A device address, and whatever keeps it valid."""

    address: int
    owner: Any


class DeviceInfo(NamedTuple):
    name: str
    architecture: str
    multiprocessors: int


class Driver:
    """Streams are opaque to callers. Work on one is ordered, and only `download` and `synchronize` wait."""

    def __init__(self) -> None:
        import cupy

        self._cupy, self._cuda, self._runtime = cupy, cupy.cuda, cupy.cuda.runtime
        self._functions: dict[tuple[int, Variant, str], Any] = {}
        try:
            import nvtx

            self._annotate = nvtx.annotate
        except ImportError:
            self._annotate = lambda name, domain: nullcontext()

    def check_compiler(self) -> None:
        nvrtc_version()

    def count_devices(self) -> int:
        return self._runtime.getDeviceCount()

    def current_device(self) -> int:
        return self._runtime.getDevice()

    def device_of(self, address: int) -> int:
        return self._runtime.pointerGetAttributes(address).device

    def describe(self, device: int) -> DeviceInfo:
        found = self._runtime.getDeviceProperties(device)
        return DeviceInfo(found["name"].decode(), f"sm_{found['major']}{found['minor']}", found["multiProcessorCount"])

    def free_bytes(self, device: int) -> int:
        with self._cuda.Device(device) as current:
            return current.mem_info[0] + self._cupy.get_default_memory_pool().free_bytes()

    def from_dlpack(self, array: Any) -> Any:
        """A view that has the CUDA array interface, ordered after the producer's work on the current stream."""
        with self._cuda.Device(array.__dlpack_device__()[1]):
            view = self._cupy.from_dlpack(array)
            return SimpleNamespace(__cuda_array_interface__=view.__cuda_array_interface__, owner=view)

    def stream(self, device: int, handle: int | None = None) -> Any:
        """A new stream, or the existing one with this handle."""
        with self._cuda.Device(device):
            if handle is None:
                return device, self._cuda.Stream(non_blocking=True)
            return device, self._cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, handle)))

    def allocate(self, stream: Any, size: int) -> Pointer:
        """CuPy's pool reuses freed memory only on the same stream, so it may be freed while in use."""
        with self._cuda.Device(stream[0]), stream[1]:
            memory = self._cuda.alloc(size)  # its OutOfMemoryError is a MemoryError
        return Pointer(memory.ptr, memory)

    def pinned(self, stream: Any, size: int) -> np.ndarray:
        try:
            with self._cuda.Device(stream[0]):
                return np.frombuffer(self._cuda.alloc_pinned_memory(size), np.uint8, size)
        except self._runtime.CUDARuntimeError as error:
            if error.status == _OUT_OF_MEMORY:
                raise MemoryError(f"cannot pin {size:,} bytes of host memory") from error
            raise

    def upload(self, stream: Any, target: Pointer, pinned: np.ndarray) -> None:
        """The caller keeps `pinned` alive and unchanged until the stream is next waited for."""
        self._copy(stream, target.address, pinned.ctypes.data, pinned.nbytes, self._runtime.memcpyHostToDevice)

    def download(self, stream: Any, target: np.ndarray, source: Pointer) -> None:
        self._copy(stream, target.ctypes.data, source.address, target.nbytes, self._runtime.memcpyDeviceToHost)
        self.synchronize(stream)

    def _copy(self, stream: Any, target: int, source: int, size: int, kind: int) -> None:
        with self._cuda.Device(stream[0]):
            self._runtime.memcpyAsync(target, source, size, kind, stream[1].ptr)

    def synchronize(self, stream: Any) -> None:
        with self._cuda.Device(stream[0]):
            self._runtime.streamSynchronize(stream[1].ptr)

    def launch(
        self, stream: Any, variant: Variant, name: str, blocks: int, threads: int, args: tuple[Any, ...]
    ) -> None:
        """Arguments are pointers, None for a null one, and NumPy scalars of the parameters' exact types."""
        with self._cuda.Device(stream[0]):
            if (key := (stream[0], variant, name)) not in self._functions:
                module = self._cuda.Module()
                module.load(cached_cubin(variant, self.describe(stream[0]).architecture))
                self._functions.setdefault(key, module.get_function(name))
            values = tuple(np.uint64(arg.address) if isinstance(arg, Pointer) else arg for arg in args)
            self._functions[key]((blocks,), (threads,), values, stream=stream[1])

    def stage(self, name: str) -> AbstractContextManager[Any]:
        return self._annotate(name, domain="gpuks")


@cache
def load_driver() -> Driver:
    return Driver()
