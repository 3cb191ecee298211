"""The bound for a design whose units are rows: a Chernoff bound on each slice of run ends, for each ordered pair.

`stratified.log_moment` says why `_log_moment` is an upper bound, and docs/pvalues.md has the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import is_set, maximum, minimum
from gpuks._backends.cpu.sorting.counted_runs import CountedRuns, count_below, number_runs
from gpuks._backends.cpu.sorting.order import Order
from gpuks._backends.cpu.tails.binomial import log_add
from gpuks._backends.stratified import LARGEST_EXPONENT, LEAST_SPREAD, TILTS, PairUrns, most_slices
from gpuks._design import Design

NORMAL_TILT = TILTS.tolist().index(1)


class Slices(NamedTuple):
    below: np.ndarray  # (columns, most slices, first and last, blocks) int32
    counts: np.ndarray  # (columns,) of slices


class Scratch(NamedTuple):
    urns: np.ndarray  # (kinds, 2, 6) at one tilt, for either sign: see `_describe`
    offsets: np.ndarray  # (kinds,) of their log moments, by the number of rows drawn
    moments: np.ndarray
    stamps: np.ndarray  # the tilt, by its turn, for which each of those holds
    slices: np.ndarray  # (slices, first and last, 3): the log moment, and that of single steps up and down
    sums: np.ndarray  # (slices,)


@subroutine
def _describe(weights: np.ndarray, counts: np.ndarray, tilt: float, out: np.ndarray) -> None:
    """Of exp(exponent - the commonest) - 1: the mean, two central moments and the least. Then the mean of those
    exponents, and the log moment of one draw.
    """
    n = counts[0] + counts[1] + counts[2]
    first, second = tilt * (weights[1] - weights[0]), tilt * (weights[2] - weights[0])
    p, q, a, b = counts[1] / n, counts[2] / n, math.expm1(first), math.expm1(second)
    out[0] = mean = p * a + q * b
    out[1] = counts[0] / n * mean**2 + p * (a - mean) ** 2 + q * (b - mean) ** 2
    out[2] = -counts[0] / n * mean**3 + p * (a - mean) ** 3 + q * (b - mean) ** 3
    out[3], out[4] = minimum(minimum(a, b), 0.0), p * first + q * second
    out[5] = math.log1p(mean) - out[4]


@subroutine
def _log_moment(urn: np.ndarray, drawn: int, n: int, uncommon: int) -> float:
    if drawn == 0 or uncommon == 0:
        return 0.0
    roots, shrink = minimum(drawn, uncommon), (drawn - 1) / (n - 1)
    mean, second, third = urn[0], urn[1] * shrink, urn[2] * shrink * (drawn - 2) / maximum(n - 2, 1)
    square, cube = drawn / roots * (second + mean * mean), drawn / roots * (third + mean * (3 * second + mean * mean))
    mean *= drawn / roots
    second, third = square - mean * mean, cube - mean * (3 * square - 2 * mean * mean)
    if not second > LEAST_SPREAD * square:
        return roots * math.log1p(maximum(mean, urn[3])) - drawn * urn[4]
    skew = third / second
    width = math.sqrt(skew * skew + 4 * second)
    low, high, share = (
        maximum(mean + (skew - width) / 2, urn[3]),
        mean + (skew + width) / 2,
        (width - skew) / (2 * width),
    )
    return roots * ((1 - share) * math.log1p(low) + share * math.log1p(high)) - drawn * urn[4]


@subroutine
def _fill_slices(urns: PairUrns, pair: int, below: np.ndarray, tilt: float, turn: int, scratch: Scratch) -> None:
    for kind in range(urns.sizes.size):
        for sign in range(2):
            own = urns.weights[pair, kind], urns.counts[pair, kind]
            _describe(own[0], own[1], -tilt if sign else tilt, scratch.urns[kind, sign])
    for cut in range(2 * below.shape[0]):
        anchored = up = down = 0.0
        for block in range(urns.kinds.size):
            kind, drawn = urns.kinds[block], widen(below[cut // 2, cut % 2, urns.blocks[block]])
            n, at = urns.sizes[kind], scratch.offsets[kind] + drawn
            if scratch.stamps[at] != turn:
                urn, uncommon = scratch.urns[kind, 1 if 2 * drawn > n else 0], n - urns.counts[pair, kind, 0]
                scratch.moments[at], scratch.stamps[at] = _log_moment(urn, minimum(drawn, n - drawn), n, uncommon), turn
            anchored += scratch.moments[at]
            up += drawn * scratch.urns[kind, 0, 5]
            down += drawn * scratch.urns[kind, 1, 5]
        out = scratch.slices[cut // 2, cut % 2]
        out[0], out[1], out[2] = anchored, up, down


@subroutine
def _as_one(slices: np.ndarray, first: int, last: int) -> float:
    start, end = slices[first, 0], slices[last, 1]
    return minimum(start[0] + (end[1] - start[1]), end[0] + (end[2] - start[2]))


@subroutine
def _log_sum(below: np.ndarray, blocks: np.ndarray, scratch: Scratch) -> float:
    """Neighbouring slices are joined wherever that gives less."""
    count, sums, width = below.shape[0], scratch.sums, 1
    for first in range(count):
        is_single = True
        for block in blocks:
            is_single &= below[first, 0, block] == below[first, 1, block]
        sums[first] = _as_one(scratch.slices, first, first) + (0 if is_single else 1)
    while width < count:
        for first in range(0, count, 2 * width):
            halves = log_add(sums[first], sums[first + width]) if first + width < count else sums[first]
            sums[first] = minimum(_as_one(scratch.slices, first, minimum(first + 2 * width, count) - 1) + 1, halves)
        width *= 2
    return sums[0]


@subroutine
def _variance(urns: PairUrns, pair: int, below: np.ndarray) -> float:
    total = 0.0
    for block in range(urns.blocks.size):
        kind, drawn = urns.kinds[block], below[urns.blocks[block]]
        n, weights, counts = urns.sizes[kind], urns.weights[pair, kind], urns.counts[pair, kind]
        squares = weights[0] ** 2 * counts[0] + weights[1] ** 2 * counts[1] + weights[2] ** 2 * counts[2]
        total += squares * (drawn * (n - drawn) / (n * (n - 1)))
    return total


@subroutine
def _widest_slice(urns: PairUrns, below: np.ndarray) -> int:
    widest, most = 0, -1
    for own in range(below.shape[0]):
        width = 0
        for block in range(urns.blocks.size):
            n, drawn = urns.sizes[urns.kinds[block]], widen(below[own, 0, urns.blocks[block]])
            width += widen(16 * drawn * (n - drawn) / n)
        if width > most:
            widest, most = own, width
    return widest


@subroutine
def _best_tilt(urns: PairUrns, pair: int, widest: np.ndarray, gap: float, turn: int, scratch: Scratch) -> float:
    """For that one slice. A log moment is convex, so it is enough to go downhill from the normal sum's tilt."""
    variance, largest = maximum(_variance(urns, pair, widest[0, 0]), 1e-200), LARGEST_EXPONENT / urns.ranges[pair]
    least, best, tried, step = np.inf, 0.0, NORMAL_TILT, -1
    while 0 <= tried < TILTS.size:
        tilt = minimum(minimum(gap / variance, largest) * TILTS[tried], largest)
        _fill_slices(urns, pair, widest, tilt, turn + tried, scratch)
        start, end = scratch.slices[0, 0], scratch.slices[0, 1]
        found = start[0] + (end[1] - start[1]) - tilt * gap
        if found < least:
            least, best, tried = found, tilt, tried + step
        elif tried == NORMAL_TILT - 1:
            tried, step = NORMAL_TILT + 1, 1
        else:
            break
    return best


