"""Matrices on disk: memory maps, HDF5 and Zarr arrays, and AnnData's backed sparse matrices."""

import mmap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gpuks._inputs import spill
from gpuks._inputs.blocks import Matrix, Slab, slab_bytes, spans
from gpuks._inputs.sparse import entry_bytes


def _read_dense(array: Any, rows: slice, columns: slice) -> np.ndarray:
    if not isinstance(array, np.memmap):
        return np.asarray(array[rows, columns])
    tile = np.array(array[rows, columns])
    # Mapped pages count as this process's memory until dropped. A copy-on-write map would lose its edits.
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
    return tile


def _chunk_shape(array: Any) -> tuple[int, int]:
    """The unit in which the storage is cheap to read."""
    n, p = array.shape
    if isinstance(array, np.memmap) and abs(array.strides[0]) < abs(array.strides[1]):
        return n, 1
    return getattr(array, "chunks", None) or (1, p)


def from_stored_dense(array: Any) -> Matrix:
    (n, p), dtype = array.shape, np.dtype(array.dtype)

    def slabs(budget: int) -> Iterator[Slab]:
        chunk, width = _chunk_shape(array), max(slab_bytes(budget) // (n * dtype.itemsize), 1)
        if n * p * dtype.itemsize <= budget // 2 and (chunk[1] > width or isinstance(array, np.memmap)):
            yield Slab(0, np.asarray(array[:, :]))
        elif chunk[1] <= width:
            width -= width % chunk[1]
            for left in range(0, p, width):
                yield Slab(left, _read_dense(array, slice(None), slice(left, left + width)))
        else:
            # Rows that are not chunked can be read in parts.
            chunk = chunk if getattr(array, "chunks", None) else (1, 1)
            yield from spill.dense_slabs(partial(_read_dense, array), (n, p), dtype, chunk, slab_bytes(budget))

    return Matrix((n, p), slabs)


def from_stored_sparse(dataset: Any) -> Matrix:
    from scipy.sparse import csc_matrix, csr_matrix

    (n, p), group, dtype = dataset.shape, dataset.group, np.dtype(dataset.dtype)
    starts = np.asarray(group["indptr"][:], np.int64)

    def read(first: int, last: int) -> Any:
        """Rows of a CSR file, or columns of a CSC file."""
        stored = slice(int(starts[first]), int(starts[last]))
        # Opening the arrays anew each time lets go of HDF5's chunk caches, which count against the budget.
        parts = group["data"][stored], group["indices"][stored], starts[first : last + 1] - starts[first]
        return csr_matrix(parts, (last - first, p)) if dataset.format == "csr" else csc_matrix(parts, (n, last - first))

    def slabs(budget: int) -> Iterator[Slab]:
        if dataset.format == "csc":
            for left, right in spans(np.diff(starts), slab_bytes(budget) // entry_bytes(dtype)):
                yield Slab(left, read(left, right))
        elif starts[-1] * entry_bytes(dtype) <= budget // 4:
            yield Slab(0, read(0, n).tocsc())
        else:
            yield from spill.sparse_slabs(read, np.diff(starts), p, dtype, slab_bytes(budget))

    return Matrix((n, p), slabs, stored_cells=int(starts[-1]))
