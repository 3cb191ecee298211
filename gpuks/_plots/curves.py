"""The curves whose largest gap is a column's statistic."""

from typing import NamedTuple

import numpy as np

from gpuks._design import Design


class Curve(NamedTuple):
    """A step function: the values at which it steps, and its heights from before the first to after the last."""

    values: np.ndarray
    heights: np.ndarray

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray | None = None) -> "Curve":
        """The ECDF, in which each row may have a weight."""
        distinct, places = np.unique(values, return_inverse=True)
        through = np.bincount(places, weights).cumsum()
        return Curve(distinct, np.r_[0, through / through[-1]])

    def at(self, places: np.ndarray | float) -> np.ndarray:
        return self.heights[np.searchsorted(self.values, places, "right")]


def is_unbalanced(design: Design) -> bool:
    """Whether the groups are spread unevenly over the blocks, so that their plain ECDFs differ by the blocks too."""
    starts, groups, counts = design.composition
    expected = design.block_sizes[design.composition.owners()] * design.group_units[groups]
    return starts.size > 1 and bool((counts.astype(np.int64) * design.group_units.sum() != expected).any())


def adjusted_curve(values: np.ndarray, design: Design, code: int) -> Curve:
    """The group's mean distance from the mean ECDFs of its units' blocks, added to the mean ECDF of all units.

    The first part is the A_g of docs/designs.md. The second is the same for each group, and so changes no gap.
    """
    group, blocks = np.searchsorted(design.present, code), design.blocks
    is_own = design.labels == group
    block_shares = np.bincount(blocks, is_own) / design.block_sizes
    unit_weights = (is_own - block_shares[blocks]) / design.group_units[group] + 1 / blocks.size
    counted = design.unit_of_row < blocks.size
    return Curve.of(values[counted], (unit_weights / design.unit_rows)[design.unit_of_row[counted]])
