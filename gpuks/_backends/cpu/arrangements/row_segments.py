"""Sorted columns cut into segments at run ends, with what no arrangement changes in them. Units are rows."""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.arrangements.unit_walks import Walks, walks_of
from gpuks._backends.cpu.native.jit import kernel
from gpuks._backends.cpu.sorting.order import RUN_END, Order
from gpuks._design import SCALE, Design

# Labels and a segment's counts are signed bytes, and float32 holds a column's counts.
MOST_GROUPS = MOST_SEGMENT_ROWS = 127
MOST_ROWS = 1 << 24
# A segment's bound is loose by about its share of the rows. That is kept to this share of the smallest group's noise.
LOOSENESS = 0.13
FEWEST_SEGMENT_ROWS = 8
# Shorter columns are read sooner than bounded: for two groups, and for more.
FEWEST_ROWS = 1024, 128


class RowSteps(NamedTuple):
    """As `Steps`, with a curve for each of two groups too. Their difference is exactly the single one."""

    gains: np.ndarray  # (groups,) int64
    centres: np.ndarray  # (blocks, groups) int64
    totals: np.ndarray  # (groups,) of the curves over all rows, which are rounding

    @staticmethod
    def of(design: Design) -> "RowSteps":
        gains, centres, totals = design.steps.gains[0], design.steps.centres, design.weights.totals[0]
        if design.n_curves > 1:
            return RowSteps(gains, centres, totals)
        second = SCALE // int(design.group_units[1])
        centres = np.column_stack([centres[:, 0] - second, np.zeros(len(centres), np.int64)])
        return RowSteps(np.array([gains[0] - second, second]), centres, np.array([totals[0], 0]))


class Segments(NamedTuple):
    """Side s has those from edges[s] to edges[s + 1]. The first is empty. Only a long run is cut within."""

    ends: np.ndarray  # among the walks' units
    firsts: np.ndarray  # the end of its first run; past its own end if that is within a run
    lifts: np.ndarray  # (segments, groups) float32: the sum of each row's largest centre, less the group's own
    centres: np.ndarray  # (segments, groups) int64, summed over the side so far
    edges: np.ndarray


@kernel
def cut_segments(walks: Walks, lengths: np.ndarray, ends: np.ndarray, firsts: np.ndarray, edges: np.ndarray) -> None:
    count = 0
    for side in range(lengths.size):
        begin, stop = walks.edges[side], walks.edges[side + 1]
        edges[side], ends[count], firsts[count] = count, begin, begin
        count += 1
        while begin < stop:
            first = begin + 1
            while first <= begin + MOST_SEGMENT_ROWS and walks.units[first - 1] < RUN_END:
                first += 1
            end = min(max(begin + lengths[side], first), begin + MOST_SEGMENT_ROWS, stop)
            while first < end and walks.units[end - 1] < RUN_END:
                end -= 1
            ends[count], firsts[count] = end, first
            begin, count = end, count + 1
    edges[lengths.size] = count


@kernel
def sum_centres(kinds: np.ndarray, steps: RowSteps, largest: np.ndarray, out: Segments) -> None:
    """`largest` holds each block's largest centre, on a scale of one."""
    n_groups = steps.gains.size
    for side in range(out.edges.size - 1):
        lift = 0.0
        for segment in range(out.edges[side], out.edges[side + 1]):
            centres, is_first = out.centres[segment], segment == out.edges[side]
            for group in range(n_groups):
                centres[group] = steps.totals[group] * (side % 2) if is_first else out.centres[segment - 1, group]
            for kind in kinds[out.ends[segment if is_first else segment - 1] : out.ends[segment]]:
                lift += largest[kind]
                for group in range(n_groups):
                    centres[group] += steps.centres[kind, group]
            for group in range(n_groups):
                out.lifts[segment, group] = lift - centres[group] / SCALE


class RowSegments:
    """Of some columns of a block, under one design."""

    def __init__(self, order: Order, design: Design, columns: np.ndarray) -> None:
        self.walks, self.steps, n_groups = walks_of(order, design, columns), RowSteps.of(design), design.present.size
        rows = np.diff(self.walks.edges)
        lengths = LOOSENESS * np.sqrt(rows * (design.group_units.sum() / design.group_units.min()))
        lengths = lengths.clip(max(FEWEST_SEGMENT_ROWS, n_groups), MOST_SEGMENT_ROWS).astype(np.int64)
        # Any two segments in turn are longer than that.
        (ends, firsts), edges = np.empty((2, (2 * (rows // lengths) + 2).sum()), np.int64), np.empty(rows.size + 1, int)
        cut_segments(self.walks, lengths, ends, firsts, edges)
        shape = edges[-1], n_groups
        self.segments = Segments(ends, firsts, np.empty(shape, np.float32), np.empty(shape, np.int64), edges)
        sum_centres(self.walks.kinds, self.steps, self.steps.centres.max(axis=1) / SCALE, self.segments)

    @staticmethod
    def suits(design: Design) -> bool:
        fits = FEWEST_ROWS[design.n_curves > 1] <= design.labels.size < MOST_ROWS
        return fits and design.units_are_rows and design.present.size <= MOST_GROUPS
