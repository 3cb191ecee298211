"""The bound for a design whose units are rows, as docs/pvalues.md states it."""

from collections.abc import Iterable

import numpy as np

from gpuks._backends.stratified import LARGEST_EXPONENT, TILTS, ColumnOrder, PairUrns, log_moment, most_slices
from gpuks._design import Design


def runs_of_units(order: ColumnOrder, design: Design) -> np.ndarray:
    """The number of each unit's run of ties, in a column that lists all its rows."""
    units, runs = design.unit_of_row[order.rows], np.empty(design.labels.size, np.int64)
    counted = units < design.labels.size
    runs[units[counted]] = np.unique((order.ends_run.cumsum() - order.ends_run)[counted], return_inverse=True)[1]
    return runs


def rows_below(runs: np.ndarray, last_runs: np.ndarray, kinds: np.ndarray, n_kinds: int) -> np.ndarray:
    """(last runs, kinds): the units of each kind up to the end of those runs."""
    return np.array([np.bincount(kinds[runs <= last], minlength=n_kinds) for last in last_runs])


def _log_sum(anchored: np.ndarray, stepped: np.ndarray, is_single: np.ndarray, first: int, width: int) -> float:
    """Over so many slices from the first on: as one, or as two halves if that gives less."""
    last = min(first + width, len(anchored)) - 1
    up, down = stepped[last, 1] - stepped[first, 0]
    whole = min(anchored[first, 0] + up, anchored[last, 1] + down)
    if width == 1:
        return whole + (not is_single[first])
    halves = [
        _log_sum(anchored, stepped, is_single, own, width // 2) for own in (first, first + width // 2) if own <= last
    ]
    return min(whole + 1, np.logaddexp.reduce(halves))


def _log_pair(urns: PairUrns, pair: int, below: np.ndarray, gap: float) -> float:
    weights, counts = (own[pair, urns.kinds].T for own in (urns.weights, urns.counts))
    n = counts.sum(axis=0)

    def log_steps(exponents: np.ndarray) -> np.ndarray:
        return np.log1p((counts / n * np.expm1(exponents)).sum(axis=-2))

    # The tilt is chosen for the slice with about the most variance. Integers make that the same on every backend.
    start, end = below[(16 * below[:, 0] * (n - below[:, 0]) // n).sum(axis=1).argmax()]
    variance = ((weights**2 * counts).sum(axis=0) * (start * (n - start) / (n * (n - 1)))).sum()
    largest = LARGEST_EXPONENT / urns.ranges[pair]
    tilts = np.minimum(min(gap / max(variance, 1e-200), largest) * TILTS, largest)
    tried = log_moment(tilts[:, None] * weights[:, None], counts[:, None], start[None])
    tried = (tried + (end - start) * log_steps(tilts[:, None, None] * weights)).sum(axis=1)
    tilt = tilts[(tried - tilts * gap).argmin()]
    anchored = log_moment(tilt * weights[:, None, None], counts[:, None, None], below).sum(axis=2)
    stepped = below @ log_steps(np.stack([tilt * weights, -tilt * weights])).T
    is_single = (below[:, 0] == below[:, 1]).all(axis=1)
    return _log_sum(anchored, stepped, is_single, 0, 1 << (len(below) - 1).bit_length()) - tilt * gap


class OracleSlices:
    def __init__(self, orders: Iterable[ColumnOrder], design: Design) -> None:
        self._below, n_blocks = [], design.block_sizes.size
        for order in orders:
            runs = runs_of_units(order, design)
            count = min(most_slices(design), runs.max())
            edges = np.arange(count + 1) * runs.max() // count
            last_runs = np.column_stack([edges[:-1], edges[1:] - 1]).ravel()
            self._below.append(rows_below(runs, last_runs, design.blocks, n_blocks).reshape(count, 2, n_blocks))

    def log_bounds(self, urns: PairUrns, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        each = [
            [_log_pair(urns, pair, self._below[column][..., urns.blocks], gap) for pair in range(urns.ranges.size)]
            for column, gap in zip(columns, gaps, strict=True)
        ]
        return np.logaddexp.reduce(each, axis=1)
