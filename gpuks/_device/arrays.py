"""Matrices that are already on a device, described without copying them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuks._device import driver as drivers
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue

# Stream handles with a fixed meaning in the CUDA array interface.
LEGACY_STREAM, PER_THREAD_STREAM = 1, 2
# The enum Kind of kernels/values.cuh.
KINDS = {"b": 0, "u": 0, "i": 1, "f": 2}


@dataclass(frozen=True)
class DeviceArray:
    pointer: Pointer
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in elements
    dtype: np.dtype
    device: int
    stream: int | None  # that on which its values are being made, or None if they are there

    @staticmethod
    def of(queue: Queue, pointer: Pointer, count: int, dtype: Any) -> DeviceArray:
        return DeviceArray(pointer, (int(count),), (1,), np.dtype(dtype), queue.device, None)

    def reshape(self, shape: tuple[int, int]) -> DeviceArray:
        """Only from one dimension to one column."""
        return replace(self, shape=(self.shape[0], 1), strides=(self.strides[0], 0))

    def moved(self, elements: int) -> Pointer:
        return self.pointer.moved(int(elements) * self.dtype.itemsize)

    def columns(self, left: int, right: int) -> DeviceArray:
        return replace(self, pointer=self.moved(left * self.strides[1]), shape=(self.shape[0], right - left))

    def to_host(self) -> np.ndarray:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        reaches = [(size - 1) * stride for size, stride in zip(self.shape, self.strides, strict=True)]
        lowest = sum(min(reach, 0) for reach in reaches)
        queue = Queue(drivers.load_driver(), self.device, self.stream)
        flat = queue.download(self.moved(lowest), sum(map(abs, reaches)) + 1, self.dtype)
        return np.lib.stride_tricks.as_strided(flat[-lowest:], self.shape, [s * flat.itemsize for s in self.strides])


@dataclass(frozen=True)
class DeviceSparse:
    """CSC without duplicates or stored zeros, with only the column offsets on the host."""

    data: DeviceArray
    indices: DeviceArray
    indptr: np.ndarray
    shape: tuple[int, int]

    def __getattr__(self, name: str) -> Any:
        if name in ("pointer", "dtype", "device", "stream"):
            return getattr(self.data, name)
        raise AttributeError(name)

    def columns(self, left: int, right: int) -> DeviceSparse:
        first, count = self.indptr[left], int(self.indptr[right] - self.indptr[left])
        data, indices = (replace(each, pointer=each.moved(first), shape=(count,)) for each in (self.data, self.indices))
        return DeviceSparse(data, indices, self.indptr[left : right + 1] - first, (self.shape[0], right - left))

    def to_host(self) -> Any:
        from scipy.sparse import csc_array

        return csc_array((self.data.to_host(), self.indices.to_host(), self.indptr), self.shape)


def view_dense(array: Any) -> DeviceArray:
    driver = drivers.load_driver()
    # Where the interface names no stream, as PyTorch's does not, DLPack orders our work after the producer's.
    if hasattr(array, "__dlpack__") and "stream" not in getattr(array, "__cuda_array_interface__", {}):
        array = driver.from_dlpack(array)
    interface = array.__cuda_array_interface__
    dtype, shape, address = np.dtype(interface["typestr"]), tuple(interface["shape"]), interface["data"][0]
    if interface.get("mask") is not None:
        raise TypeError("masked device arrays are not supported; fill the masked cells with NaN")
    strides = interface.get("strides") or [dtype.itemsize * int(np.prod(shape[i + 1 :])) for i in range(len(shape))]
    if not dtype.isnative or any(offset % dtype.itemsize for offset in (address, *strides)):
        raise ValueError("the device array is misaligned or byte-swapped; pass a contiguous copy of it")
    device = driver.device_of(address) if address else driver.current_device()
    stream = interface.get("stream") or LEGACY_STREAM
    if stream == PER_THREAD_STREAM:
        # The kernels are launched from another thread, where this handle means another stream.
        Queue(driver, device, stream).synchronize()
        stream = LEGACY_STREAM
    steps = tuple(stride // dtype.itemsize for stride in strides)
    return DeviceArray(Pointer(address, array), shape, steps, dtype, device, stream)
