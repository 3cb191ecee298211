"""A proven upper bound on a pair of groups' tail, by the method of images. docs/pvalues.md has the proof.

It bounds the probability of leaving the band within the first `stretch` rows, at a cost that follows
the smaller group's rows in that stretch. Whatever lies beyond a long run of ties is a second stretch,
read from the other end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.bound_constants import (
    EARLY_SHRINK,
    HEIGHTS,
    LADDER_GROWTH,
    LADDER_STEP,
    MANY_CORNERS,
    NEGLIGIBLE_EARLY,
    NEGLIGIBLE_LEVEL,
    PLAIN_ROWS,
    TAIL_REMAINDER,
    log_factorials,
)
from gpuks._backends.cpu.bounds.chernoff import log_rough_exit
from gpuks._backends.cpu.native.jit import inlined, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    aligned_empty,
    constants,
    load,
    lowest_lane,
    maximum,
    minimum,
    powers_of_two,
    rounded_down,
    splat,
    store,
    sum_of_lanes,
)
from gpuks._backends.cpu.tails.binomial import hypergeometric_ratio, log_add, log_choose

_factors = constants(np.exp(HEIGHTS))
# A corner this far below the scale is counted as if it were this high, which changes no digit.
LEAST_LOG_WEIGHT = -40.0
LARGEST_LOG_WEIGHT = 200.0
CORNERS_AT_ONCE = 128
# The lines of `ImageTables.corners`.
NEEDED, WEIGHT = range(2)


class ImageTables(NamedTuple):
    log_factorials: np.ndarray
    corners: np.ndarray  # scratch: the height that covers each, and the log of the paths through it
    missed: np.ndarray  # for each height, what it leaves of the corners so far, over exp(scale)

    @staticmethod
    def for_rows(n: int) -> "ImageTables":
        corners = aligned_empty((2, CORNERS_AT_ONCE + DOUBLES), np.float64)
        return ImageTables(log_factorials(n), corners, np.empty(len(HEIGHTS)))


@subroutine
def log_upper_tail(t: int, k: int, n1: int, n: int, table: np.ndarray) -> float:
    """Bounds the log-probability that k or more of the first t rows are among the n1."""
    if k > minimum(t, n1):
        return -np.inf
    if k * n <= t * n1 - n or k <= maximum(t - n + n1, 0):
        return 0.0
    total = term = 1.0
    for j in range(k, minimum(t, n1)):
        ratio = hypergeometric_ratio(t, j, n1, n)
        term *= ratio
        if term < TAIL_REMAINDER * total * (1 - ratio):
            total += term / (1 - ratio)  # the ratios fall, so this covers the rest
            break
        total += term
    head = log_choose(t, k, table) + log_choose(n - t, n1 - k, table) - log_choose(n, n1, table)
    return minimum(head + math.log(total), 0.0)


@subroutine
def _image_shift(p: float, gap: float, t: float) -> int:
    """The shift that makes the image's ratio to the true counts level along the edge at time t.

    Any shift gives a valid bound; this one makes it tight.
    """
    edge = p + gap / t
    if edge >= 1:
        return 0
    level = p * math.log(edge) + (1 - p) * math.log(1 - edge)
    # The log-likelihood is concave, so Newton's steps rise to the other share that is as likely as the edge.
    share = math.exp(level / p)
    share = maximum(share, 2 * p - edge) if p <= 0.5 else share
    for _ in range(20):
        slope = p / share - (1 - p) / (1 - share)
        step = (level - p * math.log(share) - (1 - p) * math.log(1 - share)) / slope
        if not step * t > 0.01:
            break
        share += step
    return int((edge - share) * t + 0.51)


@subroutine
def _corner(row: int, c: int, n1: int, n: int) -> tuple[int, int]:
    """The (t, k) where the upper edge meets this row of the smaller group.

    A path that is outside at one time and inside at a later one has passed through such a corner.
    """
    if 2 * n1 <= n:
        return math.floor((row * n - c) / n1), row
    t = math.ceil((row * n + c) / (n - n1))
    return t, t - row


@inlined
def _log_needed(t: int, k: int, shift: int, table: np.ndarray) -> float:
    """The height at which the image covers (t, k): the paths to it, over those from the image."""
    if k < shift or k > t:
        return np.inf
    return (
        table[np.uint64(k - shift)] + table[np.uint64(t - k + shift)] - (table[np.uint64(k)] + table[np.uint64(t - k)])
    )


@inlined
def _exp_above(x: Any) -> Any:
    """exp(x) or up to 4e-11 more, for a vector within -700..700."""
    twos = rounded_down(x * (1 / math.log(2)) + 0.5)
    r = x - twos * math.log(2)
    square = r * r
    low = (r + (1 + 2e-11)) + square * (r * (1 / 6) + 1 / 2)
    high = (r * (1 / 120) + 1 / 24) + square * ((r * (1 / 5040) + 1 / 720) + square * (r * (1 / 362880) + 1 / 40320))
    return (low + square * square * high) * powers_of_two(twos)


@subroutine
def _list_corners(
    tables: ImageTables, band: tuple[int, int, int], shift: int, row: int, level: int, least: float
) -> tuple[int, int, float]:
    """Some corners from this row on that lie before `level`, and need an image higher than `least`.

    Returns the next row, how many were listed, and their largest weight. Gathering vectors from the table is slower.
    """
    (table, corners, _), (n1, n, c) = tables, band
    smaller, count, heaviest = minimum(n1, n - n1), 0, -np.inf
    # From one row to the next, a corner moves by n / smaller rows, which is followed with its remainder.
    t, step, last = _corner(row, c, n1, n)[0], int(n / smaller), minimum(row + CORNERS_AT_ONCE - 1, smaller)
    remainder = row * n - t * smaller + (-c if 2 * n1 <= n else c + smaller - 1)
    while row <= last and t < level:
        k = row if 2 * n1 <= n else t - row
        needed = _log_needed(t, k, shift, table) if k <= minimum(t, n1) and t - k <= n - n1 else -np.inf
        if needed > least:
            before = table[np.uint64(k)] + table[np.uint64(t - k)]
            after = table[np.uint64(n - t)] - table[np.uint64(n1 - k)] - table[np.uint64(n - n1 - t + k)]
            corners[WEIGHT, np.uint64(count)] = weight = table[np.uint64(t)] - before + after
            corners[NEEDED, np.uint64(count)], count, heaviest = needed, count + 1, maximum(heaviest, weight)
        remainder += n - step * smaller
        carry = widen(remainder >= smaller)
        row, t, remainder = row + 1, t + step + carry, remainder - (smaller & -carry)
    return row, count, heaviest


@subroutine
def _add_corners(tables: ImageTables, count: int, base: float, scale: float) -> None:
    """An image that is too low for a corner by h, as a log, leaves a share of at most h of its paths."""
    needed, weights, zero = tables.corners[NEEDED], tables.corners[WEIGHT], splat(tables.missed, 0.0)
    for at in range(0, count, DOUBLES):
        store(weights, at, _exp_above(maximum(load(weights, at) - scale, zero + LEAST_LOG_WEIGHT)))
    store(needed, count, zero)
    store(weights, count, zero)
    for which in range(len(HEIGHTS)):
        total, covered = zero, base + HEIGHTS[which]
        for at in range(0, count, DOUBLES):
            total += load(weights, at) * minimum(maximum(load(needed, at) - covered, zero), zero + 1.0)
        tables.missed[which] += sum_of_lanes(total)


@subroutine
def _early_rows(n1: int, n: int, c: int, time: int, table: np.ndarray) -> tuple[int, float]:
    """So many first rows that an exit within them is negligible beside one at this time, and a bound on its chance."""
    rows, per_row = int(EARLY_SHRINK * time), minimum(n1, n - n1) / n
    floor = log_upper_tail(time, math.ceil((time * n1 + c) / n), n1, n, table) - NEGLIGIBLE_EARLY
    while rows * per_row >= MANY_CORNERS and floor > -np.inf:
        rough = log_rough_exit(n1, n - n1, c / (n1 * (n - n1)), rows, n, floor)
        if rough <= floor:
            return rows, rough
        rows = int(EARLY_SHRINK * rows)
    return 0, -np.inf


@subroutine
def log_upper_exit(n1: int, n: int, c: int, stretch: int, whole: int, tables: ImageTables) -> float:
    """Bounds log P(the numerator of n1 among a pair's n rows reaches c within a stretch of `whole` rows).

    Given how many of the pair's rows fall in the stretch, the tail grows with that number. The number is
    hypergeometric, and is rounded up to a ladder of levels, which share one image and one pass over the corners.
    """
    (table, _, missed), most, mean = tables, minimum(stretch, n), stretch * n / whole
    deviation = math.sqrt(mean * (1 - n / whole) * (1 - stretch / whole))
    level, rise = maximum(int(mean - LADDER_STEP * deviation), 1), maximum(LADDER_STEP * deviation, 1.0)
    # The image is placed for the level that is likeliest given an exit.
    time = minimum(0.85 * minimum(math.sqrt(mean * mean + (c / (n - n1)) * (c / (n - n1))), most), n / 2)
    shift, placed = _image_shift(n1 / n, c / n, time), int((time * n1 + c) / n)
    placed = placed if 2 * n1 <= n else maximum(int(time) - placed, 0)
    t, k = _corner(placed, c, n1, n)
    base = _log_needed(t, k, shift, table) if 0 < shift <= n1 and k <= n1 and t - k <= n - n1 else np.inf
    log_paths, scale, surely_covered = log_choose(n, n1, table), -np.inf, -np.inf
    store(missed, 0, splat(missed, 0.0))
    if base < np.inf and placed > PLAIN_ROWS[0] + PLAIN_ROWS[1] * (c / n1) * (c / (n - n1)) / time:
        missed[0] = np.inf
        scale, surely_covered = log_choose(t, k, table) + log_choose(n - t, n1 - k, table), base + HEIGHTS[1]
    early, log_early = _early_rows(n1, n, c, int(minimum(mean, n / 2)), table)
    # The first corner at or after the early rows.
    row = (
        math.ceil((early * n1 + c) / n) if 2 * n1 <= n else maximum(math.floor(((early - 1) * (n - n1) - c) / n) + 1, 0)
    )
    total, previous, log_beyond = -np.inf, -np.inf, 0.0
    while True:
        while row <= minimum(n1, n - n1) and _corner(row, c, n1, n)[0] < level:
            row, count, heaviest = _list_corners(tables, (n1, n, c), shift, row, level, surely_covered)
            if heaviest > scale + LARGEST_LOG_WEIGHT:
                store(missed, 0, load(missed, 0) * math.exp(maximum(scale - heaviest, -600.0)))
                scale = heaviest
            if count:
                _add_corners(tables, count, base if base < np.inf else 0.0, scale)
        outside = math.ceil((level * n1 + c) / n)
        image = 1e250
        if base < np.inf and scale > -np.inf:
            inside = log_upper_tail(level, level - (outside - 1 - shift), n - n1 + shift, n, table)
            image = math.exp(minimum(base + log_choose(n, n1 - shift, table) + inside - scale, 575.0))
        log_corners = scale - log_paths + math.log(lowest_lane(_factors() * image + load(missed, 0)))
        bound = minimum(log_add(log_upper_tail(level, outside, n1, n, table), log_corners), 0.0)
        # Summed by parts, so that upper bounds on the levels' tails will do.
        term = log_beyond + bound + math.log1p(-math.exp(previous - bound)) if bound > previous else -np.inf
        total, previous = log_add(total, term), maximum(previous, bound)
        log_beyond = log_upper_tail(stretch, level + 1, n, whole, table)
        if log_beyond == -np.inf or log_beyond < total - NEGLIGIBLE_LEVEL:
            return minimum(log_add(log_add(total, log_beyond), log_early), 0.0)
        level = minimum(level + int(rise), most)
        rise *= LADDER_GROWTH[1] if log_beyond + previous < total - NEGLIGIBLE_LEVEL else LADDER_GROWTH[0]
