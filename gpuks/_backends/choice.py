"""Which backend a call gets."""

import numpy as np

from gpuks._backends.interface import Backend

# "auto" leaves smaller jobs, counted in cells, on the CPU, which would finish them before a GPU had started.
GPU_WORK = 5_000_000


def choose_backend(name: str, device: int | None, work: int, budget: int, stop: np.ndarray) -> Backend:
    """`device` is the GPU that holds the data, if one does."""
    if name == "cuda" or (name == "auto" and (device is not None or work >= GPU_WORK)):
        from gpuks._backends.cuda.availability import open_cuda

        backend = open_cuda(device, budget, stop, required=name == "cuda")
        if backend is not None:
            return backend
    if name == "numpy":
        from gpuks._backends.oracle.backend import OracleBackend

        return OracleBackend(stop)
    from gpuks._backends.cpu.backend import CpuBackend

    return CpuBackend(stop, budget // 8)
