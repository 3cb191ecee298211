"""Exact p-values for any number of groups: a walk over every vector of group counts.

A state holds the probability of having reached the statistic at some run end, given arrival there.
Only sums of positive terms occur, so the tail keeps its digits. Eight tests share the vector lanes.
Most states lie outside the band, where that probability is one, and are not visited.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import inlined, kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    aligned_empty,
    highest_lane,
    is_set,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_below,
)
from gpuks._backends.cpu.sorting.tie_summaries import tie_summaries
from gpuks._backends.interface import SMALLEST_LATTICE_LOG, Tests
from gpuks._limits import GAP_TOLERANCE

# Probabilities are held times this, which moves underflow from 1e-308 to about 1e-600.
SCALE = 2.0**980
ROUNDING = 1e-12


class Lattice(NamedTuple):
    """A line holds the states that differ only in the first group's count."""

    sizes: np.ndarray
    strides: np.ndarray  # how many lines apart two states lie that differ by one row of each other group
    counts: np.ndarray  # of the line at hand
    limits: np.ndarray  # (rows + 1, lanes): from this gap on, after each number of rows, the statistic is reached
    widest: np.ndarray  # the largest of those along a line, by the rows at its start
    inverses: np.ndarray  # of each number of rows
    # (lines + 2, counts, lanes): the latest lines, in a power of two that exceeds the longest stride. The next is
    # wholly outside the band, and the last is scratch.
    ring: np.ndarray
    places: np.ndarray  # where in `ring` each of the latest lines starts


@subroutine
def _set_limits(tests: Tests, test: int, smallest: int, limits: np.ndarray) -> None:
    """A row moves the gap by at most 1 / smallest, so far enough outside within a run is outside at one of its ends."""
    limit, start = tests.statistic[test] - GAP_TOLERANCE, 0
    for t in range(limits.size):
        limits[t] = limit
    for end in tests.ties.run_ends[tests.ties.first[test] : tests.ties.last[test]]:
        for t in range(start + 1, end):
            limits[t] = limit + minimum(t - start, end - t) / smallest + 4 * GAP_TOLERANCE
        start = widen(end)


@inlined
def _one_row_back(lattice: Lattice, line: int, group: int) -> tuple[int, float]:
    """The line with one row less of a group, and its weight. Under a weight of zero, any finite values will do."""
    if group >= lattice.sizes.size:
        return 0, 0.0
    place = lattice.places[np.uint64((line - lattice.strides[group]) & (lattice.places.size - 1))]
    return place, float(lattice.counts[group])


@inlined
def _fill_line(lattice: Lattice, line: int, t: int, lowest: float, highest: float, band: float) -> None:
    """Of a line that starts after t rows, and in which the other groups' ECDFs have this range."""
    size, limits, ring, slot = lattice.sizes[0], lattice.limits, lattice.ring, line & (lattice.places.size - 1)
    first, last = maximum(int((highest - band) * size + 1), 0), minimum(int((lowest + band) * size), size)
    (a, weight_a), (b, weight_b) = _one_row_back(lattice, line, 1), _one_row_back(lattice, line, 2)
    c, weight_c = _one_row_back(lattice, line, 3)
    for group in range(4, lattice.sizes.size):
        (d, weight_d), spare = _one_row_back(lattice, line, group), ring.size - (size + 1) * DOUBLES
        for at in range(first * DOUBLES, (last + 1) * DOUBLES, DOUBLES):
            store(ring, spare + at, load(ring, c + at) * weight_c + load(ring, d + at) * weight_d)
        c, weight_c = spare, 1.0
    lattice.places[np.uint64(slot)] = own = slot * (size + 1) * DOUBLES
    reached = outside = splat(ring, SCALE)
    k, count, step = first, splat(ring, first), 1 / size
    # A loop of fixed length is quicker than two that leave out the band.
    for at in range(own, own + (size + 1) * DOUBLES, DOUBLES):
        store(ring, at, outside)
    while k <= last:
        at, ecdf = k * DOUBLES, count * step
        gap = maximum(ecdf, splat(ring, highest)) - minimum(ecdf, splat(ring, lowest))
        others = load(ring, a + at) * weight_a + load(ring, b + at) * weight_b + load(ring, c + at) * weight_c
        mean = (reached * count + others) * lattice.inverses[np.uint64(t + k)]
        reached = where_below(gap, load(limits, t * DOUBLES + at), mean, outside)
        store(ring, own + at, reached)
        k, count = k + 1, count + 1.0


