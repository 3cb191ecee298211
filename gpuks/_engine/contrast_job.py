"""Each group against the rest or a reference, with its test. A block's p-values are found while it is at hand."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import ContrastGaps, GroupTotals, Tests, TiePatterns
from gpuks._calibration.methods import Calibration
from gpuks._engine.job import Block, Measured
from gpuks._groups import Contrasts


class Contrasted(NamedTuple):
    statistic: np.ndarray  # (columns, contrasts), as is `sign`
    sign: np.ndarray
    sizes: np.ndarray | None  # (columns, groups) int32, if cells may be missing
    totals: GroupTotals | None


def contrast_tests(contrasts: Contrasts, gaps: ContrastGaps, ties: TiePatterns) -> Tests:
    sizes = contrasts.groups.sizes[None] if gaps.sizes is None else gaps.sizes
    own = sizes[:, contrasts.tested]
    if contrasts.reference is None:
        other = sizes.sum(axis=1, keepdims=True) - own
    else:
        other = np.broadcast_to(sizes[:, [contrasts.reference]], own.shape)
    designs = np.column_stack([own.ravel(), other.ravel()])
    return Tests(gaps.statistic.ravel(), designs, np.arange(gaps.statistic.size) % own.size, ties)


@dataclass(frozen=True)
class ContrastWork:
    """What the jobs on contrasts have in common."""

    contrasts: Contrasts
    calibration: Calibration

    cell_bytes = 32

    @property
    def n_replicates(self) -> int:
        return 0

    @property
    def test_sizes(self) -> np.ndarray:
        return np.sort(self.contrasts.groups.sizes)[[0, -1]]

    @property
    def column_bytes(self) -> int:
        return 320 * self.contrasts.tested.size + 32 * self.contrasts.groups.count

    def _gaps_and_tests(self, block: Block, located: bool) -> tuple[ContrastGaps, Tests]:
        gaps = block.sorted.contrast_statistics(self.contrasts, located)
        block.check_missing(self.contrasts.groups, gaps.sizes)
        return gaps, contrast_tests(self.contrasts, gaps, block.sorted.contrast_ties(self.contrasts, gaps.statistic))


@dataclass(frozen=True)
class ContrastJob(ContrastWork):
    with_totals: bool = False

    def measure(self, block: Block) -> Measured[Contrasted]:
        groups, (gaps, tests) = self.contrasts.groups, self._gaps_and_tests(block, located=False)
        sizes = None
        if block.allow_missing:
            sizes = np.empty((len(gaps.statistic), groups.count), np.int32)
            sizes[:] = groups.sizes if gaps.sizes is None else gaps.sizes
        totals = block.sorted.group_totals(groups) if self.with_totals else None
        pvalues = block.calibrate(tests, self.calibration).reshape(*gaps.statistic.shape)
        return Measured(Contrasted(gaps.statistic, gaps.sign, sizes, totals), pvalues=pvalues)
