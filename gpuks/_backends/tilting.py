"""Arrangements that are drawn with a tilt towards large gaps, and the likelihood ratios that undo it.

A column has a slot for each row by rising value, but only one for its longest run of ties. Each block is an urn, from
which its rows draw in the order of their slots. The rows of the longest run take what is left.

A sample has a cut, and odds for each group to lie below it. A row below the cut weighs a ball by those odds. Every row
also divides that by 1 + s (odds - 1), where s is the share of the block's later rows that lie below the cut, since they
compete for the same balls. Draws use only rounded sums, products and quotients in float32, so all backends agree.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gpuks._backends.stratified import MOST_COUNTS
from gpuks._design import Design
from gpuks._weights import SCALE

# A column has at most so many cuts, and fewer if that would take more than MOST_COUNTS.
CUTS = 31
# What follows a slot, if not a cut.
WITHIN_RUN, AT_RUN_END = -2, -1
UNIFORM_BITS = 24
# Samples are drawn in vectors of this many.
LANES = 64
# A sum of centres loses so many bits before it becomes a float32.
CENTRE_SHIFT = 30
CENTRE_UNIT = np.float32(2**CENTRE_SHIFT / SCALE)
# The exponent of a group's power is kept within this.
LARGEST_POWER = 200.0


def most_cuts(design: Design) -> int:
    return min(CUTS, MOST_COUNTS // design.block_sizes.size + 1)


class Cuts(NamedTuple):
    """Of a column's c cuts, number i follows the first (i + 1) * runs // (c + 1) runs. All are int32."""

    n_runs: np.ndarray  # (columns,), as is `n_slots`
    n_slots: np.ndarray
    below: np.ndarray  # (columns, most cuts, blocks): the rows up to each cut that the column has, and then zeros
    observed: np.ndarray  # (columns, most cuts, groups): the same by their observed labels

    @property
    def n_cuts(self) -> np.ndarray:
        return np.minimum(self.n_runs - 1, self.below.shape[1])


class Curves(NamedTuple):
    """A statistic: the sum, over sets of curves, of each set's largest range at a run end.

    Curve c is the count of the groups from firsts[c] up to ends[c], times scales[c], less the centres so far.
    """

    urns: np.ndarray  # (blocks, groups) int32, as are `firsts`, `ends` and `edges`
    firsts: np.ndarray
    ends: np.ndarray
    edges: np.ndarray  # (sets + 1,) among the curves
    scales: np.ndarray  # float32
    centres: np.ndarray  # (blocks, curves) int64: those of a row, on the scale of weights
    is_one_sided: bool  # then the range is the first of two curves less the second

    @staticmethod
    def of(design: Design, sets: np.ndarray) -> "Curves":
        """A line of `sets` has a rising number for each group. Groups with the same number share a curve."""
        urns, groups = design.composition.dense(design.present.size), np.arange(design.present.size)
        starts = [np.flatnonzero(np.diff(own, prepend=-1)) for own in sets]
        firsts, ends = np.concatenate(starts), np.concatenate([[*own[1:], groups.size] for own in starts])
        members = (firsts <= groups[:, None]) & (groups[:, None] < ends)
        scales = 1 / (design.group_units @ members)
        centres = np.rint(urns @ members / design.block_sizes[:, None] * scales * SCALE).astype(np.int64)
        counts = urns, firsts, ends, np.cumsum([0, *map(len, starts)])
        narrowed = [own.astype(np.int32) for own in counts]
        return Curves._make([*narrowed, scales.astype(np.float32), centres, design.is_one_sided])

    def heights(self, counts: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(..., curves) float32, from the rows of each group and the sums of the centres, along the last axis."""
        through = counts.cumsum(axis=-1)
        own = (through[..., self.ends - 1] - (through - counts)[..., self.firsts]).astype(np.float32)
        return own * self.scales - (centres >> CENTRE_SHIFT).astype(np.float32) * CENTRE_UNIT

    def scores(self, heights: np.ndarray) -> np.ndarray:
        """(..., groups) float32: the sum of the curves to which each group belongs."""
        widths = self.ends - self.firsts
        each = heights.repeat(widths, axis=-1).reshape(*heights.shape[:-1], -1, self.urns.shape[1])
        return each.cumsum(axis=-2)[..., -1, :]


class Affinities(NamedTuple):
    """How well a sample fits each component of a mixture: a line, a group that is ahead and one that is behind.

    A line is one level at one cut. A group's power there is exp(slope * its score at the cut). An affinity is the
    line's factor times the power of the group ahead, over that of the group behind.
    """

    slopes: np.ndarray  # (mixtures, levels, cuts)
    factors: np.ndarray  # the same; 0 for a line that is left out

    def of(self, mixtures: np.ndarray, scores: np.ndarray, is_one_sided: bool) -> tuple[np.ndarray, np.ndarray]:
        """For (samples, cuts, groups) scores: the (samples, lines, groups) powers, and each line's sum over pairs."""
        leads = scores[:, None].astype(float) - scores[:, None, :, :1]
        powers = np.exp((self.slopes[mixtures][..., None] * leads).clip(-LARGEST_POWER, LARGEST_POWER))
        powers, ones = powers.reshape(len(scores), -1, scores.shape[2]), np.ones(scores.shape[2])
        sums = 1 / powers[..., 1] if is_one_sided else (powers @ ones) * (1 / powers @ ones) - ones.size
        return powers, sums * self.factors[mixtures].reshape(sums.shape)


class Tilts(NamedTuple):
    """Vectors of samples, each of one column and from one mixture. All those columns have equally many cuts."""

    columns: np.ndarray  # (vectors,) int32 places among the cut columns
    mixtures: np.ndarray  # (vectors,) int32
    least: np.ndarray  # (vectors,) float64: a sample whose statistic is lower needs no `guesses`
    # (vectors, LANES) int32: -1, or a column with the same slots whose observed labels are taken instead of drawing
    given: np.ndarray
    streams: np.ndarray  # (vectors, LANES) uint64
    components: np.ndarray  # (vectors, 3, LANES) int32: the line, the group ahead and the group behind
    odds: np.ndarray  # (vectors, groups, LANES) float32


class TiltedSamples(NamedTuple):
    """Each is (vectors, LANES)."""

    statistics: np.ndarray  # float32
    ratios: np.ndarray  # float32: the chance of its draws, over what that is without a tilt
    guesses: np.ndarray  # float64: its own component's share of its affinities, or 0


class CutColumns(Protocol):
    """Some columns of a block, in slots."""

    cuts: Cuts

    def tilted_samples(self, curves: Curves, affinities: Affinities, tilts: Tilts) -> TiltedSamples: ...
