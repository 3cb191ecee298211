"""Where the runs of ties end, counted in the rows that take part."""

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order


@subroutine
def _write_run_ends(
    entries: np.ndarray, takes_part: np.ndarray, rows: int, out: np.ndarray, written: int
) -> tuple[int, int]:
    """Without a branch: every count is written, and kept only if it ends a run that is not empty."""
    previous = rows
    for entry in entries:
        rows += takes_part[entry & np.uint32(ROW_MASK)]
        out[np.uint64(written)] = rows
        written += (entry >= RUN_END) & (rows > previous)
        previous = rows if entry >= RUN_END else previous
    return rows, written


@kernel
def tie_patterns(order: Order, takes_part: np.ndarray, n_rows: int, out: np.ndarray, counts: np.ndarray) -> int:
    """`out` has room for every entry of the tied columns and one more a column. Returns how much is used."""
    entries, written = order.entries, 0
    for j in range(counts.size):
        start, end, zero_at, first = order.starts[j], order.ends[j], order.zero_at[j], written
        if order.tied[j] or zero_at != NO_ZERO_RUN:
            split = end if zero_at == NO_ZERO_RUN else zero_at
            rows, written = _write_run_ends(entries[start:split], takes_part, 0, out, written)
            if zero_at != NO_ZERO_RUN:
                zeros = n_rows
                for entry in entries[start : order.starts[j + 1]]:
                    zeros -= takes_part[entry & np.uint32(ROW_MASK)]
                out[written] = rows + zeros
                rows, written = _write_run_ends(
                    entries[split:end], takes_part, rows + zeros, out, written + (zeros > 0)
                )
            if written - first == rows:
                written = first
        counts[j] = written - first
    return written
