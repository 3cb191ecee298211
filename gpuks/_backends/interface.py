"""What a backend is: a few primitives that take whole blocks of columns and return small arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

# Exceedances come back as one bit a permutation, in words of this many.
PERMUTATIONS_PER_WORD = 32


@dataclass(frozen=True, eq=False)
class Groups:
    """A uint16 group code for each row. The code `count` marks a row that takes no part."""

    codes: np.ndarray
    count: int

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=self.count + 1)[: self.count]

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows that take part."""
        return np.flatnonzero(self.codes < self.count)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Two-group comparisons of whole groups. `sides[c, g]` is group g's code in contrast c: 0, 1, or 2 for neither."""

    groups: Groups
    sides: np.ndarray  # (contrasts, groups + 1) uint16

    @cached_property
    def each(self) -> tuple[Groups, ...]:
        return tuple(Groups(own[self.groups.codes], 2) for own in self.sides)


@dataclass(frozen=True)
class TiePatterns:
    """For column j, run_ends[first[j]:last[j]] counts the rows up to the end of each run of ties.

    The slice is empty for a column without ties. Run ends are int32, offsets int64.
    """

    run_ends: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @staticmethod
    def from_counts(run_ends: np.ndarray, counts: np.ndarray) -> TiePatterns:
        last = np.cumsum(counts, dtype=np.int64)
        return TiePatterns(run_ends, last - counts, last)

    @staticmethod
    def join(parts: Sequence[TiePatterns]) -> TiePatterns:
        offsets = np.cumsum([0, *(part.run_ends.size for part in parts)])
        return TiePatterns(
            np.concatenate([part.run_ends for part in parts]),
            np.concatenate([part.first + offset for part, offset in zip(parts, offsets, strict=False)]),
            np.concatenate([part.last + offset for part, offset in zip(parts, offsets, strict=False)]),
        )

    def take(self, columns: np.ndarray | slice) -> TiePatterns:
        return TiePatterns(self.run_ends, self.first[columns], self.last[columns])


@dataclass(frozen=True)
class Gaps:
    """The largest gap between ECDFs in each column of a block."""

    statistic: np.ndarray  # (columns,) the correctly rounded fraction; NaN with fewer than two groups
    pair: np.ndarray  # (columns, 2) codes of the first lowest and the first other highest ECDF
    location: np.ndarray  # (columns,) the smallest value that attains the gap, in the block's dtype
    sizes: np.ndarray | None  # (columns, groups) without the missing cells; None if no cell is missing


@dataclass(frozen=True, eq=False)
class Replicates:
    """Resamplings of the rows, the same for every column. `resampling` defines replicate b."""

    kind: Literal["permutation", "bootstrap"]
    groups: Groups
    seed: int
    count: int


@dataclass(frozen=True)
class Maxima:
    """Where each replicate's running maximum rises, going through columns by rising observed statistic."""

    replicate: np.ndarray
    column: np.ndarray
    statistic: np.ndarray


class SortedBlock(Protocol):
    """A block of columns on a backend. Each is sorted once, however many primitives read it."""

    def statistic(self, groups: Groups) -> Gaps: ...

    def contrast_statistics(self, contrasts: Contrasts) -> list[Gaps]:
        """The `statistic` of each contrast, except that its `location` may be left empty."""
        ...

    def tie_patterns(self, groups: Groups) -> TiePatterns: ...

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        """(columns, replicates); 0 where a replicate has fewer than two groups."""
        ...

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        """The rises of `replicate_statistics` along these columns, in their order."""
        ...


class Backend(Protocol):
    """Made anew for each call. Its methods may run on several threads at once."""

    name: str
    reads_device_memory: bool
    # How many blocks to work on at a time, if not one a thread.
    blocks_at_once: int | None
    # The number of stored cells in a block that the backend is fastest with.
    preferred_cells: int

    def sort(self, values: Any) -> SortedBlock:
        """`values` is (rows, columns): float32, float64 or int64, dense or canonical CSC. NaN is missing.

        Device arrays, for a backend that reads them, keep their own real dtype.
        """
        ...

    def exceedances(
        self, sizes: np.ndarray, statistic: np.ndarray, ties: TiePatterns, seed: int, words: range
    ) -> np.ndarray:
        """(tests, words) uint32. Bit b is set where permutation b reaches the statistic at a run end.

        Permutation b is the path that `resampling.draw_paths` gives groups of these sizes.
        """
        ...
