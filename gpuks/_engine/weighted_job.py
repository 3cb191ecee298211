"""The largest gap between ECDFs in which each row counts by its weight."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuks._engine.job import Block, Measured
from gpuks._groups import Groups
from gpuks._inputs.values import EXACT_INTEGERS
from gpuks._weights import SCALE, Weights


class WeightedGaps(NamedTuple):
    statistic: np.ndarray


class RowKinds(NamedTuple):
    """Rows of one group and one weight are of one kind."""

    of_row: np.ndarray  # the number of kinds for a row that takes no part
    group: np.ndarray
    weight: np.ndarray

    @staticmethod
    def of(groups: Groups, weights: np.ndarray) -> "RowKinds":
        rows = groups.rows[weights[groups.rows] > 0]
        distinct, places = np.unique(weights[rows], return_inverse=True)
        keys, kinds = np.unique(places * groups.count + groups.codes[rows], return_inverse=True)
        of_row = np.full(weights.size, keys.size, np.int32)
        of_row[rows] = kinds
        return RowKinds(of_row, keys % groups.count, distinct[keys // groups.count])


def _steps(weight: np.ndarray, group: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, int]:
    """What a row of each kind adds to its group's ECDF, and the height of a whole ECDF.

    Whole weights are exact, on a common multiple of the groups' totals, if there is one within the scale.
    """
    if weight.max() < EXACT_INTEGERS / counts.sum() and (weight == np.floor(weight)).all():
        totals = np.bincount(group, weight * counts).astype(np.int64)
        if (scale := math.lcm(*totals.tolist())) <= SCALE:
            return weight.astype(np.int64) * (scale // totals)[group], scale
    largest = np.zeros(group.max() + 1)
    np.maximum.at(largest, group, weight)
    relative = weight / largest[group]  # so that no sum overflows
    return np.rint(SCALE * relative / np.bincount(group, relative * counts)[group]).astype(np.int64), SCALE


def _scan_weights(kinds: RowKinds, missing: np.ndarray) -> tuple[Weights, int] | None:
    """For a column without these rows, and their scale. None if fewer than two groups are left."""
    of_row = kinds.of_row.copy()
    of_row[missing] = kinds.group.size
    counts = np.bincount(of_row, minlength=kinds.group.size + 1)[:-1]
    used = np.flatnonzero(counts)
    present, group = np.unique(kinds.group[used], return_inverse=True)
    if present.size < 2:
        return None
    steps, scale = _steps(kinds.weight[used], group, counts[used])
    # Each kind is a line of one entry. Two groups need only the curve of their difference.
    table, curves, is_pair = *np.zeros((2, counts.size + 1), np.int64), present.size == 2
    table[used], curves[used] = (steps * (1 - 2 * group), 0) if is_pair else (steps, group)
    lines = np.arange(table.size + 1), curves, table[:, None]
    return Weights.of_lines(of_row[:, None], *lines, 1 if is_pair else present.size), scale


def _statistics(block: Block, columns: np.ndarray, scanned: tuple[Weights, int] | None) -> list[float] | float:
    if scanned is None:
        return np.nan
    weights, scale = scanned
    return [min(gap / scale, 1.0) for gap in block.sorted.weighted_gaps(weights, columns)[:, 0].tolist()]


@dataclass(frozen=True)
class WeightedJob:
    groups: Groups
    kinds: RowKinds

    calibration = None
    n_replicates = 0
    column_bytes = 128
    cell_bytes = 8

    @property
    def test_sizes(self) -> np.ndarray:
        return self.groups.sizes

    @cached_property
    def _complete(self) -> tuple[Weights, int] | None:
        return _scan_weights(self.kinds, np.empty(0, np.intp))

    def measure(self, block: Block) -> Measured[WeightedGaps]:
        """A column with missing cells has totals of its own, and so a scan of its own."""
        missing, out = block.sorted.missing_rows(), np.empty(block.width)
        block.check_missing(self.groups, block.present_sizes(self.groups, missing))
        if (complete := np.setdiff1d(np.arange(block.width), list(missing))).size:
            out[complete] = _statistics(block, complete, self._complete)
        for column, rows in missing.items():
            out[[column]] = _statistics(block, np.array([column]), _scan_weights(self.kinds, rows))
        return Measured(WeightedGaps(out))
