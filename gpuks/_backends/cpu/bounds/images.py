"""A proven upper bound on a pair of groups' tail, by the method of images. docs/pvalues.md has the proof.

It bounds the probability of leaving the band within the first `stretch` rows, at a cost that follows
the smaller group's rows in that stretch. Whatever lies beyond a long run of ties is a second stretch,
read from the other end.
"""

import math

import numpy as np

from gpuks._backends.bound_constants import (
    HEIGHTS,
    LADDER_GROWTH,
    LADDER_STEP,
    NEGLIGIBLE_LEVEL,
    PLAIN_ROWS,
    TAIL_REMAINDER,
)
from gpuks._backends.cpu.native.jit import subroutine
from gpuks._backends.cpu.native.vectors import constants, lowest_lane, maximum, minimum, where_below
from gpuks._backends.cpu.tails.binomial import exp_above, hypergeometric_ratio, log_add, log_choose

_heights = constants(HEIGHTS)
_factors = constants(np.exp(HEIGHTS))
# A corner this far below the scale is counted as if it were this high, which changes no digit.
LEAST_LOG_WEIGHT = -40.0
LARGEST_LOG_WEIGHT = 200.0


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


@subroutine
def _log_needed(t: int, k: int, shift: int, table: np.ndarray) -> float:
    """The height at which the image covers (t, k): the paths to it, over those from the image."""
    if k < shift or k > t:
        return np.inf
    return (
        table[np.uint64(k - shift)] + table[np.uint64(t - k + shift)] - (table[np.uint64(k)] + table[np.uint64(t - k)])
    )


@subroutine
def log_upper_exit(n1: int, n: int, c: int, stretch: int, whole: int, table: np.ndarray) -> float:
    """Bounds log P(the numerator of n1 among a pair's n rows reaches c within a stretch of `whole` rows).

    Given how many of the pair's rows fall in the stretch, the tail grows with that number. The number is
    hypergeometric, and is rounded up to a ladder of levels, which share one image and one pass over the corners.
    """
    most, mean = minimum(stretch, n), stretch * n / whole
    deviation = math.sqrt(mean * (1 - n / whole) * (1 - stretch / whole))
    level, rise = maximum(int(mean - LADDER_STEP * deviation), 1), maximum(LADDER_STEP * deviation, 1.0)
    # The image is placed for the level that is likeliest given an exit.
    time = minimum(0.85 * minimum(math.sqrt(mean * mean + (c / (n - n1)) * (c / (n - n1))), most), n / 2)
    shift, placed = _image_shift(n1 / n, c / n, time), int((time * n1 + c) / n)
    placed = placed if 2 * n1 <= n else maximum(int(time) - placed, 0)
    t, k = _corner(placed, c, n1, n)
    base = _log_needed(t, k, shift, table) if 0 < shift <= n1 and k <= n1 and t - k <= n - n1 else np.inf
    log_paths, covered = log_choose(n, n1, table), _heights() + (base if base < np.inf else 0.0)

    # Lane h sums the corners that height h does not cover, over exp(scale).
    missed, scale, row, surely_covered = _factors() * 0.0, -np.inf, 0, -np.inf
    if base < np.inf and placed > PLAIN_ROWS[0] + PLAIN_ROWS[1] * (c / n1) * (c / (n - n1)) / time:
        missed, surely_covered = where_below(_factors(), 0.5, np.inf, 0.0), base + HEIGHTS[1]
        scale = log_choose(t, k, table) + log_choose(n - t, n1 - k, table)
    total, previous, log_beyond = -np.inf, -np.inf, 0.0
    while True:
        while row <= minimum(n1, n - n1):
            t, k = _corner(row, c, n1, n)
            if t >= level:
                break
            row += 1
            if k > minimum(t, n1) or t - k > n - n1:
                continue
            needed = _log_needed(t, k, shift, table)
            if needed <= surely_covered:
                continue
            before = table[np.uint64(k)] + table[np.uint64(t - k)]
            after = table[np.uint64(n - t)] - table[np.uint64(n1 - k)] - table[np.uint64(n - n1 - t + k)]
            weight = table[np.uint64(t)] - before + after
            if weight > scale + LARGEST_LOG_WEIGHT:
                missed = missed * exp_above(maximum(scale - weight, -600.0))
                scale = weight
            own = exp_above(maximum(weight - scale, LEAST_LOG_WEIGHT))
            missed += where_below(covered, needed, own, 0.0)

        outside = math.ceil((level * n1 + c) / n)
        image = 1e250
        if base < np.inf and scale > -np.inf:
            inside = log_upper_tail(level, level - (outside - 1 - shift), n - n1 + shift, n, table)
            image = math.exp(minimum(base + log_choose(n, n1 - shift, table) + inside - scale, 575.0))
        log_corners = scale - log_paths + math.log(lowest_lane(_factors() * image + missed))
        bound = minimum(log_add(log_upper_tail(level, outside, n1, n, table), log_corners), 0.0)
        # Summed by parts, so that upper bounds on the levels' tails will do.
        term = log_beyond + bound + math.log1p(-math.exp(previous - bound)) if bound > previous else -np.inf
        total, previous = log_add(total, term), maximum(previous, bound)
        log_beyond = log_upper_tail(stretch, level + 1, n, whole, table)
        if log_beyond == -np.inf or log_beyond < total - NEGLIGIBLE_LEVEL:
            return minimum(log_add(total, log_beyond), 0.0)
        level = minimum(level + int(rise), most)
        rise *= LADDER_GROWTH[1] if log_beyond + previous < total - NEGLIGIBLE_LEVEL else LADDER_GROWTH[0]
