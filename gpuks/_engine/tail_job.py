"""The far tail of the fused statistic. It needs the rows of a few columns, and so reads the matrix a second time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuks._calibration.far_tail import FarTail, can_be_tilted, is_in_far_tail
from gpuks._calibration.methods import Calibration, PValues
from gpuks._design import Design, Sampling
from gpuks._engine.group_job import Differences
from gpuks._engine.job import Block, Findings, Measured
from gpuks._engine.study import Source
from gpuks._inputs.target import Target


@dataclass(frozen=True)
class TailJob:
    target: Target
    testing: Calibration
    statistic: np.ndarray  # of all columns; NaN for those that keep their p-value

    calibration = None
    n_replicates = 0
    # The sorted cell, and its slot.
    cell_bytes = 20
    column_bytes = 64

    @property
    def test_sizes(self) -> np.ndarray:
        return self.target.cells.sizes

    def _tail(self, missing: np.ndarray) -> FarTail | None:
        cells = self.target.cells.without(missing)
        design = Design.of(cells, Sampling(np.zeros(cells.codes.size, np.int32)))
        if not can_be_tilted(design, is_sliced=True):
            return None
        return FarTail(design, self.testing, self.target.slicings, shares_samples=missing.size == 0)

    @cached_property
    def _of_complete_columns(self) -> FarTail | None:
        return self._tail(np.empty(0, np.int64))

    def measure(self, block: Block) -> Measured[PValues]:
        out, statistic = PValues.undefined(block.width), self.statistic[block.start : block.start + block.width]
        columns = np.flatnonzero(statistic >= 0)
        missing = block.sorted.missing_rows() if columns.size else {}
        is_complete = ~np.isin(columns, list(missing))
        for own in filter(len, [columns[is_complete], *columns[~is_complete, None]]):
            if tail := self._tail(missing[own[0]]) if own[0] in missing else self._of_complete_columns:
                out.fill(own, tail.pvalues(block.sorted, own, statistic[own], block.backend))
        return Measured(out)


def with_far_tail(
    findings: Findings[Differences], source: Source, target: Target, testing: Calibration | None
) -> Findings[Differences]:
    if testing is None or findings.pvalues is None:
        return findings
    if not (is_chosen := is_in_far_tail(findings.pvalues.pvalue[:, 0], testing)).any():
        return findings
    sampled = source.run(TailJob(target, testing, np.where(is_chosen, findings.record.statistic, np.nan))).record
    return replace(findings, pvalues=sampled.reshape(-1, 1).or_else(findings.pvalues))
