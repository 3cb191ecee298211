"""Tilted arrangements, with 64 of one column in the lanes.

The labels are drawn block by block into the column's slots, and then read by rising value.
"""

import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.cpu.native import wide
from gpuks._backends.cpu.native.jit import inlined, kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    aligned_empty,
    is_set,
    load,
    maximum,
    minimum,
    splat,
    store,
    store_as,
    where_below,
)
from gpuks._backends.cpu.native.wide import LANES, product
from gpuks._backends.cpu.resampling import split_mix
from gpuks._backends.tilting import (
    CENTRE_SHIFT,
    CENTRE_UNIT,
    LARGEST_POWER,
    UNIFORM_BITS,
    WITHIN_RUN,
    Affinities,
    Curves,
    Cuts,
    TiltedSamples,
    Tilts,
)


class Slots(NamedTuple):
    """Column i has the slots from starts[i] on."""

    cuts: Cuts
    starts: np.ndarray
    blocks: np.ndarray  # int32; that of the longest run is numbered after all others
    reads: np.ndarray  # int8: the number of the cut that follows it, or WITHIN_RUN or AT_RUN_END
    labels: np.ndarray  # int8, as observed
    draws: np.ndarray  # int32: the slots of the rows, block by block
    edges: np.ndarray  # (columns, blocks + 1) among those
    cut_slots: np.ndarray  # (columns, most cuts): the last slot below each


class Scratch(NamedTuple):
    """The first five are float32 lines of lanes."""

    odds: np.ndarray  # (groups,)
    balls: np.ndarray  # (groups + 1,): those left in the block, and later the counts
    left_over: np.ndarray  # (groups,)
    weighed: np.ndarray  # (groups * 2,): the multiplier, and the sum of the weighed balls up to the group
    lines: np.ndarray  # (2 + sets,): the last slot below the cut, a block's rows below it, and the largest ranges
    labels: np.ndarray  # (slots, LANES) int8
    cuts: np.ndarray  # (LANES,) uint64
    scores: np.ndarray  # (cuts, groups, LANES) float32
    centres: np.ndarray  # (2, curves) int64: those so far, and those of the longest run


@inlined
def _draw_row(uniform: Any, is_below: Any, share: Any, given: Any, scratch: Scratch) -> Any:
    """The label, its multiplier, and the sum of the weighed balls. A label that is `given` is not drawn."""
    n_groups, weighed, zero = scratch.odds.shape[0], scratch.weighed, uniform - uniform
    total = zero
    for group in range(n_groups):
        odds = wide.load(scratch.odds, group * LANES)
        own = where_below(zero, is_below, odds, 1) / (product(odds - 1, share) + 1)
        total = total + product(own, wide.load(scratch.balls, group * LANES))
        wide.store(weighed, 2 * group * LANES, own)
        wide.store(weighed, (2 * group + 1) * LANES, total)
    ball, label, chosen, passed = where_below(given, 0, product(uniform, total), given), zero, zero, zero + 1
    for group in range(n_groups):
        through = where_below(given, 0, wide.load(weighed, (2 * group + 1) * LANES), group + 1)
        passes = where_below(ball, through, 0, 1)
        wide.store(scratch.balls, group * LANES, wide.load(scratch.balls, group * LANES) - (passed - passes))
        chosen = where_below(passes, passed, wide.load(weighed, 2 * group * LANES), chosen)
        label, passed = label + passes, passes
    return label, chosen, total


