"""A design's arrangements as `gpuks._backends.arranging` defines them, in tables of (units, 64) labels."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpuks._backends.arranging import arrange_labels
from gpuks._backends.cpu.native import wide
from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import aligned_empty, store_as, where_below
from gpuks._backends.cpu.native.wide import LANES
from gpuks._backends.cpu.resampling import split_mix
from gpuks._backends.interface import Arrangements

# Listed arrangements are made about this many labels at a time.
LISTED_LABELS = 1 << 22
# Drawn ones stay in cache.
DRAWN_LABELS = 1 << 18


class Urns(NamedTuple):
    through: np.ndarray  # (blocks, groups): the units of each group and those before it
    streams: np.ndarray  # (LANES,) uint64
    remaining: np.ndarray  # (groups, LANES), summed as `through` is


@subroutine
def _draw_vector(urns: Urns, seed: np.uint64, first: int, out: np.ndarray) -> None:
    """`out` is (units, LANES)."""
    through, streams, remaining = urns
    for lane in range(LANES):
        streams[lane] = split_mix(seed, first + lane)
    last, unit, words = through.shape[1] - 1, 0, wide.load(streams, 0)
    zero = wide.narrowed(wide.zeros(), remaining)
    for block in range(through.shape[0]):
        for group in range(last):
            wide.store(remaining, group * LANES, zero + through[block, group])
        for left in range(widen(through[block, last]), 0, -1):
            words = words >> np.uint64(32) if unit % 2 else split_mix(wide.load(streams, 0), unit // 2)
            product = (words & np.uint64(0xFFFFFFFF)) * np.uint64(left & 0xFFFFFFFF)
            ball, label = wide.narrowed(product >> np.uint64(32), remaining), zero + last
            for group in range(last):
                balls = wide.load(remaining, group * LANES)
                wide.store(remaining, group * LANES, where_below(ball, balls, balls - 1, balls))
                label = where_below(ball, balls, label - 1, label)
            store_as(out, unit * LANES, label)
            unit += 1


@kernel
def draw_labels(urns: Urns, seed: np.uint64, first: int, out: np.ndarray) -> None:
    for vector in range(out.shape[0]):
        _draw_vector(urns, seed, first + vector * LANES, out[vector])


def label_stacks(arrangements: Arrangements, batch: range) -> Iterator[np.ndarray]:
    """(vectors, units, LANES) for the batch's vectors in turn, in one buffer."""
    design, seed, starts = arrangements.design, arrangements.seed, batch[::LANES]
    step = (LISTED_LABELS if seed is None else DRAWN_LABELS) // (design.labels.size * LANES + 1) + 1
    buffer = aligned_empty((min(step, len(starts)), design.labels.size, LANES), np.uint8)
    counts = np.int16 if design.block_sizes.max(initial=0) < 2**15 else np.int32
    streams, remaining = aligned_empty((LANES,), np.uint64), aligned_empty((design.present.size, LANES), counts)
    urns = Urns(design.composition.cumsum(axis=1, dtype=counts), streams, remaining)
    for own in (starts[i : i + step] for i in range(0, len(starts), step)):
        stack = buffer[: len(own)]
        if seed is None:
            listed = arrange_labels(arrangements, range(own[0], own[-1] + LANES))
            stack[...] = listed.reshape(-1, len(own), LANES).transpose(1, 0, 2)
        else:
            draw_labels(urns, np.uint64(seed), own[0], stack)
        yield stack


def label_tables(arrangements: Arrangements, batch: range) -> Iterator[np.ndarray]:
    """The same, a vector at a time."""
    return chain.from_iterable(label_stacks(arrangements, batch))
