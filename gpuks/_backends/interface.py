"""What a backend is: a few primitives that take whole blocks of columns, or many tests, and return small arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from gpuks._backends.stratified import ColumnOrder, SlicedColumns
from gpuks._backends.tilting import CutColumns
from gpuks._design import Design
from gpuks._groups import Contrasts, Groups
from gpuks._threads import Workers
from gpuks._weights import Weights

# Exceedances come back as one bit a permutation, in words of this many.
PERMUTATIONS_PER_WORD = 32
# `lattice_tails` gives NaN below this.
SMALLEST_LATTICE_LOG = -1300.0


class TiePatterns(NamedTuple):
    """For column j, run_ends[first[j]:last[j]] counts the rows up to the end of each run of ties.

    The slice is empty for a column without ties. Run ends are int32, offsets int64. A backend may keep the run
    ends on its device, in an object with `size`, `nbytes`, `concatenate` and `__array__`.
    """

    run_ends: Any
    first: np.ndarray
    last: np.ndarray

    @staticmethod
    def from_counts(run_ends: Any, counts: np.ndarray) -> TiePatterns:
        last = np.cumsum(counts, dtype=np.int64)
        return TiePatterns(run_ends, last - counts, last)

    @staticmethod
    def untied(count: int) -> TiePatterns:
        return TiePatterns(np.empty(0, np.int32), np.zeros(count, np.int64), np.zeros(count, np.int64))

    @staticmethod
    def join(parts: Sequence[TiePatterns]) -> TiePatterns:
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0, *(part.run_ends.size for part in parts)])
        return TiePatterns(
            getattr(parts[0].run_ends, "concatenate", np.concatenate)([part.run_ends for part in parts]),
            np.concatenate([part.first + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part.last + offset for part, offset in zip(parts, offsets, strict=False)]),
        )

    def take(self, columns: np.ndarray) -> TiePatterns:
        return TiePatterns(self.run_ends, self.first[columns], self.last[columns])


class TieSummary(NamedTuple):
    """What chooses the method of two-group tests, in int64. Of several longest runs of ties, the first counts."""

    runs: np.ndarray
    before: np.ndarray  # the rows before the longest run
    after: np.ndarray  # and after it
    squares: np.ndarray  # the sum of the other runs' squared lengths

    @staticmethod
    def untied(rows: np.ndarray) -> TieSummary:
        return TieSummary(rows, np.zeros_like(rows), rows - 1, rows - 1)

    def take(self, tests: np.ndarray) -> TieSummary:
        return TieSummary(*(each[tests] for each in self))


class Tests(NamedTuple):
    """Observed statistics with all that their null distributions depend on.

    A design is a line of group sizes. Backends get them ascending, after zeros for any absent groups, and the tests
    that share one side by side.
    """

    statistic: np.ndarray  # (tests,)
    designs: np.ndarray  # (designs, groups)
    design: np.ndarray  # (tests,) a line of `designs`
    ties: TiePatterns
    # For two groups: 1 if a gap counts only where the first group's ECDF is the higher one, -1 if the second's.
    side: int = 0

    @staticmethod
    def join(parts: Sequence[Tests]) -> Tests:
        offsets = np.cumsum([0, *(len(part.designs) for part in parts)])
        return Tests(
            np.concatenate([part.statistic for part in parts]),
            np.concatenate([part.designs for part in parts]),
            np.concatenate([part.design + offset for part, offset in zip(parts, offsets, strict=False)]),
            TiePatterns.join([part.ties for part in parts]),
            parts[0].side,
        )

    def take(self, tests: np.ndarray) -> Tests:
        return Tests(self.statistic[tests], self.designs, self.design[tests], self.ties.take(tests), self.side)

    def on_host(self) -> Tests:
        is_tied = (self.ties.first < self.ties.last).any()
        ties = (
            self.ties._replace(run_ends=np.asarray(self.ties.run_ends))
            if is_tied
            else TiePatterns.untied(self.design.size)
        )
        return self._replace(ties=ties)

    def sizes(self, test: int) -> np.ndarray:
        """Those of the groups that are present."""
        line = self.designs[self.design[test]]
        return line[line > 0]

    def by_design(self) -> list[np.ndarray]:
        """The places of each run of tests that share a design."""
        return np.split(np.arange(self.design.size), np.flatnonzero(np.diff(self.design)) + 1)

    def rows(self) -> np.ndarray:
        if len(self.designs) > self.design.size:
            return self.designs[self.design].sum(axis=1)
        return self.designs.sum(axis=1)[self.design]


class Gaps(NamedTuple):
    """The largest gap between ECDFs in each column of a block."""

    statistic: np.ndarray  # (columns,) the correctly rounded fraction; NaN with fewer than two groups
    pair: np.ndarray  # (columns, 2) codes of the first lowest and the first other highest ECDF
    location: np.ndarray  # (columns,) the smallest value that attains the gap, in the block's dtype
    sizes: np.ndarray | None  # (columns, groups) without the missing cells; None if no cell is missing


class OneSidedGaps(NamedTuple):
    """The most by which each of two groups' ECDFs lies above the other's, in each column of a block."""

    statistic: np.ndarray  # (columns, 2), at least 0; NaN where a group has no values
    location: np.ndarray  # (columns, 2) the smallest value that attains it, in the block's dtype
    sizes: np.ndarray | None  # as in `Gaps`


class ContrastGaps(NamedTuple):
    """The largest gap of each contrast in each column of a block."""

    statistic: np.ndarray  # (columns, contrasts); NaN where a side has no values
    sign: np.ndarray  # (columns, contrasts) int8: 1 where the tested group has the higher values at the first such gap
    sizes: np.ndarray | None  # (columns, groups) without the missing cells; None if no cell is missing
    location: np.ndarray | None  # (columns, contrasts) as in `Gaps`, if asked for
    ties: np.ndarray  # (columns, contrasts, 4): the `TieSummary` of the two sides' rows; zeros for a NaN statistic
    # (columns, contrasts) int64: over all pairs of a tested row and one of the other side, 2 where the first has the
    # higher value and 1 where they tie. That is twice the Mann-Whitney U.
    wins: np.ndarray


class GroupTotals(NamedTuple):
    """Both (columns, groups), over the cells that are present."""

    sums: np.ndarray
    non_zeros: np.ndarray


@dataclass(frozen=True)
class Replicates:
    """Resamplings of the rows, the same for every column. `resampling` defines replicate b."""

    kind: Literal["permutation", "bootstrap"]
    groups: Groups
    seed: int
    count: int
    # The groups within which the bootstrap draws, if they are finer than `groups`.
    within: Groups | None = None
    # Whether a permutation must move the rows alike for any groups, which long columns' halved paths do not.
    is_shuffle: bool = False


class Maxima(NamedTuple):
    """Where each replicate's running maximum rises, going through columns by rising observed statistic."""

    replicate: np.ndarray
    column: np.ndarray
    statistic: np.ndarray


