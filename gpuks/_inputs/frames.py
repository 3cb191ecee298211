"""pandas and polars frames and Arrow tables, a slab of columns at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab, slab_bytes
from gpuks._inputs.labels import object_array
from gpuks._inputs.values import EXACT_INTEGERS, REAL_KINDS, as_float64, check_dtype, not_real

# Frames are converted in slabs of at most this many bytes, as a larger copy would gain nothing.
FRAME_SLAB = 1 << 24


def _mend(start: int, floats: np.ndarray, suspects: Any, names: np.ndarray, column: Callable[[int], Any]) -> Slab:
    """Redo, from their own values, the columns that a plain cast to float64 may have rounded."""
    ranked = {}
    for j in suspects:
        floats[:, j], ranks = as_float64(column(j), f"column {names[start + j]!r}")
        if ranks is not None:
            ranked[start + j] = ranks
    return Slab(start, floats, ranked)


def _too_large(floats: np.ndarray, integers: np.ndarray) -> np.ndarray:
    return integers & ((floats >= EXACT_INTEGERS) | (floats <= -EXACT_INTEGERS)).any(axis=0)


def _pandas_slab(frame: Any, start: int, names: np.ndarray) -> Slab:
    dtypes = frame.dtypes.tolist()
    if len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype) and dtypes[0].kind in REAL_KINDS:
        return Slab(start, frame.to_numpy())
    plain = np.array([dtype.kind in REAL_KINDS and dtype != np.longdouble for dtype in dtypes])
    floats = np.zeros(frame.shape, order="F")
    floats[:, plain] = frame.iloc[:, plain].to_numpy(np.float64, na_value=np.nan)
    suspects = ~plain | _too_large(floats, np.array([dtype.kind in "iu" for dtype in dtypes]))
    return _mend(start, floats, np.flatnonzero(suspects), names, lambda j: frame.iloc[:, j].to_numpy(object))


def _polars_slab(frame: Any, start: int, names: np.ndarray) -> Slab:
    import polars

    floats = frame.cast(polars.Float64).to_numpy(writable=True)
    suspects = _too_large(floats, np.array([dtype.is_integer() for dtype in frame.dtypes]))
    suspects |= np.array([dtype.is_decimal() for dtype in frame.dtypes])
    return _mend(start, floats, np.flatnonzero(suspects), names, lambda j: object_array(frame[:, int(j)].to_list()))


def _arrow_slab(table: Any, start: int, names: np.ndarray) -> Slab:
    import pyarrow as arrow

    floats = np.empty(table.shape, order="F")
    for j, column in enumerate(table.columns):
        floats[:, j] = column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    suspects = _too_large(floats, np.array([arrow.types.is_integer(kind) for kind in table.schema.types]))
    suspects |= np.array([arrow.types.is_decimal(kind) for kind in table.schema.types])
    return _mend(start, floats, np.flatnonzero(suspects), names, lambda j: object_array(table[int(j)].to_pylist()))


def _matrix(frame: Any, names: np.ndarray, part: Callable[[slice], Any], convert: Callable[..., Slab]) -> Matrix:
    def slabs(budget: int) -> Iterator[Slab]:
        width = max(min(slab_bytes(budget) // 2, FRAME_SLAB) // (8 * frame.shape[0]), 1)
        for start in range(0, frame.shape[1], width):
            yield convert(part(slice(start, start + width)), start, names)

    return Matrix(frame.shape, slabs, names)


def from_pandas(frame: Any) -> Matrix:
    names = object_array(frame.columns.tolist())
    for name, dtype in zip(names, frame.dtypes.tolist(), strict=True):
        if dtype.kind not in REAL_KINDS:
            check_dtype(dtype, f"column {name!r}")
    return _matrix(frame, names, lambda columns: frame.iloc[:, columns], _pandas_slab)


def from_polars(frame: Any) -> Matrix:
    import polars

    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise not_real(f"column {name!r}", "text" if dtype == polars.String else f"values of type {dtype}")
    return _matrix(frame, object_array(frame.columns), lambda columns: frame[:, columns], _polars_slab)


def from_arrow(table: Any) -> Matrix:
    from pyarrow import types

    real = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    for field in table.schema:
        if not any(test(field.type) for test in real):
            raise not_real(f"column {field.name!r}", f"values of type {field.type}")
    numbers = range(table.num_columns)
    return _matrix(table, object_array(table.column_names), lambda columns: table.select(numbers[columns]), _arrow_slab)
