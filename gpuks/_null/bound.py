"""Proven upper bounds on p-values: two groups by images, and more as a sum over their pairs."""

import math

import numpy as np

from gpuks._native.jit import kernel, subroutine, widen
from gpuks._native.vectors import is_set, maximum, minimum
from gpuks._null.band import smallest_numerator
from gpuks._null.binomial import TABLE_ROWS, log_add, log_factorials
from gpuks._null.images import N_HEIGHTS, log_stretch_bound, log_upper_tail
from gpuks._null.two_groups import exact_log_pvalues

# With this few runs, the sum of the tails at each run end is also tried.
FEW_RUNS = 64
# A pair gets its exact tail if its bound is at least this share of the sum, and it has at most so many rows.
EXACT_PAIR_SHARE = 1e-3
EXACT_PAIR_ROWS = 50_000
# (tests, pairs) tables are made this many entries at a time.
TABLE_ENTRIES = 1 << 16


@subroutine
def _stretches(n: int, run_ends: np.ndarray, first: int, last: int) -> tuple[int, int]:
    """The numbers of rows before and after the run that spans the middle; (n, 0) if it is short."""
    start = 0
    for run in range(first, last):
        end = widen(run_ends[run])
        if 2 * end >= n:
            return (start, n - end) if 8 * (end - start) >= n else (n, 0)
        start = end
    return n, 0


