"""The slices, cuts and tilted samples of every backend against the oracle's, on awkward columns and designs."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse

from gpuks._backends.cuda import stratified_bounds, tilted_samples
from gpuks._backends.stratified import PairUrns
from gpuks._calibration import far_tail
from gpuks._calibration.methods import Calibration
from gpuks._design import Design, Sampling
from gpuks._device.queue import Queue
from gpuks._groups import Groups
from tests.tails.cases import open_backend

RNG = np.random.default_rng(0)
ROWS, NORMAL = np.arange(150), RNG.normal(size=150)
# Rows with these values weigh nothing, so some runs vanish. In the last column those are all the zeros.
IS_IDLE = (np.abs(NORMAL - 1) < 0.3) | (RNG.random(150) < 0.3)
X = np.column_stack(
    [
        NORMAL,
        (20 * NORMAL).round() * (np.abs(NORMAL) > 0.3),
        NORMAL.round().clip(max=0),
        np.where(NORMAL > -1, 2, (3 * NORMAL).round() + 4),
        NORMAL > 0.2,
        np.where(IS_IDLE, 0, (4 * NORMAL).round() + 0.5),
    ]
)
COLUMNS = np.arange(X.shape[1])
DESIGNS = {
    "two groups": (ROWS % 3 > 0, ROWS % 4, False),
    "one side": (ROWS % 5 > 0, ROWS // 60, True),
    "more blocks than lanes": (ROWS % 2, ROWS // 3, False),
    "blocks that lack a group": (np.where(ROWS < 50, ROWS % 2, ROWS % 4), ROWS // 25, False),
}


def design_of(labels, strata, is_one_sided):
    count = int(labels.max()) + 1
    return Design.of(Groups(np.where(IS_IDLE, count, labels).astype(np.uint16), count), Sampling(strata), is_one_sided)


def tail_of(backend, tail, values, columns, statistics):
    own = open_backend(backend)
    return tail.pvalues(own.sort(values), columns, statistics, own).pvalue


@pytest.fixture(autouse=True)
def few_samples_and_no_ceiling(monkeypatch):
    monkeypatch.setattr(far_tail, "MOST_SAMPLES", 128)
    monkeypatch.setattr(far_tail, "SHARED_FACTOR", 2)
    monkeypatch.setattr(far_tail, "highest_sampled", lambda _: np.inf)


@pytest.mark.parametrize("name", DESIGNS)
def test_bounds_agree_with_the_oracle(backend, name):
    design, places = design_of(*DESIGNS[name]), np.r_[COLUMNS, 1]
    own, oracle = (
        open_backend(each).sort(sparse.csc_array(X)).slice_columns(design, COLUMNS[::-1].copy())
        for each in (backend, "numpy")
    )
    urns, gaps = PairUrns.of(design, np.arange(design.present.size)[-2:]), np.linspace(0.2, 0.7, places.size)
    with mock.patch.object(stratified_bounds, "LAUNCH_INSTRUCTIONS", 1):
        found = own.log_bounds(urns, places, gaps)
    np.testing.assert_allclose(found, oracle.log_bounds(urns, places, gaps), rtol=0, atol=1e-9)
    assert found.min() < -3


@pytest.mark.parametrize("name", DESIGNS)
def test_tails_agree_with_the_oracle(backend, name):
    tail = far_tail.FarTail(design_of(*DESIGNS[name]), Calibration("auto", 999, 5))
    tests = np.sort(np.r_[COLUMNS, 1]), np.linspace(0.4, 0.2, COLUMNS.size + 1)
    expected = tail_of("numpy", tail, X, *tests)
    assert np.count_nonzero(expected > 1e-8) >= 5
    np.testing.assert_allclose(tail_of(backend, tail, sparse.csc_array(X), *tests), expected, rtol=1e-9)


@pytest.mark.parametrize("backend", ["cuda"], indirect=True)
def test_long_columns_take_several_launches(backend, monkeypatch):
    tail = far_tail.FarTail(design_of(*DESIGNS["two groups"]), Calibration("auto", 999, 5))
    expected = tail_of("numpy", tail, X, COLUMNS[:2], np.full(2, 0.3))
    monkeypatch.setattr(tilted_samples, "LAUNCH_SLOTS", 1)
    monkeypatch.setattr(Queue, "blocks_for", lambda *_: 1)
    with mock.patch.object(Queue, "launch", autospec=True, side_effect=Queue.launch) as launch:
        np.testing.assert_allclose(tail_of(backend, tail, X, COLUMNS[:2], np.full(2, 0.3)), expected, rtol=1e-9)
    assert [call.args[2] for call in launch.call_args_list].count("tilted_samples") == 4


def test_slicings_and_shared_samples_agree_with_the_oracle(backend, monkeypatch):
    design, slicings = design_of(ROWS % 4, 0 * ROWS, False), np.array([[0, 0, 1, 1], [0, 1, 1, 2]])
    values, tests = np.column_stack([X[:, :2], NORMAL[::-1]]), (np.arange(3), np.array([0.7, 0.8, 0.9]))
    tails = [far_tail.FarTail(design, Calibration("auto", 999, 5), slicings, shares_samples=True) for _ in range(2)]
    expected = tail_of("numpy", tails[0], values, *tests)
    monkeypatch.setattr(far_tail, "TABLE_SHARE", 0)
    found = tail_of(backend, tails[1], values, *tests)
    assert expected.min() > 1e-8
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_columns_tail_does_not_depend_on_those_beside_it():
    values = RNG.normal(size=(150, 30)) + RNG.normal(size=(4, 30))[ROWS % 4]
    values[:, ::3], statistics = values[:, ::3].round(), np.linspace(0.3, 0.5, 30)
    tail = far_tail.FarTail(design_of(*DESIGNS["two groups"]), Calibration("auto", 999, 5))
    alone = [tail_of("cpu", tail, values, np.array([column]), statistics[[column]])[0] for column in range(30)]
    np.testing.assert_array_equal(tail_of("cpu", tail, values, np.arange(30), statistics), alone)
