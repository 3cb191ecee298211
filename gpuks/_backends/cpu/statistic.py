"""The largest gap between ECDFs, in one or two passes over a sorted column.

A kernel reports where the gap is as an index into the entries, or as ZERO_RUN.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.native.vectors import maximum, minimum
from gpuks._backends.cpu.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._limits import GAP_TOLERANCE

ZERO_RUN = -1
LEAD_CHUNK = 1024


class Scratch(NamedTuple):
    """Space for `largest_gap`. Arrays over groups have one more slot, for rows that take no part."""

    counts: np.ndarray
    zeros: np.ndarray
    inverse: np.ndarray
    penalty: np.ndarray
    highest: np.ndarray
    before: np.ndarray

    @staticmethod
    def for_block(order: Order, n_groups: int) -> "Scratch":
        longest = int(np.diff(order.starts).max())
        counts, zeros = np.empty((2, n_groups + 1), np.int64)
        return Scratch(counts, zeros, *np.empty((2, n_groups + 1)), *np.empty((2, longest + 1)))


class FoundGaps(NamedTuple):
    statistic: np.ndarray
    pair: np.ndarray
    place: np.ndarray
    sizes: np.ndarray  # (columns, groups + 1): they come in whole, and leave without the missing cells


@subroutine
def add_weights(entries: np.ndarray, codes: np.ndarray, weights: np.ndarray | None, sign: int, out: np.ndarray) -> None:
    for entry in entries:
        row = entry & np.uint32(ROW_MASK)
        out[codes[row]] += sign if weights is None else sign * weights[row]


@subroutine
def _extremes(counts: np.ndarray, sizes: np.ndarray) -> tuple[float, int, int]:
    """The exact gap at these counts, with the first lowest group and the first other highest one."""
    low = high = -1
    for g in range(sizes.size - 1):
        if sizes[g] and (low < 0 or counts[g] * sizes[low] < counts[low] * sizes[g]):
            low = g
    for g in range(sizes.size - 1):
        if sizes[g] and g != low and (high < 0 or counts[g] * sizes[high] > counts[high] * sizes[g]):
            high = g
    if high < 0:
        return np.nan, 0, 0
    return (counts[high] * sizes[low] - counts[low] * sizes[high]) / (sizes[low] * sizes[high]), low, high


@subroutine
def _rise(
    entries: np.ndarray,
    codes: np.ndarray,
    weights: np.ndarray | None,
    scratch: Scratch,
    slot: int,
    top: float,
) -> float:
    """The forward scan: the highest ECDF after each entry that ends a run, and its group's ECDF before it."""
    counts, inverse, penalty = scratch.counts, scratch.inverse, scratch.penalty
    highest, before = scratch.highest[slot:], scratch.before[slot:]
    for i in range(entries.size):
        row = entries[i] & np.uint32(ROW_MASK)
        group = codes[row]
        count = counts[group]
        before[i] = count * inverse[group] + penalty[group]
        count += 1 if weights is None else weights[row]
        counts[group] = count
        ecdf = count * inverse[group]
        top = ecdf if ecdf > top else top
        highest[i] = top if entries[i] >= RUN_END else 0.0
    return top


@subroutine
def largest_gap(
    order: Order, j: int, codes: np.ndarray, weights: np.ndarray | None, sizes: np.ndarray, scratch: Scratch
) -> tuple[float, int, int, int]:
    """The statistic, its two groups and its place, for any number of groups.

    The highest ECDF is a running maximum. The lowest is the least value that any later row's group has
    before that row. `sizes` come in as the groups' whole weights and leave without the missing cells.
    """
    start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
    entries, counts, zeros = order.entries, scratch.counts, scratch.zeros
    n_groups, has_zeros = sizes.size - 1, zero_at != NO_ZERO_RUN
    add_weights(entries[end : order.starts[j + 1]], codes, weights, -1, sizes)
    for g in range(n_groups + 1):
        present = g < n_groups and sizes[g] > 0
        scratch.inverse[g], scratch.penalty[g] = (1 / sizes[g], 0.0) if present else (0.0, 2.0)
        counts[g], zeros[g] = 0, sizes[g]

    split = zero_at if has_zeros else end
    top = _rise(entries[start:split], codes, weights, scratch, 0, 0.0)
    if has_zeros:
        add_weights(entries[start:end], codes, weights, -1, zeros)
        bottom = 1.0
        for g in range(n_groups):
            bottom = minimum(bottom, counts[g] * scratch.inverse[g] + scratch.penalty[g])
            counts[g] += zeros[g]
            top = maximum(top, counts[g] * scratch.inverse[g])
        scratch.highest[split - start], scratch.before[split - start] = top, bottom
        _rise(entries[split:end], codes, weights, scratch, split - start + 1, top)

    highest, before = scratch.highest, scratch.before
    lowest, best, place = 1.0, 0.0, 0
    for slot in range(end - start + has_zeros - 1, -1, -1):
        top, earlier = highest[np.uint64(slot)], before[np.uint64(slot)]
        if top - lowest >= best - GAP_TOLERANCE and top > 0:
            best, place = maximum(best, top - lowest), slot
        lowest = earlier if earlier < lowest else lowest

    past_zeros = has_zeros and place >= split - start
    counted = minimum(start + place + 1 - past_zeros, end)
    for g in range(n_groups + 1):
        counts[g] = zeros[g] if past_zeros else 0
    add_weights(entries[start:counted], codes, weights, 1, counts)
    gap, low, high = _extremes(counts, sizes)
    return gap, low, high, ZERO_RUN if has_zeros and place == split - start else counted - 1


