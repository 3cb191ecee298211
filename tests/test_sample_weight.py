"""`ks_statistic(sample_weight=)`."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpuks import ks_statistic
from tests.data import awkward_columns, labels_for


@pytest.mark.parametrize("n_groups", [2, 3, 6])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_whole_weights_equal_repeated_rows(backend, n_groups, layout):
    rng = np.random.default_rng(n_groups)
    X = np.hstack([awkward_columns(rng, 90), awkward_columns(rng, 90, missing=True)[:, 3::3]])
    labels, weights = labels_for(rng, 90, n_groups), rng.integers(0, 5, 90)
    weights[labels == 5] = 0
    expected = ks_statistic(X.repeat(weights, axis=0), labels.repeat(weights), nan_policy="omit", backend="numpy")
    found = ks_statistic(layout(X), labels, sample_weight=weights, nan_policy="omit", backend=backend)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("n_groups", [2, 30])
@pytest.mark.parametrize("scale", [1, 1e-300, 1e306])
def test_any_weights_give_the_gap_of_the_weighted_ecdfs(n_groups, scale):
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(600, 5)).round(1), np.arange(600) % n_groups
    weights = rng.integers(1, 99, 600) if scale == 1 else rng.lognormal(size=600)
    below = X[:, None, :] <= np.unique(X)[:, None]
    ecdfs = [np.average(below[labels == g], 0, weights[labels == g]) for g in range(n_groups)]
    expected = np.ptp(ecdfs, axis=0).max(axis=0)
    for name in ("cpu", "numpy"):
        found = ks_statistic(X, labels, sample_weight=weights * scale, backend=name)
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_weights_may_be_a_list_a_series_or_a_column_of_obs():
    X, obs = np.array([[1.0], [3], [2], [4]]), pd.DataFrame({"g": list("aabb"), "w": [3, 1, 1, 1]}, list("wxyz"))
    for weights in ([3, 1, 1, 1], obs["w"].astype("Int64"), obs[["w"]], [3 * 2**60, 2**60, 1, 1]):
        assert ks_statistic(X, obs["g"], sample_weight=weights) == 0.75
    assert ks_statistic(anndata.AnnData(X, obs), "g", sample_weight="w") == 0.75


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1, 1], "row 1 is negative"),
        ([1, 1, np.nan, np.nan], r"row 2 is missing \(2 in all\)"),
        ([1, None, 1, 1], "row 1 is missing"),
        (pd.array([1, 1, 1, None], "Int64"), "row 3 is missing"),
        (np.ma.array([1, 1, 1, 1], mask=[1, 0, 0, 0]), "row 0 is missing"),
        ([1, 1, 1, np.inf], "row 3 is infinite"),
        ([1, 1, 1], r"4 rows but sample_weight has shape \(3,\)"),
        (list("abcd"), "sample_weight holds text"),
        ([1, 1, 0, 0], "fewer than two groups"),
    ],
)
def test_bad_weights_are_named_even_where_missing_cells_are_dropped(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ks_statistic([1, 2, 3, 4], list("aabb"), sample_weight=weights, nan_policy="omit")


def test_what_weights_do_not_go_with():
    with pytest.raises(ValueError, match="does not apply with strata or subjects"):
        ks_statistic([1, 2, 3, 4], list("abab"), strata=[1, 1, 2, 2], sample_weight=[1, 1, 1, 1])
    with pytest.raises(ValueError, match="column 0 has 1 missing value"):
        ks_statistic([1, 2, 3, np.nan], list("abab"), sample_weight=[1, 1, 1, 1])


def test_many_groups_may_have_a_weight_for_each_row():
    rows = np.arange(10_000)
    weights = (rows + 1).reshape(100, 100)
    # Group g has the values g, g + 100, and so on.
    ecdfs = (np.eye(100)[rows % 100] * weights.reshape(-1, 1)).cumsum(axis=0) / weights.sum(axis=0)
    found = ks_statistic(rows, rows % 100, sample_weight=rows + 1, max_memory=1 << 20)
    np.testing.assert_allclose(found, np.ptp(ecdfs, axis=1).max(), rtol=1e-12)