class Arrangements(NamedTuple):
    """Labellings of a design's units, the same for every column. `arranging` defines arrangement b."""

    design: Design
    seed: int | None  # None lists each of them once


class GapLimits(NamedTuple):
    """Only so much of the arranged gaps matters, which lets a backend skip work."""

    low: np.ndarray  # (columns,) int64, as is `high`
    high: np.ndarray
    is_running: bool = False  # whether each is raised to the highest along the columns so far; `high` must not fall

    def of(self, gaps: np.ndarray) -> np.ndarray:
        gaps = gaps.clip(self.low[:, None], self.high[:, None])
        return np.maximum.accumulate(gaps, axis=0) if self.is_running else gaps


class GapLocations(NamedTuple):
    """The first run end of each column at which a weighted scan has a large enough gap."""

    curves: np.ndarray  # (columns, curves) int64, their heights there
    location: np.ndarray  # (columns,) in the block's dtype


class SortedBlock(Protocol):
    """A block of columns on a backend. Each is sorted once, however many primitives read it."""

    def statistic(self, groups: Groups) -> Gaps: ...

    def one_sided_gaps(self, groups: Groups) -> OneSidedGaps:
        """For two groups, which hold all the rows."""
        ...

    def fused_statistic(self, cells: Groups, slicings: np.ndarray) -> Gaps:
        """As `fused_statistic.fuse` defines it."""
        ...

    def contrast_statistics(self, contrasts: Contrasts, located: bool) -> ContrastGaps:
        """Only two-sided contrasts against the rest can be `located`."""
        ...

    def binding_run_ends(self, contrasts: Contrasts, statistic: np.ndarray) -> TiePatterns:
        """For each statistic, column by column: the run ends at which an edge of its band moves, and the last.

        They give the same tails as all run ends do. A NaN statistic gets none, and nothing is read for it.
        """
        ...

    def tie_patterns(self, groups: Groups) -> TiePatterns: ...

    def group_totals(self, groups: Groups) -> GroupTotals: ...

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        """(columns, replicates); 0 where a replicate has fewer than two groups."""
        ...

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        """The rises of `replicate_statistics` along these columns, in their order."""
        ...

    def weighted_gaps(self, weights: Weights, columns: np.ndarray) -> np.ndarray:
        """(columns, scans) int64: each scan's largest gap at a run end."""
        ...

    def locate_gaps(self, weights: Weights, columns: np.ndarray, least: np.ndarray) -> GapLocations:
        """For weights of one scan, whose gap reaches `least` in each of these columns."""
        ...

    def arranged_gaps(
        self, arrangements: Arrangements, columns: np.ndarray, batch: range, limits: GapLimits
    ) -> np.ndarray:
        """(columns, batch) int64: `weighted_gaps` within the limits, if the units had these labels."""
        ...

    def arranged_exceedances(
        self, arrangements: Arrangements, columns: np.ndarray, least: np.ndarray, words: range
    ) -> np.ndarray:
        """(tests, words) uint32. Bit b is set where arrangement b gives a test's column a gap of at least `least`.

        `columns` is ascending, and may name a column for several tests.
        """
        ...

    def slice_columns(self, design: Design, columns: np.ndarray) -> SlicedColumns:
        """For the bound. The design's units are rows, over which none of these columns is constant."""
        ...

    def cut_columns(self, design: Design, columns: np.ndarray, shuffled: np.ndarray) -> CutColumns:
        """The same for the far tail. Tied units take their slots in the `shuffled` order, which is int32."""
        ...

    def narrowed(self, is_kept: np.ndarray) -> SortedBlock:
        """A block for scans in which all other rows weigh nothing. It may leave those out, or be this one."""
        ...

    def missing_rows(self) -> dict[int, np.ndarray]:
        """Ascending, for each column that has any."""
        ...

    def orders(self, columns: np.ndarray) -> Iterator[ColumnOrder]: ...


