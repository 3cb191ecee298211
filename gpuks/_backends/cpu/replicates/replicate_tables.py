"""A batch of row resamplings in the layouts that the replicate kernels read."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.vectors import VECTOR_BYTES, aligned_empty
from gpuks._backends.cpu.permutations.halved_paths import PathTree, draw_paths
from gpuks._backends.cpu.resampling import bootstrap_weights, permute_labels
from gpuks._backends.interface import Replicates
from gpuks._backends.resampling import group_members, halves_rows

# One vector of the narrowest lanes.
BATCH = VECTOR_BYTES
# Narrow lanes pay if they are carried over into wide ones no more often than this.
LEAST_REACH = 16


class Steps(NamedTuple):
    table: np.ndarray  # (vectors, rows, lanes): what a row adds to a replicate's numerator
    reach: int  # how many of them a lane can add up
    denominator: int
    total_dtype: np.dtype  # holds any numerator


class ReplicateTables:
    """Replicates first..first + BATCH. Each layout is made when it is first asked for."""

    def __init__(self, replicates: Replicates, first: int) -> None:
        self._replicates = replicates
        self._first = first

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        groups, seed = self._replicates.groups, np.uint64(self._replicates.seed)
        own = groups.codes[groups.rows]
        codes = np.tile(groups.codes, (BATCH, 1))
        if self._replicates.kind == "permutation":
            shuffled = codes if own.size == groups.codes.size else np.tile(own, (BATCH, 1))
            if halves_rows(self._replicates):
                draw_paths(seed, self._first, PathTree.for_sizes(groups.sizes), shuffled)
            else:
                permute_labels(seed, self._first, np.empty(own.size, np.uint32), shuffled)
            if shuffled is not codes:
                codes[:, groups.rows] = shuffled
            return codes, np.ones(codes.shape, np.int32)
        weights = np.zeros(codes.shape, np.int32)
        within = self._replicates.within or groups
        bootstrap_weights(within.codes[within.rows], *group_members(within), seed, self._first, weights)
        return codes, weights

    @cached_property
    def codes_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Both (BATCH, rows)."""
        return self._draw()

    @cached_property
    def byte_codes(self) -> np.ndarray:
        """(rows, BATCH), for permutations of up to 127 groups."""
        table = aligned_empty((self._replicates.groups.codes.size, BATCH), np.int8)
        table[...] = self._draw()[0].T
        return table

    @cached_property
    def steps(self) -> Steps:
        """For two groups, in the narrowest integers that can add up LEAST_REACH rows."""
        n1, n2 = self._replicates.groups.sizes.tolist()
        denominator, (codes, weights) = math.lcm(n1, n2), self._draw()
        largest = denominator // min(n1, n2) * int(weights.max())
        dtype = next(
            kind for kind in (np.int8, np.int16, np.int32, np.int64) if LEAST_REACH * largest <= np.iinfo(kind).max
        )
        steps = np.array([denominator // n1, -denominator // n2, 0], dtype).take(codes)
        if self._replicates.kind == "bootstrap":
            steps = (steps * weights).astype(dtype)
        lanes = VECTOR_BYTES // steps.itemsize
        table = aligned_empty((BATCH // lanes, codes.shape[1], lanes), dtype)
        table[...] = steps.reshape(-1, lanes, codes.shape[1]).transpose(0, 2, 1)
        total_dtype = np.promote_types(dtype, np.int32 if denominator < 2**31 else np.int64)
        return Steps(table, min(np.iinfo(dtype).max // largest, codes.shape[1]), denominator, total_dtype)

    @cached_property
    def group_weights(self) -> np.ndarray:
        """(vectors, groups, rows, lanes): a row's weight in each group, in floats that hold n1 n2 exactly."""
        groups = self._replicates.groups
        dtype = np.float32 if np.sort(groups.sizes)[-2:].prod() < 2**24 else np.float64
        lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
        codes, weights = (each.reshape(-1, lanes, each.shape[1]).transpose(0, 2, 1) for each in self._draw())
        table = aligned_empty((BATCH // lanes, groups.count, groups.codes.size, lanes), dtype)
        for group in range(groups.count):
            table[:, group] = weights * (codes == group)
        return table
