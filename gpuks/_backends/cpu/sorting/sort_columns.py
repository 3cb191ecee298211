"""Argsort of columns, at the price of a key sort.

Each value becomes one word: a coarse monotone key above its position. NumPy's SIMD sort orders the
words, and the few neighbours with equal keys are then put in order by their true values. The keys
only decide how much is left to that step, never the result.
"""

from typing import NamedTuple

import numpy as np

from gpuks._backends.cpu.native.jit import call_in_any_layout, kernel, subroutine
from gpuks._backends.cpu.native.vectors import (
    SQUARE,
    VECTOR_BYTES,
    aligned_empty,
    at_least,
    float_bits,
    load,
    maximum,
    minimum,
    prefetch,
    transpose_square,
)
from gpuks._backends.cpu.sorting.order import NO_ZERO_RUN, ROW_MASK, RUN_END, Order
from gpuks._bands import Bands

# Longer columns leave too few key bits in a 32-bit word.
NARROW_WORD_ROWS = 8192
# Columns are sorted in tiles of about this many cells, which stay in cache.
TILE_CELLS = 1 << 17
# A sparse column up to this long is left to the insertion sort.
INSERTION_ROWS = 12
# A column that needs more insertion moves than this a row goes to a full argsort instead.
MOVES_PER_ROW = 8
PREFETCH_ROWS = 16
ENTRIES_PER_VECTOR = VECTOR_BYTES // 4


class Keys(NamedTuple):
    """Column j is values[starts[j]:starts[j + 1]], and has the same part of `words`."""

    values: np.ndarray
    starts: np.ndarray
    index_bits: int  # a word's low bits, which hold its position in the column
    words: np.ndarray


@kernel
def transpose(source: np.ndarray, out: np.ndarray, first: int) -> None:
    """Copy (rows, columns) to (columns, rows), from the row `first` on.

    There are at least SQUARE of each, and the source's rows are contiguous.
    """
    (n, width), shifted = source.shape, out[:, first:]
    top = 0
    while top < n:
        left = 0
        while left < width:
            for row in range(SQUARE):
                prefetch(source, top + PREFETCH_ROWS + row, left + SQUARE - 1)
            # The last square in each direction overlaps the one before.
            transpose_square(source, minimum(top, n - SQUARE), minimum(left, width - SQUARE), shifted)
            left += SQUARE
        for row in range(SQUARE):
            prefetch(source, top + PREFETCH_ROWS + row, 0)
        top += SQUARE


@kernel
def transpose_narrow(source: np.ndarray, out: np.ndarray, first: int) -> None:
    """The same for a few long columns. Each row is a cache miss, so several are asked for at once."""
    for row in range(source.shape[0]):
        prefetch(source, row + 2 * PREFETCH_ROWS, 0)
        prefetch(source, row + 2 * PREFETCH_ROWS, source.shape[1] - 1)
        for column in range(source.shape[1]):
            out[column, np.uint64(first + row)] = source[row, column]


@subroutine
def _median(a: float, b: float, c: float) -> float:
    return maximum(minimum(a, b), minimum(maximum(a, b), c))


