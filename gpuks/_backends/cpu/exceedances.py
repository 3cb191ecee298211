"""Which permutations of the labels over the sorted positions reach each column's statistic.

The gap along a permuted path does not depend on the column, so it is computed once and then read at
each column's own run ends, with permutations in the vector lanes.
"""

import numpy as np

from gpuks._backends.cpu.resampling import permute_labels
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, TiePatterns
from gpuks._limits import GAP_TOLERANCE
from gpuks._native.jit import kernel, subroutine
from gpuks._native.vectors import DOUBLES, at_least, is_set, load, maximum, splat

# A column checks after this many run ends whether every lane that can reach its statistic has.
RUNS_PER_CHECK = 32


@subroutine
def _path_gaps(
    path: np.ndarray, inverse: np.ndarray, counts: np.ndarray, highest: np.ndarray, before: np.ndarray
) -> float:
    """Leave the gap after each position in `highest`, by the two scans of the statistic; return the largest."""
    for group in range(counts.size):
        counts[group] = 0.0
    top = 0.0
    for t in range(path.size):
        count, step = counts[path[t]], inverse[path[t]]
        counts[path[t]] = count + 1
        before[t] = count * step
        ecdf = (count + 1) * step
        highest[t] = top = ecdf if ecdf > top else top
    lowest, largest = 1.0, 0.0
    for back in range(path.size):
        t = np.uint64(path.size - 1 - back)
        highest[t] = gap = highest[t] - lowest
        largest = gap if gap > largest else largest
        lowest = before[t] if before[t] < lowest else lowest
    return largest


@subroutine
def _reached(gaps: np.ndarray, run_ends: np.ndarray, limit: float, possible: int) -> int:
    largest, reached = splat(gaps, 0.0), 0
    for start in range(0, run_ends.size, RUNS_PER_CHECK):
        for end in run_ends[start : start + RUNS_PER_CHECK]:
            largest = maximum(largest, load(gaps, (end - 1) * DOUBLES))
        reached = at_least(largest, limit)
        if reached == possible:
            break
    return reached


@kernel
def _exceedances(
    codes: np.ndarray, inverse: np.ndarray, seed: np.uint64, first_permutation: int, statistic: np.ndarray,
    run_ends: np.ndarray, first: np.ndarray, last: np.ndarray, partners: np.ndarray, path: np.ndarray,
    counts: np.ndarray, scans: np.ndarray, gaps: np.ndarray, largest: np.ndarray, stop: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """`out` is (tests, bytes). `gaps` is (rows, lanes), or empty if no column has ties."""
    for batch in range(out.shape[1]):
        for lane in range(DOUBLES):
            permute_labels(codes, seed, first_permutation + batch * DOUBLES + lane, partners, path)
            largest[lane] = _path_gaps(path, inverse, counts, scans[0], scans[1])
            for t in range(gaps.shape[0]):
                gaps[t, lane] = scans[0, t]
            if is_set(stop):
                return
        for test in range(statistic.size):
            limit = statistic[test] - GAP_TOLERANCE
            reached = at_least(load(largest, 0), limit)
            if reached and first[test] < last[test]:
                reached = _reached(gaps, run_ends[first[test] : last[test]], limit, reached)
            out[test, batch] = reached


def exceedances(
    sizes: np.ndarray, statistic: np.ndarray, ties: TiePatterns, seed: int, words: range, stop: np.ndarray
) -> np.ndarray:
    codes = np.repeat(np.arange(sizes.size, dtype=np.uint16), sizes)
    n = codes.size
    gaps = np.empty((n if (ties.first < ties.last).any() else 0, DOUBLES))
    out = np.empty((statistic.size, len(words) * PERMUTATIONS_PER_WORD // DOUBLES), np.uint8)
    _exceedances(
        codes, 1 / sizes, np.uint64(seed), words.start * PERMUTATIONS_PER_WORD, statistic, ties.run_ends,
        ties.first, ties.last, np.empty(n, np.uint32), np.empty_like(codes), np.empty(sizes.size),
        np.empty((2, n)), gaps, np.empty(DOUBLES), stop, out,
    )  # fmt: skip
    return out.view("<u4")
