"""The sizes of the markers' effects, and markers within subsets."""

import pickle
import warnings
from decimal import Decimal

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse, stats

import gpuks
from gpuks._calls.effects import EFFECTS
from tests.data import awkward_columns, labels_for, shared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning", "ignore::DeprecationWarning")
FIELDS = ("groups", "group_sizes", "statistic", "sign", "pvalue", "adjusted_pvalue", "method", "n_present", *EFFECTS)


def assert_effects(result, X, labels):
    for line, group in enumerate(result.groups):
        others = labels != group if result.reference is None else labels == result.reference
        for j, column in enumerate(X.T.astype(float)):
            own, other = (column[rows & (column == column)] for rows in (labels == group, others))
            with warnings.catch_warnings(action="ignore"):
                auc = stats.mannwhitneyu(own, other).statistic / np.float64(own.size * other.size)
                expected = auc, own.mean(), other.mean(), (own != 0).mean(), (other != 0).mean()
            found = [getattr(result, name)[line, j] for name in EFFECTS]
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14, err_msg=f"{group}, column {j}")


def awkward(missing):
    rng = np.random.default_rng(0)
    labels, X = labels_for(rng, 70, 4), awkward_columns(rng, 70, missing=missing)
    drowning = np.column_stack([np.where(labels == 1, large, rng.random(70)) for large in (1e30, -np.inf)])
    return np.hstack([X, drowning]), labels


@pytest.mark.parametrize("reference", [None, 2])
@pytest.mark.parametrize(("convert", "missing"), [(np.array, False), (np.array, True), (sparse.csr_matrix, True)])
def test_effects_are_those_of_scipy_and_numpy(backend, reference, convert, missing):
    X, labels = awkward(missing)
    options = {"reference": reference, "nan_policy": "omit" if missing else "raise", "method": "bound"}
    assert_effects(gpuks.markers(convert(X), labels, backend=backend, **options), X, labels)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "numpy"},
        {"backend": "numpy", "reference": 0},
        {"groups": [3, 1]},
        {"strata": np.arange(70) % 2, "centre": True},
        {"strata": np.zeros(70), "centre": True},
        {"subjects": np.arange(70) % 5, "reference": 1},
    ],
    ids=lambda options: " ".join(options),
)
def test_effects_are_of_the_values_as_given_whatever_the_design(options):
    X, labels = awkward(missing=True)
    assert_effects(gpuks.markers(X, labels, nan_policy="omit", n_permutations=99, **options), X, labels)


def test_means_are_of_values_that_no_float_holds():
    X, labels = np.array([[Decimal(i % 7) / 10] for i in range(30)]), np.arange(30) % 3
    assert_effects(gpuks.markers(X, labels), X, labels)


def logged_cells():
    rng, kinds = np.random.default_rng(1), np.arange(150) % 3
    counts = rng.poisson(0.5 + 4 * (kinds[:, None] == np.arange(12) % 6)) * (
        (kinds[:, None] > 0) | (np.arange(12) < 11)
    )
    obs = pd.DataFrame({"kind": pd.Categorical(kinds.astype(str))}, np.arange(150).astype(str))
    return anndata.AnnData(sparse.csr_matrix(np.log1p(counts)), obs, layers={"counts": counts.astype(float)})


def stored_changes(adata, group):
    return sc.get.rank_genes_groups_df(adata, group).set_index("names")["logfoldchanges"][adata.var_names]


@pytest.mark.parametrize("reference", ["rest", "0"])
def test_fold_changes_are_scanpys(reference):
    adata = logged_cells()
    result = gpuks.markers(adata, "kind", reference=None if reference == "rest" else reference)
    adata.X = adata.X.toarray()
    sc.tl.rank_genes_groups(adata, "kind", reference=reference, method="t-test")
    expected = [stored_changes(adata, group) for group in result.groups]
    np.testing.assert_allclose(result.log2_fold_change("log1p"), expected, rtol=1e-5, atol=1e-6)


def test_fold_changes_on_other_scales():
    result = gpuks.markers([[8e-12, 0, -1], [8e-12, 0, -1], [1e-12, 2, 1], [3e-12, 2, 1]], list("aabb"))
    np.testing.assert_allclose(result.log2_fold_change("linear")[0], [2, np.log2(1e-9 / 2), np.nan])
    np.testing.assert_allclose(result.log2_fold_change("log2")[0], [6e-12, -2, -2])
    with pytest.raises(ValueError, match="unknown scale 'log'"):
        result.log2_fold_change("log")


