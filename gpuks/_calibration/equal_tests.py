"""Tests that are equal in their group sizes, their statistic and their ties are solved once."""

from collections.abc import Callable

import numpy as np

from gpuks._backends.interface import Backend, Tests, TiePatterns, TieSummary
from gpuks._backends.resampling import split_mix


def _first_of_each(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One item for each combination of 64-bit keys, and each item's place among those.

    Items are sorted by one hash of all keys, which is far quicker than by each in turn, and then compared in full.
    """
    mixed = np.zeros(keys[0].size, np.uint64)
    for key in keys:
        mixed = split_mix(mixed, key.view(np.uint64))
    order = np.argsort(mixed)
    is_new = np.zeros(order.size, bool)
    is_new[:1] = True
    for key in keys:
        in_order = key[order]
        is_new[1:] |= in_order[1:] != in_order[:-1]
    places = np.empty(order.size, np.int64)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places


def with_distinct_designs(tests: Tests) -> Tests:
    """Each design comes out once, with its sizes ascending."""
    designs = np.sort(tests.designs).astype(np.int64, copy=False)
    if len(designs) == 1:
        return tests._replace(designs=designs)
    # A key for each group would be slow with thousands of them, so there a line's bytes are one key.
    keys = (
        [*designs.T.copy()] if designs.shape[1] == 2 else [np.unique(designs, axis=0, return_inverse=True)[1].ravel()]
    )
    first, lines = _first_of_each(keys)
    return tests._replace(designs=designs[first], design=lines[tests.design])


def _for_each_pattern(primitive: Callable[[TiePatterns], np.ndarray], ties: TiePatterns, out: np.ndarray) -> None:
    """Fills the lines of the tests with ties. Neighbouring tests often share their run ends, which are read once."""
    if (tied := np.flatnonzero(ties.first < ties.last)).size:
        is_new = np.diff(ties.first[tied], prepend=-1) != 0
        out[tied] = primitive(ties.take(tied[is_new]))[np.cumsum(is_new) - 1]


def summarise_ties(tests: Tests, chosen: np.ndarray, backend: Backend) -> TieSummary:
    """Where `chosen` is false, a test is summarised as if it had no ties."""
    lines, ties = np.column_stack(TieSummary.untied(tests.rows())), tests.ties
    _for_each_pattern(backend.tie_summaries, ties._replace(last=np.where(chosen, ties.last, ties.first)), lines)
    return TieSummary(*lines.T)


def distinct_tests(tests: Tests, backend: Backend, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each set of tests that are equal in these keys too, ordered by design, and each test's place there."""
    fingerprints = np.zeros(tests.statistic.size, np.uint64)
    _for_each_pattern(backend.tie_fingerprints, tests.ties, fingerprints)
    first, places = _first_of_each([tests.statistic, fingerprints, tests.design.astype(np.int64), *keys])
    order = np.lexsort((first, tests.design[first]))
    ranks = np.empty(order.size, np.int64)
    ranks[order] = np.arange(order.size)
    return first[order], ranks[places]
