"""The primitives on one block of columns."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from gpuks._backends.cuda import resampling, tiles, weighted
from gpuks._backends.cuda.arranged_gaps import UnitWalks
from gpuks._backends.cuda.contrasts import Members
from gpuks._backends.cuda.host_order import HostOrder
from gpuks._backends.cuda.layout import REPLICATES_PER_THREAD
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.cuda.stratified_bounds import CudaSlices
from gpuks._backends.cuda.tilted_samples import CudaCuts
from gpuks._backends.fused_statistic import fuse
from gpuks._backends.interface import (
    Arrangements,
    ContrastGaps,
    GapLimits,
    GapLocations,
    Gaps,
    GroupTotals,
    Maxima,
    OneSidedGaps,
    Replicates,
    TiePatterns,
)
from gpuks._backends.stratified import ColumnOrder
from gpuks._design import Design
from gpuks._device.driver import Pointer
from gpuks._groups import Contrasts, Groups
from gpuks._weights import Weights


class CudaBlock:
    def __init__(self, columns: DeviceColumns, replicate_cells: int) -> None:
        self._columns, self._queue, self._replicate_cells = columns, columns.queue, replicate_cells
        self._members: Members | None = None
        self._walks: UnitWalks | None = None
        self._host_order = HostOrder(columns)

    def statistic(self, groups: Groups) -> Gaps:
        with self._queue.stage("statistic"):
            return self._columns.sort_and_scan(groups) or tiles.statistic(self._columns, groups)

    def one_sided_gaps(self, groups: Groups) -> OneSidedGaps:
        gaps = self.contrast_statistics(Contrasts(groups, np.arange(2), None, -1), located=True)
        assert gaps.location is not None
        return OneSidedGaps(gaps.statistic, gaps.location, gaps.sizes)

    def _listed(self, groups: Groups, reference: int | None) -> Members:
        if self._members is None or (self._members.groups, self._members.reference) != (groups, reference):
            self._members = Members(self._columns, groups, reference)
        return self._members

    def fused_statistic(self, cells: Groups, slicings: np.ndarray) -> Gaps:
        return fuse(self.statistic, cells, slicings)

    def contrast_statistics(self, contrasts: Contrasts, located: bool) -> ContrastGaps:
        with self._queue.stage("contrast statistics"):
            return self._listed(contrasts.groups, contrasts.reference).contrast_statistics(contrasts, located)

    def binding_run_ends(self, contrasts: Contrasts, statistic: np.ndarray) -> TiePatterns:
        with self._queue.stage("binding run ends"):
            return self._listed(contrasts.groups, contrasts.reference).binding_run_ends(contrasts, statistic)

    def group_totals(self, groups: Groups) -> GroupTotals:
        with self._queue.stage("group totals"):
            return self._listed(groups, None if self._members is None else self._members.reference).group_totals()

    def tie_patterns(self, groups: Groups) -> TiePatterns:
        with self._queue.stage("tie patterns"):
            members = self._members
            is_listed = members is not None and (members.groups, members.reference) == (groups, None)
            return (members if members and is_listed else tiles.Runs(self._columns, groups, None)).tie_patterns()

    def _batches(self, replicates: Replicates) -> Iterator[tuple[range, int, Pointer]]:
        """The replicates of each batch, the width of its statistics, and those on the device."""
        block = self._columns
        block.sort()
        # The tiles' share also holds a launch to two billion cells of replicates, which an L4 scans in under 0.1 s.
        room = self._replicate_cells // (
            2 * block.n_rows + 2 * block.width + block.cells // resampling.TILE_ROWS_PER_GROUP
        )
        step = max(room - room % REPLICATES_PER_THREAD, REPLICATES_PER_THREAD)
        for first in range(0, replicates.count, step):
            batch = range(first, min(first + step, replicates.count))
            width = len(batch) + -len(batch) % REPLICATES_PER_THREAD
            yield batch, width, resampling.replicate_statistics(block, replicates, range(first, first + width))

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        out = np.empty((self._columns.width, replicates.count))
        with self._queue.stage("replicate statistics"):
            for batch, width, statistics in self._batches(replicates):
                found = self._queue.download(statistics, (len(out), width), np.float64)
                out[:, batch.start : batch.stop] = found[:, : len(batch)]
        return out

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        found = []
        with self._queue.stage("successive maxima"):
            for batch, width, statistics in self._batches(replicates):
                replicate, *rest = resampling.successive_maxima(self._queue, statistics, width, len(batch), columns)
                found.append((batch.start + replicate, *rest))
        return Maxima(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def weighted_gaps(self, weights: Weights, columns: np.ndarray) -> np.ndarray:
        with self._queue.stage("weighted gaps"):
            return weighted.weighted_gaps(self._columns, weights, columns)

    def locate_gaps(self, weights: Weights, columns: np.ndarray, least: np.ndarray) -> GapLocations:
        with self._queue.stage("locate gaps"):
            return weighted.locate_gaps(self._columns, weights, columns, least)

    def _walks_of(self, design: Design) -> UnitWalks:
        if self._walks is None or self._walks.design is not design:
            self._walks = UnitWalks(self._columns, design, 4 * self._replicate_cells)
        return self._walks

    def arranged_gaps(
        self, arrangements: Arrangements, columns: np.ndarray, batch: range, limits: GapLimits
    ) -> np.ndarray:
        with self._queue.stage("arranged gaps"):
            return limits.of(self._walks_of(arrangements.design).gaps(arrangements, columns, batch))

    def arranged_exceedances(
        self, arrangements: Arrangements, columns: np.ndarray, least: np.ndarray, words: range
    ) -> np.ndarray:
        with self._queue.stage("arranged exceedances"):
            return self._walks_of(arrangements.design).exceedances(arrangements, columns, least, words)

    def slice_columns(self, design: Design, columns: np.ndarray) -> CudaSlices:
        with self._queue.stage("slice columns"):
            return CudaSlices(self._columns, design, columns)

    def cut_columns(self, design: Design, columns: np.ndarray, shuffled: np.ndarray) -> CudaCuts:
        with self._queue.stage("cut columns"):
            return CudaCuts(self._columns, design, columns, shuffled)

    def narrowed(self, is_kept: np.ndarray) -> Self:
        return self

    def missing_rows(self) -> dict[int, np.ndarray]:
        with self._queue.stage("missing rows"):
            return self._host_order.missing_rows()

    def orders(self, columns: np.ndarray) -> Iterator[ColumnOrder]:
        return self._host_order.orders(columns)
