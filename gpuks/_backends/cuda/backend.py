"""The `cuda` backend: the primitives, in batches that fit the device."""

import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpuks._backends.cuda import resampling
from gpuks._backends.cuda.exceedances import exceedances
from gpuks._backends.cuda.layout import REPLICATES_PER_THREAD, WARP_THREADS
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.interface import (
    PERMUTATIONS_PER_WORD,
    Backend,
    ContrastGaps,
    Gaps,
    GroupTotals,
    Maxima,
    Replicates,
    Tests,
    TiePatterns,
)
from gpuks._backends.oracle.backend import contrasts_one_by_one
from gpuks._device.driver import Driver, Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant
from gpuks._groups import Contrasts, Groups

# Device bytes for a cell at worst: its value, key and entry, and two copies of key and position in a long sort.
CELL_BYTES = 48
# Large enough to fill any device, and small enough that copies overlap compute on ordinary inputs.
LARGEST_BLOCK_CELLS = 1 << 24
TIE_THREADS = 256

# Each thread keeps its streams, because CuPy's pool holds freed memory by stream.
_streams = threading.local()


class CudaBlock:
    def __init__(self, backend: "CudaBackend", columns: DeviceColumns, values: Any) -> None:
        self._values = values
        self._backend, self._columns, self._queue = backend, columns, columns.queue

    def statistic(self, groups: Groups) -> Gaps:
        return self._columns.statistic(groups)

    def contrast_statistics(self, contrasts: Contrasts) -> ContrastGaps:
        return contrasts_one_by_one(self, contrasts)

    def group_totals(self, groups: Groups) -> GroupTotals:
        from gpuks._backends.cpu.group_totals import group_totals

        values = self._values
        return group_totals(values.to_host().astype(np.float64) if hasattr(values, "to_host") else values, groups)

    def tie_patterns(self, groups: Groups) -> TiePatterns:
        block, queue = self._columns, self._queue
        block.sort()
        with queue.stage("tie patterns"):
            counts, codes = queue.empty(block.width, np.int32), queue.upload(groups.codes)
            blocks = queue.blocks_for(block.width, TIE_THREADS // WARP_THREADS)

            def launch(*outputs: Any) -> None:
                queue.launch(
                    Variant.of("tie_patterns"), "tie_patterns", blocks,
                    TIE_THREADS, block.columns, block.width, block.entries, block.rows, codes, groups.count,
                    int(groups.sizes.sum()), counts, *outputs,
                )  # fmt: skip

            launch(None, None)
            found = queue.download(counts, block.width, np.int32).astype(np.int64)
            run_ends = queue.empty(found.sum(), np.int32)
            if found.any():
                launch(queue.upload(np.cumsum(found) - found), run_ends)
            return TiePatterns.from_counts(queue.download(run_ends, int(found.sum()), np.int32), found)

    def _batches(self, replicates: Replicates) -> Iterator[tuple[range, int, Pointer]]:
        """The replicates of each batch, the width of its statistics, and those on the device."""
        block = self._columns
        block.sort()
        room = self._backend.replicate_cells // (block.n_rows + 2 * block.width)
        step = max(room - room % REPLICATES_PER_THREAD, REPLICATES_PER_THREAD)
        for first in range(0, replicates.count, step):
            if self._backend.stop[0]:
                raise KeyboardInterrupt
            batch = range(first, min(first + step, replicates.count))
            width = len(batch) + -len(batch) % REPLICATES_PER_THREAD
            yield batch, width, resampling.replicate_statistics(block, replicates, first, width)

    def replicate_statistics(self, replicates: Replicates) -> np.ndarray:
        out = np.empty((self._columns.width, replicates.count))
        with self._queue.stage("replicate statistics"):
            for batch, width, statistics in self._batches(replicates):
                found = self._queue.download(statistics, (len(out), width), np.float64)
                out[:, batch.start : batch.stop] = found[:, : len(batch)]
        return out

    def successive_maxima(self, replicates: Replicates, columns: np.ndarray) -> Maxima:
        found = []
        with self._queue.stage("successive maxima"):
            for batch, width, statistics in self._batches(replicates):
                replicate, *rest = resampling.successive_maxima(self._queue, statistics, width, len(batch), columns)
                found.append((batch.start + replicate, *rest))
        return Maxima(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


class CudaBackend:
    """Two blocks of host data are in work at once, on two streams, so one's copy overlaps the other's kernels."""

    name = "cuda"
    reads_device_memory = True

    def __init__(self, driver: Driver, device: int, data_on_device: bool, budget: int, stop: np.ndarray) -> None:
        self._driver, self._device, self.stop = driver, device, stop
        self.blocks_at_once: int | None = 1 if data_on_device else 2
        # Half of what is free is left to the scratch space of single kernels, and to other programs.
        room = min(driver.free_bytes(device), budget) // 2
        self.preferred_cells = max(min(room // (2 * CELL_BYTES), LARGEST_BLOCK_CELLS), 1)

    @property
    def replicate_cells(self) -> int:
        """How many 4-byte cells the tables of one batch of replicates may have."""
        return 4 * self.preferred_cells

    def _own_queue(self) -> Queue:
        queues = _streams.__dict__.setdefault("queues", {})
        if (key := (self._driver, self._device)) not in queues:
            queues[key] = Queue(*key)
        return queues[key]

    def sort(self, values: Any) -> CudaBlock:
        queue = Queue(self._driver, values.device, values.stream) if hasattr(values, "pointer") else self._own_queue()
        return CudaBlock(self, DeviceColumns(queue, values), values)

    @cached_property
    def _host(self) -> Backend:
        """Tails are computed on the CPU."""
        from gpuks._backends.cpu.backend import CpuBackend

        return CpuBackend(self.stop, 0)

    def prepare(self, primitives: Sequence[str]) -> None:
        self._host.prepare(primitives)

    def walk_costs(self, tests: Tests) -> np.ndarray:
        return self._host.walk_costs(tests)

    def exact_tails(self, tests: Tests) -> np.ndarray:
        return self._host.exact_tails(tests)

    def lattice_tails(self, tests: Tests) -> np.ndarray:
        return self._host.lattice_tails(tests)

    def two_group_bounds(self, tests: Tests) -> np.ndarray:
        return self._host.two_group_bounds(tests)

    def several_group_bounds(self, tests: Tests) -> np.ndarray:
        return self._host.several_group_bounds(tests)

    def exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        return np.vstack([self._exceedances(tests.take(part), seed, words) for part in tests.by_design()])

    def _exceedances(self, tests: Tests, seed: int, words: range) -> np.ndarray:
        queue, parts = self._own_queue(), []
        # A word has a label and a float64 gap for each row of each permutation, and a result for each test.
        cells_per_word = 3 * PERMUTATIONS_PER_WORD * int(tests.sizes(0).sum()) + tests.statistic.size
        step = min(max(self.replicate_cells // cells_per_word, 1), len(words))
        while words and not self.stop[0]:
            try:
                with queue.stage("exceedances"):
                    parts.append(exceedances(queue, tests, seed, words[:step]))
                words = words[step:]
            except MemoryError:
                if step == 1:
                    raise
                step //= 2
        return np.hstack(parts)