class Backend(Protocol):
    """Made anew for each call. Its methods may run on several threads at once. Tails are natural logs."""

    name: str
    reads_device_memory: bool
    # How many blocks to work on at a time, if not one a thread.
    blocks_at_once: int | None
    # Into how many tasks a batch of tests may be cut, if not as many as suit the threads.
    tasks_at_once: int | None
    # The number of stored cells in a block that the backend is fastest with.
    preferred_cells: int
    # The most bytes of tie patterns that may wait for their p-values.
    waiting_bytes: int
    # The most bytes that sorted blocks may keep between scans.
    room_bytes: int
    # A round of permutations adds this many times those so far. Short rounds waste less, and long ones fill a device.
    round_growth: float

    def close(self) -> None:
        """Gives back the memory that it holds."""
        ...

    def transpose(self, matrix: Any, kept: np.ndarray, most_cells: int, workers: Workers) -> Iterator[Any] | None:
        """The kept columns of a SciPy CSR matrix as CSC, on the host or the device, in slabs of so many cells at most.

        None leaves it to SciPy.
        """
        ...

    def prepare(self, primitives: Sequence[str]) -> None:
        """A hint that these of its methods will be called, and that another core is free meanwhile."""
        ...

    def sort(self, values: Any) -> SortedBlock:
        """`values` is (rows, columns): float32, float64 or int64, dense or canonical CSC. NaN is missing.

        Device arrays, for a backend that reads them, keep their own real dtype. A dense block may come as `Bands`.
        """
        ...

    def tie_summaries(self, ties: TiePatterns) -> np.ndarray:
        """(patterns, 4): the fields of `TieSummary`, for patterns that have ties."""
        ...

    def tie_fingerprints(self, ties: TiePatterns) -> np.ndarray:
        """uint64: the sum of `resampling.split_mix(0, end)` over each pattern's run ends."""
        ...

    def exact_tails(self, tests: Tests) -> np.ndarray:
        """For two groups: the chance that shuffled labels reach the statistic at a run end."""
        ...

    def lattice_tails(self, tests: Tests) -> np.ndarray:
        """The same for any number of groups."""
        ...

    def two_group_bounds(self, tests: Tests, stretches: np.ndarray) -> np.ndarray:
        """Upper bounds on `exact_tails`. Run ends are read only where they are few, and may otherwise be left out.

        A test has two stretches: every run end lies within so many rows of one end of its column, or of the other.
        For a one-sided test the first stretch is at the start.
        """
        ...

    def several_group_bounds(self, tests: Tests) -> np.ndarray:
        """Upper bounds on `lattice_tails`."""
        ...

    def exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        """(tests, words) uint32. Bit b is set where permutation b reaches the statistic.

        Permutation b is the path that `resampling.draw_paths` gives groups of these sizes, read at the run ends.
        """
        ...

    def fused_exceedances(self, tests: Tests, slicings: np.ndarray, seed: int, words: range) -> np.ndarray:
        """The same for the sum that `fused_statistic` defines. The tests share one design, in its own order."""
        ...
