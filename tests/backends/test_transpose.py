"""The CPU backend's slabs of a CSR matrix, against SciPy's."""

import numpy as np
import pytest
from scipy import sparse

import gpuks
from gpuks._backends.cpu.sorting.transpose import transpose
from gpuks._threads import Workers


def random_csr(rng, shape, dtype, in_order):
    """With empty rows and columns, stored zeros and duplicates."""
    lengths = rng.integers(0, 90, shape[0]) * (rng.random(shape[0]) < 0.9)
    rows = [rng.integers(3, shape[1] - 3, length) for length in lengths]
    columns = np.concatenate([np.sort(row) if in_order else row for row in rows])
    return sparse.csr_array(
        (rng.integers(0, 9, columns.size).astype(dtype), columns, np.r_[0, lengths.cumsum()]), shape
    )


@pytest.mark.parametrize(("shape", "dtype"), [((700, 40), np.float32), ((300, 2500), np.int64)])
@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("most_cells", [10**6, 1500])
@pytest.mark.parametrize("share", [1, 0.3])
def test_slabs_equal_scipys(shape, dtype, in_order, most_cells, share):
    rng = np.random.default_rng(0)
    matrix, kept = random_csr(rng, shape, dtype, in_order), np.flatnonzero(rng.random(shape[1]) < share)
    before = matrix.copy()
    slabs = list(transpose(matrix, kept, most_cells, Workers(2)))
    assert max(slab.nnz for slab in slabs) <= most_cells
    assert all(slab.has_sorted_indices for slab in slabs)
    np.testing.assert_array_equal(np.hstack([slab.toarray() for slab in slabs]), before.toarray()[:, kept])
    np.testing.assert_equal([matrix.indices, matrix.indptr, matrix.data], [before.indices, before.indptr, before.data])


@pytest.mark.parametrize("in_order", [True, False])
def test_a_small_budget_gives_the_dense_answer(in_order):
    matrix, labels = random_csr(np.random.default_rng(1), (700, 40), np.float32, in_order), np.arange(700) % 3
    found = gpuks.ks_statistic(matrix, labels, backend="cpu", max_memory=100_000)
    np.testing.assert_array_equal(found, gpuks.ks_statistic(matrix.toarray(), labels, backend="numpy"))


def test_a_cell_outside_the_matrix_is_an_error():
    matrix = random_csr(np.random.default_rng(2), (700, 40), np.float32, True)
    matrix.indices[5] = 40
    with pytest.raises(ValueError, match="stores cells outside its 40 columns"):
        gpuks.ks_statistic(matrix, np.arange(700) % 2, backend="cpu", max_memory=100_000)
