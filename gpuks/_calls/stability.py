"""How often each column survives the screen when rows are resampled within their groups."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuks import bounds
from gpuks._calibration import maxt
from gpuks._calibration.methods import Calibration
from gpuks._calls.results import Result, describe_leaders, to_frame
from gpuks._calls.screen import cutoff_for, job_for
from gpuks._engine.bootstrap_job import BootstrapJob, Resampled
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._limits import MAX_BOOTSTRAPS
from gpuks._options import BackendName, Correction, Labels, MatrixLike, Method, NanPolicy, Seed, Threshold, check_count
from gpuks._public import public
from gpuks._selection.rules import Rule, rank

if TYPE_CHECKING:
    import pandas as pd


@public
@dataclass(frozen=True, repr=False, eq=False)
class StabilityResult(Result):
    """The result of `stability`.

    Attributes
    ----------
    frequency : ndarray of shape (p,)
        The share of replicates in which the column was selected.
    ranking : ndarray of shape (p,)
        Columns by falling frequency, ties by index.
    statistic, feature_names : ndarray of shape (p,)
        Of the data as given.
    n_bootstraps : int
    backend : str
    """

    frequency: np.ndarray
    ranking: np.ndarray
    statistic: np.ndarray
    feature_names: np.ndarray
    n_bootstraps: int
    backend: str
    _rule: str

    def error_bound(self, eta: float = 0.05) -> float:
        """With probability 1 - `eta`, every frequency is this close to its value with endless replicates."""
        return bounds.bootstrap_radius(self.n_bootstraps, self.frequency.size, eta)

    def bootstraps_needed(self, gap: float, eta: float = 0.05) -> int:
        """Replicates enough that columns whose frequencies lead by `gap` rank first with probability 1 - `eta`."""
        return bounds.bootstraps_for_gap(self.frequency.size, gap, eta)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each feature, in input order."""
        own = {"frequency": self.frequency, "rank": np.argsort(self.ranking) + 1}
        return to_frame({"feature": self.feature_names, "statistic": self.statistic, **own})

    def __str__(self) -> str:
        return (
            f"Selection frequencies of {self.frequency.size:,} features in {self.n_bootstraps:,} bootstrap "
            f"replicates ({self._rule}).\n{np.count_nonzero(self.frequency >= 0.9):,} were kept in at least 90% of "
            f"them. With 95% confidence all are within {self.error_bound():.2f} of their limits.\n"
            + describe_leaders("Most stable", self.feature_names, self.frequency, self.ranking)
        )


def _times_selected(findings: Findings[Resampled], rule: Rule, cutoff: float | None, n_permutations: int) -> np.ndarray:
    _, statistics, times_above = findings.record
    if statistics is None:
        assert times_above is not None
        return times_above
    if rule.uses_maxt:
        if not findings.rises:
            return np.zeros(len(statistics))
        adjusted = maxt.single_step_pvalues(statistics, maxt.join(findings.rises), n_permutations)
        return np.count_nonzero((adjusted <= rule.alpha) & (statistics >= 0), axis=1)
    times = np.zeros(len(statistics), np.int64)
    for b, statistic in enumerate(statistics.T):
        adjusted = statistic if findings.pvalues is None else rule.adjust(findings.pvalues.pvalue[:, b])
        times += rule.keeps(statistic, adjusted, cutoff)
    return times


@public
def stability(
    X: MatrixLike,
    labels: Labels,
    *,
    n_bootstraps: int = 200,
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
) -> StabilityResult:
    """Repeat `screen` on bootstrap samples drawn within each group (equation 2.8 of the paper).

    Under a threshold or `top_k` this equals resampling and screening. Under a p-value rule, a replicate's
    statistic is referred to the null distribution of the original column, because the ties that
    resampling makes are not in the data; the correction is then applied within the replicate.

    Parameters
    ----------
    n_bootstraps : int
        The number of replicates. All other parameters are as in `screen`.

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
    count = check_count("n_bootstraps", n_bootstraps, MAX_BOOTSTRAPS)
    rule = Rule.checked(alpha, correction, threshold, top_k, label_error)
    calibration = Calibration.checked(method, n_permutations, random_state)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    groups = study.groups
    # The DKW radius is known in advance unless cells may be missing.
    known = threshold != "dkw" or not study.settings.allow_missing
    threshold = rule.cutoff(int(groups.sizes.min()), groups.count, study.matrix.shape[1]) if known else None
    original = job_for(study, rule, calibration)
    if rule.uses_maxt:
        original = replace(original, calibration=None)
    findings = study.run(BootstrapJob(original, count, threshold))
    cutoff = cutoff_for(rule, findings.record.observed, groups.count)
    frequency = _times_selected(findings, rule, cutoff, calibration.n_permutations) / count
    statistic, names = findings.record.observed.statistic, study.matrix.feature_names
    return StabilityResult(frequency, rank(frequency), statistic, names, count, findings.backend, rule.describe(cutoff))
