"""Exact two-group p-values, conditional on the ties: chooses the walk that suits the tail."""

import math

import numpy as np

from gpuks._native.jit import kernel, subroutine
from gpuks._native.vectors import VECTOR_BYTES, is_set
from gpuks._null.band import count_tests, run_end, smallest_numerator, widest_variance
from gpuks._null.binomial import PAD, TABLE_ROWS, log_factorials, log_hypergeometric
from gpuks._null.bulk_walk import SHORT_RUN, stay_probability
from gpuks._null.tail_walk import log_exit_probability

# Above this p-value, one minus the probability of staying keeps ten digits.
SMALLEST_BULK_PVALUE = 1e-4
# The bulk walk is not tried on a band wider than this many standard deviations on each side.
WIDEST_BULK_BAND = 4.6
# Leaving upwards and leaving downwards are negatively correlated (the FKG inequality), so below this
# p-value the sum of the two sides is too large by a share of under 1e-11.
LARGEST_ONE_SIDED_PVALUE = 2e-11


@subroutine
def _likeliest_exit(
    n1: int, n: int, c: int, run_ends: np.ndarray, first: int, last: int, table: np.ndarray
) -> float:
    """The log-probability of a likely cell outside the band: a quick lower bound on the p-value."""
    n_tests, best = count_tests(n, first, last), -np.inf
    stride = n_tests // 16 + 1
    for run in range(n_tests - 1, -stride, -stride):
        t = run_end(run_ends, first, last, max(run, 0))
        for size in (n1, n - n1):
            best = max(best, log_hypergeometric(t, math.ceil((t * size + c) / n), size, n, table))
    return best


@subroutine
def log_exact_tail(
    n1: int, n: int, c: int, run_ends: np.ndarray, first: int, last: int, table: np.ndarray,
    cells: np.ndarray, stop: np.ndarray,
) -> float:  # fmt: skip
    """log P(numerator >= c) for a smaller group of n1 among n rows."""
    if c == 0:
        return 0.0
    if count_tests(n, first, last) == 0:
        return -np.inf
    span = (cells.size - SHORT_RUN * SHORT_RUN) // (6 * PAD) * PAD
    if (c / n) ** 2 <= WIDEST_BULK_BAND**2 * widest_variance(n1, n, run_ends, first, last):
        pvalue = 1 - stay_probability(n1, n, c, run_ends, first, last, cells, span, stop)
        if pvalue >= SMALLEST_BULK_PVALUE:
            return math.log(pvalue)
    limit = math.log(LARGEST_ONE_SIDED_PVALUE)
    two_sided = _likeliest_exit(n1, n, c, run_ends, first, last, table) > limit - 3
    if not two_sided:
        up = log_exit_probability(n1, n, c, run_ends, first, last, two_sided, table, cells, span, stop)
        down = log_exit_probability(n - n1, n, c, run_ends, first, last, two_sided, table, cells, span, stop)
        either = np.logaddexp(up, down)
        if either <= limit:
            return either
        two_sided = True
    return min(
        log_exit_probability(n1, n, c, run_ends, first, last, two_sided, table, cells, span, stop), 0.0
    )


def walk_scratch(n: int) -> np.ndarray:
    """Aligned scratch space for walks over at most n rows.

    No walk holds cells more than 14 standard deviations (each at most sqrt(n) / 2) from its centre.
    """
    span = min(n, int(32 * math.sqrt(n)) + 512) + 8 * PAD
    cells = np.empty(SHORT_RUN * SHORT_RUN + 6 * span + VECTOR_BYTES)
    return cells[-cells.ctypes.data % VECTOR_BYTES // cells.itemsize :]


@kernel
def _exact_tails(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    table: np.ndarray, cells: np.ndarray, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for i in range(out.size):
        n1, n2 = sizes[i, 0], sizes[i, 1]
        c = smallest_numerator(statistic[i], n1, n2)
        out[i] = log_exact_tail(n1, n1 + n2, c, run_ends, first[i], last[i], table, cells, stop)
        if is_set(stop):
            return


def exact_log_pvalues(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Natural logs of the p-values. `sizes` is (tests, 2), the smaller group first."""
    out = np.empty(statistic.size)
    cells = walk_scratch(int(sizes.sum(axis=1).max()))
    _exact_tails(statistic, sizes, run_ends, first, last, log_factorials(TABLE_ROWS), cells, stop, out)
    return out


@kernel
def _walk_costs(
    sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray, out: np.ndarray
) -> None:
    for i in range(out.size):
        n1, n = sizes[i, 0], sizes[i, 0] + sizes[i, 1]
        deviation = math.sqrt(widest_variance(n1, n, run_ends, first[i], last[i])) + 1
        n_tests = count_tests(n, first[i], last[i])
        steps = float(n_tests)
        if first[i] < last[i] and n_tests > 0:
            between = run_ends[last[i] - 2] - run_ends[first[i]] + 1
            steps = min(float(between), n_tests * 4 * deviation)
        out[i] = steps * deviation


def walk_costs(sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Steps times the null standard deviation of k, which sets the width of the cells that matter.

    It depends on the group sizes and the ties alone, and is about n**1.5 / 4 at worst.
    """
    out = np.empty(first.size)
    _walk_costs(sizes, run_ends, first, last, out)
    return out
