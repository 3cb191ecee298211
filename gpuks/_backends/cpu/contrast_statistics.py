"""Two-group statistics of several contrasts in one pass, with the contrasts in the vector lanes."""

import numpy as np

from gpuks._backends.cpu.native.jit import kernel
from gpuks._backends.cpu.native.vectors import DOUBLES, load, maximum, splat, store, where_below
from gpuks._backends.cpu.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistic import add_weights


@kernel
def contrast_statistics(
    order: Order,
    codes: np.ndarray,
    sides: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    steps: np.ndarray,
    sizes: np.ndarray,
    leads: np.ndarray,
) -> None:
    """For each column and lane: the two sides' sizes, and the first lead of largest size at a run end.

    `sides` is (groups + 1, 2, lanes), with ones where a group is on a side, and `sizes` (columns, 2, lanes).
    Leads are integers below 2**53, which float64 holds exactly.
    """
    entries, zero = order.entries, splat(steps, 0.0)
    first = second = zero
    for j in range(order.ends.size):
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        # The steps change only with the missing cells.
        if j == 0 or end < order.starts[j + 1] or order.ends[j - 1] < start:
            for group in range(counts.size):
                counts[group] = totals[group]
            add_weights(entries[end : order.starts[j + 1]], codes, None, -1, counts)
            first = second = zero
            for group in range(counts.size):
                first += load(sides, 2 * group * DOUBLES) * counts[group]
                second += load(sides, (2 * group + 1) * DOUBLES) * counts[group]
            for group in range(counts.size):
                step = load(sides, 2 * group * DOUBLES) * second - load(sides, (2 * group + 1) * DOUBLES) * first
                store(steps, group * DOUBLES, step)
        store(sizes, 2 * j * DOUBLES, first)
        store(sizes, (2 * j + 1) * DOUBLES, second)

        split = end if zero_at == NO_ZERO_RUN else zero_at
        lead = best = size = zero
        for entry in entries[start:split]:
            lead += load(steps, codes[np.uint32(entry & ROW_MASK)] * DOUBLES)
            own = maximum(lead, zero - lead) * (entry >= RUN_END)
            best, size = where_below(size, own, lead, best), maximum(size, own)
        # From the far end back to the zeros, where of two equal leads the later one seen is the first.
        lead = later = later_size = zero
        for i in range(end - 1, split - 1, -1):
            lead = lead - load(steps, codes[np.uint32(entries[np.uint64(i)] & ROW_MASK)] * DOUBLES)
            own = maximum(lead, zero - lead) * ((i == split) | (entries[np.uint64(maximum(i - 1, 0))] >= RUN_END))
            later, later_size = where_below(own, later_size, later, lead), maximum(later_size, own)
        store(leads, j * DOUBLES, where_below(size, later_size, later, best))
