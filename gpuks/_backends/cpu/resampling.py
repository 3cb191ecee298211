"""The random draws of `gpuks._backends.resampling`, compiled."""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.resampling import DRAW_BITS, FIRST_MULTIPLIER, GOLDEN, SECOND_MULTIPLIER


@subroutine
def mix(z: Any) -> Any:
    """`z` is a uint64 or a vector of them, as are the states and streams below."""
    z = (z ^ (z >> np.uint64(30))) * FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


@subroutine
def split_mix(state: Any, counter: int) -> Any:
    return mix(state + np.uint64(counter + 1) * GOLDEN)


@subroutine
def draw(stream: Any, counter: int, bound: int) -> Any:
    return ((split_mix(stream, counter) >> np.uint64(64 - DRAW_BITS)) * np.uint64(bound)) >> np.uint64(DRAW_BITS)


@subroutine
def shuffle(codes: np.ndarray, stream: np.uint64, partners: np.ndarray) -> None:
    """The draws come first, in a loop of their own that vectorises."""
    for t in range(codes.size):
        partners[t] = np.uint64(t) + draw(stream, t, codes.size - t)
    for t in range(codes.size):
        codes[t], codes[partners[t]] = codes[partners[t]], codes[t]


@kernel
def permute_labels(seed: np.uint64, first: int, partners: np.ndarray, codes: np.ndarray) -> None:
    """Shuffles each line of `codes`."""
    for b in range(codes.shape[0]):
        shuffle(codes[b], split_mix(seed, first + b), partners)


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