@kernel
def stratified_bounds(
    urns: PairUrns,
    slices: Slices,
    tests: tuple[np.ndarray, np.ndarray],
    scratch: Scratch,
    stop: np.ndarray,
    out: np.ndarray,
) -> None:
    """A test has a column and a gap. `out` starts at minus infinity."""
    (columns, gaps), turn = tests, 1
    for test in range(gaps.size):
        below = slices.below[columns[test]][: slices.counts[columns[test]]]
        widest = _widest_slice(urns, below)
        for pair in range(urns.ranges.size):
            tilt = _best_tilt(urns, pair, below[widest : widest + 1], gaps[test], turn, scratch)
            _fill_slices(urns, pair, below, tilt, turn + TILTS.size, scratch)
            out[test] = log_add(out[test], _log_sum(below, urns.blocks, scratch) - tilt * gaps[test])
            turn += TILTS.size + 1
            if is_set(stop):
                return


@kernel
def slice_columns(order: Order, columns: np.ndarray, counted: CountedRuns, lines: np.ndarray, out: Slices) -> None:
    """`lines` is `out.below`, with a line for each end of a slice."""
    for i in range(columns.size):
        runs = number_runs(order, columns[i], counted)
        out.counts[i] = count = minimum(out.below.shape[1], runs.n_runs - 1)
        for end in range(2 * count):
            counted.last_runs[end] = (end + 1) // 2 * (runs.n_runs - 1) // count - end % 2
        count_below(runs, counted.last_runs[: 2 * count], counted.blocks, counted.block_sizes, lines[i])


class CpuSlices:
    def __init__(self, order: Order, design: Design, columns: np.ndarray, stop: np.ndarray) -> None:
        below = np.empty((columns.size, most_slices(design), 2, design.block_sizes.size), np.int32)
        self._slices, self._stop = Slices(below, np.empty(columns.size, np.int64)), stop
        lines = below.reshape(columns.size, -1, design.block_sizes.size)
        slice_columns(order, columns, CountedRuns.of(design), lines, self._slices)

    def log_bounds(self, urns: PairUrns, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        ends, out, most = np.cumsum(urns.sizes + 1), np.full(gaps.size, -np.inf), self._slices.below.shape[1]
        tables = ends - urns.sizes - 1, np.empty(ends[-1]), np.zeros(ends[-1], np.int64)
        scratch = Scratch(np.empty((ends.size, 2, 6)), *tables, np.empty((most, 2, 3)), np.empty(most))
        stratified_bounds(urns, self._slices, (columns, gaps), scratch, self._stop, out)
        if self._stop[0]:
            raise KeyboardInterrupt
        return out
