"""`rank_genes_groups` reads and changes an AnnData as scanpy does, however the data is held."""

import tracemalloc
import warnings

import anndata
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import gpuks
from gpuks._engine.study import Source
from tests.adapters.test_scanpy import KEY, table

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*[zZ]arr")
ORDER = ["c1", "c2", "c10"]
MASK = np.arange(30) % 3 > 0
ROWS = np.arange(120) % 7 > 0
FORMS = ["dense", "csr", "csc", "dask", "sparse dask", "backed", "backed dense", "lazy", "lazy dense", "lazy zarr"]


def cells():
    code = np.arange(120) % 3
    counts = np.random.default_rng(0).poisson(0.7 + 5 * (code[:, None] == np.arange(30) % 10))
    obs = pd.DataFrame({"kind": np.array(ORDER, object)[code]}, np.arange(120).astype(str))
    var = pd.DataFrame({"chosen": MASK}, [f"gene{j}" for j in range(30)])
    return anndata.AnnData(np.log1p(counts), obs, var, layers={"halved": np.log1p(counts / 2)})


def held_as(form, adata, folder):
    if "dense" not in form and form != "dask":
        adata.X = (sparse.csc_matrix if form == "csc" else sparse.csr_matrix)(adata.X)
    if "dask" in form:
        adata.X = da.from_array(adata.X, (50, 8), asarray=False)
    if not form.startswith(("backed", "lazy")):
        return adata
    path = folder / ("cells.zarr" if "zarr" in form else "cells.h5ad")
    (adata.write_zarr if "zarr" in form else adata.write_h5ad)(path, convert_strings_to_categoricals=False)
    if form.startswith("backed"):
        return anndata.read_h5ad(path, backed="r")
    pytest.importorskip("xarray")
    return anndata.experimental.read_lazy(path)


def expected_table(adata, **options):
    return table(gpuks.rank_genes_groups(adata.copy(), "kind", copy=True, **options))


@pytest.mark.parametrize("form", FORMS)
def test_a_mask_equals_a_subset_and_text_becomes_categorical(tmp_path, form):
    adata = held_as(form, cells(), tmp_path)
    gpuks.rank_genes_groups(adata, "kind", mask_var="chosen", pts=True, max_memory=16_000)
    pd.testing.assert_frame_equal(table(adata), expected_table(cells()[:, MASK], pts=True))
    assert list(adata.uns[KEY]["names"].dtype.names) == adata.obs["kind"].dtype.categories.tolist() == ORDER


@pytest.mark.parametrize("form", ["dask", "backed", "lazy dense"])
@pytest.mark.parametrize("options", [{}, {"use_raw": False, "mask_var": "chosen"}, {"layer": "halved"}], ids=str)
@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_views_are_served_and_their_parents_left_alone(tmp_path, form, options):
    adata = cells()
    adata.raw = anndata.AnnData(2 * adata.X, var=adata.var)
    expected = expected_table(adata[ROWS, 3:], **options)
    parent = held_as(form, adata, tmp_path)
    view = parent[ROWS, 3:]
    copied = gpuks.rank_genes_groups(view, "kind", copy=True, **options)
    assert KEY not in view.uns
    assert (copied.shape, copied.obs["kind"].dtype.categories.tolist()) == (view.shape, ORDER)
    gpuks.rank_genes_groups(view, "kind", **options)
    for own in (copied, view, view.to_memory()):
        pd.testing.assert_frame_equal(table(own), expected)
    assert KEY not in parent.uns
    assert parent.obs["kind"].dtype.name != "category"


@pytest.mark.parametrize("form", ["dense", "csr", "dask", "backed", "lazy"])
def test_scanpy_plots_and_writes_the_copy(tmp_path, form):
    adata = held_as(form, cells(), tmp_path)
    copied = gpuks.rank_genes_groups(adata, "kind", mask_var=MASK, pts=True, copy=True).to_memory()
    assert (KEY in adata.uns, adata.obs["kind"].dtype.name == "category") == (False, False)
    sc.tl.dendrogram(copied, "kind", var_names=copied.var_names)
    axes = sc.pl.rank_genes_groups_tracksplot(copied, n_genes=1, show=False)
    plt.close("all")
    assert {ax.get_ylabel() for ax in axes["track_axes"]} == set(copied.uns[KEY]["names"][0])
    copied.write_h5ad(tmp_path / "out.h5ad")
    pd.testing.assert_frame_equal(table(anndata.read_h5ad(tmp_path / "out.h5ad")), table(copied))


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("mask_var", ["chosen", MASK])
def test_labels_and_masked_genes_are_scanpys(dtype, mask_var):
    ours = cells()
    ours.obs["kind"] = ours.obs["kind"].astype(dtype)
    ours.raw = anndata.AnnData(ours.X, var=ours.var.assign(chosen=~MASK))
    theirs = sc.tl.rank_genes_groups(ours, "kind", mask_var=mask_var, pts=True, copy=True)
    gpuks.rank_genes_groups(ours, "kind", mask_var=mask_var, pts=True)
    pd.testing.assert_series_equal(ours.obs["kind"].cat.codes, theirs.obs["kind"].cat.codes)
    pd.testing.assert_frame_equal(ours.uns[KEY]["pts"], theirs.uns[KEY]["pts"])


