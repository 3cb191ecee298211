"""Loads a block as keys, and sorts and scans its columns in the tier that suits each one's length."""

from typing import Any

import numpy as np

from gpuks._backends.cuda import layout
from gpuks._backends.cuda.layout import ITEMS_PER_THREAD, WARP_THREADS
from gpuks._backends.interface import Gaps
from gpuks._device.arrays import DeviceArray, DeviceSparse
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import SORT_THREADS, Variant
from gpuks._groups import Groups

LOAD_THREADS = 256
SCAN_THREADS = 512
# A warp of the separate scan gets about this many entries.
ENTRIES_PER_WARP = 256


def _next_power_of_two(counts: np.ndarray) -> np.ndarray:
    return 1 << np.frexp(np.maximum(counts, 1) - 1)[1].astype(np.int64)


class _Scan:
    """A grouping on the device, with room for its results."""

    def __init__(self, queue: Queue, groups: Groups, width: int) -> None:
        self._queue, self._width, self._count = queue, width, groups.count
        self._grouping = queue.upload(groups.codes), queue.upload(groups.sizes, np.int32), groups.count
        self._gaps, self._sizes = queue.empty(width, layout.GAP), queue.empty(width * groups.count, np.int32)
        self._any_missing = queue.upload(np.zeros(1, np.int32))

    def launch_shape(self, n_columns: int, per_block: int, threads: int) -> tuple[int, tuple[Any, ...]]:
        """The number of blocks, and the trailing arguments of a scanning kernel."""
        counters = layout.SCAN_COUNTERS * threads // WARP_THREADS * self._count
        blocks = self._queue.blocks_for(n_columns, per_block, 4 * counters)
        spill = self._queue.empty(blocks * counters, np.int32)
        return blocks, (*self._grouping, spill, self._gaps, self._sizes, self._any_missing)

    def download(self, dtype: np.dtype) -> Gaps:
        gaps, sizes = self._queue.download(self._gaps, self._width, layout.GAP), None
        if self._queue.download(self._any_missing, 1, np.int32)[0]:
            sizes = self._queue.download(self._sizes, (self._width, self._count), np.int32).astype(np.int64)
        statistic = np.where(gaps["statistic"] < 0, np.nan, gaps["statistic"])
        return Gaps(statistic, gaps["pair"], layout.values_of(gaps["location"], dtype), sizes)


