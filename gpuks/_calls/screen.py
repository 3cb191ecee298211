"""The test with a rule that keeps some columns."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuks._calibration.arrangements import permutations_of
from gpuks._calibration.methods import Calibration, Permutations
from gpuks._calls.depth import DepthCheck, Judged
from gpuks._calls.designs import DesignSummary, design_job, rest_contrasts, unit_counts
from gpuks._calls.ks_test import KSResult, annotated, job_for_test, ks_result, warn_of_imbalance
from gpuks._calls.min_effect import check_rule, check_study, point_out_small_gaps
from gpuks._calls.results import SHOWN, reduced, shown
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Findings, Job
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._groups import Groups
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.matrix import read_matrix
from gpuks._options import (
    BackendName,
    Compare,
    Correction,
    Labels,
    MatrixLike,
    Method,
    NanPolicy,
    Seed,
    Threshold,
)
from gpuks._public import public
from gpuks._selection import maxt_rule
from gpuks._selection.power import Screened, why_hopeless
from gpuks._selection.rules import Rule, rank
from gpuks._warnings import warn_caller


@public
@dataclass(frozen=True, repr=False, eq=False)
class ScreenResult(KSResult):
    """The result of `screen`. It has all the fields and methods of `KSResult`, and also these.

    Attributes
    ----------
    adjusted_pvalue : ndarray of shape (p,)
        The p-values after the correction. All are NaN under a threshold or `top_k`.
    selected : ndarray of int
        The numbers of the kept columns, in rising order. `feature_names[selected]` gives their names.
    threshold : float or None
        The number that a statistic had to exceed. None if the rule was not a threshold.
    ranking : ndarray of shape (p,)
        The columns' numbers, from the largest statistic down or, under compare="rest", from the smallest p-value
        up. Equal columns stay in their input order.
    """

    adjusted_pvalue: np.ndarray
    selected: np.ndarray
    threshold: float | None
    ranking: np.ndarray
    _verdict: str

    def _columns(self) -> dict[str, Any]:
        first = list(super()._columns().items())
        own = {
            "adjusted_pvalue": self.adjusted_pvalue,
            "selected": np.isin(np.arange(self.statistic.size), self.selected),
        }
        return {**dict(first[:3]), **own, "rank": np.argsort(self.ranking) + 1, **dict(first[3:])}

    def _leaders(self) -> tuple[str, np.ndarray]:
        heading, kept = super()._leaders()[0], np.isin(self.ranking, self.selected)
        if kept[: self.selected.size].all():
            return heading, self.ranking
        return f"{heading}, kept features first", np.r_[self.ranking[kept], self.ranking[~kept]]

    def _summary(self) -> list[str]:
        *lines, leaders = super()._summary()
        top = self.ranking[:SHOWN]
        if self.n_present is not None:
            thin = top[~np.isin(top, self.selected) & (2 * self.n_present[top] <= self.group_sizes.sum())]
            named = [
                f"{shown(self.feature_names[j])} ({self.n_present[j]:,} values)" for j in thin if self.statistic[j] > 0
            ]
            if named:
                lines.append(f"Ranked high, but not kept, on few values: {', '.join(named)}.")
        return [self._verdict, *lines, leaders]

    def transform(self, X: Any) -> Any:
        """The selected columns of `X`, in the same kind of container: the paper's reduced matrix.

        If both `X` and the screened data have column names, columns are found by name.
        """
        return reduced(X, self.feature_names, self.selected)


def pairs_job(groups: Groups, rule: Rule, calibration: Calibration) -> GroupJob:
    n_replicates = calibration.n_permutations if rule.uses_maxt else 0
    return GroupJob(groups, calibration if rule.uses_pvalues else None, n_replicates, calibration.seed)


def job_for(groups: Groups, rule: Rule, calibration: Calibration) -> Job[Differences]:
    return (
        pairs_job(groups, rule, calibration) if rule.compare == "pairs" else job_for_test(groups, calibration, "rest")
    )


def cutoff_for(rule: Rule, found: Differences, n_groups: int) -> float | None:
    """With missing cells, the DKW radius is that of the smallest group in any tested column."""
    tested = found.statistic >= 0
    smallest = found.smallest_group[tested].min() if tested.any() else 1
    return rule.cutoff(int(smallest), n_groups, max(int(tested.sum()), 1))


def maxt_permutations(study: Study, calibration: Calibration) -> Permutations:
    return Permutations(calibration.n_permutations) if study.is_plain else permutations_of(study.design, calibration)


def adjusted_pvalues(
    findings: Findings[Differences], n_rows: int, rule: Rule, permutations: Permutations
) -> np.ndarray:
    """`n_rows` take part in a complete column."""
    found = findings.record
    if findings.pvalues is None or not rule.uses_pvalues:
        return np.full(found.statistic.size, np.nan)
    pvalue = findings.pvalues.pvalue.ravel()
    if rule.uses_maxt:
        adjusted = maxt_rule.step_down(found.statistic, pvalue, found.n_present == n_rows, findings.rises, permutations)
        return maxt_rule.guarded(adjusted, found.by_rows)
    return rule.adjust(pvalue)


def _separated_pvalue(sizes: np.ndarray, calibration: Calibration, compare: Compare, backend: str) -> float:
    """Of a column without ties whose groups do not overlap, with the largest at one end."""
    labels = np.repeat(np.arange(sizes.size), np.sort(sizes)[::-1])
    job = job_for_test(Groups(labels.astype(np.uint16), sizes.size), calibration, compare)
    settings = Settings(backend="numpy" if backend == "numpy" else "auto", progress=False)
    pvalues = scan(read_matrix(np.arange(labels.size, dtype=float)), job, settings).pvalues
    assert pvalues is not None
    return pvalues.pvalue.item()


def warn_of_power(result: ScreenResult, rule: Rule, calibration: Calibration) -> None:
    """For rows that are independent."""
    n_tested = int(np.count_nonzero(result.statistic >= 0))
    screened = Screened(result.groups, result.group_sizes, n_tested, result.pvalue, result.threshold)
    separated = partial(_separated_pvalue, result.group_sizes, calibration, rule.compare, result.backend)
    if result.selected.size == 0 and (reason := why_hopeless(screened, rule, calibration, separated)):
        warn_caller(f"no column can be selected: {reason}")
    if result.selected.size < n_tested:
        warn_of_imbalance(result.groups, result.group_sizes, "row", rule.compare)


def select(
    result: KSResult, adjusted: np.ndarray, rule: Rule, cutoff: float | None, is_plain: bool = True
) -> ScreenResult:
    score = result._score()
    selected = np.flatnonzero(rule.keeps(score, adjusted, cutoff))
    n_tested = int(np.count_nonzero(result.statistic >= 0))
    verdict = (
        f"Kept {selected.size:,} of {result.statistic.size:,} features ({rule.describe(cutoff)}).\n"
        + rule.false_keeps(selected.size, n_tested, result.group_sizes if is_plain else None, cutoff)
    )
    if rule.uses_maxt and result.n_present is not None:
        incomplete = np.count_nonzero((result.statistic >= 0) & (result.n_present < result.group_sizes.sum()))
        if incomplete:
            verdict += f" Features with missing cells ({incomplete:,}) get their share of the level through Holm."
    return ScreenResult(
        **vars(result),
        adjusted_pvalue=adjusted,
        selected=selected,
        threshold=cutoff,
        ranking=rank(score),
        _verdict=verdict,
    )


def _screened(
    study: Study, findings: Findings[Differences], rule: Rule, calibration: Calibration, summary: tuple[str, ...]
) -> ScreenResult:
    groups = study.groups
    adjusted = adjusted_pvalues(findings, groups.rows.size, rule, maxt_permutations(study, calibration))
    tested = ks_result(findings, study.matrix.feature_names, study.labels, groups.sizes, rule.compare)
    cutoff = cutoff_for(rule, findings.record, groups.count)
    result = select(replace(tested, _design=summary), adjusted, rule, cutoff, study.is_plain)
    return annotated(result, findings.record, calibration)


def _screen_rows(study: Study, rule: Rule, calibration: Calibration) -> ScreenResult:
    """Of rows that are independent."""
    findings = study.run(job_for(study.groups, rule, calibration))
    result = _screened(study, findings, rule, calibration, DesignSummary(study, None).summary(None))
    warn_of_power(result, rule, calibration)
    hint = point_out_small_gaps(result.statistic[result.selected], study.groups.rows.size, rule, calibration)
    return replace(result, _verdict=result._verdict + hint)


def _screen_design(study: Study, rule: Rule, calibration: Calibration) -> ScreenResult:
    testing = calibration if rule.uses_pvalues or rule.compare == "rest" else None
    findings = study.run(design_job(study, testing, rule.compare, rule.uses_maxt))
    design = DesignSummary(study, rest_contrasts(study, rule.compare))
    result = _screened(study, findings, rule, calibration, design.summary(testing))
    design.warn_of_weaknesses(findings.remarks)
    if result.selected.size == 0 and rule.uses_pvalues:
        design.warn_of_floor(result.pvalue, rule, calibration)
    if result.selected.size < np.count_nonzero(result.statistic >= 0):
        warn_of_imbalance(study.labels, *unit_counts(study), rule.compare)
    return result


@public
def screen(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    compare: Compare = "pairs",
    min_effect: float = 0.0,
    alpha: float = 0.05,
    correction: Correction = "bh",
    threshold: Threshold = None,
    top_k: int | None = None,
    label_error: float = 0.0,
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> ScreenResult:
    """Keep the columns whose distributions differ between groups (equations 2.4 and 2.5 of the paper).

    Parameters
    ----------
    X : matrix of shape (n, p)
        Samples in rows and features in columns, in any container that `ks_statistic` takes.
    labels : sequence of length n
        Each row's group or, if `X` is an AnnData, the name of a column of `obs`.
    strata, subjects, centre
        Each row's batch and donor, and whether to remove their baselines, as in `ks_statistic`.
    alpha : float
        A column is kept if its adjusted p-value is at most this.
    correction : {"bh", "by", "holm", "bonferroni", "maxt", "none"}
        How to allow for testing many columns. "bh" (Benjamini-Hochberg) and "by" (Benjamini-Yekutieli) limit the
        expected share of false keeps to `alpha`. The next three limit the chance of any false keep. "maxt" does so
        by permutations, and gains from correlated columns; it leaves those with missing cells to Holm's method.
    threshold : float or "dkw", optional
        Keep the columns whose statistic is strictly above this, and skip the p-values. "dkw" is the paper's
        threshold, `bounds.uniform_radius` with `eta` equal to `alpha`, and is refused with strata or subjects.
    top_k : int, optional
        Keep this many columns with the largest statistics, and skip the p-values. Under compare="rest", keep those
        with the smallest p-values.
    label_error : float
        The share of each group that may be mislabelled. It raises the "dkw" threshold.
    compare, min_effect, method, n_permutations, random_state
        What is tested, and how its p-value is found, as in `ks_test`.
    nan_policy, backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    ScreenResult

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, labels = rng.normal(size=(200, 50)), np.repeat(["a", "b"], 100)
    >>> X[100:, 7] += 1
    >>> result = screen(X, labels)
    >>> result.selected, result.transform(X).shape
    (array([7]), (200, 1))
    """
    X = with_layer(X, layer)
    has_design = strata is not None or subjects is not None
    rule = Rule.checked(alpha, correction, threshold, top_k, label_error, compare, "design" if has_design else "plain")
    calibration = Calibration.checked(method, n_permutations, random_state, alpha=rule.alpha, min_effect=min_effect)
    check_rule(rule, calibration)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), strata, subjects, centre)
    check_study(study, calibration)
    depth = DepthCheck(study, [Judged(study, compare == "rest")])
    result = (_screen_rows if study.is_plain else _screen_design)(study, rule, calibration)
    return replace(result, _notes=result._notes + notes) if (notes := depth.report()) else result
