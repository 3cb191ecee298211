import math

import anndata
import numpy as np
import pytest
from scipy import sparse

import gpuks
from tests.data import assert_close_pvalues, awkward_columns, labels_for, shared
from tests.reference import two_group_log_tail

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


def test_each_group_reports_its_present_cells():
    result = gpuks.markers(X, LABELS, reference="c", nan_policy="omit")
    assert result.n_present.tolist() == [(X == X)[group == LABELS].sum(axis=0).tolist() for group in "abd"]


def test_each_perturbation_gets_the_two_group_test_against_the_control():
    cells = anndata.read_h5ad(shared("data/perturb/H1-VCC-2025-training.h5ad"))
    counts, targets = sparse.csr_array(cells.X).toarray(), cells.obs["target_gene"].to_numpy()
    result = gpuks.markers(cells, "target_gene", reference="non-targeting")
    assert result.groups.size == 5
    assert set(result.method.ravel()) == {"exact"}
    for line, group in enumerate(result.groups):
        rows = np.isin(targets, [group, "non-targeting"])
        expected = gpuks.screen(counts[rows], targets[rows])
        np.testing.assert_array_equal(result.statistic[line], expected.statistic)
        for name in ("pvalue", "log10_pvalue", "adjusted_pvalue"):
            assert_close_pvalues(getattr(result, name)[line], getattr(expected, name), name)
        for j in np.argsort(expected.pvalue)[[0, 5, 50, 500]]:
            n1, n2 = expected.group_sizes.tolist()
            ends = np.unique(counts[rows, j], return_counts=True)[1].cumsum()
            counted = two_group_log_tail(n1, n2, round(expected.statistic[j] * n1 * n2), ends)
            assert math.log(result.pvalue[line, j]) == pytest.approx(counted, abs=1e-9)
    assert result.statistic[result.groups == "TMSB4X", cells.var_names.get_loc("TMSB4X")] == 1
