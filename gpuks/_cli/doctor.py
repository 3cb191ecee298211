"""`gpuks doctor`: what is installed, what would be used, and whether it gives the oracle's answers."""

import platform
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from importlib import metadata

import numpy as np

import gpuks
from gpuks._backends.choice import choose_backend, gpu_threshold
from gpuks._backends.cuda.availability import check_variant
from gpuks._backends.validation import HOST_CHECKS, find_disagreement
from gpuks._device import driver as drivers
from gpuks._device.availability import find_device_problem, find_problem
from gpuks._device.variants import Variant, all_variants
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


def _first_fault(checks: Iterable[Callable[[], str | None]]) -> str | None:
    try:
        return next(filter(None, (check() for check in checks)), None)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _report(name: str, wrong: str | None) -> bool:
    print(f"{name}: " + (f"FAILED, {wrong}" if wrong else "ok, equal to the oracle"), flush=True)
    return wrong is None


def _check_device(driver: drivers.Driver, device: int) -> bool:
    """Every variant of every kernel, which leaves them all compiled."""

    def check(variant: Variant) -> str | None:
        wrong = check_variant(driver, device, variant)
        return wrong and f"{wrong} ({variant})"

    info = driver.describe(device)
    name = f"cuda (device {device}, {info.name}, {info.architecture}"
    if problem := find_device_problem(driver, device):
        print(f"{name}): not available: {problem}")
        return True
    with suppress(MemoryError):
        name += f", {driver.free_bytes(device) / 2**30:.1f} GiB free"
    return _report(f"{name})", _first_fault(partial(check, variant) for variant in all_variants()))


def run_doctor() -> bool:
    """Whether every backend that is present passed."""
    stop, threads = np.zeros(1, np.uint8), count_threads(None)
    print(f"gpuks {gpuks.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"packages: {_versions()}", flush=True)
    wrong = _first_fault([lambda: find_disagreement(choose_backend("cpu", None, 0, _BUDGET, stop), HOST_CHECKS)])
    passed = _report(f"cpu ({threads} threads)", wrong)
    if problem := find_problem():
        print(f"cuda: not available: {problem}")
    else:
        driver = drivers.load_driver()
        for device in range(driver.count_devices()):
            passed &= _check_device(driver, device)
    least = gpu_threshold(threads)
    with warnings.catch_warnings(action="ignore"):
        large = choose_backend("auto", None, least, _BUDGET, stop, threads).name
    print('backend="auto" chooses: ' + ("cpu" if large == "cpu" else f"cuda from {least:,} cells up, and cpu below"))
    return passed
