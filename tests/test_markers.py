import numpy as np
import pytest
from scipy import sparse

import gpuks
from tests.data import assert_close_pvalues, awkward_columns, labels_for

RNG = np.random.default_rng(0)
LABELS = np.array(list("abcd"))[labels_for(RNG, 80, 4)]
X = awkward_columns(RNG, 80, missing=True)
X[LABELS == "b", 0] += 5


@pytest.mark.parametrize("reference", [None, "c"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_each_line_is_a_two_group_screen(backend, reference, container):
    result = gpuks.markers(container(X), LABELS, reference=reference, nan_policy="omit", backend=backend)
    assert result.groups.tolist() == [group for group in "abcd" if group != reference]
    for line, group in enumerate(result.groups):
        rows = np.isin(LABELS, list("abcd") if reference is None else [group, reference])
        expected = gpuks.screen(X[rows], LABELS[rows] == group, nan_policy="omit", backend="numpy")
        for name in ("pvalue", "log10_pvalue", "adjusted_pvalue"):
            assert_close_pvalues(getattr(result, name)[line], getattr(expected, name), name)
        for name in ("statistic", "method"):
            np.testing.assert_array_equal(getattr(result, name)[line], getattr(expected, name))
        higher = [
            0 if not gap > 0 else 1 if lowest else -1
            for gap, lowest in zip(expected.statistic, expected.pair[:, 0], strict=True)
        ]
        assert result.sign[line].tolist() == higher
    assert result.sign[1, 0] == 1


def test_some_groups_get_the_lines_that_they_have_among_all():
    every, some = (gpuks.markers(X, LABELS, groups=groups, nan_policy="omit") for groups in (None, ["d", "b"]))
    np.testing.assert_array_equal(some.adjusted_pvalue, every.adjusted_pvalue[[3, 1]])
    assert some.to_frame()["group"].tolist() == ["d"] * X.shape[1] + ["b"] * X.shape[1]
    assert "b (" in str(some)


def test_long_columns_get_a_bound_that_uses_their_zeros():
    rng, n = np.random.default_rng(1), 400_000
    labels = rng.random(n) < 0.3
    column = rng.random(n) * (rng.random(n) < np.where(labels, 0.155, 0.15))
    result = gpuks.markers(sparse.csc_array(column[:, None]), labels, groups=[True])
    exact = gpuks.ks_test(column, labels, method="exact").pvalue[0]
    assert result.method[0, 0] == "bound"
    assert exact <= result.pvalue[0, 0] < 1.5 * exact < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "z"}, "reference 'z' is not among the labels, which are 'a', 'b'"),
        ({"groups": ["c"], "reference": "c"}, "no group to test"),
        ({"correction": "maxt"}, "unknown correction"),
        ({}, "column 0 has .* missing"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gpuks.markers(X, LABELS, **options)
