"""What "auto" gives two groups in long columns, against method="exact", and permutations that stop early."""

import numpy as np
import pytest
from scipy import sparse, special, stats

import gpuks
from bench import precision, workloads
from gpuks._backends.interface import TieSummary
from gpuks._backends.oracle.backend import OracleBackend, OracleBlock
from gpuks._calibration import limit_law
from gpuks._calibration.methods import Calibration
from gpuks._calibration.permutation import permute_or_bound
from tests.data import assert_same_result


def long_study(seed, n=12_000, p=6):
    """Four unequal groups, of which one is shifted by more in each column. Most cells are zero."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(4, n, p=[0.86, 0.1, 0.03, 0.01])
    X = rng.normal(size=(n, p)) + np.outer(labels == 1, np.linspace(0, 2, p) ** 2)
    return sparse.csc_array(X.round(2) * (rng.random((n, p)) < 0.03)), labels


@pytest.mark.parametrize("workload", [workloads.cells, workloads.tissue, workloads.raw_counts, workloads.both_signs])
def test_the_same_discoveries_as_exact_values(workload):
    found = precision.compare(*workload(1, n=15_000, p=400))
    assert found.methods == {"exact", "bound", "asymptotic"}
    assert found.under_exact == 0
    assert min(found.kept_by_bh, found.kept_by_holm) >= 0.98
    assert min(found.large_within, found.deep_within) >= 0.99


@pytest.mark.parametrize("reference", [None, 0])
def test_all_backends_choose_alike(backend, reference):
    X, labels = long_study(0)
    expected = gpuks.markers(X, labels, reference=reference, backend="numpy")
    assert set(expected.method.ravel()) == {"exact", "bound", "asymptotic"}
    assert_same_result(gpuks.markers(X, labels, reference=reference, backend=backend), expected)


@pytest.mark.parametrize("reference", [None, 0])
def test_a_column_gets_the_same_alone_dense_or_in_a_small_budget(reference):
    X, labels = long_study(1, p=40)
    expected = gpuks.markers(X, labels, reference=reference)
    assert_same_result(gpuks.markers(X.toarray(), labels, reference=reference), expected)
    assert_same_result(gpuks.markers(X.tocsr(), labels, reference=reference, max_memory=200_000), expected)
    alone = gpuks.markers(X[:, [7]], labels, reference=reference, groups=[2])
    assert alone.pvalue.item() == expected.pvalue[expected.groups == 2, 7].item()


@pytest.mark.parametrize(("call", "rows"), [(gpuks.markers, 10_000), (gpuks.ks_test, 100_000)])
def test_columns_up_to_the_stated_length_stay_exact(call, rows):
    X, labels = np.random.default_rng(2).normal(size=(rows + 1, 2)), np.arange(rows + 1) % 3 == 0
    assert set(call(X[:-1], labels[:-1]).method.ravel()) == {"exact"}
    assert "exact" not in call(X, labels).method


def test_a_high_level_keeps_the_limit_law_away_from_its_cut():
    X, labels = workloads.cells(0, 15_000, 200)
    usual, lenient = (gpuks.screen(X, labels % 3, compare="rest", alpha=alpha) for alpha in (0.05, 0.15))
    assert 0.3 < usual.pvalue[usual.method == "asymptotic"].min() < 0.9
    assert lenient.pvalue[lenient.method == "asymptotic"].min() > 0.9


@pytest.mark.parametrize("kind", ["sparse", "counts", "missing"])
def test_null_columns_hold_the_level(kind):
    rng, n, p = np.random.default_rng(3), 12_000, 700
    labels = rng.choice(12, n, p=np.geomspace(1, 100, 12) / np.geomspace(1, 100, 12).sum())
    X = rng.poisson(rng.lognormal(-1.5, 2, p), (n, p)).astype(np.float32)
    if kind != "counts":
        X = np.log1p(X * rng.integers(1, 300, (n, 1))) * rng.choice([-1, 1, 1], X.shape)
    if kind == "missing":
        X[rng.random(X.shape) < 0.5 * (labels[:, None] == 10)] = np.nan
    result = gpuks.markers(X, labels, nan_policy="omit")
    assert np.mean(result.method == "asymptotic") > 0.02
    for level in (0.001, 0.01, 0.05, 0.1):
        assert np.count_nonzero(result.pvalue <= level) <= stats.binom.isf(0.002, result.pvalue.size, level)
    assert np.mean(result.pvalue <= 0.05) > 0.03


def test_without_ties_the_limit_law_is_kolmogorovs():
    rows, scaled = np.full(30, 10**8), np.linspace(0.45, 1.5, 30)
    found = limit_law.pvalues(scaled / 5000, rows // 2, rows, TieSummary.untied(rows))
    np.testing.assert_allclose(found, special.kolmogorov(scaled), rtol=0.001)


def test_run_ends_are_listed_only_for_the_tests_that_read_them(monkeypatch):
    listed, original = [], OracleBlock.binding_run_ends

    def spy(block, contrasts, statistic):
        listed.append(statistic.T >= 0)
        return original(block, contrasts, statistic)

    monkeypatch.setattr(OracleBlock, "binding_run_ends", spy)
    result = gpuks.markers(*long_study(0), reference=0, backend="numpy", n_jobs=1)
    np.testing.assert_array_equal(np.hstack(listed), result.method == "exact")


def test_equal_tests_are_solved_once(monkeypatch):
    solved, original = [], OracleBackend.exact_tails
    monkeypatch.setattr(OracleBackend, "exact_tails", lambda own, tests: solved.append(tests) or original(own, tests))
    # The first three have the same statistic and ties. The last has the same statistic only.
    X = np.array([[0, 0, 1, 2, 2, 3], [5, 5, 6, 7, 7, 9], [0, 0, 1, 2, 3, 2], [0, 1, 1, 2, 2, 3]]).T
    np.testing.assert_allclose(gpuks.ks_test(X, list("aaabbb"), backend="numpy").pvalue, 0.1)
    assert [tests.statistic.size for tests in solved] == [2]


def simulated_pvalues(true, calibration):
    """With the permutations that each test was given."""
    rng, drawn = np.random.default_rng(4), np.zeros(true.size, int)

    def draw(chosen, words):
        drawn[chosen] += 32 * len(words)
        reached = rng.random((chosen.size, 32 * len(words)), np.float32) < true[chosen, None]
        return np.packbits(reached, axis=1).view(np.uint32)

    return permute_or_bound(true.size, calibration, draw, lambda chosen: np.log(true[chosen])).pvalue, drawn


def test_early_stops_are_valid_quick_and_leave_small_pvalues_accurate():
    true = (np.arange(30_000) + 1) / 30_000
    found, drawn = simulated_pvalues(true, Calibration("auto", 9999, 0))
    for level in np.unique(found)[::20]:
        assert np.mean(found <= level) <= level + 0.003
    assert np.median(drawn[true > 0.35]) == 64
    assert np.std(np.log(found / true)[(true > 0.01) & (true < 0.05)]) < 0.08


def test_a_high_level_gets_no_early_stop_near_its_cut():
    found, _ = simulated_pvalues(np.full(500, 0.2), Calibration.checked("auto", 9999, 0, alpha=0.2))
    assert np.std(np.log(found)) < 0.07
