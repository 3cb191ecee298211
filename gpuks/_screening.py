"""The statistic, the test and the screen."""

from typing import Any

import numpy as np

from gpuks._engine.job import Job
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._results import KSResult, ScreenResult
from gpuks._rules import Rule
from gpuks._selection import adjusted_pvalues, cutoff_for, job_for, ks_result, read_calibration, select


def ks_statistic(
    X: Any,
    labels: Any,
    *,
    nan_policy: str = "raise",
    backend: str = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> np.ndarray:
    """The largest gap between any two groups' ECDFs, for each column (equation 2.3 of the paper).

    Parameters
    ----------
    X : matrix of shape (n, p)
        Samples by features: an array, data frame, sparse matrix, AnnData, file-backed, Dask or device
        array. It is never modified.
    labels : sequence of length n
        A hashable group label for each row, or the name of an `obs` column if `X` is an AnnData.
    nan_policy : {"raise", "omit"}
        "omit" drops rows without a label and, column by column, the missing cells.
    backend : {"auto", "cuda", "cpu", "numpy"}
        All give the same result. "auto" takes a working GPU for data that is on it and for large jobs.
    n_jobs : int, optional
        Threads to use; by default the cores that this process may use.
    max_memory : int, optional
        Bytes of working memory; by default a quarter of the machine's.
    progress : bool, optional
        By default a bar appears on a terminal or in a notebook after two seconds.

    Returns
    -------
    ndarray of shape (p,)
        NaN for a column left with fewer than two groups.

    Examples
    --------
    >>> ks_statistic([[1, 5], [2, 7], [3, 6], [4, 8]], ["a", "a", "b", "b"])
    array([1. , 0.5])
    """
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    return study.run(Job(study.groups))["statistic"][:, 0]


def ks_test(
    X: Any,
    labels: Any,
    *,
    method: str = "auto",
    n_permutations: int = 9999,
    random_state: Any = 0,
    nan_policy: str = "raise",
    backend: str = "auto",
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
    calibration = read_calibration(method, n_permutations, random_state)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    findings = study.run(Job(study.groups, calibration=calibration))
    return ks_result(findings, study.matrix.feature_names, study.labels, study.groups.sizes)


def screen(
    X: Any,
    labels: Any,
    *,
    alpha: float = 0.05,
    correction: str = "bh",
    threshold: float | str | None = None,
    top_k: int | None = None,
    label_error: float = 0.0,
    method: str = "auto",
    n_permutations: int = 9999,
    random_state: Any = 0,
    nan_policy: str = "raise",
    backend: str = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> ScreenResult:
    """Keep the columns whose distributions differ between groups (equations 2.4 and 2.5 of the paper).

    Parameters
    ----------
    X, labels, method, n_permutations, random_state, nan_policy, backend, n_jobs, max_memory, progress
        As in `ks_test`.
    alpha : float
        A column is kept if its adjusted p-value is at most this.
    correction : {"bh", "by", "holm", "bonferroni", "maxt", "none"}
        "bh" and "by" control the false discovery rate, and the next three the familywise error.
    threshold : float or "dkw", optional
        Keep the columns whose statistic is strictly above this, and skip the p-values. "dkw" is
        `bounds.uniform_radius` at eta = `alpha`.
    top_k : int, optional
        Keep the columns with the largest statistics, and skip the p-values.
    label_error : float
        The share of each group that may be mislabelled; it widens the "dkw" threshold.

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
    rule = Rule.checked(alpha, correction, threshold, top_k, label_error)
    calibration = read_calibration(method, n_permutations, random_state)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    findings = study.run(job_for(study, rule, calibration))
    adjusted = adjusted_pvalues(findings, rule, calibration.n_permutations)
    cutoff = cutoff_for(rule, findings, study.groups.count)
    result = ks_result(findings, study.matrix.feature_names, study.labels, study.groups.sizes)
    return ScreenResult(**select(result, adjusted, rule, calibration, cutoff))
