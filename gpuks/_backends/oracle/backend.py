"""The primitives, a column or a test at a time."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, Self

import numpy as np

from gpuks._backends import resampling
from gpuks._backends.arranging import exceedances_of
from gpuks._backends.fused_statistic import fuse
from gpuks._backends.interface import (
    PERMUTATIONS_PER_WORD,
    Arrangements,
    ContrastGaps,
    GapLimits,
    GapLocations,
    Gaps,
    GroupTotals,
    Maxima,
    OneSidedGaps,
    Replicates,
    Tests,
    TiePatterns,
)
from gpuks._backends.oracle import bounds, tails, weighted
from gpuks._backends.oracle.contrasts import binding_run_ends, contrast_statistics, count_wins
from gpuks._backends.oracle.fused_exceedances import fused_exceedances
from gpuks._backends.oracle.stratified_bounds import OracleSlices
from gpuks._backends.oracle.tilted_samples import OracleCuts
from gpuks._backends.stratified import ColumnOrder
from gpuks._bands import in_one_piece
from gpuks._design import Design
from gpuks._groups import Contrasts, Groups
from gpuks._limits import GAP_TOLERANCE
from gpuks._threads import Workers
from gpuks._weights import Weights

# Replicates are evaluated in batches of about this many cells.
BATCH_CELLS = 1 << 20


def _cumulative_counts(runs: np.ndarray, codes: np.ndarray, weights: np.ndarray, n_groups: int) -> np.ndarray:
    """(replicates, runs, groups): each group's weight up to the end of each run."""
    shape = (len(codes), runs.max() + 1, n_groups)
    cells = np.ravel_multi_index((np.arange(len(codes))[:, None], runs, codes), shape)
    counts = np.bincount(cells.ravel(), weights.ravel(), np.prod(shape))
    return counts.astype(np.int64).reshape(shape).cumsum(axis=1)


