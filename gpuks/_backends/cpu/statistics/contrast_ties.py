"""The run ends of each contrast's test, at a cost that follows the smaller side.

Only a run end at which an edge of the band moves can stop a path, and there are at most two for each row of the smaller
side. They are found by search in the base's run ends, which all contrasts share, and in the group's own values.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import maximum, minimum
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, RUN_END, Order
from gpuks._backends.cpu.statistics.contrast_statistics import Sides, gather_codes
from gpuks._backends.cpu.tails.band import clamped_edges, middle_run, smallest_numerator
from gpuks._backends.interface import TiePatterns, keeps_all_run_ends

_keeps_all = subroutine(keeps_all_run_ends)
# The fields of a group's distinct value: the base's rows below it and up to it, and the group's rows up to it.
BELOW, THROUGH, OWN = range(3)


class Values(NamedTuple):
    """One column's distinct values. Arrays over groups have one more slot, for rows that take no part."""

    codes: np.ndarray  # of its entries
    sizes: np.ndarray
    zeros: np.ndarray
    base_ends: np.ndarray  # 0, and then the base's run ends
    own: np.ndarray  # (values, 3), group by group; against the rest, no group needs any
    first: np.ndarray  # each group's first line of `own`, which is zeros
    last: np.ndarray

    @staticmethod
    def for_block(order: Order, n_groups: int) -> "Values":
        longest = int(np.diff(order.starts).max())
        sizes, zeros, first, last = np.empty((4, n_groups + 1), np.int64)
        own = np.empty((longest + 2 * n_groups + 2, 3), np.int32)
        return Values(np.empty(longest, np.uint16), sizes, zeros, np.zeros(longest + 2, np.int32), own, first, last)


@subroutine
def _add_value(values: Values, group: int, rows: int, base: tuple[int, int], is_new: bool) -> None:
    own, last = values.own, np.uint64(values.last[group])
    line = last + np.uint64(is_new)
    own[line, BELOW], own[line, THROUGH], own[line, OWN] = base[0], base[1], own[last, OWN] + rows
    values.last[group] = line


@subroutine
def _list_values(order: Order, j: int, sides: Sides, values: Values, seen_in: np.ndarray) -> int:
    """Returns the number of `base_ends`. `seen_in` is scratch for the run that each group last had a row in."""
    codes, zeros, start, used = values.codes, values.zeros, order.starts[j], 0
    for group in range(zeros.size):
        values.first[group] = values.last[group] = used
        values.own[used, BELOW] = values.own[used, THROUGH] = values.own[used, OWN] = 0
        seen_in[group], used = -1, used + values.sizes[group] - zeros[group] + 2
    entries = order.entries[start : order.ends[j]]
    zero_at = -1 if order.zero_at[j] == NO_ZERO_RUN else order.zero_at[j] - start
    i, base, count = 0, 0, 1
    while i < entries.size or i == zero_at:
        through, run_start = base, i
        if i == zero_at:
            for group in range(zeros.size - 1):
                through += zeros[group] * sides.in_base[group]
            for group in range(0 if sides.against_rest else zeros.size - 1):
                if zeros[group]:
                    _add_value(values, group, zeros[group], (base, through), True)
            zero_at = -1
        else:
            while True:
                through, i = through + sides.in_base[codes[np.uint64(i)]], i + 1
                if entries[np.uint64(i - 1)] >= RUN_END:
                    break
            for entry in range(run_start, run_start if sides.against_rest else i):
                group = widen(codes[np.uint64(entry)])
                _add_value(values, group, 1, (base, through), seen_in[np.uint64(group)] != i)
                seen_in[np.uint64(group)] = i
        values.base_ends[np.uint64(count)] = through
        base, count = through, count + (through > base)
    return count


@subroutine
def _reaching(ends: np.ndarray, low: int, rows: int) -> int:
    """The first place from `low` on with at least these rows, by doubling and halving. The last place has enough."""
    step = 1
    while low + step < ends.size and ends[np.uint64(low + step - 1)] < rows:
        low, step = low + step, 2 * step
    while step > 1:
        step >>= 1
        low += step * (ends[np.uint64(minimum(low + step, ends.size) - 1)] < rows)
    return low


@subroutine
def _binding_ends(base_ends: np.ndarray, own: np.ndarray, n1: int, n: int, c: int, out: np.ndarray) -> int:
    """Writes the run ends that bind, and n. Returns how many."""
    count = end = place = value = 0
    low, high = clamped_edges(0.0, n1, n, c)
    while c and end < n:
        # The next time at which an edge moves lies in the run from `start` to `end`.
        rises = math.ceil((low * n + c) / n1)
        time = minimum(rises, math.floor(((high + 1) * n - c) / n1) + 1 if high < n1 else n)
        if time > n:
            break
        while value + 1 < own.shape[0] and own[np.uint64(value + 1), THROUGH] + own[np.uint64(value + 1), OWN] < time:
            value += 1
        earlier, following = widen(own[np.uint64(value), OWN]), np.uint64(value + 1)
        if value + 1 < own.shape[0] and own[following, BELOW] + earlier < time:
            start, end = own[following, BELOW] + earlier, widen(own[following, THROUGH] + own[following, OWN])
        else:
            place = _reaching(base_ends, place, time - earlier)
            start, end = base_ends[np.uint64(place - 1)] + earlier, base_ends[np.uint64(place)] + earlier
        new_low, new_high = clamped_edges(float(end), n1, n, c)
        if new_high > high and start > (out[np.uint64(count - 1)] if count else 0):
            out[np.uint64(count)], count = start, count + 1
        if new_low > low and end < n:
            out[np.uint64(count)], count = end, count + 1
        low, high = new_low, new_high
    out[np.uint64(count)] = n
    return count + 1


@kernel
def contrast_ties(
    order: Order, sides: Sides, statistic: np.ndarray, values: Values, seen_in: np.ndarray, out: TiePatterns
) -> int:
    """`out` comes with each column's own pattern for each of its tests, and room after those.

    Returns how much of `run_ends` is used, or -1 if it runs out.
    """
    used = 0
    for test in range(out.last.size):
        used = maximum(used, out.last[test])
    for j in range(order.ends.size):
        test = j * sides.tested.size
        runs, n_ends = out.last[test] - out.first[test], 0
        n_base = gather_codes(order, j, sides, values.codes, values.sizes, values.zeros)
        start, end = middle_run(widen(out.run_ends[out.last[test] - 1]), out, test) if runs else (0, 0)
        for contrast in range(sides.tested.size):
            group, gap = sides.tested[contrast], statistic[j, contrast]
            size = values.sizes[group]
            n = n_base if sides.against_rest else n_base + size
            n1 = minimum(size, n - size)
            if gap >= 0 and not _keeps_all(sides.against_rest, runs, end - start, n1, n):
                n_ends = n_ends or _list_values(order, j, sides, values, seen_in)
                if used + minimum(2 * n1, n_ends + values.last[group] - values.first[group]) + 2 > out.run_ends.size:
                    return -1
                own, c = values.own[values.first[group] : values.last[group] + 1], smallest_numerator(gap, n1, n - n1)
                count = _binding_ends(values.base_ends[:n_ends], own, n1, n, c, out.run_ends[used:])
                out.first[test + contrast], out.last[test + contrast] = used, used + count if count < n else used
                used += count
    return used
