"""The statistic of every column under a batch of row resamplings, with replicates in the vector lanes.

All three kernels fill out[column, replicate] with the same correctly rounded fractions.
"""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.native.vectors import is_set, lanes_of, load, load_as, maximum, minimum, splat, store
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistics.statistic import Scratch, largest_gap


@subroutine
def _walk(entries: np.ndarray, tied: bool, steps: np.ndarray, reach: int, narrow: np.ndarray, wide: np.ndarray) -> None:
    """Leave in `wide` the sum of the rows' steps, and its highest and lowest value at a run end or the start.

    The sum runs in the narrow lanes of `steps`, and is carried over every `reach` rows, before it can overflow.
    """
    lanes = lanes_of(steps)
    for lane in range(3 * lanes):
        wide[lane] = 0
    for start in range(0, entries.size, reach):
        lead, chunk = splat(steps, 0), entries[start : start + reach]
        first = 0
        while first < chunk.size and chunk[first] < RUN_END:
            lead += load(steps, chunk[first] * lanes)
            first += 1
        has_run_end = first < chunk.size
        if has_run_end:
            lead += load(steps, (chunk[first] & ROW_MASK) * lanes)
        top = bottom = lead
        rest = chunk[first + 1 :]
        for i in range(rest.size):
            lead += load(steps, (rest[i] & ROW_MASK) * lanes)
            if not tied or rest[i] >= RUN_END:
                top, bottom = maximum(top, lead), minimum(bottom, lead)
        store(narrow, 0, lead)
        store(narrow, lanes, top)
        store(narrow, 2 * lanes, bottom)
        for lane in range(0, lanes, lanes_of(wide)):
            before = load(wide, lane)
            store(wide, lane, before + load_as(narrow, lane, wide))
            if has_run_end:
                store(
                    wide,
                    lanes + lane,
                    maximum(load(wide, lanes + lane), before + load_as(narrow, lanes + lane, wide)),
                )
                store(
                    wide,
                    2 * lanes + lane,
                    minimum(load(wide, 2 * lanes + lane), before + load_as(narrow, 2 * lanes + lane, wide)),
                )


@kernel
def two_group_replicates(
    order: Order,
    columns: np.ndarray,
    steps: np.ndarray,
    reach: int,
    denominator: float,
    narrow: np.ndarray,
    wide: np.ndarray,
    out: np.ndarray,
    first_lane: int,
) -> None:
    """For columns with no missing cell. `steps` is (rows, lanes): what each row adds to the numerator."""
    lanes = lanes_of(steps)
    lead, top, bottom = wide[:lanes], wide[lanes:], wide[2 * lanes :]
    for j in columns:
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        split, line = end if zero_at == NO_ZERO_RUN else zero_at, out[j, first_lane:]
        _walk(order.entries[start:split], order.tied[j], steps, reach, narrow, wide)
        for lane in range(lanes):
            line[lane] = maximum(top[lane], -bottom[lane]) / denominator
        if split < end:
            # Beyond the zeros the lead is known only up to a constant, which its ending at zero fixes.
            _walk(order.entries[split:end], order.tied[j], steps, reach, narrow, wide)
            for lane in range(lanes):
                size = maximum(top[lane] - lead[lane], lead[lane] - bottom[lane])
                line[lane] = maximum(line[lane], size / denominator)


@subroutine
def _pair_size(entries: np.ndarray, first: np.ndarray, second: np.ndarray, up: Any, down: Any, from_end: bool) -> Any:
    """The largest size of a pair's lead over some entries. `up` and `down` are vectors of the two steps."""
    lanes = lanes_of(first)
    lead = top = bottom = splat(first, 0)
    for entry in entries:
        at = (entry & ROW_MASK) * lanes
        lead += load(first, at) * up - load(second, at) * down
        if entry >= RUN_END:
            top, bottom = maximum(top, lead), minimum(bottom, lead)
    anchor = lead if from_end else splat(first, 0)
    return maximum(top - anchor, anchor - bottom)


@kernel
def pairwise_replicates(
    order: Order,
    columns: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    sizes: np.ndarray,
    spill: np.ndarray,
    stop: np.ndarray,
    out: np.ndarray,
    first_lane: int,
) -> None:
    """For a few groups, a pair at a time. `weights` is (groups, rows, lanes), in floats that hold n1 n2 exactly."""
    n_groups, _, lanes = weights.shape
    for j in columns:
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        split = end if zero_at == NO_ZERO_RUN else zero_at
        for g in range(n_groups):
            size = splat(weights, totals[g])
            for entry in order.entries[end : order.starts[j + 1]]:
                size = size - load(weights[g], (entry & ROW_MASK) * lanes)
            store(sizes, g * lanes, size)
        line = out[j, first_lane : first_lane + lanes]
        for lane in range(line.size):
            line[lane] = 0.0
        for g in range(n_groups):
            for h in range(g):
                up, down = load(sizes, h * lanes), load(sizes, g * lanes)
                left = _pair_size(order.entries[start:split], weights[g], weights[h], up, down, False)
                right = _pair_size(order.entries[split:end], weights[g], weights[h], up, down, True)
                store(spill, 0, maximum(left, right))
                for lane in range(line.size):
                    gap = spill[lane] / maximum(float(sizes[g, lane]) * float(sizes[h, lane]), 1.0)
                    line[lane] = gap if gap > line[lane] else line[lane]
        if is_set(stop):
            return


@kernel
def scanned_replicates(
    order: Order,
    columns: np.ndarray,
    codes: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
    sizes: np.ndarray,
    scratch: Scratch,
    stop: np.ndarray,
    out: np.ndarray,
) -> None:
    """For many groups, a replicate at a time. `codes` and `weights` are (replicates, rows)."""
    for j in columns:
        for b in range(out.shape[1]):
            for g in range(totals.size):
                sizes[g] = totals[g]
            gap = largest_gap(order, j, codes[b], weights[b], sizes, scratch)[0]
            out[j, b] = gap if gap > 0 else 0.0
            if is_set(stop):
                return


@kernel
def successive_maxima(
    statistics: np.ndarray, columns: np.ndarray, running: np.ndarray, places: np.ndarray, values: np.ndarray
) -> int:
    """List the rises along `columns` of a (columns, lanes) batch, as flat places. Returns how many."""
    lanes, count = running.size, 0
    for lane in range(lanes):
        running[lane] = -1.0
    for j in columns:
        line, rises = statistics[j], False
        for lane in range(lanes):
            rises |= line[lane] > running[lane]
        if rises:
            for lane in range(lanes):
                places[count], values[count] = j * lanes + lane, line[lane]
                count += line[lane] > running[lane]
                running[lane] = maximum(running[lane], line[lane])
    return count
