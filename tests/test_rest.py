"""Each group against the rest, and the warning that suggests it."""

import itertools
import math
import warnings

import anndata
import dask.array as da
import numpy as np
import pytest
from scipy import sparse, stats

import gpuks
from tests import reference
from tests.data import assert_close_pvalues, assert_same_result, awkward_columns, labels_for, shared
from tests.test_stability import make_study, resampled_rows

RNG = np.random.default_rng(0)
LABELS = labels_for(RNG, 80, 4)
X = awkward_columns(RNG, 80, missing=True)
X[LABELS == 1, 0] += 2
X[LABELS == 3, 3] = np.nan
X[LABELS >= 2, 4] = np.nan
REST = {"compare": "rest", "nan_policy": "omit"}


@pytest.mark.parametrize("method", ["auto", "bound", "permutation"])
def test_it_is_the_markers_minimum_times_the_number_of_groups(method):
    result = gpuks.ks_test(X, LABELS, method=method, **REST)
    each = gpuks.markers(X, LABELS, method=method, nan_policy="omit")
    for j, column in enumerate(X.T):
        present = np.unique(LABELS[column == column])
        if present.size < 2:
            assert np.isnan([result.statistic[j], result.pvalue[j]]).all()
            assert result.pair[j].tolist() == [None, None]
            continue
        smallest, factor = np.nanmin(each.pvalue[:, j]), present.size if present.size > 2 else 1
        assert result.pvalue[j] == pytest.approx(min(smallest * factor, 1), rel=2e-8)
        assert 10 ** result.log10_pvalue[j] == pytest.approx(result.pvalue[j])
        (group,) = set(result.pair[j]) - {"rest"}
        assert each.pvalue[group, j] == pytest.approx(smallest, rel=2e-8)
        own, others = (column[(column == column) & rows] for rows in (group == LABELS, group != LABELS))
        gap = np.mean(others <= result.location[j]) - np.mean(own <= result.location[j])
        assert result.statistic[j] == each.statistic[group, j]
        assert result.statistic[j] == pytest.approx(gap if result.pair[j, 0] == group else -gap)


def test_without_ties_it_follows_from_scipy():
    values = np.random.default_rng(1).normal(size=(80, 20)) + np.outer(LABELS == 2, np.linspace(0, 3, 20))
    each = [stats.ks_2samp(values[g == LABELS], values[g != LABELS], method="exact").pvalue for g in range(4)]
    assert_close_pvalues(gpuks.ks_test(values, LABELS, compare="rest").pvalue, np.minimum(4 * np.min(each, axis=0), 1))


def test_for_two_groups_the_comparisons_agree():
    for call in (gpuks.ks_test, gpuks.screen, gpuks.stability):
        found, expected = call(X, LABELS % 2, **REST), call(X, LABELS % 2, nan_policy="omit")
        assert_same_result(found, expected, ignore=("ranking",))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_backends_agree(backend, container):
    for call, options in [(gpuks.screen, {}), (gpuks.stability, {"n_bootstraps": 4, "top_k": 3})]:
        expected = call(X, LABELS, backend="numpy", **REST, **options)
        assert_same_result(call(container(X), LABELS, backend=backend, max_memory=300_000, **REST, **options), expected)


@pytest.mark.parametrize("call", [gpuks.screen, gpuks.stability])
def test_dask_gives_the_in_memory_answer(call):
    assert_same_result(call(da.from_array(X, (30, 7)), LABELS, **REST), call(X, LABELS, **REST))


@pytest.mark.parametrize("kind", ["continuous", "counts", "missing"])
def test_null_columns_hold_the_level(kind):
    rng, p = np.random.default_rng(2), 10_000
    labels = np.repeat(np.arange(5), [2, 9, 30, 60, 100])
    values = rng.poisson(1.5, (labels.size, p)) if kind == "counts" else rng.normal(size=(labels.size, p))
    if kind == "missing":
        values[rng.random(values.shape) < np.take([0.5, 0.1, 0.7, 0, 0.3], labels)[:, None]] = np.nan
    pvalue = gpuks.ks_test(values, labels, **REST).pvalue
    for level in (0.001, 0.01, 0.05, 0.3):
        assert np.count_nonzero(pvalue <= level) <= stats.binom.isf(0.001, p, level)
    assert np.mean(pvalue <= 0.05) > 0.025


@pytest.mark.parametrize("rows", [1, 2, 10, 50])
def test_a_small_group_hides_nothing(rows):
    labels = np.repeat(np.arange(4), [300, 300, 300, rows])
    values = np.random.default_rng(rows).normal(size=(labels.size, 2000))
    values[labels == 1, :100] += 0.75
    with warnings.catch_warnings(action="error"):
        kept = gpuks.screen(values, labels, compare="rest").selected
    assert kept[:100].tolist() == list(range(100))
    assert kept.size <= 112


def test_top_k_and_the_ranking_go_by_the_pvalue():
    labels = np.repeat(np.arange(3), [3, 100, 100])
    values = np.random.default_rng(3).normal(size=(203, 30))
    values[:3, 0] += 9
    values[103:, 7] += 1.5
    values[:, 9] = np.nan
    result = gpuks.screen(values, labels, top_k=1, **REST)
    assert result.statistic[0] == 1 > result.statistic[7]
    assert result.selected.tolist() == [7]
    assert result.ranking[[0, 1, -1]].tolist() == [7, 0, 9]
    assert (np.diff(result.pvalue[result.ranking[:-1]]) > -1e-7).all()
    assert gpuks.screen(values, labels, top_k=99, **REST).selected.size == 29


