"""The step-down maxT correction of Westfall and Young (1993), from the rises that blocks report.

Column j needs, for each permutation, the largest permuted statistic among the columns whose observed
statistic is at most its own. Only the places where that running maximum rises matter, and the rises of
the whole matrix are among the rises of its blocks, so blocks can come in any order from any machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuks._calibration.methods import Permutations


class Rises(NamedTuple):
    """Permutation `replicate` gave `permuted` to a column whose statistic is `observed`."""

    replicate: np.ndarray
    observed: np.ndarray
    permuted: np.ndarray


def _ranks(values: np.ndarray) -> tuple[np.ndarray, int]:
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, distinct.size


def join(parts: Sequence[Rises]) -> Rises:
    return Rises(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def rises_of(permuted: np.ndarray, observed: np.ndarray, first: int) -> Rises:
    """From the (columns, replicates) statistics of columns in rising order, and of the replicates from `first` on."""
    place, replicate = np.nonzero(np.diff(np.maximum.accumulate(permuted, axis=0), axis=0, prepend=-1.0) > 0)
    return Rises(first + replicate, observed[place], permuted[place, replicate])


def prune(rises: Rises) -> Rises:
    """Drop the rises that another block has made redundant."""
    permuted, n_permuted = _ranks(rises.permuted)
    order = np.lexsort((rises.observed, rises.replicate))
    height = (rises.replicate * n_permuted + permuted)[order]
    kept = order[np.diff(np.maximum.accumulate(height), prepend=-1) > 0]
    return Rises(*(each[kept] for each in rises))


def adjusted_pvalues(statistic: np.ndarray, rises: Rises, permutations: Permutations) -> np.ndarray:
    """Each rise counts against the columns from its own observed statistic up to its permuted one."""
    tested = statistic >= 0
    levels, level_of = np.unique(statistic[tested], return_inverse=True)
    span = levels.size + 1
    starts = rises.replicate * span + np.searchsorted(levels, rises.observed)
    ends = rises.replicate * span + np.searchsorted(levels, rises.permuted, side="right")
    # Sorted apart, the starts and ends of intervals still describe the same union.
    counts = ends > starts
    starts, ends = np.sort(starts[counts]), np.sort(ends[counts])
    starts[1:] = np.maximum(starts[1:], ends[:-1])
    change = np.bincount(starts % span, minlength=span) - np.bincount(ends % span, minlength=span)
    raw = permutations.pvalue(change.cumsum()[:-1])
    out = np.full(statistic.size, np.nan)
    out[tested] = np.maximum.accumulate(raw[::-1])[::-1][level_of]
    return out


def permuted_maxima(parts: Sequence[Rises], n_permutations: int) -> np.ndarray:
    """Each permutation's maximum over all columns, ascending."""
    largest = np.zeros(n_permutations)
    for rises in parts:
        np.maximum.at(largest, rises.replicate, rises.permuted)
    return np.sort(largest)
