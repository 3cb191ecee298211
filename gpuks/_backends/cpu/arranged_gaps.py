"""The gaps of sorted columns under arrangements of a design's labels, with 64 arrangements in the lanes.

A column is first rewritten as moves: within a run of ties, all rows of one unit are a single move. Each then reads one
cache line of labels. A sparse column is read from both ends towards its zeros.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.arranging import arrange_labels
from gpuks._backends.cpu.native import wide
from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    aligned_empty,
    is_set,
    load,
    maximum,
    minimum,
    splat,
    store,
    store_as,
    where_below,
)
from gpuks._backends.cpu.native.wide import LANES, add_where_equal
from gpuks._backends.cpu.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.resampling import split_mix
from gpuks._backends.interface import Arrangements
from gpuks._design import Steps

# Listed arrangements are made about this many labels at a time.
LISTED_LABELS = 1 << 22


class Moves(NamedTuple):
    """Column i has moves edges[2 i]..edges[2 i + 1] from below, and those up to edges[2 i + 2] from above."""

    units: np.ndarray  # uint32, with RUN_END where the gap is read
    kinds: np.ndarray  # uint32
    rows: np.ndarray  # uint32
    edges: np.ndarray


class Urns(NamedTuple):
    through: np.ndarray  # (blocks, groups) uint64: the units of each group and those before it
    streams: np.ndarray  # (LANES,) uint64
    words: np.ndarray  # (LANES,) uint64
    remaining: np.ndarray  # (groups, LANES) uint64


@kernel
def draw_labels(urns: Urns, seed: np.uint64, first: int, out: np.ndarray) -> None:
    """`out` is (units, LANES)."""
    through, streams, words, remaining = urns
    last, unit = through.shape[1] - 1, 0
    for lane in range(LANES):
        streams[lane] = split_mix(seed, first + lane)
    for block in range(through.shape[0]):
        for at in range(0, last * LANES, DOUBLES):
            store(remaining, at, splat(remaining, through[block, at // LANES]))
        for left in range(widen(through[block, last]), 0, -1):
            for lane in range(0, LANES, DOUBLES):
                if unit % 2 == 0:
                    store(words, lane, split_mix(load(streams, lane), unit // 2))
                half = (load(words, lane) >> np.uint64(32 * (unit % 2))) & np.uint64(0xFFFFFFFF)
                ball, label = (half * np.uint64(left & 0xFFFFFFFF)) >> np.uint64(32), splat(words, last)
                for at in range(lane, last * LANES, LANES):
                    balls = load(remaining, at)
                    store(remaining, at, where_below(ball, balls, balls - 1, balls))
                    label = where_below(ball, balls, label - 1, label)
                store_as(out, unit * LANES + lane, label)
            unit += 1


@kernel
def list_moves(
    order: Order, columns: np.ndarray, unit_of_row: np.ndarray, kinds: np.ndarray, latest: np.ndarray, out: Moves
) -> None:
    """`latest` has each unit's last move, and starts below zero."""
    count = 0
    for side in range(2 * columns.size):
        j, is_upper = columns[side // 2], side % 2
        split = order.ends[j] if order.zero_at[j] == NO_ZERO_RUN else order.zero_at[j]
        entries = order.entries[split : order.ends[j]] if is_upper else order.entries[order.starts[j] : split]
        out.edges[side] = run_start = count
        for step in range(entries.size):
            place = entries.size - 1 - step if is_upper else step
            unit = np.uint64(unit_of_row[entries[np.uint64(place)] & np.uint32(ROW_MASK)])
            if unit < np.uint64(kinds.size):
                # Without a branch, which would follow no pattern.
                is_new = latest[unit] < run_start
                move = np.uint64(count if is_new else latest[unit])
                out.rows[np.uint64(count)] = 0
                out.rows[move] += 1
                out.units[move], out.kinds[move], latest[unit] = unit, kinds[unit], move
                count += is_new
            if count > run_start and (step + 1 == entries.size or entries[np.uint64(place - is_upper)] >= RUN_END):
                out.units[count - 1] |= RUN_END
                run_start = count
    out.edges[2 * columns.size] = count


@subroutine
def _one_curve(moves: Moves, side: int, labels: np.ndarray, steps: Steps, heights: np.ndarray) -> Any:
    """From `heights` on. The centres are the same in all lanes, and are summed apart."""
    gained, centre = wide.load(heights, 0), 0
    largest = maximum(gained, wide.zeros() - gained)
    for move in range(np.uint64(moves.edges[side]), np.uint64(moves.edges[side + 1])):
        unit, kind, rows = moves.units[move], moves.kinds[move], widen(moves.rows[move])
        gained = add_where_equal(gained, load(labels, (unit & ROW_MASK) * LANES), 0, rows * steps.gains[kind, 0])
        centre += rows * steps.centres[kind, 0]
        if unit >= RUN_END:
            height = gained - centre
            largest = maximum(largest, maximum(height, wide.zeros() - height))
    return largest


@subroutine
def _range(heights: np.ndarray) -> Any:
    top = bottom = wide.load(heights, 0)
    for at in range(LANES, heights.size, LANES):
        top, bottom = maximum(top, wide.load(heights, at)), minimum(bottom, wide.load(heights, at))
    return top - bottom


@subroutine
def _add(heights: np.ndarray, codes: Any, steps: Steps, kind: int, rows: int) -> None:
    for curve in range(steps.gains.shape[1]):
        height = wide.load(heights, curve * LANES) - rows * steps.centres[kind, curve]
        wide.store(heights, curve * LANES, add_where_equal(height, codes, curve, rows * steps.gains[kind, curve]))


@subroutine
def _several_curves(moves: Moves, side: int, labels: np.ndarray, steps: Steps, heights: np.ndarray) -> Any:
    largest = _range(heights)
    for move in range(moves.edges[side], moves.edges[side + 1]):
        unit = moves.units[move]
        _add(heights, load(labels, (unit & ROW_MASK) * LANES), steps, widen(moves.kinds[move]), widen(moves.rows[move]))
        if unit >= RUN_END:
            largest = maximum(largest, _range(heights))
    return largest


@kernel
def sum_units(labels: np.ndarray, steps: Steps, unit_rows: np.ndarray, out: np.ndarray) -> None:
    """Takes each curve's total from `out`."""
    for unit in range(unit_rows.size):
        _add(out, load(labels, unit * LANES), steps, widen(steps.kinds[unit]), -unit_rows[unit])


@kernel
def scan_moves(
    moves: Moves,
    labels: np.ndarray,
    steps: Steps,
    top: np.ndarray,
    heights: np.ndarray,
    stop: np.ndarray,
    out: np.ndarray,
) -> None:
    """From above, the curves have their signs turned and start at `top`. `out` is (columns, LANES)."""
    for place in range(out.shape[0]):
        largest = wide.zeros()
        for side in range(2 * place, 2 * place + 2):
            for at in range(0, heights.size, LANES):
                wide.store(heights, at, wide.load(top, at) if side % 2 else wide.zeros())
            if heights.size == LANES:
                largest = maximum(largest, _one_curve(moves, side, labels, steps, heights))
            else:
                largest = maximum(largest, _several_curves(moves, side, labels, steps, heights))
        wide.store(out, place * LANES, largest)
        if is_set(stop):
            return


def _label_tables(arrangements: Arrangements, batch: range) -> Any:
    """(units, LANES) for each vector of the batch, in one buffer."""
    design, starts = arrangements.design, batch[::LANES]
    labels = aligned_empty((design.labels.size, LANES), np.uint8)
    if arrangements.seed is None:
        step = max(LISTED_LABELS // (labels.size + 1), 1)
        for own in (starts[i : i + step] for i in range(0, len(starts), step)):
            listed = arrange_labels(arrangements, range(own[0], own[-1] + LANES))
            for labels[...] in np.split(listed, len(own), axis=1):
                yield labels
        return
    lanes = aligned_empty((design.present.size + 2, LANES), np.uint64)
    urns = Urns(design.composition.cumsum(axis=1, dtype=np.uint64), lanes[0], lanes[1], lanes[2:])
    for first in starts:
        draw_labels(urns, np.uint64(arrangements.seed), first, labels)
        yield labels


def arranged_gaps(
    order: Order, arrangements: Arrangements, columns: np.ndarray, batch: range, stop: np.ndarray
) -> np.ndarray:
    design, steps = arrangements.design, arrangements.design.steps
    room = np.minimum((order.ends - order.starts[:-1])[columns], design.unit_rows.sum()).sum() + 1
    units, kinds, rows = np.empty((3, room), np.uint32)
    moves = Moves(units, kinds, rows, np.empty(2 * columns.size + 1, np.int64))
    list_moves(order, columns, design.unit_of_row, steps.kinds, np.full(design.labels.size, -1), moves)
    top, heights = aligned_empty((2, design.n_curves * LANES), np.int64)
    found, out = np.empty((columns.size, LANES), np.int64), np.empty((columns.size, len(batch)), np.int64)
    for vector, labels in enumerate(_label_tables(arrangements, batch)):
        # Where units are rows, every arrangement has the same totals.
        if vector == 0 or not design.units_are_rows:
            top[:] = 0
            sum_units(labels, steps, design.unit_rows, top)
        scan_moves(moves, labels, steps, top, heights, stop, found)
        if stop[0]:
            raise KeyboardInterrupt
        out[:, vector * LANES : (vector + 1) * LANES] = found[:, : len(batch) - vector * LANES]
    return out
