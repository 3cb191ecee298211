"""Each primitive of the cpu and cuda backends gives exactly what the oracle gives."""

import numpy as np
import pytest
from scipy import sparse

from gpuks._backends.interface import Replicates
from gpuks._backends.interface import Tests as Nulls
from gpuks._groups import Contrasts, Groups
from tests.data import awkward_columns, labels_for
from tests.tails.cases import open_backend


def make_groups(rng, n, n_groups, dropped=0.0):
    codes = labels_for(rng, n, n_groups)
    spare = np.setdiff1d(np.arange(n), np.unique(codes, return_index=True)[1])
    codes[spare[rng.random(spare.size) < dropped]] = n_groups
    return Groups(codes.astype(np.uint16), n_groups)


def patterns(ties):
    ends = np.asarray(ties.run_ends)
    return [ends[first:last].tolist() for first, last in zip(ties.first, ties.last, strict=True)]


def check_statistic(backend, values, groups):
    actual, expected = (open_backend(name).sort(values) for name in (backend, "numpy"))
    found, wanted = actual.statistic(groups), expected.statistic(groups)
    defined = wanted.statistic >= 0
    np.testing.assert_array_equal(found.statistic, wanted.statistic)
    np.testing.assert_array_equal(found.pair[defined], wanted.pair[defined])
    np.testing.assert_array_equal(found.location[defined], wanted.location[defined])
    np.testing.assert_array_equal(found.sizes, wanted.sizes)
    own, right = actual.tie_patterns(groups), expected.tie_patterns(groups)
    assert patterns(own) == patterns(right)
    for name in ("tie_summaries", "tie_fingerprints") if (tied := right.first < right.last).any() else ():
        found, wanted = getattr(open_backend(backend), name), getattr(open_backend("numpy"), name)
        np.testing.assert_array_equal(found(own.take(tied)), wanted(right.take(tied)))


# Around a thread's items, a warp, each on-chip tier, the CPU's narrow words, and well beyond all of them.
ROWS = [2, 9, 10, 13, 31, 32, 33, 144, 145, 288, 289, 1152, 1153, 2304, 2305, 4608, 4609, 8192, 8193, 20_011]


@pytest.mark.parametrize("n", ROWS)
@pytest.mark.parametrize("n_groups", [2, 5])
def test_statistic_across_lengths(backend, n, n_groups):
    rng = np.random.default_rng(n)
    dtype = np.float32 if n_groups == 2 and n % 2 else np.float64
    values = awkward_columns(rng, n, dtype, missing=n % 3 == 0)
    check_statistic(backend, values if n < 5000 else values[:, 3::3], make_groups(rng, n, min(n_groups, n)))


def test_a_single_row_has_no_statistic(backend):
    check_statistic(backend, np.array([[1.0, np.nan]]), Groups(np.array([1], np.uint16), 2))


@pytest.mark.parametrize("n_groups", [2, 3, 31, 33, 300])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csc_matrix])
@pytest.mark.parametrize("dropped", [0.0, 0.3])
def test_statistic_across_groups_and_layouts(backend, n_groups, layout, dropped):
    rng = np.random.default_rng(n_groups)
    n = 50 + 3 * n_groups
    values = awkward_columns(rng, n, missing=True)
    check_statistic(backend, layout(values), make_groups(rng, n, n_groups, dropped))


@pytest.mark.parametrize("n_groups", [2, 4])
def test_sparse_columns_of_every_length_in_one_block(backend, n_groups):
    rng, n = np.random.default_rng(1), 6000
    stored = [0, 1, 8, 9, 12, 13, 300, 2303, 2305, 4700, n - 1, n]
    values = np.column_stack(
        [rng.permutation(np.r_[rng.normal(size=m).round(2) + 0.001, np.zeros(n - m)]) for m in stored]
    )
    check_statistic(backend, sparse.csc_matrix(values), make_groups(rng, n, n_groups))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("n", [14, 200, 2500])
