"""Whether there is a GPU to use, and if not, what to do about it."""

from gpuks._device import driver as drivers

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
