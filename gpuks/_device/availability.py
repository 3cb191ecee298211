"""Whether there is a GPU to use, and if not, what to do about it."""

from gpuks._device import driver as drivers

# Pascal lacks __match_any_sync.
OLDEST_CAPABILITY = 70
INSTALL = (
    'in a clone of gpuks, run `pip install ".[cuda13]"`, or `pip install ".[cuda12]"` with a driver older than 580'
)


def find_problem() -> str | None:
    """What is missing for any use of CUDA."""
    try:
        driver = drivers.load_driver()
    except (ImportError, OSError, RuntimeError) as error:
        return f"CuPy cannot be imported ({' '.join(str(error).split())[:200]}); {INSTALL}"
    try:
        found = "the driver reports none" if driver.count_devices() == 0 else None
    except RuntimeError as error:
        found = str(error)
    if found:
        return (
            f"no CUDA device was found ({found}); install the NVIDIA driver and check it with `nvidia-smi`, "
            "and start Docker containers with `--gpus all`"
        )
    return None


def find_device_problem(driver: drivers.Driver, device: int) -> str | None:
    """Why the kernels cannot be compiled for this GPU."""
    try:
        supported = driver.supported_architectures()
    except (ImportError, OSError, RuntimeError) as error:
        return f"the NVRTC compiler cannot be loaded ({error}); {INSTALL}"
    info = driver.describe(device)
    capability = int(info.architecture.removeprefix("sm_"))
    found = f"GPU {device} ({info.name}) has compute capability {capability / 10}"
    if capability < OLDEST_CAPABILITY:
        return f"{found}, and the kernels need {OLDEST_CAPABILITY / 10} or later"
    if capability < min(supported):
        return f'{found}, which this CUDA version has dropped; install ".[cuda12]" in place of ".[cuda13]"'
    if capability not in supported:
        return f'{found}, which the installed NVRTC does not know; upgrade to the latest ".[cuda13]"'
    return None
