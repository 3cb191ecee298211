"""Each group's sum and number of non-zero cells."""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import call_in_any_layout, kernel, subroutine
from gpuks._backends.interface import GroupTotals
from gpuks._groups import Groups


@subroutine
def _add(value: float, out: GroupTotals, column: int, group: int) -> None:
    if value == value:
        out.sums[column, group] += value
        out.non_zeros[column, group] += value != 0


@kernel
def _dense_totals(values: np.ndarray, codes: np.ndarray, out: GroupTotals) -> None:
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            _add(values[row, column], out, column, codes[row])


@kernel
def _sparse_totals(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, codes: np.ndarray, out: GroupTotals
) -> None:
    for column in range(starts.size - 1):
        for i in range(starts[column], starts[column + 1]):
            _add(values[np.uint64(i)], out, column, codes[np.uint64(rows[np.uint64(i)])])


def group_totals(values: Any, groups: Groups) -> GroupTotals:
    shape = values.shape[1], groups.count + 1
    out = GroupTotals(np.zeros(shape), np.zeros(shape, np.int32))
    if isinstance(values, np.ndarray):
        call_in_any_layout(_dense_totals, values, groups.codes, out)
    else:
        _sparse_totals(values.data, values.indices, values.indptr, groups.codes, out)
    return GroupTotals(out.sums[:, :-1], out.non_zeros[:, :-1])
