"""Which permutations reach the fused statistic of tests that share a design, with 64 of them in the lanes.

Each slicing's gaps along the paths are found once, a stretch of positions at a time. A column without ties takes their
maximum, and any other reads them at its run ends.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.arrangements.draw_labels import label_tables
from gpuks._backends.cpu.native import wide
from gpuks._backends.cpu.native.jit import kernel, subroutine, widen
from gpuks._backends.cpu.native.vectors import (
    VECTOR_BYTES,
    aligned_empty,
    at_least,
    is_set,
    lanes_of,
    load,
    load_as,
    maximum,
    minimum,
    splat,
    store,
)
from gpuks._backends.cpu.native.wide import LANES
from gpuks._backends.cpu.statistics.fused_statistic import STRETCH, stretch_gaps
from gpuks._backends.fused_statistic import Slices, cell_paths
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Tests, TiePatterns

# Tied tests are read so many at a time, which bounds their running maxima.
TESTS_AT_ONCE = 2048


class TestsToRead(NamedTuple):
    ties: TiePatterns  # of the tied tests
    lines: np.ndarray  # (tests,) of `Scratch.largest`
    least: np.ndarray  # (tests,)


class Scratch(NamedTuple):
    """The first four hold words. `counts` and `largest` start at zero."""

    counts: np.ndarray  # (vectors, slices, lanes)
    stretch: np.ndarray  # (4, STRETCH, lanes)
    gaps: np.ndarray  # (STRETCH + 1, slicings * LANES), and last their maximum
    largest: np.ndarray  # (tied tests + 1, slicings * LANES), and last that without ties
    cursors: np.ndarray  # (tied tests,) among the run ends
    sums: np.ndarray  # (tied tests + 1, LANES) int64


@subroutine
def _stretch_gaps(cells: np.ndarray, slices: Slices, scratch: Scratch) -> None:
    stretch, gaps, lanes = scratch.stretch, scratch.gaps, lanes_of(scratch.gaps)
    for lane in range(0, LANES, lanes):
        for row in range(cells.shape[0]):
            store(stretch, row * lanes, load_as(cells, row * LANES + lane, gaps))
        for slicing in range(slices.edges.size - 1):
            stretch_gaps(stretch, cells.shape[0], slices, slicing, scratch.counts[lane // lanes])
            at, largest = slicing * LANES + lane, splat(gaps, 0)
            for row in range(cells.shape[0]):
                store(gaps, row * gaps.shape[1] + at, load(stretch[1], row * lanes))
                largest = maximum(largest, load(stretch[1], row * lanes))
            store(gaps, STRETCH * gaps.shape[1] + at, largest)


@subroutine
def _raise(largest: np.ndarray, gaps: np.ndarray) -> None:
    for at in range(0, largest.size, lanes_of(gaps)):
        store(largest, at, maximum(load(largest, at), load(gaps, at)))


@subroutine
def _compare(to_read: TestsToRead, scratch: Scratch, out: np.ndarray) -> None:
    for line in range(scratch.sums.shape[0]):
        sums = scratch.sums[line]
        wide.store(sums, 0, wide.zeros())
        for at in range(0, scratch.largest.shape[1], LANES):
            gaps = scratch.largest[line, at : at + LANES]
            for lane in range(LANES):
                sums[lane] += gaps[lane]
    for test in range(out.size):
        out[test] = at_least(wide.load(scratch.sums, to_read.lines[test] * LANES), to_read.least[test])


@kernel
def fused_sums(
    paths: np.ndarray, slices: Slices, to_read: TestsToRead, scratch: Scratch, stop: np.ndarray, out: np.ndarray
) -> None:
    run_ends, first, last = to_read.ties
    gaps, largest, cursors = scratch.gaps, scratch.largest, scratch.cursors
    for test in range(cursors.size):
        cursors[test] = first[test]
    for begin in range(0, paths.shape[0], STRETCH):
        end = minimum(begin + STRETCH, paths.shape[0])
        _stretch_gaps(paths[begin:end], slices, scratch)
        _raise(largest[cursors.size], gaps[STRETCH])
        for test in range(cursors.size):
            run = cursors[test]
            if run + end - begin <= last[test] and run_ends[run + end - begin - 1] == end:
                _raise(largest[test], gaps[STRETCH])
                run += end - begin
            while run < last[test] and run_ends[run] <= end:
                _raise(largest[test], gaps[widen(run_ends[run]) - 1 - begin])
                run += 1
            cursors[test] = run
        if is_set(stop):
            return
    _compare(to_read, scratch, out)


def fused_exceedances(tests: Tests, slicings: np.ndarray, seed: int, words: range, stop: np.ndarray) -> np.ndarray:
    batch = range(words.start * PERMUTATIONS_PER_WORD, words.stop * PERMUTATIONS_PER_WORD)
    slices, paths = Slices.of(tests.designs[tests.design[0]], slicings), cell_paths(tests.sizes(0), seed)
    is_tied, least = tests.ties.first < tests.ties.last, slices.least_sums(tests.statistic)
    out, width = np.empty((is_tied.size, -(-len(batch) // LANES)), np.int64), len(slicings) * LANES
    word, lanes = slices.steps.dtype, VECTOR_BYTES // slices.steps.itemsize
    for part in np.split(np.arange(is_tied.size), np.flatnonzero(is_tied)[TESTS_AT_ONCE::TESTS_AT_ONCE]):
        tied, found = part[is_tied[part]], np.empty(part.size, np.int64)
        to_read = TestsToRead(
            tests.ties.take(tied), np.where(is_tied[part], is_tied[part].cumsum() - 1, tied.size), least[part]
        )
        scratch = Scratch(
            aligned_empty((LANES // lanes, slices.sizes.size, lanes), word),
            aligned_empty((4, STRETCH, lanes), word),
            aligned_empty((STRETCH + 1, width), word),
            aligned_empty((tied.size + 1, width), word),
            np.empty(tied.size, np.int64),
            np.empty((tied.size + 1, LANES), np.int64),
        )
        for vector, table in enumerate(label_tables(paths, batch)):
            scratch.counts[:], scratch.largest[:] = 0, 0
            fused_sums(table, slices, to_read, scratch, stop, found)
            if stop[0]:
                raise KeyboardInterrupt
            out[part, vector] = found
    return out.view(np.uint32)[:, : len(words)]
