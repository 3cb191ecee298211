"""Two-group tails on columns too long to count a row at a time, and their independence of each other."""

import math

import numpy as np
import pytest
from scipy import sparse

import gpuks
from gpuks._backends import interface
from gpuks._backends.cpu.tails.tail_walk import small_tails
from tests.data import assert_close_pvalues
from tests.tails.cases import one_test, open_backend, random_run_ends, run_primitive

CPU = open_backend("cpu")


def counted_by_runs(n1, n2, numerator, run_ends):
    """The log tail in Python integers, a run at a time."""
    n, t, paths = n1 + n2, 0, np.array([1], object)
    for end in run_ends.tolist():
        ways = np.array([math.comb(end - t, k) for k in range(min(n1, end - t) + 1)], object)
        paths, t = np.convolve(paths, ways)[: n1 + 1], end
        paths[np.abs(np.arange(paths.size) * n - t * n1) >= numerator] = 0
    total = math.comb(n, n1)
    return math.log(total - paths[n1]) - math.log(total) if total > paths[n1] else -math.inf


def some_numerator(rng, n1, n, run_ends, deep):
    """One that can be reached: some standard deviations out, or anywhere up to the largest."""
    ends = np.array([n // 2]) if run_ends is None else run_ends
    t = int(ends[np.argmax(ends * (n - ends))])
    largest = max(abs(k * n - t * n1) for k in (min(t, n1), max(t - n + n1, 0)))
    deviation = math.sqrt(t * (1 - t / n) * n1 * (n - n1))
    return max(int(largest * rng.random() if deep else min(largest, deviation * rng.uniform(0.3, 7))), 1)


def test_small_groups_in_long_runs_match_counted_paths():
    rng = np.random.default_rng(0)
    for _ in range(200):
        n, n1 = int(10 ** rng.uniform(3, 6.3)), int(50 ** rng.random())
        inner = np.ceil((n - 1) * rng.random(int(60 ** rng.random())) ** rng.choice([1, 4])).astype(np.int64)
        ends = np.unique(np.r_[inner if rng.random() < 0.5 else n - inner, n])
        case = n1, n - n1, some_numerator(rng, n1, n, ends, rng.random() < 0.3), ends
        test, expected = one_test(case[2] / (n1 * (n - n1)), case[:2], ends), counted_by_runs(*case)
        assert CPU.exact_tails(test)[0] == pytest.approx(expected, abs=1e-9), case
        assert run_primitive(CPU, "two_group_bounds", test)[0] >= expected - 1e-12, case


def random_tests(rng, count, largest, deep):
    tests = []
    for _ in range(count // 4):
        n = int(10 * (largest / 10) ** rng.random())
        n1 = max(int((n / 2) ** rng.random() if rng.random() < 0.5 else n / 2 * rng.random()), 1)
        for _ in range(4):
            ends = random_run_ends(rng, n)
            numerator = some_numerator(rng, n1, n, ends, rng.random() < deep)
            tests.append(one_test(numerator / (n1 * (n - n1)), [n1, n - n1], ends))
    return tests


def test_a_tail_does_not_depend_on_the_others_in_its_call():
    tests = random_tests(np.random.default_rng(1), 600, 30_000, deep=0.1)
    alone = [CPU.exact_tails(test)[0] for test in tests]
    assert CPU.exact_tails(interface.Tests.join(tests)).tolist() == alone


def test_staying_inside_and_first_leaving_add_up_to_one():
    """The walks for the bulk and that for the tail share no arithmetic."""
    tests = interface.Tests.join(random_tests(np.random.default_rng(2), 200, 300_000, deep=0))
    by_exits = small_tails(tests, np.zeros(1, np.uint8))
    np.testing.assert_allclose(CPU.exact_tails(tests), by_exits, rtol=0, atol=1e-9)


def test_the_bound_holds_at_any_depth():
    tests = interface.Tests.join(random_tests(np.random.default_rng(3), 400, 100_000, deep=1))
    exact = CPU.exact_tails(tests)
    assert exact[exact > -np.inf].min() < -5000
    assert (run_primitive(CPU, "two_group_bounds", tests) >= exact).all()


@pytest.mark.parametrize("reference", [None, 0, 3])
def test_the_run_ends_that_a_contrast_keeps_give_the_whole_columns_tail(reference):
    rng = np.random.default_rng(4)
    labels = rng.permutation(np.repeat(np.arange(7), [70_000, 1, 2, 9, 60, 700, 4000]))
    X = rng.normal(size=(labels.size, 8)) + 0.4 * np.outer(labels % 2, np.arange(8) % 3)
    X[:, 2:4], X[:, 4], X[:, 5] = X[:, 2:4].round(2), X[:, 4].round(), X[:, 5] > 2
    X *= rng.random(X.shape) < [1, 0.3, 1, 0.05, 1, 1, 0.01, 0.9]
    result = gpuks.markers(sparse.csc_array(X), labels, reference=reference, method="exact")
    for group, log10_pvalue in zip(result.groups, result.log10_pvalue, strict=True):
        rows = np.isin(labels, range(7) if reference is None else [group, reference])
        assert_close_pvalues(log10_pvalue, gpuks.ks_test(X[rows], labels[rows] == group).log10_pvalue, "log10_pvalue")


def test_nine_digits_where_the_walks_meet():
    """One minus the chance of staying inside loses most where steps of several rows repeat thousands of times."""
    rng, tests = np.random.default_rng(0), []
    for n1 in rng.integers(700, 3200, 120):
        ends = np.unique(np.r_[rng.integers(rng.integers(12_000), 20_000, rng.integers(800, 4000)), 20_000])
        deviation = math.sqrt(n1 * (20_000 - n1) * 5000)
        tests.append(one_test(int(rng.uniform(3.9, 4.4) * deviation) / (n1 * (20_000 - n1)), [n1, 20_000 - n1], ends))
    tests = interface.Tests.join(tests)
    expected = small_tails(tests, np.zeros(1, np.uint8))
    assert np.count_nonzero((expected > math.log(1e-4)) & (expected < math.log(4e-4))) > 20
    np.testing.assert_allclose(CPU.exact_tails(tests), expected, rtol=0, atol=7e-10)
