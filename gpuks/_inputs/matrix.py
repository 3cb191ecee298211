"""From whatever the user passed as X to a `Matrix`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuks._inputs import frames, kinds
from gpuks._inputs.annotated import View, values_of
from gpuks._inputs.blocks import Matrix, in_memory
from gpuks._inputs.device import from_cudf, view_on_device
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import object_array
from gpuks._inputs.sparse import from_sparse
from gpuks._inputs.storage import as_stored
from gpuks._inputs.stored import from_memory_map, from_stored, with_rows
from gpuks._inputs.values import EXACT_INTEGERS, check_dtype
from gpuks._limits import MAX_ROWS

_EVERY_COLUMN = "column 0, like all of X,"


def _from_lists(rows: Any) -> np.ndarray:
    try:
        array = np.asarray(rows)
    except ValueError:
        raise ValueError("the rows of X have different lengths; X must be rectangular") from None
    # NumPy would round large integers beside floats, and turn numbers beside text into text.
    rounds = array.dtype.kind == "f" and (np.abs(array[np.isfinite(array)]) >= EXACT_INTEGERS).any()
    return np.array(rows, object) if rounds or array.dtype.kind in "USc" else array


def _checked(X: Any) -> Any:
    """X as two dimensions, or an error about its shape."""
    shape = tuple(X.shape)
    if len(shape) == 1 and shape[0]:
        return _checked(X.reshape((-1, 1)))
    if 0 in shape:
        raise ValueError(f"X is empty: its shape is {shape}; it needs at least two rows and one column")
    if len(shape) != 2:
        raise ValueError(f"X must be two-dimensional, samples by features; got shape {shape}")
    if shape[0] > MAX_ROWS:
        raise ValueError(f"X has {shape[0]:,} rows, and the limit is {MAX_ROWS:,}")
    return X


def _from_dask(array: Any) -> Matrix:
    if any(size != size for size in array.shape):
        raise ValueError("the Dask array has unknown chunk sizes; call its compute_chunk_sizes() first")
    return Matrix(array.shape, lambda budget: iter(()), dask_array=array)


def _from_view(view: View) -> Matrix:
    """Rows are read in the order of the file, so that it is passed over once, and are then put in the view's."""
    ascending, places = np.unique(view.rows, return_inverse=True)
    matrix = read_matrix(view.stored.select(ascending, view.columns))
    return matrix if np.array_equal(ascending, view.rows) else with_rows(matrix, places)


def read_matrix(X: Any) -> Matrix:
    if isinstance(X, Matrix):
        return X
    if type(X) is np.ndarray and X.dtype.kind == "f":
        return in_memory(_checked(X))
    if is_instance(X, "anndata", "AnnData"):
        if (values := values_of(X)) is None:
            raise ValueError("the AnnData object has no X; name one of its layers with layer=")
        return replace(read_matrix(values), names=object_array(X.var_names.tolist()))
    if isinstance(X, View):
        return _from_view(X)
    if is_instance(X, "pandas", "Series") or is_instance(X, "polars", "Series"):
        X = X.to_frame()
    if is_instance(X, "pandas", "DataFrame"):
        return frames.from_pandas(_checked(X))
    if is_instance(X, "polars", "DataFrame"):
        return frames.from_polars(_checked(X))
    if kinds.is_arrow_table(X):
        return frames.from_arrow(_checked(X))

    if kinds.is_cudf(X):
        X = _checked(X if hasattr(X, "columns") else X.to_frame())
        return replace(read_matrix(from_cudf(X, EXACT_INTEGERS)), names=object_array(X.columns.tolist()))
    if kinds.is_on_device(X) or kinds.is_device_sparse(X):
        view = _checked(view_on_device(X))
        check_dtype(view.dtype, _EVERY_COLUMN)
        stored_cells = int(view.indptr[-1]) if hasattr(view, "indptr") else None
        return in_memory(view, device=view.device, stored_cells=stored_cells)
    if isinstance(X, list | tuple | range):
        X = _from_lists(X)
    elif not hasattr(X, "shape") and not hasattr(X, "__array__"):
        raise TypeError(f"X must be an array, a data frame or a sparse matrix, not {type(X).__name__}")

    convert: Callable[[Any], Matrix]
    if is_instance(X, "dask.array", "Array"):
        convert = _from_dask
    elif kinds.is_sparse(X):
        convert = from_sparse
    elif (on_disk := as_stored(X)) is not None:
        convert = partial(from_memory_map, X) if isinstance(X, np.memmap) else from_stored
        X = on_disk
    else:
        X, convert = X if np.ma.isMaskedArray(X) else np.asarray(X), in_memory
    X = _checked(X)
    check_dtype(np.dtype(X.dtype), _EVERY_COLUMN)
    return convert(X)
