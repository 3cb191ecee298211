"""Row-major storage read by columns: one pass over the file, through a transposed temporary copy.

The rows are cut into bands that fit in memory. Each band is written column by column, so a slab of
columns is one contiguous read from each band. The copy has no name, so it vanishes even if the
process is killed.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from gpuks._inputs.blocks import Slab
from gpuks._inputs.sparse import entry_bytes
from gpuks._spans import spans


def _write(file: IO[bytes], offset: int, array: np.ndarray) -> None:
    try:
        file.seek(offset)
        file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        file.flush()
    except OSError as error:
        raise OSError(
            f"cannot write a transposed copy of the matrix in {tempfile.gettempdir()} ({error.strerror}); "
            "point TMPDIR at a disk with room for it, or raise max_memory"
        ) from error


def _read(file: IO[bytes], offset: int, count: int, dtype: Any) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    # There is a read for each band and slab, so it matters that this is one call and not two.
    if hasattr(os, "pread") and len(content := os.pread(file.fileno(), size, offset)) == size:
        return np.frombuffer(content, dtype)
    file.seek(offset)
    return np.frombuffer(file.read(size), dtype)


def dense_slabs(
    read: Callable[[slice, slice], np.ndarray],
    shape: tuple[int, int],
    dtype: np.dtype,
    chunk: tuple[int, int],
    size: int,
) -> Iterator[Slab]:
    """Slabs of about `size` bytes. Reads cover whole chunks, so that none is decompressed twice."""
    (n, p), cells = shape, max(size // dtype.itemsize, 1)
    # No block is in work while the bands are written, which leaves room for larger ones.
    height = min(max(2 * cells // p // chunk[0], 1) * chunk[0], n)
    tile_width = max(2 * cells // height // chunk[1], 1) * chunk[1]
    bands = [(top, min(height, n - top)) for top in range(0, n, height)]
    with tempfile.TemporaryFile() as file:
        for top, rows in bands:
            for left in range(0, p, tile_width):
                tile = read(slice(top, top + rows), slice(left, left + tile_width))
                _write(file, (top * p + left * rows) * dtype.itemsize, tile.T)
                del tile
        step = max(cells // n, 1)
        for left in range(0, p, step):
            slab = np.empty((min(step, p - left), n), dtype)
            for top, rows in bands:
                piece = _read(file, (top * p + left * rows) * dtype.itemsize, len(slab) * rows, dtype)
                slab[:, top : top + rows] = piece.reshape(-1, rows)
            yield Slab(left, slab.T)


def sparse_slabs(
    read_rows: Callable[[int, int], Any], stored_per_row: np.ndarray, p: int, dtype: np.dtype, size: int
) -> Iterator[Slab]:
    """Slabs of CSC of about `size` bytes, from a function that reads a band of rows as CSR."""
    from scipy.sparse import csc_matrix

    # Converting a band and gathering a slab both make copies.
    room, entry = 2 * size // (3 * entry_bytes(dtype)), np.dtype([("row", np.int32), ("value", dtype)])
    stored, offsets = np.zeros(p, np.int64), [0]
    with tempfile.TemporaryFile() as file:
        for top, bottom in spans(stored_per_row, room):
            band = read_rows(top, bottom).tocsc()
            entries = np.empty(band.nnz, entry)
            entries["row"], entries["value"] = band.indices + top, band.data
            stored += np.diff(band.indptr)
            _write(file, offsets[-1], band.indptr.astype(np.int64))
            _write(file, offsets[-1] + 8 * (p + 1), entries)
            offsets.append(file.tell())
            del band, entries
        for left, right in spans(stored, room):
            starts = np.r_[0, np.cumsum(stored[left:right])]
            data, rows, filled = (
                np.empty(starts[-1], dtype),
                np.empty(starts[-1], np.int32),
                starts[:-1].copy(),
            )
            for offset in offsets[:-1]:
                own = _read(file, offset + 8 * left, right - left + 1, np.int64)
                entries = _read(file, offset + 8 * (p + 1) + entry.itemsize * own[0], own[-1] - own[0], entry)
                places = np.repeat(filled - own[:-1], np.diff(own)) + np.arange(own[0], own[-1])
                data[places], rows[places] = entries["value"], entries["row"]
                filled += np.diff(own)
            yield Slab(left, csc_matrix((data, rows, starts), (stored_per_row.size, right - left)))
