"""Contrasts one by one, each as two groups."""

import numpy as np

from gpuks._backends.interface import ContrastGaps, SortedBlock, TiePatterns, keeps_all_run_ends
from gpuks._backends.oracle.tails import numerator
from gpuks._groups import Contrasts


def contrast_statistics(block: SortedBlock, contrasts: Contrasts, located: bool) -> ContrastGaps:
    each = [block.statistic(contrasts.as_two_groups(group)) for group in contrasts.tested]
    statistic = np.column_stack([gaps.statistic for gaps in each])
    # The group with the lowest ECDF has the higher values.
    sign = np.where(statistic > 0, 1 - 2 * np.column_stack([gaps.pair[:, 0] for gaps in each]), 0)
    location = np.where(statistic >= 0, np.column_stack([gaps.location for gaps in each]), 0) if located else None
    return ContrastGaps(statistic, sign.astype(np.int8), block.statistic(contrasts.groups).sizes, location)


def _binding(ends: np.ndarray, statistic: float, n1: int, n: int) -> np.ndarray:
    """The run ends at which the lowest count inside the band has risen or the highest is about to, and the last."""
    c, t = numerator(statistic, n1, n - n1), np.r_[0, ends]
    low, high = np.maximum((t * n1 - c) // n + 1, 0), np.minimum((t * n1 + c - 1) // n, n1)
    return np.r_[ends[:-1][((np.diff(low)[:-1] > 0) | (np.diff(high)[1:] > 0)) & (c > 0)], n]


def contrast_ties(block: SortedBlock, contrasts: Contrasts, statistic: np.ndarray) -> TiePatterns:
    shared, patterns = block.tie_patterns(contrasts.groups), {}
    for contrast, group in enumerate(contrasts.tested):
        pair = contrasts.as_two_groups(group)
        own, sizes = block.tie_patterns(pair), block.statistic(pair).sizes
        for j, gap in enumerate(statistic[:, contrast]):
            n1, n2 = sorted((pair.sizes if sizes is None else sizes[j]).tolist())
            ends = shared.run_ends[shared.first[j] : shared.last[j]].astype(np.int64)
            middle_run = np.diff(ends, prepend=0)[np.searchsorted(2 * ends, ends[-1])] if ends.size else 0
            if gap >= 0 and not keeps_all_run_ends(contrasts.reference is None, ends.size, middle_run, n1, n1 + n2):
                ends = own.run_ends[own.first[j] : own.last[j]].astype(np.int64)
                ends = _binding(ends if ends.size else np.arange(n1 + n2) + 1, gap, n1, n1 + n2)
                ends = ends if ends.size < n1 + n2 else ends[:0]
            patterns[j, contrast] = ends
    ordered = [patterns[test] for test in sorted(patterns)]
    return TiePatterns.from_counts(np.concatenate(ordered).astype(np.int32), np.array([own.size for own in ordered]))
