"""Everything that touches CuPy: allocate, copy, launch, streams and queries. The emulator stands in for it."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuks._device.compiler import cached_cubin, supported_architectures
from gpuks._device.variants import Variant
from gpuks._threads import is_on_pool

Result = TypeVar("Result")
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation, and CUDA_ERROR_OUT_OF_MEMORY
# CUDA tells only the version of its interface. Linux has the driver's own here.
_DRIVER_RELEASE = Path("/proc/driver/nvidia/version")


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
        # Whether small arrays may share an allocation, and go up in one copy.
        self.packs_uploads = True
        self._functions: dict[tuple[int, Variant, str], Any] = {}
        self._modules: dict[tuple[int, Variant], Any] = {}
        self._properties = cache(lambda device: self._runtime.getDeviceProperties(device))
        self._cubin = cache(cached_cubin)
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
        found = self._properties(device)
        return DeviceInfo(found["name"].decode(), f"sm_{found['major']}{found['minor']}", found["multiProcessorCount"])

    def version(self) -> str:
        major, minor = divmod(self._runtime.driverGetVersion() // 10, 100)
        with suppress(OSError):
            release = _DRIVER_RELEASE.read_text().partition("\n")[0]
            return f"CUDA {major}.{minor}, {' '.join(release.split())}"
        return f"CUDA {major}.{minor}"

    def fingerprint(self, device: int, variant: Variant) -> str:
        """Of all that a variant's answers depend on: its cubin, the driver and this very device."""
        info, uuid = self.describe(device), self._properties(device).get("uuid")
        whole = self._cubin(variant, info.architecture) + repr((self.version(), info, uuid)).encode()
        return hashlib.sha256(whole).hexdigest()[:32]

    def free_bytes(self, device: int) -> int:
        pool = self._cupy.get_default_memory_pool()
        return self._on(device, lambda: self._runtime.memGetInfo()[0] + pool.free_bytes())

    def from_dlpack(self, array: Any) -> Any:
        """A view that has the CUDA array interface, ordered after the producer's work on the current stream."""

        def view() -> Any:
            own = self._cupy.from_dlpack(array)
            return SimpleNamespace(__cuda_array_interface__=own.__cuda_array_interface__, owner=own)

        return self._on(array.__dlpack_device__()[1], view)

    def stop_pooling(self) -> None:
        """For the rest of the process, so that a memory checker sees where each allocation ends."""
        self._cuda.set_allocator(None)
        self.packs_uploads = False

    def stream(self, device: int, handle: int | None = None) -> Any:
        """A new stream, or the existing one with this handle."""
        if handle is None:
            return device, self._on(device, partial(self._cuda.Stream, non_blocking=True))
        external = SimpleNamespace(__cuda_stream__=lambda: (0, handle))
        return device, self._on(device, partial(self._cuda.Stream.from_external, external))

    def allocate(self, stream: Any, size: int, pooled: bool = True) -> Pointer:
        """It may be dropped while in use: CuPy's pool reuses it only on the same stream, and CUDA waits to free it."""

        def on_stream() -> Any:
            with stream[1]:
                # The pool's OutOfMemoryError is a MemoryError.
                return self._cuda.alloc(size) if pooled else self._cuda.Memory(size)

        memory = self._on(stream[0], on_stream)
        return Pointer(memory.ptr, memory)

    def release(self, stream: Any) -> None:
        """Give back what the pool holds in reserve for this stream."""
        self._on(stream[0], partial(self._cupy.get_default_memory_pool().free_all_blocks, stream[1]))

    def pinned(self, stream: Any, size: int) -> np.ndarray:
        return np.frombuffer(self._on(stream[0], partial(self._cuda.alloc_pinned_memory, size)), np.uint8, size)

    def upload(self, stream: Any, target: Pointer, source: np.ndarray) -> None:
        """The caller keeps `source` alive and unchanged until the stream is next waited for."""
        self._copy(stream, target.address, source.ctypes.data, source.nbytes, self._runtime.memcpyHostToDevice)

    def download(self, stream: Any, target: np.ndarray, source: Pointer) -> None:
        self._copy(stream, target.ctypes.data, source.address, target.nbytes, self._runtime.memcpyDeviceToHost)
        self.synchronize(stream)

    def copy(self, stream: Any, target: Pointer, source: Pointer, size: int) -> None:
        self._copy(stream, target.address, source.address, size, self._runtime.memcpyDeviceToDevice)

    def _copy(self, stream: Any, target: int, source: int, size: int, kind: int) -> None:
        self._on(stream[0], partial(self._runtime.memcpyAsync, target, source, size, kind, stream[1].ptr))

    def fill(self, stream: Any, target: Pointer, byte: int, size: int) -> None:
        self._on(stream[0], partial(self._runtime.memsetAsync, target.address, byte, size, stream[1].ptr))

    def synchronize(self, stream: Any) -> None:
        self._on(stream[0], partial(self._runtime.streamSynchronize, stream[1].ptr))

    def _function(self, device: int, variant: Variant, name: str) -> Any:
        if (device, variant) not in self._modules:
            module = self._cuda.Module()
            module.load(self._cubin(variant, self.describe(device).architecture))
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
