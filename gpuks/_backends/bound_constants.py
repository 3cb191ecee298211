"""The choices that define the bounds. Any would give valid ones; all backends make the same, and so agree.

kernels/bound_constants.cuh repeats them.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# A hypergeometric tail is summed until a geometric series, which covers the rest, is under this share of it.
TAIL_REMAINDER = 0.071
# The heights of the image that are tried, as logs, above the one that covers the corner for which it was placed.
# The first stands for no image.
HEIGHTS = (-math.inf, 0.02, 0.06, 0.15, 0.35, 0.8, 1.6, 4.0)
# No image is tried only if the smaller group has at most this many rows, plus so many for each squared standard
# deviation of the gap, where the image is placed. With more, a path that leaves passes too many corners.
PLAIN_ROWS = (32, 6)
# Where a pair has so many corners, those of the first rows get the rough bound, if that is negligible. How many rows
# is found by shrinking them by this factor.
MANY_CORNERS = 48
EARLY_SHRINK = 0.8
# With this few runs, each run end is read on its own. More are gathered into about as many blocks.
FEW_RUNS = 64
# A run end costs little with at most so many groups, and then so many runs are still few.
FEW_GROUPS, FEW_GROUPS_RUNS = 4, 192
# In a column of many runs, a group is conditioned on if it expects at most this many rows outside the long run,
# and the bound so far is above the second figure.
FEW_ROWS = 12
SMALLEST_CONDITIONED_LOG = -35.0
# Ladders of a pair's rows start with steps of this many standard deviations, which grow by these factors:
# the second once they add nothing.
LADDER_STEP = 0.5
LADDER_GROWTH = (1.08, 1.6)
# A group's count is taken in strides of at least a standard deviation over this.
STRIDES_PER_DEVIATION = 12
# The rough bound cuts a stretch into slices at these shares of it, and tilts a row by at most so much.
SLICES = (1.0, 0.88, 0.7, 0.42, 0.0)
LARGEST_TILT = 25.0
# Terms this far below the sum, in logs, get a rough bound: a level of a ladder or a side of a pair, the first rows,
# and a stride.
NEGLIGIBLE_LEVEL = 4.0
NEGLIGIBLE_EARLY = 2.5
NEGLIGIBLE_STRIDE = 8.0
# A pair is negligible under the sum over this share of the ordered pairs, or over so many if that is more. Few lie
# near that floor.
SHARE_OF_PAIRS, FEWEST_PAIRS = 0.4, 20
# A group is conditioned on only if its pairs come within this of the sum, in logs.
NEGLIGIBLE_GROUP = 1.5
# More than the rounding of a difference of ECDF values, so that a count on the edge is taken as outside.
EDGE_TOLERANCE = 2.0**-48
_TABLE_STEP = 32_768


class Classes(NamedTuple):
    """Groups of one size have the same tails. A pair belongs to its smaller group."""

    sizes: np.ndarray  # distinct, ascending
    counts: np.ndarray

    @staticmethod
    def of(sizes: np.ndarray) -> "Classes":
        return Classes(*np.unique(sizes, return_counts=True))


@lru_cache(maxsize=2)
def _log_factorials(length: int) -> np.ndarray:
    n = np.arange(_TABLE_STEP, length, dtype=float)
    stirling = (n + 0.5) * np.log(n) - n + 0.5 * math.log(2 * math.pi) + 1 / (12 * n)
    return np.concatenate([np.fromiter(map(math.lgamma, range(1, _TABLE_STEP + 1)), float), stirling])


def log_factorials(n: int) -> np.ndarray:
    """log(0!), ..., log(n!) at least, in a length that similar calls share."""
    return _log_factorials((n // _TABLE_STEP + 1) * _TABLE_STEP)


def with_margin(log_bound: np.ndarray | float, log_factorial: np.ndarray) -> np.ndarray:
    """Raise a bound by more than differences of log-factorials this large can be rounded by."""
    return np.minimum(log_bound + 1e-12 + 4e-15 * log_factorial, 0.0)