def test_an_empty_label_is_stored_under_numpys_name_for_it():
    adata = cells()
    adata.obs["kind"] = adata.obs["kind"].replace("c1", "")
    pd.testing.assert_frame_equal(expected_table(adata), expected_table(cells()).replace({"c1": "f0"}))


def test_a_mask_finds_its_genes_in_a_larger_raw():
    adata = cells()
    adata.raw = adata.copy()
    adata = adata[:, 20:4:-1].copy()
    adata.var["nullable"] = adata.var["chosen"].astype("boolean")
    wanted = cells()[:, MASK & (np.arange(30) > 4) & (np.arange(30) <= 20)]
    for mask_var, genes in [("chosen", wanted), ("nullable", wanted), (MASK.tolist(), cells()[:, MASK])]:
        pd.testing.assert_frame_equal(expected_table(adata, mask_var=mask_var), expected_table(genes))


@pytest.mark.parametrize("form", ["dense", "csr", "sparse dask", "backed"])
@pytest.mark.parametrize(("scale", "shift", "warns"), [(1000, 0, True), (0.37, 0, False), (1, -3, False)])
def test_raw_counts_get_a_warning_and_finite_fold_changes(tmp_path, form, scale, shift, warns):
    adata = cells()
    adata.X = np.expm1(adata.X).round() * scale + shift
    assert sc._utils.check_nonnegative_integers(adata.X) == warns
    adata = held_as(form, adata, tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gpuks.rank_genes_groups(adata, "kind")
    assert [own.filename for own in caught if "raw counts" in str(own.message)] == [__file__] * warns
    assert shift or np.isfinite(table(adata)["logfoldchanges"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask_var": "what"}, "var has no column 'what'"),
        ({"mask_var": MASK[1:]}, "each of the 30 genes; got bool of shape"),
        ({"mask_var": MASK.astype(int)}, "must hold True or False"),
        ({"mask_var": pd.array([None, *MASK[1:]], "boolean")}, "must hold True or False"),
        ({"mask_var": MASK & False}, "leaves no gene"),
        ({"groupby": "alike"}, "several labels read '1'"),
    ],
)
def test_refusals_come_before_the_work(monkeypatch, options, message):
    monkeypatch.delattr(Source, "run")
    adata = cells()
    adata.obs["alike"] = [1, "1"] * 60
    with pytest.raises(ValueError, match=message):
        gpuks.rank_genes_groups(adata, **{"groupby": "kind", **options})
    assert (dict(adata.uns), adata.obs["kind"].dtype) == ({}, object)


@pytest.mark.parametrize("form", ["backed dense", "lazy dense"])
def test_a_file_without_x_serves_its_layers_but_no_copy(tmp_path, monkeypatch, form):
    adata = cells()
    adata.X = None
    adata = held_as(form, adata, tmp_path)
    gpuks.rank_genes_groups(adata, "kind", layer="halved")
    pd.testing.assert_frame_equal(table(adata), expected_table(cells(), layer="halved"))
    monkeypatch.delattr(Source, "run")
    for options in ({}, {"layer": "halved", "copy": True}):
        with pytest.raises(ValueError, match="has no X"):
            gpuks.rank_genes_groups(adata, "kind", **options)


@pytest.mark.parametrize(("form", "layer"), [("backed", None), ("lazy", "same")])
def test_a_view_of_a_file_is_never_held_whole(tmp_path, form, layer):
    values = np.random.default_rng(0).integers(0, 4, (16_000, 250)) / 3
    obs = pd.DataFrame({"kind": pd.Categorical(np.arange(16_000) % 2)}, np.arange(16_000).astype(str))
    adata = anndata.AnnData(values, obs, layers={layer: values} if layer else None)
    view, options = held_as(form, adata, tmp_path)[np.arange(16_000) % 9 > 0], {"layer": layer, "method": "bound"}
    gpuks.rank_genes_groups(adata[:200].copy(), "kind", **options)
    tracemalloc.start()
    gpuks.rank_genes_groups(view, "kind", mask_var=np.arange(250) % 5 > 0, max_memory=16 << 20, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(view.uns[KEY]["names"]) == 200
    assert peak < values.nbytes / 2
