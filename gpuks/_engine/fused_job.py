"""The fused statistic of each column: the sum of its several-sample statistics over the slicings of a target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuks._backends.interface import Replicates, Tests
from gpuks._calibration import maxt
from gpuks._calibration.methods import Calibration
from gpuks._engine.group_job import Differences, count_present
from gpuks._engine.job import Block, Measured
from gpuks._groups import Groups
from gpuks._inputs.target import Target
from gpuks._inputs.values import read_locations

# More than the rounding of a sum of statistics, so that equal sums of fractions are equal.
SUM_TOLERANCE = 1e-13


@dataclass(frozen=True)
class FusedJob:
    """A column's pair and location are those of the last slicing."""

    target: Target
    calibration: Calibration | None = None
    # The number of permutations for maxT over the complete columns, if any, and their seed.
    n_replicates: int = 0
    seed: int = 0

    cell_bytes = 8

    @cached_property
    def _slicings(self) -> list[Groups]:
        return [self.target.cells.merged(own) for own in self.target.slicings]

    @property
    def test_sizes(self) -> np.ndarray:
        return self._slicings[-1].sizes

    @property
    def column_bytes(self) -> int:
        return 256 + 48 * self.target.cells.count + 40 * self.n_replicates

    def _rises(self, block: Block, rising: np.ndarray, observed: np.ndarray) -> maxt.Rises:
        permuted = np.full((block.width, self.n_replicates), SUM_TOLERANCE)
        for groups in self._slicings:
            replicates = Replicates("permutation", groups, self.seed, self.n_replicates, is_shuffle=True)
            permuted += block.sorted.replicate_statistics(replicates)
        return maxt.rises_of(permuted[rising], observed[rising], 0)

    def measure(self, block: Block) -> Measured[Differences]:
        cells, gaps = self.target.cells, block.sorted.fused_statistic(self.target.cells, self.target.slicings)
        observed, sizes = gaps.statistic, gaps.sizes
        block.check_missing(cells, sizes)
        smallest, n_present = count_present(cells, sizes, block.width)
        location = read_locations(gaps.location, observed >= 0, block.start, block.ranked)

        tests = rises = None
        if self.calibration is not None:
            designs = cells.sizes[None] if sizes is None else sizes
            tests = Tests(observed, designs, np.arange(block.width) % len(designs), block.sorted.tie_patterns(cells))
        if self.n_replicates and (complete := np.flatnonzero(n_present == cells.rows.size)).size:
            rises = self._rises(block, complete[np.argsort(observed[complete], kind="stable")], observed)
        return Measured(Differences(observed, gaps.pair, location, smallest, n_present), tests, rises)
