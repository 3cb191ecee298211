"""Exact p-values for any number of groups: a walk over every vector of group counts.

A state holds the probability of having reached the statistic at some run end, given arrival there.
Only sums of positive terms occur, so the tail keeps its digits. Eight tests share the vector lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.native.vectors import DOUBLES, is_set, load, maximum, minimum, splat, store, where_below
from gpuks._backends.interface import SMALLEST_LATTICE_LOG, Tests
from gpuks._limits import GAP_TOLERANCE

# Probabilities are held times this, which moves underflow from 1e-308 to about 1e-600.
SCALE = 2.0**980


class Lattice(NamedTuple):
    sizes: np.ndarray
    strides: np.ndarray  # how far apart two states lie that differ by one row of each group
    counts: np.ndarray  # the state at hand
    limits: np.ndarray  # (rows + 1, lanes): the gap that counts as reached after each number of rows
    ring: np.ndarray  # the latest states, in a power of two of vectors that exceeds the longest stride


@subroutine
def _walk(lattice: Lattice, stop: np.ndarray, out: np.ndarray) -> None:
    sizes, strides, counts, limits, ring = lattice
    mask = ring.size // DOUBLES - 1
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
def _walk_all(tests: Tests, lattice: Lattice, stop: np.ndarray, out: np.ndarray) -> None:
    statistic, counts, limits = tests.statistic, lattice.counts, lattice.limits
    run_ends, first, last = tests.ties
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
        _walk(lattice, stop, out[start:])


def _one_design(tests: Tests, stop: np.ndarray) -> np.ndarray:
    sizes, count = tests.sizes(0), tests.statistic.size
    strides = np.cumprod(np.r_[1, sizes[:-1] + 1])
    limits = np.empty((int(sizes.sum()) + 1, DOUBLES))
    ring = np.zeros(DOUBLES << int(strides[-1]).bit_length())
    out = np.zeros(count + DOUBLES)
    _walk_all(tests, Lattice(sizes, strides, np.zeros_like(sizes), limits, ring), stop, out)
    with np.errstate(divide="ignore"):
        scaled = out[:count]
        log_pvalue = np.where(scaled > 1, np.log(scaled / SCALE), np.log(scaled) - math.log(SCALE))
    return np.where(log_pvalue < SMALLEST_LATTICE_LOG, np.nan, np.minimum(log_pvalue, 0.0))


def lattice_tails(tests: Tests, stop: np.ndarray) -> np.ndarray:
    return np.concatenate([_one_design(tests.take(part), stop) for part in tests.by_design()])
