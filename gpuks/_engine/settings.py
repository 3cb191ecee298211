"""The options that every computing call takes, checked once."""

import math
import numbers
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

NAN_POLICIES = ("raise", "omit")
BACKENDS = ("auto", "cuda", "cpu", "numpy")
# Where the machine's memory cannot be read.
FALLBACK_MEMORY = 1 << 32


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def check_count(name: str, value: Any, limit: int | None = None, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    if limit is not None and int(value) > limit:
        raise ValueError(f"{name} is {int(value):,}, and the limit is {limit:,}")
    return int(value)


def check_fraction(name: str, value: Any, interval: str = "(0, 1)") -> float:
    """`interval` is written as in mathematics, with a square bracket at an end that is allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number in {interval}; got {value!r}")
    number = float(value)
    if not (0 < number < 1 or (number == 0 and interval[0] == "[") or (number == 1 and interval[-1] == "]")):
        raise ValueError(f"{name} must lie in {interval}; got {value}")
    return number


def read_seed(random_state: Any) -> int:
    """64 bits from an integer, a NumPy generator, or fresh entropy for None."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    entropy = None if random_state is None else check_count("random_state", random_state, least=0)
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])


def _machine_memory() -> int:
    memory = FALLBACK_MEMORY
    with suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


@dataclass(frozen=True)
class Settings:
    nan_policy: str = "raise"
    backend: str = "auto"
    n_jobs: int | None = None
    max_memory: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("nan_policy", self.nan_policy, NAN_POLICIES)
        check_choice("backend", self.backend, BACKENDS)
        if self.n_jobs is not None and check_count("n_jobs", self.n_jobs, least=-(2**31)) == 0:
            raise ValueError("n_jobs must not be 0; pass a number of threads, or -1 for all cores")
        if self.max_memory is not None:
            given: Any = self.max_memory  # a float such as 2e9 will do
            check_count(
                "max_memory (in bytes)", int(given) if isinstance(given, float) and math.isfinite(given) else given
            )
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None; got {self.progress!r}")

    @property
    def allow_missing(self) -> bool:
        return self.nan_policy == "omit"

    def memory_budget(self) -> int:
        return _machine_memory() // 4 if self.max_memory is None else int(self.max_memory)
