"""Exact two-group p-values, conditional on the ties: chooses the walk that suits the tail."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, widen
from gpuks._backends.cpu.native.vectors import aligned_empty, is_set, maximum, minimum
from gpuks._backends.cpu.tails.band import list_gates, middle_run, pair_sizes, smallest_numerator, widest_variance
from gpuks._backends.cpu.tails.binomial import log_add, log_hypergeometric
from gpuks._backends.cpu.tails.bulk_walk import scratch_size, wide_pvalues
from gpuks._backends.cpu.tails.lane_walk import BLOCK, LaneScratch, lane_pvalues
from gpuks._backends.cpu.tails.reflection import log_reflected_tail
from gpuks._backends.cpu.tails.row_walk import Rows, row_pvalues
from gpuks._backends.cpu.tails.tail_walk import TailScratch, log_exit_probability
from gpuks._backends.interface import Tests

# The bulk walk is not tried on a band wider than this many standard deviations on each side.
WIDEST_BULK_BAND = 4.6
# Leaving upwards and leaving downwards are negatively correlated (the FKG inequality), so below this
# p-value the sum of the two sides is too large by a share of under 1e-11.
LARGEST_ONE_SIDED_PVALUE = 2e-11
# Bands of up to so many cells and gates go in the lanes, in columns short enough for their arithmetic.
LANE_WIDTH = 400
LANE_GATES = 1 << 14
LANE_ROWS = 20_000_000
# Up to this many rows for each gate, it is cheaper to take them one by one.
ROWS_PER_GATE = 4
# Up to this many, a band of over so many cells fills the lanes better on its own.
WIDE_ROWS_PER_GATE = 24
WIDE_CELLS = 64
SETTLED, ROWS, LANES, WIDE, TAIL = range(5)


class Plan(NamedTuple):
    walk: np.ndarray
    width: np.ndarray  # of the band, in cells
    gates: np.ndarray  # about how many
    most_gates: np.ndarray
    span: np.ndarray  # the rows from the first run end to the last that is read


@kernel
def plan_walks(tests: Tests, plan: Plan, out: np.ndarray) -> None:
    """Settles the tests that need no walk."""
    for i in range(out.size):
        (n1, n), runs = pair_sizes(tests, i), tests.ties.last[i] - tests.ties.first[i]
        c, variance = smallest_numerator(tests.statistic[i], n1, n - n1), widest_variance(n1, n, tests.ties, i)
        start, end = middle_run(n, tests.ties, i) if runs else (n // 2, n)
        moves, read = 2 * n1 * (1 - (end - start) / n), runs or n // 2
        plan.width[i], plan.gates[i] = int(2 * c / n) + 1, moves * read / (moves + read)
        plan.most_gates[i] = minimum(read, 2 * n1 + 2 + (n >> 14))
        plan.walk[i] = (
            LANES if plan.width[i] <= LANE_WIDTH and plan.most_gates[i] <= LANE_GATES and n <= LANE_ROWS else WIDE
        )
        plan.span[i] = (
            tests.ties.run_ends[tests.ties.last[i] - 2] - tests.ties.run_ends[tests.ties.first[i]] if runs > 1 else read
        )
        if plan.walk[i] == LANES and plan.span[i] <= ROWS_PER_GATE * plan.gates[i]:
            plan.walk[i] = ROWS
        elif plan.width[i] > WIDE_CELLS and plan.span[i] <= WIDE_ROWS_PER_GATE * plan.gates[i]:
            plan.walk[i] = WIDE
        if c == 0 or (runs == 0 and 2 * n1 == n):
            plan.walk[i], out[i] = SETTLED, minimum(log_reflected_tail(n1, c), 0.0)
        elif (c / n) * (c / n) > WIDEST_BULK_BAND**2 * variance:
            plan.walk[i] = TAIL


@kernel
def tail_log_pvalues(tests: Tests, scratch: TailScratch, stop: np.ndarray, out: np.ndarray) -> None:
    limit, gates = math.log(LARGEST_ONE_SIDED_PVALUE), scratch.gates
    _, first, last = tests.ties
    for i in range(out.size):
        size, n = pair_sizes(tests, i)
        c = smallest_numerator(tests.statistic[i], size, n - size)
        n_gates = list_gates(size, n, c, tests.ties, i, False, gates)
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


def _bulk_pvalues(walk: int, tests: Tests, plan: Plan, stop: np.ndarray) -> np.ndarray:
    """Lanes that are alike waste least on each other, so the tests are put in order."""
    width, order, out = int(plan.width.max()), np.arange(plan.width.size), np.empty(plan.width.size)
    most_runs = _most_runs(tests)
    if walk == ROWS:
        shares = tests.designs[tests.design, -2] / tests.rows()
        order = np.lexsort((plan.span, np.log(plan.width + 8) // 0.2, np.log(shares) // 0.05))
        rows = Rows.of_size(width, int((plan.span * shares).max()), most_runs)
        row_pvalues(tests.take(order), plan.width[order], rows, stop, out)
    elif walk == LANES:
        order = np.lexsort((plan.gates, np.log(-(-plan.width // BLOCK)) // 0.18))
        lane_pvalues(tests.take(order), LaneScratch.of_size(width, int(plan.most_gates.max()), most_runs), stop, out)
    else:
        gates, cells = np.empty((3, most_runs + 1), np.int32), aligned_empty((scratch_size(width),), np.float64)
        wide_pvalues(tests, gates, cells, stop, out)
    out[order] = out.copy()
    return out


def _most_runs(tests: Tests) -> int:
    runs = tests.ties.last - tests.ties.first
    return int(np.where(runs == 0, tests.rows(), runs).max())


def small_tails(tests: Tests, stop: np.ndarray) -> np.ndarray:
    gates, out = np.empty((3, _most_runs(tests) + 1), np.int32), np.empty(tests.statistic.size)
    tail_log_pvalues(tests, TailScratch.for_gates(gates, int(tests.rows().max())), stop, out)
    return out


def exact_tails(tests: Tests, stop: np.ndarray, before_tails: Callable[[], None] = lambda: None) -> np.ndarray:
    out, plan = np.empty(tests.statistic.size), Plan(*np.empty((5, tests.statistic.size), np.int64))
    plan_walks(tests, plan, out)
    for walk in (ROWS, LANES, WIDE):
        if (chosen := np.flatnonzero(plan.walk == walk)).size:
            own = Plan(*(each[chosen] for each in plan))
            pvalue = _bulk_pvalues(walk, tests.take(chosen), own, stop)
            plan.walk[chosen[pvalue == 0]] = TAIL
            out[chosen[pvalue > 0]] = np.log(pvalue[pvalue > 0])
    if (chosen := np.flatnonzero(plan.walk == TAIL)).size:
        before_tails()
        out[chosen] = small_tails(tests.take(chosen), stop)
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
