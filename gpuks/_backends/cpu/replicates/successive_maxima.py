"""The rises of maxT for several groups, without the statistics that are no rise.

Sixty-four permutations count their groups in the byte lanes, a few rows at a time. No gap within those rows exceeds
the highest ECDF after them minus the lowest before them, and only where that beats a permutation's running maximum
are the rows read one by one.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    VECTOR_BYTES,
    aligned_empty,
    at_least,
    count_equal,
    first_lane,
    is_set,
    load,
    load_as,
    maximum,
    minimum,
    splat,
    store,
)
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistics.statistic import extremes

LANES = VECTOR_BYTES
FLOATS = VECTOR_BYTES // 4
CHUNK_ROWS = 16
# Codes are bytes, and float32 holds the counts.
MOST_GROUPS = 127
MOST_ROWS = 1 << 24
# More than the rounding of a difference of two float32 products.
MARGIN = 1e-6


class Counters(NamedTuple):
    sizes: np.ndarray  # (groups + 1,), as is `exact`
    exact: np.ndarray  # one permutation's counts
    inverse_sizes: np.ndarray  # float32, as are the next three
    counts: np.ndarray  # (groups, lanes)
    lowest: np.ndarray  # (lanes,) ECDF
    limits: np.ndarray  # (lanes,) just under `running`
    chunk: np.ndarray  # (CHUNK_ROWS, lanes) int8 codes
    gained: np.ndarray  # (groups, lanes) int8: the counts in the chunk
    running: np.ndarray  # (lanes,) the largest statistic so far

    @staticmethod
    def for_sizes(sizes: np.ndarray) -> "Counters":
        return Counters(
            np.r_[sizes, 0],
            np.zeros(sizes.size + 1, np.int64),
            (1 / sizes).astype(np.float32),
            aligned_empty((sizes.size, LANES), np.float32),
            aligned_empty((LANES,), np.float32),
            aligned_empty((LANES,), np.float32),
            aligned_empty((CHUNK_ROWS, LANES), np.int8),
            aligned_empty((sizes.size, LANES), np.int8),
            np.empty(LANES),
        )


@subroutine
def _count_chunk(counters: Counters) -> int:
    """Adds the chunk to the counts. Returns a bit for each lane whose running maximum it may raise."""
    counts, gained, n_groups = counters.counts, counters.gained, counters.counts.shape[0]
    for group in range(n_groups):
        found = splat(gained, 0)
        for row in range(CHUNK_ROWS):
            found = count_equal(found, load(counters.chunk, row * LANES), group)
        store(gained, group * LANES, found)
    suspects = 0
    for lane in range(0, LANES, FLOATS):
        highest, lowest = splat(counts, 0), splat(counts, 1)
        for group in range(n_groups):
            count = load(counts, group * LANES + lane) + load_as(gained, group * LANES + lane, counts)
            store(counts, group * LANES + lane, count)
            ecdf = count * counters.inverse_sizes[group]
            highest, lowest = maximum(highest, ecdf), minimum(lowest, ecdf)
        suspects |= at_least(highest - load(counters.lowest, lane), load(counters.limits, lane)) << lane
        store(counters.lowest, lane, lowest)
    return suspects


@subroutine
def _read_chunk(counters: Counters, lane: int, run_ends: int) -> None:
    """Back through the chunk from its last row. Bit i of `run_ends` says whether the gap is read after row i."""
    exact, inverse, n_groups = counters.exact, counters.inverse_sizes, counters.counts.shape[0]
    top, bottom = np.float32(0), counters.lowest[lane]
    for group in range(n_groups):
        exact[group] = counters.counts[group, lane]
        top = maximum(top, counters.counts[group, lane] * inverse[group])
    for row in range(CHUNK_ROWS - 1, -1, -1):
        # The highest ECDF only falls on the way back, so it is found anew only where it could matter.
        if run_ends >> row & 1 and top - bottom >= counters.limits[lane]:
            top = np.float32(0)
            for group in range(n_groups):
                top = maximum(top, np.float32(exact[group]) * inverse[group])
            if top - bottom >= counters.limits[lane]:
                counters.running[lane] = maximum(counters.running[lane], extremes(exact, counters.sizes)[0])
                counters.limits[lane] = counters.running[lane] - MARGIN
        group = widen(counters.chunk[row, lane])
        if group < n_groups:
            exact[np.uint64(group)] -= 1
            bottom = minimum(bottom, np.float32(exact[np.uint64(group)]) * inverse[np.uint64(group)])


@subroutine
def _walk_side(entries: np.ndarray, backwards: int, codes: np.ndarray, counters: Counters) -> None:
    """From one end of a column to its zeros. The gap between the shares above a value is that of the ECDFs."""
    for at in range(0, counters.counts.size, FLOATS):
        store(counters.counts, at, splat(counters.counts, 0))
    for at in range(0, LANES, FLOATS):
        store(counters.lowest, at, splat(counters.counts, 0))
    last = entries.size - 1
    for start in range(0, entries.size, CHUNK_ROWS):
        length = minimum(CHUNK_ROWS, entries.size - start)
        for row in range(length):
            entry = entries[np.uint64(last - start - row if backwards else start + row)]
            store(counters.chunk, row * LANES, load(codes, (entry & ROW_MASK) * LANES))
        for row in range(length, CHUNK_ROWS):
            store(counters.chunk, row * LANES, splat(codes, MOST_GROUPS))
        suspects, run_ends = _count_chunk(counters), 0
        for row in range(length if suspects else 0):
            place = last - start - row - 1 if backwards else start + row
            run_ends |= (place < 0 or entries[np.uint64(place)] >= RUN_END) << row
        while suspects and run_ends:
            _read_chunk(counters, first_lane(suspects), run_ends)
            suspects &= suspects - 1


@kernel
def several_group_maxima(
    order: Order, columns: np.ndarray, codes: np.ndarray, counters: Counters, stop: np.ndarray, out: np.ndarray
) -> None:
    """For columns in which no row that takes part is missing. `codes` is (rows, lanes).

    out[column, lane] becomes the statistic where that is a rise along `columns`, and otherwise the running maximum.
    """
    for lane in range(LANES):
        counters.running[lane] = counters.limits[lane] = 0
    for j in columns:
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        split = end if zero_at == NO_ZERO_RUN else zero_at
        for backwards in range(2):
            _walk_side(
                order.entries[split:end] if backwards else order.entries[start:split], backwards, codes, counters
            )
        for lane in range(LANES):
            out[j, lane] = counters.running[lane]
        if is_set(stop):
            return
