import math

import numpy as np
import pytest
from scipy import sparse, stats

import gpuks
from gpuks._backends import resampling
from gpuks._groups import Groups
from gpuks._options import read_seed
from tests import reference
from tests.data import labels_for


def make_study(n_groups, n=60):
    rng = np.random.default_rng(n_groups)
    labels = labels_for(rng, n, n_groups)
    X = rng.normal(size=(n, 12)) + (labels == 0)[:, None] * np.linspace(0, 2, 12)
    X[:, ::3] = np.maximum(X[:, ::3].round(), 0)
    return X, labels


def resampled_rows(labels, count):
    groups = Groups(labels.astype(np.uint16), labels.max() + 1)
    weights = resampling.bootstrap_weights(groups, read_seed(0) ^ (2**64 - 1), np.arange(count))
    return [np.repeat(np.arange(labels.size), own) for own in weights]


@pytest.mark.parametrize("rule", [{"threshold": 0.5}, {"top_k": 4}])
@pytest.mark.parametrize(("n_groups", "missing"), [(2, False), (2, True), (3, False)])
def test_it_equals_resampling_and_screening(backend, rule, n_groups, missing):
    X, labels = make_study(n_groups)
    X[::7, 5] = np.nan if missing else 0
    expected = np.zeros(12)
    for rows in resampled_rows(labels, 40):
        expected[gpuks.screen(X[rows], labels[rows], backend="numpy", nan_policy="omit", **rule).selected] += 1
    for matrix, name in [(X, "numpy"), (X, backend), (sparse.csr_array(X), backend)]:
        result = gpuks.stability(
            matrix, labels, n_bootstraps=40, backend=name, nan_policy="omit", max_memory=50_000, **rule
        )
        np.testing.assert_array_equal(result.frequency, expected / 40)
    assert result.ranking.tolist() == sorted(range(12), key=lambda j: -expected[j])


def test_the_dkw_threshold_is_that_of_screen():
    X, labels = make_study(2, n=400)
    number = gpuks.screen(X, labels, threshold="dkw").threshold
    expected = gpuks.stability(X, labels, threshold=number).frequency
    assert 0 < expected.mean() < 1
    for policy in ("raise", "omit"):
        np.testing.assert_array_equal(
            gpuks.stability(X, labels, threshold="dkw", nan_policy=policy).frequency, expected
        )


def test_a_replicate_is_referred_to_the_original_null_and_corrected_anew():
    X, labels = make_study(2)
    n1, n2 = np.bincount(labels).tolist()
    patterns = [np.unique(column, return_counts=True)[1].cumsum() for column in X.T]
    expected = np.zeros(12)
    for rows in resampled_rows(labels, 15):
        numerators = (gpuks.ks_statistic(X[rows], labels[rows]) * n1 * n2).round()
        pvalue = [
            math.exp(reference.two_group_log_tail(n1, n2, *case)) for case in zip(numerators, patterns, strict=True)
        ]
        expected += stats.false_discovery_control(pvalue) <= 0.05
    np.testing.assert_array_equal(gpuks.stability(X, labels, n_bootstraps=15).frequency, expected / 15)


def test_under_maxt_a_replicate_must_beat_the_permuted_maxima():
    X, labels = make_study(3)
    permuted = resampling.permute_labels(labels, read_seed(0), np.arange(99))
    fifth_largest = np.sort([gpuks.ks_statistic(X, own).max() for own in permuted])[-5]
    found = gpuks.stability(X, labels, correction="maxt", n_permutations=99).frequency
    np.testing.assert_array_equal(found, gpuks.stability(X, labels, threshold=fifth_largest).frequency)


def test_under_maxt_columns_with_missing_cells_get_their_share_of_the_level_through_holm(backend):
    X, labels = make_study(2)
    X[np.flatnonzero(labels == 0)[::2], 1::3] = np.nan
    lacking = np.isnan(X).any(axis=0)
    options = {"n_permutations": 199, "n_bootstraps": 50, "nan_policy": "omit"}
    found = gpuks.stability(X, labels, correction="maxt", alpha=0.063, backend=backend, **options).frequency
    for columns, correction, alpha in [(lacking, "holm", 0.021), (~lacking, "maxt", 0.042)]:
        expected = gpuks.stability(X[:, columns], labels, correction=correction, alpha=alpha, **options).frequency
        assert 0 < expected.mean() < 1
        np.testing.assert_array_equal(found[columns], expected)


def test_the_error_bound_and_the_replicates_for_a_gap_hold():
    X, labels = make_study(2)
    limit = gpuks.stability(X, labels, n_bootstraps=50_000, threshold=0.45, random_state=999).frequency
    runs = [gpuks.stability(X, labels, n_bootstraps=60, threshold=0.45, random_state=seed) for seed in range(100)]
    errors = np.array([np.abs(run.frequency - limit).max() for run in runs])
    assert runs[0].error_bound(0.1) / 4 < np.quantile(errors, 0.9) < runs[0].error_bound(0.1)

    order = np.argsort(-limit)
    top = int(np.argmax(-np.diff(limit[order]))) + 1
    needed = runs[0].bootstraps_needed(limit[order[top - 1]] - limit[order[top]], 0.1)
    runs = [gpuks.stability(X, labels, n_bootstraps=needed, threshold=0.45, random_state=seed) for seed in range(50)]
    assert np.mean([set(run.ranking[:top]) == set(order[:top]) for run in runs]) >= 0.9
    assert runs[0].to_frame()["frequency"].tolist() == runs[0].frequency.tolist()