@kernel
def several_group_statistic(order: Order, codes: np.ndarray, scratch: Scratch, out: FoundGaps) -> None:
    statistic, pair, place, sizes = out
    for j in range(statistic.size):
        statistic[j], pair[j, 0], pair[j, 1], place[j] = largest_gap(order, j, codes, None, sizes[j], scratch)


@subroutine
def _farthest(
    entries: np.ndarray, codes: np.ndarray, steps: np.ndarray, lead: int, leads: np.ndarray
) -> tuple[int, int]:
    """The lead of largest size at a run end, and the first entry that has it.

    The running sum is a loop of its own, a chunk at a time, so that the search for the largest vectorises.
    """
    best, place = 0, 0
    for start in range(0, entries.size, LEAD_CHUNK):
        chunk = entries[start : start + LEAD_CHUNK]
        for i in range(chunk.size):
            leads[i] = lead = lead + steps[codes[np.uint32(chunk[i] & ROW_MASK)]]
        found = 0
        for i in range(chunk.size):
            # A lead is below 2**52, which leaves room for its position.
            found = maximum(found, (abs(leads[i]) * LEAD_CHUNK + (LEAD_CHUNK - 1 - i)) & (np.int32(chunk[i]) >> 31))
        if found // LEAD_CHUNK > abs(best):
            place = LEAD_CHUNK - 1 - found % LEAD_CHUNK
            best, place = leads[place], start + place
    return best, place


@subroutine
def _first_value(order: Order, j: int, codes: np.ndarray, n_present: int) -> int:
    """The place of the smallest value among the rows that take part."""
    start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
    first, listed = end, 0
    for i in range(end - 1, start - 1, -1):
        if codes[order.entries[i] & ROW_MASK] < 2:
            first, listed = i, listed + 1
    return ZERO_RUN if listed < n_present and first >= zero_at else first


@kernel
def two_group_statistic(order: Order, codes: np.ndarray, steps: np.ndarray, leads: np.ndarray, out: FoundGaps) -> None:
    """In integers: the lead is the first group's ECDF minus the second's, times both sizes."""
    entries = order.entries
    statistic, pair, place, sizes = out
    for j in range(statistic.size):
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        add_weights(entries[end : order.starts[j + 1]], codes, None, -1, sizes[j])
        steps[0], steps[1], steps[2] = sizes[j, 1], -sizes[j, 0], 0
        split = end if zero_at == NO_ZERO_RUN else zero_at
        best, at = _farthest(entries[start:split], codes, steps, 0, leads)
        place[j] = start + at
        if zero_at != NO_ZERO_RUN:
            lead = 0  # after the zeros: minus what the rows beyond them add
            for entry in entries[split:end]:
                lead -= steps[codes[entry & np.uint32(ROW_MASK)]]
            if abs(lead) > abs(best):
                best, place[j] = lead, ZERO_RUN
            later, at = _farthest(entries[split:end], codes, steps, lead, leads)
            if abs(later) > abs(best):
                best, place[j] = later, split + at
        if best == 0:
            place[j] = _first_value(order, j, codes, sizes[j, 0] + sizes[j, 1])
        statistic[j] = abs(best) / (sizes[j, 0] * sizes[j, 1])
        pair[j, 0], pair[j, 1] = best > 0, best <= 0