def _gaps(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gap, and the groups with the lowest and highest ECDF, each (replicates, runs)."""
    sizes = np.broadcast_to(counts[:, -1:], counts.shape)
    ecdf = counts / np.maximum(sizes, 1)
    low = np.where(sizes > 0, ecdf, 2).argmin(axis=2)[..., None]
    high = np.where((sizes > 0) & (np.arange(counts.shape[2]) != low), ecdf, -1).argmax(axis=2)[..., None]
    k_low, n_low, k_high, n_high = (
        np.take_along_axis(table, group, 2)[..., 0] for group in (low, high) for table in (counts, sizes)
    )
    gap = (k_high * n_low - k_low * n_high) / np.maximum(n_low * n_high, 1)
    return gap, low[..., 0], high[..., 0]


class OracleBlock:
    def __init__(self, values: Any, stop: np.ndarray) -> None:
        self._values = values
        self._stop = stop

    def _column(self, j: int) -> np.ndarray:
        if self._stop[0]:
            raise KeyboardInterrupt
        return self._values[:, j] if isinstance(self._values, np.ndarray) else self._values[:, [j]].toarray().ravel()

    def _columns(self, groups: Groups) -> Any:
        """For each column: its number, the rows that count, its distinct values and each row's run."""
        for j in range(self._values.shape[1]):
            column = self._column(j)
            rows = np.flatnonzero((groups.codes < groups.count) & (column == column))
            yield j, rows, *np.unique(column[rows], return_inverse=True)

    def statistic(self, groups: Groups) -> Gaps:
        width = self._values.shape[1]
        statistic, pair = np.full(width, np.nan), np.zeros((width, 2), np.int32)
        location, sizes = np.zeros(width, self._values.dtype), np.zeros((width, groups.count), np.int64)
        for j, rows, distinct, runs in self._columns(groups):
            sizes[j] = np.bincount(groups.codes[rows], minlength=groups.count)
            if np.count_nonzero(sizes[j]) < 2:
                continue
            counts = _cumulative_counts(runs, groups.codes[None, rows], np.ones(rows.size), groups.count)
            gap, low, high = (table[0] for table in _gaps(counts))
            run = gap.argmax()
            pair[j], location[j] = (low[run], high[run]), distinct[run]
            lowest, highest = (Fraction(int(counts[0, run, g]), int(sizes[j, g])) for g in pair[j])
            statistic[j] = float(highest - lowest)
        return Gaps(statistic, pair, location, None if (sizes == groups.sizes).all() else sizes)

    def one_sided_gaps(self, groups: Groups) -> OneSidedGaps:
        shape = self._values.shape[1], 2
        statistic, location, sizes = np.full(shape, np.nan), np.zeros(shape, self._values.dtype), np.zeros(shape, int)
        for j, rows, distinct, runs in self._columns(groups):
            n1, n2 = sizes[j] = np.bincount(groups.codes[rows], minlength=2)
            if n1 and n2:
                counts = _cumulative_counts(runs, groups.codes[None, rows], np.ones(rows.size), 2)[0]
                leads = np.outer(counts @ [n2, -n1], [1, -1])
                statistic[j], location[j] = leads.max(axis=0) / (n1 * n2), distinct[leads.argmax(axis=0)]
        return OneSidedGaps(statistic, location, None if (sizes == groups.sizes).all() else sizes)

    def fused_statistic(self, cells: Groups, slicings: np.ndarray) -> Gaps:
        return fuse(self.statistic, cells, slicings)

    def contrast_statistics(self, contrasts: Contrasts, located: bool) -> ContrastGaps:
        columns, sides = (
            map(self._column, range(self._values.shape[1])),
            list(map(contrasts.as_two_groups, contrasts.tested)),
        )
        wins = np.array([[count_wins(column, own) for own in sides] for column in columns], np.int64)
        return contrast_statistics(self, contrasts, located, wins)

    def binding_run_ends(self, contrasts: Contrasts, statistic: np.ndarray) -> TiePatterns:
        return binding_run_ends(self, contrasts, statistic)

    def group_totals(self, groups: Groups) -> GroupTotals:
        shape = self._values.shape[1], groups.count
        totals = GroupTotals(np.zeros(shape), np.zeros(shape, np.int32))
        for j, rows, distinct, runs in self._columns(groups):
            totals.sums[j] = np.bincount(groups.codes[rows], distinct[runs], groups.count)
            totals.non_zeros[j] = np.bincount(groups.codes[rows], distinct[runs] != 0, groups.count)
        return totals

    def tie_patterns(self, groups: Groups) -> TiePatterns:
        patterns = [
            np.bincount(runs).cumsum() if distinct.size < rows.size else runs[:0]
            for _, rows, distinct, runs in self._columns(groups)
        ]
        counts = np.array([pattern.size for pattern in patterns])
        return TiePatterns.from_counts(np.concatenate(patterns).astype(np.int32), counts)

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        groups = replicates.groups
        out = np.zeros((self._values.shape[1], replicates.count))
        step = max(BATCH_CELLS // (groups.codes.size * groups.count), 1)
        for start in range(0, replicates.count, step):
            batch = np.arange(start, min(start + step, replicates.count))
            codes, weights = resampling.resample(replicates, batch)
            for j, rows, _, runs in self._columns(groups):
                if rows.size:
                    counts = _cumulative_counts(runs, codes[:, rows], weights[:, rows], groups.count)
                    out[j, batch] = np.maximum(_gaps(counts)[0].max(axis=1), 0)
        return out

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        statistic = self.replicate_statistics(replicates)[columns]
        running = np.maximum.accumulate(statistic, axis=0)
        place, replicate = np.nonzero(np.diff(running, axis=0, prepend=-1.0) > 0)
        return Maxima(replicate, columns[place], statistic[place, replicate])

    def weighted_gaps(self, weights: Weights, columns: np.ndarray) -> np.ndarray:
        return weighted.weighted_gaps(weights, list(self.orders(columns)))

    def locate_gaps(self, weights: Weights, columns: np.ndarray, least: np.ndarray) -> GapLocations:
        curves, rows = weighted.locate_gaps(weights, list(self.orders(columns)), least)
        location = [self._column(j)[row] for j, row in zip(columns, rows, strict=True)]
        return GapLocations(curves, np.array(location, self._values.dtype))

    def arranged_gaps(
        self, arrangements: Arrangements, columns: np.ndarray, batch: range, limits: GapLimits
    ) -> np.ndarray:
        step = max(BATCH_CELLS // (self._values.shape[0] * arrangements.design.n_curves), 1)
        parts = (batch[start : start + step] for start in range(0, len(batch), step))
        gaps = [self.weighted_gaps(weighted.arranged_weights(arrangements, own), columns) for own in parts]
        return limits.of(np.hstack(gaps))

    def arranged_exceedances(
        self, arrangements: Arrangements, columns: np.ndarray, least: np.ndarray, words: range
    ) -> np.ndarray:
        return exceedances_of(self.arranged_gaps, arrangements, columns, least, words)

    def slice_columns(self, design: Design, columns: np.ndarray) -> OracleSlices:
        return OracleSlices(self.orders(columns), design)

    def cut_columns(self, design: Design, columns: np.ndarray, shuffled: np.ndarray) -> OracleCuts:
        return OracleCuts(self.orders(columns), design, shuffled)

    def narrowed(self, is_kept: np.ndarray) -> Self:
        return self

    def missing_rows(self) -> dict[int, np.ndarray]:
        missing = (np.flatnonzero(np.isnan(self._column(j))) for j in range(self._values.shape[1]))
        return {j: rows for j, rows in enumerate(missing) if rows.size}

    def orders(self, columns: np.ndarray) -> Iterator[ColumnOrder]:
        return map(self._order, columns)

    def _order(self, column: int) -> ColumnOrder:
        values = self._column(column)
        rows = np.argsort(values)[: np.count_nonzero(values == values)]
        return ColumnOrder(rows, np.append(values[rows[1:]] != values[rows[:-1]], True)[: rows.size], None)


class OracleBackend:
    name = "numpy"
    reads_device_memory = False
    blocks_at_once: int | None = 1
    tasks_at_once: int | None = 1
    preferred_cells = 1 << 18
    waiting_bytes = 1 << 28
    room_bytes = 1 << 62
    round_growth = 1 / 3

    def __init__(self, stop: np.ndarray) -> None:
        self._stop = stop

    def sort(self, values: Any) -> OracleBlock:
        return OracleBlock(in_one_piece(values), self._stop)

    def close(self) -> None:
        """It holds nothing beyond its own life."""

    def transpose(self, matrix: Any, kept: np.ndarray, most_cells: int, workers: Workers) -> None:
        return None

    def prepare(self, primitives: Sequence[str]) -> None:
        """Nothing is compiled."""

    def _each(self, function: Callable[..., float], tests: Tests, *given: np.ndarray) -> np.ndarray:
        out = np.empty(tests.statistic.size)
        for test, statistic in enumerate(tests.statistic):
            if self._stop[0]:
                raise KeyboardInterrupt
            own = (each[test].tolist() for each in given)
            out[test] = function(statistic, tests.sizes(test), tails.run_ends(tests, test), *own)
        return out

    def tie_summaries(self, ties: TiePatterns) -> np.ndarray:
        return np.array([tails.tie_summary(ties.run_ends[first:last]) for first, last in zip(*ties[1:], strict=True)])

    def tie_fingerprints(self, ties: TiePatterns) -> np.ndarray:
        patterns = (ties.run_ends[first:last] for first, last in zip(*ties[1:], strict=True))
        return np.array([resampling.split_mix(np.zeros(1, np.uint64), ends).sum() for ends in patterns], np.uint64)

    def exact_tails(self, tests: Tests) -> np.ndarray:
        return self._each(partial(tails.exact_tail, side=tests.side), tests)

    def lattice_tails(self, tests: Tests) -> np.ndarray:
        return self._each(tails.lattice_tail, tests)

    def two_group_bounds(self, tests: Tests, stretches: np.ndarray) -> np.ndarray:
        return self._each(partial(bounds.two_group_bound, side=tests.side), tests, stretches)

    def several_group_bounds(self, tests: Tests) -> np.ndarray:
        return self._each(bounds.several_group_bound, tests)

    def exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        out = np.empty((tests.statistic.size, len(words)), np.uint32)
        for part in tests.by_design():
            step = max(BATCH_CELLS // (PERMUTATIONS_PER_WORD * tests.sizes(part[0]).sum()), 1)
            for start in range(0, len(words), step):
                if self._stop[0]:
                    raise KeyboardInterrupt
                out[part, start : start + step] = self._exceedances(tests.take(part), seed, words[start : start + step])
        return out

    def fused_exceedances(self, tests: Tests, slicings: np.ndarray, seed: int, words: range) -> np.ndarray:
        step, parts = max(BATCH_CELLS // (PERMUTATIONS_PER_WORD * tests.sizes(0).sum() * len(slicings)), 1), []
        for start in range(0, len(words), step):
            if self._stop[0]:
                raise KeyboardInterrupt
            parts.append(fused_exceedances(tests, slicings, seed, words[start : start + step]))
        return np.hstack(parts)

    def _exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        sizes, statistic, ties = tests.sizes(0), tests.statistic, tests.ties
        permutations = np.arange(words.start * PERMUTATIONS_PER_WORD, words.stop * PERMUTATIONS_PER_WORD)
        paths = resampling.draw_paths(sizes, seed, permutations)
        highest, lowest = np.zeros(paths.shape), np.ones(paths.shape)
        for group, size in enumerate(sizes):
            ecdf = (paths == group).cumsum(axis=1) / size
            highest, lowest = np.maximum(highest, ecdf), np.minimum(lowest, ecdf)
        gaps = highest - lowest
        if tests.side:
            gaps = tests.side * ((paths == 0).cumsum(axis=1) / sizes[0] - (paths == 1).cumsum(axis=1) / sizes[1])
        without_ties = gaps.max(axis=1)
        reached = np.empty((statistic.size, permutations.size), bool)
        for test, (first, last) in enumerate(zip(ties.first, ties.last, strict=True)):
            largest = gaps[:, ties.run_ends[first:last] - 1].max(axis=1) if first < last else without_ties
            reached[test] = largest >= statistic[test] - GAP_TOLERANCE
        return np.packbits(reached, axis=1, bitorder="little").view("<u4")
