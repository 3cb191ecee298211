"""How often each column survives the screen when rows are resampled within their groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuks import bounds
from gpuks._calibration import maxt
from gpuks._calibration.methods import Calibration, Permutations
from gpuks._calls.designs import DesignSummary, design_job, rest_contrasts, unit_counts
from gpuks._calls.ks_test import warn_of_imbalance
from gpuks._calls.results import NOTEBOOK_ROWS, Result, describe_leaders, to_frame
from gpuks._calls.screen import cutoff_for, maxt_permutations, pairs_job
from gpuks._engine.bootstrap_job import BootstrapJob, Resampled, bootstrap_seed
from gpuks._engine.design_jobs import DesignBootstrapJob, check_resampling
from gpuks._engine.job import Findings, Job
from gpuks._engine.rest_job import RestBootstrapJob
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._groups import Contrasts, Groups
from gpuks._inputs.annotated import with_layer
from gpuks._limits import MAX_BOOTSTRAPS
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
    check_count,
)
from gpuks._public import public
from gpuks._selection import maxt_rule
from gpuks._selection.rules import Rule, evidence, rank

if TYPE_CHECKING:
    import pandas as pd


@public
@dataclass(frozen=True, repr=False, eq=False)
class StabilityResult(Result):
    """The result of `stability`.

    Attributes
    ----------
    frequency : ndarray of shape (p,)
        The share of the replicates in which each column was kept.
    ranking : ndarray of shape (p,)
        The columns' numbers, from the highest frequency down. Equal columns stay in their input order.
    statistic : ndarray of shape (p,)
        The statistics of the original data.
    n_bootstraps : int
        The number of replicates.
    feature_names, backend
        As in `KSResult`.
    """

    frequency: np.ndarray
    ranking: np.ndarray
    statistic: np.ndarray
    feature_names: np.ndarray
    n_bootstraps: int
    backend: str
    _rule: str

    def error_bound(self, eta: float = 0.05) -> float:
        """With probability 1 - `eta`, every frequency is this close to what endless replicates would give."""
        return bounds.bootstrap_radius(self.n_bootstraps, self.frequency.size, eta)

    def bootstraps_needed(self, gap: float, eta: float = 0.05) -> int:
        """How many replicates it takes, with probability 1 - `eta`, to order frequencies that are `gap` apart."""
        return bounds.bootstraps_for_gap(self.frequency.size, gap, eta)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each feature, in input order."""
        own = {"frequency": self.frequency, "rank": np.argsort(self.ranking) + 1}
        return to_frame({"feature": self.feature_names, "statistic": self.statistic, **own})

    def _leading_rows(self) -> "pd.DataFrame":
        return self.to_frame().iloc[self.ranking[:NOTEBOOK_ROWS]]

    def __str__(self) -> str:
        return (
            f"Selection frequencies of {self.frequency.size:,} features in {self.n_bootstraps:,} bootstrap "
            f"replicates ({self._rule}).\n{np.count_nonzero(self.frequency >= 0.9):,} were kept in at least 90% of "
            f"them. With 95% confidence all are within {self.error_bound():.2f} of their limits.\n"
            + describe_leaders("Most stable", self.feature_names, self.frequency, self.ranking)
        )


def _design_job(study: Study, rule: Rule, calibration: Calibration, count: int) -> Job[Resampled]:
    testing = calibration if rule.uses_pvalues or rule.compare == "rest" else None
    original = design_job(study, testing, rule.compare, rule.uses_maxt)
    check_resampling(original)
    threshold = None if isinstance(rule.threshold, str) else rule.threshold
    return DesignBootstrapJob(original, count, bootstrap_seed(calibration.seed), threshold)


def _job(study: Study, rule: Rule, calibration: Calibration, count: int) -> Job[Resampled]:
    if not study.is_plain:
        return _design_job(study, rule, calibration, count)
    groups, may_miss = study.groups, study.settings.allow_missing
    if rule.compare == "rest":
        many = replace(calibration, many_contrasts=groups.count > 2)
        return RestBootstrapJob(Contrasts.all_against_rest(groups), many, count)
    original = pairs_job(groups, rule, calibration)
    if rule.uses_maxt and not may_miss:
        original = replace(original, calibration=None)
    # The DKW radius is known in advance unless cells may be missing.
    if rule.threshold == "dkw" and may_miss:
        return BootstrapJob(original, count, None)
    return BootstrapJob(original, count, rule.cutoff(int(groups.sizes.min()), groups.count, study.matrix.shape[1]))


