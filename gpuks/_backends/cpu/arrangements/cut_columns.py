"""Lays columns out in the slots that `tilting` defines. Two counting sorts put units in slots, and slots in blocks."""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.arrangements.tilted_samples import Slots, tilted_samples
from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import minimum
from gpuks._backends.cpu.sorting.counted_runs import CountedRuns, Runs, count_below, number_runs
from gpuks._backends.cpu.sorting.order import Order
from gpuks._backends.tilting import AT_RUN_END, WITHIN_RUN, Affinities, Curves, Cuts, TiltedSamples, Tilts, most_cuts
from gpuks._design import Design


class Units(NamedTuple):
    """The rest of the design, and room for one column."""

    labels: np.ndarray
    group_sizes: np.ndarray
    shuffled: np.ndarray
    runs: np.ndarray  # (units,) int32, of each
    cursors: np.ndarray  # (units,) int32: the next place of each run, and later of each block


@subroutine
def _length(runs: Runs, run: int, n_units: int) -> int:
    return n_units - runs.units.size if run == runs.zeros else widen(runs.starts[run + 1] - runs.starts[run])


@subroutine
def _place_runs(runs: Runs, last_runs: np.ndarray, units: Units, reads: np.ndarray, cut_slots: np.ndarray) -> int:
    """Sets each run's cursor at its first slot, and returns the last of the longest."""
    n_units, longest, most = units.runs.size, 0, 0
    for unit in range(n_units):
        units.runs[unit] = runs.zeros
    for run in range(runs.n_runs):
        if _length(runs, run, n_units) >= most:
            longest, most = run, _length(runs, run, n_units)
        for at in range(runs.starts[run], runs.starts[run + 1]):
            units.runs[np.uint64(runs.units[at])] = run
    for slot in range(n_units - most + 1):
        reads[slot] = WITHIN_RUN
    slot = cut = 0
    for run in range(runs.n_runs):
        units.cursors[run] = slot
        slot += 1 if run == longest else _length(runs, run, n_units)
        reads[slot - 1] = AT_RUN_END
        if cut < last_runs.size and last_runs[cut] == run:
            reads[slot - 1], cut_slots[cut], cut = cut, slot - 1, cut + 1
    return longest


@subroutine
def _place_units(longest: int, blocks: np.ndarray, units: Units, column: int, out: Slots) -> int:
    """Returns the number of slots."""
    start, edges, n_slots = out.starts[column], out.edges[column], 1
    out.blocks[start + units.cursors[longest]], out.labels[start + units.cursors[longest]] = edges.size - 1, 0
    for unit in units.shuffled:
        run = np.uint64(units.runs[np.uint64(unit)])
        if run != np.uint64(longest):
            at, block = np.uint64(start + units.cursors[run]), blocks[np.uint64(unit)]
            out.blocks[at], out.labels[at], n_slots = block, units.labels[np.uint64(unit)], n_slots + 1
            units.cursors[run] += 1
            edges[np.uint64(block + 1)] += 1
    for block in range(edges.size - 1):
        units.cursors[block] = edges[block]
        edges[block + 1] += edges[block]
    for slot in range(n_slots):
        own = np.uint64(out.blocks[start + slot])
        if own < np.uint64(edges.size - 1):
            out.draws[np.uint64(start + units.cursors[own])] = slot
            units.cursors[own] += 1
    return n_slots


@kernel
def cut_columns(order: Order, columns: np.ndarray, counted: CountedRuns, units: Units, out: Slots) -> None:
    """`out.edges` and the counts of `out.cuts` start at zero."""
    cuts = out.cuts
    for i in range(columns.size):
        runs = number_runs(order, columns[i], counted)
        last_runs = counted.last_runs[: minimum(cuts.below.shape[1], runs.n_runs - 1)]
        for cut in range(last_runs.size):
            last_runs[cut] = (cut + 1) * runs.n_runs // (last_runs.size + 1) - 1
        count_below(runs, last_runs, counted.blocks, counted.block_sizes, cuts.below[i])
        count_below(runs, last_runs, units.labels, units.group_sizes, cuts.observed[i])
        longest = _place_runs(runs, last_runs, units, out.reads[out.starts[i] :], out.cut_slots[i])
        cuts.n_runs[i], cuts.n_slots[i] = runs.n_runs, _place_units(longest, counted.blocks, units, i, out)


class CpuCuts:
    def __init__(
        self, order: Order, design: Design, columns: np.ndarray, shuffled: np.ndarray, stop: np.ndarray
    ) -> None:
        n_units, n_blocks, most = design.labels.size, design.block_sizes.size, most_cuts(design)
        shapes = (), (), (most, n_blocks), (most, design.present.size), (n_blocks + 1,), (most,)
        *cuts, edges, cut_slots = (np.zeros((columns.size, *shape), np.int32) for shape in shapes)
        self.cuts, self._stop = Cuts(*cuts), stop
        # The longest run has at least as many rows as are not listed.
        room = np.minimum(order.ends[columns] - order.starts[columns] + 1, n_units)
        (blocks, draws), (reads, labels) = (np.empty((2, room.sum()), dtype) for dtype in (np.int32, np.int8))
        self._slots = Slots(self.cuts, room.cumsum() - room, blocks, reads, labels, draws, edges, cut_slots)
        runs, cursors = np.empty((2, n_units), np.int32)
        units = Units(design.labels.astype(np.int32), design.permuted_units, shuffled, runs, cursors)
        cut_columns(order, columns, CountedRuns.of(design), units, self._slots)

    def tilted_samples(self, curves: Curves, affinities: Affinities, tilts: Tilts) -> TiltedSamples:
        return tilted_samples(self._slots, curves, affinities, tilts, self._stop)
