"""Matrices that stay on disk: .npy, and the layouts of AnnData, Cell Ranger and loom in HDF5 or Zarr.

Only the chosen matrix is opened, and only the names and columns that describe its samples and features are read.
"""

import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuks._cli.files.dataset import Annotated, Request, other_assays
from gpuks._cli.files.recognition import BIOM, ZARR_MARKERS, optional, reading_as, refusal
from gpuks._cli.files.table import listed
from gpuks._inputs.storage import Stored, open_compressed, open_dense

_SPARSE_PARTS = ("data", "indices", "indptr", "shape", "barcodes")


def open_npy(request: Request) -> Annotated:
    with reading_as(request.data, "an array of numbers"):
        X = np.load(request.data, mmap_mode="r", allow_pickle=False)
    if X.ndim not in (1, 2):
        raise ValueError(f"{request.data} has shape {X.shape}; a matrix of samples by features is needed")
    X = X[:, None] if X.ndim == 1 else X.T if request.features_in_rows else X
    return Annotated(X, f"NumPy array, {'features' if request.features_in_rows else 'samples'} in rows")


def _choose_matrix(request: Request, main: str | None, raw: str | None, layers: dict[str, str]) -> str:
    """Its path in the file, from those that the file has."""
    if request.use_raw and request.layer is not None:
        raise ValueError("--layer and --use-raw exclude each other")
    if request.use_raw:
        if raw is None:
            raise ValueError(f"{request.data} has no raw matrix; leave out --use-raw")
        return raw
    if request.layer is not None:
        if request.layer not in layers:
            raise ValueError(f"{request.data} has no layer {request.layer!r}; it has {listed(layers, 12) or 'none'}")
        return layers[request.layer]
    if main is None:
        raise ValueError(f"{request.data} has no main matrix; choose with --layer from: {listed(layers, 12) or 'none'}")
    return main


def _first_in(root: Collection[str], *paths: str) -> str | None:
    return next((path for path in paths if path in root), None)


def _layers(root: Any) -> dict[str, str]:
    return {name: f"layers/{name}" for name in root.get("layers", ())}


def _open_matrix(element: Any) -> Stored:
    if hasattr(element, "shape"):
        return open_dense(element)
    dataset = optional("anndata.io", "anndata").sparse_dataset(element)
    return open_compressed(element, dataset.shape, dataset.format == "csr")


def _open_anndata(request: Request, root: Any, kind: str) -> Annotated:
    if request.features_in_rows:
        raise ValueError(f"{request.data} is AnnData, which always has samples in rows; leave out --features-in-rows")
    anndata = optional("anndata", "anndata")
    path = _choose_matrix(request, _first_in(root, "X"), _first_in(root, "raw/X", "raw.X"), _layers(root))
    with reading_as(request.data, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of repeated names and older layouts, neither of which matters here
        if hasattr(root["obs"], "shape"):
            # Before anndata 0.7, obs was an array of records, with its categories kept elsewhere.
            adata = anndata.read_h5ad(request.data, backed="r")
            obs, var = adata.obs, (adata.raw if request.use_raw else adata).var
        else:
            obs, var = (anndata.io.read_elem(root[name]) for name in ("obs", "raw/var" if request.use_raw else "var"))
        X = _open_matrix(root[path])
    return Annotated(X, f"{kind}, {path}", obs.index.astype(str).tolist(), var.index.tolist(), obs, var)


def _read_columns(group: Any, length: int) -> pd.DataFrame:
    """The arrays of an HDF5 group that have a value for each sample, or for each feature."""
    columns = {name: array[:].tolist() for name, array in group.items() if getattr(array, "shape", None) == (length,)}
    for values in columns.values():
        values[:] = (value.decode(errors="replace") if isinstance(value, bytes) else value for value in values)
    return pd.DataFrame(columns, range(length))


def _names(frame: pd.DataFrame, *usual: str) -> list[str] | None:
    """The first of the usual columns, or else the text that tells the most rows apart."""
    texts = [name for name in frame if frame[name].dtype.kind == "O" and 2 * frame[name].nunique() > len(frame)]
    chosen = _first_in(frame.columns, *usual) or max(texts, key=lambda name: frame[name].nunique(), default=None)
    return None if chosen is None else frame[chosen].astype(str).tolist()


def _open_cell_ranger(request: Request, root: Any, matrices: list[str]) -> Annotated:
    """Before version 3 there is a matrix for each genome, and these are offered as layers."""
    path = _choose_matrix(request, matrices[0] if len(matrices) == 1 else None, None, {name: name for name in matrices})
    with reading_as(request.data, "Cell Ranger HDF5"):
        group = root[path]
        n_features, n_samples = map(int, group["shape"][:])
        samples = group["barcodes"][:].astype(str).tolist()
        var = _read_columns(group.get("features", group), n_features)
        X = open_compressed(group, (n_samples, n_features), by_rows=True)
    return Annotated(
        X, "Cell Ranger HDF5", samples, _names(var, "name", "gene_names"), var=var, marked=other_assays(var)
    )


def _open_loom(request: Request, root: Any) -> Annotated:
    path = _choose_matrix(request, "matrix", None, _layers(root))
    with reading_as(request.data, "loom"):
        X = open_dense(root[path]).transpose()
        obs, var = _read_columns(root["col_attrs"], X.shape[0]), _read_columns(root["row_attrs"], X.shape[1])
    return Annotated(X, f"loom, {path}", _names(obs, "CellID", "obs_names"), _names(var, "Gene", "var_names"), obs, var)


def _unknown_layout(path: Path, kind: str, root: Any) -> ValueError:
    holding = f"that holds {listed(root)}" if hasattr(root, "keys") else "of a bare array"
    return refusal(path, f"{kind} {holding}", "save the matrix as h5ad or .npy")


def open_hdf5(request: Request) -> Annotated:
    h5py = optional("h5py", "anndata")
    with reading_as(request.data, "h5ad or other HDF5"):
        root = h5py.File(request.data, "r")
        groups = {name: group for name, group in root.items() if isinstance(group, h5py.Group)}
    if "mod" in groups:
        raise refusal(request.data, "MuData (h5mu)", "write one modality as h5ad")
    if "observation" in groups and "sample" in groups:
        raise refusal(request.data, *BIOM)
    if "obs" in root and "var" in root:
        return _open_anndata(request, root, "h5ad")
    if all(name in root for name in ("matrix", "row_attrs", "col_attrs")):
        return _open_loom(request, root)
    if matrices := [name for name, group in groups.items() if all(part in group for part in _SPARSE_PARTS)]:
        return _open_cell_ranger(request, root, matrices)
    raise _unknown_layout(request.data, "an h5Seurat file" if "assays" in groups else "an HDF5 file", root)


def open_zarr(request: Request) -> Annotated:
    zarr, path = optional("zarr", "anndata"), request.data
    with reading_as(path, "Zarr"), warnings.catch_warnings(action="ignore"):
        if path.is_dir():
            root = zarr.open(path, mode="r")
        else:
            # The archive may hold the store's files, or the folder of them.
            with zipfile.ZipFile(path) as archive:
                markers = [name.split("/") for name in archive.namelist() if Path(name).name in ZARR_MARKERS]
            root = zarr.open(zarr.storage.ZipStore(path, mode="r"), mode="r", path="/".join(min(markers, key=len)[:-1]))
    if not hasattr(root, "keys") or "obs" not in root or "var" not in root or "mod" in root:
        raise _unknown_layout(path, "a Zarr store", root)
    return _open_anndata(request, root, "AnnData in Zarr")
