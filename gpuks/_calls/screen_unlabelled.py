"""Screening by clusters that are estimated from the same data, without the bias that this usually brings."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuks._calibration.methods import Calibration, Permutations, PValues
from gpuks._calls.aligned_mcc import best_matching
from gpuks._calls.clustering import clusterable, fit_and_assign, seeded_clusterer
from gpuks._calls.ks_test import ks_result
from gpuks._calls.screen import ScreenResult, adjusted_pvalues, cutoff_for, job_for, select, warn_of_power
from gpuks._engine.group_job import Differences
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import take_columns
from gpuks._options import (
    BackendName,
    Compare,
    Correction,
    MatrixLike,
    Method,
    NanPolicy,
    Seed,
    Threshold,
    check_count,
    check_fraction,
)
from gpuks._public import public
from gpuks._selection.rules import Rule


@public
@dataclass(frozen=True, repr=False, eq=False)
class UnlabelledResult(ScreenResult):
    """The result of `screen_unlabelled`. It has all the fields of `ScreenResult`, and also the labels that it used.

    Attributes
    ----------
    test_rows : ndarray of shape (m,)
        The numbers of the rows that were tested. The other rows were used to find the clusters.
    fold : ndarray of shape (p,)
        The fold that each column was in.
    labels : ndarray of shape (folds, m)
        For each fold, the test rows' clusters as found without that fold. Matching clusters have the same number in
        all folds, and `group_sizes` holds their mean sizes.
    """

    test_rows: np.ndarray
    fold: np.ndarray
    labels: np.ndarray


def _numbered_like(labels: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Number clusters as `model` does, as far as they match; any others get the next numbers."""
    own, theirs, _ = best_matching(labels, model)
    numbers = np.full(labels.max() + 1, -1)
    numbers[own] = theirs
    numbers[numbers < 0] = model.max() + 1 + np.arange(numbers.size - own.size)
    return numbers[labels]


def _cross_fitted_labels(values: Any, clusterer: Any, pilot: np.ndarray, fold: np.ndarray, seed: int) -> np.ndarray:
    found = []
    for own in range(fold.max() + 1):
        others = values[:, fold != own]
        labels = fit_and_assign(seeded_clusterer(clusterer, seed), others[pilot], others[~pilot])
        found.append(np.unique(labels, return_inverse=True)[1])
    model = max(found, key=np.max)
    return np.stack([_numbered_like(labels, model) for labels in found])


def _mean_sizes(labels: np.ndarray) -> np.ndarray:
    """Rounded so that they add up to the test rows, against which a column's present cells are counted."""
    totals = np.bincount(labels.ravel()).cumsum() / len(labels)
    sizes = np.diff(totals.round(), prepend=0).clip(1).astype(np.int64)
    sizes[sizes.argmax()] -= sizes.sum() - labels.shape[1]
    return sizes


def _fold_studies(
    X: Any, labels: np.ndarray, pilot: np.ndarray, fold: np.ndarray, settings: Settings
) -> Iterator[tuple[np.ndarray, Study]]:
    """The columns of each fold that has clusters to compare, and their study under that fold's labels."""
    split = np.flatnonzero([np.ptp(own) > 0 for own in labels])
    if split.size == 0:
        raise ValueError("the clusterer puts all test rows in one cluster, so there are no groups to compare")
    if split.size < len(labels):
        warnings.warn(
            "without some folds the clusterer finds only one cluster; their columns are not tested", stacklevel=4
        )
    for own in split:
        columns, row_labels = np.flatnonzero(fold == own), np.ma.masked_all(pilot.size, np.int64)
        row_labels[~pilot] = labels[own]
        yield columns, Study(take_columns(X, columns), row_labels, replace(settings, nan_policy="omit"))


