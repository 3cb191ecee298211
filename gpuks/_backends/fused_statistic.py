"""The fused statistic, and its null in integers that all backends count alike.

A permutation arranges the target's cells over a column's sorted positions, as `arranging` does the labels of one block.
Every slicing is read from that one path. An ECDF is an integer: the upper word of the product of its count, shifted
to fill a word, and one over its size. Words have 16 bits for short columns, and otherwise 32.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import Arrangements, Gaps
from gpuks._design import Design, Sampling
from gpuks._groups import Groups

# Up to so many rows, the rounding of 16-bit words is under a hundredth of the null's standard deviation.
NARROW_ROWS = 8192
# An ECDF falls short by less than so many units, and so a gap is off by less.
GAP_ERROR = 2


class Slices(NamedTuple):
    """Slicing s has slices edges[s]..edges[s + 1]. Cells and slices without rows are left out."""

    firsts: np.ndarray  # (slices,) the first cell of each
    widths: np.ndarray  # its number of cells
    steps: np.ndarray  # what a row adds to its count, a power of two
    inverses: np.ndarray  # these four are words
    sizes: np.ndarray
    edges: np.ndarray

    @staticmethod
    def of(cell_sizes: np.ndarray, slicings: np.ndarray, narrow_rows: int = NARROW_ROWS) -> "Slices":
        present, bits = cell_sizes > 0, 16 if cell_sizes.sum() <= narrow_rows else 32
        firsts = [np.flatnonzero(np.diff(own[present], prepend=-1)) for own in slicings]
        widths = np.concatenate([np.diff(own, append=np.count_nonzero(present)) for own in firsts])
        sizes = np.concatenate([np.add.reduceat(cell_sizes[present], own) for own in firsts]).astype(np.int64)
        steps = 1 << (bits - np.frexp(sizes)[1].astype(np.int64))
        inverses = (2 ** (2 * bits - 1) - 1) // (sizes * steps)
        words = np.array([np.concatenate(firsts), widths, steps, inverses], f"u{bits // 8}")
        return Slices(words[0], words[1], words[2], words[3], sizes, np.cumsum([0, *map(len, firsts)]))

    @property
    def bits(self) -> int:
        return 8 * self.steps.itemsize

    def least_sums(self, statistic: np.ndarray) -> np.ndarray:
        """The sums of gaps that count as reaching these statistics."""
        return (statistic * 2 ** (self.bits - 1)).astype(np.int64) - GAP_ERROR * (self.edges.size - 1)


def fuse(statistic: Callable[[Groups], Gaps], cells: Groups, slicings: np.ndarray) -> Gaps:
    """The sum, in order, over the slicings that have a statistic; with the last one's place, and the cells' sizes.

    It is NaN where that last one is. A line of `slicings` holds each cell's slice, and never falls.
    """
    each = [statistic(cells.merged(own)) for own in slicings]
    terms, last = np.array([gaps.statistic for gaps in each]), each[-1]
    total = np.where(np.isnan(last.statistic), np.nan, np.nancumsum(terms, axis=0)[-1])
    return Gaps(total, last.pair, last.location, None if last.sizes is None else statistic(cells).sizes)


def cell_paths(sizes: np.ndarray, seed: int) -> Arrangements:
    codes = np.repeat(np.arange(sizes.size, dtype=np.uint16), sizes)
    return Arrangements(Design.of(Groups(codes, sizes.size), Sampling(np.zeros(codes.size, np.int32))), seed)
