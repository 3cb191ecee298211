"""Backed views and lazy AnnData objects give the in-memory answer, and are never loaded whole."""

import tracemalloc

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks
from gpuks._inputs import storage
from gpuks._inputs.take import to_dense_floats
from tests.data import assert_same_result

RNG = np.random.default_rng(0)
KIND = pd.Categorical.from_codes(np.arange(120) % 2, ["late", "early"])
X = RNG.normal(size=(120, 60)) * (RNG.random((120, 60)) < 0.3) + 3 * np.outer(KIND.codes, np.arange(60) % 7 == 0)
LAYOUTS = pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix, sparse.csc_matrix])
INDICES = {
    "mask": (RNG.random(120) < 0.7, slice(None)),
    "slices": (slice(10, 100, 3), slice(None, None, -2)),
    "shuffled": (RNG.permutation(120)[:90], RNG.permutation(60)[:40]),
    "repeated": (RNG.integers(0, 120, 150), [7, 3]),
    "one column": (slice(None), 7),
}

pytestmark = pytest.mark.filterwarnings("ignore:Observation names are not unique")


def cells(convert, values=X):
    rows = np.arange(len(values))
    obs = pd.DataFrame({"kind": KIND[rows % 120], "number": rows % 2}, rows.astype(str))
    return anndata.AnnData(convert(values), obs, pd.DataFrame(index=[f"g{j}" for j in range(values.shape[1])]))


@LAYOUTS
@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("max_memory", [None, 12_000])
def test_backed_views(tmp_path, monkeypatch, convert, index, max_memory):
    monkeypatch.setattr(storage, "PIECE_CELLS", 200)
    adata = cells(convert)
    adata.layers["double"], adata.obsm["place"], adata.uns["note"] = 2 * adata.X, X[:, :2], "kept"
    adata.raw = adata.copy()
    adata.write_h5ad(tmp_path / "x.h5ad")
    view, loaded = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")[INDICES[index]], adata[INDICES[index]].copy()
    result = gpuks.screen(view, "kind", max_memory=max_memory)
    assert_same_result(result, gpuks.screen(loaded, "kind"))
    kept, expected = result.transform(view), result.transform(loaded)
    assert kept.var_names.tolist() == expected.var_names.tolist() != []
    assert (kept.isbacked, kept.uns["note"], type(kept.X)) == (False, "kept", type(expected.X))
    for part in (lambda a: a.X, lambda a: a.layers["double"], lambda a: a.raw.X, lambda a: a.obsm["place"]):
        np.testing.assert_array_equal(to_dense_floats(part(kept)), to_dense_floats(part(expected)))


def open_lazily(path):
    pytest.importorskip("xarray")
    return anndata.experimental.read_lazy(path)


@LAYOUTS
@pytest.mark.parametrize(("name", "labels"), [("x.h5ad", "kind"), ("x.zarr", "number")])
@pytest.mark.filterwarnings("ignore:.*zarr")
def test_lazy_objects(tmp_path, convert, name, labels):
    adata = cells(convert, np.tile(X, (10, 1)))
    (adata.write_zarr if name.endswith("zarr") else adata.write_h5ad)(tmp_path / name)
    lazy = open_lazily(tmp_path / name)
    for index in (slice(None), np.arange(1200) % 5 > 0):
        own = lazy if isinstance(index, slice) else lazy[index]
        result = gpuks.screen(own, labels, max_memory=400_000)
        assert_same_result(result, gpuks.screen(adata[index], labels))
        np.testing.assert_array_equal(
            to_dense_floats(result.transform(own)), to_dense_floats(adata[index, result.selected])
        )
    assert_same_result(gpuks.ks_test(adata, lazy.obs[labels]), gpuks.ks_test(adata, labels))


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("form", ["view", "lazy"])
def test_the_matrix_is_never_held_whole(tmp_path, convert, form):
    values = np.random.default_rng(1).random((16_000, 250))
    cells(convert, values).write_h5ad(path := tmp_path / "x.h5ad")
    adata = open_lazily(path) if form == "lazy" else anndata.read_h5ad(path, backed="r")[np.arange(16_000) % 9 > 0]
    gpuks.screen(convert(values[:120]), KIND, top_k=2)
    tracemalloc.start()
    kept = gpuks.screen(adata, "kind", top_k=2, max_memory=16 << 20).transform(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert kept.shape == (adata.n_obs, 2)
    assert peak < values.nbytes / 2


def test_indices_outside_the_matrix_are_refused_with_the_name_of_the_file(tmp_path):
    cells(sparse.csr_matrix).write_h5ad(tmp_path / "x.h5ad")
    with h5py.File(tmp_path / "x.h5ad", "r+") as file:
        file["X/indices"][5] = 60
    with pytest.raises(OSError, match=r"x\.h5ad: cannot read /X.*outside the shape"):
        gpuks.ks_statistic(anndata.read_h5ad(tmp_path / "x.h5ad", backed="r"), "kind")