def _selections(
    findings: Findings[Resampled], groups: Groups, rule: Rule, cutoff: float | None, permutations: Permutations
) -> Iterator[np.ndarray]:
    """Whether each column is kept, replicate by replicate."""
    (observed, scores, _), pvalues = findings.record, findings.pvalues
    if scores is None or rule.compare == "rest":
        assert pvalues is not None
        scores = evidence(pvalues.log10_pvalue(), scores)
    complete, maxima = (
        observed.n_present == groups.sizes.sum(),
        maxt.permuted_maxima(findings.rises, permutations.count),
    )
    for b, score in enumerate(scores.T):
        adjusted = np.full(score.size, np.nan) if pvalues is None else pvalues.pvalue[:, b]
        if rule.uses_maxt:
            adjusted = maxt_rule.single_step(score, adjusted, complete, maxima, permutations)
            adjusted = maxt_rule.guarded(adjusted, observed.by_rows)
        elif rule.uses_pvalues:
            adjusted = rule.adjust(adjusted)
        yield rule.keeps(score, adjusted, cutoff)


@public
def stability(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    n_bootstraps: int = 200,
    compare: Compare = "pairs",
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
) -> StabilityResult:
    """Find how often each column is kept when the rows are resampled (equation 2.8 of the paper).

    Each bootstrap replicate draws rows with replacement within each group, and is screened. With strata, rows are
    drawn within their stratum and group. With subjects, whole subjects are drawn, among those that have the same
    groups in the same strata, so pairs stay together.

    The rows that resampling repeats are not real ties. So under a rule with p-values, and under compare="rest", a
    replicate's statistic gets the p-value that it would have in the original column. The rule is then applied within
    the replicate. A frequency is not a p-value: columns that do not differ are kept far more often than `alpha`.

    Parameters
    ----------
    X, labels, strata, subjects, centre
        As in `ks_statistic`.
    n_bootstraps : int
        The number of replicates.
    compare, alpha, correction, threshold, top_k, label_error, method, n_permutations, random_state
        As in `screen`.
    nan_policy, backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    StabilityResult

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, labels = rng.normal(size=(200, 3)), np.repeat([0, 1], 100)
    >>> X[100:, 2] += 2
    >>> stability(X, labels, threshold=0.4).frequency
    array([0., 0., 1.])
    """
    X = with_layer(X, layer)
    count = check_count("n_bootstraps", n_bootstraps, MAX_BOOTSTRAPS)
    has_design = strata is not None or subjects is not None
    rule = Rule.checked(alpha, correction, threshold, top_k, label_error, compare, "design" if has_design else "plain")
    calibration = Calibration.checked(method, n_permutations, random_state, alpha=rule.alpha)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), strata, subjects, centre)
    groups, findings = study.groups, study.run(_job(study, rule, calibration, count))
    cutoff, times = cutoff_for(rule, findings.record.observed, groups.count), findings.record.times_above
    if times is None:
        selections = _selections(findings, groups, rule, cutoff, maxt_permutations(study, calibration))
        times = sum(selections, np.zeros(study.matrix.shape[1]))
    frequency = times / count
    warn_of_imbalance(study.labels, *unit_counts(study), compare)
    statistic, names = findings.record.observed.statistic, study.matrix.feature_names
    if not study.is_plain:
        design = DesignSummary(study, rest_contrasts(study, compare))
        design.warn_of_weaknesses(findings.remarks)
        if rule.uses_pvalues and findings.pvalues is not None and frequency.max() < 0.5:
            typical = np.median(findings.pvalues.pvalue.reshape(statistic.size, -1), axis=1)
            design.warn_of_floor(typical, rule, calibration)
    return StabilityResult(frequency, rank(frequency), statistic, names, count, findings.backend, rule.describe(cutoff))
