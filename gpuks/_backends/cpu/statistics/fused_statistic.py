"""The statistic of dense, complete columns under several slicings of a target, with 32 columns in the lanes.

A pass in 16-bit words finds the few rows of a column that may have its largest gap, and only those are read exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.native.vectors import (
    VECTOR_BYTES,
    aligned_empty,
    at_least,
    first_lane,
    high_product,
    lanes_of,
    load,
    load_as,
    maximum,
    minimum,
    splat,
    store,
    where_below,
)
from gpuks._backends.cpu.sorting.order import ROW_MASK, RUN_END, Order
from gpuks._backends.fused_statistic import GAP_ERROR, Slices

WORDS = VECTOR_BYTES // 2
STRETCH = 32
MOST_ROWS = 2**16 - 1
# Marks a cell after which no run ends.
TIED = 64


class Found(NamedTuple):
    statistics: np.ndarray  # (columns, slicings)
    pair: np.ndarray  # of the last slicing, as is `place`
    place: np.ndarray  # among the entries


class Scratch(NamedTuple):
    cells: np.ndarray  # (rows, WORDS) int8
    counts: np.ndarray  # (stretches + 1, slices, WORDS) before each stretch; the first is zero
    gaps: np.ndarray  # (rows, WORDS) of one slicing, zero within a run
    stretch: np.ndarray  # (4, STRETCH, WORDS), for `stretch_gaps`
    slice_of: np.ndarray  # (slicings, cells)
    exact: np.ndarray  # (slices,) counts of one column


@subroutine
def stretch_gaps(stretch: np.ndarray, n_rows: int, slices: Slices, slicing: int, counts: np.ndarray) -> None:
    """From the rows' cells in `stretch[0]` to their gaps in `stretch[1]`. `counts` is (slices, lanes), and moves on."""
    cells, top, bottom, lanes = stretch[0], stretch[1], stretch[2], lanes_of(stretch)
    for at in range(0, n_rows * lanes, lanes):
        store(top, at, splat(top, 0))
        store(bottom, at, splat(top, -1))
    for own in range(slices.edges[slicing], slices.edges[slicing + 1]):
        first, width = splat(top, slices.firsts[own]), splat(top, slices.widths[own])
        step, count = splat(top, slices.steps[own]), load(counts[own], 0)
        # From a register, LLVM would widen this factor before the loop, and the product with it.
        store(stretch[3], 0, splat(top, slices.inverses[own]))
        for at in range(0, n_rows * lanes, lanes):
            # Words wrap, so one comparison finds a range of cells.
            count = where_below(load(cells, at) - first, width, count + step, count)
            height = high_product(count, load(stretch[3], 0))
            store(top, at, maximum(load(top, at), height))
            store(bottom, at, minimum(load(bottom, at), height))
        store(counts[own], 0, count)
    for at in range(0, n_rows * lanes, lanes):
        store(top, at, load(top, at) - load(bottom, at))


@subroutine
def _rough_pass(slices: Slices, slicing: int, scratch: Scratch) -> Any:
    stretch, largest = scratch.stretch, splat(scratch.gaps, 0)
    for number in range(scratch.counts.shape[0] - 1):
        cells, gaps = scratch.cells[number * STRETCH : (number + 1) * STRETCH], scratch.gaps[number * STRETCH :]
        for at in range(slices.edges[slicing] * WORDS, slices.edges[slicing + 1] * WORDS, WORDS):
            store(scratch.counts[number + 1], at, load(scratch.counts[number], at))
        for at in range(0, cells.size, WORDS):
            store(stretch, at, load_as(cells, at, gaps) & (TIED - 1))
        stretch_gaps(stretch, cells.shape[0], slices, slicing, scratch.counts[number + 1])
        for at in range(0, cells.size, WORDS):
            gap = where_below(load_as(cells, at, gaps), TIED, load(stretch[1], at), 0)
            store(gaps, at, gap)
            largest = maximum(largest, gap)
    return largest


@subroutine
def _exact_gap(slices: Slices, slicing: int, row: int, lane: int, scratch: Scratch) -> tuple[float, int, int]:
    """As a correctly rounded fraction, with the first lowest slice and the first other highest."""
    counts, sizes, slice_of = scratch.exact, slices.sizes, scratch.slice_of[slicing]
    high = low = slices.edges[slicing]
    for own in range(slices.edges[slicing], slices.edges[slicing + 1]):
        counts[own] = scratch.counts[row // STRETCH, own, lane] / slices.steps[own]
    for cell in scratch.cells[row - row % STRETCH : row + 1, lane]:
        counts[np.uint64(slice_of[cell & (TIED - 1)])] += 1
    for own in range(slices.edges[slicing], slices.edges[slicing + 1]):
        high = own if counts[own] * sizes[high] > counts[high] * sizes[own] else high
        low = own if counts[own] * sizes[low] < counts[low] * sizes[own] else low
    gap = (counts[high] * sizes[low] - counts[low] * sizes[high]) / (sizes[high] * sizes[low])
    return gap, low - slices.edges[slicing], high + (high == low) - slices.edges[slicing]


@kernel
def scan_slicings(order: Order, codes: np.ndarray, slices: Slices, scratch: Scratch, found: Found) -> None:
    """The statistics start below zero."""
    cells, gaps, out = scratch.cells, scratch.gaps, found.statistics
    for left in range(0, out.shape[0], WORDS):
        width = minimum(WORDS, out.shape[0] - left)
        for lane in range(width):
            entries = order.entries[order.starts[left + lane] : order.ends[left + lane]]
            for row in range(entries.size):
                cells[row, lane] = codes[entries[row] & np.uint32(ROW_MASK)] | (TIED if entries[row] < RUN_END else 0)
        for slicing in range(out.shape[1]):
            least = maximum(_rough_pass(slices, slicing, scratch), splat(gaps, 2 * GAP_ERROR)) - 2 * GAP_ERROR
            for row in range(cells.shape[0]):
                lanes = at_least(load(gaps, row * WORDS), least) & ((1 << width) - 1)
                while lanes:
                    lane = first_lane(lanes)
                    lanes &= lanes - 1
                    if cells[row, lane] < TIED:
                        j, (gap, low, high) = left + lane, _exact_gap(slices, slicing, row, lane, scratch)
                        if gap > out[j, slicing]:
                            out[j, slicing], found.place[j] = gap, order.starts[j] + row
                            found.pair[j, 0], found.pair[j, 1] = low, high


def fused_statistic(order: Order, codes: np.ndarray, slices: Slices) -> Found:
    """For up to MOST_ROWS rows, whose target has under TIED cells."""
    scratch = Scratch(
        np.zeros((codes.size, WORDS), np.int8),
        aligned_empty((-(-codes.size // STRETCH) + 1, slices.sizes.size, WORDS), np.uint16),
        aligned_empty((codes.size, WORDS), np.uint16),
        aligned_empty((4, STRETCH, WORDS), np.uint16),
        np.repeat(np.arange(slices.sizes.size), slices.widths).reshape(slices.edges.size - 1, -1),
        np.empty(slices.sizes.size, np.int64),
    )
    scratch.counts[0], width = 0, order.ends.size
    found = Found(
        np.full((width, slices.edges.size - 1), -1.0), np.empty((width, 2), np.int32), np.empty(width, np.int64)
    )
    scan_slicings(order, codes, slices, scratch, found)
    return found
