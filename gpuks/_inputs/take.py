"""Some of a matrix's columns, in the same kind of container."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuks._inputs import kinds
from gpuks._inputs.annotated import View, load_columns, take_backed, values_of
from gpuks._inputs.blocks import Matrix, on_host
from gpuks._inputs.device import to_host
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.masked import only_columns
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.sparse import column_slabs
from gpuks._inputs.storage import as_stored
from gpuks._inputs.stored import from_stored


def column_names(X: Any) -> list[Any] | None:
    if is_instance(X, "anndata", "AnnData"):
        return X.var_names.tolist()
    if kinds.is_arrow_table(X):
        return X.column_names
    return list(X.columns) if hasattr(X, "columns") else None


def column_number(names: list[Any], feature: Any) -> int:
    if feature in names:
        return names.index(feature)
    if isinstance(feature, numbers.Integral) and -len(names) <= int(feature) < len(names):
        return int(feature) % len(names)
    raise ValueError(f"X has no feature {feature!r}; pass a column's name or number")


def as_two_dimensional(X: Any) -> Any:
    if is_instance(X, "pandas", "Series") or is_instance(X, "polars", "Series") or is_instance(X, "cudf", "Series"):
        return X.to_frame()
    if isinstance(X, list | tuple):
        X = np.array(X, object)
    return X.reshape((-1, 1)) if len(X.shape) == 1 else X


def take_columns(X: Any, columns: np.ndarray) -> Any:
    """Matrices on disk come back in memory, and Dask arrays stay lazy."""
    if isinstance(X, list | tuple):
        return as_two_dimensional(X)[:, columns].tolist()
    if (on_disk := X if isinstance(X, View) else as_stored(X)) is not None:
        return load_columns(on_disk, columns)
    X = as_two_dimensional(X)
    if is_instance(X, "pandas", "DataFrame"):
        return X.take(columns, axis=1)
    if kinds.is_cudf(X):
        return X.iloc[:, columns.tolist()]
    if is_instance(X, "polars", "DataFrame"):
        # A selection of no columns has no rows either.
        return X[:, columns.tolist()] if columns.size else X.drop(X.columns)
    if kinds.is_arrow_table(X):
        return X.select(columns.tolist())
    if is_instance(X, "anndata", "AnnData"):
        return take_backed(X, columns) if X.isbacked else X[:, columns].copy()
    if hasattr(X, "tocsc") and X.format not in ("csr", "csc"):
        return X.tocsc()[:, columns].asformat(X.format)
    return X[:, columns]


def row_bands(X: Any, columns: np.ndarray, cells: int, budget: int) -> Iterator[np.ndarray]:
    """These columns of an array, or of a sparse or stored matrix, as dense bands of about so many cells."""
    if columns.size == 0:
        yield np.empty((X.shape[0], 0))
        return
    if (stored := as_stored(X)) is None:
        parts = iter([X[:, columns].tocsr() if kinds.is_sparse(X) else X[:, columns]])
    else:
        # Rows are the columns of the transpose, which is streamed like any other matrix.
        transposed = stored.select(np.arange(stored.shape[0]), columns).transpose()
        parts = (slab.values.T for slab in from_stored(transposed).slabs(budget))
    step = cells // columns.size + 1
    for part in parts:
        for top in range(0, part.shape[0], step):
            band = part[top : top + step]
            yield band.toarray() if kinds.is_sparse(band) else np.asarray(band)


def to_dense_floats(X: Any) -> np.ndarray:
    """A matrix that is small enough to hold as float64, with NaN for its missing cells."""
    if is_instance(X, "anndata", "AnnData"):
        X = X.X
    if is_instance(X, "dask.array", "Array"):
        X = X.compute()
    if kinds.is_on_device(X) or kinds.is_device_sparse(X):
        X = to_host(X)
    if hasattr(X, "toarray"):
        X = X.toarray()
    if kinds.is_arrow_table(X):
        X = X.to_pandas(ignore_metadata=True)
    if is_instance(X, "pandas", "DataFrame"):
        return X.to_numpy(np.float64, na_value=np.nan)
    return np.asarray(np.ma.filled(np.ma.asarray(X, np.float64), np.nan))


def dense_columns(X: Any, columns: np.ndarray, budget: int) -> np.ndarray:
    """Some columns, ascending, of anything that `read_matrix` takes, as `to_dense_floats` gives them."""
    if is_instance(X, "anndata", "AnnData"):
        X = values_of(X)
    if not (isinstance(X, Matrix) or kinds.is_on_device(X) or kinds.is_device_sparse(X)):
        return to_dense_floats(take_columns(X, columns))
    # Not every array on a device can be indexed.
    matrix = read_matrix(X)
    matrix = only_columns(matrix, np.isin(np.arange(matrix.shape[1]), columns))
    slabs = column_slabs(matrix if matrix.device is None else on_host(matrix), budget)
    return np.hstack([to_dense_floats(slab.values) for slab in slabs])
