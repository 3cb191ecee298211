import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.mixture import GaussianMixture

import gpuks


def test_on_noise_it_keeps_about_alpha_where_the_shortcuts_keep_far_more():
    shares = []
    for seed in range(15):
        X = np.random.default_rng(seed).normal(size=(600, 60))
        clusterer = KMeans(2, n_init=1, random_state=seed)
        results = [
            gpuks.screen_unlabelled(X, clusterer, correction="none", random_state=seed),
            gpuks.screen(X, clusterer.fit_predict(X), correction="none"),
            gpuks.screen(X[300:], clusterer.fit(X[:300]).predict(X[300:]), correction="none"),
        ]
        shares.append([result.selected.size / 60 for result in results])
    cross_fitted, same_rows, split_rows = np.mean(shares, axis=0)
    assert 0.03 < cross_fitted < 0.07
    assert min(same_rows, split_rows) > 0.25


def clustered():
    rng = np.random.default_rng(0)
    return rng.normal(size=(300, 50)) + 3 * np.outer(np.arange(300) % 3, np.arange(50) < 12)


@pytest.mark.parametrize(
    "clusterer", [3, AgglomerativeClustering(3), GaussianMixture(3, covariance_type="diag", n_init=8)]
)
@pytest.mark.parametrize(
    "rule",
    [
        {"correction": "holm"},
        {"correction": "maxt", "n_permutations": 499},
        {"top_k": 12},
        {"compare": "rest", "correction": "holm"},
        {"compare": "rest", "top_k": 12},
    ],
)
def test_it_finds_the_active_columns(clusterer, rule):
    result = gpuks.screen_unlabelled(clustered(), clusterer, **rule)
    assert result.selected.tolist() == list(range(12))
    assert (result.labels == result.labels[0]).mean() > 0.95
    assert not hasattr(clusterer, "n_features_in_")


def test_each_column_is_tested_under_labels_that_never_saw_it():
    X = clustered()
    result = gpuks.screen_unlabelled(X, 3)
    own = result.labels[result.fold[20]]
    assert result.pvalue[20] == gpuks.ks_test(X[result.test_rows, 20], own).pvalue[0]
    X[:, 20] = 1000 * (np.arange(300) % 2)
    assert gpuks.aligned_mcc(gpuks.screen_unlabelled(X, 3).labels[result.fold[20]], own) == 1


@pytest.mark.parametrize("container", [np.array, pd.DataFrame, sparse.csr_array])
def test_missing_cells(container):
    X = clustered()
    X[::9, 3] = np.nan
    data = container(X)
    with pytest.raises(ValueError, match="column 3 has 34 missing"):
        gpuks.screen_unlabelled(data, 3)
    result = gpuks.screen_unlabelled(data, 3, nan_policy="omit", correction="holm")
    assert result.transform(data).shape == (300, 12)
    assert np.isnan(data.toarray() if sparse.issparse(data) else data).sum().sum() == 34


def test_a_clusterer_that_finds_nothing_is_an_error():
    with pytest.raises(ValueError, match="one cluster"):
        gpuks.screen_unlabelled(clustered(), DBSCAN(eps=0.01))


def test_against_the_rest_each_fold_is_a_test_under_its_own_labels():
    X = clustered()
    result = gpuks.screen_unlabelled(X, 3, compare="rest")
    for fold, labels in enumerate(result.labels):
        expected = gpuks.ks_test(X[result.test_rows][:, result.fold == fold], labels, compare="rest")
        for name in ("statistic", "pvalue", "pair", "location"):
            np.testing.assert_array_equal(getattr(result, name)[result.fold == fold], getattr(expected, name))


def test_maxt_with_missing_cells_is_applied_within_each_fold():
    X = clustered()
    X[::9, ::4] = np.nan
    options = {"correction": "maxt", "nan_policy": "omit"}
    result = gpuks.screen_unlabelled(X, 3, **options)
    assert result.selected.tolist() == list(range(12))
    assert "missing cells (13)" in str(result)
    for fold, labels in enumerate(result.labels):
        within = gpuks.screen(X[result.test_rows][:, result.fold == fold], labels, **options).adjusted_pvalue
        np.testing.assert_allclose(result.adjusted_pvalue[result.fold == fold], np.minimum(5 * within, 1))


def test_the_group_sizes_add_up_to_the_test_rows():
    for seed in range(12):
        X = np.random.default_rng(seed).normal(size=(200, 10))
        result = gpuks.screen_unlabelled(X, 4, correction="maxt", n_permutations=199)
        assert "missing cells" not in str(result)
        assert result.group_sizes.sum() == result.test_rows.size
        assert np.abs(result.group_sizes - np.bincount(result.labels.ravel()) / 5).max() < 1
