"""Argsort of the stored cells of sparse columns, with the place of their zeros."""

from typing import Any

import numpy as np

from gpuks._backends.cpu.native.jit import kernel
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._backends.cpu.sorting.sort_columns import INSERTION_ROWS, Keys, pack_keys, resolve

# Of float32.
INFINITY_BITS = 0x7F800000
NAN_KEY = np.uint32(0xFFFFFFFF)


@kernel
def pack_float32(values: np.ndarray, rows: np.ndarray, words: np.ndarray) -> None:
    """The upper half of a word holds the whole value, in its order, with NaN last. `values` are viewed as int32."""
    for i in range(words.size):
        bits = values[i]
        key = np.uint32(bits ^ ((bits >> 31) | np.int32(-RUN_END)))
        words[i] = np.uint64(NAN_KEY if bits & ROW_MASK > INFINITY_BITS else key) << np.uint64(32) | np.uint32(rows[i])


@kernel
def unpack_float32(words: np.ndarray, order: Order) -> None:
    for j in range(order.ends.size):
        own, out = words[order.starts[j] : order.starts[j + 1]], order.entries[order.starts[j] : order.starts[j + 1]]
        following, n = own[1:], own.size
        n_ends = 0
        for i in range(n - 1):
            differs = (own[i] ^ following[i]) >> np.uint64(32) != 0
            out[i], n_ends = np.uint32(own[i]) | np.uint32(RUN_END if differs else 0), n_ends + differs
        order.tied[j] = n_ends < n - 1
        if n:
            out[n - 1] = np.uint32(own[n - 1]) | np.uint32(RUN_END)
        while n and own[n - 1] >> np.uint64(32) == NAN_KEY:
            n -= 1
        order.ends[j] = order.starts[j] + n


@kernel
def _place_rows(rows: np.ndarray, order: Order) -> None:
    """Replace positions within a sparse column by rows."""
    for j in range(order.ends.size):
        entries, own = order.entries[order.starts[j] : order.starts[j + 1]], rows[order.starts[j] :]
        for i in range(entries.size):
            entries[i] = own[entries[i] & np.uint32(ROW_MASK)] | (entries[i] & RUN_END)


@kernel
def _place_zeros(values: np.ndarray, n: int, order: Order) -> None:
    for j in range(order.ends.size):
        own, negatives = values[order.starts[j] : order.starts[j + 1]], 0
        for i in range(own.size):
            negatives += own[i] < 0
        order.zero_at[j] = order.starts[j] + negatives if own.size < n else NO_ZERO_RUN


def _sort_each(words: np.ndarray, starts: np.ndarray, longer_than: int) -> None:
    long = np.flatnonzero(np.diff(starts) > longer_than)
    for start, end in zip(starts[long].tolist(), starts[long + 1].tolist(), strict=True):
        words[start:end].sort()


def sort_sparse(matrix: Any) -> Order:
    """Of a canonical CSC matrix. A float32 value and its row fit one word, which leaves nothing to resolve."""
    values, starts, width = matrix.data, matrix.indptr.astype(np.int64), matrix.shape[1]
    rows, words = matrix.indices, np.empty(values.size, np.uint64)
    ends, zero_at = np.empty((2, width), np.int64)
    order = Order(np.empty(values.size, np.uint32), starts, ends, zero_at, np.empty(width, np.bool_))
    if values.dtype == np.float32:
        pack_float32(values.view(np.int32), rows, words)
        _sort_each(words, starts, 1)
        unpack_float32(words, order)
    else:
        keys = Keys(values, starts, max(int(np.diff(starts).max()) - 1, 1).bit_length(), words)
        pack_keys(keys)
        _sort_each(words, starts, INSERTION_ROWS)
        resolve(keys, order.entries, ends, order.tied)
        ends += starts[:-1]
        _place_rows(rows, order)
    _place_zeros(values, matrix.shape[0], order)
    return order


@kernel
def find_cells(rows: np.ndarray, wanted: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
    """Each of `first` moves to where its wanted row lies among the ascending rows[first:last]."""
    for i in range(wanted.size):
        low, high = first[i], last[i] - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if rows[middle] >= wanted[i] else (middle + 1, high)
        first[i] = low
