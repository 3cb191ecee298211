"""The `cpu` backend: what its blocks share, and the p-values that need no block."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuks._backends.cpu import precompile
from gpuks._backends.cpu.block import CpuBlock
from gpuks._backends.cpu.bounds import bound
from gpuks._backends.cpu.permutations.exceedances import exceedances
from gpuks._backends.cpu.permutations.fused_exceedances import fused_exceedances
from gpuks._backends.cpu.replicates.replicate_tables import BATCH, ReplicateTables
from gpuks._backends.cpu.sorting.tie_summaries import tie_fingerprints, tie_summaries
from gpuks._backends.cpu.sorting.transpose import transpose
from gpuks._backends.cpu.tails import lattice, two_groups
from gpuks._backends.interface import Replicates, Tests, TiePatterns
from gpuks._backends.stand_ins import with_stand_in
from gpuks._threads import Workers

# SciPy transposes so many stored cells in about 10 ms, which spares a small job the compiling.
SCIPY_CELLS = 1 << 19


class CpuBackend:
    name = "cpu"
    reads_device_memory = False
    blocks_at_once: int | None = None
    tasks_at_once: int | None = None
    preferred_cells = 1 << 21
    waiting_bytes = 1 << 28
    room_bytes = 1 << 62
    round_growth = 1 / 3

    def __init__(self, stop: np.ndarray, cache_bytes: int, compiles_least: bool = False) -> None:
        """With `compiles_least`, one kernel may do the work of several faster ones that are not compiled yet."""
        self.stop = stop
        self._cache_bytes, self._compiles_least = cache_bytes, compiles_least
        self._tables: dict[tuple[Replicates, int], ReplicateTables] = {}

    def tables(self, replicates: Replicates, first: int, size: int) -> ReplicateTables:
        """Every block needs the same tables, of at most `size` bytes, so as many are kept as the budget allows."""
        tables = ReplicateTables(replicates, first)
        if (first // BATCH + 1) * size > self._cache_bytes:
            return tables
        return self._tables.setdefault((replicates, first), tables)

    def sort(self, values: Any) -> CpuBlock:
        return CpuBlock(values, self.tables, self.stop)

    def close(self) -> None:
        """It holds nothing beyond its own life."""

    def transpose(self, matrix: Any, kept: np.ndarray, most_cells: int, workers: Workers) -> Iterator[Any] | None:
        is_worthwhile = matrix.nnz > min(SCIPY_CELLS, most_cells) and matrix.dtype.itemsize <= 8
        return transpose(matrix, kept, most_cells, workers) if is_worthwhile else None

    def prepare(self, primitives: Sequence[str]) -> None:
        for name in primitives:
            precompile.start(name)

    def tie_summaries(self, ties: TiePatterns) -> np.ndarray:
        tie_summaries(ties, out := np.empty((ties.first.size, 4), np.int64))
        return out

    def tie_fingerprints(self, ties: TiePatterns) -> np.ndarray:
        tie_fingerprints(ties, out := np.empty(ties.first.size, np.uint64))
        return out

    def exact_tails(self, tests: Tests) -> np.ndarray:
        given = tests, self.stop, partial(precompile.wait, "exact_tails", self.stop)
        fastest = partial(two_groups.exact_tails, *given)
        if not self._compiles_least:
            return fastest()

        def by_one_walk(deadline: float) -> np.ndarray:
            return two_groups.tails_by_one_walk(*given) if two_groups.has_short_walks(tests) else fastest()

        return with_stand_in(fastest, by_one_walk)

    def lattice_tails(self, tests: Tests) -> np.ndarray:
        return lattice.lattice_tails(tests, self.stop)

    def two_group_bounds(self, tests: Tests, stretches: np.ndarray) -> np.ndarray:
        return bound.two_group_bounds(tests, stretches, self.stop)

    def several_group_bounds(self, tests: Tests) -> np.ndarray:
        precompile.wait("several_group_bounds", self.stop)
        return bound.several_group_bounds(tests, self.stop)

    def exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        return exceedances(tests, seed, words, self.stop)

    def fused_exceedances(self, tests: Tests, slicings: np.ndarray, seed: int, words: range) -> np.ndarray:
        return fused_exceedances(tests, slicings, seed, words, self.stop)
