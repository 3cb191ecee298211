"""Tilted arrangements, drawn row by row."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuks._backends.oracle.stratified_bounds import rows_below, runs_of_units
from gpuks._backends.resampling import split_mix
from gpuks._backends.stratified import ColumnOrder
from gpuks._backends.tilting import LANES, UNIFORM_BITS, Affinities, Curves, Cuts, TiltedSamples, Tilts, most_cuts
from gpuks._design import Design
from gpuks._spans import spans

# A column's vectors are drawn together while they have at most so many rows times groups.
CELLS_AT_ONCE = 1 << 15


class _Column(NamedTuple):
    runs: np.ndarray  # of each unit
    last_runs: np.ndarray  # before each cut
    longest: int
    draws: np.ndarray  # the units of the other runs, in the order in which they draw

    @staticmethod
    def of(order: ColumnOrder, design: Design, shuffled: np.ndarray) -> "_Column":
        runs = runs_of_units(order, design)
        lengths, count = np.bincount(runs), min(most_cuts(design), runs.max())
        longest = int(np.flatnonzero(lengths == lengths.max())[-1])
        units = shuffled[runs[shuffled] != longest]
        last_runs = np.arange(1, count + 1) * lengths.size // (count + 1) - 1
        return _Column(runs, last_runs, longest, units[np.lexsort([runs[units], design.blocks[units]])])


class OracleCuts:
    def __init__(self, orders: Iterable[ColumnOrder], design: Design, shuffled: np.ndarray) -> None:
        self._design, self._columns = design, [_Column.of(order, design, shuffled) for order in orders]
        kinds = (design.blocks, design.block_sizes.size), (design.labels, design.present.size)
        counts = [np.zeros((len(self._columns), most_cuts(design), n_kinds), np.int32) for _, n_kinds in kinds]
        for place, column in enumerate(self._columns):
            for out, own in zip(counts, kinds, strict=True):
                out[place, : column.last_runs.size] = rows_below(column.runs, column.last_runs, *own)
        n_runs, n_slots = np.array([(own.runs.max() + 1, own.draws.size + 1) for own in self._columns], np.int32).T
        self.cuts = Cuts(n_runs, n_slots, *counts)

    def _draw(self, place: int, curves: Curves, tilts: Tilts) -> tuple[np.ndarray, np.ndarray]:
        """(runs, samples, groups) rows of each group, and the ratios."""
        column, design, odds = self._columns[place], self._design, np.hstack([*tilts.odds])
        cuts, streams = tilts.components[:, 0].ravel() % column.last_runs.size, tilts.streams.ravel()
        each, given = np.arange(cuts.size), np.flatnonzero(tilts.given >= 0)
        observed = np.array([design.labels[self._columns[own].draws] for own in tilts.given.ravel()[given]])
        drawn, ratios = np.zeros((column.runs.max() + 1, *odds.shape), np.int32), np.ones(each.size, np.float32)
        for block, urn in enumerate(curves.urns.astype(np.float32)):
            balls = urn[:, None].repeat(each.size, axis=1)
            n_below, n_left = self.cuts.below[place, cuts, block].astype(np.float32), urn.sum()
            for draw in np.flatnonzero(design.blocks[column.draws] == block).tolist():
                bits = split_mix(streams, np.array([draw // 2])) >> np.uint64(32 * (draw % 2)) & (2**UNIFORM_BITS - 1)
                is_below = (run := column.runs[column.draws[draw]]) <= column.last_runs[cuts]
                share = (n_below - is_below) * (1 / np.maximum(n_left - 1, 1))
                own = np.where(is_below, odds, 1) / ((odds - 1) * share + 1)
                through = (own * balls).cumsum(axis=0)
                label = (through <= bits.astype(np.float32) * 2.0**-UNIFORM_BITS * through[-1]).sum(axis=0)
                label[given] = observed[:, draw] if given.size else 0
                ratios *= own[label, each] * n_left / through[-1]
                drawn[run, label, each] += 1
                balls[label, each] -= 1
                n_below, n_left = n_below - is_below, n_left - 1
            drawn[column.longest] += balls.astype(np.int32)
        return drawn.transpose(0, 2, 1), ratios

    def _of_column(self, place: int, curves: Curves, affinities: Affinities, tilts: Tilts) -> TiltedSamples:
        with np.errstate(over="ignore"):
            drawn, ratios = self._draw(place, curves, tilts)
        column, centres = self._columns[place], np.zeros((len(drawn), curves.ends.size), np.int64)
        np.add.at(centres, column.runs, curves.centres[self._design.blocks])
        heights = curves.heights(drawn.cumsum(axis=0), centres.cumsum(axis=0)[:, None])
        statistics = np.zeros(ratios.size, np.float32)
        for own in np.split(heights, curves.edges[1:-1], axis=2):
            ranges = own[..., 0] - own[..., 1] if curves.is_one_sided else np.ptp(own, axis=2)
            statistics += ranges.max(axis=0, initial=0)
        mixtures, scores = tilts.mixtures.repeat(LANES), curves.scores(heights[column.last_runs]).transpose(1, 0, 2)
        powers, sums = affinities.of(mixtures, scores, curves.is_one_sided)
        each, (lines, ahead, behind) = np.arange(ratios.size), np.hstack([*tilts.components])
        factors = affinities.factors.reshape(len(affinities.factors), -1)[mixtures, lines]
        guesses = factors * powers[each, lines, ahead] / powers[each, lines, behind] / sums.sum(axis=1)
        return TiltedSamples(statistics, ratios, guesses * (statistics >= tilts.least.repeat(LANES)))

    def tilted_samples(self, curves: Curves, affinities: Affinities, tilts: Tilts) -> TiltedSamples:
        found, size = [], self._design.labels.size * self._design.present.size
        for own in np.split(np.arange(tilts.columns.size), np.flatnonzero(np.diff(tilts.columns)) + 1):
            for start, stop in spans(np.full(own.size, size), CELLS_AT_ONCE):
                part = Tilts(*(each[own[start:stop]] for each in tilts))
                found.append(self._of_column(part.columns[0], curves, affinities, part))
        return TiltedSamples(*(np.concatenate(own).reshape(-1, LANES) for own in zip(*found, strict=True)))
