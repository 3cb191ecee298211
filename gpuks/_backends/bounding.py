"""The choices that define the bounds. Any would give valid ones; all backends make the same, and so agree."""

import numpy as np

# How many heights of the image are tried. The first covers the likeliest corner; each next one is higher.
N_HEIGHTS = 12
FIRST_RISE = 0.02
# With this few runs, the sum of the tails at each run end is also tried.
FEW_RUNS = 64
# A pair gets its exact tail if its bound is at least this share of the sum, and it has at most so many rows.
EXACT_PAIR_SHARE = 1e-3
EXACT_PAIR_ROWS = 50_000


def with_margin(log_bound: np.ndarray, log_factorial: np.ndarray) -> np.ndarray:
    """Raise a bound by more than differences of log-factorials this large can be rounded by."""
    return np.minimum(log_bound + 1e-12 + 4e-15 * log_factorial, 0.0)


def distinct_pairs(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of group sizes, those with the heaviest tails first, and how often each occurs."""
    distinct, counts = np.unique(sizes, return_counts=True)
    a, b = np.triu_indices(distinct.size)
    repeats = np.where(a == b, counts[a] * (counts[a] - 1) // 2, counts[a] * counts[b])
    pairs = np.column_stack([distinct[a], distinct[b]])[repeats > 0]
    order = np.argsort(pairs.prod(axis=1) / pairs.sum(axis=1), kind="stable")
    return pairs[order], repeats[repeats > 0][order]