@subroutine
def _sample(column: np.ndarray, ninth: int) -> float:
    value = float(column[(2 * ninth + 1) * column.size // 18])
    return value if abs(value) < 1e300 else 0.0


@subroutine
def _centre_and_scale(column: np.ndarray) -> tuple[float, float]:
    """A rough median and spread from nine cells."""
    a, b, c = _sample(column, 0), _sample(column, 3), _sample(column, 6)
    d, e, f = _sample(column, 1), _sample(column, 4), _sample(column, 7)
    g, h, i = _sample(column, 2), _sample(column, 5), _sample(column, 8)
    centre = _median(_median(a, b, c), _median(d, e, f), _median(g, h, i))
    first = maximum(abs(a - centre), maximum(abs(b - centre), abs(c - centre)))
    second = maximum(abs(d - centre), maximum(abs(e - centre), abs(f - centre)))
    third = maximum(abs(g - centre), maximum(abs(h - centre), abs(i - centre)))
    scale = _median(first, second, third)
    if scale == 0:
        scale = first + second + third
    return centre, scale / 16 if scale > 1e-300 else 1.0


@kernel
def pack_keys(keys: Keys) -> None:
    """Keys are linear near the centre and logarithmic over 16 octaves beyond, so skew costs little."""
    values, starts, index_bits, words = keys
    key_bits = 8 * words.itemsize - index_bits
    half, shift = 1 << (key_bits - 1), maximum(57 - key_bits, 0)
    for j in range(starts.size - 1):
        column, out = values[starts[j] : starts[j + 1]], words[starts[j] : starts[j + 1]]
        if column.size == 0:
            continue
        centre, scale = _centre_and_scale(column)
        inverse = 1 / scale
        for i in range(column.size):
            offset = column[i] - centre
            distance = abs(offset) * inverse + 1
            # NaN fails the test, and lands beyond infinity on the positive side.
            distance = minimum(distance, 60_000.0) if distance >= 1 else 65_000.0
            magnitude = (float_bits(distance) - float_bits(1.0)) >> shift
            key = half - 1 - magnitude if offset < 0 else half + magnitude
            out[i] = (key << index_bits) | i


@subroutine
def _settle(column: np.ndarray, entries: np.ndarray, first: int, last: int, moves: int) -> tuple[int, bool]:
    """Order entries first..last by value and mark their run ends. Returns the moves left, and any tie."""
    value = column[entries[first] & ROW_MASK]
    equal = True
    for i in range(first + 1, last + 1):
        equal &= column[entries[np.uint64(i)] & np.uint32(ROW_MASK)] == value
    if equal:
        return moves, True
    entries[last] &= ROW_MASK
    for i in range(first + 1, last + 1):
        entry, place = entries[i], i
        while place > first and column[entries[place - 1]] > column[entry]:
            entries[place] = entries[place - 1]
            place -= 1
        entries[place] = entry
        moves -= i - place
        if moves < 0:
            return moves, False
    tied = False
    for i in range(first, last):
        if column[entries[i]] == column[entries[i + 1]]:
            tied = True
        else:
            entries[i] |= RUN_END
    entries[last] |= RUN_END
    return moves, tied


@kernel
def resolve_ties(packed: Keys, entries: np.ndarray, lengths: np.ndarray, tied: np.ndarray) -> int:
    """Turn sorted words into entries. A column's length is -1 if its keys were too coarse; counts those."""
    values, starts, index_bits, words = packed
    failures, index_mask = 0, (1 << index_bits) - 1
    for j in range(starts.size - 1):
        start, end = starts[j], starts[j + 1]
        column, keys, out = values[start:end], words[start:end], entries[start:end]
        n = column.size
        if n <= INSERTION_ROWS:
            for i in range(1, n):
                word, place = keys[i], i
                while place > 0 and keys[place - 1] > word:
                    keys[place] = keys[place - 1]
                    place -= 1
                keys[place] = word
        following = keys[1:]
        for i in range(n - 1):
            out[i] = (np.int64(keys[i]) & index_mask) | (RUN_END if keys[i] ^ following[i] > index_mask else 0)
        if n:
            out[n - 1] = np.int64(keys[n - 1]) & index_mask
        while n and column[out[n - 1] & ROW_MASK] != column[out[n - 1] & ROW_MASK]:
            n -= 1
        if n:
            out[n - 1] |= RUN_END

        i, moves, any_tie = 0, MOVES_PER_ROW * n + 64, False
        while i < n and moves >= 0:
            if i + ENTRIES_PER_VECTOR <= n and at_least(load(out, i), RUN_END) == (1 << ENTRIES_PER_VECTOR) - 1:
                i += ENTRIES_PER_VECTOR
                continue
            while i < n and out[np.uint64(i)] >= RUN_END:
                i += 1
            if i < n:
                first = i
                while out[np.uint64(i)] < RUN_END:
                    i += 1
                moves, tie = _settle(column, out, first, i, moves)
                any_tie |= tie
                i += 1
        lengths[j], tied[j] = n if moves >= 0 else -1, any_tie
        failures += moves < 0
    return failures


def _argsort_column(column: np.ndarray, entries: np.ndarray) -> tuple[int, bool]:
    """The fallback for one column. Returns its length without missing cells, and whether it has ties."""
    entries[:] = order = np.argsort(column)
    ordered = column[order]
    n = int(np.count_nonzero(ordered == ordered))
    differs = np.r_[ordered[1:n] != ordered[: n - 1], True]
    entries[:n][differs] |= np.uint32(RUN_END)
    return n, not differs.all()


def resolve(packed: Keys, entries: np.ndarray, lengths: np.ndarray, tied: np.ndarray) -> None:
    if resolve_ties(packed, entries, lengths, tied):
        for j in np.flatnonzero(lengths < 0):
            part = slice(packed.starts[j], packed.starts[j + 1])
            lengths[j], tied[j] = _argsort_column(packed.values[part], entries[part])


def _fill_tile(part: np.ndarray, tile: np.ndarray, first: int) -> None:
    """With the columns of the view `part` as its lines, from the place `first` on."""
    n, count = part.shape
    if part.strides[1] == part.itemsize and min(n, count) >= SQUARE:
        call_in_any_layout(transpose, part, tile, first)
    elif n > NARROW_WORD_ROWS and abs(part.strides[0]) > VECTOR_BYTES:
        call_in_any_layout(transpose_narrow, part, tile, first)
    else:
        tile[:count, first : first + n] = part.T


def sort_dense(values: np.ndarray | Bands) -> Order:
    n, width = values.shape
    entries = np.empty(n * width, np.uint32)
    lengths, tied = np.empty(width, np.int64), np.empty(width, np.bool_)
    index_bits = max(n - 1, 1).bit_length()
    step = min(max(TILE_CELLS // n // SQUARE, 1) * SQUARE, width)
    tile = aligned_empty((step, n), values.dtype)
    words = aligned_empty((step, n), np.uint32 if n <= NARROW_WORD_ROWS else np.uint64)
    starts = np.arange(width + 1) * n
    flat_tile, flat_words = tile.ravel(), words.ravel()
    for left in range(0, width, step):
        count, top = min(step, width - left), 0
        for band in values.parts if isinstance(values, Bands) else [values]:
            _fill_tile(band[:, left : left + step], tile, top)
            top += len(band)
        keys = Keys(flat_tile, starts[: count + 1], index_bits, flat_words)
        pack_keys(keys)
        words[:count].sort(axis=1)
        done = slice(left, left + count)
        resolve(keys, entries[left * n :], lengths[done], tied[done])
    return Order(entries, starts, starts[:-1] + lengths, np.full(width, NO_ZERO_RUN), tied)