def _screen_folds(
    studies: Iterator[tuple[np.ndarray, Study]], width: int, rule: Rule, calibration: Calibration
) -> tuple[Findings[Differences], np.ndarray]:
    """The findings in input column order, and the p-values as adjusted within each fold. In a pair, -1 is the rest."""
    tested, parts, adjusted = [], [], []
    for columns, study in studies:
        findings = study.run(job_for(study.groups, rule, calibration))
        tested.append(columns)
        adjusted.append(
            adjusted_pvalues(findings, study.groups.rows.size, rule, Permutations(calibration.n_permutations))
        )
        record = findings.record._replace(pair=np.r_[study.labels, -1][findings.record.pair], margins=None)
        parts.append(Findings(record, findings.pvalues and findings.pvalues.reshape(-1), findings.backend))

    def in_order(array: Any) -> np.ndarray:
        out = np.full((width, *array.shape[1:]), 0 if array.dtype.kind in "iu" else np.nan, array.dtype)
        out[np.concatenate(tested)] = array
        return out

    joined = Findings.join(parts)
    pvalues = joined.pvalues and PValues(*map(in_order, joined.pvalues))
    findings = Findings(
        Differences._make(own if own is None else in_order(own) for own in joined.record), pvalues, joined.backend
    )
    return findings, in_order(np.concatenate(adjusted))


@public
def screen_unlabelled(
    X: MatrixLike,
    clusterer: Any,
    *,
    n_folds: int = 5,
    pilot_fraction: float = 0.5,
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
) -> UnlabelledResult:
    """Cluster the rows, and keep the columns that differ between the clusters, without using any value twice.

    Testing the same values that formed the clusters would make p-values far too small (Assumption 2.2 of the paper).
    So the rows are split at random into a pilot part and a test part, and the columns into folds. For each fold, the
    other columns are used to cluster the pilot rows and to label the test rows. The fold's columns are then tested on
    the test rows.

    A p-value is valid if a column without real signal is independent of the columns in the other folds. Noise that
    many columns share, such as a batch effect, can form clusters of its own, and those columns are then kept.

    Parameters
    ----------
    X : matrix of shape (n, p)
        A dense or sparse matrix in memory.
    clusterer : scikit-learn clusterer or int
        A number means k-means with that many clusters. If the clusterer has no `predict`, a test row joins the
        cluster with the nearest mean.
    n_folds : int
        The number of folds that the columns are split into.
    pilot_fraction : float
        The share of the rows that are used to find the clusters.
    compare, alpha, correction, threshold, top_k, label_error, method, n_permutations, random_state
        As in `screen`. The correction "maxt" is applied within each fold, and Bonferroni's across the folds.
    nan_policy, backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    UnlabelledResult

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 40))
    >>> X[:100, :6] += 4
    >>> screen_unlabelled(X, 2, correction="holm").selected
    array([0, 1, 2, 3, 4, 5])
    """
    X = with_layer(X, layer)
    rule = Rule.checked(alpha, correction, threshold, top_k, label_error, compare)
    calibration = Calibration.checked(method, n_permutations, random_state, alpha=rule.alpha)
    settings, matrix = Settings(nan_policy, backend, n_jobs, max_memory, progress), read_matrix(X)
    (n, p), rng = matrix.shape, np.random.default_rng(calibration.seed)
    n_pilot = round(n * check_fraction("pilot_fraction", pilot_fraction))
    if p < 2 or min(n_pilot, n - n_pilot) < 2:
        raise ValueError(
            f"X has shape {matrix.shape}; cross-fitting needs two columns, two pilot rows and two test rows"
        )
    pilot, fold = rng.permutation(n) < n_pilot, rng.permutation(p) % check_count("n_folds", n_folds, least=2)

    labels = _cross_fitted_labels(
        clusterable(X, settings.allow_missing, pilot), clusterer, pilot, fold, calibration.seed
    )
    findings, within_folds = _screen_folds(_fold_studies(X, labels, pilot, fold, settings), p, rule, calibration)
    sizes = _mean_sizes(labels)
    findings.record.pair[findings.record.pair < 0] = sizes.size
    result = ks_result(findings, matrix.feature_names, np.arange(sizes.size), sizes, compare)
    if rule.uses_maxt:
        adjusted = np.minimum(within_folds * len(labels), 1)
    else:
        adjusted = rule.adjust(result.pvalue) if rule.uses_pvalues else within_folds
    screened = select(result, adjusted, rule, cutoff_for(rule, findings.record, sizes.size))
    warn_of_power(screened, rule, calibration)
    return UnlabelledResult(**vars(screened), test_rows=np.flatnonzero(~pilot), fold=fold, labels=labels)
