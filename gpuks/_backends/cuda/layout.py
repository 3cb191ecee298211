"""The records of the kernels' headers, as NumPy sees them, and the keys that stand for values."""

import numpy as np

from gpuks._backends.interface import Gaps

COLUMN = np.dtype([("start", "i8"), ("stored", "i4"), ("length", "i4"), ("zero_at", "i4"), ("padding", "i4")])
GAP = np.dtype([("statistic", "f8"), ("location", "u8"), ("pair", "i4", 2)])
CANDIDATE = np.dtype([("gap", "u8", 2), ("slot", "i4"), ("pair", "i4", 2), ("padding", "i4")])
TEST = np.dtype(
    [("statistic", "f8"), ("first", "i8"), ("runs", "i4"), ("design", "i4"), ("smaller", "i4"), ("rows", "i4")]
)

RUN_END = 1 << 31
NO_ZERO_RUN = -1
ITEMS_PER_THREAD = 9
REPLICATES_PER_THREAD = 4
# Each warp of a scan needs this many 4-byte counters a group.
SCAN_COUNTERS = 3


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


def read_gaps(gaps: np.ndarray, sizes: np.ndarray | None, dtype: np.dtype) -> Gaps:
    statistic = np.where(gaps["statistic"] < 0, np.nan, gaps["statistic"])
    return Gaps(statistic, gaps["pair"], values_of(gaps["location"], dtype), sizes)
