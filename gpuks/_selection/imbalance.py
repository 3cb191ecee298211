"""Warns where a small group sets the null of the pairwise statistic, and so hides what the others would show."""

import difflib
import re

import numpy as np

# A group is small if a typical one has this many times its rows, unless it has enough rows of its own.
IMBALANCE = 5
ENOUGH_ROWS = 400
# A label is a likely typo if it is this much like one that has this many times its rows.
LIKENESS = 0.7
TYPO_RATIO = 15
NAMED_GROUPS = 3
_NUMBER = re.compile(r"\d+")


def _plain(label: str) -> str:
    return "".join(label.casefold().split())


def _likely_meant(label: object, size: int, groups: list[object], sizes: np.ndarray) -> object | None:
    """Labels that differ only in their numbers, like those of clusters, are no typos of each other."""
    if not isinstance(label, str):
        return None
    plain = _plain(label)
    larger = {_plain(own): code for code, own in enumerate(groups) if isinstance(own, str) and sizes[code] > size}
    if plain in larger:
        return groups[larger[plain]]
    stem = _NUMBER.sub("0", plain)
    common = [own for own, code in larger.items() if sizes[code] >= TYPO_RATIO * size and _NUMBER.sub("0", own) != stem]
    return next((groups[larger[own]] for own in difflib.get_close_matches(plain, common, 1, LIKENESS)), None)


def why_imbalanced(labels: np.ndarray, sizes: np.ndarray, unit: str) -> str | None:
    """The typical group is that of the median row, or the second largest if that is smaller."""
    if sizes.size == 2:
        return None
    order = np.argsort(sizes, kind="stable")
    typical = min(sizes[order][np.searchsorted(sizes[order].cumsum(), sizes.sum() / 2)], sizes[order[-2]])
    small = order[(IMBALANCE * sizes[order] <= typical) & (sizes[order] < ENOUGH_ROWS)]
    if small.size == 0:
        return None
    groups, named = labels.tolist(), []
    for code in small[:NAMED_GROUPS]:
        rows = f"1 {unit}" if sizes[code] == 1 else f"{sizes[code]:,} {unit}s"
        meant = _likely_meant(groups[code], sizes[code], groups, sizes)
        named.append(f"{groups[code]!r} ({rows}" + (")" if meant is None else f"; a typo for {meant!r}?)"))
    if small.size > NAMED_GROUPS:
        named.append(f"{small.size - NAMED_GROUPS:,} more")
    which = f"group {named[0]} is" if small.size == 1 else f"groups {', '.join(named[:-1])} and {named[-1]} are"
    return (
        f"{which} small beside groups of {typical:,} {unit}s. The smallest group's noise sets the null for every pair, "
        'which hides differences between the others; pass compare="rest", or merge, correct or drop the small groups'
    )
