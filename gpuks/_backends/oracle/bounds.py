"""The upper bounds of docs/pvalues.md, term by term. After t rows, k of the n1, the numerator is k n - t n1."""

import math

import numpy as np
from scipy.special import gammaln, logsumexp

from gpuks._backends import bounding
from gpuks._backends.oracle.tails import exact_tail, log_choose, log_hypergeometric


def _numerator(statistic: float, n1: int, n2: int) -> int:
    near = np.arange(4) + max(int(statistic * n1 * n2) - 1, 0)
    return int(near[near / (n1 * n2) >= statistic][0])


def _upper_tail(t: int, k: int, n1: int, n: int) -> float:
    """k or more of the first t rows. Past six digits, a geometric series covers the remaining terms."""
    if k > min(t, n1):
        return -np.inf
    if k * n <= t * n1 - n or k <= max(t - n + n1, 0):
        return 0.0
    j = np.arange(k, min(t, n1), dtype=float)
    ratio = (t - j) * (n1 - j) / ((j + 1) * (n - t - n1 + j + 1))
    terms = np.cumprod(ratio)
    total = 1 + terms.sum()
    for last in np.flatnonzero(terms < 1e-7 * (1 + terms.cumsum()) * (1 - ratio))[:1]:
        total = 1 + terms[:last].sum() + terms[last] / (1 - ratio[last])
    return min(float(log_hypergeometric(t, k, n1, n)) + math.log(total), 0.0)


def _image_shift(p: float, gap: float, t: float) -> int:
    """From the edge to the share below p that is as likely."""
    edge = p + gap / t
    if edge >= 1:
        return 0
    low, high = 0.0, p
    for _ in range(24):
        middle = (low + high) / 2
        below = p * math.log(middle / edge) + (1 - p) * math.log((1 - middle) / (1 - edge)) < 0
        low, high = (middle, high) if below else (low, middle)
    return int((edge - high) * t + 0.5)


def _upper_exit(n1: int, n: int, c: int, stretch: int) -> float:
    outside = -(-(stretch * n1 + c) // n)
    log_outside = _upper_tail(stretch, outside, n1, n)
    row = np.arange(min(n1, n - n1) + 1)
    t = (row * n - c) // n1 if 2 * n1 <= n else -(-(row * n + c) // (n - n1))
    k = row if 2 * n1 <= n else t - row
    t, k = (each[(t < stretch) & (k >= 0) & (k <= t)] for each in (t, k))
    corners = log_hypergeometric(t, k, n1, n)
    if corners.max(initial=-np.inf) == -np.inf:
        return log_outside
    shift = _image_shift(n1 / n, c / n, min(0.85 * stretch, n / 2))
    needed = log_choose(t, k) - log_choose(t, k - shift)
    weights = np.where(corners > corners.max() - 30, np.exp(corners - corners.max()), 1e-13)
    totals = [math.log(weights.sum()) + corners.max()]
    if 0 < shift <= n1 and needed[corners.argmax()] < np.inf:
        inside = _upper_tail(stretch, stretch - (outside - 1 - shift), n - n1 + shift, n)
        image = float(log_choose(n, n1 - shift) - log_choose(n, n1)) + inside
        for height in needed[corners.argmax()] + bounding.FIRST_RISE * (2 ** np.arange(bounding.N_HEIGHTS) - 1):
            missed = weights[needed > height].sum()
            totals.append(np.logaddexp(image + height, math.log(missed) + corners.max() if missed else -np.inf))
    return np.logaddexp(log_outside, min(totals))


def _stretch_bound(n1: int, n: int, c: int, stretch: int) -> float:
    upper, lower = (_upper_exit(size, n, c, stretch) for size in (n1, n - n1))
    return min(np.logaddexp(upper, lower), 0.0) if stretch else -np.inf


def _stretches(ends: np.ndarray) -> tuple[int, int]:
    """The rows before and after the run that spans the middle; (n, 0) if that is short or there are no ties."""
    n, run = int(ends[-1]), np.searchsorted(2 * ends, ends[-1])
    start, end = int(ends[run - 1]) if run else 0, int(ends[run])
    return (start, n - end) if ends.size < n and 8 * (end - start) >= n else (n, 0)


def two_group_bound(statistic: float, sizes: np.ndarray, ends: np.ndarray) -> float:
    n1, n = int(sizes[0]), int(sizes.sum())
    c = _numerator(statistic, n1, n - n1)
    if c == 0:
        return 0.0
    bound = logsumexp([_stretch_bound(n1, n, c, stretch) for stretch in _stretches(ends)])
    if ends.size < n and ends.size <= bounding.FEW_RUNS:
        tails = [_upper_tail(t, -(-(t * size + c) // n), size, n) for t in ends.tolist() for size in (n1, n - n1)]
        bound = min(bound, logsumexp(tails))
    return float(bounding.with_margin(bound, gammaln(n + 1)))


def _pair_in_stretch(n1: int, rows: int, c: int, stretch: int, n: int, floor: float) -> float:
    """The two-group bound, averaged over a ladder of the numbers of the pair's rows in the stretch."""
    most = min(stretch, rows)
    ceiling = _stretch_bound(n1, rows, c, most)
    if ceiling <= floor:
        return ceiling
    mean = stretch * rows / n
    rise = max(0.6 * math.sqrt(mean * (1 - rows / n) * (1 - stretch / n)), 1.0)
    high = int(min(mean + 2 * rise * math.sqrt(2 * (ceiling - floor)) + ceiling - floor, most))
    rough = np.logaddexp(_stretch_bound(n1, rows, c, high), _upper_tail(stretch, high + 1, rows, n) + ceiling)
    if rough < floor:
        return rough
    level, total, beyond = math.ceil(mean), -np.inf, 0.0
    while level < most and beyond + ceiling > max(total - 3, floor):
        following = _upper_tail(stretch, level + 1, rows, n)
        within = beyond + math.log(1.00001 - math.exp(following - beyond))
        total = np.logaddexp(total, within + _stretch_bound(n1, rows, c, level))
        level, rise, beyond = level + int(rise), rise * 1.15, following
    return min(np.logaddexp(total, beyond + ceiling), ceiling)


def several_group_bound(statistic: float, sizes: np.ndarray, ends: np.ndarray) -> float:
    pairs, repeats = bounding.distinct_pairs(sizes)
    n, stretches = int(sizes.sum()), _stretches(ends)
    tails = np.zeros(len(pairs))
    for i, (n1, n2) in enumerate(pairs.tolist()):
        c, total = _numerator(statistic, n1, n2), np.logaddexp.reduce(tails[:i])
        if c and total < 0 and stretches[0] == n:
            tails[i] = _stretch_bound(n1, n1 + n2, c, n1 + n2)
        elif c and total < 0:
            tails[i] = logsumexp([_pair_in_stretch(n1, n1 + n2, c, own, n, total - 7) for own in stretches])
    terms = tails + np.log(repeats)
    for i in np.flatnonzero(terms > logsumexp(terms) + math.log(bounding.EXACT_PAIR_SHARE)).tolist():
        if pairs[i].sum() <= bounding.EXACT_PAIR_ROWS:
            tails[i] = min(tails[i], exact_tail(statistic, pairs[i], np.arange(pairs[i].sum()) + 1) + 1e-10)
    return float(bounding.with_margin(logsumexp(tails, b=repeats), gammaln(n + 1)))
