"""Launches the bound for a design whose units are rows. The counts at the slices stay on the device."""

from typing import Any

import numpy as np

from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.stratified import TILTS, PairUrns, most_slices
from gpuks._design import Design
from gpuks._device.queue import FLOAT64_INSTRUCTIONS, LAUNCH_INSTRUCTIONS, WARP_THREADS
from gpuks._device.variants import Variant
from gpuks._spans import spans

# About the warp instructions in float64 that one pair's bound takes for each block.
BLOCK_INSTRUCTIONS = 2000


def counted_columns(block: DeviceColumns, design: Design, columns: np.ndarray) -> tuple[Any, ...]:
    """COUNTED_COLUMNS of kernels/counted_runs.cuh."""
    units = block.queue.upload(design.unit_of_row), block.queue.upload(design.blocks)
    return *block.chosen(columns), *units, design.labels.size, design.block_sizes.size


class CudaSlices:
    def __init__(self, block: DeviceColumns, design: Design, columns: np.ndarray) -> None:
        self._queue, self._variant = queue, variant = block.queue, Variant.of("stratified_bounds")
        most, n_blocks, warps = most_slices(design), design.block_sizes.size, variant.threads // WARP_THREADS
        out = queue.zeros(columns.size * most * 2 * n_blocks, np.int32), queue.empty(columns.size, np.int32)
        blocks = queue.blocks_for(columns.size, warps, 4 * warps * design.labels.size)
        scratch = queue.empty(blocks * warps * design.labels.size, np.int32)
        given = *counted_columns(block, design, columns), most, scratch
        queue.launch(variant, "slice_columns", blocks, variant.threads, *given, *out)
        self._slices = *out, most, n_blocks

    def log_bounds(self, urns: PairUrns, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        n_pairs, n_kinds = urns.counts.shape[:2]
        with (queue := self._queue).stage("stratified bounds"):
            given = *self._slices, *map(queue.upload, (urns.weights, urns.counts, urns.ranges)), n_pairs, n_kinds
            blocks = queue.upload(urns.blocks, np.int32), queue.upload(urns.kinds, np.int32), urns.blocks.size
            multiples, out = queue.upload(np.resize(TILTS, WARP_THREADS)), np.empty(gaps.size)
            each = FLOAT64_INSTRUCTIONS * BLOCK_INSTRUCTIONS * n_pairs * urns.blocks.size
            for start, stop in spans(np.full(gaps.size, each), LAUNCH_INSTRUCTIONS):
                count, found = stop - start, queue.empty((stop - start) * n_pairs, np.float64)
                tests = multiples, queue.upload(columns[start:stop], np.int32), queue.upload(gaps[start:stop]), count
                queue.by_warps(self._variant, "stratified_bounds", count * n_pairs, *given, *blocks, *tests, found)
                out[start:stop] = np.logaddexp.reduce(queue.download(found, (count, n_pairs), np.float64), axis=1)
            return out
