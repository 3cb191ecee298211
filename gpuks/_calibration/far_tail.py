"""P-values too small for plain permutations, from tilted ones that are weighted back (Harrison 2012).

The observed labels count as one more sample, with a weight of their own. That makes the estimate a valid p-value
however poor the tilts are. docs/pvalues.md has the argument.
"""

import threading
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import Backend, SortedBlock
from gpuks._backends.resampling import split_mix
from gpuks._backends.stratified import in_batches
from gpuks._backends.tilting import CUTS, LANES, Curves, CutColumns, Tilts
from gpuks._calibration.methods import PERMUTATION, Calibration, PValues
from gpuks._calibration.mixture import DEVIATES, Contest, Mixtures
from gpuks._design import Design
from gpuks._spans import spans
from gpuks._weights import entries_of

# A p-value is sampled again if it stands for at most so many exceedances and is at most so large, but not if a bound
# has put it under the third figure.
FEW_EXCEEDANCES, HIGHEST, DEEPEST = 20, 0.02, 1e-9
# The pairs of more groups take too long to plan for, and float32 does not count more rows.
MOST_GROUPS, MOST_ROWS, MOST_URN_COUNTS = 32, 1 << 24, 1 << 20
# A column gets the root of this over the cost of one sample, in rows times groups, as its number of samples.
EFFORT = 1e8
FEWEST_SAMPLES, MOST_SAMPLES = 128, 1024
# Columns without ties in a single block share their samples, and so their luck. They get so many times more.
SHARED_FACTOR = 8
# Columns are sampled together while their tables have at most this share of the cells of a backend's block.
TABLE_SHARE = 1 / 16
# More than float32 moves the range of a set of curves.
TOLERANCE = 1e-6


def highest_sampled(calibration: Calibration) -> float:
    return min(FEW_EXCEEDANCES / (calibration.n_permutations + 1), HIGHEST)


def is_in_far_tail(pvalue: np.ndarray, calibration: Calibration) -> np.ndarray:
    return (pvalue > DEEPEST) & (pvalue <= highest_sampled(calibration)) & (calibration.method == "auto")


def can_be_tilted(design: Design, is_sliced: bool = False) -> bool:
    """A target of fewer than MOST_ROWS has under 128 cells, whose pairs share one plan."""
    n_groups = design.present.size
    is_small = (is_sliced or n_groups <= MOST_GROUPS) and n_groups * design.block_sizes.size <= MOST_URN_COUNTS
    return is_small and design.units_are_rows and 0 < design.labels.size < MOST_ROWS


