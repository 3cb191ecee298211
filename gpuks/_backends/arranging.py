"""The definition of a design's arrangements, which the other backends draw bit for bit, and of its bootstrap."""

import math
from typing import NamedTuple

import numpy as np

from gpuks._backends.interface import Arrangements
from gpuks._backends.resampling import bootstrap_weights, split_mix, streams_of
from gpuks._design import Design, Sampling, Weights, recoded
from gpuks._groups import Groups


def _drawn(design: Design, seed: int, batch: np.ndarray) -> np.ndarray:
    """Each block is an urn of its labels. Unit u draws from it with half of the word at counter u // 2."""
    units = np.arange(design.labels.size, dtype=np.uint64)
    halves = (split_mix(streams_of(seed, batch), units[:, None] // 2) >> (32 * (units[:, None] % 2))) & 0xFFFFFFFF
    left = design.block_sizes.cumsum()[design.blocks].astype(np.uint64) - units
    balls, out = ((halves * left[:, None]) >> 32).astype(np.int64), np.empty(halves.shape, np.uint8)
    starts = design.block_sizes.cumsum() - design.block_sizes
    remaining = np.repeat(design.composition.cumsum(axis=1)[:, None], batch.size, axis=1)
    for step in range(design.block_sizes.max(initial=0)):
        going = np.flatnonzero(design.block_sizes > step)
        later = balls[starts[going] + step, :, None] < remaining[going]
        remaining[going] -= later
        out[starts[going] + step] = later.argmax(axis=2)
    return out


def _listed(design: Design, batch: np.ndarray) -> np.ndarray:
    """A number has one digit for each block, which is the place of the block's labels in lexicographic order."""
    out, each, unit = np.empty((design.labels.size, batch.size), np.uint8), np.arange(batch.size), 0
    for line in design.composition:
        radix = math.prod(map(math.comb, line.cumsum().tolist(), line.tolist()))
        batch, digits = np.divmod(batch, radix)
        remaining, ways = np.tile(line[:, None], batch.size), np.full(batch.size, radix)
        for left in range(line.sum(), 0, -1):
            starting_with = ways * remaining // left
            through = starting_with.cumsum(axis=0)
            out[unit] = chosen = (through <= digits).sum(axis=0)
            ways = starting_with[chosen, each]
            digits -= through[chosen, each] - ways
            remaining[chosen, each] -= 1
            unit += 1
    return out


def arrange_labels(arrangements: Arrangements, batch: range) -> np.ndarray:
    """(units, arrangements) uint8. A list starts again after its end."""
    design, numbers = arrangements.design, np.arange(batch.start, batch.stop)
    return _listed(design, numbers) if arrangements.seed is None else _drawn(design, arrangements.seed, numbers)


class Clusters(NamedTuple):
    """What the bootstrap draws: subjects with all their rows, or else rows.

    Each is replaced by one of its class, which has the same groups in the same strata. The design so keeps its shape.
    """

    of_row: np.ndarray
    classes: Groups

    @staticmethod
    def of(groups: Groups, sampling: Sampling) -> "Clusters":
        rows, of_row = groups.rows, np.zeros(groups.codes.size, np.int64)
        cells = sampling.strata[rows].astype(np.int64) * groups.count + groups.codes[rows]
        of_row[rows] = np.arange(rows.size) if sampling.subjects is None else recoded(sampling.subjects[rows])[1]
        if sampling.subjects is not None:
            owners, cells = np.unique(np.column_stack([of_row[rows], cells]), axis=0).T
            patterns = [own.tobytes() for own in np.split(cells, np.flatnonzero(np.diff(owners)) + 1)]
            codes = {pattern: code for code, pattern in enumerate(dict.fromkeys(patterns))}
            cells = np.array([codes[pattern] for pattern in patterns])
        distinct, classes = recoded(cells)
        return Clusters(of_row, Groups(classes, distinct.size))


def resampled_weights(design: Design, clusters: Clusters, seed: int, batch: np.ndarray) -> Weights:
    """One scan for each replicate, in which a unit's observed weights count as often as it is drawn."""
    some_row = np.zeros(design.labels.size + 1, np.int64)
    some_row[design.unit_of_row] = np.arange(design.unit_of_row.size)
    times = bootstrap_weights(clusters.classes, seed, batch).T[clusters.of_row[some_row]]
    table = design.weights.table[design.weights.kinds[some_row]] * times[..., None]
    return Weights.of(design.unit_of_row, np.ascontiguousarray(table))
