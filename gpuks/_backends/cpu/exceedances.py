"""Which permutations of the labels over the sorted positions reach each column's statistic.

The gap along a permuted path does not depend on the column, so it is computed once and then read at
each column's own run ends, with permutations in the vector lanes.
"""

import numpy as np

from gpuks._backends.cpu.native.jit import kernel
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    aligned_empty,
    at_least,
    is_set,
    load,
    maximum,
    minimum,
    splat,
    store,
    to_doubles,
)
from gpuks._backends.cpu.resampling import draw, permute_labels, split_mix
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Tests
from gpuks._backends.resampling import URN_GROUPS
from gpuks._limits import GAP_TOLERANCE

# A column checks after this many run ends whether every lane that can reach its statistic has.
RUNS_PER_CHECK = 32


@kernel
def urn_gaps(
    sizes: np.ndarray,
    seed: np.uint64,
    first: int,
    streams: np.ndarray,
    urn: np.ndarray,
    stop: np.ndarray,
    gaps: np.ndarray,
    largest: np.ndarray,
) -> None:
    """For a few groups: draws the paths too in the lanes. The shares left in the urn differ as the ECDFs do.

    `urn` is (groups, 2, lanes): what is left of each group and those before it, and one over its size.
    """
    n = 0
    for group in range(sizes.size):
        n += sizes[group]
        store(urn, 2 * group * DOUBLES, splat(urn, n))
        store(urn, (2 * group + 1) * DOUBLES, splat(urn, 1 / sizes[group]))
    for lane in range(DOUBLES):
        streams[lane] = split_mix(seed, first + lane)
    zero = widest = splat(urn, 0.0)
    stream = load(streams, 0)
    for t in range(n):
        ball = to_doubles(draw(stream, t, n - t))
        earlier, highest, lowest = zero, zero, splat(urn, 1.0)
        at = 0
        while at < urn.size:
            total = load(urn, at)
            # One less if the ball is below it. A select would become a masked store, which is slow to reread.
            total = maximum(minimum(ball, total), total - 1.0)
            store(urn, at, total)
            left = (total - earlier) * load(urn, at + DOUBLES)
            earlier, highest, lowest = total, maximum(highest, left), minimum(lowest, left)
            at += 2 * DOUBLES
        widest = maximum(widest, highest - lowest)
        if gaps.size:
            store(gaps, t * DOUBLES, highest - lowest)
        if is_set(stop):
            return
    store(largest, 0, widest)


@kernel
def shuffled_gaps(
    codes: np.ndarray,
    inverse: np.ndarray,
    seed: np.uint64,
    first: int,
    partners: np.ndarray,
    path: np.ndarray,
    counts: np.ndarray,
    highest: np.ndarray,
    before: np.ndarray,
    gaps: np.ndarray,
    largest: np.ndarray,
) -> None:
    """For many groups: a lane at a time, by the two scans of the statistic."""
    for lane in range(DOUBLES):
        permute_labels(codes, seed, first + lane, partners, path)
        for group in range(counts.size):
            counts[group] = 0.0
        top = 0.0
        for t in range(path.size):
            count, step = counts[path[t]], inverse[path[t]]
            counts[path[t]] = count + 1
            before[t] = count * step
            highest[t] = top = maximum((count + 1) * step, top)
        lowest, widest = 1.0, 0.0
        for back in range(path.size):
            at = np.uint64(path.size - 1 - back)
            highest[at] = gap = highest[at] - lowest
            lowest, widest = minimum(before[at], lowest), maximum(gap, widest)
        largest[lane] = widest
        for t in range(gaps.shape[0]):
            gaps[t, lane] = highest[t]


@kernel
def read_gaps(gaps: np.ndarray, largest: np.ndarray, tests: Tests, out: np.ndarray) -> None:
    """Sets a bit of each test's byte for each lane that reaches its statistic at one of its run ends."""
    statistic, (run_ends, first, last) = tests.statistic, tests.ties
    for test in range(statistic.size):
        limit, run, end = statistic[test] - GAP_TOLERANCE, first[test], last[test]
        possible = at_least(load(largest, 0), limit)
        reached = possible if run == end else 0
        while run < end and reached != possible:
            widest, check = splat(gaps, 0.0), minimum(run + RUNS_PER_CHECK, end)
            while run < check:
                widest = maximum(widest, load(gaps, (run_ends[np.uint64(run)] - 1) * DOUBLES))
                run += 1
            reached |= at_least(widest, limit)
        out[test] = reached


def exceedances(tests: Tests, seed: int, words: range, stop: np.ndarray) -> np.ndarray:
    sizes, ties = tests.sizes(0), tests.ties
    n, state = int(sizes.sum()), np.uint64(seed)
    # Without ties only each path's largest gap is read.
    gaps = aligned_empty((n if (ties.first < ties.last).any() else 0, DOUBLES), np.float64)
    largest = np.empty(DOUBLES)
    if sizes.size <= URN_GROUPS:
        fill, given = urn_gaps, [sizes]
        scratch = [np.empty(DOUBLES, np.uint64), aligned_empty((sizes.size, 2, DOUBLES), np.float64), stop]
    else:
        codes = np.repeat(np.arange(sizes.size, dtype=np.uint16), sizes)
        fill, given = shuffled_gaps, [codes, 1 / sizes]
        scratch = [np.empty(n, np.uint32), np.empty_like(codes), np.empty(sizes.size), *np.empty((2, n))]
    batches = range(words.start * PERMUTATIONS_PER_WORD, words.stop * PERMUTATIONS_PER_WORD, DOUBLES)
    out = np.empty((len(batches), tests.statistic.size), np.uint8)
    for first, line in zip(batches, out, strict=True):
        if stop[0]:
            raise KeyboardInterrupt
        fill(*given, state, first, *scratch, gaps, largest)
        read_gaps(gaps, largest, tests, line)
    return np.ascontiguousarray(out.T).view("<u4")
