"""Each kernel variant passes a known-answer check on a device before its first use there."""

import threading
import weakref
from collections.abc import Callable

from gpuks._device.driver import Driver
from gpuks._device.variants import Variant


class KernelCheckError(RuntimeError):
    pass


_lock = threading.Lock()
# For each device and variant that has been tried: what went wrong, or None.
_verdicts: "weakref.WeakKeyDictionary[Driver, dict[tuple[int, Variant], str | None]]" = weakref.WeakKeyDictionary()


def known_failure(driver: Driver, device: int) -> str | None:
    failures = (wrong for (own, _), wrong in list(_verdicts.get(driver, {}).items()) if own == device and wrong)
    return next(failures, None)


def verify(driver: Driver, device: int, check: Callable[[Variant], str | None], variant: Variant) -> None:
    """`check` says what is wrong. A device that is out of memory gets no verdict, and is tried again."""
    verdicts, key = _verdicts.setdefault(driver, {}), (device, variant)
    if key not in verdicts:
        with _lock:
            if key not in verdicts:
                try:
                    wrong = check(variant)
                except MemoryError:
                    raise
                except Exception as error:
                    wrong = f"{type(error).__name__}: {error}"
                failure = f"GPU {device} failed its known-answer check of {variant} ({wrong})"
                verdicts[key] = wrong and f"{failure}; `gpuks doctor` has the details"
    if verdicts[key]:
        raise KernelCheckError(verdicts[key])
