"""Launches the kernels that draw and evaluate permutations of the rows and bootstrap replicates."""

from typing import Any

import numpy as np

from gpuks._backends.cuda.exceedances import halved_paths
from gpuks._backends.cuda.layout import REPLICATES_PER_THREAD
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.cuda.tiles import Tiles
from gpuks._backends.interface import Replicates
from gpuks._backends.resampling import group_members, halves_rows
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant

# A block with a column longer than this is scanned in tiles, of at least so many rows a group.
LONG_ROWS = 8192
TILE_ROWS_PER_GROUP = 16


def draw_table(block: DeviceColumns, replicates: Replicates, batch: range) -> Pointer:
    """The (rows, replicates) table."""
    queue, groups, variant, count = block.queue, replicates.groups, Variant.of("resampling"), len(batch)
    n, table = groups.codes.size, queue.empty(groups.codes.size * count, np.uint32)
    rows = queue.upload(groups.rows, np.int32), groups.rows.size
    draws = np.uint64(replicates.seed), np.int64(batch.start), count
    if replicates.kind == "permutation" and not halves_rows(replicates):
        queue.by_threads(variant, "permute_labels", count, block.codes(groups), n, *rows, *draws, table)
        return table
    queue.by_threads(variant, "repeat_labels", n * count, block.codes(groups), n, count, table)
    if replicates.kind == "permutation":
        paths = halved_paths(queue, groups.sizes, replicates.seed, batch)
        queue.by_threads(variant, "spread_labels", n * count, paths, *rows, count, table)
    else:
        within = replicates.within or groups
        members = (queue.upload(each, np.int32) for each in group_members(within))
        queue.by_threads(variant, "bootstrap_weights", n * count, block.codes(within), *rows, *draws, *members, table)
    return table


def _long_replicates(block: DeviceColumns, replicates: Replicates, table: Pointer, count: int) -> Pointer:
    queue, tiles, variant = (
        block.queue,
        Tiles(block, replicates.groups, TILE_ROWS_PER_GROUP),
        Variant.of("long_replicates"),
    )
    n_groups, tasks, given = replicates.groups.count, tiles.count * count, (*tiles.arguments, table, count)
    tallies, sizes, zeros = (
        queue.zeros(lines * n_groups * count, np.int32) for lines in (tiles.count, *[block.width] * 2)
    )
    queue.by_threads(variant, "count_replicates", tasks, *given, tallies, sizes)
    shape = block.columns, block.width, tiles.first, tiles.rows, tiles.group_sizes, n_groups, count
    queue.by_threads(variant, "sum_replicates", block.width * n_groups * count, *shape, tallies, sizes, zeros)
    out = queue.zeros(block.width * count, np.float64)
    queue.by_threads(variant, "long_replicates", tasks, *given, tallies, sizes, zeros, out)
    return out


def replicate_statistics(block: DeviceColumns, replicates: Replicates, batch: range) -> Pointer:
    """(columns, replicates) on the device. The batch's length is a multiple of REPLICATES_PER_THREAD."""
    queue, groups, count, table = block.queue, replicates.groups, len(batch), draw_table(block, replicates, batch)
    if block.stored.max() > LONG_ROWS:
        return _long_replicates(block, replicates, table, count)
    out, tasks = queue.empty(block.width * count, np.float64), block.width * count
    shared = (
        block.columns,
        block.width,
        block.entries,
        block.rows,
        table,
        count,
        queue.upload(groups.sizes, np.int32),
        out,
    )
    wide = groups.count == 2 and groups.sizes.prod() >= 2**31
    variant = Variant.of("replicate_statistics", LEAD_BITS=64 if wide else 32)
    if groups.count == 2:
        queue.by_threads(variant, "two_group_replicates", tasks // REPLICATES_PER_THREAD, *shared)
    else:
        counters = 2 * groups.count * variant.threads
        blocks = queue.blocks_for(tasks, variant.threads, 4 * counters)
        scratch = queue.empty(blocks * counters, np.int32)
        queue.launch(variant, "several_group_replicates", blocks, variant.threads, *shared, groups.count, scratch)
    return out


def successive_maxima(
    queue: Queue, statistics: Pointer, width: int, count: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The replicate, column and statistic of each rise in the first `count` of `width` replicates."""
    counts = queue.empty(count, np.int32)
    given = statistics, width, count, queue.upload(columns, np.int32), columns.size, counts

    def launch(*outputs: Any) -> None:
        queue.by_threads(Variant.of("successive_maxima"), "successive_maxima", count, *given, *outputs)

    launch(None, None, None)
    found = queue.download(counts, count, np.int32).astype(np.int64)
    total = int(found.sum())
    rise_columns, rise_values = queue.empty(total, np.int32), queue.empty(total, np.float64)
    launch(queue.upload(np.cumsum(found) - found), rise_columns, rise_values)
    replicate = np.repeat(np.arange(count), found)
    return replicate, queue.download(rise_columns, total, np.int32), queue.download(rise_values, total, np.float64)
