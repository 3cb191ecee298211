"""Matrices on disk as slabs of columns, with one pass over the file."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuks._inputs import spill
from gpuks._inputs.blocks import Matrix, Slab, slab_bytes
from gpuks._inputs.sparse import entry_bytes
from gpuks._inputs.storage import Compressed, Dense, Stored
from gpuks._spans import spans


def _dense_slabs(stored: Dense, budget: int) -> Iterator[Slab]:
    (n, p), dtype, chunk = stored.shape, stored.dtype, stored.chunk
    width = max(slab_bytes(budget) // (n * dtype.itemsize), 1)
    if chunk[1] <= width:
        width -= width % chunk[1]
        for left in range(0, p, width):
            yield Slab(left, stored.read(slice(None), slice(left, left + width)))
    elif n * p * dtype.itemsize <= budget // 2:
        yield Slab(0, stored.load())
    else:
        unit = chunk if stored.is_chunked else (1, 1)
        yield from spill.dense_slabs(stored.read, (n, p), dtype, unit, slab_bytes(budget))


def _sparse_slabs(stored: Compressed, budget: int) -> Iterator[Slab]:
    if not stored.by_rows:
        for left, right in spans(stored.line_cells, slab_bytes(budget) // entry_bytes(stored.dtype)):
            yield Slab(left, stored.read_lines(left, right).T)
    elif stored.line_cells.sum() * entry_bytes(stored.dtype) <= budget // 4:
        yield Slab(0, stored.load().tocsc())
    else:
        yield from spill.sparse_slabs(
            stored.read_lines, stored.line_cells, stored.shape[1], stored.dtype, slab_bytes(budget)
        )


def from_stored(stored: Stored) -> Matrix:
    if isinstance(stored, Dense):
        return Matrix(stored.shape, lambda budget: _dense_slabs(stored, budget))
    return Matrix(stored.shape, lambda budget: _sparse_slabs(stored, budget), stored_cells=int(stored.line_cells.sum()))


def from_memory_map(array: np.memmap, stored: Stored) -> Matrix:
    """A map that fits the budget is used where it lies, without a copy."""
    matrix = from_stored(stored)

    def slabs(budget: int) -> Iterator[Slab]:
        return iter([Slab(0, np.asarray(array))]) if array.nbytes <= budget // 2 else matrix.slabs(budget)

    return replace(matrix, slabs=slabs)


def with_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """These rows of each slab, in this order."""

    def slabs(budget: int) -> Iterator[Slab]:
        # The slab exists twice, and a row may be repeated.
        for slab in matrix.slabs(budget * matrix.shape[0] // (matrix.shape[0] + rows.size)):
            yield Slab(slab.start, slab.values[rows])

    return replace(matrix, shape=(rows.size, matrix.shape[1]), slabs=slabs)
