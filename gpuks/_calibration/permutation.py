"""Permutation p-values with the sequential stop of Besag and Clifford (1991)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Backend, Tests
from gpuks._calibration.methods import Calibration
from gpuks._threads import Workers

# A test stops at this many exceedances, where its p-value has a relative error of 5%.
ENOUGH_EXCEEDANCES = 400
FIRST_ROUND_WORDS = 32
# A round's bits are kept within this many words.
ROUND_WORDS = 1 << 20
# A task's paths have as many steps as this many of the backend's blocks have cells.
PATH_BLOCKS = 4


def _position_of_bit(words: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each line of words, the position (from 1) of its `wanted`-th set bit."""
    each = np.arange(len(words))
    totals = np.bitwise_count(words).cumsum(axis=1, dtype=np.int64)
    word = (totals >= wanted[:, None]).argmax(axis=1)
    bits = (words[each, word, None] >> np.arange(PERMUTATIONS_PER_WORD, dtype=np.uint32)) & 1
    earlier = totals[each, word] - bits.sum(axis=1, dtype=np.int64)
    bit = (bits.cumsum(axis=1, dtype=np.int64) >= (wanted - earlier)[:, None]).argmax(axis=1)
    return word * PERMUTATIONS_PER_WORD + bit + 1


def permutation_pvalues(
    tests: Tests, calibration: Calibration, backend: Backend, workers: Workers, advance: Callable[[float], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of tests that share a design, and their exceedances.

    A test whose 400th exceedance is permutation L gets 400 / L; any other gets (exceedances + 1) / (B + 1).
    Neither depends on how the permutations are cut into rounds.
    """
    sizes, statistic, n_permutations = tests.sizes(0), tests.statistic, calibration.n_permutations
    exceedances, pvalue = np.zeros(statistic.size, np.int64), np.empty(statistic.size)
    active = np.arange(statistic.size)
    n_words, done = -(-n_permutations // PERMUTATIONS_PER_WORD), 0
    while active.size and done < n_words:
        length = min(max(done, FIRST_ROUND_WORDS), max(ROUND_WORDS // active.size, 1), n_words - done)
        step = -(-length // (backend.blocks_at_once or workers.count))
        step = min(step, max(PATH_BLOCKS * backend.preferred_cells // (PERMUTATIONS_PER_WORD * sizes.sum()), 1))
        tasks = [range(start, min(start + step, done + length)) for start in range(done, done + length, step)]
        task = partial(backend.exceedances, tests.take(active), calibration.seed)
        words = np.hstack(list(workers.map(task, tasks, backend.blocks_at_once)))
        if spare := max((done + length) * PERMUTATIONS_PER_WORD - n_permutations, 0):
            words[:, -1] &= np.uint32((1 << (PERMUTATIONS_PER_WORD - spare)) - 1)

        found = np.bitwise_count(words).sum(axis=1, dtype=np.int64)
        wanted = ENOUGH_EXCEEDANCES - exceedances[active]
        stops = found >= wanted
        drawn = done * PERMUTATIONS_PER_WORD + _position_of_bit(words[stops], wanted[stops])
        pvalue[active[stops]] = ENOUGH_EXCEEDANCES / drawn
        exceedances[active] += np.minimum(found, wanted)
        active, done = active[~stops], done + length
        advance(statistic.size * length / n_words)
    pvalue[active] = (exceedances[active] + 1) / (n_permutations + 1)
    return pvalue, exceedances
