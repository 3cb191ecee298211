import dataclasses
import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuks
from gpuks._backends import resampling
from gpuks._options import read_seed
from tests.data import awkward_columns, labels_for


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    labels = np.repeat(["a", "b"], [150, 130])
    X = rng.normal(size=(280, 200))
    X[150:, :40] += np.linspace(0.2, 1.6, 40)
    X[:150, 199] = np.nan
    return X, labels


def holm(pvalue):
    return np.array([min(1, max((pvalue >= q).sum() * q for q in pvalue[pvalue <= own])) for own in pvalue])


@pytest.mark.parametrize(
    ("correction", "expected"),
    [
        ("none", lambda p: p),
        ("bonferroni", lambda p: np.minimum(p * p.size, 1)),
        ("holm", holm),
        ("bh", stats.false_discovery_control),
        ("by", lambda p: stats.false_discovery_control(p, method="by")),
    ],
)
def test_corrections_count_only_the_tested_columns(study, correction, expected):
    result = gpuks.screen(*study, correction=correction, nan_policy="omit")
    np.testing.assert_allclose(result.adjusted_pvalue, [*expected(result.pvalue[:199]), np.nan], rtol=1e-13)
    assert result.selected.tolist() == np.flatnonzero(result.adjusted_pvalue <= 0.05).tolist()
    assert f"Kept {result.selected.size} of 200" in str(result)
    assert "false keep" in str(result)


def test_a_pvalue_equal_to_the_level_is_selected():
    for n in (20, 40, 100, 200):
        assert gpuks.screen(np.arange(n), np.arange(n) == 0, alpha=2 / n).selected.tolist() == [0]


def test_a_threshold_is_strict_and_skips_the_pvalues():
    labels = np.repeat([0, 1], 10)
    X = np.column_stack([np.r_[np.arange(10), np.arange(10) + shift] for shift in (2, 3, 4, 7)])
    for threshold, kept in [(0.3, [2, 3]), (0.7, []), (0, [0, 1, 2, 3])]:
        result = gpuks.screen(X, labels, threshold=threshold)
        assert (result.selected.tolist(), result.threshold) == (kept, threshold)
    assert np.isnan(result.pvalue).all()


def test_the_dkw_threshold_is_the_widened_radius(study):
    result = gpuks.screen(*study, threshold="dkw", alpha=0.1, label_error=0.01, nan_policy="omit")
    assert result.threshold == pytest.approx(math.sqrt(2 / 130 * math.log(2 * 2 * 199 / 0.1)) + 0.04 / 0.99)
    assert 0 < result.selected.size == (result.statistic > result.threshold).sum()


def test_the_dkw_threshold_allows_for_missing_cells(study):
    X, labels = study[0][:, :50].copy(), study[1]
    X[:120, 0] = np.nan
    threshold = gpuks.screen(X, labels, threshold="dkw", nan_policy="omit").threshold
    assert threshold == gpuks.bounds.uniform_radius(30, 2, 50, 0.05)


def test_top_k_breaks_ties_by_index_and_skips_untested_columns():
    X = np.array([[1, 1, np.nan, 1], [3, 2, np.nan, 2], [2, 3, 1, 3], [4, 4, 1, 4]])
    for k, kept in [(1, [1]), (2, [1, 3]), (9, [0, 1, 3])]:
        result = gpuks.screen(X, [0, 0, 1, 1], top_k=k, nan_policy="omit")
        assert (result.selected.tolist(), result.ranking.tolist()) == (kept, [1, 3, 0, 2])


def naive_maxt(X, labels, n_permutations):
    """Algorithm 4.1 of Westfall and Young, on physically permuted labels."""
    observed = gpuks.ks_statistic(X, labels, backend="numpy", nan_policy="omit")
    order = [j for j in np.argsort(-observed, kind="stable") if observed[j] >= 0]
    counts = np.ones(len(order))
    for permuted in resampling.permute_labels(labels, read_seed(0), np.arange(n_permutations)):
        statistic = np.nan_to_num(gpuks.ks_statistic(X, permuted, backend="cpu", nan_policy="omit"))
        counts += [statistic[order[place:]].max() >= observed[j] for place, j in enumerate(order)]
    out = np.full(X.shape[1], np.nan)
    out[order] = np.maximum.accumulate(counts / (n_permutations + 1))
    return out


