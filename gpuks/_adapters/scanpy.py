"""Markers, stored in an AnnData as scanpy stores them."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gpuks._adapters import scanpy_data
from gpuks._adapters.scanpy_tables import Tables, field_names
from gpuks._calibration.methods import Calibration
from gpuks._calls.contrasts import choose_contrasts, contrast_job, describe_contrasts
from gpuks._calls.depth import DepthCheck, Judged
from gpuks._engine.effect_jobs import UnloggedJob
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, row_column
from gpuks._inputs.annotated import file_lacks_x
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import label_list, object_array
from gpuks._inputs.masked import only_columns
from gpuks._options import (
    Alternative,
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
from gpuks._warnings import warn_caller

CorrMethod = Literal["benjamini-hochberg", MarkerCorrection]
_SCANPY_METHODS = ("wilcoxon", "wilcoxon_illico", "t-test", "t-test_overestim_var", "logreg")


def _check_scanpy_options(method: str, mask: Any, mask_var: Any, **switches: Any) -> None:
    if method in _SCANPY_METHODS:
        raise ValueError(
            f"method={method!r} names one of scanpy's tests. gpuks always runs the Kolmogorov-Smirnov test, and its "
            "method only says how p-values are found; leave it out. gpuks.markers also gives the AUC, which is the "
            "effect size of Wilcoxon's test"
        )
    if mask is not None and mask_var is not None:
        raise ValueError("mask and mask_var are two names of one option; pass only one")
    for name, value in switches.items():
        if value not in (True, False):
            raise TypeError(f"{name} must be True or False; got {value!r}")


def _warn_of_tables(tables: Tables) -> None:
    if tables.look_unlogged():
        warn_caller(
            "the values look like raw counts, or like normalised ones without a logarithm. The tests hold for any "
            "values, but log fold changes assume log1p; normalise and logarithmise first"
        )
    if not tables.fit_in_hdf5():
        warn_caller(
            "scanpy's tables of so many groups do not fit in an h5ad file, so write_h5ad will fail; use write_zarr, "
            "or keep gpuks.markers(...).to_frame() instead"
        )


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
    alternative: Alternative = "two-sided",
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
    mask: Any = None,
    mean_in_log_space: bool = True,
    tie_correct: bool = False,
) -> Any:
    """Run `markers` and store the result in `adata.uns`, where scanpy's tables and plots find it.

    A gene's score is its statistic, which is made negative if the group has the lower values. The log fold changes
    are scanpy's, and assume that the data are log1p-transformed.

    Parameters
    ----------
    adata : AnnData
        It may be in memory, backed, from `read_lazy` or hold a Dask array, or be a view of any of those.
    groupby : str
        The column of `obs` that holds the groups.
    mask_var, groups, reference, layer, use_raw, key_added, n_genes, pts, rankby_abs, copy
        As in `scanpy.tl.rank_genes_groups`.
    mask
        The newer name of `mask_var`.
    strata, subjects, centre
        As in `markers`. Fold changes and `pts` still weigh every cell equally, and describe the values as given.
    alternative : {"two-sided", "greater", "less"}
        As in `markers`. Under "less", the genes in which a group is lowest come first.
    corr_method : {"benjamini-hochberg", "bonferroni", "bh", "by", "holm", "none"}
        The correction for testing many genes, which `markers` calls `correction`.
    mean_in_log_space : bool
        If false, fold changes undo the logarithm on each value before taking the means, instead of after.
    tie_correct : bool
        This changes nothing, since the p-values always allow for ties.
    method, n_permutations, random_state, nan_policy, backend, n_jobs, max_memory, progress
        As in `markers`. So `method` says how p-values are found, and is not the name of one of scanpy's tests.

    Returns
    -------
    AnnData or None
        If `copy` is set, a copy that holds the result. The copy of a backed AnnData is in memory.
    """
    if not is_instance(adata, "anndata", "AnnData"):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}; gpuks.markers takes a matrix")
    _check_scanpy_options(method, mask, mask_var, mean_in_log_space=mean_in_log_space, tie_correct=tie_correct)
    mask_var = mask if mask_var is None else mask_var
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
    against = None if reference == "rest" else reference
    contrasts = choose_contrasts(study, None if every_group else groups, against, alternative)
    names = field_names(study.labels)

    job, judged = contrast_job(study, contrasts, calibration, with_totals=True), Judged.of(study, contrasts)
    # There is no summary to take the line that clusters get.
    depth = DepthCheck(study, [] if judged.is_of_clusters else [judged])
    log_base, unlogged = adata.uns.get("log1p", {}).get("base") or np.e, None
    if mean_in_log_space:
        findings = study.run(job)
    else:
        both = study.run(UnloggedJob((job,), contrasts, log_base))
        findings, unlogged = (
            Findings(both.record.contrasted, both.pvalues, both.backend, [], both.remarks),
            both.record.sums,
        )
    assert findings.pvalues is not None
    correction, pvalue = "bh" if corr_method == "benjamini-hochberg" else corr_method, findings.pvalues.pvalue.T
    for warning in describe_contrasts(study, contrasts, calibration, pvalue, findings.remarks, correction)[1]:
        warn_caller(warning)
    depth.report()
    tables = Tables(findings, contrasts, names, genes)
    _warn_of_tables(tables)
    if reason := scanpy_data.why_scanpy_fails(study.labels, groupby):
        warn_caller(reason)
    stored: dict[str, Any] = {
        "params": {
            "groupby": groupby,
            "reference": "rest" if contrasts.reference is None else str(label_list(study.labels)[contrasts.reference]),
            "method": "ks",
            "use_raw": use_raw,
            "layer": layer,
            "corr_method": corr_method,
            **({"alternative": alternative} if contrasts.sign else {}),
            **{name: own for name, own in [("strata", strata), ("subjects", subjects)] if isinstance(own, str)},
        },
        **tables.ranked(correction, log_base, n_genes, rankby_abs, unlogged),
        **(tables.shares() if pts else {}),
    }
    annotated = scanpy_data.copy_of(adata) if copy else adata
    scanpy_data.store(annotated, key_added or "rank_genes_groups", stored, groupby, labels)
    return annotated if copy else None