@pytest.mark.parametrize("convert", [sparse.csr_matrix, lambda X: X.toarray(), lambda X: da.from_array(X.toarray())])
def test_rank_genes_groups_can_take_means_before_the_logarithm(convert):
    adata = logged_cells()
    adata.X, counts, is_own = convert(adata.X), adata.layers["counts"], adata.obs["kind"] == "0"
    gpuks.rank_genes_groups(adata, "kind", mean_in_log_space=False, tie_correct=True)
    expected = np.log2((counts[is_own].mean(axis=0) + 1e-9) / (counts[~is_own].mean(axis=0) + 1e-9))
    np.testing.assert_allclose(stored_changes(adata, "0"), expected, rtol=1e-5)


def test_scanpys_newer_options_and_its_methods():
    adata = logged_cells()
    gpuks.rank_genes_groups(adata, "kind", mask=np.arange(12) < 2)
    assert sorted(adata.uns["rank_genes_groups"]["names"]["0"]) == ["0", "1"]
    with pytest.raises(ValueError, match="pass only one"):
        gpuks.rank_genes_groups(adata, "kind", mask=np.arange(12) < 2, mask_var=np.arange(12) < 2)
    with pytest.raises(ValueError, match=r"one of scanpy's tests.*leave it out"):
        gpuks.rank_genes_groups(adata, "kind", method="wilcoxon")


def test_warnings_of_what_scanpy_would_get_wrong():
    adata = logged_cells()
    adata.obs["number"], adata.layers["scaled"] = np.arange(150) % 3, adata.layers["counts"] * 77.7
    with pytest.warns(UserWarning, match="does not hold text"):
        gpuks.rank_genes_groups(adata, "number")
    with pytest.warns(UserWarning, match="without a logarithm"):
        gpuks.rank_genes_groups(adata, "kind", layer="scaled")


@pytest.mark.parametrize("n_groups", [963, 964])
def test_tables_that_no_h5ad_holds_are_warned_of(n_groups, tmp_path):
    obs = pd.DataFrame({"g": [f"group{i // 2:04}" for i in range(2 * n_groups)]}).rename(index=str)
    adata = anndata.AnnData(np.random.default_rng(0).random((len(obs), 2)), obs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gpuks.rank_genes_groups(adata, "g", method="bound")
    assert any("write_zarr" in str(own.message) for own in caught) == (n_groups == 964)
    if n_groups == 963:
        adata.write_h5ad(tmp_path / "a.h5ad")
    else:
        with pytest.raises(Exception, match="too large"):
            adata.write_h5ad(tmp_path / "a.h5ad")


@pytest.mark.parametrize("form", ["memory", "view", "backed", "lazy", "lazy view"])
def test_calls_take_a_layer(form, tmp_path):
    whole, rows = logged_cells(), np.arange(150) % 7 > 0 if "view" in form else slice(None)
    whole.layers["counts"] = whole.layers["counts"][:, ::-1].copy()
    X, labels = whole.layers["counts"][rows], whole.obs["kind"][rows]
    whole.write_h5ad(path := tmp_path / "a.h5ad")
    adata = anndata.experimental.read_lazy(path) if "lazy" in form else whole
    adata = anndata.read_h5ad(path, backed="r") if form == "backed" else adata[rows] if "view" in form else adata
    np.testing.assert_array_equal(gpuks.markers(adata, "kind", layer="counts").mean, gpuks.markers(X, labels).mean)
    np.testing.assert_array_equal(gpuks.ks_statistic(adata, "kind", layer="counts"), gpuks.ks_statistic(X, labels))


def test_every_call_on_a_matrix_checks_its_layer():
    adata = logged_cells()
    screens = gpuks.screen, gpuks.screen_iterative, gpuks.screen_continuous, gpuks.screen_unlabelled
    for call in (*screens, gpuks.ks_test, gpuks.stability, gpuks.match_depth, gpuks.plot.ecdf):
        with pytest.raises(ValueError, match="no layer 'what'; it has 'counts'"):
            call(adata, "kind", layer="what")
    with pytest.raises(TypeError, match="layer names a layer of an AnnData"):
        gpuks.screen(adata.X, adata.obs["kind"], layer="counts")


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_a_result_stays_under_50_bytes_a_test(nan_policy):
    labels = np.r_[np.zeros(300, int), np.arange(1, 31).repeat(300)]
    X = sparse.random(labels.size, 400, 0.01, "csc", random_state=0)
    result = gpuks.markers(X, labels, reference=0, nan_policy=nan_policy, method="bound")
    frame = result.to_frame()
    fresh = gpuks.markers(X, labels, reference=0, nan_policy=nan_policy, method="bound")
    assert fresh.auc is fresh.auc
    content = pickle.dumps(fresh)
    assert len(content) < 46 * len(frame)
    pd.testing.assert_frame_equal(pickle.loads(content).to_frame(), result.to_frame())
    for name in EFFECTS:
        np.testing.assert_array_equal(frame[name], getattr(fresh, name).ravel())


@pytest.mark.parametrize("release", ["db0dbbe", "0936acf"])
def test_a_released_result_has_no_effects(release):
    stored = pickle.loads(shared(f"released/{release}/markers.pickle").read_bytes())
    assert (stored.auc, stored.by, "auc" in stored.to_frame()) == (None, None, False)
    with pytest.raises(ValueError, match="stored without means"):
        stored.log2_fold_change("log2")


def typed_cells():
    """Type "u" lacks the condition "a", and "v" has no other."""
    rng, n = np.random.default_rng(2), 420
    obs = pd.DataFrame({"type": rng.choice(list("stuv"), n), "state": rng.choice(list("abc"), n)}).rename(index=str)
    obs.loc[(obs["type"] == "u") & (obs["state"] == "a"), "state"] = "b"
    obs.loc[obs["type"] == "v", "state"] = "a"
    obs["batch"], obs["donor"] = rng.integers(0, 3, n), rng.integers(0, 6, n)
    obs["patient"] = obs["state"] + obs["donor"].astype(str)
    rates = np.geomspace(0.1, 9, 8) * (1 + (obs["state"] == "b") + obs["batch"]).to_numpy()[:, None]
    return anndata.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)), obs)


