"""The definition of every random draw, in plain NumPy. The other backends reproduce it bit for bit.

The generator is SplitMix64 read at a counter, so draw t of replicate b needs no draw before it.
"""

import math
from functools import cache

import numpy as np

from gpuks._backends.interface import Replicates
from gpuks._groups import Groups

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
DRAW_BITS = 37
# Paths of up to this many groups and rows are drawn from an urn, which needs no memory but costs a step a group.
URN_GROUPS = 16
URN_ROWS = 1 << 15
# Other paths are halved until their segments average under twice this many rows, or twice so many a group.
SEGMENT_ROWS = 64
SEGMENT_ROWS_PER_GROUP = 4
# So many rows are halved by one look-up, in a table of the likeliest outcomes. The others have a chance of 1e-15.
TABLE_ROWS = 1024
TABLE_ENTRIES = 256
LEAST_OUTCOME = (TABLE_ROWS - TABLE_ENTRIES) // 2


def split_mix(state: np.ndarray, counter: np.ndarray) -> np.ndarray:
    z = state + (counter.astype(np.uint64) + np.uint64(1)) * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


def streams_of(seed: int, replicates: np.ndarray) -> np.ndarray:
    return split_mix(np.array([seed], np.uint64), replicates)


def _below(streams: np.ndarray, counter: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Uniform on 0..bound - 1. Bounds are below 2**27."""
    bits = split_mix(streams, counter) >> np.uint64(64 - DRAW_BITS)
    return ((bits * bounds.astype(np.uint64)) >> np.uint64(DRAW_BITS)).astype(np.int64)


def _draw(seed: int, replicates: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(replicates, draws): draw t is uniform on 0..bounds[t] - 1."""
    return _below(streams_of(seed, replicates)[:, None], np.arange(bounds.size), bounds)


def _shuffle(codes: np.ndarray, lengths: np.ndarray, streams: np.ndarray) -> None:
    """Fisher and Yates, on each of the consecutive parts of `codes` with its own stream."""
    starts = lengths.cumsum() - lengths
    for t in range(lengths.max()):
        going = lengths > t
        own = starts[going] + t
        partner = own + _below(streams[going], np.array([t]), lengths[going] - t)
        codes[own], codes[partner] = codes[partner], codes[own]


def permute_labels(codes: np.ndarray, seed: int, replicates: np.ndarray) -> np.ndarray:
    """(replicates, codes): a shuffle of the codes for each replicate."""
    shuffled = np.tile(codes, replicates.size)
    _shuffle(shuffled, np.full(replicates.size, codes.size), streams_of(seed, replicates))
    return shuffled.reshape(replicates.size, codes.size)


def uses_urn(designs: np.ndarray) -> np.ndarray:
    return (np.count_nonzero(designs, axis=-1) <= URN_GROUPS) & (designs.sum(axis=-1) <= URN_ROWS)


def count_segments(sizes: np.ndarray) -> int:
    """A power of two."""
    least = max(SEGMENT_ROWS, SEGMENT_ROWS_PER_GROUP * sizes.size)
    return 1 << (max(int(sizes.sum()) // least, 1).bit_length() - 1)


@cache
def halving_table() -> np.ndarray:
    """Walker's alias table for the heads among TABLE_ROWS fair coins, less LEAST_OUTCOME.

    A word's low byte picks an entry. If the word is below the entry, that byte is the outcome, and otherwise the
    entry's own low byte.
    """
    weights = [math.comb(TABLE_ROWS, LEAST_OUTCOME + i) for i in range(TABLE_ENTRIES)]
    full = sum(weights)
    left = {i: weight * TABLE_ENTRIES for i, weight in enumerate(weights)}
    table = np.arange(TABLE_ENTRIES, dtype=np.uint64)
    while len(left) > 1:
        poorest, richest = min(left, key=left.__getitem__), max(left, key=left.__getitem__)
        own = left.pop(poorest)
        left[richest] -= full - own
        table[poorest] = (own << 56) // (full + 1) << 8 | richest
    return table


def _first_halves(counts: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """How many of each group's rows toss heads. The counters go round the groups: loose rows, then look-ups."""
    heads, groups = np.zeros_like(counts), np.arange(counts.shape[-1])
    for word in range(-(-min(counts.max(), TABLE_ROWS) // 64)):
        bits = split_mix(streams, word * groups.size + groups)
        heads += np.bitwise_count(bits >> (64 - np.clip(counts % TABLE_ROWS - 64 * word, 0, 64)).astype(np.uint64))
    for chunk in range(counts.max() // TABLE_ROWS):
        bits = split_mix(streams, (chunk + TABLE_ROWS // 64) * groups.size + groups)
        outcome = np.minimum(bits, halving_table()[bits % TABLE_ENTRIES]) % TABLE_ENTRIES
        heads += np.where(chunk < counts // TABLE_ROWS, LEAST_OUTCOME + outcome.astype(np.int64), 0)
    return heads


def _halved_paths(sizes: np.ndarray, streams: np.ndarray, segments: int) -> np.ndarray:
    """As if each row had a uniform value, of which each halving reveals one bit. Segments are then shuffled.

    The whole path is node 1, the halves of node i are 2 i and 2 i + 1, and each node has its own stream.
    """
    counts = np.tile(sizes, (streams.size, 1, 1))  # (replicates, nodes, groups)
    while True:
        own = split_mix(streams[:, None], counts.shape[1] + np.arange(counts.shape[1]))
        if counts.shape[1] == segments:
            break
        first_half = _first_halves(counts, own[..., None])
        counts = np.stack([first_half, counts - first_half], axis=2).reshape(streams.size, -1, sizes.size)
    paths = np.repeat(np.indices(counts.shape)[2].ravel(), counts.ravel())
    _shuffle(paths, counts.sum(axis=2).ravel(), own.ravel())
    return paths.reshape(streams.size, -1)


def draw_paths(sizes: np.ndarray, seed: int, replicates: np.ndarray) -> np.ndarray:
    """(replicates, rows): the groups of the sorted positions, every arrangement being equally likely."""
    if not uses_urn(sizes):
        return _halved_paths(sizes, streams_of(seed, replicates), count_segments(sizes))
    # A draw goes by the number of balls left, so all designs can share it. Half a word is enough for so few.
    left = np.arange(sizes.sum(), 0, -1).astype(np.uint64)
    bits = split_mix(streams_of(seed, replicates)[:, None], left // 2) >> (32 * (left % 2))
    paths = (((bits & 0xFFFFFFFF) * left) >> 32).astype(np.int64)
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


def halves_rows(replicates: Replicates) -> bool:
    """Whether a permutation of these rows is a halved path, which can be drawn in parallel, and not one shuffle."""
    return replicates.groups.rows.size > URN_ROWS and not replicates.is_shuffle


def resample(replicates: Replicates, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group code and weight in these replicates, both (replicates, rows)."""
    groups = replicates.groups
    codes = np.tile(groups.codes, (batch.size, 1))
    if replicates.kind == "bootstrap":
        return codes, bootstrap_weights(replicates.within or groups, replicates.seed, batch)
    if halves_rows(replicates):
        codes[:, groups.rows] = draw_paths(groups.sizes, replicates.seed, batch)
    else:
        codes[:, groups.rows] = permute_labels(groups.codes[groups.rows], replicates.seed, batch)
    return codes, np.ones(codes.shape, np.int64)
