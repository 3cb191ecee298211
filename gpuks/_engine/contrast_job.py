"""Each group against the rest or a reference, with its test."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import ContrastGaps, GroupTotals, Tests, TiePatterns
from gpuks._calibration.methods import Calibration
from gpuks._engine.job import Block, Measured
from gpuks._groups import Contrasts


class Contrasted(NamedTuple):
    gaps: ContrastGaps
    totals: GroupTotals | None


@dataclass(frozen=True)
class ContrastJob:
    contrasts: Contrasts
    calibration: Calibration
    with_totals: bool = False

    n_replicates = 0

    @property
    def test_sizes(self) -> np.ndarray:
        return self.contrasts.as_two_groups(self.contrasts.tested[0]).sizes

    @property
    def column_bytes(self) -> int:
        return 96 * self.contrasts.tested.size + 24 * self.contrasts.groups.count

    @property
    def cell_bytes(self) -> int:
        return 8 * (1 if self.contrasts.reference is None else self.contrasts.tested.size)

    def measure(self, block: Block) -> Measured[Contrasted]:
        contrasts, groups = self.contrasts, self.contrasts.groups
        gaps = block.sorted.contrast_statistics(contrasts)
        block.check_missing(groups, gaps.sizes)
        own = gaps.sizes[:, contrasts.tested]
        column, contrast = np.indices(own.shape).reshape(2, -1)
        if contrasts.reference is None:
            other = gaps.sizes.sum(axis=1, keepdims=True) - own
            ties = block.sorted.tie_patterns(groups).take(column)
        else:
            other = np.broadcast_to(gaps.sizes[:, [contrasts.reference]], own.shape)
            each = [block.sorted.tie_patterns(contrasts.as_two_groups(group)) for group in contrasts.tested]
            ties = TiePatterns.join(each).take(contrast * len(own) + column)
        tests = Tests(gaps.statistic.ravel(), np.column_stack([own.ravel(), other.ravel()]), np.arange(own.size), ties)
        return Measured(Contrasted(gaps, block.sorted.group_totals(groups) if self.with_totals else None), tests)
