"""Reading parts of a matrix on disk: memory maps, HDF5 and Zarr arrays, sparse groups and lazy AnnData.

`Dense` and `Compressed` can be transposed and cut down to some rows and columns without reading anything.
Such a selection is gathered from small pieces of the file, so reading it takes little more than its own size.
"""

from __future__ import annotations

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpuks._inputs import kinds

# A selection is gathered from pieces of about this many cells, or of one chunk if that is more.
PIECE_CELLS = 1 << 18


def _places_by_piece(pieces: np.ndarray) -> list[np.ndarray]:
    """For each distinct piece, the places at which it occurs."""
    order = np.argsort(pieces, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1) if order.size else []


def _extent(numbers: np.ndarray) -> slice:
    return slice(int(numbers.min()), int(numbers.max()) + 1)


@dataclass(frozen=True)
class Dense:
    shape: tuple[int, int]
    dtype: np.dtype
    read: Callable[[slice, slice], np.ndarray]
    # The unit in which the storage is cheap to read: a chunk, or else a row or a column, which can be read in parts.
    chunk: tuple[int, int]
    is_chunked: bool

    def transpose(self) -> Dense:
        def read(rows: slice, columns: slice) -> np.ndarray:
            return self.read(columns, rows).T

        return replace(self, shape=self.shape[::-1], read=read, chunk=self.chunk[::-1])

    def _gather(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        height, width = self.chunk
        width = min(width * max(PIECE_CELLS // (height * width), 1), self.shape[1])
        height *= max(PIECE_CELLS // (height * width), 1)
        out, across = np.empty((rows.size, columns.size), self.dtype), _places_by_piece(columns // width)
        for down in _places_by_piece(rows // height):
            for along in across:
                own_rows, own_columns = rows[down], columns[along]
                piece = self.read(_extent(own_rows), _extent(own_columns))
                out[np.ix_(down, along)] = piece[np.ix_(own_rows - own_rows.min(), own_columns - own_columns.min())]
        return out

    def select(self, rows: np.ndarray, columns: np.ndarray) -> Dense:
        def read(own_rows: slice, own_columns: slice) -> np.ndarray:
            return self._gather(rows[own_rows], columns[own_columns])

        chunk = max(min(self.chunk[0], rows.size), 1), max(min(self.chunk[1], columns.size), 1)
        return replace(self, shape=(rows.size, columns.size), read=read, chunk=chunk)

    def load(self) -> np.ndarray:
        return self.read(slice(None), slice(None))


@dataclass(frozen=True)
class Compressed:
    """A sparse matrix whose *lines* are its rows (CSR) or its columns (CSC)."""

    shape: tuple[int, int]
    dtype: np.dtype
    # Lines first..last, as the rows of a CSR matrix.
    read_lines: Callable[[int, int], Any]
    # At least as many as the cells that each line stores.
    line_cells: np.ndarray
    by_rows: bool

    def transpose(self) -> Compressed:
        return replace(self, shape=self.shape[::-1], by_rows=not self.by_rows)

    def select(self, rows: np.ndarray, columns: np.ndarray) -> Compressed:
        from scipy import sparse

        lines, kept = (rows, columns) if self.by_rows else (columns, rows)
        piece_of = np.cumsum(self.line_cells) // PIECE_CELLS
        keeps_all = np.array_equal(kept, np.arange(self.shape[self.by_rows]))

        def read_piece(wanted: np.ndarray) -> Any:
            extent = _extent(wanted)
            piece = self.read_lines(extent.start, extent.stop)[wanted - extent.start]
            return piece if keeps_all else piece[:, kept]

        def read_lines(first: int, last: int) -> Any:
            wanted = lines[first:last]
            if wanted.size == 0:
                return sparse.csr_matrix((0, kept.size), dtype=self.dtype)
            places = _places_by_piece(piece_of[wanted])
            band = sparse.vstack([read_piece(wanted[own]) for own in places], format="csr")
            order = np.concatenate(places)
            return band if (np.diff(order) > 0).all() else band[np.argsort(order)]

        line_cells = np.minimum(self.line_cells[lines], kept.size)
        return replace(self, shape=(rows.size, columns.size), read_lines=read_lines, line_cells=line_cells)

    def load(self) -> Any:
        lines = self.read_lines(0, self.line_cells.size)
        return lines if self.by_rows else lines.T


Stored = Dense | Compressed


@contextmanager
def _naming_file(element: Any) -> Iterator[None]:
    """HDF5 and the codecs of Zarr raise errors of many types, and none says which file is damaged."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        is_hdf5 = kinds.is_instance(element, "h5py", "Dataset", "Group")
        if is_hdf5 and not element:
            raise ValueError("the HDF5 file that holds X is closed") from error
        file = element.file.filename if is_hdf5 else element.store
        raise OSError(f"{file}: cannot read {element.name or 'the array'}, which may be damaged ({error})") from error


def _read_array(array: Any, rows: slice, columns: slice) -> np.ndarray:
    with _naming_file(array):
        return np.asarray(array[rows, columns])


def _read_map(array: np.memmap, rows: slice, columns: slice) -> np.ndarray:
    tile = np.array(array[rows, columns])
    # Mapped pages count as this process's memory until dropped. A copy-on-write map would lose its edits.
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
    return tile


def open_dense(array: Any) -> Dense:
    (n, p), dtype = array.shape, np.dtype(array.dtype)
    if isinstance(array, np.memmap):
        by_columns = abs(array.strides[0]) < abs(array.strides[1])
        return Dense((n, p), dtype, partial(_read_map, array), (n, 1) if by_columns else (1, p), False)
    return Dense((n, p), dtype, partial(_read_array, array), array.chunks or (1, p), bool(array.chunks))


def open_compressed(group: Any, shape: tuple[int, int], by_rows: bool) -> Compressed:
    """An HDF5 or Zarr group of the arrays data, indices and indptr."""
    from scipy.sparse import csr_matrix

    n_lines, length = shape if by_rows else shape[::-1]
    with _naming_file(group):
        starts, dtype = np.asarray(group["indptr"][:], np.int64), np.dtype(group["data"].dtype)
        if starts.size != n_lines + 1 or (np.diff(starts) < 0).any():
            raise ValueError(f"its indptr does not fit the shape {shape}")

    def read_lines(first: int, last: int) -> Any:
        stored = slice(int(starts[first]), int(starts[last]))
        with _naming_file(group):
            # Opening the arrays anew each time lets go of HDF5's chunk caches, which count against the budget.
            data, indices = group["data"][stored], group["indices"][stored]
            # SciPy trusts the indices, and would write outside its arrays.
            if indices.size and not 0 <= indices.min() <= indices.max() < length:
                raise ValueError(f"an index lies outside the shape {shape}")
            return csr_matrix((data, indices, starts[first : last + 1] - starts[first]), (last - first, length))

    return Compressed(shape, dtype, read_lines, np.diff(starts), by_rows)


def open_lazy(array: Any) -> Stored:
    """A Dask array that is computed a chunk at a time. A sparse one takes a first pass, to count its cells."""
    from scipy import sparse

    def compute(part: Any) -> Any:
        return part.compute(scheduler="synchronous")

    if not kinds.is_sparse(array._meta):
        return Dense(array.shape, array.dtype, lambda *cells: compute(array[cells]), array.chunksize, True)
    by_rows = array._meta.format != "csc"
    edges = np.r_[0, np.cumsum(array.chunks[not by_rows])]
    filled = np.flatnonzero(np.diff(edges)).tolist()

    @lru_cache(1)
    def chunk_lines(i: int) -> Any:
        return sparse.csr_matrix(compute(array.blocks[i]) if by_rows else compute(array.blocks[:, i]).T)

    def read_lines(first: int, last: int) -> Any:
        touched = (i for i in filled if edges[i] < last and edges[i + 1] > first)
        return sparse.vstack([chunk_lines(i)[max(first - edges[i], 0) : last - edges[i]] for i in touched], "csr")

    line_cells = np.concatenate([np.diff(chunk_lines(i).indptr) for i in filled], dtype=np.int64)
    return Compressed(array.shape, array.dtype, read_lines, line_cells, by_rows)


def as_stored(X: Any) -> Stored | None:
    """None unless X is a matrix on disk."""
    if isinstance(X, Stored):
        return X
    if kinds.is_stored_sparse(X):
        return open_compressed(X.group, X.shape, X.format == "csr")
    if (kinds.is_stored_dense(X) or isinstance(X, np.memmap)) and len(X.shape) == 2:
        return open_dense(X)
    return None