@pytest.mark.parametrize("reference", [None, 4])
def test_contrast_statistics(backend, layout, n, reference):
    rng = np.random.default_rng(n)
    values = layout(
        rng.permutation(np.hstack([awkward_columns(rng, n), awkward_columns(rng, n, missing=True)]), axis=1)
    )
    groups = make_groups(rng, n, 11, dropped=0.1)
    for small in (0, 2):  # far fewer rows than there are runs
        groups.codes[np.flatnonzero(groups.codes == small)[5:]] = 4
    contrasts = Contrasts(groups, np.array([10, 0, 1, 2, 3, 5, 6, 8, 9]), reference)
    found, wanted = (open_backend(name).sort(values) for name in (backend, "numpy"))
    gaps = wanted.contrast_statistics(contrasts, reference is None)
    np.testing.assert_equal(found.contrast_statistics(contrasts, reference is None), gaps)
    some = np.where(rng.random(gaps.statistic.shape) < 0.7, gaps.statistic, np.nan)
    ties = (patterns(block.binding_run_ends(contrasts, some)) for block in (found, wanted))
    assert next(ties) == next(ties)
    totals, expected = (block.group_totals(contrasts.groups) for block in (found, wanted))
    np.testing.assert_array_equal(totals.non_zeros, expected.non_zeros)
    np.testing.assert_allclose(totals.sums, expected.sums, rtol=1e-12, atol=1e-9)


def test_integers_are_compared_as_integers(backend):
    rng, limits = np.random.default_rng(2), np.iinfo(np.int64)
    offsets = np.array([limits.min, -(2**53), 0, 2**53, limits.max - 39])
    values = np.column_stack([offsets + rng.integers(0, 40, (100, 5)), rng.choice([limits.min, limits.max], 100)])
    check_statistic(backend, values, make_groups(rng, 100, 3))


@pytest.mark.parametrize("sizes", [[1, 6], [20, 31], [3, 9, 9, 30], [9] * 16, [9] * 17, list(range(1, 41)), [40] * 17])
def test_exceedances(backend, sizes):
    rng, sizes = np.random.default_rng(3), np.array(sizes)
    groups = Groups(rng.permutation(np.repeat(np.arange(sizes.size), sizes)).astype(np.uint16), sizes.size)
    oracle = open_backend("numpy")
    block = oracle.sort(awkward_columns(rng, sizes.sum()))
    statistic = block.statistic(groups).statistic
    tests = Nulls(statistic, sizes[None], np.zeros(statistic.size, np.int64), block.tie_patterns(groups))
    arguments = tests, 2**63 + 5, range(3, 8)
    expected = oracle.exceedances(*arguments)
    assert 0 < np.bitwise_count(expected).sum() < expected.size * 32
    np.testing.assert_array_equal(open_backend(backend).exceedances(*arguments), expected)


def null_tests(rng, sizes, count):
    """Statistics near the middle of their nulls, in columns with all kinds of ties."""
    groups = Groups(rng.permutation(np.repeat(np.arange(len(sizes)), sizes)).astype(np.uint16), len(sizes))
    block = open_backend("cpu").sort(awkward_columns(rng, sum(sizes))[:, [0, 3, 4, 5, 8, 9, 12][:count]])
    return Nulls(
        block.statistic(groups).statistic, np.array([sizes]), np.zeros(count, np.int64), block.tie_patterns(groups)
    )


@pytest.mark.parametrize("sizes", [[7000, 9000, 16_768], [9000, 23_769], [5, 3000, 12_000, 25_000]])
def test_exceedances_on_long_paths(backend, sizes):
    arguments = null_tests(np.random.default_rng(4), sizes, 7), 9, range(2, 3 if backend == "cuda" else 6)
    expected = open_backend("numpy").exceedances(*arguments)
    assert 0 < np.bitwise_count(expected).sum() < expected.size * 32
    np.testing.assert_array_equal(open_backend(backend).exceedances(*arguments), expected)


