"""A rough upper bound on a pair of groups' tail, in constant time, which shows that most pairs cannot matter.

Give each row a uniform value. Two ECDFs' difference at u, over 1 - u, is then a martingale, and Doob's inequality
bounds it on each slice of u. docs/pvalues.md has the proof.
"""

import math

import numpy as np

from gpuks._backends.bound_constants import LARGEST_TILT, SLICES
from gpuks._backends.cpu.native.jit import subroutine
from gpuks._backends.cpu.native.vectors import maximum, minimum
from gpuks._backends.cpu.tails.binomial import log_add


@subroutine
def _log_chernoff(ahead: int, behind: int, gap: float, u: float) -> float:
    """For the shares of two groups' values that lie below u. Any tilt gives a bound; Newton's steps make it tight."""
    tilt = ahead * math.log1p(gap / (u * (1 - u) * (1 + ahead / behind)))
    for _ in range(2):
        up, down = u * math.exp(tilt / ahead), u * math.exp(-tilt / behind)
        up, down = up / (1 - u + up), down / (1 - u + down)
        tilt += (gap - up + down) / (up * (1 - up) / ahead + down * (1 - down) / behind)
        tilt = minimum(maximum(tilt, 0.0), LARGEST_TILT * ahead)
    first, second = u * math.expm1(tilt / ahead), u * math.expm1(-tilt / behind)
    return ahead * math.log1p(first) + behind * math.log1p(second) - tilt * gap


@subroutine
def log_rough_exit(ahead: int, behind: int, gap: float, stretch: int, whole: int, floor: float) -> float:
    """Bounds what `log_upper_exit` does, or gives up with infinity once that exceeds `floor`."""
    total = -np.inf
    # A longer stretch counts as both halves of the column. Read from the other end, the other group is ahead.
    for half in range(2 if stretch > (whole + 1) // 2 else 1):
        first, second = (behind, ahead) if half else (ahead, behind)
        u = minimum(stretch, (whole + 1) // 2) / whole
        for i in range(len(SLICES) - 1):
            end, start = u * SLICES[i], u * SLICES[i + 1]
            total = log_add(total, math.log(2) + _log_chernoff(first, second, gap * (1 - end) / (1 - start), end))
            if not total <= floor:
                return np.inf
    return total
