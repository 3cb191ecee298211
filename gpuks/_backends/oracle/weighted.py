"""Scans of row weights, as cumulative sums along columns that list every row."""

import numpy as np

from gpuks._backends.arranging import arrange_labels
from gpuks._backends.interface import Arrangements
from gpuks._backends.stratified import ColumnOrder
from gpuks._design import Weights


def _curves(weights: Weights, order: ColumnOrder) -> np.ndarray:
    """(runs, scans, curves)"""
    return weights.table[weights.kinds[order.rows]].cumsum(axis=0)[order.ends_run]


def _gaps(curves: np.ndarray) -> np.ndarray:
    return np.abs(curves[..., 0]) if curves.shape[-1] == 1 else np.ptp(curves, axis=-1)


def weighted_gaps(weights: Weights, orders: list[ColumnOrder]) -> np.ndarray:
    gaps = [_gaps(_curves(weights, order)).max(axis=0, initial=0) for order in orders]
    return np.array(gaps, np.int64).reshape(len(orders), weights.table.shape[1])


def locate_gaps(weights: Weights, orders: list[ColumnOrder], least: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The curves at each place, and a row that has its value."""
    heights, rows = np.empty((len(orders), weights.table.shape[2]), np.int64), []
    for place, order in enumerate(orders):
        curves = _curves(weights, order)[:, 0]
        run = (_gaps(curves) >= least[place]).argmax()
        heights[place] = curves[run]
        rows.append(order.rows[order.ends_run][run])
    return heights, rows


def arranged_weights(arrangements: Arrangements, batch: range) -> Weights:
    """One scan for each arrangement."""
    design = arrangements.design
    kinds, gains, centres = design.steps
    is_own = arrange_labels(arrangements, batch)[..., None] == np.arange(design.n_curves)
    table = is_own * gains[kinds, None] - centres[kinds, None]
    return Weights.of(design.unit_of_row, np.pad(table, [(0, 1), (0, 0), (0, 0)]))
