"""Everything that touches CuPy: allocate, copy, launch, streams and queries. The emulator stands in for it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuks._device.compiler import cached_cubin, supported_architectures
from gpuks._device.variants import Variant
from gpuks._threads import is_on_pool

Result = TypeVar("Result")
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation, and CUDA_ERROR_OUT_OF_MEMORY


class Pointer(NamedTuple):
    """A device address, and whatever keeps it valid."""

    address: int
    owner: Any

    def moved(self, size: int) -> "Pointer":
        return Pointer(self.address + int(size), self.owner)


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
        self._modules: dict[tuple[int, Variant], Any] = {}
        self._infos: dict[int, DeviceInfo] = {}
        self._deputy = ThreadPoolExecutor(1, thread_name_prefix="cuda")
        try:
            import nvtx

            self._annotate = nvtx.annotate
        except ImportError:
            self._annotate = lambda name, domain: nullcontext()

    def _here(self, device: int, work: Callable[[], Result]) -> Result:
        try:
            self._runtime.setDevice(device)
            return work()
        except (self._runtime.CUDARuntimeError, self._cuda.driver.CUDADriverError) as error:
            if error.status == _OUT_OF_MEMORY:
                raise MemoryError(f"GPU {device} or its pinned memory is full ({error})") from error
            raise

    def _on(self, device: int, work: Callable[[], Result]) -> Result:
        """Switching back to a device creates a context on it. So only threads of our own switch, and stay."""
        if is_on_pool() or self._runtime.getDevice() == device:
            return self._here(device, work)
        return self._deputy.submit(self._here, device, work).result()

    def supported_architectures(self) -> list[int]:
        return supported_architectures()

    def count_devices(self) -> int:
        return self._runtime.getDeviceCount()

    def current_device(self) -> int:
        return self._runtime.getDevice()

    def device_of(self, address: int) -> int:
        return self._runtime.pointerGetAttributes(address).device

    def describe(self, device: int) -> DeviceInfo:
        if device not in self._infos:
            found = self._runtime.getDeviceProperties(device)
            architecture = f"sm_{found['major']}{found['minor']}"
            self._infos[device] = DeviceInfo(found["name"].decode(), architecture, found["multiProcessorCount"])
        return self._infos[device]

    def free_bytes(self, device: int) -> int:
        pool = self._cupy.get_default_memory_pool()
        return self._on(device, lambda: self._runtime.memGetInfo()[0] + pool.free_bytes())

    def from_dlpack(self, array: Any) -> Any:
        """A view that has the CUDA array interface, ordered after the producer's work on the current stream."""

        def view() -> Any:
            own = self._cupy.from_dlpack(array)
            return SimpleNamespace(__cuda_array_interface__=own.__cuda_array_interface__, owner=own)

        return self._on(array.__dlpack_device__()[1], view)

    def stream(self, device: int, handle: int | None = None) -> Any:
        """A new stream, or the existing one with this handle."""
        if handle is None:
            return device, self._on(device, partial(self._cuda.Stream, non_blocking=True))
        external = SimpleNamespace(__cuda_stream__=lambda: (0, handle))
        return device, self._on(device, partial(self._cuda.Stream.from_external, external))

    def allocate(self, stream: Any, size: int) -> Pointer:
        """CuPy's pool reuses freed memory only on the same stream, so it may be freed while in use."""

        def on_stream() -> Any:
            with stream[1]:
                return self._cuda.alloc(size)  # its OutOfMemoryError is a MemoryError

        memory = self._on(stream[0], on_stream)
        return Pointer(memory.ptr, memory)

    def release(self, stream: Any) -> None:
        """Give back what the pool holds in reserve for this stream."""
        self._on(stream[0], partial(self._cupy.get_default_memory_pool().free_all_blocks, stream[1]))

    def pinned(self, stream: Any, size: int) -> np.ndarray:
        return np.frombuffer(self._on(stream[0], partial(self._cuda.alloc_pinned_memory, size)), np.uint8, size)

    def upload(self, stream: Any, target: Pointer, pinned: np.ndarray) -> None:
        """The caller keeps `pinned` alive and unchanged until the stream is next waited for."""
        self._copy(stream, target.address, pinned.ctypes.data, pinned.nbytes, self._runtime.memcpyHostToDevice)

    def download(self, stream: Any, target: np.ndarray, source: Pointer) -> None:
        self._copy(stream, target.ctypes.data, source.address, target.nbytes, self._runtime.memcpyDeviceToHost)
        self.synchronize(stream)

    def copy(self, stream: Any, target: Pointer, source: Pointer, size: int) -> None:
        self._copy(stream, target.address, source.address, size, self._runtime.memcpyDeviceToDevice)

    def _copy(self, stream: Any, target: int, source: int, size: int, kind: int) -> None:
        self._on(stream[0], partial(self._runtime.memcpyAsync, target, source, size, kind, stream[1].ptr))

    def clear(self, stream: Any, target: Pointer, size: int) -> None:
        self._on(stream[0], partial(self._runtime.memsetAsync, target.address, 0, size, stream[1].ptr))

    def synchronize(self, stream: Any) -> None:
        self._on(stream[0], partial(self._runtime.streamSynchronize, stream[1].ptr))

    def _function(self, device: int, variant: Variant, name: str) -> Any:
        if (device, variant) not in self._modules:
            module = self._cuda.Module()
            module.load(cached_cubin(variant, self.describe(device).architecture))
            self._modules.setdefault((device, variant), module)
        if (key := (device, variant, name)) not in self._functions:
            self._functions[key] = self._modules[device, variant].get_function(name)
        return self._functions[key]

    def launch(
        self, stream: Any, variant: Variant, name: str, blocks: int, threads: int, args: tuple[Any, ...]
    ) -> None:
        """Arguments are pointers, None for a null one, and NumPy scalars of the parameters' exact types."""
        device, own = stream
        values = tuple(np.uint64(arg.address) if isinstance(arg, Pointer) else arg for arg in args)
        self._on(device, lambda: self._function(device, variant, name)((blocks,), (threads,), values, stream=own))

    def stage(self, name: str) -> AbstractContextManager[Any]:
        return self._annotate(name, domain="gpuks")


@cache
def load_driver() -> Driver:
    return Driver()
