"""Which backend a call gets."""

import numpy as np

from gpuks._backends import crossovers
from gpuks._backends.crossovers import Kind
from gpuks._backends.interface import Backend
from gpuks._device import driver as drivers
from gpuks._device.availability import find_problem


def _gpu_pays(kind: Kind, work: int, threads: int) -> bool:
    """For data on the host. A small job does not even load CUDA."""
    if not crossovers.may_pay(kind, work, threads) or find_problem():
        return False
    driver = drivers.load_driver()
    return work >= crossovers.crossover(kind, driver.describe(driver.current_device()), threads)


def choose_backend(
    name: str,
    device: int | None,
    work: int,
    budget: int,
    stop: np.ndarray,
    threads: int = 1,
    kind: Kind = "columns",
    limits_device: bool = True,
) -> Backend:
    """`device` is the GPU that holds the data, if one does. The budget may be one for the host alone."""
    if name == "cuda" or (name == "auto" and (device is not None or _gpu_pays(kind, work, threads))):
        from gpuks._backends.cuda.availability import open_cuda

        backend = open_cuda(device, budget if limits_device else None, stop, threads, required=name == "cuda")
        if backend is not None:
            return backend
    if name == "numpy":
        from gpuks._backends.oracle.backend import OracleBackend

        return OracleBackend(stop)
    from gpuks._backends.cpu.backend import CpuBackend

    return CpuBackend(stop, budget // 8, compiles_least=name == "auto")
