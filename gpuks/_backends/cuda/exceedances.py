"""Launches the kernels that draw permuted paths and read them at the tests' run ends."""

import numpy as np

from gpuks._backends.cuda.layout import WARP_THREADS
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Tests
from gpuks._backends.resampling import URN_GROUPS, count_segments, halving_table, uses_urn
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant
from gpuks._limits import GAP_TOLERANCE

# Kernels with one long-running thread a path have small blocks, which spread over the device.
PATH_THREADS = 64
SEGMENT_THREADS = 128
READING_THREADS = 256


def _urn_gaps(queue: Queue, sizes: np.ndarray, seed: int, first: int, count: int, out: tuple[Pointer, Pointer]) -> None:
    n, blocks = int(sizes.sum()), queue.blocks_for(count, PATH_THREADS)
    totals = queue.upload(np.pad(sizes, (0, URN_GROUPS - sizes.size)).cumsum(), np.int32)
    paths, draws = queue.empty(n * count, np.uint32), (np.uint64(seed), np.int64(first), count)
    queue.launch(Variant.of("resampling"), "draw_paths", blocks, PATH_THREADS, totals, n, *draws, paths)
    groups = queue.upload(1 / sizes), sizes.size, queue.empty(sizes.size * count, np.int32)
    queue.launch(Variant.of("exceedances"), "path_gaps", blocks, PATH_THREADS, paths, n, count, *groups, *out)


def _halved_gaps(
    queue: Queue, sizes: np.ndarray, seed: int, first: int, count: int, out: tuple[Pointer, Pointer]
) -> None:
    variant, segments = Variant.of("halved_paths"), count_segments(sizes)
    paths = sizes.size, np.uint64(seed), np.int64(first), count, segments
    checkpoints = queue.empty((segments + 1) * sizes.size * count, np.int32)
    own_sizes, table = queue.upload(sizes, np.int32), queue.upload(halving_table())
    for nodes in [1 << level for level in range(segments.bit_length() - 1)] or [0]:
        blocks = queue.blocks_for(nodes * sizes.size * count, SEGMENT_THREADS)
        queue.launch(variant, "halve_paths", blocks, SEGMENT_THREADS, own_sizes, *paths, nodes, table, checkpoints)
    blocks = queue.blocks_for(segments * count, SEGMENT_THREADS, 4 * sizes.size * SEGMENT_THREADS)
    scratch = queue.empty(sizes.sum() * count, np.uint16), queue.empty(sizes.size * blocks * SEGMENT_THREADS, np.int32)
    inverse = queue.upload(1 / sizes)
    queue.launch(variant, "segment_gaps", blocks, SEGMENT_THREADS, checkpoints, inverse, *paths, *scratch, *out)


def exceedances(queue: Queue, tests: Tests, seed: int, words: range) -> np.ndarray:
    """For tests that share a design."""
    sizes, n_tests, count = tests.sizes(0), tests.statistic.size, len(words) * PERMUTATIONS_PER_WORD
    gaps = queue.empty(sizes.sum() * count, np.float64), queue.upload(np.zeros(count))
    (_urn_gaps if uses_urn(sizes) else _halved_gaps)(
        queue, sizes, seed, words.start * PERMUTATIONS_PER_WORD, count, gaps
    )
    out = queue.empty(n_tests * len(words), np.uint32)
    blocks = queue.blocks_for(n_tests * len(words), READING_THREADS // WARP_THREADS)
    uploaded = *map(queue.upload, (tests.statistic - GAP_TOLERANCE, *tests.ties)), np.int64(n_tests)
    queue.launch(Variant.of("exceedances"), "exceedances", blocks, READING_THREADS, *gaps, len(words), *uploaded, out)
    return queue.download(out, (n_tests, len(words)), np.uint32)
