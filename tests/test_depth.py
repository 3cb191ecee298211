"""Sequencing depth: the warning, and counts that are thinned to match."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks

N, P = 1200, 300
LABELS = np.array(["deep", "shallow"])[np.arange(N) % 2]


def counts(ratio, seed=0):
    rng = np.random.default_rng(seed)
    depths = rng.lognormal(0, 0.3, N) / np.where(LABELS == "deep", 1, ratio)
    return rng.poisson(np.outer(depths, rng.lognormal(-0.5, 1, P))).astype(float)


def logged(X):
    return np.log1p(1e4 * X / X.sum(axis=1, keepdims=True)).astype(np.float32)


def depth_warnings(call, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*args, **options)
    found = [own for own in caught if "sequencing depth" in str(own.message)]
    assert all(own.filename == __file__ for own in found)
    return [str(own.message) for own in found]


@pytest.mark.parametrize("scale", [np.array, logged, np.log1p, lambda X: np.expm1(logged(X))])
@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix, sparse.csc_array, pd.DataFrame])
def test_unlike_depths_are_warned_of(scale, convert):
    (message,) = depth_warnings(gpuks.screen, convert(scale(counts(1.3))), LABELS, top_k=1)
    assert message.index("'deep'") < message.index("'shallow'")


def test_every_test_warns_also_of_a_file(tmp_path):
    obs = pd.DataFrame({"group": LABELS, "donor": np.arange(N) % 12, "type": np.arange(N) // 600}).rename(index=str)
    anndata.AnnData(sparse.csr_matrix(logged(counts(2))), obs).write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for call in (gpuks.ks_test, gpuks.markers, gpuks.rank_genes_groups):
        assert len(depth_warnings(call, adata, "group", method="bound", max_memory=2_000_000)) == 1
    assert depth_warnings(gpuks.screen, adata, "group", subjects="donor", top_k=1)
    assert "depth: in " in depth_warnings(gpuks.markers, adata, "group", by="type", method="bound")[0]


def test_like_depths_and_depth_bins_as_strata_get_no_warning():
    for seed in range(10):
        X = counts(1, seed)
        assert not depth_warnings(gpuks.screen, logged(X) if seed % 2 else X, LABELS, top_k=1)
    X = counts(1.3)
    assert not depth_warnings(gpuks.screen, X, LABELS, strata=pd.qcut(X.sum(axis=1), 10), top_k=1)


@pytest.mark.parametrize("kind", ["normal", "positive", "with zeros", "intensities", "genotypes", "flags", "few"])
def test_data_of_other_kinds_get_no_warning(kind):
    rng, shift = np.random.default_rng(0), (LABELS == "deep")[:, None] * np.ones(P)
    X = {
        "normal": lambda: rng.normal(shift),
        "positive": lambda: rng.lognormal(shift),
        "with zeros": lambda: np.maximum(rng.normal(shift), 0),
        "intensities": lambda: rng.lognormal(8 + shift).round(),
        "genotypes": lambda: rng.binomial(2, 0.2 + 0.2 * shift) * 1.0,
        "flags": lambda: rng.binomial(1, 0.2 + 0.2 * shift) * 1.0,
        "few": lambda: counts(2)[:, :20],
    }[kind]()
    assert not depth_warnings(gpuks.screen, X, LABELS, top_k=1)


def test_clusters_against_the_rest_get_a_line_in_the_summary():
    X, clusters = logged(counts(2)), np.arange(N) % 4
    with warnings.catch_warnings(action="error"):
        for result in (gpuks.markers(X, clusters), gpuks.screen(X, clusters, compare="rest")):
            assert "differ in sequencing depth" in str(result)
    assert depth_warnings(gpuks.markers, X, clusters, reference=0)
    assert not depth_warnings(gpuks.markers, X, clusters, reference=0, groups=[2])


@pytest.mark.parametrize("ratio", [1.3, 2])
def test_matching_removes_the_false_keeps_and_the_warning(ratio):
    X = counts(ratio)
    with pytest.warns(UserWarning, match="match_depth"):
        assert gpuks.screen(logged(X), LABELS).selected.size > 50
    with warnings.catch_warnings(action="error"):
        assert gpuks.screen(logged(gpuks.match_depth(X, LABELS)), LABELS).selected.size <= 2


def test_depths_are_matched_within_the_batches_that_the_test_compares():
    """Nothing differs, but the first group is mostly in the deeper batch."""
    batch = np.where(np.arange(N) % 12 < 2, LABELS[::-1], LABELS)
    X = np.random.default_rng(2).poisson(np.outer(np.where(batch == "deep", 2, 1), counts(1).mean(axis=0)))
    # Over all rows the depths then agree, so a ratio that ignored the batches would be 1.00.
    with pytest.warns(UserWarning, match=r"'shallow' detects features about 1\.[1-9].* the same strata"):
        across = gpuks.screen(logged(gpuks.match_depth(X, LABELS)), LABELS, strata=batch, n_permutations=999)
    with warnings.catch_warnings(action="error"):
        matched = gpuks.match_depth(X, LABELS, strata=batch)
        within = gpuks.screen(logged(matched), LABELS, strata=batch, n_permutations=999)
    assert (across.selected.size > 50, within.selected.size) == (True, 0)


@pytest.mark.parametrize("options", [["strata"], ["by"], ["subjects"], ["strata", "by"], ["subjects", "by"]])
def test_each_block_is_thinned_to_its_own_shallowest_group(options):
    rows = np.arange(240)
    obs = pd.DataFrame({"group": rows % 2, "first": rows // 2 % 3, "second": rows // 6 % 2 * (len(options) - 1)})
    obs.loc[0, "first"] = np.nan
    depths = 1e6 * np.random.default_rng(0).uniform(1, 1.5, (3, 2, 2))[rows // 2 % 3, obs["second"], obs["group"]]
    adata = anndata.AnnData(depths.round()[:, None], obs.rename(index=str))
    found = gpuks.match_depth(adata, "group", **dict(zip(options, ["first", "second"], strict=False))).X[:, 0]
    lowest = pd.Series(depths).groupby([obs["first"], obs["second"]]).transform("min").fillna(depths[0])
    np.testing.assert_allclose(found, lowest, rtol=3e-3)


def test_unpaired_subjects_are_matched_with_each_other():
    labels, X = np.arange(40) // 20, np.where(np.arange(40) < 20, 1_200_000, 1_000_000)[:, None]
    np.testing.assert_allclose(gpuks.match_depth(X, labels, subjects=np.arange(40) // 5), 1e6, rtol=3e-3)


def test_each_group_gets_the_lowest_total_at_each_quantile():
    rng = np.random.default_rng(0)
    X = rng.poisson(np.outer(rng.lognormal(0, np.where(LABELS == "deep", 0.1, 0.6)), np.full(40, 500)))
    thinned = gpuks.match_depth(X, LABELS)
    before, after = (np.sort(own.sum(axis=1).reshape(-1, 2), axis=0) for own in (X, thinned))
    assert (thinned <= X).all()
    np.testing.assert_allclose(after, np.tile(before.min(axis=1, keepdims=True), 2), rtol=0.04)


@pytest.mark.parametrize("convert", [np.int16, sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix, pd.DataFrame])
def test_one_seed_gives_the_same_counts_in_any_container(convert):
    def dense(X):
        return X.toarray() if sparse.issparse(X) else np.asarray(X)

    X = counts(1.5)[:200, :40]
    given, expected = convert(X), gpuks.match_depth(X, LABELS[:200], 3)
    found = gpuks.match_depth(given, LABELS[:200], random_state=3)
    assert (type(found), dense(found).dtype) == (type(given), dense(given).dtype)
    np.testing.assert_array_equal(dense(found), expected)
    np.testing.assert_array_equal(dense(given), X)
    assert (gpuks.match_depth(X, LABELS[:200], 4) != expected).any()


@pytest.mark.parametrize("form", ["memory", "view", "backed"])
@pytest.mark.parametrize("layer", [None, "counts"])
def test_an_anndata_is_copied(form, layer, tmp_path):
    X, obs = sparse.csr_matrix(counts(1.5)[:200, :40]), pd.DataFrame({"group": LABELS[:200]}).rename(index=str)
    adata = anndata.AnnData(X.copy(), obs, layers={"counts": X.copy()})
    adata.write_h5ad(tmp_path / "a.h5ad")
    given = {"memory": adata, "view": adata[:, :], "backed": anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")}[form]
    found = gpuks.match_depth(given, "group", layer=layer)
    changed, other = (found.X, found.layers["counts"])[:: -1 if layer else 1]
    assert (changed != gpuks.match_depth(X, LABELS[:200])).nnz == 0
    assert [(own != X).nnz for own in (other, adata.X, adata.layers["counts"])] == [0, 0, 0]


def test_discarding_most_counts_is_warned_of():
    with pytest.warns(UserWarning, match=r"discards 6\d% .* bins as strata"):
        gpuks.match_depth(counts(5), LABELS)


@pytest.mark.parametrize("value", [-1, 0.5, np.nan, np.inf])
@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
def test_what_is_no_count_is_refused(value, convert):
    with pytest.raises(ValueError, match=f"column 1 holds {value}, but matching depth needs raw counts"):
        gpuks.match_depth(convert([[1, 2, 0], [3, value, 1]]), ["a", "b"])


def test_a_damaged_matrix_is_refused_before_its_depths_are_sampled():
    X = sparse.csr_matrix(counts(1))
    X.indices[::7] = 2**30
    with pytest.raises(ValueError, match="damaged"):
        gpuks.screen(X, LABELS, backend="cpu")
