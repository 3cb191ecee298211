"""The `cuda` backend: the primitives, in batches that fit the device."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuks._backends.bound_constants import log_factorials
from gpuks._backends.cuda import exact_tails, tail_bounds
from gpuks._backends.cuda.block import CudaBlock
from gpuks._backends.cuda.exceedances import own_exceedances, shared_exceedances
from gpuks._backends.cuda.fused_exceedances import fused_exceedances
from gpuks._backends.cuda.run_ends import reduce_patterns
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Backend, Tests, TiePatterns
from gpuks._backends.resampling import uses_urn
from gpuks._bands import in_one_piece
from gpuks._device import sparse
from gpuks._device.driver import Driver, Pointer
from gpuks._device.queue import LAUNCH_INSTRUCTIONS, LaunchRules, Queue
from gpuks._device.streams import release_memory
from gpuks._threads import Workers

# Device bytes for a cell at worst: its value, key and entry, and two copies of key and position in a long sort.
CELL_BYTES = 48
# Half of this fills any device, and ordinary inputs still have a block for each of many threads.
LARGEST_BLOCK_CELLS = 1 << 24
# Up to this many tests with one design draw their own paths, together with those of other designs.
FEW_TESTS = 4


class CudaBackend:
    """Each thread has a block on a stream of its own, as far as the device has room for them.

    There are at least two, so that one's copy overlaps the other's kernels. `most_bytes` is a limit on the device's
    memory, besides what is free.
    """

    name = "cuda"
    reads_device_memory = True
    tasks_at_once: int | None = 1
    round_growth = 6.0

    def __init__(
        self, driver: Driver, device: int, rules: LaunchRules, most_bytes: int | None = None, threads: int = 1
    ) -> None:
        self._driver, self._device = driver, device
        self.stop = np.zeros(1, np.uint8) if rules.stop is None else rules.stop
        # Half of what is free is left to the scratch space of single kernels, and to other programs.
        free = driver.free_bytes(device)
        self._room = min(free, most_bytes or free) // 2
        self.preferred_cells = max(min(self._room // (2 * CELL_BYTES), LARGEST_BLOCK_CELLS), 1)
        at_once = max(min(threads, self._room // (self.preferred_cells * CELL_BYTES)), 2)
        self.blocks_at_once: int | None = at_once
        self.waiting_bytes, self.room_bytes = self._room // 4, self._room
        self._rules = rules._replace(scratch_bytes=self._room // (2 * at_once))
        self._tables: dict[Callable[[int], np.ndarray], tuple[int, Pointer]] = {}
        self._tables_lock = threading.Lock()
        # One batch of paths fills the device, so a second would only compete for its memory.
        self._paths_lock = threading.Lock()

    @property
    def _replicate_cells(self) -> int:
        """How many 4-byte cells the tables of one batch of replicates may have."""
        return 8 * self.preferred_cells

    def _queue(self) -> Queue:
        return Queue(self._driver, self._device, rules=self._rules)

    def close(self) -> None:
        self._tables.clear()
        release_memory(self._driver, self._device)

    def prepare(self, primitives: Sequence[str]) -> None:
        """Each kernel is compiled when it is first launched."""

    def transpose(self, matrix: Any, kept: np.ndarray, most_cells: int, workers: Workers) -> Iterator[Any] | None:
        """On the device if all of it fits there. While it is transposed, a stored cell exists twice."""
        fits = matrix.nnz * (2 * matrix.dtype.itemsize + matrix.indices.itemsize + 4) <= self._room
        if fits and kept.size == matrix.shape[1] and sparse.has_kernels(matrix.dtype):
            with suppress(MemoryError):
                return iter([sparse.upload_sparse(self._queue(), matrix, workers)])
        return self._host.transpose(matrix, kept, most_cells, workers)

    def sort(self, values: Any) -> CudaBlock:
        if getattr(values, "stream", None) is not None:
            Queue(self._driver, self._device, values.stream).synchronize()
        return CudaBlock(DeviceColumns(self._queue(), in_one_piece(values)), self._replicate_cells)

    @cached_property
    def _host(self) -> Backend:
        """For what one thread does better: small lattices and the longest walks."""
        from gpuks._backends.cpu.backend import CpuBackend

        return CpuBackend(self.stop, 0)

    def _table(self, queue: Queue, make: Callable[[int], np.ndarray], tests: Tests) -> Pointer:
        """One with a line for each number up to the tests' rows. It goes up once for all threads."""
        n = int(tests.rows().max())
        with self._tables_lock:
            if make not in self._tables or self._tables[make][0] < n:
                self._tables[make] = n, queue.upload(make(n)[: n + 1])
                queue.synchronize()
            return self._tables[make][1]

    def tie_summaries(self, ties: TiePatterns) -> np.ndarray:
        with (queue := self._queue()).stage("tie summaries"):
            return reduce_patterns(queue, "tie_summaries", ties, (np.int64, 4))

    def tie_fingerprints(self, ties: TiePatterns) -> np.ndarray:
        with (queue := self._queue()).stage("tie fingerprints"):
            return reduce_patterns(queue, "tie_fingerprints", ties, np.uint64)

    def exact_tails(self, tests: Tests) -> np.ndarray:
        out = np.full(tests.statistic.size, np.nan)
        if (suits := exact_tails.suits_device(tests)).any():
            with (queue := self._queue()).stage("exact tails"):
                own = tests.take(suits)
                out[suits] = exact_tails.exact_tails(queue, own, self._table(queue, exact_tails.factorials, own))
        if (left := np.isnan(out)).any():
            out[left] = self._host.exact_tails(tests.take(left).on_host())
        return out

    def lattice_tails(self, tests: Tests) -> np.ndarray:
        return self._host.lattice_tails(tests.on_host())

    def two_group_bounds(self, tests: Tests, stretches: np.ndarray) -> np.ndarray:
        with (queue := self._queue()).stage("bounds"):
            return tail_bounds.two_group_bounds(queue, tests, stretches, self._table(queue, log_factorials, tests))

    def several_group_bounds(self, tests: Tests) -> np.ndarray:
        with (queue := self._queue()).stage("bounds"):
            return tail_bounds.several_group_bounds(queue, tests, self._table(queue, log_factorials, tests))

    def exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        out = np.empty((tests.statistic.size, len(words)), np.uint32)
        used, places, counts = np.unique(tests.design, return_inverse=True, return_counts=True)
        alone = ((counts <= FEW_TESTS) & uses_urn(tests.designs[used]) & (used.size > 1))[places]
        if alone.any():
            with (queue := self._queue()).stage("exceedances"):
                out[alone] = own_exceedances(queue, tests.take(alone), seed, words)
        others = np.flatnonzero(~alone)
        for part in tests.take(others).by_design() if others.size else ():
            out[others[part]] = self._in_batches(shared_exceedances, 3, tests.take(others[part]), seed, words)
        return out

    def fused_exceedances(self, tests: Tests, slicings: np.ndarray, seed: int, words: range) -> np.ndarray:
        return self._in_batches(partial(fused_exceedances, slicings=slicings), len(slicings) + 1, tests, seed, words)

    def _in_batches(
        self, launch: Callable[..., np.ndarray], row_cells: int, tests: Tests, seed: int, words: range
    ) -> np.ndarray:
        """For tests that share their paths, of which each row takes so many 4-byte cells for its label and gaps."""
        queue, parts = self._queue(), []
        cells_per_word = row_cells * PERMUTATIONS_PER_WORD * int(tests.sizes(0).sum()) + tests.statistic.size
        # A warp may read every run end of a test, for each word.
        instructions = 8 * row_cells * (tests.ties.last - tests.ties.first + 1).sum()
        step = min(
            max(min(self._replicate_cells // cells_per_word, int(LAUNCH_INSTRUCTIONS / instructions)), 1), len(words)
        )
        while words:
            try:
                with self._paths_lock, queue.stage("exceedances"):
                    parts.append(launch(queue, tests, seed, words[:step]))
                words = words[step:]
            except MemoryError:
                if step == 1:
                    raise
                step //= 2
        return np.hstack(parts)
