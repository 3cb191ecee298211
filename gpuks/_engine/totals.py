"""Each group's sum and counts of cells, taken from a block on its way to the backend."""

from typing import Any

import numpy as np

from gpuks._backends.interface import Groups
from gpuks._native.jit import kernel, subroutine


@subroutine
def _add(value: float, totals: np.ndarray, column: int, group: int) -> None:
    if value == value:
        totals[column, group, 0] += value
        totals[column, group, 1] += value != 0
    else:
        totals[column, group, 2] += 1


@kernel
def _dense_totals(values: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            _add(values[row, column], out, column, codes[row])


@kernel
def _sparse_totals(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, codes: np.ndarray, out: np.ndarray
) -> None:
    for column in range(starts.size - 1):
        for i in range(starts[column], starts[column + 1]):
            _add(values[np.uint64(i)], out, column, codes[np.uint64(rows[np.uint64(i)])])


def group_totals(values: Any, groups: Groups) -> np.ndarray:
    """(columns, groups, 3): the sum, and the numbers of non-zero and of missing cells."""
    if hasattr(values, "to_host"):
        values = values.to_host().astype(np.float64)
    out = np.zeros((values.shape[1], groups.count + 1, 3))
    if isinstance(values, np.ndarray):
        _dense_totals(values, groups.codes, out)
    else:
        _sparse_totals(values.data, values.indices, values.indptr, groups.codes, out)
    return out[:, :-1]
