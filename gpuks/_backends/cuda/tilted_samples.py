"""Launches the far tail's samples. The slots stay on the device, and only the counts at the cuts come down."""

import numpy as np

from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.cuda.stratified_bounds import counted_columns
from gpuks._backends.tilting import LANES, Affinities, Curves, Cuts, TiltedSamples, Tilts, most_cuts
from gpuks._design import Design
from gpuks._device.queue import WARP_THREADS
from gpuks._device.variants import Variant

# About the warp instructions that a vector takes for a slot, for each group and each curve.
SLOT_INSTRUCTIONS = 100
# A block reads its vectors' slots one after another, and a launch cannot be interrupted, so it gets about so many.
LAUNCH_SLOTS = 1 << 17


def _room_bytes(curves: Curves, n_cuts: int, n_slots: int) -> int:
    """For a vector, as `Sample` of kernels/tilted_samples.cu takes them."""
    return LANES * (16 * curves.ends.size + 4 * ((5 + n_cuts) * curves.urns.shape[1] + curves.edges.size) + n_slots)


class CudaCuts:
    def __init__(self, block: DeviceColumns, design: Design, columns: np.ndarray, shuffled: np.ndarray) -> None:
        self._queue, self._variant = queue, variant = block.queue, Variant.of("tilted_samples")
        n_units, n_blocks, n_groups = design.labels.size, design.block_sizes.size, design.present.size
        most, warps = most_cuts(design), variant.threads // WARP_THREADS
        # The longest run has at least as many rows as are not stored.
        room, fields = np.minimum(block.stored[columns] + 1, n_units), 2 + most * (n_blocks + n_groups)
        slots = queue.upload(room.cumsum() - room), queue.empty(room.sum(), np.int64), queue.empty(room.sum(), np.int32)
        edges, cuts = (queue.zeros(columns.size * count, np.int32) for count in (n_blocks + 1, fields))
        self._slots = *slots, edges, queue.empty(columns.size * most, np.int32), cuts
        blocks = queue.blocks_for(columns.size, warps, 8 * warps * n_units)
        given = *counted_columns(block, design, columns), queue.upload(design.labels), n_groups, queue.upload(shuffled)
        scratch = queue.empty(2 * blocks * warps * n_units, np.int32)
        queue.launch(variant, "cut_columns", blocks, variant.threads, *given, most, scratch, *self._slots)
        found = np.split(queue.download(cuts, (columns.size, fields), np.int32), [1, 2, 2 + most * n_blocks], axis=1)
        self.cuts = Cuts(found[0][:, 0], found[1][:, 0], *(own.reshape(columns.size, most, -1) for own in found[2:]))

    def tilted_samples(self, curves: Curves, affinities: Affinities, tilts: Tilts) -> TiltedSamples:
        n_slots, (_, n_levels, n_cuts) = self.cuts.n_slots[tilts.columns].astype(np.int64), affinities.slopes.shape
        longest, dtypes = int(n_slots.max()), (np.float32, np.float32, np.float64)
        room = _room_bytes(curves, n_cuts, longest)
        with (queue := self._queue).stage("tilted samples"):
            given = (
                *(*self._slots, self.cuts.below.shape[1], *curves.urns.shape, curves.ends.size, curves.edges.size - 1),
                *(*map(queue.upload, curves[:-1]), int(curves.is_one_sided)),
                *(*map(queue.upload, affinities), n_levels, n_cuts, *map(queue.upload, tilts)),
            )
            out = [queue.empty(tilts.given.size, dtype) for dtype in dtypes]
            for part in queue.launches_for(SLOT_INSTRUCTIONS * (curves.urns.shape[1] + curves.ends.size) * n_slots):
                blocks = queue.blocks_for(part.stop - part.start, 1, room)
                scratch = queue.empty(blocks * room, np.uint8), np.int64(room)
                for first in range(part.start, part.stop, step := blocks * max(LAUNCH_SLOTS // longest, 1)):
                    own = first, min(first + step, part.stop)
                    queue.launch(self._variant, "tilted_samples", blocks, LANES, *given, *own, *scratch, *out)
                    queue.synchronize()
            return TiltedSamples(*map(queue.download, out, [tilts.given.shape] * len(out), dtypes))
