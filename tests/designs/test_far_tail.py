"""P-values from tilted permutations, against exact values and under the null."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse, stats

import gpuks
from bench import levels, looseness
from gpuks._calibration import far_tail, mixture
from tests.data import assert_same_result
from tests.designs.test_bound import graded_columns, stratified

pytestmark = pytest.mark.filterwarnings("ignore:.*lie far apart")


@pytest.mark.parametrize("name", looseness.KNOWN_TAILS)
def test_the_far_tail_is_close_to_the_exact_value(name):
    found, exact = looseness.KNOWN_TAILS[name](np.random.default_rng(0), 60)
    factor = (found / exact)[(exact > 1e-8) & (exact < 1e-3)]
    assert factor.size >= 15
    assert 0.8 < np.median(factor) < 1.3
    assert 1 / 3 < factor.min() <= factor.max() < 3


@pytest.mark.parametrize("steps", [None, 1], ids=["untied", "tied"])
def test_a_continuous_targets_tail_is_close_to_that_of_many_permutations(steps):
    rng = np.random.default_rng(0)
    y = rng.normal(size=60)
    X = rng.normal(size=(60, 150)) + 0.7 * y[:, None]
    X = X if steps is None else (steps * X).round()
    found = gpuks.screen_continuous(X, y).pvalue
    near = np.flatnonzero((found > 1e-4) & (found < 1e-3))[:12]
    counted = gpuks.screen_continuous(X[:, near], y, method="permutation", n_permutations=200_000).pvalue
    assert near.size == 12
    assert 0.75 < np.median(found[near] / counted) < 1.33


def test_a_gap_just_short_of_the_largest_is_sampled_too():
    """So few rows allow no gap as rare as most levels, whose samples would all be the most extreme arrangement."""
    labels, design = stratified((3, 5), (2, 6), (4, 4))
    X = graded_columns(labels, design["strata"], 300)
    exact = gpuks.ks_test(X, labels, **design, method="exact", n_permutations=200_000).pvalue
    factor = (gpuks.ks_test(X, labels, **design, n_permutations=999).pvalue / exact)[exact < 5e-3]
    assert factor.size > 100
    assert 0.5 < factor.min() <= factor.max() < 2


def test_a_long_target_with_many_cells_is_sampled_too():
    rng = np.random.default_rng(0)
    y = rng.normal(size=23_000)
    result = gpuks.screen_continuous(rng.normal(size=y.size) + 0.04 * y, y, n_permutations=999)
    assert result.method[0] == "permutation"
    assert 1e-9 < result.pvalue[0] < 1e-3


def assert_level(pvalue, *limits):
    for level in limits:
        least, most = stats.binom.interval(0.998, pvalue.size, level)
        assert least / 4 <= np.count_nonzero(pvalue <= level) <= most


@pytest.mark.parametrize("name", levels.FAR_DESIGNS)
def test_the_level_holds_at_one_in_ten_thousand(name):
    assert_level(levels.far_null(name, 200_000), 1e-3, 1e-4)


def test_the_observed_labels_own_weight_keeps_the_level_under_useless_tilts():
    """These tilts overshoot, so the other samples' weights add up to far too little."""
    labels, strata = np.arange(200) % 2, np.arange(200) // 50
    X, options = np.random.default_rng(0).normal(size=(200, 6000)), {"strata": strata, "n_permutations": 999}
    with mock.patch.object(mixture, "DEVIATES", np.full(5, 11.0)):
        assert np.count_nonzero(gpuks.ks_test(X, labels, **options).pvalue <= 1e-3) <= 14
        with mock.patch.object(far_tail.FarTail, "_draw", without_labels(far_tail.FarTail._draw)):
            assert np.count_nonzero(gpuks.ks_test(X, labels, **options).pvalue <= 1e-3) > 30


def without_labels(draw):
    return lambda self, cut, vectors: draw(self, cut, vectors._replace(given=np.full_like(vectors.given, -1)))


def test_harmless_strata_keep_the_plain_tests_power():
    rng, labels = np.random.default_rng(0), np.arange(200) % 2
    X = rng.normal(size=(200, 300)) + 0.78 * labels[:, None]
    plain, within = (gpuks.ks_test(X, labels, strata=own).pvalue <= 2.5e-6 for own in (None, rng.integers(4, size=200)))
    assert 0.3 < plain.mean() < 0.6
    assert within.sum() >= 0.8 * plain.sum()


def test_a_continuous_screen_keeps_what_its_permutations_do():
    kept = np.zeros(2)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        y, X = rng.normal(size=200), rng.normal(size=(200, 4000))
        X[:, :60] += 0.35 * y[:, None]
        kept += [np.sum(gpuks.screen_continuous(X, y, method=own).selected < 60) for own in ("auto", "permutation")]
    assert kept[0] >= 0.9 * kept[1] > 20


@pytest.mark.parametrize("blocks", [[(1, 1)] * 30, [(20, 35, 9), (12, 0, 15), (3, 3, 3), (0, 5, 0)]])
def test_the_oracle_and_sparse_input_draw_the_same_samples(blocks):
    labels, design = stratified(*blocks)
    X, options = graded_columns(labels, design["strata"], 12, largest=3), {**design, "n_permutations": 499}
    calls = [
        lambda X, **more: gpuks.ks_test(X, labels, **options, **more),
        lambda X, **more: gpuks.markers(X, labels, **options, reference=0, groups=[1], alternative="less", **more),
    ]
    for call in calls:
        result = call(X, backend="cpu")
        assert ((result.pvalue < 1e-3) & (result.method == "permutation")).any()
        assert_same_result(call(sparse.csc_array(X), backend="cpu"), result)
        assert_same_result(call(X, backend="numpy"), result)


def test_a_continuous_target_has_one_tail_on_every_backend(backend):
    rng = np.random.default_rng(0)
    y = rng.normal(size=40)
    X = rng.normal(size=(40, 4)) + 1.3 * y[:, None]
    X[:, 1], X[:, 2], X[::9, 3] = X[:, 1].round(), X[:, 2].clip(0), np.nan
    found, expected = (
        gpuks.screen_continuous(X, y, nan_policy="omit", n_permutations=999, backend=own) for own in (backend, "numpy")
    )
    assert ((expected.pvalue < 1e-3) & (expected.method == "permutation")).all()
    assert_same_result(found, expected)
