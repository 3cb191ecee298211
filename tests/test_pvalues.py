import json
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import gpuks
from bench import looseness, workloads
from tests import reference
from tests.data import golub, labels_for, shared


def as_column(groups):
    return [x for group in groups for x in group], [g for g, group in enumerate(groups) for _ in group]


@pytest.mark.parametrize("name", ["numpy", "cpu"])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_known_exact_cases(name, method):
    for case in json.loads(shared("exact_cases.json").read_text()):
        result = gpuks.ks_test(*as_column(case["groups"]), method=method, backend=name)
        assert result.statistic[0] == float(Fraction(case["statistic"])), case["name"]
        assert result.pvalue[0] == pytest.approx(case["pvalue"], rel=1e-9, abs=0), case["name"]
        assert result.log10_pvalue[0] == pytest.approx(case["log10_pvalue"], abs=1e-9), case["name"]
        assert result.method[0] == "exact"


@pytest.mark.parametrize("sizes", [(1, 1), (1, 6), (4, 5), (2, 2, 3), (1, 3, 4), (1, 2, 1, 2)])
def test_small_cases_match_enumeration(sizes):
    rng, n = np.random.default_rng(sum(sizes)), sum(sizes)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    X = np.column_stack([rng.integers(0, levels, n) + labels * shift for levels in (2, 4, 999) for shift in (0, 1)])
    result = gpuks.ks_test(X, labels)
    assert result.statistic.tolist() == [float(reference.statistic(column, labels)) for column in X.T]
    expected = np.array([float(reference.enumerated_pvalue(column, labels)) for column in X.T])
    np.testing.assert_allclose(result.pvalue, expected, rtol=1e-11)
    assert (gpuks.ks_test(X, labels, method="bound").pvalue >= expected).all()
    np.testing.assert_allclose(gpuks.ks_test(X, labels, method="permutation").pvalue, expected, rtol=0.2)


def test_without_ties_two_groups_match_scipy():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1], [310, 177])
    X = rng.normal(size=(487, 40)) + labels[:, None] * np.linspace(0, 2, 40)
    expected = stats.ks_2samp(X[labels == 0], X[labels == 1], method="exact")
    result = gpuks.ks_test(X, labels)
    np.testing.assert_allclose(result.statistic, expected.statistic, rtol=1e-13)
    np.testing.assert_allclose(result.pvalue, expected.pvalue, rtol=1e-9)