class DeviceColumns:
    """A block's keys, and once it is sorted, its entries. The sort waits for the first primitive, to fuse with it."""

    def __init__(self, queue: Queue, values: Any) -> None:
        self.queue, self.dtype = queue, np.dtype(values.dtype)
        self.n_rows, self.width = map(int, values.shape)
        sparse = hasattr(values, "indptr")
        self._stored = np.diff(values.indptr).astype(np.int64) if sparse else np.full(self.width, self.n_rows)
        self._cells, self._key_bits = int(self._stored.sum()), layout.key_bits(self.dtype)
        self._key_dtype, self._zero_key = f"u{self._key_bits // 8}", np.uint64(layout.zero_key(self.dtype))
        self._is_sorted = False
        table = np.zeros(self.width, layout.COLUMN)
        table["start"], table["stored"] = np.cumsum(self._stored) - self._stored, self._stored
        with queue.stage("load keys"):
            self.columns = queue.upload(table)
            self.rows: Pointer | None = None
            if isinstance(values, DeviceSparse):
                self.rows, values = values.indices.pointer, values.data.reshape((-1, 1))
            elif sparse:
                self.rows, values = queue.upload(values.indices, np.int32), values.data[:, None]
            self._keys = self._load_keys(values)
            self.entries = queue.empty(self._cells, np.uint32)

    def _load_keys(self, values: np.ndarray | DeviceArray) -> Pointer:
        queue, (n, width) = self.queue, values.shape
        column_major = width == 1 or abs(values.strides[0]) < abs(values.strides[1])
        if isinstance(values, DeviceArray):
            pointer, strides = values.pointer, values.strides
        else:
            # The host copy keeps the array's own order; any transposing is the device's work.
            pointer, strides = (queue.upload(values.T), (1, n)) if column_major else (queue.upload(values), (width, 1))
        keys = queue.empty(self._cells, self._key_dtype)
        variant = Variant.of("load_keys", KEY_BITS=self._key_bits, VALUE_BITS=8 * self.dtype.itemsize)
        tiles = -(-n // WARP_THREADS) * -(-width // WARP_THREADS)
        blocks = queue.blocks_for(self._cells, LOAD_THREADS) if column_major else queue.blocks_for(tiles, 1)
        geometry = map(np.int64, (*strides, n, width))
        queue.launch(
            variant,
            "load_keys",
            blocks,
            LOAD_THREADS,
            pointer,
            *geometry,
            layout.KINDS[self.dtype.kind],
            int(column_major),
            keys,
        )
        return keys

    def statistic(self, groups: Groups) -> Gaps:
        with self.queue.stage("statistic"):
            scan = _Scan(self.queue, groups, self.width)
            unscanned = np.arange(self.width) if self._is_sorted else self.sort(scan)
            warps = np.minimum(
                _next_power_of_two(self._stored[unscanned] // ENTRIES_PER_WARP), SCAN_THREADS // WARP_THREADS
            )
            for team_warps in np.unique(warps).tolist():
                chosen = unscanned[warps == team_warps]
                blocks, trailing = scan.launch_shape(
                    chosen.size, SCAN_THREADS // WARP_THREADS // team_warps, SCAN_THREADS
                )
                self.queue.launch(
                    Variant.of("statistic", KEY_BITS=self._key_bits), "statistic", blocks, SCAN_THREADS,
                    self._keys, self.columns, self.queue.upload(chosen, np.int32), chosen.size, team_warps,
                    self._zero_key, self.entries, self.rows, *trailing,
                )  # fmt: skip
            return scan.download(self.dtype)

    def sort(self, scan: _Scan | None = None) -> np.ndarray:
        """Sort, unless that is done. Returns the columns that were too long to be scanned on the way."""
        teams = _next_power_of_two(-(-self._stored // ITEMS_PER_THREAD))
        long = np.flatnonzero(teams > SORT_THREADS[-1])
        if not self._is_sorted:
            with self.queue.stage("sort"):
                for team in np.unique(teams[teams <= SORT_THREADS[-1]]).tolist():
                    self._sort_on_chip(np.flatnonzero(teams == team), team, scan)
                if long.size:
                    self._sort_long(long)
            self._is_sorted = True
        return long

    def _run_arguments(self) -> tuple[Any, ...]:
        return self.n_rows, int(self.dtype.kind == "f"), self._zero_key, self.entries

    def _sort_on_chip(self, chosen: np.ndarray, team: int, scan: _Scan | None) -> None:
        threads = max(team, SORT_THREADS[0])
        blocks = self.queue.blocks_for(chosen.size, threads // team)
        trailing: tuple[Any, ...] = (None, None, 0, None, None, None, None)
        if scan is not None:
            blocks, trailing = scan.launch_shape(chosen.size, threads // team, threads)
        self.queue.launch(
            Variant.of("sort_columns", BLOCK_THREADS=threads, KEY_BITS=self._key_bits), "sort_columns", blocks, threads,
            self._keys, self.columns, self.queue.upload(chosen, np.int32), chosen.size, team,
            *self._run_arguments(), self.rows, *trailing,
        )  # fmt: skip

    def _sort_long(self, chosen: np.ndarray) -> None:
        queue, threads = self.queue, SORT_THREADS[0]
        run = threads * ITEMS_PER_THREAD
        counts = -(-self._stored[chosen] // run)
        offsets = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)) * run
        tiles = (
            self.columns,
            queue.upload(np.column_stack([np.repeat(chosen, counts), offsets]), np.int32),
            offsets.size,
        )
        variant = Variant.of("sort_long_columns", BLOCK_THREADS=threads, KEY_BITS=self._key_bits)
        blocks = queue.blocks_for(offsets.size, 1)
        current, spare = (
            (queue.empty(self._cells, self._key_dtype), queue.empty(self._cells, np.uint32)) for _ in range(2)
        )
        queue.launch(variant, "sort_tiles", blocks, threads, self._keys, *tiles, *current)
        while run < self._stored.max():
            queue.launch(variant, "merge_tiles", blocks, threads, *current, *tiles, run, *spare)
            current, spare, run = spare, current, 2 * run
        queue.launch(variant, "mark_runs", blocks, threads, *current, *tiles, *self._run_arguments())
