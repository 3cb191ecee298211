import numpy as np
import pytest

from tests.tails.cases import one_test, open_backend, random_run_ends

CPU, ORACLE = open_backend("cpu"), open_backend("numpy")


def random_test(rng, most_groups, largest):
    sizes = rng.integers(1, largest, rng.integers(3, most_groups + 1))
    a, b = rng.choice(sizes, 2, replace=False)
    statistic = max(int(a * b * rng.random() ** rng.choice([0.5, 1, 2])), 1) / (a * b)
    return one_test(statistic, sizes, random_run_ends(rng, sizes.sum()))


@pytest.mark.parametrize(("most_groups", "largest", "cases"), [(5, 6, 100), (4, 14, 60), (3, 60, 40)])
def test_the_lattice_agrees_with_the_oracle_and_lies_under_the_bound(most_groups, largest, cases):
    rng = np.random.default_rng(largest)
    for _ in range(cases):
        test = random_test(rng, most_groups, largest)
        exact = CPU.lattice_tails(test)
        np.testing.assert_allclose(exact, ORACLE.lattice_tails(test), rtol=0, atol=1e-9, err_msg=str(test))
        assert not CPU.several_group_bounds(test) < exact, test


@pytest.mark.parametrize(("most_groups", "largest", "cases"), [(5, 12, 100), (6, 80, 60), (3, 900, 30)])
def test_the_bound_agrees_with_the_oracle(most_groups, largest, cases):
    rng = np.random.default_rng(largest)
    for _ in range(cases):
        test = random_test(rng, most_groups, largest)
        found, wanted = (backend.several_group_bounds(test) for backend in (CPU, ORACLE))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9, err_msg=str(test))