@pytest.mark.parametrize("sizes", [(500, 495), (6000, 4000), (40, 40, 30), (150, 150, 150)])
def test_separated_groups_far_into_the_tail(sizes):
    """A binary column that sets the first group apart: the ones must all fall in a group of that size."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    result = gpuks.ks_test(labels == 0, labels, method="exact")
    expected = math.log10(sizes.count(sizes[0])) - math.log10(math.comb(sum(sizes), sizes[0]))
    if sizes == (40, 40, 30):
        # The gap is also 1 where the group of 30 has only ones and one of the others has none.
        expected = math.log10(2 + 2 * math.comb(40, 10)) - math.log10(math.comb(110, 40))
    assert result.log10_pvalue[0] == pytest.approx(expected, abs=1e-9)
    assert result.pvalue[0] == pytest.approx(10**expected, rel=1e-8, abs=0)


def null_columns(rng, n, p, kind):
    if kind == "sparse":
        return rng.lognormal(size=(n, p)) * (rng.random((n, p)) < 0.15)
    return rng.normal(size=(n, p)) if kind == "continuous" else rng.poisson(1.5, (n, p))


@pytest.mark.parametrize("kind", ["continuous", "counts", "sparse"])
@pytest.mark.parametrize(
    ("n_groups", "method"), [(2, "auto"), (2, "permutation"), (2, "bound"), (5, "auto"), (5, "bound")]
)
def test_null_columns_hold_the_level(kind, n_groups, method):
    rng, p = np.random.default_rng(5), 20_000
    labels = labels_for(rng, 300, n_groups)
    pvalue = gpuks.ks_test(null_columns(rng, 300, p, kind), labels, method=method).pvalue
    for level in (0.001, 0.01, 0.05, 0.3):
        # The columns share their permutations, whose own error comes on top of the columns'.
        shared_error = 0 if method == "bound" or (n_groups, method) == (2, "auto") else 1 / min(400, level * 9999)
        error = level * math.sqrt(1 / (p * level) + shared_error)
        assert (pvalue <= level).mean() <= level + 3 * error
    assert (pvalue <= 0.05).mean() > (0.002 if method == "bound" else 0.025)


@pytest.mark.parametrize("kind", ["continuous", "counts", "sparse"])
@pytest.mark.parametrize("sizes", [(30, 40, 50), (5, 60, 90), (12, 14, 20, 25)])
def test_the_bound_lies_above_the_exact_value_and_near_it(kind, sizes):
    rng = np.random.default_rng(6)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    X = null_columns(rng, labels.size, 40, kind) * rng.choice([-1, 1], 40)
    X = X + (labels == 1)[:, None] * (rng.random(X.shape) < np.linspace(0, 0.9, 40)) * rng.integers(1, 4, X.shape)
    exact, bound = (gpuks.ks_test(X, labels, method=method).log10_pvalue for method in ("exact", "bound"))
    assert (bound >= exact).all()
    assert np.median(bound - exact) < 1


@pytest.mark.parametrize("kind", ["binary", "0/1/2", "Poisson"])
@pytest.mark.parametrize("sizes", [(40, 90, 120), (60, 60, 60), (6, 180, 260), (2, 300, 300)])
def test_on_few_values_the_bound_is_near_the_exact_value_even_beside_a_tiny_group(kind, sizes):
    exact, factor = looseness.excess(gpuks.ks_test, *workloads.discrete(1, kind, sizes, 200))
    small = factor[exact < -3]
    assert small.size >= 10
    assert 1 <= np.median(small) <= 1.5
    assert small.max() <= 4


@pytest.mark.filterwarnings("ignore:group 0")
def test_a_tiny_group_does_not_hide_a_binary_column():
    labels = np.repeat(np.arange(3), [3, 300, 300])
    X = np.random.default_rng(9).random((603, 10_000)) < 0.45
    X[:, 0] = np.arange(603) >= 333
    result, exact = gpuks.screen(X, labels), gpuks.ks_test(X[:, 0], labels, method="exact").pvalue[0]
    assert exact <= result.pvalue[0] < 1.5 * exact < 1e-60
    assert result.selected.tolist() == [0]


@pytest.mark.parametrize("sizes", [(20, 40, 60) * 6, (20_000, 9000, 5000)], ids=["many groups", "long"])
def test_halved_paths_give_the_tail_of_plain_shuffles(sizes):
    """A binary column's null is one multivariate hypergeometric draw."""
    rng, labels = np.random.default_rng(10), np.repeat(np.arange(len(sizes)), sizes)
    X, sizes = rng.random((labels.size, 30)) < np.linspace(0.03, 0.97, 30), np.bincount(labels)
    result = gpuks.ks_test(X, labels, method="permutation")
    gaps = [np.ptp(rng.multivariate_hypergeometric(sizes, ones, 8000) / sizes, axis=1) for ones in X.sum(axis=0)]
    expected = np.mean(gaps >= result.statistic[:, None] - 1e-12, axis=1)
    error = np.sqrt(expected * (1 - expected) * (expected / 400 + 2 / 8000)) + 1e-3
    assert (np.abs(result.pvalue - expected) < 4 * error).all()


def test_auto_continues_below_the_permutation_floor():
    rng = np.random.default_rng(7)
    labels = np.repeat(np.arange(6), 40)
    X = rng.normal(size=(240, 30_000))
    X[:40, :20] += 2.5
    result = gpuks.screen(X, labels, correction="holm")
    assert result.selected.tolist() == list(range(20))
    assert set(result.method[:20]) == {"bound"}
    assert gpuks.ks_test(X[:, :20], labels, method="permutation").pvalue.tolist() == [1e-4] * 20


def test_auto_is_exact_for_two_groups_of_many_rows():
    rng = np.random.default_rng(8)
    X, labels = rng.normal(size=(50_000, 2)).round(3), rng.random(50_000) < 0.4
    assert set(gpuks.ks_test(X, labels).method) == {"exact"}


def test_exact_is_refused_past_its_limit():
    with pytest.raises(ValueError, match=r'too large for method="exact".*50,000,000 lattice states'):
        gpuks.ks_test(np.arange(1000), np.arange(1000) % 5, method="exact")


def test_golub_keeps_the_known_numbers_of_genes(backend):
    X, labels = golub()
    kept = [
        gpuks.screen(X, labels, correction=name, backend=backend).selected.size for name in ("none", "bonferroni", "bh")
    ]
    assert kept == [1383, 38, 436]
