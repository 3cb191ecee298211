"""Exact two-group p-values, conditional on the ties: chooses the walk that suits the tail."""

import math
from collections.abc import Callable

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import aligned_empty, minimum
from gpuks._backends.cpu.tails.band import band_of, is_mirrored, middle_run, widest_variance
from gpuks._backends.cpu.tails.bulk_walk import scratch_size, wide_pvalues
from gpuks._backends.cpu.tails.lane_walk import BLOCK, LaneScratch, lane_pvalues
from gpuks._backends.cpu.tails.reflection import log_reflected_tail
from gpuks._backends.cpu.tails.row_walk import Rows, row_pvalues
from gpuks._backends.cpu.tails.tail_walk import small_tails
from gpuks._backends.interface import Tests

# The bulk walk is not tried on a band wider than this many standard deviations on each side.
WIDEST_BULK_BAND = 4.6
# Bands of up to so many cells and gates go in the lanes, in columns short enough for their arithmetic.
LANE_WIDTH = 400
LANE_GATES = 1 << 14
LANE_ROWS = 20_000_000
# Up to this many rows for each gate, it is cheaper to take them one by one.
ROWS_PER_GATE = 4
# Up to this many, a band of over so many cells fills the lanes better on its own.
WIDE_ROWS_PER_GATE = 24
WIDE_CELLS = 64
# With up to so many run ends in a typical test, the slowest walk takes at most a few times as long as the fastest.
SHORT_WALK = 256
SETTLED, ROWS, LANES, WIDE, TAIL = range(5)


# The lines of a plan, which has a column for each test: its walk; its place in that walk's order, in which lanes that
# are alike waste least on each other; its band's cells; and the most gates, counts and run ends that it needs room for.
WALK, PLACE, WIDTH, GATES, COUNTS, RUNS = range(6)
PLACE_BITS = 28


@subroutine
def _step(value: float, size: float) -> int:
    """The number of its step on a logarithmic scale, from about 1e-9 on."""
    return int((math.log(value) + 21) / size)


@kernel
def plan_walks(tests: Tests, plan: np.ndarray, out: np.ndarray) -> int:
    """Settles the tests that need no walk. Returns a bit for each walk that is used."""
    (run_ends, first, last), used = tests.ties, 0
    for i in range(out.size):
        (n1, n, below, above), runs = band_of(tests, i), last[i] - first[i]
        c, variance = above if tests.side > 0 else below, widest_variance(n1, n, tests.ties, i)
        start, end = middle_run(n, tests.ties, i) if runs else (n // 2, n)
        moves, read = 2 * n1 * (1 - (end - start) / n), runs or n >> is_mirrored(tests, i)
        width, gates, most_gates = (
            int((below + above) / n) + 1,
            int(moves * read / (moves + read)),
            minimum(read, 2 * n1 + 2 + (n >> 14)),
        )
        # The rows from the first run end to the last that is read.
        span = widen(run_ends[last[i] - 2] - run_ends[first[i]]) if runs > 1 else read
        fits_lanes, place = width <= LANE_WIDTH and most_gates <= LANE_GATES and n <= LANE_ROWS, i
        if c == 0 or (runs == 0 and 2 * n1 == n):
            walk, out[i] = SETTLED, minimum(log_reflected_tail(n1, c, tests.side), 0.0)
        elif (c / n) * (c / n) > WIDEST_BULK_BAND**2 * variance:
            walk = TAIL
        elif fits_lanes and span <= ROWS_PER_GATE * gates:
            walk, place = ROWS, ((_step(n1 / n, 0.05) << 10) + _step(width + 8, 0.2) << PLACE_BITS) + span
        elif not fits_lanes or (width > WIDE_CELLS and span <= WIDE_ROWS_PER_GATE * gates):
            walk = WIDE
        else:
            walk, place = LANES, (_step((width + BLOCK - 1) // BLOCK, 0.18) << PLACE_BITS) + gates
        plan[WALK, i], plan[PLACE, i], plan[WIDTH, i], plan[GATES, i] = walk, place, width, most_gates
        plan[COUNTS, i], plan[RUNS, i], used = int(span * (n1 / n)), runs or n, used | 1 << walk
    return used


def _bulk_pvalues(walk: int, tests: Tests, plan: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Zero where a result is too small to trust."""
    most, out = plan.max(axis=1).tolist(), np.empty(tests.statistic.size)
    if walk == ROWS:
        room = 2 if tests.side else 1  # for a band that lies mostly to one side
        row_pvalues(tests, room * plan[WIDTH], Rows.of_size(room * most[WIDTH], most[COUNTS], most[RUNS]), stop, out)
    elif walk == LANES:
        lane_pvalues(tests, LaneScratch.of_size(most[WIDTH], most[GATES], most[RUNS]), stop, out)
    else:
        cells = aligned_empty((scratch_size(most[WIDTH]),), np.float64)
        wide_pvalues(tests, np.empty((3, most[RUNS] + 1), np.int32), cells, stop, out)
    return out


def exact_tails(tests: Tests, stop: np.ndarray, before_tails: Callable[[], None] = lambda: None) -> np.ndarray:
    out, plan = np.empty(tests.statistic.size), np.empty((RUNS + 1, tests.statistic.size), np.int64)
    used, walks = plan_walks(tests, plan, out), plan[WALK]
    for walk in (walk for walk in (ROWS, LANES, WIDE) if used >> walk & 1):
        chosen = (walks == walk).nonzero()[0]
        chosen = chosen[plan[PLACE, chosen].argsort(kind="stable")]
        pvalue = _bulk_pvalues(walk, tests.take(chosen), plan.take(chosen, axis=1), stop)
        walks[chosen[pvalue == 0]] = TAIL
        out[chosen] = np.log(pvalue, out=pvalue, where=pvalue > 0)
    if (chosen := (walks == TAIL).nonzero()[0]).size:
        before_tails()
        out[chosen] = small_tails(tests.take(chosen), stop)
    return out


def has_short_walks(tests: Tests) -> bool:
    runs = tests.ties.last - tests.ties.first
    return np.where(runs, runs, tests.rows()).sum() <= SHORT_WALK * runs.size


def tails_by_one_walk(tests: Tests, stop: np.ndarray, before_tails: Callable[[], None]) -> np.ndarray:
    """The same from the one kernel that is right for any test, which leaves a fraction as much to compile."""
    out = np.zeros(tests.statistic.size)
    if (chosen := np.flatnonzero(tests.statistic > 0)).size:
        before_tails()
        out[chosen] = small_tails(tests.take(chosen), stop)
    return out
