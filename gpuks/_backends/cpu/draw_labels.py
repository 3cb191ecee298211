"""A design's arrangements as `gpuks._backends.arranging` defines them, in tables of (units, 64) labels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuks._backends.arranging import arrange_labels
from gpuks._backends.cpu.native.jit import kernel, widen
from gpuks._backends.cpu.native.vectors import (
    DOUBLES,
    aligned_empty,
    lanes_of,
    load,
    splat,
    store,
    store_as,
    where_below,
)
from gpuks._backends.cpu.native.wide import LANES
from gpuks._backends.cpu.resampling import split_mix
from gpuks._backends.interface import Arrangements

# Listed arrangements are made about this many labels at a time.
LISTED_LABELS = 1 << 22


class Urns(NamedTuple):
    through: np.ndarray  # (blocks, groups): the units of each group and those before it
    streams: np.ndarray  # (LANES,) uint64
    words: np.ndarray  # (LANES,) uint64
    remaining: np.ndarray  # (groups, LANES), and last the balls that are drawn


@kernel
def draw_labels(urns: Urns, seed: np.uint64, first: int, out: np.ndarray) -> None:
    """`out` is (units, LANES)."""
    through, streams, words, remaining = urns
    lanes = lanes_of(remaining)
    last, unit = through.shape[1] - 1, 0
    for lane in range(LANES):
        streams[lane] = split_mix(seed, first + lane)
    for block in range(through.shape[0]):
        for at in range(0, last * LANES, lanes):
            store(remaining, at, splat(remaining, through[block, at // LANES]))
        for left in range(widen(through[block, last]), 0, -1):
            for lane in range(0, LANES, DOUBLES):
                if unit % 2 == 0:
                    store(words, lane, split_mix(load(streams, lane), unit // 2))
                half = (load(words, lane) >> np.uint64(32 * (unit % 2))) & np.uint64(0xFFFFFFFF)
                store_as(remaining, last * LANES + lane, (half * np.uint64(left & 0xFFFFFFFF)) >> np.uint64(32))
            for lane in range(0, LANES, lanes):
                ball, label = load(remaining, last * LANES + lane), splat(remaining, last)
                for at in range(lane, last * LANES, LANES):
                    balls = load(remaining, at)
                    store(remaining, at, where_below(ball, balls, balls - 1, balls))
                    label = where_below(ball, balls, label - 1, label)
                store_as(out, unit * LANES + lane, label)
            unit += 1


def label_tables(arrangements: Arrangements, batch: range) -> Iterator[np.ndarray]:
    """(units, LANES) for each vector of the batch, in one buffer."""
    design, starts = arrangements.design, batch[::LANES]
    labels = aligned_empty((design.labels.size, LANES), np.uint8)
    if arrangements.seed is None:
        step = max(LISTED_LABELS // (labels.size + 1), 1)
        for own in (starts[i : i + step] for i in range(0, len(starts), step)):
            listed = arrange_labels(arrangements, range(own[0], own[-1] + LANES))
            for labels[...] in np.split(listed, len(own), axis=1):
                yield labels
        return
    counts = np.int16 if design.block_sizes.max(initial=0) < 2**15 else np.int32
    (streams, words), remaining = (
        aligned_empty((2, LANES), np.uint64),
        aligned_empty((design.present.size, LANES), counts),
    )
    urns = Urns(design.composition.cumsum(axis=1, dtype=counts), streams, words, remaining)
    for first in starts:
        draw_labels(urns, np.uint64(arrangements.seed), first, labels)
        yield labels
