"""What to compute for each column, and the arrays that come of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuks._backends.interface import Contrasts, Groups, Replicates
from gpuks._null import maxt
from gpuks._null.calibration import Calibration


@dataclass(frozen=True)
class Job:
    groups: Groups
    # Groupings to compare instead of `groups` itself, all from the same sort.
    contrasts: Contrasts | None = None
    calibration: Calibration | None = None
    permutations: Replicates | None = None  # for maxT
    bootstrap: Replicates | None = None
    # If set, only the number of bootstrap replicates above it is kept for each column.
    bootstrap_threshold: float | None = None
    # Whether to add up each group's values and count its non-zero and missing cells on the way.
    totals: bool = False

    @property
    def comparisons(self) -> tuple[Groups, ...]:
        return (self.groups,) if self.contrasts is None else self.contrasts.each

    @property
    def n_replicates(self) -> int:
        return sum(each.count for each in (self.permutations, self.bootstrap) if each is not None)


@dataclass
class Findings:
    """Arrays whose first axis is consecutive columns.

    The second axis of `statistic` is the job's comparisons and then any bootstrap replicates that are
    kept. `pvalue`, `log_pvalue` and `method` match it, and `pair` has the comparisons alone.
    """

    arrays: dict[str, np.ndarray]
    rises: list[maxt.Rises] = field(default_factory=list)
    backend: str = ""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    @staticmethod
    def join(parts: Sequence[Findings]) -> Findings:
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0].arrays}
        backends = sorted({part.backend for part in parts})
        return Findings(arrays, [rises for part in parts for rises in part.rises], "+".join(backends))


class MissingCellsError(Exception):
    """Carries a column's number and its count of missing cells to where the names are known."""


def missing_cells_message(column: object, count: int) -> str:
    values, them = ("values", "them") if count > 1 else ("value", "it")
    return f'column {column!r} has {count:,} missing {values} (NaN); pass nan_policy="omit" to drop {them}'
