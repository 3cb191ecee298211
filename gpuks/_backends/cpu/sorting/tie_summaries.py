"""What a test's run ends come to: the few figures that choose its method, and a fingerprint."""

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, widen
from gpuks._backends.cpu.resampling import split_mix
from gpuks._backends.interface import TiePatterns


@kernel
def tie_summaries(ties: TiePatterns, out: np.ndarray) -> None:
    for test in range(out.shape[0]):
        ends, own = ties.run_ends[ties.first[test] : ties.last[test]], out[test]
        start = longest = before = squares = 0
        for end in ends:
            length = end - start
            if length > longest:
                longest, before = length, start
            start, squares = widen(end), squares + length * length
        own[0], own[1], own[2], own[3] = ends.size, before, start - before - longest, squares - longest * longest


@kernel
def tie_fingerprints(ties: TiePatterns, out: np.ndarray) -> None:
    for test in range(out.size):
        ends, total = ties.run_ends[ties.first[test] : ties.last[test]], np.uint64(0)
        for i in range(ends.size):
            total += split_mix(np.uint64(0), widen(ends[i]))
        out[test] = total
