"""The paper's bounds against values worked by hand, and in seeded simulation."""

import math

import numpy as np
import pytest
from scipy import stats

import gpuks
from gpuks import bounds

N_MIN, ACTIVE, INACTIVE, SHIFT, TRIALS = 400, 3, 7, 1.0, 300
SEPARATION = bounds.normal_shift_separation(SHIFT)
TRUTH = np.r_[np.full(ACTIVE, SEPARATION), np.zeros(INACTIVE)]


def simulate(n_min, mislabelled=0):
    """(trials, columns) statistics. Trials lie side by side in one matrix, as they share their labels."""
    labels = np.repeat([0, 1], n_min)
    X = np.random.default_rng(0).normal(size=(labels.size, TRIALS, TRUTH.size))
    X[n_min:, :, :ACTIVE] += SHIFT
    labels[n_min - mislabelled : n_min + mislabelled] ^= 1
    return gpuks.ks_statistic(X.reshape(labels.size, -1), labels).reshape(TRIALS, -1)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (bounds.uniform_radius(200, 3, 50, 0.1), math.sqrt(math.log(3000) / 100)),
        (bounds.uniform_tail(200, 3, 50, bounds.uniform_radius(200, 3, 50, 0.1)), 0.1),
        (bounds.uniform_tail(2, 3, 50, 0.1), 1),
        (bounds.false_inclusion(200, 3, 40, 0.3), 240 * math.exp(-9)),
        (bounds.false_omission(200, 3, 10, 0.7, 0.3), 60 * math.exp(-16)),
        (bounds.exact_recovery(200, 3, 10, 40, 0.7, 0.3), 1 - 240 * math.exp(-9) - 60 * math.exp(-16)),
        (bounds.excess_bayes_risk(200, 3, 10, 0.7, 0.3, max_loss=2), 120 * math.exp(-16)),
        (bounds.expected_false_keeps(5000, 0.05), 250),
        (bounds.false_keeps_tail(5000, 100), 2 * math.exp(-4)),
        (bounds.label_error_widening(0.2), 1),
        (bounds.bootstrap_radius(200, 50, 0.1), math.sqrt(math.log(1000) / 400)),
        (bounds.bootstrap_rank_recovery(200, 50, 0.3), 1 - 100 * math.exp(-9)),
        (bounds.bootstraps_for_gap(50, 0.5, 0.1), math.ceil(8 * math.log(1000))),
        (bounds.adi_error(10, 2, 1, 0.1, agreement_weight=0.2), 0.02 + 0.8 * 5 / 8),
        (bounds.normal_shift_separation(-1.2, 2), 2 * stats.norm.cdf(0.3) - 1),
    ],
)
def test_formulas(value, expected):
    assert value == pytest.approx(expected, rel=1e-12)


def test_concentration_and_screening_errors():
    statistic = simulate(N_MIN)
    assert statistic[:, :ACTIVE].mean() == pytest.approx(SEPARATION, abs=0.025)
    errors = np.abs(statistic - TRUTH).max(axis=1)
    assert (errors > bounds.uniform_radius(N_MIN, 2, TRUTH.size, 0.5)).mean() <= 0.5
    for threshold in (0.14, 0.19, 0.25):
        included, omitted = (
            (statistic[:, ACTIVE:] > threshold).any(1),
            (statistic[:, :ACTIVE] <= threshold).any(1),
        )
        assert (errors > threshold).mean() <= bounds.uniform_tail(N_MIN, 2, TRUTH.size, threshold) < 1
        assert included.mean() <= bounds.false_inclusion(N_MIN, 2, INACTIVE, threshold) < 1
        assert omitted.mean() <= bounds.false_omission(N_MIN, 2, ACTIVE, SEPARATION, threshold) < 1
        assert (
            (~included & ~omitted).mean()
            >= bounds.exact_recovery(N_MIN, 2, ACTIVE, INACTIVE, SEPARATION, threshold)
            > 0
        )

        # With k of the active columns, the Bayes error of two normal classes is Phi(-shift sqrt(k) / 2).
        risk = stats.norm.cdf(-SHIFT * np.sqrt(np.r_[ACTIVE, (statistic[:, :ACTIVE] > threshold).sum(1)]) / 2)
        assert (risk[1:] - risk[0]).mean() <= bounds.excess_bayes_risk(N_MIN, 2, ACTIVE, SEPARATION, threshold)


@pytest.mark.parametrize("label_error", [0, 0.01])
def test_the_group_size_for_recovery_is_the_least_and_is_enough(label_error):
    size = bounds.group_size_for_recovery(2, TRUTH.size, SEPARATION, 0.1, label_error=label_error)
    radius, smaller = (
        bounds.uniform_radius(n, 2, TRUTH.size, 0.1) + bounds.label_error_widening(label_error)
        for n in (size, size - 1)
    )
    assert 2 * radius < SEPARATION <= 2 * smaller
    statistic = simulate(size, int(label_error * size / 2))
    assert ((statistic > radius) == (TRUTH > 0)).all(axis=1).mean() >= 0.9


def test_mislabelling_moves_a_statistic_by_less_than_the_widening():
    moved = np.abs(simulate(N_MIN, mislabelled=10) - simulate(N_MIN)).max()
    assert 0.02 < moved <= bounds.label_error_widening(20 / N_MIN)


def test_false_keeps_at_a_fixed_level_and_under_bonferroni():
    X = np.random.default_rng(1).normal(size=(199, 100 * TRIALS))
    pvalue = gpuks.ks_test(X, np.arange(199) % 2).pvalue.reshape(TRIALS, 100)
    keeps, expected = (pvalue <= 0.2).sum(axis=1), bounds.expected_false_keeps(100, 0.2)
    assert 0.9 * expected < keeps.mean() < expected + 3 * keeps.std() / math.sqrt(TRIALS)
    assert 0 < (np.abs(keeps - expected) >= 9).mean() <= bounds.false_keeps_tail(100, 9) < 1
    assert (pvalue.min(axis=1) <= 0.2 / 100).mean() <= 0.2 + 3 * math.sqrt(0.16 / TRIALS)


def test_the_adi_error_bound_covers_every_perturbation():
    rng = np.random.default_rng(2)
    for _ in range(500):
        support, ancestry = rng.random((2, 40)) < 0.6
        wrong = rng.random((2, 40)) < 0.08
        found_support, found_ancestry = support ^ wrong[0], ancestry ^ wrong[1]
        error = abs(found_ancestry[found_support].mean() - ancestry[support].mean())
        assert error <= bounds.adi_error(support.sum(), *wrong.sum(axis=1), agreement_weight=0) + 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.uniform_radius(0, 2, 5, 0.1), "n_min"),
        (lambda: bounds.uniform_radius(9, 2, 5, 1), "eta"),
        (lambda: bounds.false_omission(9, 2, 5, 0.2, 0.3), "below separation"),
        (lambda: bounds.group_size_for_recovery(2, 5, 0.2, 0.1, label_error=0.1), "no group size is enough"),
        (lambda: bounds.adi_error(3, 3, 0), "below n_active"),
        (lambda: bounds.normal_shift_separation(1, 0), "sigma"),
    ],
)
def test_arguments_outside_a_theorem_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
