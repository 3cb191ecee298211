"""The tail kernels on the emulator, or on a GPU."""

import math

import numpy as np
import pytest

from gpuks._backends import interface
from gpuks._backends.cuda import tails
from tests.tails.cases import one_test, open_backend, random_run_ends, run_primitive

pytestmark = pytest.mark.parametrize("backend", ["cuda"], indirect=True)


def random_tests(rng, count, n_groups, largest):
    """From the bulk to the far tail, with every kind of ties."""
    parts = []
    for _ in range(count):
        sizes = np.maximum((largest * rng.random(n_groups) ** rng.choice([0.3, 1, 3])).astype(int), 1)
        sizes[1] = sizes[rng.integers(2)]
        statistic = int(sizes[0] * sizes[1] * rng.random() ** rng.choice([1, 2, 3]) + 0.5) / (sizes[0] * sizes[1])
        parts.append(one_test(statistic, sizes, random_run_ends(rng, sizes.sum())))
    return interface.Tests.join(parts)


@pytest.mark.parametrize(("largest", "count"), [(7, 150), (50, 150), (400, 80), (2000, 12)])
@pytest.mark.parametrize("primitive", ["exact_tails", "two_group_bounds"])
def test_two_groups_agree_with_the_oracle(backend, primitive, largest, count):
    tests = random_tests(np.random.default_rng(largest), count, 2, largest)
    found, wanted = (run_primitive(open_backend(name), primitive, tests) for name in (backend, "numpy"))
    np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=1e-9)


@pytest.mark.parametrize("step", [1, 7])
def test_the_far_tail_agrees_with_the_oracle(backend, step):
    ends = np.arange(step, 2101, step)
    tests = interface.Tests.join([one_test(gap, [900, 1200], ends) for gap in (0.5, 0.75, 0.9, 1.0)])
    found, wanted = (open_backend(name).exact_tails(tests) for name in (backend, "numpy"))
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)
    assert wanted[0] > math.log(1e-300) > wanted[2] > -np.inf


@pytest.mark.parametrize(("n_groups", "largest", "count"), [(3, 12, 40), (5, 80, 25), (3, 900, 12)])
def test_several_groups_agree_with_the_oracle(backend, n_groups, largest, count):
    tests = random_tests(np.random.default_rng(largest), count, n_groups, largest)
    found, wanted = (open_backend(name).several_group_bounds(tests) for name in (backend, "numpy"))
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize("primitive", ["exact_tails", "two_group_bounds"])
def test_long_sparse_columns_agree_with_the_cpu(backend, primitive):
    ends = np.arange(2_996_000, 3_000_001, 2)
    tests = interface.Tests.join([one_test(gap, [60_000, 2_940_000], ends) for gap in (2e-4, 7e-4, 2e-3, 2e-2)])
    found, wanted = (run_primitive(open_backend(name), primitive, tests) for name in (backend, "cpu"))
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)


def test_the_longest_walks_go_to_the_host(backend, monkeypatch):
    tests = random_tests(np.random.default_rng(0), 40, 2, 60)
    monkeypatch.setattr(tails, "MOST_GATES", 20)
    assert 0 < (tails.count_gates(tests) > 20).mean() < 1
    found, wanted = (open_backend(name).exact_tails(tests) for name in (backend, "numpy"))
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)
