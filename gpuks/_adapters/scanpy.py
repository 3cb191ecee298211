"""Markers, stored in an AnnData as scanpy stores them."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gpuks._calibration.methods import Calibration
from gpuks._calls.markers import choose_contrasts, markers_result
from gpuks._engine.contrast_job import ContrastJob
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, obs_column
from gpuks._groups import Contrasts
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import object_array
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
from gpuks._selection.rules import rank

CorrMethod = Literal["benjamini-hochberg", MarkerCorrection]
# What scanpy adds to both means, so that a fold change is finite where a gene is not expressed.
PSEUDO_MEAN = 1e-9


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


def _both_sides(totals: np.ndarray, contrasts: Contrasts) -> tuple[np.ndarray, np.ndarray]:
    """From (genes, groups) totals, those of the tested groups and of what they are set against, with genes last."""
    own = totals.T[contrasts.tested]
    return own, totals.sum(axis=1) - own if contrasts.reference is None else totals.T[[contrasts.reference]]


def _records(table: np.ndarray, orders: np.ndarray, fields: list[str], dtype: str) -> np.recarray:
    lines = np.take_along_axis(table, orders, axis=1).astype(dtype)
    return np.rec.fromarrays(list(lines), dtype=[(field, dtype) for field in fields])


@public
def rank_genes_groups(
    adata: Any,
    groupby: str,
    *,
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
    groupby, groups, reference, layer, use_raw, key_added, n_genes, pts, rankby_abs, copy
        As in `scanpy.tl.rank_genes_groups`.
    corr_method : {"benjamini-hochberg", "bonferroni", "bh", "by", "holm", "none"}
        All other parameters are as in `markers`.

    Returns
    -------
    AnnData or None
        The annotated copy, if `copy` is set.
    """
    import pandas as pd

    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}; gpuks.markers takes a matrix")
    check_choice("corr_method", corr_method, CorrMethod)
    n_genes = None if n_genes is None else check_count("n_genes", n_genes)
    use_raw = (adata.raw is not None and layer is None) if use_raw is None else bool(use_raw)
    X, genes = choose_expression(adata, layer, use_raw)
    calibration = Calibration.checked(method, n_permutations, random_state, many_contrasts=True)
    study = Study(X, obs_column(adata, groupby), Settings(nan_policy, backend, n_jobs, max_memory, progress))
    study.matrix = replace(study.matrix, names=object_array(genes.tolist()))
    every_group = isinstance(groups, str) and groups == "all"
    contrasts = choose_contrasts(study, None if every_group else groups, None if reference == "rest" else reference)
    against = contrasts.reference

    findings = study.run(ContrastJob(contrasts, calibration, with_totals=True))
    result = markers_result(study, findings, contrasts, "bh" if corr_method == "benjamini-hochberg" else corr_method)
    totals = findings.record.totals
    assert totals is not None
    present = _both_sides(findings.record.gaps.sizes, contrasts)
    scale = np.log(adata.uns.get("log1p", {}).get("base") or np.e)
    with np.errstate(all="ignore"):
        means, other_means = map(np.divide, _both_sides(totals.sums, contrasts), present)
        shares, other_shares = map(np.divide, _both_sides(totals.non_zeros, contrasts), present)
        fold_changes = np.log2((np.expm1(scale * means) + PSEUDO_MEAN) / (np.expm1(scale * other_means) + PSEUDO_MEAN))

    scores, fields = result.sign * result.statistic, [str(group) for group in result.groups]
    orders = np.stack([rank(line)[:n_genes] for line in (result.statistic if rankby_abs else scores)])
    stored: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": "rest" if against is None else str(result.reference),
            "method": "ks",
            "use_raw": use_raw,
            "layer": layer,
            "corr_method": corr_method,
        },
        "names": _records(np.broadcast_to(result.feature_names, scores.shape), orders, fields, "O"),
        "scores": _records(scores, orders, fields, "float32"),
        "logfoldchanges": _records(fold_changes, orders, fields, "float32"),
        "pvals": _records(result.pvalue, orders, fields, "float64"),
        "pvals_adj": _records(result.adjusted_pvalue, orders, fields, "float64"),
    }
    if pts:
        stored["pts"] = pd.DataFrame(shares.T, genes, fields)
        if against is None:
            stored["pts_rest"] = pd.DataFrame(other_shares.T, genes, fields)
        else:
            stored["pts"][str(result.reference)] = other_shares[0]
    if copy:
        adata = adata.to_memory() if adata.isbacked else adata.copy()
    adata.uns[key_added or "rank_genes_groups"] = stored
    return adata if copy else None
