"""Permutation p-values with the sequential stop of Besag and Clifford (1991)."""

import math
from collections.abc import Callable

import numpy as np

from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Backend, Tests
from gpuks._calibration.methods import BOUND, PERMUTATION, Calibration, PValues
from gpuks._threads import Inline, Workers

# A test stops at this many exceedances, where its p-value has a relative error of 5%.
ENOUGH_EXCEEDANCES = 400
# "auto" reports no p-value that stands for fewer exceedances than this, since all columns share their luck.
FEWEST_EXCEEDANCES = 50
# A round has at least this many words.
FIRST_ROUND_WORDS = 16
# A round's bits are kept within this many words.
ROUND_WORDS = 1 << 19


def _position_of_bit(words: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each line of words, the position (from 1) of its `wanted`-th set bit."""
    each = np.arange(len(words))
    totals = np.bitwise_count(words).cumsum(axis=1, dtype=np.int64)
    word = (totals >= wanted[:, None]).argmax(axis=1)
    bits = (words[each, word, None] >> np.arange(PERMUTATIONS_PER_WORD, dtype=np.uint32)) & 1
    earlier = totals[each, word] - bits.sum(axis=1, dtype=np.int64)
    bit = (bits.cumsum(axis=1, dtype=np.int64) >= (wanted - earlier)[:, None]).argmax(axis=1)
    return word * PERMUTATIONS_PER_WORD + bit + 1


class Tally:
    """Counts exceedances round by round. No count depends on how the permutations are cut into rounds."""

    def __init__(self, count: int, n_permutations: int, growth: float = 1.0) -> None:
        self.exceedances = np.zeros(count, np.int64)
        self.active = np.arange(count)
        self._stopped_at = np.zeros(count, np.int64)
        self._n_permutations, self._growth, self._words_done = n_permutations, growth, 0

    @property
    def drawn(self) -> int:
        return min(self._words_done * PERMUTATIONS_PER_WORD, self._n_permutations)

    def run(self, draw: Callable[[np.ndarray, range], np.ndarray], until: int) -> None:
        """`draw` gives these words of bits for these tests. It goes on to the word that holds permutation `until`."""
        n_words = -(-min(until, self._n_permutations) // PERMUTATIONS_PER_WORD)
        while self.active.size and (done := self._words_done) < n_words:
            length = max(int(done * self._growth), FIRST_ROUND_WORDS)
            length = min(length, max(ROUND_WORDS // self.active.size, 1), n_words - done)
            words = draw(self.active, range(done, done + length))
            if spare := max((done + length) * PERMUTATIONS_PER_WORD - self._n_permutations, 0):
                words[:, -1] &= np.uint32((1 << (PERMUTATIONS_PER_WORD - spare)) - 1)
            found = np.bitwise_count(words).sum(axis=1, dtype=np.int64)
            wanted = ENOUGH_EXCEEDANCES - self.exceedances[self.active]
            stops = found >= wanted
            self._stopped_at[self.active[stops]] = self.drawn + _position_of_bit(words[stops], wanted[stops])
            self.exceedances[self.active] += np.minimum(found, wanted)
            self.active, self._words_done = self.active[~stops], done + length

    def pvalues(self, bounded_below: float = 0.0) -> np.ndarray:
        """A test whose 400th exceedance is permutation L gets 400 / L, and any other (exceedances + 1) / (B + 1).

        Tests that a bound puts at or under the level `bounded_below` rank before all of these. The chance of ranking
        as high as k exceedances is then E max(k + 1, N) / (B + 1), with N binomial of B + 1 trials at that level.
        """
        trials = self._n_permutations + 1
        rank = self.exceedances + 1.0
        if bounded_below:
            n = np.arange(min(trials, ENOUGH_EXCEEDANCES))
            ratios = (trials - n) / (n + 1) * bounded_below / (1 - bounded_below)
            at_least = ((1 - bounded_below) ** trials * ratios.cumprod())[::-1].cumsum()[::-1]
            excess = np.r_[at_least[::-1].cumsum()[::-1], 0]
            rank += excess.take(self.exceedances + 1, mode="clip")
        return np.where(self._stopped_at > 0, ENOUGH_EXCEEDANCES / np.maximum(self._stopped_at, 1), rank / trials)


def path_draws(
    tests: Tests,
    calibration: Calibration,
    backend: Backend,
    workers: Workers | Inline,
    advance: Callable[[float], None],
    exceedances: Callable[[Tests, int, range], np.ndarray],
) -> Callable[[np.ndarray, range], np.ndarray]:
    """Permutations over the sorted positions, for a `Tally`. Tests with the same design share them."""

    def draw(chosen: np.ndarray, words: range) -> np.ndarray:
        own = tests.take(chosen)
        step = -(-len(words) // (backend.blocks_at_once or workers.count))
        tasks = (words[start : start + step] for start in range(0, len(words), step))
        found = list(workers.map(lambda part: exceedances(own, calibration.seed, part), tasks, backend.blocks_at_once))
        advance(tests.statistic.size * len(words) * PERMUTATIONS_PER_WORD / calibration.n_permutations)
        return np.hstack(found)

    return draw


def permute_or_bound(
    count: int,
    calibration: Calibration,
    draw: Callable[[np.ndarray, range], np.ndarray],
    log_bounds: Callable[[np.ndarray], np.ndarray],
    growth: float = 1.0,
    fewest: int = FEWEST_EXCEEDANCES,
) -> PValues:
    """Under "auto", a small p-value is the bound's, and does not depend on the seed. docs/pvalues.md has the argument.

    Tests that a first round of permutations hardly reaches try the bound at once, which spares them the others.
    `fewest` is the number of exceedances below which the bound takes over; 0 if there is no bound.
    """
    tally, log_bound = Tally(count, calibration.n_permutations, growth), np.full(count, np.nan)
    level = fewest / (calibration.n_permutations + 1) if calibration.method == "auto" else 0.0
    if level:
        tally.run(draw, FIRST_ROUND_WORDS * PERMUTATIONS_PER_WORD if level < 1 else 0)
        early = np.flatnonzero(tally.exceedances <= level * tally.drawn / 2)
        log_bound[early] = log_bounds(early)
        tally.active = tally.active[~(log_bound[tally.active] <= math.log(level))]
    tally.run(draw, calibration.n_permutations)
    pvalue = np.minimum(tally.pvalues(level if level < 1 else 0.0), 1.0)
    out = PValues(pvalue, np.log(pvalue), np.full(count, PERMUTATION, np.uint8))
    if level:
        late = np.flatnonzero(np.isnan(log_bound) & (tally.exceedances < fewest))
        log_bound[late] = log_bounds(late)
        small = log_bound <= math.log(level)
        out.pvalue[small], out.log_pvalue[small], out.method[small] = np.exp(log_bound[small]), log_bound[small], BOUND
    return out
