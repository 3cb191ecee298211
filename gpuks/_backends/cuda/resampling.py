"""Launches the kernels that draw and evaluate permutations and bootstrap replicates."""

from typing import Any

import numpy as np

from gpuks._backends.cuda.layout import REPLICATES_PER_THREAD
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.interface import Replicates
from gpuks._backends.resampling import group_members
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant

# Kernels with one long-running thread a replicate have small blocks, which spread over the device.
SERIAL_THREADS = 64
REPLICATE_THREADS = 128


def draw_table(queue: Queue, replicates: Replicates, first: int, count: int) -> Pointer:
    """The (rows, count) table of replicates first..first + count."""
    groups = replicates.groups
    table = queue.empty(groups.codes.size * count, np.uint32)
    name, members = "permute_labels", []
    if replicates.kind == "bootstrap":
        name, members = "bootstrap_weights", [queue.upload(each, np.int32) for each in group_members(groups)]
    queue.launch(
        Variant.of("resampling"), name, queue.blocks_for(count, SERIAL_THREADS), SERIAL_THREADS,
        queue.upload(groups.codes), groups.codes.size, queue.upload(groups.rows, np.int32), groups.rows.size,
        np.uint64(replicates.seed), np.int64(first), count, table, *members,
    )  # fmt: skip
    return table


def replicate_statistics(block: DeviceColumns, replicates: Replicates, first: int, count: int) -> Pointer:
    """(columns, count) on the device. `count` is a multiple of REPLICATES_PER_THREAD."""
    queue, groups = block.queue, replicates.groups
    out = queue.empty(block.width * count, np.float64)
    table, sizes = draw_table(queue, replicates, first, count), queue.upload(groups.sizes, np.int32)
    shared = block.columns, block.width, block.entries, block.rows, table, count, sizes, out
    wide = groups.count == 2 and groups.sizes.prod() >= 2**31
    variant = Variant.of("replicate_statistics", LEAD_BITS=64 if wide else 32)
    if groups.count == 2:
        blocks = queue.blocks_for(block.width * count, REPLICATES_PER_THREAD * REPLICATE_THREADS)
        queue.launch(variant, "two_group_replicates", blocks, REPLICATE_THREADS, *shared)
    else:
        counters = 2 * groups.count * REPLICATE_THREADS
        blocks = queue.blocks_for(block.width * count, REPLICATE_THREADS, 4 * counters)
        scratch = queue.empty(blocks * counters, np.int32)
        queue.launch(variant, "several_group_replicates", blocks, REPLICATE_THREADS, *shared, groups.count, scratch)
    return out


def successive_maxima(
    queue: Queue, statistics: Pointer, width: int, count: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The replicate, column and statistic of each rise in the first `count` of `width` replicates."""
    counts, order = queue.empty(count, np.int32), queue.upload(columns, np.int32)

    def launch(*outputs: Any) -> None:
        queue.launch(
            Variant.of("successive_maxima"), "successive_maxima", queue.blocks_for(count, SERIAL_THREADS),
            SERIAL_THREADS, statistics, width, count, order, columns.size, counts, *outputs,
        )  # fmt: skip

    launch(None, None, None)
    found = queue.download(counts, count, np.int32).astype(np.int64)
    total = int(found.sum())
    rise_columns, rise_values = queue.empty(total, np.int32), queue.empty(total, np.float64)
    launch(queue.upload(np.cumsum(found) - found), rise_columns, rise_values)
    replicate = np.repeat(np.arange(count), found)
    return (
        replicate,
        queue.download(rise_columns, total, np.int32),
        queue.download(rise_values, total, np.float64),
    )
