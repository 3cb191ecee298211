"""Some of a matrix's columns, in the same kind of container."""

from typing import Any

import numpy as np

from gpuks._inputs import kinds
from gpuks._inputs.kinds import is_instance


def column_names(X: Any) -> list[Any] | None:
    if is_instance(X, "anndata", "AnnData"):
        return X.var_names.tolist()
    return list(X.columns) if hasattr(X, "columns") else None


def as_two_dimensional(X: Any) -> Any:
    if is_instance(X, "pandas", "Series") or is_instance(X, "polars", "Series"):
        return X.to_frame()
    if isinstance(X, list | tuple):
        X = np.array(X, object)
    return X.reshape((-1, 1)) if len(X.shape) == 1 else X


def take_columns(X: Any, columns: np.ndarray) -> Any:
    """Matrices on disk come back in memory, and Dask arrays stay lazy."""
    if isinstance(X, list | tuple):
        return as_two_dimensional(X)[:, columns].tolist()
    X = as_two_dimensional(X)
    if is_instance(X, "pandas", "DataFrame"):
        return X.take(columns, axis=1)
    if is_instance(X, "polars", "DataFrame"):
        return X[:, columns.tolist()]
    if is_instance(X, "anndata", "AnnData"):
        return X[:, columns].to_memory() if X.isbacked else X[:, columns].copy()
    if hasattr(X, "tocsc") and X.format not in ("csr", "csc"):
        return X.tocsc()[:, columns].asformat(X.format)
    if kinds.is_stored_dense(X):
        ascending, places = np.unique(columns, return_inverse=True)
        return getattr(X, "oindex", X)[:, ascending][:, places] if columns.size else X[:, :0]
    return X[:, columns]


def to_dense_floats(X: Any) -> np.ndarray:
    """A matrix that is small enough to hold as float64, with NaN for its missing cells."""
    if is_instance(X, "anndata", "AnnData"):
        X = X.X
    if is_instance(X, "dask.array", "Array"):
        X = X.compute()
    if hasattr(X, "toarray"):
        X = X.toarray()
    if kinds.is_on_device(X):
        X = X.get() if hasattr(X, "get") else X.cpu()
    if is_instance(X, "pandas", "DataFrame"):
        return X.to_numpy(np.float64, na_value=np.nan)
    return np.ma.filled(np.ma.asarray(X, np.float64), np.nan)
