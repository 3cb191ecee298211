"""Each kernel variant passes a known-answer check on a device before its first use there.

A pass is kept on disk, as an empty file whose name stands for the cubin, the driver and the device.
"""

import os
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gpuks._device.driver import Driver
from gpuks._device.variants import Variant
from gpuks._folders import cache_folder

# Says what is wrong with a variant, if anything is.
Examine = Callable[[Variant], str | None]


class KernelCheckError(RuntimeError):
    pass


_lock = threading.Lock()
# For each device and variant that has been tried: what went wrong, or None.
_verdicts: "weakref.WeakKeyDictionary[Driver, dict[tuple[int, Variant], str | None]]" = weakref.WeakKeyDictionary()


def known_failure(driver: Driver, device: int) -> str | None:
    failures = (wrong for (own, _), wrong in list(_verdicts.get(driver, {}).items()) if own == device and wrong)
    return next(failures, None)


def _pass_file(driver: Driver, device: int, variant: Variant) -> Path:
    return cache_folder() / "passed" / driver.fingerprint(device, variant)


def record(driver: Driver, device: int, variant: Variant, wrong: str | None) -> None:
    """A failure is not kept beyond the process, but it takes back an earlier pass. The cache is optional."""
    failure = f"GPU {device} failed its known-answer check of {variant} ({wrong}); `gpuks doctor` has the details"
    _verdicts.setdefault(driver, {})[device, variant] = wrong and failure
    # A variant that does not compile has no fingerprint.
    with suppress(OSError, RuntimeError):
        path = _pass_file(driver, device, variant)
        if wrong:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()


def verify(driver: Driver, device: int, check: Examine, variant: Variant) -> None:
    """A device that is out of memory, or a call that is interrupted, gets no verdict."""
    verdicts, key = _verdicts.setdefault(driver, {}), (device, variant)
    if key not in verdicts:
        with _lock:
            if key not in verdicts:
                try:
                    wrong = None if os.path.isfile(_pass_file(driver, device, variant)) else check(variant)
                except MemoryError:
                    raise
                except Exception as error:
                    wrong = f"{type(error).__name__}: {error}"
                record(driver, device, variant, wrong)
    if verdicts[key]:
        raise KernelCheckError(verdicts[key])
