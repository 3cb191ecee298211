"""The band of the two-group lattice.

After t of n sorted rows, k of them from the group of n1, the ECDFs differ by |k n - t n1| / (n1 n2).
A path is inside the band while that numerator is below c. A tie pattern is the slice
run_ends[first:last], whose final entry is n; an empty slice stands for a column without ties.
"""

import math

import numpy as np

from gpuks._native.jit import subroutine
from gpuks._native.vectors import maximum


@subroutine
def smallest_numerator(statistic: float, n1: int, n2: int) -> int:
    """The least c for which c / (n1 n2) is at least the statistic."""
    denominator = float(n1 * n2)
    c = maximum(int(statistic * denominator) - 1, 0)
    while c / denominator < statistic:
        c += 1
    return c


@subroutine
def band(t: int, c: int, n1: int, n: int) -> tuple[int, int]:
    """The lowest and highest k inside the band. Below MAX_ROWS the float divisions round safely."""
    return math.floor((t * n1 - c) / n) + 1, math.ceil((t * n1 + c) / n) - 1


@subroutine
def count_tests(n: int, first: int, last: int) -> int:
    """How many run ends lie before the final one, where the ECDFs always meet."""
    return n - 1 if first == last else last - first - 1


@subroutine
def run_end(run_ends: np.ndarray, first: int, last: int, run: int) -> int:
    return run + 1 if first == last else np.int64(run_ends[np.uint64(first + run)])


@subroutine
def widest_variance(n1: int, n: int, run_ends: np.ndarray, first: int, last: int) -> float:
    """The largest null variance of k at any run end, which is at the one nearest the middle."""
    widest = n * n / 4
    if first < last:
        low, high = first, last - 1
        while low < high:
            middle = (low + high) // 2
            if 2 * run_ends[middle] < n:
                low = middle + 1
            else:
                high = middle
        above, below = float(run_ends[low]), float(run_ends[low - 1] if low > first else 0)
        widest = maximum(above * (n - above), below * (n - below))
    return widest / n * (n1 / n) * (1 - n1 / n)
