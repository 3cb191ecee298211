"""The mixture of tilts from which a column's far tail is sampled. It sees no labels, so any choice here is valid.

A component has a level of rarity, a cut, a group that is to be ahead there and one that is to be behind. Each level is
a gap. Its components tilt just enough to reach that, and are drawn about as often as they would reach it by chance.
Mixtures are made for several columns at once, which have equally many cuts.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.stratified import LARGEST_EXPONENT, log_moment, ordered_pairs
from gpuks._backends.tilting import Affinities, Curves

# The levels are about as rare as these normal deviates. A sample lands within about one of its level.
DEVIATES = np.array([2.8, 3.7, 4.6, 5.5, 6.4])
# Each stays so many rows short of the largest gap that there can be, or all its samples would be that one.
MARGINS = np.array([1.6, 1.0, 0.6, 0.35, 0.2])
# The tilts that are tried, as shares of the largest, which is at most so much over the standard deviation at their cut.
TILTS, LARGEST_TILT = np.geomspace(1 / 30, 1, 14), 24
# Moments are found at so many cuts and for so many groups in some blocks, and scaled to the rest by the variance.
ANCHORS, SAMPLED_BALLS = 7, 9
# A cut with less than this share of its level is left out.
LEAST_SHARE = 3e-4
# This share of the samples is spread over all components, so that an unlikely pair of groups gets no huge weight.
EVEN_SHARE = 0.05
# Blocks count as evenly spread along a column if that changes no cut's variance by this share of the largest.
EVEN = 0.03
# Tilts are rounded to so many steps an octave, and chances to whole tickets out of so many, so that the draws do not
# hang on the last digit of a logarithm.
STEPS_PER_OCTAVE, TICKETS = 64, 2**32


class Contest(NamedTuple):
    """What a design's mixtures have in common."""

    urns: np.ndarray  # (blocks, groups)
    ahead: np.ndarray  # (pairs,) of groups, as is `behind`
    behind: np.ndarray
    steps: np.ndarray  # (groups, pairs): what a row adds to the pair's difference of scores
    variances: np.ndarray  # (blocks, pairs) of that
    shaped: np.ndarray  # the pairs whose moments are found: all, or one that stands for all
    balls: np.ndarray  # (kinds, shaped, groups): which groups are one kind of ball, since they make the same step

    @staticmethod
    def of(curves: Curves, are_alike: bool) -> "Contest":
        """Pairs `are_alike` if they differ only in scale."""
        urns, n_groups = curves.urns.astype(np.int64), curves.urns.shape[1]
        scores = curves.scores(curves.heights(np.eye(n_groups), np.zeros(1, np.int64))).astype(float)
        ahead, behind = ordered_pairs(n_groups, curves.is_one_sided)
        steps, shares = scores[:, ahead] - scores[:, behind], urns / urns.sum(axis=1, keepdims=True)
        variances = (shares @ steps**2 - (shares @ steps) ** 2).clip(0)
        shaped = variances.sum(axis=0).argmax(keepdims=True) if are_alike else np.arange(ahead.size)
        if n_groups > 3 and not are_alike:
            balls = np.sign(steps.T) == np.arange(-1, 2)[:, None, None]
        else:
            balls = np.eye(n_groups)[:, None].repeat(shaped.size, axis=1)
        return Contest(urns, ahead, behind, steps, variances, shaped, balls.astype(float))

    def evened(self, below: np.ndarray) -> np.ndarray:
        """The (columns, cuts, blocks) rows below if all blocks were spread alike, where that is close.

        Such columns then share a mixture.
        """
        sizes = self.urns.sum(axis=1)
        even = np.floor(below @ np.ones((sizes.size, 1)) * sizes / sizes.sum() + 0.5)
        own, alike = (each * (sizes - each) @ (1 / (sizes - 1)) for each in (below, even))
        return np.where((np.abs(own - alike).max(axis=1) < EVEN * own.max(axis=1))[:, None, None], even, below)

    def cells(self, n_cuts: int) -> int:
        """About the size of the largest array that a mixture needs."""
        moments = TILTS.size * ANCHORS * max(SAMPLED_BALLS, len(self.balls)) * self.shaped.size
        return max(moments, n_cuts * DEVIATES.size * self.ahead.size, SAMPLED_BALLS * n_cuts * len(self.urns))


