"""Exact two-group p-values, conditional on the ties: chooses the walk that suits the tail."""

import math

import numpy as np

from gpuks._native.jit import kernel, subroutine
from gpuks._native.vectors import aligned_empty, is_set, maximum, minimum
from gpuks._null.band import count_tests, run_end, smallest_numerator, widest_variance
from gpuks._null.binomial import PAD, TABLE_ROWS, log_add, log_factorials, log_hypergeometric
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
        t = run_end(run_ends, first, last, maximum(run, 0))
        for size in (n1, n - n1):
            best = maximum(best, log_hypergeometric(t, math.ceil((t * size + c) / n), size, n, table))
    return best


@kernel
def _bulk_pvalues(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    cells: np.ndarray, span: int, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Leaves zero where the band is too wide to try."""
    for i in range(out.size):
        n1, n = sizes[i, 0], sizes[i, 0] + sizes[i, 1]
        c = smallest_numerator(statistic[i], n1, n - n1)
        widest = WIDEST_BULK_BAND**2 * widest_variance(n1, n, run_ends, first[i], last[i])
        out[i] = c == 0
        if 0 < (c / n) * (c / n) <= widest and not is_set(stop):
            out[i] = 1 - stay_probability(n1, n, c, run_ends, first[i], last[i], cells, span, stop)


@kernel
def tail_log_pvalues(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    table: np.ndarray, cells: np.ndarray, span: int, stop: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    limit = math.log(LARGEST_ONE_SIDED_PVALUE)
    for i in range(out.size):
        n1, n = sizes[i, 0], sizes[i, 0] + sizes[i, 1]
        c = smallest_numerator(statistic[i], n1, n - n1)
        far_out = _likeliest_exit(n1, n, c, run_ends, first[i], last[i], table) <= limit - 3
        out[i] = -np.inf
        # Walks 0 and 1 are the two sides apart. Walk 2 has both, and is needed unless their sum is tiny.
        for walk in range(0 if far_out else 2, 3):
            size = n - n1 if walk == 1 else n1
            part = log_exit_probability(
                size, n, c, run_ends, first[i], last[i], walk == 2, table, cells, span, stop
            )
            out[i] = minimum(part, 0.0) if walk == 2 else log_add(out[i], part)
            if walk == 1 and out[i] <= limit:
                break


def exact_log_pvalues(
    statistic: np.ndarray, sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray,
    stop: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Natural logs of the p-values. `sizes` is (tests, 2), the smaller group first."""
    n = int(sizes.sum(axis=1).max())
    # No walk holds cells over 32 standard deviations apart, and a standard deviation is at most sqrt(n) / 2.
    span = (min(n, int(32 * math.sqrt(n)) + 512) // PAD + 8) * PAD
    cells = aligned_empty((SHORT_RUN * SHORT_RUN + 6 * span,), np.float64)
    pvalue = np.empty(statistic.size)
    _bulk_pvalues(statistic, sizes, run_ends, first, last, cells, span, stop, pvalue)
    small = np.flatnonzero(pvalue < SMALLEST_BULK_PVALUE)
    out = np.log(np.maximum(pvalue, SMALLEST_BULK_PVALUE))
    if small.size:
        tails, table = np.empty(small.size), log_factorials(TABLE_ROWS)
        tail_log_pvalues(
            statistic[small],
            sizes[small],
            run_ends,
            first[small],
            last[small],
            table,
            cells,
            span,
            stop,
            tails,
        )
        out[small] = tails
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
            steps = minimum(float(between), n_tests * 4 * deviation)
        out[i] = steps * deviation


def walk_costs(sizes: np.ndarray, run_ends: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Steps times the null standard deviation of k, which sets the width of the cells that matter.

    It depends on the group sizes and the ties alone, and is about n**1.5 / 4 at worst.
    """
    out = np.empty(first.size)
    _walk_costs(sizes, run_ends, first, last, out)
    return out
