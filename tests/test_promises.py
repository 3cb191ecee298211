"""Property tests of what a result promises: exact order, valid p-values, one answer, and missing values."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import gpuks
from tests import reference
from tests.data import assert_same_result, awkward_columns, labels_for

DTYPES = ["?", "i1", "u1", ">i2", "u4", "i8", ">u8", "f2", "f4", ">f8", "f8"]


@st.composite
def studies(draw, dtypes=DTYPES, most_rows=14, nan=False):
    dtype, n = np.dtype(draw(st.sampled_from(dtypes))), draw(st.integers(2, most_rows))
    X = draw(arrays.arrays(dtype, (n, draw(st.integers(1, 3))), elements=arrays.from_dtype(dtype, allow_nan=nan)))
    return X, np.array([0, 1, *draw(st.lists(st.integers(0, 3), min_size=n - 2, max_size=n - 2))])


@given(studies())
def test_values_are_compared_in_their_own_type(study):
    X, labels = study
    result = gpuks.ks_test(X, labels)
    for j, column in enumerate(X.T.tolist()):
        expected, location = reference.statistic(column, labels), result.location.item(j)
        lowest, highest = (
            Fraction(
                sum(x <= location for x, own in zip(column, labels, strict=True) if own == g),
                int(sum(labels == g)),
            )
            for g in result.pair[j]
        )
        assert result.statistic[j] == float(expected)
        assert highest - lowest == expected


@given(studies(most_rows=7), st.sampled_from(["auto", "bound"]))
def test_no_pvalue_is_below_the_enumerated_one(study, method):
    X, labels = study
    pvalue = gpuks.ks_test(X[:, 0], labels, method=method).pvalue[0]
    assert reference.enumerated_pvalue(X[:, 0].tolist(), labels) * (1 - 1e-12) <= pvalue <= 1


@given(studies(["f8"], nan=True))
def test_omitting_equals_dropping(study):
    X, labels = study
    result = gpuks.ks_test(X, labels, nan_policy="omit")
    for j, present in enumerate((X == X).T):
        if len(set(labels[present])) < 2:
            assert np.isnan([result.statistic[j], result.pvalue[j], result.location[j]]).all()
        else:
            alone = gpuks.ks_test(X[present, j], labels[present])
            assert (result.statistic[j], result.pvalue[j]) == (alone.statistic[0], alone.pvalue[0])


@given(studies(["i1"], most_rows=40), st.sampled_from([np.cbrt, np.exp, lambda x: 3 * x - 1e6]))
def test_increasing_transformations_change_nothing(study, transformation):
    X, labels = study
    options = {"method": "permutation", "n_permutations": 199}
    transformed = gpuks.ks_test(transformation(X.astype(float)), labels, **options)
    assert_same_result(transformed, gpuks.ks_test(X, labels, **options), ignore=("location",))


@pytest.mark.parametrize(
    ("n_groups", "method"), [(2, "auto"), (2, "permutation"), (3, "auto"), (6, "auto"), (6, "bound")]
)
@pytest.mark.parametrize("missing", [False, True])
def test_one_answer(backend, n_groups, method, missing):
    rng = np.random.default_rng(n_groups)
    labels = labels_for(rng, 90, n_groups)
    X = awkward_columns(rng, 90, missing=missing)
    X[:, 0] += 4 * labels
    X.flags.writeable = False
    options = {"method": method, "n_permutations": 700, "nan_policy": "omit", "random_state": 3}
    expected = gpuks.ks_test(X, labels, backend="numpy", **options)

    options["backend"] = backend
    first = gpuks.ks_test(X, labels, **options)
    assert_same_result(first, expected)
    rows = rng.permutation(90)
    for matrix, own, more in [
        (X, labels, {"n_jobs": 1, "max_memory": 20_000}),
        (np.asfortranarray(X), labels, {}),
        (np.repeat(X[::-1], 2, axis=1)[::-1, ::2], labels, {}),
        (sparse.csr_array(X), labels, {}),
        (X[rows], labels[rows], {}),
    ]:
        assert_same_result(gpuks.ks_test(matrix, own, **options, **more), first)
    assert gpuks.ks_test(X[:, [3, 0]], labels, **options).pvalue.tolist() == first.pvalue[[3, 0]].tolist()


def test_the_seed_decides_the_permutations():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(60, 9)), np.arange(60) % 3
    pvalues = [
        gpuks.ks_test(X, labels, method="permutation", random_state=seed).pvalue.tolist() for seed in (1, 1, 2, None)
    ]
    assert pvalues[0] == pvalues[1] != pvalues[2] != pvalues[3]


def test_missing_values_are_named_or_dropped():
    X = np.array([[1, 1, np.nan, 5], [2, np.nan, np.nan, 5], [3, np.nan, 1, 5], [4, 4, 2, 5], [np.nan, 0, 0, 0]])
    with pytest.raises(ValueError, match=r'column 1 has 2 missing values.*nan_policy="omit"'):
        gpuks.ks_test(X[:4], list("aabb"))
    with pytest.raises(ValueError, match="label of row 4 is missing"):
        gpuks.ks_test(X, [*"aabb", None])
    result = gpuks.ks_test(X, [*"aabb", None], nan_policy="omit")
    np.testing.assert_array_equal(result.statistic, [1, 1, np.nan, 0])
    np.testing.assert_allclose(result.pvalue, [1 / 3, 1, np.nan, 1])
    assert result.pair[2].tolist() == [None, None]
