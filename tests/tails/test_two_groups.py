import math

import numpy as np
import pytest

from tests.reference import two_group_log_tail
from tests.tails.cases import one_test, open_backend, random_run_ends, run_primitive

CPU, ORACLE = open_backend("cpu"), open_backend("numpy")


def run(backend, primitive, n1, n2, numerator, run_ends=None):
    return run_primitive(backend, primitive, one_test(numerator / (n1 * n2), [n1, n2], run_ends))[0]


def random_case(rng, largest):
    """Group sizes, a numerator from the bulk to the far tail, and one of several kinds of ties."""
    n = int(rng.integers(2, largest))
    n1 = max(1, int(n / 2 * rng.random() ** rng.choice([0.1, 1, 3])))
    ends = random_run_ends(rng, n)
    numerator = max(1, int(n1 * (n - n1) * rng.random() ** rng.choice([1, 2, 3])))
    return n1, n - n1, numerator, ends


@pytest.mark.parametrize(("largest", "cases"), [(12, 400), (80, 600), (500, 400), (2500, 40)])
def test_walks_and_bounds_agree_with_counted_paths(largest, cases):
    rng = np.random.default_rng(largest)
    for _ in range(cases):
        case = random_case(rng, largest)
        expected = two_group_log_tail(*case)
        assert run(CPU, "exact_tails", *case) == pytest.approx(expected, abs=2e-10), case
        assert run(CPU, "two_group_bounds", *case) >= expected - 1e-12, case


@pytest.mark.parametrize(("largest", "cases"), [(12, 200), (80, 200), (500, 100), (5000, 12)])
@pytest.mark.parametrize("primitive", ["exact_tails", "two_group_bounds"])
def test_the_cpu_agrees_with_the_oracle(primitive, largest, cases):
    rng = np.random.default_rng(largest + 1)
    for _ in range(cases):
        case = random_case(rng, largest)
        assert run(CPU, primitive, *case) == pytest.approx(run(ORACLE, primitive, *case), rel=1e-13, abs=1e-9), case


@pytest.mark.parametrize("half", [5_000, 60_000])
@pytest.mark.parametrize("deviations", [1.5, 4, 6, 9, 40, 90])
def test_equal_groups_match_the_reflection_formula(half, deviations):
    rows = int(deviations * math.sqrt(half / 2))
    reflections = range(1, min(half // rows, 8) + 1)
    paths = 2 * sum((-1) ** (j + 1) * math.comb(2 * half, half - j * rows) for j in reflections)
    expected = math.log(paths) - math.log(math.comb(2 * half, half))
    assert run(CPU, "exact_tails", half, half, rows * half) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("non_zeros", [300, 2_000, 20_000])
@pytest.mark.parametrize("deviations", [3, 5, 10])
def test_the_bound_stays_close_on_mostly_zero_columns(non_zeros, deviations):
    n1, n2 = 2_000, 18_000
    ends = np.arange(max(20_000 - non_zeros, 1), 20_001)
    t = min(non_zeros, 10_000)
    numerator = int(deviations * 20_000 * math.sqrt(0.09 * t * (1 - t / 20_000)))
    case = (n1, n2, numerator, ends)
    assert 1 <= math.exp(run(CPU, "two_group_bounds", *case) - run(CPU, "exact_tails", *case)) < 5
