"""The definition of every random draw, in plain NumPy. The other backends reproduce it bit for bit.

The generator is SplitMix64 read at a counter, so draw t of replicate b needs no draw before it.
"""

import numpy as np

from gpuks._backends.interface import Replicates
from gpuks._groups import Groups

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
# Paths of up to this many groups are drawn from an urn, which needs no memory but costs a step a group.
URN_GROUPS = 16


def _split_mix(state: np.ndarray, counter: np.ndarray) -> np.ndarray:
    z = state + (counter.astype(np.uint64) + np.uint64(1)) * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


def _draw(seed: int, replicates: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(replicates, draws): draw t is uniform on 0..bounds[t] - 1. Bounds are below 2**27."""
    streams = _split_mix(np.array([seed], np.uint64), replicates)
    bits = _split_mix(streams[:, None], np.arange(bounds.size)) >> np.uint64(27)
    return ((bits * bounds.astype(np.uint64)) >> np.uint64(37)).astype(np.int64)


def permute_labels(codes: np.ndarray, seed: int, replicates: np.ndarray) -> np.ndarray:
    """(replicates, codes): a Fisher-Yates shuffle of the codes for each replicate."""
    shuffled = np.tile(codes, (replicates.size, 1))
    each = np.arange(replicates.size)
    for t, step in enumerate(_draw(seed, replicates, np.arange(codes.size, 0, -1)).T):
        shuffled[each, t], shuffled[each, t + step] = shuffled[each, t + step], shuffled[each, t]
    return shuffled


def draw_paths(sizes: np.ndarray, seed: int, replicates: np.ndarray) -> np.ndarray:
    """(replicates, rows): the groups of the sorted positions, every arrangement being equally likely."""
    if sizes.size > URN_GROUPS:
        return permute_labels(np.repeat(np.arange(sizes.size), sizes), seed, replicates)
    paths = _draw(seed, replicates, np.arange(sizes.sum(), 0, -1))
    remaining = np.tile(sizes.cumsum(), (replicates.size, 1))
    for ball in paths.T:
        later = ball[:, None] < remaining
        remaining -= later
        ball[:] = later.argmax(axis=1)
    return paths


def group_members(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The rows group by group, and where each group starts among them."""
    return np.argsort(groups.codes, kind="stable"), np.r_[0, np.cumsum(groups.sizes)]


def bootstrap_weights(groups: Groups, seed: int, replicates: np.ndarray) -> np.ndarray:
    """(replicates, rows): every row that takes part is replaced by a random member of its own group."""
    members, starts = group_members(groups)
    own = groups.codes[groups.rows]
    chosen = members[starts[own] + _draw(seed, replicates, groups.sizes[own])]
    return np.stack([np.bincount(rows, minlength=groups.codes.size) for rows in chosen])


def resample(replicates: Replicates, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group code and weight in these replicates, both (replicates, rows)."""
    groups = replicates.groups
    codes = np.tile(groups.codes, (batch.size, 1))
    if replicates.kind == "bootstrap":
        return codes, bootstrap_weights(groups, replicates.seed, batch)
    codes[:, groups.rows] = permute_labels(groups.codes[groups.rows], replicates.seed, batch)
    return codes, np.ones(codes.shape, np.int64)
