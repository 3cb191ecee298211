"""SciPy sparse matrices and arrays in memory, as slabs that are read by columns."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab, in_memory
from gpuks._spans import spans

# The indices of a CSR matrix are counted this many at a time, as counting makes a 64-bit copy.
COUNTED_AT_ONCE = 1 << 16

# A backend's method of that name, which may leave the work to SciPy.
Transpose = Callable[[Any, np.ndarray, int], Iterator[Any] | None]


def entry_bytes(dtype: np.dtype) -> int:
    return dtype.itemsize + 8


class CsrColumns(NamedTuple):
    """Some columns of a CSR matrix. They stand for a slab's values until it is known which backend transposes them."""

    matrix: Any
    kept: np.ndarray  # their numbers, ascending

    def _by_scipy(self, most_cells: int) -> Iterator[Any]:
        """It reads the whole matrix for each slab."""
        matrix, kept = self
        columns = matrix.indices[: matrix.nnz]
        if columns.size and not 0 <= columns.min() <= columns.max() < matrix.shape[1]:
            raise ValueError(f"the sparse matrix is damaged: it stores cells outside its {matrix.shape[1]:,} columns")
        if matrix.nnz <= most_cells and kept.size == matrix.shape[1]:
            yield matrix.tocsc()
            return
        stored = np.zeros(matrix.shape[1], np.int64)
        for start in range(0, matrix.nnz, COUNTED_AT_ONCE):
            np.add.at(stored, matrix.indices[start : min(start + COUNTED_AT_ONCE, matrix.nnz)], 1)
        # A slab exists twice.
        for first, last in spans(stored[kept], most_cells // 2):
            yield matrix[:, kept[first:last]].tocsc()

    def slabs(self, budget: int, transpose: Transpose) -> Iterator[Slab]:
        room, start = budget // 2 // entry_bytes(self.matrix.dtype), 0
        # Blocks of one slab are still in work while the next is made.
        most_cells = room if self.matrix.nnz <= room else room // 2
        for values in transpose(*self, most_cells) or self._by_scipy(most_cells):
            yield Slab(start, values)
            start += values.shape[1]


def column_slabs(matrix: Matrix, budget: int, transpose: Transpose = lambda *_: None) -> Iterator[Slab]:
    """A matrix's slabs, with any that is stored by rows transposed."""
    for slab in matrix.slabs(budget):
        yield from slab.values.slabs(budget, transpose) if isinstance(slab.values, CsrColumns) else [slab]


def from_sparse(matrix: Any) -> Matrix:
    if matrix.format != "csr":
        return in_memory(matrix.tocsc(), stored_cells=matrix.nnz)
    whole = Slab(0, CsrColumns(matrix, np.arange(matrix.shape[1])))
    return Matrix(matrix.shape, lambda budget: iter([whole]), stored_cells=matrix.nnz)
