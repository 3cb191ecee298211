"""Opens the backend on a GPU that has passed a known-answer check."""

import threading
import warnings

import numpy as np

from gpuks._backends.cuda.backend import CudaBackend
from gpuks._backends.validation import find_disagreement
from gpuks._device import driver as drivers
from gpuks._device.availability import INSTALL, find_problem

_lock = threading.Lock()
# For each driver and device that has been tried: what went wrong, or None.
_verdicts: dict[tuple[drivers.Driver, int], str | None] = {}


def _check(driver: drivers.Driver, device: int) -> str | None:
    try:
        driver.check_compiler()
    except (ImportError, OSError, RuntimeError) as error:
        return f"the NVRTC compiler cannot be loaded ({error}); {INSTALL}"
    try:
        wrong = find_disagreement(CudaBackend(driver, device, False, 1 << 26, np.zeros(1, np.uint8)), thorough=False)
    except MemoryError:
        raise
    except Exception as error:
        wrong = f"{type(error).__name__}: {error}"
    return wrong and f"GPU {device} failed its known-answer check ({wrong}); `gpuks doctor` has the details"


def open_cuda(device: int | None, budget: int, stop: np.ndarray, required: bool) -> CudaBackend | None:
    """The backend for data on `device`, or on the host if that is None. Unless required, None if it cannot be had."""
    problem = find_problem()
    if problem is None:
        driver = drivers.load_driver()
        index = driver.current_device() if device is None else device
        try:
            with _lock:
                if (driver, index) not in _verdicts:
                    _verdicts[driver, index] = _check(driver, index)
            problem = _verdicts[driver, index]
            if problem is None:
                return CudaBackend(driver, index, device is not None, budget, stop)
        except MemoryError:
            problem = f"GPU {index} has no free memory; end what is using it"
        if not required:
            warnings.warn(f"using the CPU, because {problem}", RuntimeWarning, stacklevel=2)
    if required:
        raise RuntimeError(f'backend="cuda" cannot run: {problem}')
    return None
