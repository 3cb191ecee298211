"""The band of the two-group lattice.

After t of n sorted rows, k of them from the group of n1, the ECDFs differ by |k n - t n1| / (n1 n2).
A path is inside the band while that numerator is below c. A tie pattern is the slice
run_ends[first:last], whose final entry is n; an empty slice stands for a column without ties.
"""

import numpy as np

from gpuks._backends.cpu.native.jit import subroutine, widen
from gpuks._backends.cpu.native.vectors import maximum
from gpuks._backends.interface import Tests, TiePatterns


@subroutine
def pair_sizes(tests: Tests, test: int) -> tuple[int, int]:
    """The rows of the smaller of two groups, and of both."""
    line, larger = tests.design[test], tests.designs.shape[1] - 1
    return tests.designs[line, larger - 1], tests.designs[line, larger - 1] + tests.designs[line, larger]


@subroutine
def smallest_numerator(statistic: float, n1: int, n2: int) -> int:
    """The least c for which c / (n1 n2) is at least the statistic."""
    denominator = float(n1 * n2)
    c = maximum(int(statistic * denominator) - 1, 0)
    while c / denominator < statistic:
        c += 1
    return c


@subroutine
def _edges(t: float, c: float, n1: float, n: float) -> tuple[float, float]:
    """The lowest and highest k inside the band. Below MAX_ROWS the products are exact and the divisions safe."""
    return np.floor((t * n1 - c) / n) + 1, np.ceil((t * n1 + c) / n) - 1


@subroutine
def list_gates(n1: int, n: int, c: int, run_ends: np.ndarray, first: int, count: int, gates: np.ndarray) -> int:
    """Fill the three lines of `gates` with (t, lowest k, highest k) for the run ends that bind. Returns how many.

    Of `count` run ends from `first` on, or of the rows 1..count if `first` is negative. As k never falls,
    only the first run end with a given lowest k binds, and only the last with a given highest k. With n1
    the smaller group, that leaves at most two gates for each of its rows.
    """
    times, lows, highs = gates[0], gates[1], gates[2]
    ends = run_ends[maximum(first, 0) :]
    for i in range(count):
        times[i] = t = ends[i] if first >= 0 else i + 1
        lows[i], highs[i] = _edges(float(t), float(c), float(n1), float(n))
    highs[count] = -1
    kept, previous = 0, -n
    for i in range(count):
        t, low, high = times[i], lows[i], highs[i]
        binds = (low != previous) | (high != highs[i + 1])
        times[np.uint64(kept)], lows[np.uint64(kept)], highs[np.uint64(kept)] = t, low, high
        kept, previous = kept + binds, low
    return kept


@subroutine
def first_run_after(ties: TiePatterns, test: int, time: int) -> int:
    """The place of the first run end beyond a time that is less than the number of rows."""
    low, high = ties.first[test], ties.last[test] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if ties.run_ends[np.uint64(middle)] > time else (middle + 1, high)
    return low


@subroutine
def middle_run(n: int, ties: TiePatterns, test: int) -> tuple[int, int]:
    """The rows before the first run that reaches the middle of a column with ties, and up to its end."""
    low = first_run_after(ties, test, (n - 1) >> 1)
    return widen(ties.run_ends[low - 1]) if low > ties.first[test] else 0, widen(ties.run_ends[low])


@subroutine
def widest_variance(n1: int, n: int, ties: TiePatterns, test: int) -> float:
    """The largest null variance of k at any run end, which is at the one nearest the middle."""
    widest = n * n / 4
    if ties.first[test] < ties.last[test]:
        below, above = middle_run(n, ties, test)
        widest = float(maximum(above * (n - above), below * (n - below)))
    return widest / n * (n1 / n) * (1 - n1 / n)
