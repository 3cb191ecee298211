"""A column's runs of ties among the rows that carry evidence, under a design whose units are rows."""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import subroutine, widen
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.stratified import SLICES
from gpuks._design import Design


class CountedRuns(NamedTuple):
    """The design, and room for one column."""

    unit_of_row: np.ndarray
    blocks: np.ndarray
    block_sizes: np.ndarray
    units: np.ndarray  # int32, as is `starts`
    starts: np.ndarray
    last_runs: np.ndarray  # for the caller of `count_below`

    @staticmethod
    def of(design: Design) -> "CountedRuns":
        units, starts = np.empty((2, design.labels.size + 3), np.int32)
        last_runs = np.empty(2 * SLICES, np.int64)
        return CountedRuns(design.unit_of_row, design.blocks, design.block_sizes, units, starts, last_runs)


class Runs(NamedTuple):
    """Run r lists units[starts[r]:starts[r + 1]]. Any units that are not listed are the run `zeros`."""

    units: np.ndarray
    starts: np.ndarray
    n_runs: int
    zeros: int  # or NO_ZERO_RUN


@subroutine
def _list_runs(entries: np.ndarray, counted: CountedRuns, listed: int, count: int) -> tuple[int, int]:
    """Goes on from so many units and runs. Nothing branches on a row: what does not count is written over."""
    start = listed
    for entry in entries:
        counted.units[np.uint64(listed)] = unit = counted.unit_of_row[entry & np.uint32(ROW_MASK)]
        listed += widen(unit < counted.blocks.size)
        ends = widen((entry >= RUN_END) & (listed > start))
        counted.starts[np.uint64(count + 1)] = listed
        count, start = count + ends, start + (listed - start) * ends
    return listed, count


@subroutine
def number_runs(order: Order, column: int, counted: CountedRuns) -> Runs:
    split = order.ends[column] if order.zero_at[column] == NO_ZERO_RUN else order.zero_at[column]
    counted.starts[0] = 0
    lower, zeros = _list_runs(order.entries[order.starts[column] : split], counted, 0, 0)
    counted.starts[zeros + 1], upper = lower, order.entries[split : order.ends[column]]
    listed, count = _list_runs(upper, counted, lower, zeros + 1)
    if listed == counted.blocks.size:  # no unit has a zero, so no run is kept for them
        count, zeros = _list_runs(upper, counted, lower, zeros)[1], NO_ZERO_RUN
    return Runs(counted.units[:listed], counted.starts, count, zeros)


@subroutine
def count_below(runs: Runs, last_runs: np.ndarray, kinds: np.ndarray, totals: np.ndarray, out: np.ndarray) -> None:
    """(last runs, kinds): the units of each kind up to the end of those runs, which ascend.

    The lines from the zeros on are counted down from the `totals`.
    """
    upper = 0
    while upper < last_runs.size and (runs.zeros == NO_ZERO_RUN or last_runs[upper] < runs.zeros):
        upper += 1
    begin, end = 0, runs.units.size
    for line in range(upper):
        own, stop = out[line], widen(runs.starts[last_runs[line] + 1])
        for kind in range(totals.size):
            own[kind] = out[line - 1, kind] if line else 0
        for unit in runs.units[begin:stop]:
            own[np.uint64(kinds[np.uint64(unit)])] += 1
        begin = stop
    for line in range(last_runs.size - 1, upper - 1, -1):
        own, stop = out[line], widen(runs.starts[last_runs[line] + 1])
        for kind in range(totals.size):
            own[kind] = out[line + 1, kind] if line + 1 < last_runs.size else totals[kind]
        for unit in runs.units[stop:end]:
            own[np.uint64(kinds[np.uint64(unit)])] -= 1
        end = stop
