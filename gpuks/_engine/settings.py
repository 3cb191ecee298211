"""The options that every computing call takes, checked once."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuks._options import BackendName, NanPolicy, check_choice, check_count

# Where the machine's memory cannot be read.
FALLBACK_MEMORY = 1 << 32


def _machine_memory() -> int:
    memory = FALLBACK_MEMORY
    with suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


@dataclass(frozen=True)
class Settings:
    nan_policy: NanPolicy = "raise"
    backend: BackendName = "auto"
    n_jobs: int | None = None
    max_memory: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("nan_policy", self.nan_policy, NanPolicy)
        check_choice("backend", self.backend, BackendName)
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
