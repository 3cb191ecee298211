"""What the bound for a design of single rows is given, and the choices that define it. Any would give a valid one."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from gpuks._design import Design

# A column's run ends are gathered into at most so many slices, and into fewer if that would take more counts.
SLICES = 64
MOST_COUNTS = 1 << 19
# The tilts that are tried, as multiples of the one that would be best for a normal sum.
TILTS = 2.0 ** (np.arange(-15, 10) / 3)
# A tilt times the range of a row's weights is at most this, which keeps the moments far from rounding.
LARGEST_EXPONENT = 12.0
# Roots whose variance is under this share of their mean square count as equal.
LEAST_SPREAD = 1e-6


class ColumnOrder(NamedTuple):
    """A column's rows by rising value, without the missing ones."""

    rows: np.ndarray
    ends_run: np.ndarray  # bool, for each of those
    zero_at: int | None  # the rows that are not listed are one run, placed before rows[zero_at]


def ordered_pairs(n_groups: int, is_one_sided: bool) -> list[np.ndarray]:
    """The group that is ahead in each, and the one that is behind."""
    return [own[: 1 if is_one_sided else None] for own in np.nonzero(~np.eye(n_groups, dtype=bool))]


class PairUrns(NamedTuple):
    """For each ordered pair of some groups, a block that holds any is an urn of the pair's two weights and of zeros.

    Blocks of one composition are of a kind. The commonest ball comes first, and the weights have a mean of zero.
    """

    weights: np.ndarray  # (pairs, kinds, 3)
    counts: np.ndarray  # (pairs, kinds, 3)
    ranges: np.ndarray  # (pairs,) of the weights
    blocks: np.ndarray  # those that hold any of the groups
    kinds: np.ndarray  # of those blocks
    sizes: np.ndarray  # (kinds,)

    @staticmethod
    def of(design: Design, groups: np.ndarray) -> "PairUrns":
        """These groups are ascending."""
        composition, entries = design.composition, np.flatnonzero(np.isin(design.composition.groups, groups))
        blocks, places = np.unique(np.searchsorted(composition.starts, entries, "right") - 1, return_inverse=True)
        lines = np.zeros((blocks.size, groups.size + 1), np.int64)
        lines[places, np.searchsorted(groups, composition.groups[entries])] = composition.counts[entries]
        lines[:, -1] = design.block_sizes[blocks]
        lines, kinds = np.unique(lines, axis=0, return_inverse=True)
        ahead, behind = ordered_pairs(groups.size, design.is_one_sided)
        sizes, units = lines[:, -1].copy(), design.group_units[groups]
        counts = np.stack([lines.T[ahead], lines.T[behind], sizes - lines.T[ahead] - lines.T[behind]], axis=-1)
        own = np.column_stack([1 / units[ahead], -1 / units[behind], np.zeros(ahead.size)])
        weights = own[:, None] - (own[:, None] * counts).sum(axis=-1, keepdims=True) / sizes[:, None]
        order = np.argsort(-counts, kind="stable")
        weights, counts = (np.ascontiguousarray(np.take_along_axis(each, order, -1)) for each in (weights, counts))
        return PairUrns(weights, counts, own[:, 0] - own[:, 1], blocks, kinds.ravel(), sizes)

    @staticmethod
    def of_each_pair(design: Design) -> Iterator["PairUrns"]:
        pairs = (np.array(pair) for pair in combinations(range(design.present.size), 2))
        return (PairUrns.of(design, pair) for pair in pairs if design.permuted_units[pair].any())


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
    has_spread = second > LEAST_SPREAD * square
    skew = np.divide(third, second, out=np.zeros(second.shape), where=has_spread)
    width = np.sqrt(skew * skew + 4 * np.where(has_spread, second, 0))
    upper_share = np.divide(width - skew, 2 * width, out=np.zeros(second.shape), where=has_spread)
    low, high = np.maximum(mean + (skew - width) / 2, values.min(axis=0)), mean + (skew + width) / 2
    logs = (1 - upper_share) * np.log1p(low) + upper_share * np.log1p(high)
    return roots * logs - drawn * (shares * exponents).sum(axis=0)


def with_margin(log_bounds: np.ndarray, n_rows: int) -> np.ndarray:
    """Far more than rounding, which grows with the rows."""
    return np.minimum(log_bounds + 1e-6 + 1e-8 * n_rows, 0.0)


def most_slices(design: Design) -> int:
    return min(SLICES, MOST_COUNTS // design.block_sizes.size + 1)


def in_batches(columns: np.ndarray, design: Design, cells: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Cuts tests with these ascending columns into parts whose counts take about a byte for each of so many cells.

    Each comes with its distinct columns, and its tests' places among those.
    """
    distinct, starts, places = np.unique(columns, return_index=True, return_inverse=True)
    for first in range(0, distinct.size, step := cells // (8 * SLICES * (design.block_sizes.size + 1)) + 1):
        part = slice(starts[first], starts[first + step] if first + step < distinct.size else None)
        yield part, distinct[first : first + step], places[part] - first


class SlicedColumns(Protocol):
    """Some columns of a block, as each block's rows up to each slice's first and last run end.

    The last run is left out. Of the r others, slice i of s starts at number i * r // s.
    """

    def log_bounds(self, urns: PairUrns, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Upper bounds on the chances that some pair has these gaps, in the columns with these places."""
        ...
