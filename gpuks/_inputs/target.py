"""A continuous target, cut into slices of equal count in several ways."""

import math
import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from gpuks._groups import Groups
from gpuks._inputs.labels import factorize

FEWEST_SLICES = 3
# The fewest rows whose logarithm rounds up to that.
FEWEST_ROWS = 8
# Ties may leave a slice less than this share of its due. Its noise would hide every other gap.
SLIVER = 0.25


class Target(NamedTuple):
    """A cell is a stretch of the target that no slicing cuts."""

    cells: Groups
    slicings: np.ndarray  # (slicings, cells): each cell's slice, of those that have rows
    names: np.ndarray  # of the slices of the last slicing


def _check_real(values: np.ndarray) -> None:
    if values.dtype.kind in "biuf":
        return
    for value in values:
        if values.dtype.kind != "O" or not isinstance(value, numbers.Real | Decimal | np.bool_):
            kind = "text" if isinstance(value, str | bytes) else f"{type(value).__name__} values"
            raise TypeError(
                f"the target holds {kind}, such as {str(value)!r}, and must be real numbers; "
                "convert it, or if these are groups, use screen"
            )


def _ranked(y: Any, n_rows: int, allow_missing: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct values, or -1, and those values."""
    try:
        codes, distinct = factorize(y)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("labels", "y", 1).replace("one label", "one number")) from None
    if codes.size != n_rows:
        raise ValueError(f"X has {n_rows:,} rows but y has {codes.size:,} values; pass one for each row")
    _check_real(distinct)
    if (missing := np.flatnonzero(codes < 0)).size and not allow_missing:
        raise ValueError(
            f"the target of row {missing[0]} is missing ({missing.size:,} in all); "
            'pass nan_policy="omit" to drop such rows'
        )
    # Categories may be in an order of their own.
    order = np.argsort(distinct, kind="stable")
    return np.append(np.argsort(order), -1)[codes], distinct[order]


def _names(lowest: list[Any], highest: list[Any]) -> np.ndarray:
    """With as many digits as tell the slices apart."""
    for digits in (3, 6, 17):
        ends = [
            (f"{float(low):.{digits}g}", f"{float(high):.{digits}g}") for low, high in zip(lowest, highest, strict=True)
        ]
        if len({high for _, high in ends}) == len(ends):
            break
    else:
        ends = [(str(low), str(high)) for low, high in zip(lowest, highest, strict=True)]
    return np.array([low if low == high else f"{low} to {high}" for low, high in ends])


def _cuts(counts: np.ndarray, n_slices: int) -> np.ndarray:
    """The first value of each slice but the lowest, from the rows of each value.

    Equal values go to the slice that holds their middle, and from an edge towards the median. While there are over
    two slices, the smallest sliver joins its smaller neighbour.
    """
    below = np.concatenate([[0], counts.cumsum()])
    n, twice_middle = below[-1], below[:-1] + below[1:]
    edges = np.unique(np.searchsorted(twice_middle * n_slices - (twice_middle >= n), 2 * n * np.arange(n_slices + 1)))
    while (sizes := np.diff(below[edges])).size > 2 and sizes.min() < SLIVER * n / n_slices:
        sliver, padded = int(sizes.argmin()), np.pad(sizes, 1, constant_values=n)
        is_low = below[edges[sliver]] + below[edges[sliver + 1]] < n
        goes_up = padded[sliver + 2] < padded[sliver] + is_low
        edges = np.delete(edges, sliver + goes_up)
    return edges[1:-1]


def read_target(y: Any, n_rows: int, allow_missing: bool) -> Target:
    ranks, distinct = _ranked(y, n_rows, allow_missing)
    counts = np.bincount(ranks[ranks >= 0])
    if (n := int(counts.sum())) < FEWEST_ROWS:
        raise ValueError(f"{n} rows with a target are too few to slice; at least {FEWEST_ROWS} are needed")
    if distinct.size == 1:
        raise ValueError(f"the target is constant, {distinct.item(0)!r} in every row, so no column can depend on it")
    cuts = [_cuts(counts, count) for count in range(FEWEST_SLICES, math.ceil(math.log(n)) + 1)]
    starts = np.unique(np.concatenate([[0], *cuts]))
    slicings = np.array([np.searchsorted(own, starts, "right") for own in cuts])
    cells = np.append(np.searchsorted(starts, np.arange(distinct.size), "right") - 1, starts.size)[ranks]
    firsts = starts[np.diff(slicings[-1], prepend=-1) > 0]
    names = _names(distinct[firsts].tolist(), distinct[np.append(firsts[1:], distinct.size) - 1].tolist())
    return Target(Groups(cells.astype(np.uint16), starts.size), slicings, names)