@pytest.mark.parametrize("call", [gpuks.screen, gpuks.stability, gpuks.screen_unlabelled])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0.5}, "a threshold has no meaning"),
        ({"threshold": "dkw"}, "a threshold has no meaning"),
        ({"correction": "maxt"}, 'use correction="holm"'),
        ({"compare": "all"}, "unknown compare"),
    ],
)
def test_refusals(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(X, LABELS, **{**REST, **options})


def test_a_group_called_rest_is_told_from_the_rest():
    labels = np.repeat(["a", "b", "rest"], 5)
    assert gpuks.ks_test(labels == "rest", labels, compare="rest").pair.tolist() == [["rest", "all other groups"]]


@pytest.mark.parametrize("missing", [False, True])
def test_stability_resamples_the_rows_and_screens_by_the_original_null(missing):
    values, labels = make_study(3)
    values[::4, 7] = np.nan if missing else 0
    by_level, by_rank = np.zeros((2, 12))
    for rows in resampled_rows(labels, 10):
        logs = np.empty((12, 3))
        for j, group in itertools.product(range(12), range(3)):
            present = ~np.isnan(values[:, j])
            n1, n2 = np.bincount(labels[present] != group).tolist()
            ends = np.unique(values[present, j], return_counts=True)[1].cumsum()
            own = rows[present[rows]]
            gap = reference.statistic(values[own, j].tolist(), (labels[own] == group).tolist())
            logs[j, group] = reference.two_group_log_tail(n1, n2, math.ceil(gap * n1 * n2), ends)
        pvalue = np.minimum(3 * np.exp(logs.min(axis=1)), 1)
        by_level += stats.false_discovery_control(pvalue) <= 0.05
        by_rank[np.argsort(np.log10(pvalue).round(8), kind="stable")[:4]] += 1
    assert ((by_level > 0) & (by_level < 10)).any()
    for rule, expected in [({}, by_level), ({"top_k": 4}, by_rank)]:
        found = gpuks.stability(values, labels, n_bootstraps=10, **REST, **rule)
        np.testing.assert_array_equal(found.frequency, expected / 10)


def test_the_selector_keeps_what_screen_does():
    values, labels = make_study(3)
    selector, expected = gpuks.KSSelector(compare="rest"), gpuks.screen(values, labels, compare="rest")
    np.testing.assert_array_equal(selector.fit_transform(values, labels), values[:, expected.selected])
    np.testing.assert_array_equal(selector.pvalues_, expected.pvalue)
    assert expected.selected.size > 0


@pytest.fixture(scope="module")
def pbmc():
    """The counts, the cell types, and the genes that are seen in three cells or more."""
    cells = anndata.read_h5ad(shared("data/pbmc/pbmc4k.h5ad"))
    counts = sparse.csc_array(cells.X)
    return counts, cells.obs["cell_type"], np.flatnonzero((counts > 0).sum(axis=0) >= 3)


def kept_by_bh_and_holm(values, labels, **options):
    result = gpuks.screen(values, labels, correction="holm", **options)
    return np.count_nonzero(stats.false_discovery_control(result.pvalue) <= 0.05), result.selected.size


def test_pbmc_by_pairs_keeps_its_tied_genes(pbmc):
    counts, labels, seen = pbmc
    with pytest.warns(UserWarning, match="small beside"):
        by_bh, by_holm = kept_by_bh_and_holm(counts[:, seen], labels)
    assert seen.size == 15_195
    assert by_bh >= 3050
    assert 730 <= by_holm <= 830


def test_pbmc_against_the_rest_keeps_the_known_numbers_of_genes(pbmc):
    counts, labels, seen = pbmc
    normalised = (counts * (1e4 / counts.sum(axis=1))[:, None]).tocsc().log1p()
    assert kept_by_bh_and_holm(normalised[:, seen], labels, compare="rest") == pytest.approx((8214, 3697), rel=0.02)
    assert kept_by_bh_and_holm(counts, labels, compare="rest") == pytest.approx((5915, 3154), rel=0.02)


def noise(sizes):
    labels = np.repeat(list(sizes), list(sizes.values()))
    return np.random.default_rng(4).normal(size=(labels.size, 3)), labels


@pytest.mark.parametrize("call", [gpuks.ks_test, gpuks.screen, gpuks.stability])
@pytest.mark.parametrize(
    ("small", "message"),
    [
        ({"pDC": 10}, r"group 'pDC' \(10 rows\) is small"),
        ({"Monocite": 2}, r"'Monocite' \(2 rows; a typo for 'Monocyte'\?\)"),
        ({"b cell ": 30}, r"a typo for 'B cell'\?"),
        ({"x": 9, "y": 5}, r"groups 'y' \(5 rows\) and 'x' \(9 rows\) are small"),
    ],
)
def test_a_small_group_is_named_with_both_remedies(call, small, message):
    with pytest.warns(UserWarning, match=f'{message}.*compare="rest", or merge, correct or drop') as caught:
        call(*noise({"B cell": 300, "Monocyte": 300, "NK": 300, **small}), method="bound")
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", [gpuks.ks_test, gpuks.screen, gpuks.stability])
@pytest.mark.parametrize(
    "sizes", [(300, 300, 300), (8, 8, 8, 8), (52, 90, 103, 180), (10, 900), (900, 30, 30, 30), (500, 3000, 3000)]
)
def test_no_warning_where_no_group_hides_the_others(call, sizes):
    assert call(*noise(dict(enumerate(sizes))), method="bound").statistic.size == 3
