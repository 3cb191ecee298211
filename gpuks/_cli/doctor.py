"""`gpuks doctor`: what is installed, what would be used, and whether it gives the oracle's answers."""

import platform
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata

import numpy as np

import gpuks
from gpuks._backends.choice import GPU_WORK, choose_backend
from gpuks._backends.cuda.backend import CudaBackend
from gpuks._backends.interface import Backend
from gpuks._backends.validation import find_disagreement
from gpuks._device import driver as drivers
from gpuks._device.availability import find_problem
from gpuks._threads import count_threads

_PACKAGES = (
    "numpy numba scipy pandas scikit-learn cupy cupy-cuda12x cupy-cuda13x cuda-bindings nvidia-cuda-nvrtc "
    "nvidia-cuda-nvrtc-cu12 nvtx anndata dask matplotlib pyarrow python-calamine"
)
_BUDGET = 1 << 28


def _versions() -> str:
    found = []
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def _check(name: str, make: Callable[[], Backend]) -> bool:
    try:
        wrong = find_disagreement(make(), thorough=True)
    except Exception as error:
        wrong = f"{type(error).__name__}: {error}"
    print(f"{name}: " + (f"FAILED, {wrong}" if wrong else "ok, equal to the oracle"), flush=True)
    return wrong is None


def run_doctor() -> bool:
    """Whether every backend that is present passed."""
    stop = np.zeros(1, np.uint8)
    print(f"gpuks {gpuks.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"packages: {_versions()}", flush=True)
    passed = _check(f"cpu ({count_threads(None)} threads)", partial(choose_backend, "cpu", None, 0, _BUDGET, stop))
    if problem := find_problem():
        print(f"cuda: not available: {problem}")
    else:
        driver = drivers.load_driver()
        for device in range(driver.count_devices()):
            info, free = driver.describe(device), driver.free_bytes(device) / 2**30
            name = f"cuda (device {device}, {info.name}, {info.architecture}, {free:.1f} GiB free)"
            passed &= _check(name, partial(CudaBackend, driver, device, False, _BUDGET, stop))
    with warnings.catch_warnings(action="ignore"):
        large = choose_backend("auto", None, GPU_WORK, _BUDGET, stop).name
    print("--backend auto chooses: " + ("cpu" if large == "cpu" else f"cuda from {GPU_WORK:,} cells up, and cpu below"))
    return passed
