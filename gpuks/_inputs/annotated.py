"""The matrices of an AnnData, left on disk where anndata itself would load them."""

import sys
import warnings
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from gpuks._inputs.kinds import is_instance
from gpuks._inputs.storage import Stored, as_stored, open_lazy


class View(NamedTuple):
    """Rows and columns of a matrix on disk, in any order."""

    stored: Stored
    rows: np.ndarray
    columns: np.ndarray

    def select(self, columns: np.ndarray | slice = slice(None)) -> Stored:
        return self.stored.select(self.rows, self.columns[columns])


def _has_cluster() -> bool:
    return sys.modules["dask"].config.get("scheduler", None) in ("dask.distributed", "distributed")


def is_lazy(adata: Any) -> bool:
    """Whether it comes from `read_lazy`."""
    return not is_instance(adata.obs, "pandas", "DataFrame")


def file_lacks_x(adata: Any) -> bool:
    """anndata then raises a KeyError for X, and for any copy."""
    if not adata.isbacked:
        return False
    if not adata.file.is_open:
        adata.file.open()
    return "X" not in adata.file


def values_of(adata: Any, raw: bool = False, layer: str | None = None) -> Any:
    """`adata.X`, `adata.raw.X` or a layer as `read_matrix` and `take_columns` accept it, without reading it.

    anndata loads a view's part of a file whenever X is asked for. For `read_lazy`, it gives Dask arrays in
    chunks of rows, all of which a local scheduler would hold at once to form the columns.
    """

    def chosen(own: Any) -> Any:
        if layer is not None:
            return own.layers[layer]
        if raw:
            return own.raw.X
        return None if file_lacks_x(own) else own.X

    # anndata has no public name for a view's parent, nor for its place in it.
    whole = chosen(adata._adata_ref if adata.is_view else adata)
    in_chunks = is_instance(whole, "dask.array", "Array") and is_lazy(adata)
    stored = open_lazy(whole) if in_chunks and 0 not in whole.shape and not _has_cluster() else as_stored(whole)
    if stored is None:
        return chosen(adata)
    if not adata.is_view:
        return stored if in_chunks else whole
    rows, columns = np.arange(stored.shape[0]), np.arange(stored.shape[1])
    return View(stored, rows[adata._oidx].ravel(), columns if raw else columns[adata._vidx].ravel())


def check_layer(adata: Any, layer: str) -> None:
    if layer not in adata.layers:
        raise ValueError(f"adata has no layer {layer!r}; it has {', '.join(map(repr, adata.layers)) or 'none'}")


def with_layer(X: Any, layer: str | None) -> Any:
    """An AnnData whose X is that layer, which is neither copied nor read. Without a layer, X itself."""
    if layer is None:
        return X
    if not is_instance(X, "anndata", "AnnData"):
        raise TypeError(f"layer names a layer of an AnnData, but X is a {type(X).__name__}; leave it out")
    whole = X._adata_ref if X.is_view else X
    check_layer(whole, layer)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        own = sys.modules["anndata"].AnnData(whole.layers[layer], whole.obs, whole.var)
    return own[X._oidx, X._vidx] if X.is_view else own


def in_memory_copy(adata: Any) -> Any:
    if adata.isbacked and adata.is_view:
        return take_backed(adata, np.arange(adata.n_vars))
    return adata.to_memory(copy=True)


def load_columns(values: Any, columns: np.ndarray) -> Any:
    """Of a `View` or a matrix on disk."""
    if isinstance(values, View):
        return values.select(columns).load()
    stored = as_stored(values)
    assert stored is not None
    return stored.select(np.arange(stored.shape[0]), columns).load()


def take_backed(adata: Any, columns: np.ndarray) -> Any:
    """Like `adata[:, columns].to_memory()`, which loads all of a CSR file and refuses a view."""
    import anndata

    def parts(name: str) -> dict[str, Any]:
        mapping = getattr(adata, name)
        return {key: mapping[key] for key in mapping if key is not None}

    aligned = {name: parts(name) for name in ("obsm", "varm", "obsp", "varp", "layers")}
    frame = anndata.AnnData(None, adata.obs.copy(), adata.var.copy(), deepcopy(parts("uns")), **aligned)
    taken = frame[:, columns].copy()
    taken.X = load_columns(values_of(adata), columns)
    if (raw := adata.raw) is not None:
        X = load_columns(values_of(adata, raw=True), np.arange(raw.n_vars))
        taken.raw = anndata.AnnData(X, taken.obs[[]], raw.var.copy(), varm=dict(raw.varm))
    return taken
