"""Exact two-group p-values, conditional on the ties: chooses the walk that suits the tail."""

import math

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, widen
from gpuks._backends.cpu.native.vectors import aligned_empty, is_set, maximum, minimum
from gpuks._backends.cpu.tails.band import list_gates, pair_sizes, smallest_numerator, widest_variance
from gpuks._backends.cpu.tails.binomial import log_add, log_hypergeometric
from gpuks._backends.cpu.tails.bulk_walk import scratch_size, stay_probability
from gpuks._backends.cpu.tails.tail_walk import TailScratch, log_exit_probability
from gpuks._backends.interface import Tests

# Above both of these, one minus the probability of staying keeps over nine digits. Each gate can add
# a rounding error of about 5e-17, and in a column without ties they all have one sign.
SMALLEST_BULK_PVALUE = 1e-4
BULK_PVALUE_PER_GATE = 1e-7
# The bulk walk is not tried on a band wider than this many standard deviations on each side.
WIDEST_BULK_BAND = 4.6
# Leaving upwards and leaving downwards are negatively correlated (the FKG inequality), so below this
# p-value the sum of the two sides is too large by a share of under 1e-11.
LARGEST_ONE_SIDED_PVALUE = 2e-11


@kernel
def _bulk_pvalues(tests: Tests, gates: np.ndarray, cells: np.ndarray, stop: np.ndarray, out: np.ndarray) -> None:
    """Leaves zero where the band is too wide to try, or the result too small to trust."""
    lines, (run_ends, first, last) = 0, tests.ties
    for i in range(out.size):
        (n1, n), mirrored = pair_sizes(tests, i), first[i] == last[i]
        if tests.design[i] != tests.design[i - 1]:
            lines = 0  # the triangle belongs to other group sizes
        c = smallest_numerator(tests.statistic[i], n1, n - n1)
        widest = WIDEST_BULK_BAND**2 * widest_variance(n1, n, tests.ties, i)
        out[i] = c == 0
        if 0 < (c / n) * (c / n) <= widest and not is_set(stop):
            start, count = (-1, n // 2) if mirrored else (first[i], last[i] - first[i] - 1)
            n_gates = list_gates(n1, n, c, run_ends, start, count, gates)
            stays, lines = stay_probability(n1, n, gates, n_gates, int(2 * c / n) + 1, mirrored, lines, cells, stop)
            out[i] = 1 - stays if 1 - stays > BULK_PVALUE_PER_GATE * n_gates * (1 + mirrored) else 0.0


@kernel
def tail_log_pvalues(tests: Tests, scratch: TailScratch, stop: np.ndarray, out: np.ndarray) -> None:
    limit, gates = math.log(LARGEST_ONE_SIDED_PVALUE), scratch.gates
    run_ends, first, last = tests.ties
    for i in range(out.size):
        size, n = pair_sizes(tests, i)
        c = smallest_numerator(tests.statistic[i], size, n - size)
        start, count = (-1, n - 1) if first[i] == last[i] else (first[i], last[i] - first[i] - 1)
        n_gates = list_gates(size, n, c, run_ends, start, count, gates)
        # Any one cell outside the band is a lower bound on the p-value.
        likely = -np.inf
        for gate in range(n_gates - 1, -1, -(n_gates // 16 + 1)):
            for k in (gates[1, gate] - 1, gates[2, gate] + 1):
                likely = maximum(likely, log_hypergeometric(widen(gates[0, gate]), k, size, n, scratch.table))
        out[i] = part = -np.inf
        # Walks 0 and 1 are the two sides apart. Walk 2 has both, and is needed unless their sum is tiny.
        for walk in range(0 if likely <= limit - 3 else 2, 3):
            if walk == 1:
                size = n - size  # the lower edge is the other group's upper edge
                for gate in range(n_gates):
                    t, low = gates[0, gate], gates[1, gate]
                    gates[1, gate], gates[2, gate] = t - gates[2, gate], t - low
            # Without ties, the lower edge is also the upper one read backwards, and equally likely.
            if walk != 1 or first[i] < last[i]:
                part = log_exit_probability(size, n, n_gates, walk == 2, scratch, stop)
            out[i] = minimum(part, 0.0) if walk == 2 else log_add(out[i], part)
            if walk == 1 and out[i] <= limit:
                break
        if is_set(stop):
            return


def exact_tails(tests: Tests, stop: np.ndarray) -> np.ndarray:
    rows, runs = tests.rows(), tests.ties.last - tests.ties.first
    n, most_runs = int(rows.max()), int(np.where(runs == 0, rows, runs).max())
    # The standard deviation of k is at most sqrt(n) / 4 given the total, and twice that for the coin.
    gates = np.empty((3, most_runs + 1), np.int32)
    cells = aligned_empty((scratch_size(int(WIDEST_BULK_BAND * math.sqrt(n) / 2) + 2),), np.float64)
    pvalue = np.empty(rows.size)
    _bulk_pvalues(tests, gates, cells, stop, pvalue)
    small = np.flatnonzero(pvalue < SMALLEST_BULK_PVALUE)
    out = np.log(np.maximum(pvalue, SMALLEST_BULK_PVALUE))
    if small.size:
        tails = np.empty(small.size)
        tail_log_pvalues(tests.take(small), TailScratch.for_gates(gates, n), stop, tails)
        out[small] = tails
    return out


@kernel
def _walk_costs(tests: Tests, out: np.ndarray) -> None:
    run_ends, first, last = tests.ties
    for i in range(out.size):
        n1, n = pair_sizes(tests, i)
        deviation = math.sqrt(widest_variance(n1, n, tests.ties, i)) + 1
        n_tests = n - 1 if first[i] == last[i] else last[i] - first[i] - 1
        steps = float(n_tests)
        if first[i] < last[i] and n_tests > 0:
            between = run_ends[last[i] - 2] - run_ends[first[i]] + 1
            steps = minimum(float(between), n_tests * 4 * deviation)
        out[i] = steps * deviation


def walk_costs(tests: Tests) -> np.ndarray:
    out = np.empty(tests.statistic.size)
    _walk_costs(tests, out)
    return out
