"""Seeded studies of pure noise, and the argument for "auto"."""

import numpy as np
import pytest
from scipy import stats

import gpuks
from bench import levels
from gpuks._calibration.methods import BOUND, Calibration
from gpuks._calibration.permutation import Tally, permute_or_bound


def unevenly_missing(rng, sizes, rates, p):
    """Noise, of which every second column lacks cells at each group's own rate."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(labels.size, p))
    X[:, ::2][rng.random(X[:, ::2].shape) < np.take(rates, labels)[:, None]] = np.nan
    return X, labels


@pytest.mark.parametrize(("sizes", "rates"), [((20, 80), (0.5, 0.1)), ((12, 16, 20), (0.6, 0.1, 0))])
def test_maxt_holds_its_level_where_one_group_lacks_more_cells(sizes, rates):
    rng, studies = np.random.default_rng(0), 200
    options = {"correction": "maxt", "n_permutations": 399, "nan_policy": "omit"}
    errors = sum(
        gpuks.screen(*unevenly_missing(rng, sizes, rates, 40), random_state=seed, **options).selected.size > 0
        for seed in range(studies)
    )
    assert 2 <= errors <= levels.most_by_chance(studies)


def test_under_maxt_missing_cells_make_noise_no_more_stable_than_holm_does():
    X, labels = unevenly_missing(np.random.default_rng(1), (20, 80), (0.5, 0.1), 200)
    options = {"n_permutations": 999, "nan_policy": "omit"}
    by_maxt, by_holm = (gpuks.stability(X, labels, correction=name, **options).frequency for name in ("maxt", "holm"))
    assert by_maxt[::2].mean() == pytest.approx(by_holm[::2].mean(), rel=0.05)
    assert 0 < by_maxt.mean() < 0.05


def test_holm_and_bh_hold_their_level_at_the_default_seed_over_a_hundred_designs():
    designs, studies = levels.designs(100, 60), 120
    counts = np.array(
        [levels.false_keeps(levels.null_pvalues(sizes, (studies, 25), seed)) for seed, sizes in enumerate(designs)]
    )
    assert counts.max() <= levels.most_by_chance(studies, len(designs))
    assert counts.mean(axis=0).min() / studies > 0.02
    assert counts.sum(axis=0).max() <= levels.most_by_chance(studies * len(designs))


def test_holm_holds_its_level_over_500_columns_at_the_default_seed():
    pvalue = levels.null_pvalues((52, 90, 103, 180), (200, 500), 0)
    assert 0 < max(levels.false_keeps(pvalue)) <= levels.most_by_chance(200)


def test_a_small_pvalue_is_the_same_for_every_seed_and_never_under_the_exact_one():
    labels = np.repeat(np.arange(3), [60, 70, 80])
    X = np.random.default_rng(2).normal(size=(210, 150)) + np.outer(labels == 1, np.linspace(0.2, 1.1, 150))
    exact = gpuks.ks_test(X, labels, method="exact").pvalue
    found = np.array([gpuks.ks_test(X, labels, random_state=seed).pvalue for seed in range(8)])
    small = found <= 0.005
    assert 0.3 < small.mean() < 0.8
    assert (found >= exact)[small].all()
    assert np.ptp(found[:, exact < 0.002], axis=0).max() == 0
    # Any other stands for 50 exceedances or more.
    assert np.abs(np.log(found / exact))[~small].max() < 4 / np.sqrt(50)


@pytest.mark.parametrize("n_permutations", [50, 99, 999, 9999])
def test_a_count_is_worth_the_chance_of_it_or_of_a_small_bound(n_permutations):
    """Given the true p-value, which is uniform, the exceedances are binomial. Its integral is a beta tail."""
    trials, counts = n_permutations + 1, np.arange(min(n_permutations + 1, 400))
    level, tally = 50 / trials, Tally(counts.size, n_permutations)
    tally.exceedances[:] = counts
    expected = level + stats.beta.sf(level, counts + 1, trials - counts).cumsum() / trials
    np.testing.assert_allclose(tally.pvalues(level), expected, rtol=1e-10)


@pytest.mark.parametrize("n_permutations", [19, 99, 999])
def test_auto_is_valid_even_with_a_bound_that_is_exact(n_permutations):
    rng, count = np.random.default_rng(3), 20_000
    true = (np.arange(count) + 1) / count

    def draw(chosen, words):
        reached = rng.random((chosen.size, 32 * len(words)), np.float32) < true[chosen, None]
        return np.packbits(reached, axis=1).view(np.uint32)

    found = permute_or_bound(count, Calibration("auto", n_permutations, 0), draw, lambda chosen: np.log(true[chosen]))
    assert set(found.method[found.pvalue < 50 / (n_permutations + 1)]) == {BOUND}
    for level in np.unique(found.pvalue)[::7]:
        assert np.mean(found.pvalue <= level) <= level + 0.003
