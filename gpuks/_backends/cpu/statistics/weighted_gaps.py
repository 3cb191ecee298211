"""Scans of row weights along sorted columns, with eight scans in the lanes.

A sparse column is read from both ends towards its zeros: above them, a curve is its total less what lies further up.
"""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.native.vectors import DOUBLES, aligned_empty, load, maximum, minimum, splat, store
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.statistics.statistic import ZERO_RUN
from gpuks._design import Weights


@subroutine
def _one_curve(entries: np.ndarray, kinds: np.ndarray, table: np.ndarray, end: Any, is_upper: bool) -> Any:
    """The largest size of the curve over one side. On the upper side it is known up to its ending at minus `end`."""
    height = top = bottom = splat(table, 0)
    for entry in entries:
        height += load(table, np.uint64(kinds[entry & np.uint32(ROW_MASK)]) * np.uint64(DOUBLES))
        if entry >= RUN_END:
            top, bottom = maximum(top, height), minimum(bottom, height)
    anchor = height + end if is_upper else splat(table, 0)
    return maximum(top - anchor, anchor - bottom)


@subroutine
def _range(heights: np.ndarray) -> Any:
    top = bottom = load(heights, 0)
    for at in range(DOUBLES, heights.size, DOUBLES):
        top, bottom = maximum(top, load(heights, at)), minimum(bottom, load(heights, at))
    return top - bottom


@subroutine
def _add(heights: np.ndarray, weights: Weights, entry: int) -> None:
    first = np.int64(weights.kinds[entry & ROW_MASK]) * heights.size
    for at in range(0, heights.size, DOUBLES):
        store(heights, at, load(heights, at) + load(weights.table, first + at))


@subroutine
def _several_curves(entries: np.ndarray, weights: Weights, heights: np.ndarray, is_upper: bool) -> Any:
    """The upper side is read downwards, with the curves' signs turned."""
    largest = _range(heights)
    for step in range(entries.size):
        place = entries.size - 1 - step if is_upper else step
        _add(heights, weights, entries[place])
        if step + 1 == entries.size or entries[place - is_upper] >= RUN_END:
            largest = maximum(largest, _range(heights))
    return largest


@kernel
def scan_weights(order: Order, columns: np.ndarray, weights: Weights, heights: np.ndarray, out: np.ndarray) -> None:
    """The weights' table is (kinds, curves, lanes) and their totals (curves, lanes). `out` is (columns, lanes)."""
    for place in range(columns.size):
        j = columns[place]
        start, end, zero_at = order.starts[j], order.ends[j], order.zero_at[j]
        split, largest = end if zero_at == NO_ZERO_RUN else zero_at, splat(out, 0)
        for side in range(1 if zero_at == NO_ZERO_RUN else 2):
            entries = order.entries[split:end] if side else order.entries[start:split]
            for at in range(0, heights.size, DOUBLES):
                store(heights, at, splat(out, 0) - load(weights.totals, at) if side else splat(out, 0))
            for missing in range(end, order.starts[j + 1] if side else end):
                _add(heights, weights, order.entries[missing])
            if heights.size == DOUBLES:
                gap = _one_curve(entries, weights.kinds, weights.table, load(heights, 0), side == 1)
            else:
                gap = _several_curves(entries, weights, heights, side == 1)
            largest = maximum(largest, gap)
        store(out, place * DOUBLES, largest)


def weighted_gaps(order: Order, weights: Weights, columns: np.ndarray) -> np.ndarray:
    n_kinds, n_scans, n_curves = weights.table.shape
    table, totals = aligned_empty((n_kinds, n_curves, DOUBLES), np.int64), np.zeros((n_curves, DOUBLES), np.int64)
    heights, found = aligned_empty((n_curves * DOUBLES,), np.int64), np.empty((columns.size, DOUBLES), np.int64)
    out = np.empty((columns.size, n_scans), np.int64)
    for first in range(0, n_scans, DOUBLES):
        own, count = slice(first, first + DOUBLES), min(n_scans - first, DOUBLES)
        table[..., :count], totals[:, :count] = weights.table[:, own].transpose(0, 2, 1), weights.totals[own].T
        scan_weights(order, columns, Weights(weights.kinds, table, totals), heights, found)
        out[:, own] = found[:, :count]
    return out


@subroutine
def gap_of(heights: np.ndarray) -> int:
    top = bottom = heights[0] if heights.size > 1 else 0
    for height in heights:
        top, bottom = maximum(top, height), minimum(bottom, height)
    return top - bottom


@subroutine
def _first_place(order: Order, j: int, weights: Weights, least: int, heights: np.ndarray) -> int:
    kinds, table, totals = weights
    for curve in range(heights.size):
        heights[curve] = 0
    for place in range(order.starts[j], order.ends[j] + 1):
        if place == order.zero_at[j]:
            for curve in range(heights.size):
                height = totals[0, curve]
                for entry in order.entries[place : order.starts[j + 1]]:
                    height -= table[np.uint64(kinds[entry & np.uint32(ROW_MASK)]), 0, curve]
                heights[curve] = height
            if gap_of(heights) >= least:
                return ZERO_RUN
        if place < order.ends[j]:
            entry = order.entries[place]
            kind = np.uint64(kinds[entry & np.uint32(ROW_MASK)])
            for curve in range(heights.size):
                heights[curve] += table[kind, 0, curve]
            if entry >= RUN_END and gap_of(heights) >= least:
                return place
    return ZERO_RUN


@kernel
def find_places(
    order: Order, columns: np.ndarray, weights: Weights, least: np.ndarray, curves: np.ndarray, places: np.ndarray
) -> None:
    for i in range(columns.size):
        places[i] = _first_place(order, columns[i], weights, least[i], curves[i])


def locate_gaps(order: Order, weights: Weights, columns: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, ...]:
    """The curves at each place, and the place among the entries."""
    curves, places = np.empty((columns.size, weights.table.shape[2]), np.int64), np.empty(columns.size, np.int64)
    find_places(order, columns, weights, least, curves, places)
    return curves, places
