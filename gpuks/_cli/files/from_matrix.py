"""A dataset from a file that holds a matrix, which stays on disk: .npy or .h5ad."""

import warnings
from typing import Any

import numpy as np

from gpuks._adapters.scanpy import choose_expression
from gpuks._cli.files import matching
from gpuks._cli.files.dataset import Dataset, Request, labels_by_position
from gpuks._cli.files.formats import optional, reading_as
from gpuks._cli.files.matching import Names
from gpuks._cli.files.sheets import read_sheet
from gpuks._engine.study import obs_column


def _sheet_labels(request: Request, shape: tuple[int, int], samples: list[str] | None) -> tuple[list[Any], str]:
    if request.labels is None:
        raise ValueError(f"{request.data} has no named columns; give the labels with --labels FILE")
    source, candidates = str(request.data), [Names(samples, "obs")] if samples else []
    sheet = read_sheet(request.labels, request.label_column, request.sheet_reading, set(samples or ()))
    if match := matching.find_names(candidates, sheet):
        labels, how = (
            matching.labels_by_name(match[0].names, source, match[2], sheet, request.allow_missing),
            "name",
        )
    else:
        matching.refuse_unrelated(candidates, sheet, source)
        labels, how = labels_by_position(sheet, source, shape, request.features_in_rows), "position"
    return matching.typed_labels(labels), f"Labels: {sheet.description}, matched by {how}."


def _describe(request: Request, how: str, shape: tuple[int, int]) -> str:
    return f"Read {request.data} ({how}): {shape[0]:,} samples, {shape[1]:,} features."


def dataset_from_npy(request: Request) -> Dataset:
    with reading_as(request.data, "an array of numbers"):
        X = np.load(request.data, mmap_mode="r", allow_pickle=False)
    if X.ndim not in (1, 2):
        raise ValueError(f"{request.data} has shape {X.shape}; a matrix of samples by features is needed")
    X = X[:, None] if X.ndim == 1 else X.T if request.features_in_rows else X
    labels, origin = _sheet_labels(request, X.shape, None)
    how = f"NumPy array, {'features' if request.features_in_rows else 'samples'} in rows"
    return Dataset(X, labels, list(range(X.shape[1])), None, [_describe(request, how, X.shape), origin])


def dataset_from_h5ad(request: Request) -> Dataset:
    if request.features_in_rows:
        raise ValueError("an h5ad file always has samples in rows; leave out --features-in-rows")
    anndata = optional("anndata", "anndata")
    with reading_as(request.data, "h5ad"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of repeated names and older layouts, neither of which matters here
        adata = anndata.read_h5ad(request.data, backed="r")
    X, genes = choose_expression(adata, request.layer, request.use_raw)
    samples = adata.obs_names.tolist()
    if request.labels is None:
        labels, origin = (
            obs_column(adata, str(request.label_column)),
            f"Labels: column {request.label_column!r} of obs.",
        )
        matching.warn_of_alike([str(label) for label in labels.dropna().unique()])
    else:
        labels, origin = _sheet_labels(request, X.shape, samples)
    how = "h5ad, " + ("raw" if request.use_raw else "X" if request.layer is None else f"layer {request.layer!r}")
    return Dataset(X, labels, genes.tolist(), samples, [_describe(request, how, X.shape), origin])
