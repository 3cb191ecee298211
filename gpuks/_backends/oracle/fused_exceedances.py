"""Which permutations reach the fused statistic of tests that share a design."""

import numpy as np

from gpuks._backends.arranging import arrange_labels
from gpuks._backends.fused_statistic import Slices, cell_paths
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Tests
from gpuks._backends.oracle.tails import run_ends


def fused_exceedances(tests: Tests, slicings: np.ndarray, seed: int, words: range) -> np.ndarray:
    batch = range(words.start * PERMUTATIONS_PER_WORD, words.stop * PERMUTATIONS_PER_WORD)
    slices, paths = (
        Slices.of(tests.designs[tests.design[0]], slicings),
        arrange_labels(cell_paths(tests.sizes(0), seed), batch),
    )
    sums = np.zeros((tests.statistic.size, len(batch)), np.int64)
    for own in np.split(np.array(slices[:4], np.int64).T, slices.edges[1:-1]):
        heights = [
            ((paths >= first) & (paths < first + width)).cumsum(axis=0).astype(np.uint64) * (step * inverse)
            >> slices.bits
            for first, width, step, inverse in own.tolist()
        ]
        gaps = np.ptp(heights, axis=0).astype(np.int64)
        sums += np.array([gaps[run_ends(tests, test) - 1].max(axis=0) for test in range(len(sums))])
    return np.packbits(sums >= slices.least_sums(tests.statistic)[:, None], axis=1, bitorder="little").view("<u4")
