import anndata
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse

import gpuks
from tests.data import assert_same_result, shared

RNG = np.random.default_rng(0)
LABELS = np.arange(300) % 2
X = RNG.normal(size=(300, 200)) * (RNG.random((300, 200)) < 0.3) + np.outer(LABELS, np.arange(200) % 50 == 0)
SMALL = X.nbytes // 8


def memory_map(folder, order, mode="r"):
    np.save(folder / "x.npy", np.asarray(X, order=order))
    return np.load(folder / "x.npy", mmap_mode=mode)


def hdf5(folder, **options):
    return h5py.File(folder / "x.h5", "w").create_dataset("x", data=X, **options)


def zarr_array(folder, chunks):
    array = zarr.open_array(folder / "x.zarr", mode="w", shape=X.shape, chunks=chunks, dtype=X.dtype)
    array[:] = X
    return array


def backed(folder, convert):
    anndata.AnnData(convert(X)).write_h5ad(folder / "x.h5ad")
    return anndata.read_h5ad(folder / "x.h5ad", backed="r")


@pytest.mark.parametrize(
    "store",
    [
        *(lambda folder, order=order: memory_map(folder, order) for order in "CF"),
        hdf5,
        *(
            lambda folder, chunks=chunks: hdf5(folder, chunks=chunks, compression="gzip")
            for chunks in [(7, 200), (300, 2), (64, 48)]
        ),
        *(lambda folder, chunks=chunks: zarr_array(folder, chunks) for chunks in [(50, 200), (300, 3)]),
        *(
            lambda folder, convert=convert: backed(folder, convert)
            for convert in (np.array, sparse.csr_matrix, sparse.csc_matrix)
        ),
    ],
)
@pytest.mark.parametrize("max_memory", [None, SMALL])
def test_stored_matrices_give_the_in_memory_answer(tmp_path, store, max_memory):
    stored = store(tmp_path)
    result = gpuks.screen(stored, LABELS, correction="holm", max_memory=max_memory)
    assert_same_result(result, gpuks.screen(X, LABELS, correction="holm"), ignore=("feature_names",))
    assert result.transform(stored).shape == (300, 4)


@pytest.mark.parametrize("store", [hdf5, lambda folder: backed(folder, sparse.csr_matrix)])
def test_row_major_storage_is_read_once(tmp_path, monkeypatch, store):
    stored, read, original = store(tmp_path), [], h5py.Dataset.__getitem__

    def counting(dataset, key, **options):
        values = original(dataset, key, **options)
        read.append((values.size, values.dtype.kind))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    gpuks.ks_statistic(stored, LABELS, max_memory=SMALL)
    sizes = [size for size, kind in read if kind == "f"]
    assert sum(sizes) == (X.size if store is hdf5 else np.count_nonzero(X))
    assert 8 * max(sizes) <= SMALL / 4


def test_edits_to_a_copy_on_write_map_survive(tmp_path):
    edited = memory_map(tmp_path, "C", mode="c")
    edited[:, 1] = LABELS
    assert gpuks.ks_statistic(edited, LABELS, max_memory=SMALL)[1] == 1
    np.testing.assert_array_equal(edited[:, 1], LABELS)


@pytest.mark.parametrize("form", ["csr", "csc", "backed", "dask"])
def test_pbmc_keeps_the_known_numbers_of_genes(form):
    path = shared("data/pbmc/pbmc4k.h5ad")
    adata = anndata.read_h5ad(path, backed="r" if form == "backed" else None)
    labels = adata.obs["cell_type"].where(adata.obs["cell_type"].isin(["B", "NK"]))
    matrix = da.from_array(adata.X, (600, 9000), asarray=False) if form == "dask" else adata
    matrix = adata.X.asformat(form) if form in ("csr", "csc") else matrix
    options = {"nan_policy": "omit", "max_memory": 30_000_000}
    kept = [
        gpuks.screen(matrix, labels, correction=name, **options).selected.size for name in ("none", "bonferroni", "bh")
    ]
    assert kept == [3056, 711, 1523]