@subroutine
def _walk(lattice: Lattice, stop: np.ndarray, out: np.ndarray) -> None:
    sizes, counts, places, t = lattice.sizes, lattice.counts, lattice.places, 0
    n_lines, top, bottom = lattice.strides[-1] * (sizes[-1] + 1), 0.0, 0.0
    for line in range(n_lines):
        if counts[1] < sizes[1] and line:
            t, counts[1] = t + 1, counts[1] + 1
        elif line:
            group = 1
            while counts[group] == sizes[group]:
                t, counts[group], group = t - counts[group], 0, group + 1
            t, counts[group], top, bottom = t + 1, counts[group] + 1, 0.0, 1.0
            for group in range(2, sizes.size):
                top, bottom = maximum(top, counts[group] / sizes[group]), minimum(bottom, counts[group] / sizes[group])
            if is_set(stop):
                return
        ecdf, band = counts[1] / sizes[1], lattice.widest[np.uint64(t)] + ROUNDING
        if maximum(top, ecdf) - minimum(bottom, ecdf) < band:
            _fill_line(lattice, line, t, minimum(bottom, ecdf), maximum(top, ecdf), band)
        else:
            places[np.uint64(line & (places.size - 1))] = places.size * (sizes[0] + 1) * DOUBLES
    store(out, 0, load(lattice.ring, places[(n_lines - 1) & (places.size - 1)] + sizes[0] * DOUBLES))


@kernel
def _walk_all(tests: Tests, lattice: Lattice, stop: np.ndarray, out: np.ndarray) -> None:
    limits, widest, smallest = lattice.limits, lattice.widest, lattice.sizes[0]
    for size in lattice.sizes:
        smallest = minimum(smallest, size)
    for start in range(0, tests.statistic.size, DOUBLES):
        for lane in range(DOUBLES):
            _set_limits(tests, minimum(start + lane, tests.statistic.size - 1), smallest, limits[:, lane])
        for t in range(widest.size):
            own = load(limits, t * DOUBLES)
            for k in range(1, lattice.sizes[0] + 1):
                own = maximum(own, load(limits, (t + k) * DOUBLES))
            widest[t] = minimum(highest_lane(own), 2.0)
        for group in range(lattice.counts.size):
            lattice.counts[group] = 0
        _walk(lattice, stop, out[start:])


def _one_design(tests: Tests, stop: np.ndarray) -> np.ndarray:
    """Lines run along the second largest group, so that they are long and the ring is short."""
    sizes, count = tests.sizes(0), tests.statistic.size
    sizes, n = np.r_[sizes[-2::-1], sizes[-1]], int(sizes.sum())
    strides = np.cumprod(np.r_[1, 1, sizes[1:-1] + 1])
    n_lines = 1 << int(strides[-1]).bit_length()
    limits, ring = (aligned_empty((*shape, DOUBLES), np.float64) for shape in [(n + 1,), (n_lines + 2, sizes[0] + 1)])
    ring[:] = SCALE
    by_rows = np.empty(n + 1 - sizes[0]), np.r_[0, 1 / np.arange(1, n + 1)]
    lattice = Lattice(sizes, strides, np.zeros_like(sizes), limits, *by_rows, ring, np.zeros(n_lines, np.int64))
    # Lanes with like bands waste least on each other, and the longest run widens a band most.
    tie_summaries(tests.ties, ties := np.empty((count, 4), np.int64))
    order = np.argsort(tests.statistic + (n - ties[:, 1] - ties[:, 2]) // 2 * (ties[:, 0] > 0) / sizes.min())
    found, scaled = np.zeros(count + DOUBLES), np.empty(count)
    _walk_all(tests.take(order), lattice, stop, found)
    scaled[order] = found[:count]
    with np.errstate(divide="ignore"):
        log_pvalue = np.where(scaled > 1, np.log(scaled / SCALE), np.log(scaled) - math.log(SCALE))
    return np.where(log_pvalue < SMALLEST_LATTICE_LOG, np.nan, np.minimum(log_pvalue, 0.0))


def lattice_tails(tests: Tests, stop: np.ndarray) -> np.ndarray:
    return np.concatenate([_one_design(tests.take(part), stop) for part in tests.by_design()])
