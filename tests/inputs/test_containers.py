from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import gpuks
from tests.data import assert_same_result

RNG = np.random.default_rng(0)
LABELS = np.repeat(["a", "b", "c"], [12, 10, 8])
X = RNG.poisson(2, (30, 5)) + 3 * np.outer(LABELS == "b", [0, 1, 0, 1, 0])
NAMES = list("vwxyz")


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda x, dtype=dtype: x.astype(dtype) for dtype in ("u1", ">i4", "u8", "f2", ">f4", np.longdouble, object)),
        np.ndarray.tolist,
        np.ma.masked_array,
        pd.DataFrame,
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: pd.DataFrame(x).convert_dtypes(dtype_backend="pyarrow"),
        lambda x: pd.DataFrame(x).astype({0: "f4", 1: "Int8", 2: object, 3: "category", 4: "Sparse[int]"}),
        pl.DataFrame,
        lambda x: pl.DataFrame(x).cast({"column_0": pl.Float32, "column_1": pl.UInt8, "column_2": pl.Decimal(9, 2)}),
        *(
            getattr(sparse, f"{name}_{kind}")
            for name in ("csr", "csc", "coo", "lil", "dok", "bsr")
            for kind in ("array", "matrix")
        ),
    ],
)
def test_every_container_gives_one_answer_and_comes_back_reduced(convert):
    data = convert(X)
    result = gpuks.screen(data, LABELS)
    assert_same_result(result, gpuks.screen(X, LABELS), ignore=("feature_names",))
    reduced = result.transform(data)
    assert type(reduced) is type(data)
    np.testing.assert_array_equal(reduced.toarray() if sparse.issparse(data) else np.array(reduced), X[:, [1, 3]])


@pytest.mark.parametrize("frame", [pd.DataFrame(X, columns=NAMES), pl.DataFrame(X, schema=NAMES)])
def test_frames_keep_their_names_and_are_reduced_by_name(frame):
    result = gpuks.screen(frame, LABELS)
    assert result.feature_names.tolist() == NAMES
    assert list(result.transform(frame[NAMES[::-1]]).columns) == ["w", "y"]
    with pytest.raises(ValueError, match="no column 'y'"):
        result.transform(frame[NAMES[:3]])
    with pytest.raises(ValueError, match="3 columns, but 5 were screened"):
        result.transform(X[:, :3])


@pytest.mark.parametrize(
    "column", [X[:, 1], X[:, 1].tolist(), pd.Series(X[:, 1]), pl.Series(X[:, 1]), sparse.coo_array(X[:, 1])]
)
def test_one_column(column):
    assert gpuks.ks_statistic(column, LABELS).tolist() == [gpuks.ks_statistic(X, LABELS)[1]]


BIG = [2**62 + 1, 2**62 + 2, None, 2**62 + 3, 2**62 + 4]


@pytest.mark.parametrize(
    "data",
    [
        [[value, 0.5] for value in BIG],
        np.ma.masked_equal([value or 0 for value in BIG], 0),
        pd.DataFrame({"big": pd.array(BIG, "Int64"), "other": 0.5}),
        pl.DataFrame({"big": BIG, "other": 0.5}),
    ],
)
def test_large_integers_stay_exact_beside_missing_cells_and_floats(data):
    result = gpuks.ks_test(data, list("aaabb"), nan_policy="omit")
    assert (result.statistic[0], result.location[0]) == (1, 2**62 + 2)


@pytest.mark.parametrize(
    "values",
    [
        np.array([2**64 - 4, 2**64 - 3, 2**64 - 2, 2**64 - 1], np.uint64),
        1 + np.arange(4) * np.finfo(np.longdouble).eps,
        [1 + Fraction(k, 10**30) for k in range(4)],
        [Decimal(f"1.{k:022}") for k in range(4)],
        [10**400 + k for k in range(4)],
    ],
)
def test_values_that_float64_would_tie(values):
    result = gpuks.ks_test(values, list("aabb"))
    assert (result.statistic[0], result.location[0]) == (1, values[1])
    if isinstance(values, np.ndarray):
        result = gpuks.ks_test(sparse.csc_array(np.r_[values, values[:1] * 0][:, None]), list("aabba"))
        assert (result.statistic[0], result.location[0]) == (1, values[1])


