"""A proven upper bound on the two-group tail, by the method of images. docs/pvalues.md has the proof.

It bounds the probability of leaving the band within the first `stretch` rows, at a cost that follows
the smaller group's rows in that stretch. Whatever lies beyond a long run of ties is a second stretch,
read from the other end.
"""

import math

import numpy as np

from gpuks._backends.bounding import FIRST_RISE, N_HEIGHTS
from gpuks._backends.cpu.native.jit import subroutine
from gpuks._backends.cpu.native.vectors import maximum, minimum
from gpuks._backends.cpu.tails.binomial import hypergeometric_ratio, log_add, log_choose


@subroutine
def log_upper_tail(t: int, k: int, n1: int, n: int, table: np.ndarray) -> float:
    """Bounds, to six digits, the log-probability that k or more of the first t rows are among the n1."""
    if k > minimum(t, n1):
        return -np.inf
    if k * n <= t * n1 - n or k <= maximum(t - n + n1, 0):
        return 0.0
    total = term = 1.0
    for j in range(k, minimum(t, n1)):
        ratio = hypergeometric_ratio(t, j, n1, n)
        term *= ratio
        total += term
        if term < 1e-7 * total * (1 - ratio):
            total += term * ratio / (1 - ratio)  # the ratios fall, so this covers the rest
            break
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
    low, high = 0.0, p
    for _ in range(24):
        middle = (low + high) / 2
        if p * math.log(middle) + (1 - p) * math.log(1 - middle) < level:
            low = middle
        else:
            high = middle
    return int((edge - high) * t + 0.5)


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
def _log_upper_exit(n1: int, n: int, c: int, stretch: int, table: np.ndarray, missed: np.ndarray) -> float:
    outside = math.ceil((stretch * n1 + c) / n)
    log_outside = log_upper_tail(stretch, outside, n1, n, table)
    log_paths = log_choose(n, n1, table)
    shift = _image_shift(n1 / n, c / n, minimum(0.85 * stretch, n / 2))

    peak, base, n_rows = -np.inf, 0.0, 0
    for row in range(minimum(n1, n - n1) + 1):
        t, k = _corner(row, c, n1, n)
        if t >= stretch:
            break
        n_rows = row + 1
        if 0 <= k <= t:
            before = log_choose(t, k, table)
            weight = before + log_choose(n - t, n1 - k, table)
            if weight > peak:
                peak, base = weight, before - log_choose(t, k - shift, table)
    if peak == -np.inf:
        return log_outside

    # missed[h] sums the corners that height h is the first to cover; the last entry, those never covered.
    for height in range(N_HEIGHTS + 1):
        missed[height] = 0.0
    for row in range(n_rows):
        t, k = _corner(row, c, n1, n)
        if 0 <= k <= t:
            before = log_choose(t, k, table)
            weight = before + log_choose(n - t, n1 - k, table) - peak
            needed = before - log_choose(t, k - shift, table) - base
            height = 0 if needed < np.inf else N_HEIGHTS
            while height < N_HEIGHTS and needed > FIRST_RISE * ((1 << height) - 1):
                height += 1
            missed[height] += math.exp(weight) if weight > -30 else 1e-13

    log_image = np.inf
    if 0 < shift <= n1 and base < np.inf:
        inside = log_upper_tail(stretch, stretch - (outside - 1 - shift), n - n1 + shift, n, table)
        log_image = base + log_choose(n, n1 - shift, table) + inside - peak
    best, uncovered = np.inf, missed[N_HEIGHTS]
    for height in range(N_HEIGHTS - 1, -1, -1):
        best = minimum(best, math.exp(log_image + FIRST_RISE * ((1 << height) - 1)) + uncovered)
        uncovered += missed[height]
    return log_add(log_outside, peak - log_paths + math.log(minimum(best, uncovered)))


@subroutine
def log_stretch_bound(n1: int, n: int, c: int, stretch: int, table: np.ndarray, missed: np.ndarray) -> float:
    """Bounds log P(numerator >= c within the first `stretch` rows). `missed` is scratch space."""
    if stretch == 0:
        return -np.inf
    up = _log_upper_exit(n1, n, c, stretch, table, missed)
    return minimum(log_add(up, _log_upper_exit(n - n1, n, c, stretch, table, missed)), 0.0)
