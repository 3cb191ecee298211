"""The options that every computing call takes, checked once."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpuks._inputs.centring import Centring
from gpuks._machine import usable_memory
from gpuks._options import BackendName, NanPolicy, check_choice, check_count


@dataclass(frozen=True)
class Settings:
    nan_policy: NanPolicy = "raise"
    backend: BackendName = "auto"
    n_jobs: int | None = None
    max_memory: int | None = None
    progress: bool | None = None
    # What a study adds under centre=True. It is applied to each block of columns, on whichever machine reads them.
    centring: Centring | None = None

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

    @cached_property
    def _default_budget(self) -> int:
        return usable_memory() // 4

    def memory_budget(self) -> int:
        return self._default_budget if self.max_memory is None else int(self.max_memory)
