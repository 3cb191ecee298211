"""The primitives that read sorted columns tile by tile: the statistic, the runs and the tie patterns."""

from typing import Any

import numpy as np

from gpuks._backends.cuda import layout
from gpuks._backends.cuda.run_ends import DeviceRunEnds
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.interface import Gaps, TiePatterns
from gpuks._device.variants import Variant
from gpuks._groups import Groups

# A tile has at least so many entries, and so many for each group, which it needs a tally for.
TILE_ROWS = 1024
TILE_ROWS_PER_GROUP = 2


class Tiles:
    """A block's columns in tiles, with a grouping on the device."""

    def __init__(self, block: DeviceColumns, groups: Groups, rows_per_group: int = TILE_ROWS_PER_GROUP) -> None:
        block.sort()
        self.block, self.queue, self.groups = block, block.queue, groups
        self.rows = max(TILE_ROWS, rows_per_group * groups.count)
        counts = block.stored // self.rows + 1
        first = np.r_[0, np.cumsum(counts)]
        self.count = int(first[-1])
        offsets = (np.arange(self.count) - np.repeat(first[:-1], counts)) * self.rows
        table = self.queue.upload(np.column_stack([np.repeat(np.arange(block.width), counts), offsets]), np.int32)
        self.first, self.group_sizes = self.queue.upload(first, np.int32), self.queue.upload(groups.sizes, np.int32)
        # TILED_COLUMNS of kernels/tiles.cuh.
        self.arguments = (
            block.columns,
            block.entries,
            block.rows,
            table,
            self.count,
            self.rows,
            block.codes(groups),
            groups.count,
        )

    def launch(self, variant: Variant, name: str, *args: Any) -> None:
        self.queue.by_warps(variant, name, self.count, *self.arguments, *args)


class Tallies(Tiles):
    """With each group's rows before every tile, and its present and zero cells in every column."""

    def __init__(self, block: DeviceColumns, groups: Groups) -> None:
        super().__init__(block, groups)
        queue, variant, cells = self.queue, Variant.of("tally_tiles"), block.width * groups.count
        self.before, self.sizes = queue.zeros(self.count * (groups.count + 1), np.int32), queue.zeros(cells, np.int32)
        self.zeros, self.n_runs = queue.empty(cells, np.int32), queue.empty(block.width, np.int32)
        self._any_missing = queue.zeros(1, np.int32)
        self.launch(variant, "count_tiles", self.before, self.sizes)
        given = block.columns, block.width, self.first, self.rows, self.group_sizes, groups.count
        found = self.before, self.sizes, self.zeros, self.n_runs, self._any_missing
        queue.by_threads(variant, "sum_tiles", cells + block.width, *given, *found)

    def download_sizes(self) -> np.ndarray | None:
        if not self.queue.download(self._any_missing, 1, np.int32)[0]:
            return None
        return self.queue.download(self.sizes, (self.block.width, self.groups.count), np.int32).astype(np.int64)


class Runs(Tallies):
    """With the rows of a base up to the end of every run: one group, or all of them."""

    def __init__(self, block: DeviceColumns, groups: Groups, reference: int | None) -> None:
        super().__init__(block, groups)
        self.through, self.positions = (self.queue.empty(block.cells + block.width, np.int32) for _ in range(2))
        self.zero_runs = self.queue.empty(block.width, np.int32)
        base, found = -1 if reference is None else int(reference), (self.through, self.positions, self.zero_runs)
        self.launch(Variant.of("tie_patterns"), "list_runs", self.before, self.zeros, base, *found)

    def tie_patterns(self) -> TiePatterns:
        block, queue, variant = self.block, self.queue, Variant.of("tie_patterns")
        kept, counts = queue.empty(self.count, np.int32), queue.empty(block.width, np.int32)
        runs = self.n_runs, self.through, kept
        self.launch(variant, "tie_patterns", self.before, *runs, None, None)
        queue.by_threads(variant, "sum_runs", block.width, block.columns, block.width, self.first, *runs, counts)
        found = queue.download(counts, block.width, np.int32).astype(np.int64)
        run_ends = queue.empty(found.sum(), np.int32)
        if found.any():
            offsets = queue.upload(np.where(found > 0, np.cumsum(found) - found, -1))
            self.launch(variant, "tie_patterns", self.before, *runs, offsets, run_ends)
            queue.synchronize()
        return TiePatterns.from_counts(DeviceRunEnds(queue, [(run_ends, found.sum())]), found)


def statistic(block: DeviceColumns, groups: Groups) -> Gaps:
    tallies, queue = Tallies(block, groups), block.queue
    variant = Variant.of("statistic", KEY_BITS=block.key_bits)
    candidates, gaps = queue.empty(tallies.count, layout.CANDIDATE), queue.empty(block.width, layout.GAP)
    tallies.launch(variant, "scan_tiles", tallies.before, tallies.sizes, tallies.zeros, candidates)
    columns = block.keys, block.zero_key, block.columns, block.width, block.entries, tallies.first
    queue.by_threads(variant, "statistic", block.width, *columns, groups.count, tallies.sizes, candidates, gaps)
    return layout.read_gaps(queue.download(gaps, block.width, layout.GAP), tallies.download_sizes(), block.dtype)
