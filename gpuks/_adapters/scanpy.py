"""Markers, stored in an AnnData as scanpy stores them."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gpuks._adapters.scanpy_tables import Tables
from gpuks._calibration.methods import Calibration
from gpuks._calls.markers import choose_contrasts
from gpuks._engine.contrast_job import ContrastJob
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, obs_column
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import object_array
from gpuks._inputs.masked import only_columns
from gpuks._options import (
    BackendName,
    MarkerCorrection,
    Method,
    NanPolicy,
    Seed,
    check_choice,
    check_count,
)
from gpuks._public import public

CorrMethod = Literal["benjamini-hochberg", MarkerCorrection]


def choose_expression(adata: Any, layer: str | None, use_raw: bool) -> tuple[Any, Any]:
    """The matrix to test, and its genes' names."""
    if use_raw and layer is not None:
        raise ValueError("layer and use_raw=True exclude each other")
    if use_raw and adata.raw is None:
        raise ValueError("use_raw is True, but adata.raw is empty")
    if layer is not None and layer not in adata.layers:
        raise ValueError(f"adata has no layer {layer!r}; it has {', '.join(map(repr, adata.layers)) or 'none'}")
    if use_raw:
        return adata.raw.X, adata.raw.var_names
    if layer is None and adata.X is None:
        raise ValueError("adata has no X; name one of its layers")
    return adata.X if layer is None else adata.layers[layer], adata.var_names


def _categorical_labels(adata: Any, groupby: str) -> Any:
    """Text becomes categorical in natural order, which is how scanpy leaves it and its plots need it."""
    import pandas as pd
    from natsort import natsorted  # anndata requires it

    labels = obs_column(adata, groupby)
    if not isinstance(labels, pd.Series) or pd.api.types.infer_dtype(labels) != "string":
        return labels
    distinct = labels.dropna().unique()
    # Like scanpy, this leaves alone a column of identifiers.
    return labels.astype(pd.CategoricalDtype(natsorted(distinct))) if distinct.size < labels.size else labels


def _gene_mask(adata: Any, mask_var: Any, use_raw: bool, n_genes: int) -> np.ndarray:
    if isinstance(mask_var, str):
        var = adata.raw.var if use_raw and mask_var in adata.raw.var else adata.var
        if mask_var not in var.columns:
            raise ValueError(f"var has no column {mask_var!r} to use as mask_var")
        mask_var = var[mask_var]
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (n_genes,):
        raise ValueError(
            f"mask_var must hold True or False for each of the {n_genes:,} genes"
            f"{' of adata.raw' if use_raw else ''}; got {mask.dtype} of shape {mask.shape}"
        )
    if not mask.any():
        raise ValueError("mask_var leaves no gene to test")
    return mask


@public
def rank_genes_groups(
    adata: Any,
    groupby: str,
    *,
    mask_var: Any = None,
    groups: Any = "all",
    reference: Any = "rest",
    layer: str | None = None,
    use_raw: bool | None = None,
    key_added: str | None = None,
    n_genes: int | None = None,
    pts: bool = False,
    corr_method: CorrMethod = "benjamini-hochberg",
    rankby_abs: bool = False,
    copy: bool = False,
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> Any:
    """Run `markers` and store the result in `adata.uns`, where scanpy's readers and plots find it.

    A gene's score is its statistic with the sign of the difference. Log fold changes are scanpy's, and
    assume log1p-transformed data.

    Parameters
    ----------
    adata : AnnData
        In memory, backed, or holding a Dask array.
    groupby, mask_var, groups, reference, layer, use_raw, key_added, n_genes, pts, rankby_abs, copy
        As in `scanpy.tl.rank_genes_groups`.
    corr_method : {"benjamini-hochberg", "bonferroni", "bh", "by", "holm", "none"}
        All other parameters are as in `markers`.

    Returns
    -------
    AnnData or None
        The annotated copy, if `copy` is set.
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}; gpuks.markers takes a matrix")
    check_choice("corr_method", corr_method, CorrMethod)
    n_genes = None if n_genes is None else check_count("n_genes", n_genes)
    use_raw = (adata.raw is not None and layer is None) if use_raw is None else bool(use_raw)
    X, genes = choose_expression(adata, layer, use_raw)
    mask = None if mask_var is None else _gene_mask(adata, mask_var, use_raw, len(genes))
    if adata.is_view and adata.isbacked and not copy:
        raise ValueError("a view of a backed AnnData cannot hold results; pass copy=True, or use gpuks.markers on it")
    calibration = Calibration.checked(method, n_permutations, random_state, many_contrasts=True)
    labels = _categorical_labels(adata, groupby)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    study.matrix = replace(study.matrix, names=object_array(genes.tolist()))
    if mask is not None:
        study.matrix, genes = only_columns(study.matrix, mask), genes[mask]
    every_group = isinstance(groups, str) and groups == "all"
    contrasts = choose_contrasts(study, None if every_group else groups, None if reference == "rest" else reference)

    findings = study.run(ContrastJob(contrasts, calibration, with_totals=True))
    tables = Tables(findings, contrasts, [str(label) for label in study.labels], genes)
    log_base = adata.uns.get("log1p", {}).get("base") or np.e
    if tables.look_like_counts():
        warnings.warn(
            "the values look like raw counts. The tests hold for any values, but log fold changes assume log1p; "
            "normalise and logarithmise first",
            stacklevel=2,
        )
    stored: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": "rest" if contrasts.reference is None else str(study.labels.item(contrasts.reference)),
            "method": "ks",
            "use_raw": use_raw,
            "layer": layer,
            "corr_method": corr_method,
        },
        **tables.ranked("bh" if corr_method == "benjamini-hochberg" else corr_method, log_base, n_genes, rankby_abs),
        **(tables.shares() if pts else {}),
    }
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    adata.uns[key_added or "rank_genes_groups"] = stored
    if str(labels.dtype) == "category" and str(adata.obs[groupby].dtype) != "category":
        adata.obs[groupby] = labels.array
    return adata if copy else None
