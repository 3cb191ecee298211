import anndata
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import gpuks

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
KEY = "rank_genes_groups"


@pytest.fixture
def adata():
    rng, kind = np.random.default_rng(0), np.arange(150) % 3
    counts = rng.poisson(0.4 + 5 * (kind[:, None] == np.arange(20)))
    obs = pd.DataFrame({"kind": pd.Categorical.from_codes(kind, ["T", "B", "NK"])}, index=np.arange(150).astype(str))
    var = pd.DataFrame(index=[f"gene{j}" for j in range(20)])
    return anndata.AnnData(sparse.csr_matrix(np.log1p(counts, dtype=np.float32)), obs, var, layers={"negated": -counts})


def table(adata, key=KEY):
    return sc.get.rank_genes_groups_df(adata, None, key=key)


@pytest.mark.parametrize("reference", ["rest", "B"])
@pytest.mark.parametrize("base", [None, 2])
def test_fold_changes_and_shares_are_scanpys(adata, reference, base):
    adata.uns["log1p"] = {"base": base}
    gpuks.rank_genes_groups(adata, "kind", reference=reference, pts=True)
    sc.tl.rank_genes_groups(adata, "kind", reference=reference, pts=True, method="wilcoxon", key_added="theirs")
    ours, theirs = (table(adata, key).set_index(["group", "names"]).sort_index() for key in (KEY, "theirs"))
    shared = ours.columns.difference(["scores", "pvals", "pvals_adj"])
    assert ours.columns.tolist() == theirs.columns.tolist()
    pd.testing.assert_frame_equal(ours[shared], theirs[shared], atol=1e-5)
    assert {name: array.dtype for name, array in adata.uns[KEY].items() if hasattr(array, "dtype")} == {
        name: array.dtype for name, array in adata.uns["theirs"].items() if hasattr(array, "dtype")
    }


def test_rows_are_markers_by_falling_signed_score(adata):
    gpuks.rank_genes_groups(adata, "kind", corr_method="bonferroni")
    expected = gpuks.markers(adata, "kind", correction="bonferroni").to_frame().set_index(["group", "feature"])
    found = table(adata).set_index(["group", "names"])
    expected = expected.loc[found.index.tolist()]
    np.testing.assert_allclose(found["scores"], expected["sign"] * expected["statistic"], rtol=1e-6)
    np.testing.assert_array_equal(found[["pvals", "pvals_adj"]], expected[["pvalue", "adjusted_pvalue"]])
    assert found.groupby("group", observed=True)["scores"].is_monotonic_decreasing.all()
    assert adata.uns[KEY]["names"][0].tolist() == ("gene0", "gene1", "gene2")

    gpuks.rank_genes_groups(adata, "kind", corr_method="bonferroni", groups=["NK"], n_genes=5, key_added="some")
    pd.testing.assert_frame_equal(table(adata, "some"), sc.get.rank_genes_groups_df(adata, "NK").head(5))


def test_layers_raw_and_copies(adata):
    assert gpuks.rank_genes_groups(adata, "kind", layer="negated", copy=True).uns[KEY]["names"]["T"][-1] == "gene0"
    assert KEY not in adata.uns
    adata.raw = adata
    adata = adata[:, 5:].copy()
    for use_raw, genes in [(None, 20), (False, 15)]:
        gpuks.rank_genes_groups(adata, "kind", use_raw=use_raw)
        assert len(adata.uns[KEY]["names"]) == genes


def test_scanpy_reads_and_plots_it_after_a_round_trip(adata, tmp_path):
    gpuks.rank_genes_groups(adata, "kind", pts=True)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    stored = anndata.read_h5ad(tmp_path / "cells.h5ad")
    pd.testing.assert_frame_equal(table(stored), table(adata))
    for own in (adata, stored):
        axes = sc.pl.rank_genes_groups_dotplot(own, n_genes=1, dendrogram=False, show=False)
        assert [text.get_text() for text in axes["mainplot_ax"].get_xticklabels()] == [
            "gene0",
            "gene1",
            "gene2",
        ]
    plt.close("all")


def test_backed_dense_and_dask_data_give_the_same_table(adata, tmp_path):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    expected = table(gpuks.rank_genes_groups(adata, "kind", copy=True))
    lazy, dense = adata.copy(), adata.copy()
    lazy.X, dense.X = da.from_array(adata.X, (40, 7), asarray=False), adata.X.toarray()
    for own in (anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), lazy, dense):
        gpuks.rank_genes_groups(own, "kind", max_memory=20_000)
        pd.testing.assert_frame_equal(table(own), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "what"}, "obs has no column 'what'; it has 'kind'"),
        ({"layer": "what"}, "no layer 'what'"),
        ({"use_raw": True}, "adata.raw is empty"),
        ({"groups": ["what"]}, "group 'what' is not among"),
        ({"corr_method": "what"}, "unknown corr_method"),
    ],
)
def test_bad_options_leave_the_data_alone(adata, options, message):
    with pytest.raises(ValueError, match=message):
        gpuks.rank_genes_groups(adata, **{"groupby": "kind", **options})
    assert not adata.uns
