"""`markers(alternative=)` on independent rows."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks
from gpuks._groups import Groups
from gpuks._plots.comparison import Comparison
from gpuks._plots.ecdfs import draw_ecdfs
from tests import reference
from tests.data import assert_close_pvalues, assert_same_result, awkward_columns, labels_for
from tests.tails.cases import open_backend

pytestmark = pytest.mark.filterwarnings("ignore:no marker can reach")
for_each_side = pytest.mark.parametrize("alternative", ["greater", "less"])


@for_each_side
@pytest.mark.parametrize("against", [None, 0])
def test_pvalues_with_ties_and_missing_cells_equal_enumeration(alternative, against):
    rng, labels = np.random.default_rng(1), np.repeat([0, 1, 2], [3, 1, 5])
    X = rng.integers(0, [2, 3, 3, 4, 4, 9, 9, 50], (9, 8)).astype(float)
    X[4:7, ::3] = np.nan  # which makes the largest group a smaller side
    result = gpuks.markers(X, labels, reference=against, alternative=alternative, nan_policy="omit")
    for line, group in enumerate(result.groups):
        for j, column in enumerate(X.T):
            others = labels != group if against is None else labels == against
            own, other = (column[rows & (column == column)].tolist() for rows in (labels == group, others))
            samples = (other, own) if alternative == "greater" else (own, other)
            assert result.statistic[line, j] == float(reference.one_sided_statistic(*samples))
            assert result.pvalue[line, j] == pytest.approx(float(reference.enumerated_one_sided_pvalue(*samples)))
    np.testing.assert_array_equal(result.sign, (result.statistic > 0) * (1 if alternative == "greater" else -1))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("n", [2, 40, 2500])
def test_one_sided_gaps_agree_with_the_oracle(backend, layout, n):
    rng = np.random.default_rng(n)
    values = layout(np.hstack([awkward_columns(rng, n), awkward_columns(rng, n, missing=True)]))
    groups = Groups(labels_for(rng, n, 2).astype(np.uint16), 2)
    found, wanted = (open_backend(name).sort(values).one_sided_gaps(groups) for name in (backend, "numpy"))
    np.testing.assert_equal(found, wanted)


@pytest.mark.parametrize(
    ("method", "alternative", "against"),
    [("auto", "greater", None), ("auto", "less", 1), ("bound", "less", None), ("permutation", "greater", 1)],
)
def test_backends_agree(backend, method, alternative, against):
    rng = np.random.default_rng(2)
    X, labels = awkward_columns(rng, 90, missing=True), rng.permutation(np.repeat([0, 1, 2], [8, 30, 52]))
    options = {"alternative": alternative, "reference": against, "method": method, "n_permutations": 99}
    found, wanted = (gpuks.markers(X, labels, nan_policy="omit", backend=own, **options) for own in (backend, "numpy"))
    assert_same_result(found, wanted)


def long_columns(rng, labels, p):
    """Noise that is dense, mostly zero, on both sides of its zeros, or counts; and missing more in one group."""
    X = rng.normal(size=(labels.size, p))
    X[:, 1::4] = np.abs(X[:, 1::4]) * (rng.random((labels.size, p // 4)) < rng.uniform(0.005, 0.3, p // 4))
    X[:, 2::4] *= rng.random((labels.size, p // 4)) < 0.2
    X[:, 3::4] = rng.poisson(rng.uniform(0.05, 20, p // 4), (labels.size, p // 4))
    X[labels == 1, ::5] = np.where(rng.random(X[labels == 1, ::5].shape) < 0.5, np.nan, X[labels == 1, ::5])
    return X


def test_less_is_greater_of_the_negated_values_and_the_larger_is_two_sided():
    rng = np.random.default_rng(3)
    labels = labels_for(rng, 600, 4)
    X = long_columns(rng, labels, 40)
    less, greater, both, negated = (
        gpuks.markers(values, labels, alternative=alternative, nan_policy="omit")
        for values, alternative in [(X, "less"), (X, "greater"), (X, "two-sided"), (-X, "greater")]
    )
    np.testing.assert_array_equal(less.statistic, negated.statistic)
    assert_close_pvalues(less.pvalue, negated.pvalue)
    np.testing.assert_array_equal(np.maximum(less.statistic, greater.statistic), both.statistic)
    np.testing.assert_array_equal(less.auc, both.auc)


@for_each_side
def test_in_long_columns_auto_is_exact_or_a_bound_wherever_it_matters(alternative):
    rng = np.random.default_rng(4)
    labels = rng.permutation(np.repeat(np.arange(5), [60, 400, 900, 1640, 9000]))
    X = long_columns(rng, labels, 80)
    X[labels == 2, :40] *= rng.uniform(0.5, 2, 40)
    auto, exact = (
        gpuks.markers(X, labels, alternative=alternative, method=method, nan_policy="omit")
        for method in ("auto", "exact")
    )
    is_exact, is_bound, is_rough = (auto.method == name for name in ("exact", "bound", "asymptotic"))
    assert min(is_exact.sum(), is_bound.sum(), is_rough.sum()) > 5
    assert_close_pvalues(auto.pvalue[is_exact], exact.pvalue[is_exact])
    assert (auto.log10_pvalue >= exact.log10_pvalue)[is_bound].all()
    assert auto.pvalue[is_rough].min() > 0.1
    np.testing.assert_allclose(auto.pvalue[is_rough], exact.pvalue[is_rough], rtol=0.3)


@for_each_side
@pytest.mark.parametrize("method", ["auto", "bound", "permutation"])
def test_the_level_holds_with_unequal_groups_ties_and_missing_cells(alternative, method):
    rng = np.random.default_rng(5)
    labels = np.repeat([0, 1, 2], [12, 60, 128])
    X = long_columns(rng, labels, 2000)
    result = gpuks.markers(X, labels, alternative=alternative, method=method, n_permutations=999, nan_policy="omit")
    rates = (result.pvalue <= 0.05).mean(axis=1)
    assert rates.max() <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 2000)
    assert rates.min() > 0.01


@for_each_side
def test_the_summary_and_scanpys_tables_lead_with_the_side_that_is_tested(alternative):
    X, labels = np.random.default_rng(6).normal(size=(200, 5)), np.repeat(["a", "b"], 100)
    X[:100] += [0, 1, 0, -1, 0]
    result, first = gpuks.markers(X, labels, alternative=alternative), 1 if alternative == "greater" else 3
    assert f"a (100 rows) is {'highest' if first == 1 else 'lowest'} in: {first}," in str(result)
    adata = anndata.AnnData(X, pd.DataFrame({"kind": labels}, np.arange(200).astype(str)))
    gpuks.rank_genes_groups(adata, "kind", alternative=alternative)
    stored = adata.uns["rank_genes_groups"]
    order = stored["names"]["a"].astype(int)
    assert (order[0], stored["params"]["alternative"]) == (first, alternative)
    np.testing.assert_array_equal(stored["pvals"]["a"], result.pvalue[0, order])


@pytest.mark.parametrize(("sign", "location"), [(0, 2), (-1, 2), (1, 6)])
def test_a_plot_marks_the_gap_on_the_side_that_is_tested(sign, location):
    groups, ax = Groups(np.array([0, 0, 1, 1, 1, 1, 0], np.uint16), 2), plt.figure().add_subplot()
    draw_ecdfs(ax, np.arange(1.0, 8), "x", Comparison(groups, ["a", "b"], sign=sign))
    assert list(ax.lines[-1].get_xdata()) == [location] * 2
    plt.close()


def test_an_unknown_alternative_is_refused():
    with pytest.raises(ValueError, match="unknown alternative 'up'; choose from 'two-sided', 'greater', 'less'"):
        gpuks.markers([1, 2, 3, 4], list("aabb"), alternative="up")
