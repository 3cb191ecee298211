"""A batch of row resamplings in the layouts that the replicate kernels read."""

import math
from functools import cached_property

import numpy as np

from gpuks._backends.cpu.resampling import bootstrap_weights, permute_rows
from gpuks._backends.interface import Replicates
from gpuks._backends.resampling import group_members
from gpuks._native.vectors import VECTOR_BYTES, aligned_empty

# One vector of the narrowest lanes.
BATCH = VECTOR_BYTES // 2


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
            permute_rows(
                own, groups.rows, seed, self._first, np.empty(own.size, np.uint32), own.copy(), codes
            )
            return codes, np.ones(codes.shape, np.int32)
        weights = np.zeros(codes.shape, np.int32)
        bootstrap_weights(own, *group_members(groups), seed, self._first, weights)
        return codes, weights

    @cached_property
    def codes_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Both (BATCH, rows)."""
        return self._draw()

    @cached_property
    def steps(self) -> tuple[np.ndarray, float]:
        """For two groups: (vectors, rows, lanes) in the narrowest integers that fit, and their denominator."""
        n1, n2 = self._replicates.groups.sizes.tolist()
        denominator = math.lcm(n1, n2)
        dtype = next(kind for kind in (np.int16, np.int32, np.int64) if denominator <= np.iinfo(kind).max)
        codes, weights = self._draw()
        steps = np.array([denominator // n1, -denominator // n2, 0], dtype).take(codes)
        if self._replicates.kind == "bootstrap":
            steps *= weights
        lanes = VECTOR_BYTES // steps.itemsize
        table = aligned_empty((BATCH // lanes, codes.shape[1], lanes), dtype)
        table[...] = steps.reshape(-1, lanes, codes.shape[1]).transpose(0, 2, 1)
        return table, float(denominator)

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
