"""The random draws of `gpuks._backends.resampling`, compiled."""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.resampling import FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER


@subroutine
def split_mix(state: Any, counter: int) -> Any:
    """`state` is a uint64 or a vector of them, here and in `draw`."""
    z = state + np.uint64(counter + 1) * GOLDEN
    z = (z ^ (z >> np.uint64(30))) * FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


@subroutine
def draw(stream: Any, counter: int, bound: int) -> Any:
    return ((split_mix(stream, counter) >> np.uint64(27)) * np.uint64(bound)) >> np.uint64(37)


@subroutine
def permute_labels(codes: np.ndarray, seed: np.uint64, replicate: int, partners: np.ndarray, out: np.ndarray) -> None:
    """The draws come first, in a loop of their own that vectorises."""
    stream, n = split_mix(seed, replicate), codes.size
    for t in range(n):
        out[t] = codes[t]
        partners[t] = np.uint64(t) + draw(stream, t, n - t)
    for t in range(n):
        out[t], out[partners[t]] = out[partners[t]], out[t]


@kernel
def permute_rows(
    codes: np.ndarray,
    rows: np.ndarray,
    seed: np.uint64,
    first: int,
    partners: np.ndarray,
    shuffled: np.ndarray,
    out: np.ndarray,
) -> None:
    """`codes` are those of `rows`, which are shuffled among themselves in each line of `out`."""
    for b in range(out.shape[0]):
        permute_labels(codes, seed, first + b, partners, shuffled)
        for t in range(rows.size):
            out[b, rows[t]] = shuffled[t]


@kernel
def bootstrap_weights(
    codes: np.ndarray, members: np.ndarray, starts: np.ndarray, seed: np.uint64, first: int, out: np.ndarray
) -> None:
    """`codes` are those of the rows that take part. `out` is (replicates, rows) and starts at zero."""
    for b in range(out.shape[0]):
        stream = split_mix(seed, first + b)
        for t in range(codes.size):
            start, end = starts[codes[t]], starts[codes[t] + 1]
            out[b, members[start + np.int64(draw(stream, t, end - start))]] += 1
