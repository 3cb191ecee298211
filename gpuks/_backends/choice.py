"""Which backend a call gets."""

import numpy as np

from gpuks._backends.interface import Backend
from gpuks._device.compiler import has_cached_kernels

# "auto" leaves smaller jobs on the CPU, which would finish them before a GPU had started. These are cells for each
# thread that the call may use: about 80 ms of its work, and about 8 s while the GPU's kernels are still to be compiled.
GPU_WORK = 5_000_000
COLD_GPU_WORK = 500_000_000


def gpu_threshold(threads: int) -> int:
    return threads * (GPU_WORK if has_cached_kernels() else COLD_GPU_WORK)


def choose_backend(
    name: str, device: int | None, work: int, budget: int, stop: np.ndarray, threads: int = 1
) -> Backend:
    """`device` is the GPU that holds the data, if one does."""
    wants_gpu = name == "auto" and (device is not None or (work >= GPU_WORK and work >= gpu_threshold(threads)))
    if name == "cuda" or wants_gpu:
        from gpuks._backends.cuda.availability import open_cuda

        backend = open_cuda(device, budget, stop, required=name == "cuda")
        if backend is not None:
            return backend
    if name == "numpy":
        from gpuks._backends.oracle.backend import OracleBackend

        return OracleBackend(stop)
    from gpuks._backends.cpu.backend import CpuBackend

    return CpuBackend(stop, budget // 8)
