"""A sorted block of the `cpu` backend: allocates for the kernels beside this file and picks among them."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, Self

import numpy as np

from gpuks._backends.arranging import exceedances_of, suits_gates
from gpuks._backends.cpu.arrangements.arranged_columns import ArrangedColumns
from gpuks._backends.cpu.arrangements.cut_columns import CpuCuts
from gpuks._backends.cpu.bounds.stratified_bounds import CpuSlices
from gpuks._backends.cpu.native.vectors import aligned_empty
from gpuks._backends.cpu.replicates import replicate_statistics as replicate_kernels
from gpuks._backends.cpu.replicates import successive_maxima as maxima
from gpuks._backends.cpu.replicates.replicate_tables import BATCH, ReplicateTables
from gpuks._backends.cpu.sorting.narrow import narrowed
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END
from gpuks._backends.cpu.sorting.sort_columns import sort_dense
from gpuks._backends.cpu.sorting.sort_sparse import find_cells, sort_sparse
from gpuks._backends.cpu.sorting.tie_patterns import tie_patterns
from gpuks._backends.cpu.statistics.base_counts import BaseCounts, Sides
from gpuks._backends.cpu.statistics.binding_run_ends import DistinctValues, binding_run_ends
from gpuks._backends.cpu.statistics.contrast_statistics import Leads, contrast_statistics
from gpuks._backends.cpu.statistics.contrast_ties import LINE_FIELDS
from gpuks._backends.cpu.statistics.fused_statistic import MOST_ROWS, TIED, fused_statistic
from gpuks._backends.cpu.statistics.group_totals import group_totals
from gpuks._backends.cpu.statistics.statistic import ZERO_RUN, FoundGaps, Scratch, several_group_statistic
from gpuks._backends.cpu.statistics.two_group_statistic import SCRATCH, one_sided_gaps, two_group_statistic
from gpuks._backends.cpu.statistics.weighted_gaps import locate_gaps, weighted_gaps
from gpuks._backends.fused_statistic import Slices, fuse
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
from gpuks._bands import Bands
from gpuks._design import Design
from gpuks._groups import Contrasts, Groups
from gpuks._weights import Weights

# With more groups, a scalar pass over all of them beats a vector pass for each pair.
PAIRWISE_GROUPS = 12
# With fewer columns in the lanes, a pass for each slicing is faster.
LEAST_SLICED_COLUMNS = 4


class CpuBlock:
    def __init__(
        self, values: Any, tables: Callable[[Replicates, int, int], ReplicateTables], stop: np.ndarray
    ) -> None:
        self._values, self._tables, self._stop = values, tables, stop
        self._width = values.shape[1]
        self._arranged: ArrangedColumns | None = None
        self._order = sort_dense(values) if isinstance(values, np.ndarray | Bands) else sort_sparse(values)
        self._complete = self._order.ends == self._order.starts[1:]

    def _sizes(self, groups: Groups) -> np.ndarray:
        """(columns, groups), without the missing cells."""
        present = np.tile(groups.sizes, (self._width, 1))
        for j, missing in self.missing_rows().items():
            present[j] -= np.bincount(groups.codes[missing], minlength=groups.count + 1)[:-1]
        return present

    def _whole_sizes(self, groups: Groups) -> np.ndarray:
        """(columns, groups + 1), from which a kernel takes the missing cells."""
        sizes = np.zeros((self._width, groups.count + 1), np.int64)
        sizes[:, :-1] = groups.sizes
        return sizes

    def _if_incomplete(self, groups: Groups, sizes: np.ndarray) -> np.ndarray | None:
        return None if self._complete.all() or (sizes[:, :-1] == groups.sizes).all() else sizes[:, :-1]

    def _locations(self, place: np.ndarray, statistic: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """The values at these (columns, tests) places, in all columns or those given."""
        location = np.zeros(place.shape, self._values.dtype)
        listed = np.nonzero((place != ZERO_RUN) & (statistic >= 0))
        own = listed[0] if columns is None else columns[listed[0]]
        rows = self._order.entries[place[listed]] & np.uint32(ROW_MASK)
        if isinstance(self._values, np.ndarray | Bands):
            location[listed] = self._values[rows, own]
        else:
            cells, ends = (self._values.indptr[each].astype(np.int64) for each in (own, own + 1))
            find_cells(self._values.indices, rows, cells, ends)
            location[listed] = self._values.data[cells]
        return location

    def statistic(self, groups: Groups) -> Gaps:
        order, width = self._order, self._width
        statistic, pair, place = np.empty(width), np.empty((width, 2), np.int32), np.empty(width, np.int64)
        found = FoundGaps(statistic, pair, place, self._whole_sizes(groups))
        if groups.count == 2:
            two_group_statistic(order, groups.codes, np.empty(SCRATCH, np.int64), found)
        else:
            several_group_statistic(order, groups.codes, Scratch.for_block(order, groups.count), found)
        location = self._locations(place[:, None], statistic[:, None])[:, 0]
        return Gaps(statistic, pair, location, self._if_incomplete(groups, found.sizes))

    def one_sided_gaps(self, groups: Groups) -> OneSidedGaps:
        shape, sizes = (self._width, 2), self._whole_sizes(groups)
        statistic, place = np.empty(shape), np.empty(shape, np.int64)
        one_sided_gaps(self._order, groups.codes, sizes, np.empty(SCRATCH, np.int64), statistic, place)
        return OneSidedGaps(statistic, self._locations(place, statistic), self._if_incomplete(groups, sizes))

    def fused_statistic(self, cells: Groups, slicings: np.ndarray) -> Gaps:
        n, width = cells.codes.size, self._width
        is_full = self._order.entries.size == width * n and cells.rows.size == n and self._complete.all()
        if not (is_full and width >= LEAST_SLICED_COLUMNS and n <= MOST_ROWS and cells.count <= TIED):
            return fuse(self.statistic, cells, slicings)
        each, pair, place = fused_statistic(self._order, cells.codes, Slices.of(cells.sizes, slicings, MOST_ROWS))
        return Gaps(each.cumsum(axis=1)[:, -1], pair, self._locations(place[:, None], each[:, :1])[:, 0], None)

    def contrast_statistics(self, contrasts: Contrasts, located: bool) -> ContrastGaps:
        groups, shape = contrasts.groups, (self._width, contrasts.tested.size)
        sizes = np.empty((self._width, groups.count + 1), np.int64)
        ties, lines = np.empty((*shape, 4), np.int64), aligned_empty((LINE_FIELDS * (groups.count + 1),), np.int64)
        place, wins = np.empty((2, *shape), np.int64)
        out = Leads(np.empty(shape), np.empty(shape, np.int8), place, sizes, ties, wins)
        contrast_statistics(
            self._order, Sides.of(contrasts), BaseCounts.for_block(self._order, groups.count), lines, out
        )
        ties[np.isnan(out.statistic)] = 0
        location = self._locations(out.place, out.statistic) if located else None
        return ContrastGaps(out.statistic, out.sign, self._if_incomplete(groups, sizes), location, ties, wins)

    def binding_run_ends(self, contrasts: Contrasts, statistic: np.ndarray) -> TiePatterns:
        order, counts = self._order, BaseCounts.for_block(self._order, contrasts.groups.count)
        values, room, used = (
            DistinctValues.for_column(counts, contrasts.groups),
            2 * order.entries.size + 8 * statistic.size,
            -1,
        )
        while used < 0:
            out = TiePatterns(np.empty(room, np.int32), *np.zeros((2, statistic.size), np.int64))
            used, room = binding_run_ends(order, Sides.of(contrasts), statistic, counts, values, out), 2 * room
        return out._replace(run_ends=out.run_ends[:used])

    def group_totals(self, groups: Groups) -> GroupTotals:
        return group_totals(self._values, groups)

    def tie_patterns(self, groups: Groups) -> TiePatterns:
        order, counts = self._order, np.zeros(self._width, np.int64)
        tied = order.tied | (order.zero_at != NO_ZERO_RUN)
        if not tied.any():
            return TiePatterns.untied(self._width)
        run_ends = np.empty((order.ends - order.starts[:-1] + 2)[tied].sum(), np.int32)
        used = tie_patterns(order, groups.codes < groups.count, groups.sizes.sum(), run_ends, counts)
        return TiePatterns.from_counts(run_ends[:used].copy(), counts)

    def _batches(self, replicates: Replicates, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The first replicate of each vector of them, and their (columns, lanes) statistics in these columns."""
        order, groups, stop = self._order, replicates.groups, self._stop
        is_fast = self._complete[columns] & (groups.count == 2)
        fast, others = np.sort(columns[is_fast]), np.sort(columns[~is_fast])
        # The widest layouts that may be made: 8-byte lanes for the steps and for each group's weights.
        table_bytes = 8 * BATCH * groups.codes.size * (groups.count + 1 if groups.count <= PAIRWISE_GROUPS else 1)
        out, spare = np.empty((self._width, BATCH)), aligned_empty((2, 3 * BATCH), np.int64)
        for first in range(0, replicates.count, BATCH):
            if stop[0]:
                raise KeyboardInterrupt
            tables = self._tables(replicates, first, table_bytes)
            if fast.size:
                table, reach, denominator, total_dtype = tables.steps
                lanes = table.shape[2]
                narrow, wide = spare[0].view(table.dtype), spare[1].view(total_dtype)
                for i, steps in enumerate(table):
                    replicate_kernels.two_group_replicates(
                        order, fast, steps, reach, float(denominator), narrow, wide, out, i * lanes
                    )
            if others.size and groups.count <= PAIRWISE_GROUPS:
                table = tables.group_weights
                sizes, spill = np.empty_like(table[0, :, 0]), np.empty_like(table[0, 0, 0])
                for i, weights in enumerate(table):
                    replicate_kernels.pairwise_replicates(
                        order, others, weights, groups.sizes, sizes, spill, stop, out, i * spill.size
                    )
            elif others.size:
                totals, scratch = np.r_[groups.sizes, 0], Scratch.for_block(order, groups.count)
                replicate_kernels.scanned_replicates(
                    order, others, *tables.codes_and_weights, totals, totals.copy(), scratch, stop, out
                )
            yield first, out

    def _running_maxima(self, replicates: Replicates, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """As `_batches`, but a statistic that is no rise along the columns may be replaced by a higher, earlier one."""
        groups, stop = replicates.groups, self._stop
        fits = 2 < groups.count <= maxima.MOST_GROUPS and groups.codes.size < maxima.MOST_ROWS
        if not (fits and replicates.kind == "permutation" and (self._sizes(groups)[columns] == groups.sizes).all()):
            yield from self._batches(replicates, columns)
            return
        out, counters = np.empty((self._width, BATCH)), maxima.Counters.for_sizes(groups.sizes)
        for first in range(0, replicates.count, BATCH):
            codes = self._tables(replicates, first, BATCH * groups.codes.size).byte_codes
            maxima.several_group_maxima(self._order, columns, codes, counters, stop, out)
            if stop[0]:
                raise KeyboardInterrupt
            yield first, out

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        out = np.empty((self._width, replicates.count))
        for first, batch in self._batches(replicates, np.arange(self._width)):
            out[:, first : first + BATCH] = batch[:, : replicates.count - first]
        return out

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        places, values = np.empty(self._width * BATCH + 1, np.int64), np.empty(self._width * BATCH + 1)
        running, found = np.empty(BATCH), []
        for first, batch in self._running_maxima(replicates, columns):
            count = replicate_kernels.successive_maxima(batch, columns, running, places, values)
            found.append((first + places[:count] % BATCH, places[:count] // BATCH, values[:count].copy()))
        replicate, column, statistic = (np.concatenate(parts) for parts in zip(*found, strict=True))
        wanted = replicate < replicates.count
        return Maxima(replicate[wanted], column[wanted], statistic[wanted])

    def weighted_gaps(self, weights: Weights, columns: np.ndarray) -> np.ndarray:
        return weighted_gaps(self._order, weights, columns)

    def locate_gaps(self, weights: Weights, columns: np.ndarray, least: np.ndarray) -> GapLocations:
        curves, place = locate_gaps(self._order, weights, columns, least)
        return GapLocations(curves, self._locations(place[:, None], np.zeros(1), columns)[:, 0])

    def _under(self, design: Design, columns: np.ndarray) -> ArrangedColumns:
        if self._arranged is None or not self._arranged.has(design, columns):
            self._arranged = None  # its memory is free before the next is made
            self._arranged = ArrangedColumns(self._order, design, columns, self._stop)
        return self._arranged

    def arranged_gaps(
        self, arrangements: Arrangements, columns: np.ndarray, batch: range, limits: GapLimits
    ) -> np.ndarray:
        return self._under(arrangements.design, columns).gaps(arrangements, columns, batch, limits)

    def arranged_exceedances(
        self, arrangements: Arrangements, columns: np.ndarray, least: np.ndarray, words: range
    ) -> np.ndarray:
        if suits_gates(arrangements.design) and np.diff(columns).all():
            return self._under(arrangements.design, columns).exceedances(arrangements, columns, least, words)
        return exceedances_of(self.arranged_gaps, arrangements, columns, least, words)

    def slice_columns(self, design: Design, columns: np.ndarray) -> CpuSlices:
        return CpuSlices(self._order, design, columns, self._stop)

    def cut_columns(self, design: Design, columns: np.ndarray, shuffled: np.ndarray) -> CpuCuts:
        return CpuCuts(self._order, design, columns, shuffled, self._stop)

    def narrowed(self, is_kept: np.ndarray) -> Self:
        own = copy(self)
        own._order, own._arranged = narrowed(self._order, is_kept), None
        return own

    def missing_rows(self) -> dict[int, np.ndarray]:
        entries, starts, ends = self._order[:3]
        incomplete = np.flatnonzero(~self._complete).tolist()
        return {j: np.sort(entries[ends[j] : starts[j + 1]] & np.uint32(ROW_MASK)) for j in incomplete}

    def orders(self, columns: np.ndarray) -> Iterator[ColumnOrder]:
        order = self._order
        for start, end, zero_at in zip(*(own[columns].tolist() for own in order[1:4]), strict=True):
            entries, zeros = order.entries[start:end], None if zero_at == NO_ZERO_RUN else zero_at - start
            yield ColumnOrder(entries & np.uint32(ROW_MASK), entries >= RUN_END, zeros)
