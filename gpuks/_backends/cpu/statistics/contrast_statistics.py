"""Every group against the rest or against a reference, from one pass over a sorted column.

With k of a group's n_g rows and r of the base's n_b rows so far, the lead is k n_b - r n_g. The base is the reference,
or else all rows. The lead is highest just after a run in which the group gains, and lowest just before one, so each
entry costs one update of its own group.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistics.statistic import ZERO_RUN, add_weights
from gpuks._groups import Contrasts

# The fields of a group's line: its size, its rows so far, the largest size of its lead, that lead, and its place.
SIZE, COUNT, FARTHEST, LEAD, PLACE = range(5)
NO_PLACE = -2


class Sides(NamedTuple):
    """Arrays over groups have one more slot, for rows that take no part."""

    codes: np.ndarray
    sizes: np.ndarray
    in_base: np.ndarray  # 1 or 0
    tested: np.ndarray
    against_rest: bool

    @staticmethod
    def of(contrasts: Contrasts) -> "Sides":
        groups = contrasts.groups
        in_base = np.zeros(groups.count + 1, np.int64)
        in_base[slice(-1) if contrasts.reference is None else contrasts.reference] = 1
        return Sides(groups.codes, np.r_[groups.sizes, 0], in_base, contrasts.tested, contrasts.reference is None)


class Leads(NamedTuple):
    """The first three are (columns, contrasts)."""

    statistic: np.ndarray
    sign: np.ndarray
    place: np.ndarray  # against the rest
    sizes: np.ndarray  # (columns, groups + 1)


class Tracks(NamedTuple):
    lines: np.ndarray  # (groups + 1, 8)
    zeros: np.ndarray  # (groups + 1,)
    codes: np.ndarray  # of a column's entries

    @staticmethod
    def for_block(order: Order, n_groups: int) -> "Tracks":
        codes = np.empty(np.diff(order.starts).max(), np.uint16)
        return Tracks(np.empty((n_groups + 1, 8), np.int64), np.empty(n_groups + 1, np.int64), codes)


@subroutine
def gather_codes(order: Order, j: int, sides: Sides, codes: np.ndarray, sizes: np.ndarray, zeros: np.ndarray) -> int:
    """Fills in the codes of a column's entries, and each group's present and zero cells. Returns the base's size."""
    start, end, n_base = order.starts[j], order.ends[j], 0
    for group in range(sizes.size):
        sizes[group] = sides.sizes[group]
    add_weights(order.entries[end : order.starts[j + 1]], sides.codes, None, -1, sizes)
    for group in range(sizes.size):
        zeros[group], n_base = sizes[group], n_base + sizes[group] * sides.in_base[group]
    entries = order.entries[start:end]
    for i in range(entries.size):
        codes[i] = group = sides.codes[entries[i] & np.uint32(ROW_MASK)]
        zeros[group] -= 1
    return n_base


@subroutine
def _gain(line: np.ndarray, rows: int, n_base: int, base: tuple[int, int], places: tuple[int, int]) -> None:
    """The group gains these rows in a run. The pairs are from before the run and from its end."""
    before = line[COUNT] * n_base - base[0] * line[SIZE]
    line[COUNT] += rows
    after = line[COUNT] * n_base - base[1] * line[SIZE]
    # Within a run, both lie between the true leads before and after it.
    if -before > line[FARTHEST]:
        line[FARTHEST], line[LEAD], line[PLACE] = -before, before, places[0]
    if after > line[FARTHEST]:
        line[FARTHEST], line[LEAD], line[PLACE] = after, after, places[1]


@kernel
def contrast_statistics(order: Order, sides: Sides, tracks: Tracks, out: Leads) -> None:
    lines, zeros, codes = tracks
    for j in range(order.ends.size):
        start, sizes = order.starts[j], out.sizes[j]
        entries, n_base = order.entries[start : order.ends[j]], gather_codes(order, j, sides, codes, sizes, zeros)
        for group in range(sizes.size):
            lines[group, SIZE], lines[group, COUNT], lines[group, FARTHEST], lines[group, LEAD] = sizes[group], 0, 0, 0
        zero_at = -1 if order.zero_at[j] == NO_ZERO_RUN else order.zero_at[j] - start
        i, base, place, first_place = 0, 0, NO_PLACE, NO_PLACE
        while i < entries.size or i == zero_at:
            through, run_start, own = base, i, ZERO_RUN
            if i == zero_at:
                for group in range(sizes.size - 1):
                    through += zeros[group] * sides.in_base[group]
                for group in range(sizes.size - 1):
                    _gain(lines[group], zeros[group], n_base, (base, through), (place, own))
                zero_at = -1
            else:
                while True:
                    through, i = through + sides.in_base[codes[np.uint64(i)]], i + 1
                    if entries[np.uint64(i - 1)] >= RUN_END:
                        break
                own = start + i - 1
                for entry in range(run_start, i):
                    _gain(lines[codes[np.uint64(entry)]], 1, n_base, (base, through), (place, own))
            if through > base:
                base, place, first_place = through, own, own if first_place == NO_PLACE else first_place
        for contrast in range(sides.tested.size):
            line = lines[sides.tested[contrast]]
            other = n_base - line[SIZE] if sides.against_rest else n_base
            out.statistic[j, contrast] = line[FARTHEST] / float(line[SIZE] * other)
            out.sign[j, contrast] = widen(line[LEAD] < 0) - widen(line[LEAD] > 0)
            out.place[j, contrast] = line[PLACE] if line[FARTHEST] else first_place
