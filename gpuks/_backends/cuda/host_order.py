"""The order of single columns, for the host. Only the cells that are asked about leave the device."""

from functools import cached_property

import numpy as np

from gpuks._backends.cuda import layout
from gpuks._backends.cuda.sort_columns import DeviceColumns
from gpuks._backends.stratified import ColumnOrder


class HostOrder:
    def __init__(self, block: DeviceColumns) -> None:
        self._block = block

    @cached_property
    def _columns(self) -> np.ndarray:
        self._block.sort()
        return self._block.queue.download(self._block.columns, self._block.width, layout.COLUMN)

    def _entries(self, column: int, begin: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Their rows, and whether they end a run."""
        block, (start, stored) = self._block, self._columns[["start", "stored"]][column].tolist()
        entries = block.queue.download(block.entries.moved(4 * (start + begin)), end - begin, np.uint32)
        rows = entries & np.uint32(layout.RUN_END - 1)
        if block.rows is not None:
            rows = block.queue.download(block.rows.moved(4 * start), stored, np.int32)[rows]
        return rows, entries >= layout.RUN_END

    def missing_rows(self) -> dict[int, np.ndarray]:
        lengths, stored = self._columns["length"], self._columns["stored"]
        incomplete = np.flatnonzero(lengths < stored).tolist()
        return {j: np.sort(self._entries(j, int(lengths[j]), int(stored[j]))[0]) for j in incomplete}

    def order(self, column: int) -> ColumnOrder:
        length, zero_at = self._columns[["length", "zero_at"]][column].tolist()
        return ColumnOrder(*self._entries(column, 0, length), None if zero_at == layout.NO_ZERO_RUN else zero_at)