def _standard_moments(contest: Contest, below: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(tilts, pairs, cuts): the tilts, and the log moments of the difference over its standard deviation."""
    variances = (contest.variances.T @ spreads.T).clip(1e-200)
    largest = LARGEST_EXPONENT / np.ptp(contest.steps, axis=0).clip(1e-100)[:, None] * np.sqrt(variances)
    tilts, parts = TILTS[:, None, None] * np.minimum(largest, LARGEST_TILT), spreads * contest.variances.sum(axis=1)
    count = min(max(SAMPLED_BALLS // len(contest.steps), 1), len(contest.urns))
    quantiles = parts.sum(axis=1)[:, None, None] * ((np.arange(count) + 0.4999) / count)[:, None]
    blocks = (parts.cumsum(axis=1)[:, None] < quantiles).sum(axis=2).T.copy()
    cuts, counts = np.arange(len(below)), contest.balls[:, None] @ contest.urns[blocks].swapaxes(1, 2)
    steps, commonest_first = (contest.balls * contest.steps.T).sum(axis=2), np.argsort(-counts, axis=0, kind="stable")
    steps, counts = (
        np.take_along_axis(own, commonest_first, 0)[:, :, None] for own in (steps[:, None, :, None], counts)
    )
    logs = log_moment(steps * (tilts / np.sqrt(variances)), counts, below[cuts, blocks][:, None, None])
    weights = 1 / parts[cuts, blocks][:, None].clip(1e-100)
    sampled = (spreads[cuts, blocks][:, None] * contest.variances[blocks].swapaxes(1, 2) * weights).sum(axis=0)
    scaled = (logs * weights[:, None]).sum(axis=0) * variances / sampled.clip(1e-9)
    return tilts, np.where(sampled > 1e-9, scaled, tilts**2 / 2)


def _at_levels(tilts: np.ndarray, logs: np.ndarray, rates: np.ndarray, step: np.ndarray) -> np.ndarray:
    """(3, levels, pairs, cuts): the tilted mean, the tilt, and the root of the rate, which is minus the log of
    Chernoff's bound there. They come from the chords of the log moments, in which a row makes this `step`.
    """
    means = np.maximum.accumulate((logs[1:] - logs[:-1]) / (tilts[1:] - tilts[:-1]))
    roots = np.sqrt(np.maximum.accumulate(tilts[1:] * means - logs[1:]).clip(0))
    ladders = np.stack([means, np.sqrt(tilts[1:] * tilts[:-1]), roots])
    rises = ladders[:, 1:] - ladders[:, :-1]
    highest = means[-1] - MARGINS[:, None, None, None] * np.minimum(step, means[-1] / 6)
    by_mean = (highest - means[:-1]) / (rises[0] + 1e-9 * means[-1] + 1e-100)
    by_rate = (np.sqrt(rates)[:, None, None, None] - roots[:-1]) / (rises[2] + 1e-9)
    return ladders[:, :1] + np.einsum("itpc,ltpc->ilpc", rises, np.minimum(by_mean, by_rate).clip(0, 1))


def _anchors(below: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(columns, anchors), ascending: the widest of each few cuts. A neighbour stands in for one without any width."""
    count = below.shape[1]
    widths = np.floor(16 * below * (sizes - below) / sizes).sum(axis=2).astype(np.int64) * count + np.arange(count)
    widths, anchors = np.divmod(
        np.maximum.reduceat(widths, np.unique(np.arange(ANCHORS) * count // ANCHORS), axis=1), count
    )
    is_kept = (widths > 0) | ~widths.any(axis=1, keepdims=True)
    first = np.where(is_kept, anchors, count).min(axis=1, keepdims=True)
    return np.maximum.accumulate(np.where(is_kept, anchors, first), axis=1)


def _interpolation(anchors: np.ndarray, count: int) -> np.ndarray:
    """(columns, cuts, anchors): the weights of a straight line from each anchor to the next."""
    passed = (np.arange(count)[:, None] - anchors[:, None, :-1]) / np.maximum(np.diff(anchors), 1)[:, None]
    return -np.diff(passed.clip(0, 1), prepend=1, append=0)


def _aims(contest: Contest, below: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each (columns, levels, cuts, pairs): the difference that a component aims at, its tilt, and its rate."""
    sizes = contest.urns.sum(axis=1)
    spreads, anchors = below * (sizes - below) / (sizes - 1), _anchors(below, sizes)
    deviations = np.sqrt(spreads @ contest.variances)
    at = np.arange(len(below)).repeat(anchors.shape[1]), anchors.ravel()
    shaped = contest._replace(steps=contest.steps[:, contest.shaped], variances=contest.variances[:, contest.shaped])
    step = (np.ptp(shaped.steps, axis=0) / deviations[at][:, contest.shaped].clip(1e-100)).T
    found = _at_levels(*_standard_moments(shaped, below[at], spreads[at]), rates, step)
    # Where a pair has no variance at an anchor, a normal difference stands in.
    found = np.where(step > 1e50, np.sqrt(np.outer([2, 2, 1], rates))[..., None, None], found)
    found = np.ascontiguousarray(found.reshape(*found.shape[:3], *anchors.shape).transpose(0, 3, 1, 4, 2))
    means, tilts, roots = _interpolation(anchors, below.shape[1])[:, None] @ found
    largest, deviations = LARGEST_EXPONENT / np.ptp(contest.steps, axis=0).clip(1e-100), deviations[:, None]
    return means * deviations, np.minimum(tilts / deviations.clip(1e-100), largest), roots**2


def _choose(weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """A place in each line."""
    through = weights.cumsum(axis=1)
    return (through[:, :-1] <= uniform[:, None] * through[:, -1:]).sum(axis=1)


class Mixtures(NamedTuple):
    """A line is numbered level * cuts + cut, and a component line * pairs + pair."""

    contest: Contest
    tickets: np.ndarray  # (mixtures, components) int64, in proportion to which they are drawn
    tilts: np.ndarray  # (mixtures, components)
    # A component's affinity is about its chance times its likelihood ratio.
    affinities: Affinities

    @staticmethod
    def of(contest: Contest, below: np.ndarray) -> "Mixtures":
        """From the (mixtures, cuts, blocks) rows below."""
        rates, pairs = DEVIATES**2 / 2 + np.log(max(contest.ahead.size / 2, 1)) / 2, np.ones(contest.ahead.size)
        aims, tilts, rates = _aims(contest, below, rates)
        tilts = np.exp2(np.rint(STEPS_PER_OCTAVE * np.log2(tilts.clip(1e-200))) / STEPS_PER_OCTAVE)
        gaps = aims.max(axis=(2, 3))[..., None]
        chances = np.exp(np.maximum(tilts * (aims - gaps[..., None]) - rates, -100))
        totals = (of_lines := chances @ pairs).sum(axis=2, keepdims=True)
        is_kept, slopes = of_lines >= LEAST_SHARE * totals, chances * tilts @ pairs / of_lines
        offsets = (-np.log(totals) - slopes * gaps).astype(np.float32).astype(float)
        whole = (is_kept * of_lines / totals).sum(axis=(1, 2), keepdims=True)
        even = EVEN_SHARE * TICKETS / pairs.size / is_kept.sum(axis=(1, 2), keepdims=True)
        chances *= (is_kept * (1 - EVEN_SHARE) * TICKETS / (totals * whole))[..., None]
        tickets = np.rint(chances + (is_kept * even)[..., None]).astype(np.int64).reshape(len(below), -1)
        affinities = Affinities(slopes.astype(np.float32).astype(float), is_kept * np.exp(offsets))
        return Mixtures(contest, tickets, tilts.reshape(tickets.shape), affinities)

    def draw(self, mixtures: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """(vectors, samples) components, by their chances in the mixtures of those vectors."""
        through, totals = self.tickets.cumsum(), self.tickets.sum(axis=1)
        drawn = (totals.cumsum() - totals)[mixtures, None] + (uniform * totals[mixtures, None]).astype(np.int64)
        return np.searchsorted(through, drawn, "right") - mixtures[:, None] * self.tickets.shape[1]

    def guess(self, mixtures: np.ndarray, scores: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """For (samples, cuts, groups) scores, a component each, drawn by its affinities with two uniform numbers."""
        ahead, behind = self.contest.ahead, self.contest.behind
        powers, sums = self.affinities.of(mixtures, scores, ahead.size == 1)
        lines = _choose(sums, uniform[:, 0])
        own = powers[np.arange(lines.size), lines]
        return lines * ahead.size + _choose(own[:, ahead] / own[:, behind], uniform[:, 1])

    def chances(self, mixtures: np.ndarray, components: np.ndarray) -> np.ndarray:
        return self.tickets[mixtures[:, None], components] / self.tickets.sum(axis=1)[mixtures, None]

    def described(self, mixtures: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Tilts.components`, and `Tilts.odds` with a geometric mean of one over the rows."""
        contest, sizes = self.contest, self.contest.urns.sum(axis=0)
        lines, pairs = np.divmod(components, contest.ahead.size)
        steps = (contest.steps - sizes @ contest.steps / sizes.sum()).take(pairs, axis=1)
        odds = np.exp(steps * self.tilts[mixtures[:, None], components]).swapaxes(0, 1).astype(np.float32, "C")
        return np.stack([lines, contest.ahead[pairs], contest.behind[pairs]], axis=1, dtype=np.int32), odds