@pytest.mark.parametrize(("n_groups", "missing"), [(2, False), (2, True), (4, False), (4, True)])
def test_maxt_matches_a_naive_implementation(backend, n_groups, missing):
    rng = np.random.default_rng(1)
    labels = labels_for(rng, 50, n_groups)
    X = np.hstack(
        [
            awkward_columns(rng, 50, missing=missing),
            rng.normal(size=(50, 9)) + labels[:, None] * np.arange(9) / 3,
        ]
    )
    options = {"n_permutations": 150, "nan_policy": "omit"}
    pvalue, complete = gpuks.ks_test(X, labels, **options).pvalue, ~np.isnan(X).any(axis=0)
    others, share = ~complete & (pvalue >= 0), complete.sum() / (pvalue >= 0).sum()
    expected = np.full(X.shape[1], np.nan)
    expected[complete] = np.minimum(naive_maxt(X[:, complete], labels, 150) / share, 1)
    expected[others] = np.minimum(holm(pvalue[others]) / (1 - share), 1)
    for more in ({"backend": "numpy"}, {"backend": backend}, {"backend": backend, "max_memory": 40_000}):
        result = gpuks.screen(X, labels, correction="maxt", **options, **more)
        np.testing.assert_array_equal(result.adjusted_pvalue[complete], expected[complete])
        np.testing.assert_allclose(result.adjusted_pvalue, expected, rtol=1e-9)
        assert ("through Holm" in str(result)) == missing


def test_maxt_can_keep_a_complete_column_among_thousands_that_lack_cells():
    X, labels = np.random.default_rng(5).normal(size=(60, 3000)), np.arange(60) % 2
    X[:, :2] += 5 * labels[:, None]
    X[0, 1:] = np.nan
    result = gpuks.screen(X, labels, correction="maxt", nan_policy="omit")
    assert result.selected.tolist() == [0, 1]
    np.testing.assert_allclose(result.adjusted_pvalue[:2], [1e-4 / 0.1, result.pvalue[1] * 2999 / 0.9])


def test_maxt_is_holm_if_every_column_lacks_a_cell(study):
    X = np.where(np.eye(280, 200), np.nan, study[0])
    by_maxt, by_holm = (gpuks.screen(X, study[1], correction=name, nan_policy="omit") for name in ("maxt", "holm"))
    np.testing.assert_array_equal(by_maxt.adjusted_pvalue, by_holm.adjusted_pvalue)


def test_maxt_holds_its_level_on_correlated_columns_where_holm_is_too_strict():
    rng, labels, trials = np.random.default_rng(2), np.repeat([0, 1], [43, 38]), 500
    errors = {"maxt": 0, "holm": 0}
    for trial in range(trials):
        X = rng.normal(size=(81, 1)) + 0.25 * rng.normal(size=(81, 60))
        for name in errors:
            result = gpuks.screen(X, labels, correction=name, alpha=0.1, n_permutations=199, random_state=trial)
            errors[name] += result.selected.size > 0
    assert 0.06 < errors["maxt"] / trials < 0.1 + 2.5 * math.sqrt(0.09 / trials)
    assert errors["holm"] < errors["maxt"] / 2


@pytest.mark.parametrize(
    ("sizes", "options", "reason"),
    [
        ((3, 3), {}, "do not overlap get p = 0.1"),
        ((1, 40, 40), {"correction": "bonferroni"}, "smallest group, 0, has 1 row"),
        (
            (30, 30),
            {"method": "permutation", "n_permutations": 99, "correction": "holm"},
            "raise n_permutations",
        ),
        ((30, 30), {"correction": "maxt", "n_permutations": 9}, "raise n_permutations"),
        ((30, 30, 30), {"compare": "rest", "method": "permutation", "n_permutations": 39}, "below 0.075"),
        ((5, 50), {"threshold": "dkw"}, "no statistic exceeds 1"),
    ],
)
def test_hopeless_settings_warn(sizes, options, reason):
    X = np.random.default_rng(3).normal(size=(sum(sizes), 100))
    with pytest.warns(UserWarning, match=f"no column can be selected.*{reason}"):
        gpuks.screen(X, np.repeat(np.arange(len(sizes)), sizes), **options)


@pytest.mark.filterwarnings("error")
def test_finding_nothing_is_no_reason_to_warn():
    X = np.random.default_rng(4).normal(size=(24, 100))
    assert gpuks.screen(X, np.arange(24) % 2, correction="holm").selected.size == 0


def test_results_are_frozen_and_tabulate(study):
    result = gpuks.screen(*study, nan_policy="omit")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.threshold = 1
    with pytest.raises(ValueError, match="read-only"):
        result.statistic[0] = 0
    frame = result.to_frame()
    assert frame.columns[:5].tolist() == ["feature", "statistic", "pvalue", "adjusted_pvalue", "selected"]
    assert frame.sort_values("rank").index.tolist() == result.ranking.tolist()
    assert np.flatnonzero(frame["selected"]).tolist() == result.selected.tolist()


def test_kept_features_are_printed_before_those_that_rest_on_few_values():
    X, labels = np.random.default_rng(6).normal(size=(100, 30)), np.arange(100) % 2
    X[:, 29] += 1.5 * labels
    X[2:, :15] = np.nan
    result = gpuks.screen(pd.DataFrame(X).add_prefix("f"), labels, nan_policy="omit")
    assert result.n_present.tolist() == result.to_frame()["n_present"].tolist() == [2] * 15 + [100] * 15
    assert result.ranking[15] == result.selected[0] == 29
    assert "f0 (2 values)" in str(result)
    assert re.search(r"f\d+", str(result).split("kept features first")[1])[0] == "f29"
