"""The statistic of every column under a batch of row resamplings, with replicates in the vector lanes.

All three kernels fill out[column, replicate] with the same correctly rounded fractions.
"""

from typing import Any

import numpy as np

from gpuks._backends.cpu.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistic import Scratch, largest_gap
from gpuks._native.jit import kernel, subroutine
from gpuks._native.vectors import VECTOR_BYTES, is_set, load, maximum, minimum, splat, store


@subroutine
def _walk(entries: np.ndarray, tied: bool, steps: np.ndarray) -> tuple[Any, Any, Any]:
    """The sum of the rows' steps, and its highest and lowest value at a run end or at the start."""
    lanes = VECTOR_BYTES // steps.itemsize
    lead = top = bottom = splat(steps, 0)
    if tied:
        for entry in entries:
            lead += load(steps, (entry & ROW_MASK) * lanes)
            if entry >= RUN_END:
                top, bottom = maximum(top, lead), minimum(bottom, lead)
    else:
        for entry in entries:
            lead += load(steps, (entry & ROW_MASK) * lanes)
            top, bottom = maximum(top, lead), minimum(bottom, lead)
    return lead, top, bottom


@kernel
def two_group_replicates(
    order: Order,
    columns: np.ndarray,
    steps: np.ndarray,
    denominator: float,
    spill: np.ndarray,
    out: np.ndarray,
) -> None:
    """For columns with no missing cell. `steps` is (rows, lanes): what each row adds to the numerator."""
    zero = splat(steps, 0)
    for j in columns:
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        split = end if zero_at == NO_ZERO_RUN else zero_at
        _, top, bottom = _walk(order.entries[start:split], order.tied[j], steps)
        size = maximum(top, zero - bottom)
        # Beyond the zeros the lead is known only up to a constant, which its ending at zero fixes.
        lead, top, bottom = _walk(order.entries[split:end], order.tied[j], steps)
        store(spill, 0, maximum(size, maximum(top - lead, lead - bottom)))
        line = out[j]
        for lane in range(line.size):
            line[lane] = spill[lane] / denominator


@subroutine
def _pair_size(
    entries: np.ndarray, first: np.ndarray, second: np.ndarray, up: Any, down: Any, from_end: bool
) -> Any:
    """The largest size of a pair's lead over some entries. `up` and `down` are vectors of the two steps."""
    lanes = VECTOR_BYTES // first.itemsize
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
    order: Order, columns: np.ndarray, weights: np.ndarray, totals: np.ndarray, sizes: np.ndarray,
    spill: np.ndarray, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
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
        line = out[j]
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
    order: Order, columns: np.ndarray, codes: np.ndarray, weights: np.ndarray, totals: np.ndarray,
    sizes: np.ndarray, scratch: Scratch, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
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
