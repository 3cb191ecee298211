"""The statistic with its p-value."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calibration.methods import METHOD_NAMES, Calibration, PValues
from gpuks._calls.results import Result, describe_groups, describe_leaders, describe_methods, to_frame
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._options import BackendName, Labels, MatrixLike, Method, NanPolicy, Seed
from gpuks._public import public
from gpuks._selection.rules import rank

if TYPE_CHECKING:
    import pandas as pd


@public
@dataclass(frozen=True, repr=False, eq=False)
class KSResult(Result):
    """The result of `ks_test`. Arrays over features are in input column order.

    Attributes
    ----------
    statistic : ndarray of shape (p,)
        The largest gap between any two groups' ECDFs; NaN for a column left with fewer than two groups.
    pvalue, log10_pvalue : ndarray of shape (p,)
        `log10_pvalue` stays finite where `pvalue` underflows.
    method : ndarray of shape (p,)
        "exact", "permutation" or "bound"; "none" where there is no p-value.
    pair : ndarray of shape (p, 2)
        The labels with the lowest and the highest ECDF at `location`.
    location : ndarray of shape (p,)
        The smallest value at which the gap is attained.
    feature_names : ndarray of shape (p,)
        The column names, or their numbers.
    groups, group_sizes : ndarray of shape (r,)
    backend : str
    """

    statistic: np.ndarray
    pvalue: np.ndarray
    log10_pvalue: np.ndarray
    method: np.ndarray
    pair: np.ndarray
    location: np.ndarray
    feature_names: np.ndarray
    groups: np.ndarray
    group_sizes: np.ndarray
    backend: str

    def _columns(self) -> dict[str, Any]:
        return {
            "feature": self.feature_names,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "log10_pvalue": self.log10_pvalue,
            "method": self.method,
            "lowest_ecdf": self.pair[:, 0],
            "highest_ecdf": self.pair[:, 1],
            "location": self.location,
        }

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each feature, in input order."""
        return to_frame(self._columns())

    def _summary(self) -> list[str]:
        lines = [f"{self.statistic.size:,} features; {describe_groups(self.groups, self.group_sizes)}"]
        if untested := np.count_nonzero(np.isnan(self.statistic)):
            lines.append(f"Not tested, for want of values in two groups: {untested:,} features.")
        lines.append(f"{describe_methods(self.method)} Backend: {self.backend}.")
        return [
            *lines,
            describe_leaders("Largest statistics", self.feature_names, self.statistic, rank(self.statistic)),
        ]

    def __str__(self) -> str:
        return "\n".join(self._summary())


def ks_result(
    findings: Findings[Differences], feature_names: np.ndarray, groups: np.ndarray, sizes: np.ndarray
) -> KSResult:
    found = findings.record
    pvalues = (findings.pvalues or PValues.undefined(found.statistic.size)).reshape(-1)
    pair = groups[found.pair]
    if (untested := np.isnan(found.statistic)).any():
        pair = pair.astype(object)
        pair[untested] = None
    return KSResult(
        statistic=found.statistic,
        pvalue=pvalues.pvalue,
        log10_pvalue=pvalues.log10_pvalue(),
        method=METHOD_NAMES[pvalues.method],
        pair=pair,
        location=found.location,
        feature_names=feature_names,
        groups=groups,
        group_sizes=sizes,
        backend=findings.backend,
    )


@public
def ks_test(
    X: MatrixLike,
    labels: Labels,
    *,
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> KSResult:
    """Test each column for a difference between the groups' distributions, conditional on its ties.

    Parameters
    ----------
    X, labels, nan_policy, backend, n_jobs, max_memory, progress
        As in `ks_statistic`.
    method : {"auto", "exact", "permutation", "bound"}
        "auto" is exact for two groups and for a few small ones. Otherwise it permutes, and continues
        below 1 / (n_permutations + 1) with a proven upper bound.
    n_permutations : int
        The most permutations for a column. It stops sooner once 400 have reached its statistic.
    random_state : int, numpy.random.Generator or None
        None draws a fresh seed.

    Returns
    -------
    KSResult

    Examples
    --------
    Two of the 20 ways to split six values in halves separate them fully:

    >>> ks_test([1, 2, 3, 4, 5, 6], list("aaabbb")).pvalue.round(6)
    array([0.1])
    """
    calibration = Calibration.checked(method, n_permutations, random_state)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    findings = study.run(GroupJob(study.groups, calibration))
    return ks_result(findings, study.matrix.feature_names, study.labels, study.groups.sizes)
