"""Binomial and hypergeometric probabilities, and the convolution that the two-group walks share."""

import math

import numpy as np

from gpuks._backends.cpu.native.jit import subroutine
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    lane_numbers,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_below,
)

# A convolution makes this many outputs at a time. Its operands have this many zeros on each side.
PAD = 4 * DOUBLES
# Up to this many rows, differences of tabled log-factorials keep ten digits.
TABLE_ROWS = 32_767

# Where a run of values starts in a scratch array, and the counts that its first and last stand for.
Window = tuple[int, int, int]


@subroutine
def log_add(a: float, b: float) -> float:
    larger, smaller = (a, b) if a > b else (b, a)
    return larger + math.log(1 + math.exp(smaller - larger)) if smaller > larger - 37 else larger


@subroutine
def log_choose(n: int, k: int, table: np.ndarray) -> float:
    if k < 0 or k > n:
        return -np.inf
    return table[np.uint64(n)] - table[np.uint64(k)] - table[np.uint64(n - k)]


@subroutine
def _stirling_error(n: float) -> float:
    if n < 16:
        return math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - 0.5 * math.log(2 * math.pi)
    r = 1 / (n * n)
    return (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - r / 1188) * r) * r) * r) / n


@subroutine
def _deviance(x: float, mean: float) -> float:
    """x log(x / mean) + mean - x, by a series where the terms would cancel."""
    v = (x - mean) / (x + mean)
    if abs(v) > 0.1:
        return x * math.log(x / mean) + mean - x
    total, power = (x - mean) * v, 2 * x * v
    for odd in range(3, 21, 2):
        power *= v * v
        total += power / odd
    return total


@subroutine
def log_binomial(n: int, k: int, p: float) -> float:
    """Loader's saddle-point form of the binomial log-probability, which loses no digits to large n."""
    if k < 0 or k > n:
        return -np.inf
    if k == 0 or k == n:
        return n * math.log(p if k else 1 - p)
    total, ones, zeros = float(n), float(k), float(n - k)
    stirling = _stirling_error(total) - _stirling_error(ones) - _stirling_error(zeros)
    deviance = _deviance(ones, total * p) + _deviance(zeros, total * (1 - p))
    return stirling - deviance - 0.5 * math.log(2 * math.pi * ones * zeros / total)


@subroutine
def share(part: float, whole: float) -> float:
    """part / whole, rounded so that it and its complement add up to exactly one."""
    return 1 - (1 - part / whole)


@subroutine
def log_hypergeometric(t: int, k: int, n1: int, n: int, table: np.ndarray) -> float:
    """The log-probability that k of the first t of n shuffled rows belong to a group of n1."""
    if n <= TABLE_ROWS:
        return log_choose(t, k, table) + log_choose(n - t, n1 - k, table) - log_choose(n, n1, table)
    p = share(n1, n)
    return log_binomial(t, k, p) + log_binomial(n - t, n1 - k, p) - log_binomial(n, n1, p)


@subroutine
def hypergeometric_ratio(t: int, k: int, n1: int, n: int) -> float:
    """The probability of k + 1 over that of k."""
    return (t - k) * float(n1 - k) / ((k + 1) * float(n - t - n1 + k + 1))


@subroutine
def binomial_row(n: int, p: float, low: int, high: int, out: np.ndarray, at: int) -> None:
    """Write the probabilities of low..high successes, which lie in 0..n, from out[at] on."""
    if low > high:
        return
    mode = minimum(maximum(int((n + 1) * p), low), high)
    odds, own = p / (1 - p), out[at : at + high + 1 - low]
    # The ratios come first, in a loop of their own that vectorises.
    for i in range(own.size):
        k = float(low + i)
        up, down = (n + 1 - k) * odds, (n - k) * odds
        own[i] = (up if i + low > mode else k + 1) / (k if i + low > mode else down)
    value = own[mode - low] = math.exp(log_binomial(n, mode, p))
    above = own[mode - low + 1 :]
    for i in range(above.size):
        above[i] = value = value * above[i]
    value = own[mode - low]
    for i in range(mode - low - 1, -1, -1):
        own[np.uint64(i)] = value = value * own[np.uint64(i)]


@subroutine
def convolve(cells: np.ndarray, operand: Window, taps: Window, outputs: Window) -> None:
    """The operand has PAD zeros on each side, and PAD zeros are written after the outputs."""
    source, low, high = operand
    taps_at, first_tap, last_tap = taps
    target, new_low, new_high = outputs
    zero, lanes = splat(cells, 0.0), lane_numbers()
    k = new_low
    while k <= new_high:
        a = b = c = d = zero
        for x in range(maximum(first_tap, k - high), minimum(last_tap, k + PAD - 1 - low) + 1):
            weight, at = cells[np.uint64(taps_at + x - first_tap)], source + k - x - low
            a += load(cells, at) * weight
            b += load(cells, at + DOUBLES) * weight
            c += load(cells, at + 2 * DOUBLES) * weight
            d += load(cells, at + 3 * DOUBLES) * weight
        left = float(new_high + 1 - k)
        store(cells, target, where_below(lanes, left, a, zero))
        store(cells, target + DOUBLES, where_below(lanes + DOUBLES, left, b, zero))
        store(cells, target + 2 * DOUBLES, where_below(lanes + 2 * DOUBLES, left, c, zero))
        store(cells, target + 3 * DOUBLES, where_below(lanes + 3 * DOUBLES, left, d, zero))
        k += PAD
        target += PAD
    for at in range(target, target + PAD, DOUBLES):
        store(cells, at, zero)
