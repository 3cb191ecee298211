"""Markers, stored in an AnnData as scanpy stores them."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gpuks._adapters import scanpy_data
from gpuks._adapters.scanpy_tables import Tables, field_names
from gpuks._calibration.methods import Calibration
from gpuks._calls.markers import choose_contrasts, contrast_job, describe_contrasts
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, row_column
from gpuks._inputs.annotated import file_lacks_x
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import label_list, object_array
from gpuks._inputs.masked import only_columns
from gpuks._options import (
    BackendName,
    Labels,
    MarkerCorrection,
    Method,
    NanPolicy,
    Seed,
    check_choice,
    check_count,
)
from gpuks._public import public

CorrMethod = Literal["benjamini-hochberg", MarkerCorrection]


@public
def rank_genes_groups(
    adata: Any,
    groupby: str,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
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
        In memory, backed, from `read_lazy`, or holding a Dask array; or a view of any of those.
    groupby, mask_var, groups, reference, layer, use_raw, key_added, n_genes, pts, rankby_abs, copy
        As in `scanpy.tl.rank_genes_groups`.
    strata, subjects : str or sequence, optional
        As in `markers`. Fold changes and `pts` still weigh every cell the same.
    centre : bool
        As in `markers`. Fold changes and `pts` are of the values as they were given.
    corr_method : {"benjamini-hochberg", "bonferroni", "bh", "by", "holm", "none"}
        All other parameters are as in `markers`.

    Returns
    -------
    AnnData or None
        The annotated copy, if `copy` is set. That of a backed AnnData is in memory.
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}; gpuks.markers takes a matrix")
    check_choice("corr_method", corr_method, CorrMethod)
    n_genes = None if n_genes is None else check_count("n_genes", n_genes)
    use_raw = (adata.raw is not None and layer is None) if use_raw is None else bool(use_raw)
    calibration = Calibration.checked(method, n_permutations, random_state, many_contrasts=True)
    labels = scanpy_data.choose_labels(adata, groupby)
    X, genes = scanpy_data.choose_expression(adata, layer, use_raw)
    if copy and file_lacks_x(adata):
        raise ValueError("anndata cannot copy an object whose file has no X; pass copy=False")
    mask = None if mask_var is None else scanpy_data.gene_mask(adata, mask_var, use_raw)
    design = row_column(adata, strata, "strata"), row_column(adata, subjects, "subjects")
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), *design, centre)
    study.matrix = replace(study.matrix, names=object_array(genes.tolist()))
    if mask is not None:
        study.matrix, genes = only_columns(study.matrix, mask), genes[mask]
    every_group = isinstance(groups, str) and groups == "all"
    contrasts = choose_contrasts(study, None if every_group else groups, None if reference == "rest" else reference)
    names = field_names(study.labels)

    findings = study.run(contrast_job(study, contrasts, calibration, with_totals=True))
    correction = "bh" if corr_method == "benjamini-hochberg" else corr_method
    describe_contrasts(study, contrasts, calibration, findings, correction)
    tables = Tables(findings, contrasts, names, genes)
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
            "reference": "rest" if contrasts.reference is None else str(label_list(study.labels)[contrasts.reference]),
            "method": "ks",
            "use_raw": use_raw,
            "layer": layer,
            "corr_method": corr_method,
            **{name: own for name, own in [("strata", strata), ("subjects", subjects)] if isinstance(own, str)},
        },
        **tables.ranked(correction, log_base, n_genes, rankby_abs),
        **(tables.shares() if pts else {}),
    }
    annotated = scanpy_data.copy_of(adata) if copy else adata
    scanpy_data.store(annotated, key_added or "rank_genes_groups", stored, groupby, labels)
    return annotated if copy else None
