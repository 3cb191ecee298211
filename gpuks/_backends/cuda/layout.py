"""The records of the kernels' headers, as NumPy sees them, and the keys that stand for values."""

import numpy as np

COLUMN = np.dtype([("start", "i8"), ("stored", "i4"), ("length", "i4"), ("zero_at", "i4"), ("padding", "i4")])
GAP = np.dtype([("statistic", "f8"), ("location", "u8"), ("pair", "i4", 2)])

WARP_THREADS = 32
ITEMS_PER_THREAD = 9
REPLICATES_PER_THREAD = 4
# Each warp of a scan needs this many 4-byte counters a group.
SCAN_COUNTERS = 3
KINDS = {"b": 0, "u": 0, "i": 1, "f": 2}


def key_bits(dtype: np.dtype) -> int:
    return max(8 * dtype.itemsize, 32)


def zero_key(dtype: np.dtype) -> int:
    return 1 << (8 * dtype.itemsize - 1) if dtype.kind in "if" else 0


def values_of(keys: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `to_key` in kernels/load_keys.cu."""
    raw = keys.astype(f"u{dtype.itemsize}")
    sign = raw.dtype.type(zero_key(dtype))
    if dtype.kind == "f":
        return np.where(raw < sign, (sign - raw) | sign, raw - sign).view(dtype)
    return (raw ^ sign).view(dtype)
