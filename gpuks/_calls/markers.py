"""Each group against the rest, or against a reference group."""

from typing import Any

import numpy as np

from gpuks._calibration.margins import contrast_factor
from gpuks._calibration.methods import Calibration
from gpuks._calls.contrasts import USUAL_LEVEL, describe_contrasts
from gpuks._calls.depth import DepthCheck, Judged
from gpuks._calls.effects import Effects
from gpuks._calls.markers_result import MarkersResult
from gpuks._calls.min_effect import describe_null
from gpuks._calls.subsets import Comparisons, listed, plan_comparisons
from gpuks._engine.effect_jobs import Marked, MarkersJob
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.labels import label_list
from gpuks._options import (
    Alternative,
    BackendName,
    Labels,
    MarkerCorrection,
    MatrixLike,
    Method,
    NanPolicy,
    Seed,
    check_choice,
)
from gpuks._public import public
from gpuks._warnings import warn_caller

# The most lines that a summary gives to the designs of its subsets.
DESIGN_LINES = 12


def _describe_design(
    comparisons: Comparisons, findings: Findings[Marked], calibration: Calibration, correction: str, level: float
) -> tuple[str, ...]:
    """Lines of the summary. It also gives the warnings, each once for all the subsets that have it."""
    assert findings.pvalues is not None
    names = [None] if comparisons.names is None else label_list(comparisons.names)
    top, lines, warnings = 0, dict[str, list[Any]](), dict[str, list[Any]]()
    for name, (study, contrasts, _) in zip(names, comparisons.subsets, strict=True):
        pvalue, top = findings.pvalues.pvalue.T[top : top + contrasts.tested.size], top + contrasts.tested.size
        texts = describe_contrasts(study, contrasts, calibration, pvalue, findings.remarks, correction, level)
        for own, said in zip(texts, (lines, warnings), strict=True):
            for text in own:
                said.setdefault(text, []).append(name)
    for text, own_names in warnings.items():
        warn_caller(text if comparisons.names is None else f"in {listed(own_names)}: {text}")
    summary = [text if len(own) == len(names) else f"In {listed(own)}: {text}" for text, own in lines.items()]
    if len(summary) > DESIGN_LINES:
        summary[DESIGN_LINES:] = ["... and more on the designs of other subsets."]
    return tuple(summary)


def _result(
    comparisons: Comparisons,
    findings: Findings[Marked],
    correction: Any,
    design: tuple[str, ...],
    notes: tuple[str, ...],
) -> MarkersResult:
    """Takes over the findings' arrays."""
    found, pvalues, each = findings.record, findings.pvalues, [own.contrasts for own in comparisons.subsets]
    assert pvalues is not None
    sizes = np.concatenate([own.groups.sizes[own.tested] for own in each])
    bases = [own.groups.sizes.sum() if own.reference is None else own.groups.sizes[own.reference] for own in each]
    subset = np.repeat(np.arange(len(each)), [own.tested.size for own in each])
    effects = Effects.of(found.tallies, sizes.astype(np.int32), np.array(bases), subset)
    shape, is_plain = found.statistic.T.shape, all(own.study.is_plain for own in comparisons.subsets)
    return MarkersResult(
        groups=np.concatenate([study.labels[contrasts.tested] for study, contrasts, _ in comparisons.subsets]),
        group_sizes=sizes,
        statistic=found.statistic.T,
        sign=found.sign.T,
        pvalue=pvalues.pvalue.T,
        log10_pvalue=pvalues.log10_pvalue(in_place=True).T,
        method=pvalues.method.T,
        adjusted_pvalue=correction,
        n_present=effects.sizes if effects.sizes.shape == shape else np.broadcast_to(effects.sizes, shape),
        reference=comparisons.reference,
        feature_names=comparisons.whole.matrix.feature_names,
        backend=findings.backend,
        by=None if comparisons.names is None else comparisons.names[subset],
        _design=design,
        _notes=notes,
        _tallies=tuple(effects),
        _sign=each[0].sign,
        _factors=np.array(list(map(contrast_factor, each)))[subset] if is_plain else None,
    )


def find_markers(comparisons: Comparisons, calibration: Calibration, correction: str, level: float) -> MarkersResult:
    """`level` is the one at which the result will be read."""
    studies, contrasts, jobs = zip(*comparisons.subsets, strict=True)
    names = [""] if comparisons.names is None else map(repr, label_list(comparisons.names))
    depth = DepthCheck(comparisons.whole, list(map(Judged.of, studies, contrasts, names)))
    findings = comparisons.whole.run(MarkersJob(jobs, contrasts))
    design, notes = _describe_design(comparisons, findings, calibration, correction, level), depth.report()
    notes = describe_null(calibration) + notes
    if comparisons.skipped:
        warn_caller(f"subsets with nothing to compare are skipped: {comparisons.skipped}")
        notes = (f"Skipped, with nothing to compare: {comparisons.skipped}.", *notes)
    return _result(comparisons, findings, correction, design, notes)


@public
def markers(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    by: Labels = None,
    reference: Any = None,
    groups: Any = None,
    alternative: Alternative = "two-sided",
    min_effect: float = 0.0,
    correction: MarkerCorrection = "bh",
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> MarkersResult:
    """Find the features that set each group apart, by testing it against all other rows or a reference group.

    Parameters
    ----------
    X : matrix of shape (n, p)
        Samples in rows and features in columns, in any container that `ks_statistic` takes.
    labels : sequence of length n
        Each row's group or, if `X` is an AnnData, the name of a column of `obs`.
    strata, subjects, centre
        Each row's batch and donor, and whether to remove their baselines, as in `ks_statistic`.
    by : sequence of length n, optional
        Each row's subset, such as its cell type, given as `labels` is. The groups are then compared within each
        subset, as if it were alone. A subset with nothing to compare is skipped, with a warning.
    reference : label, optional
        The group to compare the others with, instead of all other rows.
    groups : sequence of labels, optional
        Test only these groups. Their results are the same as when all are tested.
    alternative : {"two-sided", "greater", "less"}
        "greater" looks only for higher values in the tested group, and "less" only for lower ones.
    correction : {"bh", "by", "holm", "bonferroni", "none"}
        As in `screen`. Each group's p-values are corrected separately, for the number of columns.
    method : {"auto", "exact", "permutation", "bound"}
        "auto" is exact up to 10,000 rows. With more, a p-value is exact if that is cheap or likely to change a
        decision. Otherwise it is a proven upper bound or, if it is over 0.1, may be an "asymptotic" approximation.
        With strata or subjects, it is as in `ks_test`.
    min_effect, n_permutations, random_state
        As in `ks_test`.
    nan_policy, backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    MarkersResult

    Examples
    --------
    >>> X = [[9, 0], [8, 0], [0, 0], [0, 0], [0, 7], [0, 8]]
    >>> result = markers(X, list("aabbcc"))
    >>> result.sign * result.statistic
    array([[ 1. , -0.5],
           [-0.5, -0.5],
           [-0.5,  1. ]])
    """
    check_choice("correction", correction, MarkerCorrection)
    calibration = Calibration.checked(method, n_permutations, random_state, many_contrasts=True, min_effect=min_effect)
    settings = Settings(nan_policy, backend, n_jobs, max_memory, progress)
    design = {"strata": strata, "subjects": subjects, "centre": centre, "by": by}
    comparisons = plan_comparisons(
        with_layer(X, layer), labels, settings, calibration, groups, reference, alternative=alternative, **design
    )
    return find_markers(comparisons, calibration, correction, USUAL_LEVEL)
