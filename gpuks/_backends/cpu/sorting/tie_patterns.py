"""Where the runs of ties end, counted in the rows that take part."""

import numpy as np

from gpuks._backends.cpu.native.jit import kernel, subroutine
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order


@subroutine
def _write_run_ends(
    entries: np.ndarray, takes_part: np.ndarray, n_rows: int, rows: int, out: np.ndarray, written: int
) -> tuple[int, int]:
    """Without a branch: every count is written, and kept only if it ends a run that is not empty."""
    if n_rows == takes_part.size:
        for i in range(entries.size):
            out[np.uint64(written)] = rows + i + 1
            written += entries[i] >> 31
        return rows + entries.size, written
    previous = rows
    for entry in entries:
        rows += takes_part[entry & np.uint32(ROW_MASK)]
        out[np.uint64(written)] = rows
        written += (entry >= RUN_END) & (rows > previous)
        previous = rows if entry >= RUN_END else previous
    return rows, written


@subroutine
def list_run_ends(order: Order, j: int, takes_part: np.ndarray, n_rows: int, out: np.ndarray) -> int:
    """Of the `n_rows` that take part. `out` has room for each entry and two more. Returns how many there are."""
    entries, start, end, zero_at = order.entries, order.starts[j], order.ends[j], order.zero_at[j]
    split = end if zero_at == NO_ZERO_RUN else zero_at
    rows, written = _write_run_ends(entries[start:split], takes_part, n_rows, 0, out, 0)
    if zero_at == NO_ZERO_RUN:
        return written
    zeros = n_rows - (order.starts[j + 1] - start)
    if n_rows < takes_part.size:
        for entry in entries[start : order.starts[j + 1]]:
            zeros += not takes_part[entry & np.uint32(ROW_MASK)]
    out[written] = rows + zeros
    return _write_run_ends(entries[split:end], takes_part, n_rows, rows + zeros, out, written + (zeros > 0))[1]


@kernel
def tie_patterns(order: Order, takes_part: np.ndarray, n_rows: int, out: np.ndarray, counts: np.ndarray) -> int:
    """`out` has room for those of the tied columns, and `counts` starts at zero. Returns how much of `out` is used."""
    written = 0
    for j in range(counts.size):
        if order.tied[j] or order.zero_at[j] != NO_ZERO_RUN:
            count = list_run_ends(order, j, takes_part, n_rows, out[written:])
            if count and count < out[written + count - 1]:
                counts[j], written = count, written + count
    return written