@kernel
def _two_group_bounds(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    table: np.ndarray, missed: np.ndarray, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for i in range(out.size):
        n1, n = sizes[i, 0], sizes[i, 0] + sizes[i, 1]
        c = smallest_numerator(statistic[i], n1, n - n1)
        if c == 0 or is_set(stop):
            out[i] = 0.0
            continue
        out[i] = -np.inf
        for stretch in _stretches(n, run_ends, first[i], last[i]):
            out[i] = log_add(out[i], log_stretch_bound(n1, n, c, stretch, table, missed))
        if 0 < last[i] - first[i] <= FEW_RUNS:
            union = -np.inf
            for run in range(first[i], last[i] - 1):
                t = widen(run_ends[run])
                for size in (n1, n - n1):
                    union = log_add(union, log_upper_tail(t, math.ceil((t * size + c) / n), size, n, table))
            out[i] = minimum(out[i], union)


@subroutine
def _log_pair_in_stretch(
    n1: int, rows: int, c: int, stretch: int, n: int, floor: float, table: np.ndarray, missed: np.ndarray
) -> float:
    """Bounds a pair's tail within a stretch of all n rows, where the pair has `rows` of them.

    Given how many of the pair's rows fall in the stretch, they are a two-group stretch, whose tail
    grows with that number. The number is hypergeometric, and is rounded up to a ladder of levels.
    """
    most = minimum(stretch, rows)
    ceiling = log_stretch_bound(n1, rows, c, most, table, missed)
    if ceiling <= floor:
        return ceiling
    mean = stretch * rows / n
    rise = maximum(0.6 * math.sqrt(mean * (1 - rows / n) * (1 - stretch / n)), 1.0)
    # One high level is often enough to show that a pair cannot matter.
    high = minimum(mean + 2 * rise * math.sqrt(2 * (ceiling - floor)) + ceiling - floor, most)
    log_higher = log_upper_tail(stretch, int(high) + 1, rows, n, table)
    rough = log_add(log_stretch_bound(n1, rows, c, int(high), table, missed), log_higher + ceiling)
    if rough < floor:
        return rough
    level, total, log_beyond = math.ceil(mean), -np.inf, 0.0
    while level < most and log_beyond + ceiling > maximum(total - 3, floor):
        log_next = log_upper_tail(stretch, level + 1, rows, n, table)
        # The tails are upper bounds to six digits, hence the margin on their difference.
        log_within = log_beyond + math.log(1.00001 - math.exp(log_next - log_beyond))
        total = log_add(total, log_within + log_stretch_bound(n1, rows, c, level, table, missed))
        log_beyond = log_next
        level += int(rise)
        rise *= 1.15
    return minimum(log_add(total, log_beyond + ceiling), ceiling)


@kernel
def pair_bounds(
    statistic: np.ndarray, pairs: np.ndarray, n: int, run_ends: np.ndarray, first: np.ndarray,
    last: np.ndarray, table: np.ndarray, missed: np.ndarray, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """`out` is (tests, pairs). Pairs come smallest first, so the sum so far says which are negligible."""
    for i in range(statistic.size):
        before, after = _stretches(n, run_ends, first[i], last[i])
        total = -np.inf
        for pair in range(pairs.shape[0]):
            n1, rows = pairs[pair, 0], pairs[pair, 0] + pairs[pair, 1]
            c = smallest_numerator(statistic[i], n1, rows - n1)
            if c == 0 or total >= 0 or is_set(stop):
                bound = 0.0
            elif before == n:
                bound = log_stretch_bound(n1, rows, c, rows, table, missed)
            else:
                bound = -np.inf
                for stretch in (before, after):
                    part = _log_pair_in_stretch(n1, rows, c, stretch, n, total - 7, table, missed)
                    bound = log_add(bound, part)
            out[i, pair] = bound
            total = log_add(total, bound)


def _table(n: int) -> np.ndarray:
    """Log-factorials up to n at least, in a length that similar calls share."""
    return log_factorials(-(-n // TABLE_ROWS) * TABLE_ROWS)


def two_group_log_bounds(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Natural logs of the bounds. `sizes` is (tests, 2), the smaller group first."""
    rows = sizes.sum(axis=1)
    table = _table(int(rows.max()))
    out = np.empty(statistic.size)
    _two_group_bounds(statistic, sizes, run_ends, first, last, table, np.empty(N_HEIGHTS + 1), stop, out)
    return _with_margin(out, table[rows])


def _with_margin(log_bound: np.ndarray, log_factorial: np.ndarray) -> np.ndarray:
    """Raise a bound by more than differences of log-factorials this large can be rounded by."""
    return np.minimum(log_bound + 1e-12 + 4e-15 * log_factorial, 0.0)


def _distinct_pairs(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of group sizes, those with the heaviest tails first, and how often each occurs."""
    distinct, counts = np.unique(sizes, return_counts=True)
    a, b = np.triu_indices(distinct.size)
    repeats = np.where(a == b, counts[a] * (counts[a] - 1) // 2, counts[a] * counts[b])
    pairs = np.column_stack([distinct[a], distinct[b]])[repeats > 0]
    order = np.argsort(pairs.prod(axis=1) / pairs.sum(axis=1), kind="stable")
    return pairs[order], repeats[repeats > 0][order]


def several_group_log_bounds(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Natural logs of the bounds for tests that share ascending `sizes`."""
    pairs, repeats = _distinct_pairs(sizes)
    n = int(sizes.sum())
    table = _table(n)
    out = np.empty(statistic.size)
    step = max(TABLE_ENTRIES // len(pairs), 1)
    for start in range(0, statistic.size, step):
        part = slice(start, start + step)
        tails = np.empty((statistic[part].size, len(pairs)))
        missed = np.empty(N_HEIGHTS + 1)
        pair_bounds(statistic[part], pairs, n, run_ends, first[part], last[part], table, missed, stop, tails)
        terms = tails + np.log(repeats)
        matters = terms > np.logaddexp.reduce(terms, axis=1, keepdims=True) + math.log(EXACT_PAIR_SHARE)
        test, pair = np.nonzero(matters & (pairs.sum(axis=1) <= EXACT_PAIR_ROWS))
        if test.size:
            # Ties only remove places where the gap is read, so the tail without ties is a bound too.
            no_ties = np.zeros(test.size, np.int64)
            exact = exact_log_pvalues(statistic[part][test], pairs[pair], run_ends, no_ties, no_ties, stop)
            tails[test, pair] = np.minimum(tails[test, pair], exact + 1e-10)
        out[part] = np.logaddexp.reduce(tails + np.log(repeats), axis=1)
    return _with_margin(out, table[n])