def test_exceedances_of_mixed_designs(backend):
    rng = np.random.default_rng(5)
    parts = [null_tests(rng, sorted(rng.integers(1, 30, groups)), 3) for groups in (3, 5, 2, 20, 4, 16)]
    tests = Nulls.join(
        [part._replace(designs=np.pad(part.designs, [(0, 0), (20 - part.designs.size, 0)])) for part in parts]
    )
    found, wanted = (open_backend(name).exceedances(tests, 1, range(4)) for name in (backend, "numpy"))
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("n_groups", [3, 8, 127, 128])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_matrix])
def test_successive_maxima_of_complete_columns(backend, n_groups, layout):
    rng, n = np.random.default_rng(n_groups), 400
    values = layout(np.hstack([awkward_columns(rng, n)[:, 3:], rng.normal(size=(n, 5))]))
    replicates = Replicates("permutation", make_groups(rng, n, n_groups, dropped=0.1), 11, 70)
    columns = np.r_[3, 2, 5, 6, 1, 0, 7:17]
    found, wanted = (
        open_backend(name).sort(values).successive_maxima(replicates, columns) for name in (backend, "numpy")
    )
    assert sorted(zip(*found, strict=True)) == sorted(zip(*wanted, strict=True))


@pytest.mark.parametrize("kind", ["permutation", "bootstrap"])
@pytest.mark.parametrize(("n", "n_groups"), [(5, 2), (60, 2), (700, 2), (60, 3), (90, 14)])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_matrix])
def test_replicates(backend, kind, n, n_groups, layout):
    rng = np.random.default_rng(n)
    values = layout(np.hstack([awkward_columns(rng, n), awkward_columns(rng, n, missing=True)[:, 2::3]]))
    replicates = Replicates(kind, make_groups(rng, n, n_groups, dropped=0.1), 11, 45)
    actual, expected = (open_backend(name).sort(values) for name in (backend, "numpy"))
    np.testing.assert_array_equal(actual.replicate_statistics(replicates), expected.replicate_statistics(replicates))
    columns = rng.permutation(values.shape[1])[:-2]
    found, wanted = (block.successive_maxima(replicates, columns) for block in (actual, expected))
    assert sorted(zip(*found, strict=True)) == sorted(zip(*wanted, strict=True))


@pytest.mark.parametrize("kind", ["permutation", "bootstrap"])
@pytest.mark.parametrize("sizes", [(400, 400), (100, 700), (399, 401), (1, 2500)])
def test_narrow_lanes_never_overflow(backend, kind, sizes):
    """Under the bootstrap a sorted column has the groups one after the other, which is the worst case."""
    rng, codes = np.random.default_rng(5), np.repeat([0, 1], sizes).astype(np.uint16)
    values, replicates = awkward_columns(rng, codes.size)[:, :6], Replicates(kind, Groups(codes, 2), 0, 70)
    found, wanted = (open_backend(name).sort(values).replicate_statistics(replicates) for name in (backend, "numpy"))
    np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("kind", ["permutation", "bootstrap"])
@pytest.mark.parametrize(("n", "n_groups", "layout"), [(9000, 2, np.asarray), (37_000, 4, sparse.csc_matrix)])
def test_replicates_of_long_columns(backend, kind, n, n_groups, layout):
    rng = np.random.default_rng(n)
    values = layout(awkward_columns(rng, n, missing=True)[:, [5, 8, 9, 17]])
    replicates = Replicates(kind, make_groups(rng, n, n_groups, dropped=0.1), 11, 3)
    found, wanted = (open_backend(name).sort(values).replicate_statistics(replicates) for name in (backend, "numpy"))
    np.testing.assert_array_equal(found, wanted)


def test_replicates_of_groups_whose_product_needs_64_bits(backend):
    rng, sizes = np.random.default_rng(4), [46_341, 46_349]
    values = rng.normal(size=(sum(sizes), 2))
    values[0, 1], values[3000:-3000] = np.nan, 0
    values = sparse.csc_matrix(values)
    replicates = Replicates("bootstrap", Groups(np.repeat([0, 1], sizes).astype(np.uint16), 2), 0, 2)
    found, wanted = (open_backend(name).sort(values).replicate_statistics(replicates) for name in (backend, "numpy"))
    np.testing.assert_array_equal(found, wanted)
