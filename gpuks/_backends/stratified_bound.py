"""A proven upper bound on the p-value of a design whose units are rows. docs/pvalues.md has the proof.

It needs only each block's rows below a few of the column's run ends, and all backends leave it to the host.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import ColumnOrder
from gpuks._design import SCALE, Design

# A column's run ends are gathered into at most so many slices. It is a power of two.
SLICES = 64
# The tilts that are tried, as multiples of the one that would be best for a normal sum.
TILTS = 2.0 ** (np.arange(-15, 10) / 3)
# A tilt times the range of a row's weights is at most this, which keeps the moments far from rounding.
LARGEST_EXPONENT = 12.0
# The work is cut into arrays of about this many numbers.
CELLS_AT_ONCE = 1 << 14


class _Cuts(NamedTuple):
    """Blocks of one composition are of a kind. `blocks` counts those of each kind with `drawn` rows below a cut."""

    kinds: np.ndarray  # (terms,) a line of the compositions
    drawn: np.ndarray  # (terms,)
    blocks: np.ndarray  # (terms, cuts)


def _rows_below(order: ColumnOrder, design: Design) -> np.ndarray:
    """(slices, 2, blocks): each block's rows up to each slice's first and last run end. The last run is left out."""
    n_blocks, units = design.block_sizes.size, design.unit_of_row[order.rows]
    counted = units < design.labels.size
    runs, blocks = (np.cumsum(order.ends_run) - order.ends_run)[counted], design.blocks[units[counted]]
    zeros = design.block_sizes - np.bincount(blocks, minlength=n_blocks)
    runs, zero_run = np.cumsum(np.diff(runs, prepend=runs[:1]) > 0), 0
    n_runs = int(runs[-1]) + 1 if runs.size else 0
    if zeros.any():
        below = np.count_nonzero(counted[: order.zero_at])
        zero_run, n_runs = int(runs[below - 1]) + 1 if below else 0, n_runs + 1
        runs[below:] += 1
    count = min(SLICES, n_runs - 1)
    edges = np.arange(count + 1) * (n_runs - 1) // max(count, 1)
    cuts = np.column_stack([edges[:-1], edges[1:] - 1]).ravel()
    between = np.bincount(np.searchsorted(cuts, runs) * n_blocks + blocks, minlength=(cuts.size + 1) * n_blocks)
    between = between.reshape(-1, n_blocks)
    between[np.searchsorted(cuts, zero_run)] += zeros
    return between[:-1].cumsum(axis=0).reshape(count, 2, n_blocks)


def log_moment(exponents: np.ndarray, counts: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """An upper bound on log E exp(S - E S), for the sum S of so many draws from an urn, without replacement.

    Along the first axis, the urn holds `counts` balls with these `exponents`. The first count is the largest.
    E exp(S) is the product of (1 + root) over the roots of a derivative of the urn's polynomial. Their first three
    moments are known, and the two-point Gauss rule of those overstates the mean of any log(1 + root).
    """
    n = counts.sum(axis=0)
    shares, is_late = counts / n, 2 * drawn > n
    # The balls that are left have the opposite sum.
    exponents, drawn = np.where(is_late, -1, 1) * (exponents - exponents[0]), np.where(is_late, n - drawn, drawn)
    values = np.expm1(exponents)
    mean = (shares * values).sum(axis=0)
    apart = values - mean
    second = (shares * apart * apart).sum(axis=0) * ((drawn - 1) / (n - 1))
    third = (shares * apart * apart * apart).sum(axis=0) * ((drawn - 1) / (n - 1) * (drawn - 2) / np.maximum(n - 2, 1))
    # All but so many roots are zero, and are left out.
    roots = np.minimum(drawn, n - counts[0])
    factor = drawn / np.maximum(roots, 1)
    square, cube = factor * (second + mean * mean), factor * (third + mean * (3 * second + mean * mean))
    mean = factor * mean
    second, third = square - mean * mean, cube - mean * (3 * square - 2 * mean * mean)
    # With hardly any spread, Jensen's inequality takes the rule's place.
    has_spread = second > 1e-6 * square
    skew = np.divide(third, second, out=np.zeros(second.shape), where=has_spread)
    width = np.sqrt(skew * skew + 4 * np.where(has_spread, second, 0))
    upper_share = np.divide(width - skew, 2 * width, out=np.zeros(second.shape), where=has_spread)
    low, high = np.maximum(mean + (skew - width) / 2, values.min(axis=0)), mean + (skew + width) / 2
    logs = (1 - upper_share) * np.log1p(low) + upper_share * np.log1p(high)
    return roots * logs - drawn * (shares * exponents).sum(axis=0)


def _log_sum_over_slices(anchored: np.ndarray, stepped: np.ndarray, is_single: np.ndarray) -> np.ndarray:
    """Neighbouring slices are joined wherever that gives less. The arrays are (..., slices, first and last)."""
    best = None
    while True:
        own = anchored[..., 0] + stepped[..., 1, 0] - stepped[..., 0, 0]
        own = np.minimum(own, anchored[..., 1] + stepped[..., 1, 1] - stepped[..., 0, 1])
        best = own + ~is_single if best is None else np.minimum(own + 1, best)
        if (count := best.shape[-1]) == 1:
            return best[..., 0]
        left = np.arange(0, count, 2)
        right = np.minimum(left + 1, count - 1)
        best = np.logaddexp(best[..., left], np.where(right > left, best[..., right], -np.inf))
        anchored = np.stack([anchored[..., left, 0], anchored[..., right, 1]], axis=-1)
        stepped = np.stack([stepped[..., left, 0, :], stepped[..., right, 1, :]], axis=-2)


class StratifiedBound:
    """For each ordered pair of groups, a block is an urn of the pair's two weights and of zeros."""

    def __init__(self, design: Design) -> None:
        self._design = design
        lines, self._kinds = np.unique(design.composition, axis=0, return_inverse=True)
        self._sizes = lines.sum(axis=1)
        ahead, behind = np.nonzero(~np.eye(design.present.size, dtype=bool))
        counts = np.stack([lines.T[ahead], lines.T[behind], self._sizes - lines.T[ahead] - lines.T[behind]])
        weights = np.stack([1 / design.group_units[ahead], -1 / design.group_units[behind], np.zeros(ahead.size)])
        self._ranges, order = weights[0] - weights[1], np.argsort(-counts, axis=0, kind="stable")
        # Both (3, pairs, kinds), with the commonest ball first.
        self._counts = np.take_along_axis(counts, order, axis=0)
        self._weights = np.take_along_axis(np.broadcast_to(weights[..., None], counts.shape), order, axis=0)
        self._weights = self._weights - (self._weights * self._counts).sum(axis=0) / self._sizes

    def _gathered(self, below: np.ndarray) -> _Cuts:
        """`below` is (cuts, blocks)."""
        span = int(self._sizes.max()) + 1
        terms, places = np.unique(self._kinds * span + below, return_inverse=True)
        cells = places.reshape(below.shape) * len(below) + np.arange(len(below))[:, None]
        blocks = np.bincount(cells.ravel(), minlength=terms.size * len(below)).reshape(terms.size, -1)
        return _Cuts(*np.divmod(terms, span), blocks.astype(float))

    def _anchored(self, pairs: np.ndarray, tilts: np.ndarray, cuts: _Cuts) -> np.ndarray:
        """(pairs, cuts): the log moment of the pair's difference."""
        own = np.s_[:, pairs[:, None], cuts.kinds]
        return np.einsum(
            "pt,tc->pc", log_moment(tilts[:, None] * self._weights[own], self._counts[own], cuts.drawn), cuts.blocks
        )

    def _stepped(self, pairs: np.ndarray, tilts: np.ndarray, cuts: _Cuts) -> np.ndarray:
        """(pairs, cuts, up and down): the same if each row below the cut were drawn on its own."""
        exponents = (tilts[:, None] * self._weights[:, pairs])[..., None] * [1, -1]
        each = np.log1p(((self._counts[:, pairs] / self._sizes)[..., None] * np.expm1(exponents)).sum(axis=0))
        rows = np.zeros((self._sizes.size, cuts.blocks.shape[1]))
        np.add.at(rows, cuts.kinds, cuts.blocks * cuts.drawn[:, None])
        return np.einsum("pks,kc->pcs", each, rows)

    def _best_tilts(self, pairs: np.ndarray, gaps: np.ndarray, widest: _Cuts) -> np.ndarray:
        """For the slice with the most variance. Any tilt gives a bound."""
        n = self._sizes[widest.kinds]
        variances = (self._weights[:, pairs] ** 2 * self._counts[:, pairs]).sum(axis=0)[:, widest.kinds]
        variance = (variances * (widest.drawn * (n - widest.drawn) / (n * (n - 1)) * widest.blocks[:, 0])).sum(axis=1)
        largest = LARGEST_EXPONENT / self._ranges[pairs]
        normal = np.minimum(gaps / np.maximum(variance, 1e-200), largest)
        tilts = np.minimum(normal[:, None] * TILTS, largest[:, None])
        tried = pairs.repeat(TILTS.size), tilts.ravel(), widest
        logs = self._anchored(*tried)[:, 0] + np.diff(self._stepped(*tried)[..., 0])[:, 0]
        return tilts[np.arange(pairs.size), (logs.reshape(tilts.shape) - tilts * gaps[:, None]).argmin(axis=1)]

    def log_bounds(self, order: ColumnOrder, gaps: np.ndarray) -> np.ndarray:
        """For any number of fixed-point gaps of one column."""
        below, n = _rows_below(order, self._design), self._design.block_sizes
        gaps = np.maximum(gaps - self._design.tolerance, 0) / SCALE
        if not len(below):
            return np.zeros(gaps.size)
        widest = self._gathered(below[(below[:, 0] * (n - below[:, 0]) / n).sum(axis=1).argmax()])
        cuts, is_single = self._gathered(below.reshape(-1, n.size)), (below[:, 0] == below[:, 1]).all(axis=1)
        logs = np.empty(gaps.size * self._ranges.size)
        step = CELLS_AT_ONCE // max(cuts.kinds.size, TILTS.size * widest.kinds.size, 2 * len(below)) + 1
        for start in range(0, logs.size, step):
            tests, pairs = np.divmod(np.arange(start, min(start + step, logs.size)), self._ranges.size)
            tilts = self._best_tilts(pairs, gaps[tests], widest)
            anchored = self._anchored(pairs, tilts, cuts).reshape(pairs.size, -1, 2)
            stepped = self._stepped(pairs, tilts, cuts).reshape(pairs.size, -1, 2, 2)
            logs[start : start + step] = _log_sum_over_slices(anchored, stepped, is_single) - tilts * gaps[tests]
        # The margin is far more than rounding, which grows with the rows.
        return np.minimum(np.logaddexp.reduce(logs.reshape(gaps.size, -1), axis=1) + 1e-6 + 1e-8 * n.sum(), 0.0)
