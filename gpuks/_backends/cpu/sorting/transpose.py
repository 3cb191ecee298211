"""A CSR matrix as slabs of CSC, with bands of rows side by side on the threads.

One pass counts each band's cells in every column, which says where each of them belongs. If the matrix takes several
slabs, each row keeps a cursor, so no cell is read again for a later slab. That needs a row's cells in column order; a
matrix whose rows are not is searched whole for each slab.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import first_lane, lanes_of, load, minimum, prefetch_item, within
from gpuks._spans import spans
from gpuks._threads import Workers

# A band has at least so many stored cells for each column, which it needs a count for.
CELLS_PER_COLUMN = 64
BANDS_PER_THREAD = 2
# The cells of the row this far ahead are asked for in advance.
ROWS_AHEAD = 8
# A tile has so many rows, and at least so many columns and so many cells of a typical row.
TILE_ROWS, TILE_COLUMNS, TILE_CELLS = 256, 512, 32
SKIPPED = -1


class Band(NamedTuple):
    """Row top + i has the cells from cursors[i] up to ends[i]. Values are moved as unsigned integers."""

    values: np.ndarray
    columns: np.ndarray
    top: int
    cursors: np.ndarray
    ends: np.ndarray


class SlabCells(NamedTuple):
    """The matrix's columns from `left` on. A band's next cell in each goes to its place, unless that is SKIPPED."""

    left: int
    places: np.ndarray
    values: np.ndarray
    rows: np.ndarray


@kernel
def count_cells(columns: np.ndarray, starts: np.ndarray, ends: np.ndarray, counts: np.ndarray) -> int:
    """Returns how often a row steps back to an earlier column, or -1 if a column is outside the matrix."""
    steps_back = 0
    for row in range(ends.size):
        previous = 0
        for column in columns[starts[row] : ends[row]]:
            if np.uint64(column) >= np.uint64(counts.size):
                return -1
            counts[np.uint64(column)] += 1
            steps_back, previous = steps_back + (column < previous), widen(column)
    return steps_back


@subroutine
def _move(value: Any, row: int, column: int, slab: SlabCells) -> None:
    place = slab.places[np.uint64(column - slab.left)]
    if place != SKIPPED:
        slab.places[np.uint64(column - slab.left)] = place + 1
        slab.values[np.uint64(place)], slab.rows[np.uint64(place)] = value, row
        prefetch_item(slab.values, place + lanes_of(slab.values))
        prefetch_item(slab.rows, place + lanes_of(slab.rows))


@subroutine
def _move_up_to(band: Band, first: int, last: int, right: int, slab: SlabCells) -> None:
    values, columns, top, cursors, ends = band
    for row in range(first, last):
        ahead = cursors[np.uint64(minimum(row + ROWS_AHEAD, ends.size - 1))]
        prefetch_item(columns, ahead)
        prefetch_item(values, ahead)
        at, end = widen(cursors[np.uint64(row)]), widen(ends[np.uint64(row)])
        while at < end and columns[np.uint64(at)] < right:
            _move(values[np.uint64(at)], top + row, columns[np.uint64(at)], slab)
            at += 1
        cursors[np.uint64(row)] = at


@kernel
def move_next_cells(band: Band, slab: SlabCells, tile_columns: int) -> None:
    """Each row's cells from its cursor up to the first beyond the slab, in tiles whose writes stay in cache."""
    right = slab.left + slab.places.size
    for top in range(0, band.ends.size, TILE_ROWS):
        for left in range(slab.left, right, tile_columns):
            _move_up_to(band, top, minimum(top + TILE_ROWS, band.ends.size), minimum(left + tile_columns, right), slab)


@kernel
def move_found_cells(band: Band, slab: SlabCells) -> None:
    """The slab's cells wherever they lie in their rows, looked for a vector at a time."""
    values, columns, top, cursors, ends = band
    lanes, right = lanes_of(columns), slab.left + slab.places.size
    for row in range(ends.size):
        at, end = widen(cursors[row]), widen(ends[row])
        while at + lanes <= end:
            found = within(load(columns, at), slab.left, right)
            while found:
                own, found = np.uint64(at + first_lane(found)), found & (found - 1)
                _move(values[own], top + row, columns[own], slab)
            at += lanes
        for cell in range(at, end):
            if slab.left <= columns[cell] < right:
                _move(values[cell], top + row, columns[cell], slab)


def _read_only(array: np.ndarray, dtype: Any) -> np.ndarray:
    """So that kernels are compiled once, whether or not the caller's array is."""
    view = np.require(array, requirements=["C", "A"]).view(dtype)
    view.flags.writeable = False
    return view


def _bands(matrix: Any, count: int) -> list[Band]:
    values = _read_only(matrix.data, f"u{matrix.dtype.itemsize}")
    columns, starts = _read_only(matrix.indices, matrix.indices.dtype), matrix.indptr.astype(np.int64)
    edges = np.r_[0, np.searchsorted(starts, np.arange(1, count) * starts[-1] // count), matrix.shape[0]].tolist()
    return [
        Band(values, columns, top, starts[top:bottom].copy(), starts[top + 1 : bottom + 1])
        for top, bottom in pairwise(edges)
    ]


def transpose(matrix: Any, kept: np.ndarray, most_cells: int, workers: Workers) -> Iterator[Any]:
    """As `Backend.transpose`."""
    from scipy.sparse import csc_matrix

    n, width = matrix.shape
    bands = _bands(matrix, min(BANDS_PER_THREAD * workers.count, matrix.nnz // (CELLS_PER_COLUMN * width) + 1))
    counts = np.zeros((len(bands), width), np.int64)
    tasks = ((band.columns, band.cursors, band.ends, own) for band, own in zip(bands, counts, strict=True))
    steps_back = list(workers.map(lambda task: count_cells(*task), tasks))
    if min(steps_back) < 0:
        raise ValueError(f"the sparse matrix is damaged: it stores cells outside its {width:,} columns")
    stored = counts.sum(axis=0)[kept]
    slabs = list(spans(stored, most_cells))
    tile_columns = width if any(steps_back) else max(TILE_COLUMNS, TILE_CELLS * n * width // matrix.nnz)

    def fill(slab: SlabCells, own: np.ndarray, task: tuple[Band, np.ndarray]) -> None:
        places = slab.places.copy()
        places[own] = task[1]
        if any(steps_back) and len(slabs) > 1:
            move_found_cells(task[0], slab._replace(places=places))
        else:
            move_next_cells(task[0], slab._replace(places=places), tile_columns)

    left = 0
    for first, last in slabs:
        own, starts = kept[first:last], np.r_[0, np.cumsum(stored[first:last])]
        right = int(own[-1]) + 1 if last < kept.size else width
        values, rows = np.empty(starts[-1], bands[0].values.dtype), np.empty(starts[-1], np.int32)
        slab = SlabCells(left, np.full(right - left, SKIPPED), values, rows)
        places = starts[:-1] + counts[:, own].cumsum(axis=0) - counts[:, own]
        list(workers.map(partial(fill, slab, own - left), zip(bands, places, strict=True)))
        # The constructor would read the rows again, to choose their type.
        out = csc_matrix((n, own.size), dtype=matrix.dtype)
        out.data, out.indices, out.indptr = values.view(matrix.dtype), rows, starts
        yield out
        left = right