def _uniform(seeds: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return (split_mix(seeds, numbers) >> np.uint64(11)) * 2.0**-53


def _distinct(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind, and each line's place among those."""
    firsts: dict[bytes, int] = {}
    return np.unique([firsts.setdefault(line.tobytes(), i) for i, line in enumerate(lines)], return_inverse=True)


class Vectors(NamedTuple):
    """Samples that are to be drawn, as in `Tilts`."""

    columns: np.ndarray
    numbers: np.ndarray  # (vectors,) of each among those of its column
    least: np.ndarray
    given: np.ndarray

    @staticmethod
    def drawn(columns: np.ndarray, counts: np.ndarray, least: np.ndarray) -> "Vectors":
        """So many for each of these columns."""
        numbers = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        given = np.full((numbers.size, LANES), -1, np.int32)
        return Vectors(columns.repeat(counts), numbers, least.repeat(counts), given)


class Samples(NamedTuple):
    """Both are (vectors, LANES)."""

    statistics: np.ndarray
    weights: np.ndarray

    def reaching(self, vectors: np.ndarray, least: np.ndarray) -> np.ndarray:
        """For each of these vectors, the weight of its samples that reach so much."""
        return np.where(self.statistics[vectors] >= least[:, None], self.weights[vectors], 0).sum(axis=1)


class FarTail:
    """Of the columns under one design. With `slicings` of the groups, the statistic sums their ranges.

    If the design has a single block, all columns without ties have one null, and may share their samples.
    """

    def __init__(
        self, design: Design, calibration: Calibration, slicings: np.ndarray | None = None, shares_samples: bool = False
    ) -> None:
        self._design, self._calibration, self._is_sliced = design, calibration, slicings is not None
        sets = np.arange(design.present.size)[None] if slicings is None else slicings[:, design.present]
        self._curves, self._seed = Curves.of(design, sets), np.array([calibration.seed], np.uint64)
        self._contest = Contest.of(self._curves, self._is_sliced)
        # A random order for tied rows, since theirs in the data may follow the labels.
        self._shuffled = np.argsort(split_mix(self._seed ^ 1, np.arange(design.labels.size))).astype(np.int32)
        self._shares_samples, self._lock = shares_samples, threading.Lock()
        self._shared: Samples | None = None

    def _count_vectors(self, n_slots: np.ndarray) -> np.ndarray:
        count = np.rint(np.sqrt(EFFORT / self._design.present.size / n_slots) / FEWEST_SAMPLES) * FEWEST_SAMPLES
        return count.clip(FEWEST_SAMPLES, MOST_SAMPLES).astype(np.int64) // LANES

    def _draw(self, cut: CutColumns, vectors: Vectors) -> Samples:
        """In columns that have equally many cuts. A sample under its vector's `least` gets no weight."""
        cuts, curves, (columns, owners) = cut.cuts, self._curves, np.unique(vectors.columns, return_inverse=True)
        count = cuts.n_cuts[columns[0]]
        evened = self._contest.evened(below := cuts.below[columns, :count])
        distinct, places = _distinct(evened)
        mixtures, own = Mixtures.of(self._contest, evened[distinct]), places[owners].astype(np.int32)
        # Columns that differ get seeds that differ, and so do not share their luck.
        seeds = (self._seed ^ np.array([zlib.crc32(line) << 32 for line in below], np.uint64))[owners, None]
        numbers = vectors.numbers[:, None] * LANES + np.arange(LANES)
        components = mixtures.draw(own, _uniform(seeds ^ 2, numbers))
        if (given := vectors.given[at := np.nonzero(vectors.given >= 0)]).size:
            heights = curves.heights(cuts.observed[given, :count], cuts.below[given, :count] @ curves.centres)
            uniform = _uniform(seeds[at[0]] ^ 4, np.arange(2))
            components[at] = mixtures.guess(own[at[0]], curves.scores(heights), uniform)
        draws = vectors.given, split_mix(seeds ^ 3, numbers), *mixtures.described(own, components)
        tilts = Tilts(vectors.columns.astype(np.int32), own, vectors.least, *draws)
        found = cut.tilted_samples(curves, mixtures.affinities, tilts)
        ratios = np.maximum(mixtures.chances(own, components) * found.ratios, 1e-200)
        return Samples(found.statistics, found.guesses / ratios)

    def _parts(self, cut: CutColumns, columns: np.ndarray, table_cells: float) -> Iterator[np.ndarray]:
        """The tests of these ascending columns, in parts that can be drawn together."""
        counts, n_samples = cut.cuts.n_cuts[columns], LANES * self._count_vectors(cut.cuts.n_slots[columns])
        for count in np.unique(counts).tolist():
            tests = np.flatnonzero(counts == count)
            _, firsts, n_tests = np.unique(columns[tests], return_index=True, return_counts=True)
            costs = self._contest.cells(count) + (n_tests + self._design.present.size) * n_samples[tests[firsts]]
            for start, stop in spans(costs, table_cells):
                yield tests[firsts[start] : firsts[stop - 1] + n_tests[stop - 1]]

    def _from_own_samples(self, cut: CutColumns, columns: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The observed labels are each column's first sample."""
        distinct, firsts, places = np.unique(columns, return_index=True, return_inverse=True)
        counts = self._count_vectors(cut.cuts.n_slots[distinct])
        vectors = Vectors.drawn(distinct, counts, np.minimum.reduceat(least, firsts))
        vectors.given[vectors.numbers == 0, 0] = distinct
        starts, own = entries_of(np.append(0, counts.cumsum()), places)
        sums = self._draw(cut, vectors).reaching(own, least.repeat(counts[places]))
        return np.add.reduceat(sums, starts[:-1]) / (LANES * counts[places])

    def _from_shared_samples(self, cut: CutColumns, columns: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Each column's observed labels take a lane, in the slots of the first."""
        first, zero = columns[:1], np.zeros(1)
        with self._lock:
            if self._shared is None:
                counts = SHARED_FACTOR * self._count_vectors(cut.cuts.n_slots[first])
                self._shared = self._draw(cut, Vectors.drawn(first, counts, zero))
        vectors = Vectors.drawn(first, np.array([-(-columns.size // LANES)]), zero)
        vectors.given.flat[: columns.size] = columns
        observed = self._draw(cut, vectors).weights.ravel()[: columns.size]
        statistics, weights = (own.ravel() for own in self._shared)
        order = np.argsort(-statistics, kind="stable")
        reaching = np.append(0, weights[order].cumsum())[np.searchsorted(-statistics[order], -least, "right")]
        return (observed + reaching) / (weights.size + 1)

    def pvalues(self, block: SortedBlock, columns: np.ndarray, statistics: np.ndarray, backend: Backend) -> PValues:
        """Of tests with these columns, ascending. A column's statistics are its own, or those of its resamplings."""
        design, estimates, table_cells = self._design, np.empty(columns.size), TABLE_SHARE * backend.preferred_cells
        least = statistics - TOLERANCE * (self._curves.edges.size - 1) * np.maximum(statistics, 1)
        # Each of the columns that share a vector has a power for every line and group.
        sharing = LANES * (int(table_cells) // (LANES * DEVIATES.size * CUTS * design.present.size) + 1)
        for batch, distinct, places in in_batches(columns, design, backend.preferred_cells):
            cut, out = block.cut_columns(design, distinct, self._shuffled), estimates[batch]
            is_shared = (cut.cuts.n_runs[places] == design.labels.size) & self._shares_samples
            shared, others = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
            for first in range(0, shared.size, sharing):
                own = shared[first : first + sharing]
                out[own] = self._from_shared_samples(cut, places[own], least[batch][own])
            for own in (others[part] for part in self._parts(cut, places[others], table_cells)):
                out[own] = self._from_own_samples(cut, places[own], least[batch][own])
        count = design.n_arrangements
        floor = 0 if count is None or self._is_sliced else design.n_mirror_images / count
        pvalue = np.maximum(estimates + DEEPEST, floor).clip(max=highest_sampled(self._calibration))
        return PValues(pvalue, np.log(pvalue), np.full(pvalue.size, PERMUTATION, np.uint8))
