"""Proven upper bounds on p-values: two groups by images, and more as a sum over their pairs."""

import math

import numpy as np

from gpuks._backends.bounding import EXACT_PAIR_ROWS, EXACT_PAIR_SHARE, FEW_RUNS, N_HEIGHTS, distinct_pairs, with_margin
from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import is_set, maximum, minimum
from gpuks._backends.cpu.tails.band import pair_sizes, smallest_numerator
from gpuks._backends.cpu.tails.binomial import TABLE_ROWS, log_add, log_factorials
from gpuks._backends.cpu.tails.images import log_stretch_bound, log_upper_tail
from gpuks._backends.cpu.tails.two_groups import exact_tails
from gpuks._backends.interface import Tests, TiePatterns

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
def _two_group_bounds(tests: Tests, table: np.ndarray, missed: np.ndarray, stop: np.ndarray, out: np.ndarray) -> None:
    run_ends, first, last = tests.ties
    for i in range(out.size):
        n1, n = pair_sizes(tests, i)
        c = smallest_numerator(tests.statistic[i], n1, n - n1)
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
    tests: Tests, pairs: np.ndarray, n: int, table: np.ndarray, missed: np.ndarray, stop: np.ndarray, out: np.ndarray
) -> None:
    """`out` is (tests, pairs). Pairs come smallest first, so the sum so far says which are negligible."""
    statistic, (run_ends, first, last) = tests.statistic, tests.ties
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


def two_group_bounds(tests: Tests, stop: np.ndarray) -> np.ndarray:
    rows = tests.rows()
    table = _table(int(rows.max()))
    out = np.empty(rows.size)
    _two_group_bounds(tests, table, np.empty(N_HEIGHTS + 1), stop, out)
    return with_margin(out, table[rows])


def several_group_bounds(tests: Tests, stop: np.ndarray) -> np.ndarray:
    sizes = tests.sizes(0)
    pairs, repeats = distinct_pairs(sizes)
    n = int(sizes.sum())
    table = _table(n)
    out = np.empty(tests.statistic.size)
    step = max(TABLE_ENTRIES // len(pairs), 1)
    for start in range(0, out.size, step):
        part = np.arange(start, min(start + step, out.size))
        tails = np.empty((part.size, len(pairs)))
        pair_bounds(tests.take(part), pairs, n, table, np.empty(N_HEIGHTS + 1), stop, tails)
        terms = tails + np.log(repeats)
        matters = terms > np.logaddexp.reduce(terms, axis=1, keepdims=True) + math.log(EXACT_PAIR_SHARE)
        test, pair = map(np.ascontiguousarray, np.nonzero(matters & (pairs.sum(axis=1) <= EXACT_PAIR_ROWS)))
        if test.size:
            # Ties only remove places where the gap is read, so the tail without ties is a bound too.
            exact = exact_tails(Tests(tests.statistic[part][test], pairs, pair, TiePatterns.untied(test.size)), stop)
            tails[test, pair] = np.minimum(tails[test, pair], exact + 1e-10)
        out[part] = np.logaddexp.reduce(tails + np.log(repeats), axis=1)
    return with_margin(out, table[n])
