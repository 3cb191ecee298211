"""The band of the two-group lattice.

After t of n sorted rows, k of them from the group of n1, the ECDFs differ by |k n - t n1| / (n1 n2).
A path is inside the band while that numerator is below c. A tie pattern is the slice
run_ends[first:last], whose final entry is n; an empty slice stands for a column without ties.
"""

import numpy as np

from gpuks._backends.cpu.native.jit import subroutine, widen
from gpuks._backends.cpu.native.vectors import maximum, minimum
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
def clamped_edges(t: float, n1: int, n: int, c: int) -> tuple[float, float]:
    """The same, but never beyond the counts that there are."""
    low, high = _edges(t, float(c), float(n1), float(n))
    return maximum(low, 0.0), minimum(high, float(n1))


@subroutine
def list_gate_times(n1: int, n: int, c: int, ties: TiePatterns, test: int, may_halve: bool, gates: np.ndarray) -> int:
    """Fills the first line of `gates` with the run ends that bind, and uses the others. Returns how many.

    As k never falls, only the first run end with a given lowest k binds, and only the last with a given highest k.
    With n1 the smaller group, that leaves at most two gates for each of its rows. If `may_halve`, a column without
    ties gets only those of its first half, and the middle.
    """
    times, edges, ends = gates[0], gates[1], ties.run_ends[ties.first[test] : ties.last[test]]
    halved = may_halve and ends.size == 0
    count = ends.size or (n // 2 if halved else n)
    for i in range(count):
        times[i] = ends[i] if ends.size else i + 1
    for i in range(count):
        # The low bits show whether an edge has moved, unless the run is too long for them.
        low, high = clamped_edges(float(times[i]), n1, n, c)
        edges[i] = (np.int32(low) << 16) + (np.int32(high) & 0xFFFF)
    binds, later_edges, later_times = gates[2], edges[1:], times[1:]
    for i in range(count - 1):
        own = (edges[i] ^ later_edges[i]) | -np.int32(later_times[i] - times[i] > 0xFFFF)
        binds[i] = ((own & 0xFFFF) != 0) + 2 * (own >> 16 != 0)
    kept, risen = 0, widen(edges[0] >> 16 != 0 or times[0] > 0xFFFF)
    for i in range(count - 1):
        times[np.uint64(kept)] = times[i]
        kept, risen = kept + ((binds[i] | risen) & 1), binds[i] >> 1
    times[np.uint64(kept)] = n // 2
    return kept + halved


@subroutine
def list_gates(n1: int, n: int, c: int, ties: TiePatterns, test: int, may_halve: bool, gates: np.ndarray) -> int:
    """Fills the three lines of `gates` with (t, lowest k, highest k)."""
    count, times, lows, highs = list_gate_times(n1, n, c, ties, test, may_halve, gates), gates[0], gates[1], gates[2]
    for i in range(count):
        lows[i], highs[i] = _edges(float(times[i]), float(c), float(n1), float(n))
    return count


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