@pytest.mark.parametrize("form", ["sparse", "backed"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reference": "a"},
        {"groups": ["c", "a"], "correction": "holm", "method": "permutation"},
        {"strata": "batch", "reference": "c"},
        {"strata": "batch", "centre": True},
        {"subjects": "donor", "centre": True, "reference": "b"},
        {"subjects": "patient"},
        {"subjects": "donor", "strata": "batch", "reference": "b"},
        {"nan_policy": "omit", "strata": "batch"},
    ],
    ids=lambda options: " ".join(options),
)
def test_each_line_is_the_call_on_its_rows_alone(form, options, tmp_path):
    adata, options = typed_cells(), {"n_permutations": 199, **options}
    if "nan_policy" in options:
        adata.X.data[::97] = np.nan
        adata.obs.iloc[:5, 0], adata.obs.iloc[5:9, 1], adata.obs.iloc[9:12, 2] = None, None, np.nan
    adata.write_h5ad(tmp_path / "a.h5ad")
    given = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r") if form == "backed" else adata
    result = gpuks.markers(given, "state", by="type", max_memory=60_000, **options)
    assert list(dict.fromkeys(result.by)) == (["s", "t"] if options.get("reference") == "a" else ["s", "t", "u"])
    for name in set(result.by):
        own = options | ({"groups": ["c"]} if name == "u" and "groups" in options else {})
        alone = gpuks.markers(adata[adata.obs["type"] == name].copy(), "state", **own)
        for field in FIELDS:
            np.testing.assert_array_equal(getattr(result, field)[result.by == name], getattr(alone, field), field)


def test_subsets_are_shown_and_those_with_nothing_to_compare_are_named():
    with pytest.warns(UserWarning, match=r"skipped: 'u' \(no row of the reference\); 'v' \(fewer than two groups\)"):
        result = gpuks.markers(typed_cells(), "state", by="type", reference="a")
    assert "4 comparisons with 'a', within 2 subsets" in str(result)
    assert "Skipped, with nothing to compare: 'u'" in str(result)
    assert result.to_frame().columns[-1] == "by"
    assert result.to_frame()["by"].tolist() == ["s"] * 16 + ["t"] * 16
    ticks = [text.get_text() for text in gpuks.plot.markers(result).get_yticklabels()]
    assert ticks == ["b in s", "c in s", "b in t", "c in t"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "state"}, "no subset has anything to compare"),
        ({"by": "type", "subjects": "state"}, "a single subject in each group"),
        ({"by": "type", "strata": "state"}, "no stratum with two groups"),
        ({"by": "type", "strata": "batch", "subjects": "patient"}, "in subset 's', subject .* has rows in strata"),
        ({"by": "type", "centre": True}, "pass strata or subjects"),
        ({"by": [1, 2]}, "by has 2 values"),
        ({"by": [None] + [1] * 419}, "the subset of row 0 is missing"),
    ],
)
def test_bad_subsets_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gpuks.markers(typed_cells(), "state", **options)


def test_dots_of_sparse_data_grow_with_the_share_of_non_zeros():
    adata = logged_cells()
    ax = gpuks.plot.markers(gpuks.markers(adata, "kind"), top=1)
    genes = [text.get_text() for text in ax.get_xticklabels()]
    shares = (adata[:, genes].to_df() != 0).groupby(adata.obs["kind"]).mean().to_numpy().ravel()
    np.testing.assert_allclose(ax.collections[0].get_sizes(), 5 + 125 * shares)
