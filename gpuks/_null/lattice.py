"""Exact p-values for any number of groups: a walk over every vector of group counts.

A state holds the probability of having reached the statistic at some run end, given arrival there.
Only sums of positive terms occur, so the tail keeps its digits. Eight tests share the vector lanes.
"""

import math

import numpy as np

from gpuks._limits import GAP_TOLERANCE
from gpuks._native.jit import kernel, subroutine
from gpuks._native.vectors import DOUBLES, is_set, load, maximum, minimum, splat, store, where_below

# Probabilities are held times this, which moves underflow from 1e-308 to about 1e-600.
SCALE = 2.0**980
SMALLEST_LOG_PVALUE = -1300.0


@subroutine
def _walk(
    sizes: np.ndarray, strides: np.ndarray, limits: np.ndarray, counts: np.ndarray, ring: np.ndarray,
    stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """`limits` is (rows + 1, lanes): the gap that counts as reached after each number of rows."""
    mask = ring.size // DOUBLES - 1  # the ring is a power of two, longer than the longest stride
    reached = splat(ring, 0.0)
    store(ring, 0, reached)
    t = 0
    for state in range(1, strides[-1] * (sizes[-1] + 1)):
        group = 0
        while counts[group] == sizes[group]:
            t -= counts[group]
            counts[group] = 0
            group += 1
            if is_set(stop):
                return
        counts[group] += 1
        t += 1
        reached = splat(ring, 0.0)
        highest, lowest = 0.0, 1.0
        for g in range(sizes.size):
            # A group with no rows yet has weight zero, so the finite value that it reads is ignored.
            reached += load(ring, ((state - strides[g]) & mask) * DOUBLES) * counts[g]
            ecdf = counts[g] / sizes[g]
            highest, lowest = maximum(highest, ecdf), minimum(lowest, ecdf)
        reached = where_below(splat(ring, highest - lowest), load(limits, t * DOUBLES), reached * (1 / t), SCALE)
        store(ring, (state & mask) * DOUBLES, reached)
    store(out, 0, reached)


@kernel
def _walk_all(
    statistic: np.ndarray, sizes: np.ndarray, strides: np.ndarray, run_ends: np.ndarray, first: np.ndarray,
    last: np.ndarray, limits: np.ndarray, counts: np.ndarray, ring: np.ndarray, stop: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    for start in range(0, statistic.size, DOUBLES):
        for lane in range(DOUBLES):
            i = minimum(start + lane, statistic.size - 1)
            limit = statistic[i] - GAP_TOLERANCE
            for t in range(limits.shape[0]):
                limits[t, lane] = limit if first[i] == last[i] else np.inf
            for run in range(first[i], last[i]):
                limits[run_ends[run], lane] = limit
        for group in range(counts.size):
            counts[group] = 0
        _walk(sizes, strides, limits, counts, ring, stop, out[start:])


def count_states(sizes: np.ndarray) -> int:
    return math.prod((sizes + 1).tolist())


def lattice_log_pvalues(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Natural logs of the p-values of tests that share ascending `sizes`; NaN where they underflow."""
    strides = np.cumprod(np.r_[1, sizes[:-1] + 1])
    ring = np.zeros(DOUBLES << int(strides[-1]).bit_length())
    out = np.zeros(statistic.size + DOUBLES)
    limits = np.empty((int(sizes.sum()) + 1, DOUBLES))
    _walk_all(statistic, sizes, strides, run_ends, first, last, limits, np.zeros_like(sizes), ring, stop, out)
    with np.errstate(divide="ignore"):
        scaled = out[: statistic.size]
        log_pvalue = np.where(scaled > 1, np.log(scaled / SCALE), np.log(scaled) - math.log(SCALE))
    return np.where(log_pvalue < SMALLEST_LOG_PVALUE, np.nan, np.minimum(log_pvalue, 0.0))