@subroutine
def _draw(slots: Slots, column: int, curves: Curves, tilts: Tilts, vector: int, scratch: Scratch) -> Any:
    """Returns the ratios. The labels start as those that are given, or -1."""
    draws, edges, below = slots.draws[slots.starts[column] :], slots.edges[column], slots.cuts.below[column]
    urns, streams, cuts = curves.urns, tilts.streams[vector], scratch.cuts
    last_below, words = wide.load(scratch.lines, 0), wide.load(streams, 0)
    zero = last_below - last_below
    ratios = zero + 1
    for group in range(urns.shape[1]):
        wide.store(scratch.left_over, group * LANES, zero)
    for curve in range(curves.ends.size):
        scratch.centres[0, curve] = scratch.centres[1, curve] = 0
    for block in range(urns.shape[0]):
        n_left = 0
        for group in range(urns.shape[1]):
            wide.store(scratch.balls, group * LANES, zero + urns[block, group])
            n_left += urns[block, group]
        for lane in range(LANES):
            scratch.lines[1, lane] = below[cuts[lane], block]
        n_below = wide.load(scratch.lines, LANES)
        for draw in range(widen(edges[block]), widen(edges[block + 1])):
            words = words >> np.uint64(32) if draw % 2 else split_mix(wide.load(streams, 0), draw // 2)
            bits, slot = wide.narrowed(words, draws) & (2**UNIFORM_BITS - 1), widen(draws[draw])
            is_below = where_below(last_below, slot, 0, 1)
            n_below = n_below - is_below
            share = product(n_below, np.float32(1) / np.float32(maximum(n_left - 1, 1)))
            uniform = product(wide.floats(bits), 2.0**-UNIFORM_BITS)
            given = wide.floats(load(scratch.labels, slot * LANES))
            label, chosen, total = _draw_row(uniform, is_below, share, given, scratch)
            ratios, n_left = product(ratios, product(chosen, n_left) / total), n_left - 1
            store_as(scratch.labels, slot * LANES, label)
        for at in range(0, scratch.left_over.size, LANES):
            wide.store(scratch.left_over, at, wide.load(scratch.left_over, at) + wide.load(scratch.balls, at))
        for curve in range(curves.ends.size):
            scratch.centres[1, curve] += n_left * curves.centres[block, curve]
    return ratios


@inlined
def _height(curves: Curves, curve: int, scratch: Scratch) -> Any:
    first, end = widen(curves.firsts[curve]), widen(curves.ends[curve])
    count = wide.load(scratch.balls, end * LANES) - wide.load(scratch.balls, first * LANES)
    return product(count, curves.scales[curve]) - np.float32(scratch.centres[0, curve] >> CENTRE_SHIFT) * CENTRE_UNIT


@inlined
def _raise_ranges(curves: Curves, scratch: Scratch) -> None:
    for own in range(curves.edges.size - 1):
        top = bottom = _height(curves, widen(curves.edges[own]), scratch)
        for curve in range(curves.edges[own] + 1, widen(curves.edges[own + 1])):
            height = _height(curves, curve, scratch)
            top, bottom = top if curves.is_one_sided else maximum(top, height), minimum(bottom, height)
        wide.store(scratch.lines, (2 + own) * LANES, maximum(wide.load(scratch.lines, (2 + own) * LANES), top - bottom))


@subroutine
def _note_scores(curves: Curves, scratch: Scratch, out: np.ndarray) -> None:
    for curve in range(curves.ends.size):
        height = _height(curves, curve, scratch)
        for at in range(curves.firsts[curve] * LANES, curves.ends[curve] * LANES, LANES):
            wide.store(out, at, height if curve < curves.edges[1] else wide.load(out, at) + height)


@subroutine
def _read(blocks: np.ndarray, reads: np.ndarray, curves: Curves, scratch: Scratch) -> Any:
    """Returns the statistics."""
    counts, zero = scratch.balls, wide.load(scratch.lines, 0) - wide.load(scratch.lines, 0)
    for at in range(0, counts.size, LANES):
        wide.store(counts, at, zero)
    for at in range(2 * LANES, scratch.lines.size, LANES):
        wide.store(scratch.lines, at, zero)
    for slot in range(blocks.size):
        block, label, gained = np.uint64(blocks[slot]), wide.floats(load(scratch.labels, slot * LANES)), zero
        is_longest = blocks[slot] == curves.urns.shape[0]
        for group in range(1, counts.shape[0]):
            if is_longest:
                gained = gained + wide.load(scratch.left_over, (group - 1) * LANES)
            else:
                gained = where_below(label, group, 1, 0)
            wide.store(counts, group * LANES, wide.load(counts, group * LANES) + gained)
        for curve in range(curves.ends.size):
            scratch.centres[0, curve] += scratch.centres[1, curve] if is_longest else curves.centres[block, curve]
        if reads[slot] != WITHIN_RUN:
            _raise_ranges(curves, scratch)
        if reads[slot] >= 0:
            _note_scores(curves, scratch, scratch.scores[reads[slot]])
    for at in range(2 * LANES, scratch.lines.size, LANES):
        zero = zero + wide.load(scratch.lines, at)
    return zero


@inlined
def _power(scores: np.ndarray, cut: int, group: int, lane: int, slope: float) -> float:
    exponent = slope * (np.float64(scores[cut, group, lane]) - np.float64(scores[cut, 0, lane]))
    return math.exp(minimum(maximum(exponent, -LARGEST_POWER), LARGEST_POWER))


@subroutine
def _guess(own: Affinities, components: np.ndarray, lane: int, scores: np.ndarray, is_one_sided: bool) -> float:
    """From the (levels, cuts) affinities of one mixture."""
    total, n_groups = 0.0, scores.shape[1]
    for level in range(own.slopes.shape[0]):
        for cut in range(own.slopes.shape[1]):
            if own.factors[level, cut]:
                powers = inverses = 0.0
                for group in range(1, n_groups):
                    power = _power(scores, cut, group, lane, own.slopes[level, cut])
                    powers, inverses = powers + power, inverses + 1 / power
                pairs = inverses if is_one_sided else (1 + powers) * (1 + inverses) - n_groups
                total += own.factors[level, cut] * pairs
    level, cut = divmod(widen(components[0, lane]), own.slopes.shape[1])
    ahead = _power(scores, cut, widen(components[1, lane]), lane, own.slopes[level, cut])
    behind = _power(scores, cut, widen(components[2, lane]), lane, own.slopes[level, cut])
    return own.factors[level, cut] * ahead / behind / total


@kernel
def draw_tilted(
    inputs: tuple[Slots, Curves, Affinities], tilts: Tilts, scratch: Scratch, stop: np.ndarray, out: TiltedSamples
) -> None:
    """`out.guesses` starts at zero."""
    slots, curves, affinities = inputs
    for vector in range(tilts.columns.size):
        column, mixture, components = widen(tilts.columns[vector]), tilts.mixtures[vector], tilts.components[vector]
        start, count = slots.starts[column], slots.cuts.n_slots[column]
        for slot in range(count):
            store(scratch.labels, slot * LANES, splat(scratch.labels, -1))
        for lane in range(LANES):
            scratch.cuts[lane] = components[0, lane] % affinities.slopes.shape[2]
            scratch.lines[0, lane] = slots.cut_slots[column, scratch.cuts[lane]]
            for slot in range(count if tilts.given[vector, lane] >= 0 else 0):
                scratch.labels[slot, lane] = slots.labels[slots.starts[tilts.given[vector, lane]] + slot]
        for at in range(0, scratch.odds.size, LANES):
            wide.store(scratch.odds, at, wide.load(tilts.odds[vector], at))
        wide.store(out.ratios[vector], 0, _draw(slots, column, curves, tilts, vector, scratch))
        statistics = _read(slots.blocks[start : start + count], slots.reads[start:], curves, scratch)
        wide.store(out.statistics[vector], 0, statistics)
        own = Affinities(affinities.slopes[mixture], affinities.factors[mixture])
        for lane in range(LANES):
            if out.statistics[vector, lane] >= tilts.least[vector]:
                out.guesses[vector, lane] = _guess(own, components, lane, scratch.scores, curves.is_one_sided)
        if is_set(stop):
            return


def tilted_samples(
    slots: Slots, curves: Curves, affinities: Affinities, tilts: Tilts, stop: np.ndarray
) -> TiltedSamples:
    n_groups, shape = curves.urns.shape[1], tilts.given.shape
    lines = n_groups, n_groups + 1, n_groups, 2 * n_groups, 1 + curves.edges.size
    room = aligned_empty((sum(lines), LANES), np.float32)
    odds, balls, left_over, weighed, last = (room[a:b] for a, b in pairwise(accumulate(lines, initial=0)))
    labels = aligned_empty((int(slots.cuts.n_slots[tilts.columns].max()), LANES), np.int8)
    scores = np.empty((affinities.slopes.shape[2], n_groups, LANES), np.float32)
    others = np.empty(LANES, np.uint64), scores, np.empty((2, curves.ends.size), np.int64)
    out = TiltedSamples(np.empty(shape, np.float32), np.empty(shape, np.float32), np.zeros(shape))
    scratch = Scratch(odds, balls, left_over, weighed, last, labels, *others)
    draw_tilted((slots, curves, affinities), tilts, scratch, stop, out)
    if stop[0]:
        raise KeyboardInterrupt
    return out
