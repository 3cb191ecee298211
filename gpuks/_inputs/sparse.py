"""SciPy sparse matrices and arrays in memory, as slabs that are read by columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab, in_memory, spans
from gpuks._inputs.row_bands import RowBands

# The indices of a CSR matrix are counted this many at a time, as counting makes a 64-bit copy.
COUNTED_AT_ONCE = 1 << 16


def entry_bytes(dtype: np.dtype) -> int:
    return dtype.itemsize + 8


def from_sparse(matrix: Any) -> Matrix:
    if matrix.format != "csr":
        return in_memory(matrix.tocsc(), stored_cells=matrix.nnz)

    def slabs(budget: int) -> Iterator[Slab]:
        room = budget // 2 // entry_bytes(matrix.dtype)
        if matrix.nnz <= room:
            yield Slab(0, RowBands(matrix))
            return
        stored = np.zeros(matrix.shape[1], np.int64)
        for start in range(0, matrix.nnz, COUNTED_AT_ONCE):
            np.add.at(stored, matrix.indices[start : min(start + COUNTED_AT_ONCE, matrix.nnz)], 1)
        # A slab exists twice, and so does the one before it.
        for left, right in spans(stored, room // 4):
            yield Slab(left, RowBands(matrix[:, left:right]))

    return Matrix(matrix.shape, slabs, stored_cells=matrix.nnz)
