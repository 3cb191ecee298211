"""Each column's statistic under the bootstrap. A replicate is referred to the null of the original column."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import Replicates
from gpuks._calibration.methods import Calibration
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Block, Measured


class Resampled(NamedTuple):
    observed: Differences
    statistic: np.ndarray | None  # (columns, replicates), unless a threshold or the p-values say all
    times_above: np.ndarray | None  # (columns,), if it has


def bootstrap_seed(seed: int) -> int:
    """The complement keeps the bootstrap's draws apart from the permutations'."""
    return seed ^ (2**64 - 1)


@dataclass(frozen=True)
class BootstrapJob:
    original: GroupJob
    n_bootstraps: int
    threshold: float | None

    cell_bytes = GroupJob.cell_bytes

    @property
    def calibration(self) -> Calibration | None:
        return self.original.calibration

    @property
    def test_sizes(self) -> np.ndarray:
        return self.original.test_sizes

    @property
    def n_replicates(self) -> int:
        return self.original.n_replicates + self.n_bootstraps

    @property
    def column_bytes(self) -> int:
        return self.original.column_bytes + 64 * self.n_bootstraps

    def measure(self, block: Block) -> Measured[Resampled]:
        original = self.original.measure(block)
        observed, tests = original.record, original.tests
        replicates = Replicates(
            "bootstrap", self.original.groups, bootstrap_seed(self.original.seed), self.n_bootstraps
        )
        statistic = block.sorted.replicate_statistics(replicates)
        statistic[np.isnan(observed.statistic)] = np.nan
        if self.threshold is not None:
            return Measured(Resampled(observed, None, np.count_nonzero(statistic > self.threshold, axis=1)))
        if tests is not None:
            # Under maxT, a complete column needs no p-values of its own.
            by_maxt = (observed.n_present == self.original.groups.sizes.sum()) & (self.original.n_replicates > 0)
            columns = np.repeat(np.arange(len(statistic)), self.n_bootstraps)
            tests = tests.take(columns)._replace(statistic=np.where(by_maxt[:, None], np.nan, statistic).ravel())
        return Measured(Resampled(observed, statistic, None), tests, original.rises)