def test_untidy_sparse_matrices_give_the_dense_answer_and_are_left_alone(backend):
    rng = np.random.default_rng(1)
    for kind, lines, length in [(sparse.csr_array, 30, 5), (sparse.csc_array, 5, 30)]:
        # Duplicates, some of which cancel; stored zeros; negative values; unsorted 64-bit indices.
        parts = (
            rng.integers(-2, 3, 120).astype(float),
            rng.integers(0, length, 120),
            np.arange(lines + 1) * (120 // lines),
        )
        matrix = kind(tuple(part.copy() for part in parts), (30, 5))
        for memory in (None, 1000):
            result = gpuks.ks_test(matrix, LABELS, backend=backend, max_memory=memory)
            assert_same_result(result, gpuks.ks_test(matrix.toarray(), LABELS))
        for kept, original in zip((matrix.data, matrix.indices, matrix.indptr), parts, strict=True):
            np.testing.assert_array_equal(kept, original)


def test_a_sparse_matrix_too_large_to_densify():
    n, p = 2_000_000, 20_000
    matrix = sparse.coo_array(([1.0, 2.0, -1.0], ([0, 2, 5], [7, 7, 9])), (n, p))
    result = gpuks.ks_test(matrix, np.arange(n) % 2)
    assert np.flatnonzero(result.statistic).tolist() == [7, 9]
    assert result.pvalue[7] == pytest.approx((n / 2 - 1) / (n - 1), rel=1e-9)


@pytest.mark.parametrize(
    ("labels", "groups"),
    [
        ([("x", 1), ("x", 1), ("w", 2), ("w", 2)], [("w", 2), ("x", 1)]),
        ([1, 1, "1", "1"], [1, "1"]),
        ([True, True, False, False], [False, True]),
        ([0.5, 0.5, 1.5, 1.5], [0.5, 1.5]),
        ([2**63 + 1, 2**63 + 1, -1, -1], [-1, 2**63 + 1]),
        (np.array([[3], [3], [4], [4]]), [3, 4]),
        (pd.Categorical(list("aazz"), categories=list("zma")), ["z", "a"]),
        (pd.Series([2**60, 2**60, 2**60 + 1, 2**60 + 1], dtype="Int64"), [2**60, 2**60 + 1]),
        (pd.DataFrame({"g": list("aabb")}), ["a", "b"]),
        (pl.Series(list("aabb"), dtype=pl.Categorical), ["a", "b"]),
        (iter("aabb"), ["a", "b"]),
    ],
)
def test_labels_of_any_hashable_kind(labels, groups):
    result = gpuks.ks_test([1, 2, 3, 4], labels)
    assert (result.statistic[0], result.groups.tolist(), result.group_sizes.tolist()) == (1, groups, [2, 2])


@pytest.mark.parametrize(
    "labels",
    [
        [0, 0, np.nan, 1, 1],
        np.ma.masked_equal([0, 0, 9, 1, 1], 9),
        pd.array(["a", "a", pd.NA, "b", "b"]),
        pd.Categorical(["a", "a", None, "b", "b"]),
        pl.Series([0, 0, None, 1, 1]),
        np.array(["2020", "2020", "NaT", "2021", "2021"], "M8[D]"),
    ],
)
def test_missing_labels(labels):
    assert gpuks.ks_statistic([1, 2, np.nan, 3, 4], labels, nan_policy="omit").tolist() == [1]
    with pytest.raises(ValueError, match="label of row 2 is missing"):
        gpuks.ks_statistic([1, 2, 0, 3, 4], labels)


def test_a_reordered_index_is_pointed_out():
    with pytest.warns(UserWarning, match="matched by position"):
        gpuks.ks_statistic(pd.DataFrame(X), pd.Series(LABELS)[::-1])
