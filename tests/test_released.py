"""Programs written against a release, and what they stored, keep working."""

import inspect
import json
import pickle
import pickletools
from functools import reduce

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import gpuks
from gpuks._cli.arguments import make_parser
from tests.data import assert_same_result, shared

RELEASES = ["db0dbbe", "0936acf"]
RNG = np.random.default_rng(0)
LABELS = np.arange(80) % 2
X = RNG.normal(size=(80, 8)) + np.outer(LABELS, np.arange(8) < 4) * 5
CALLS = {
    "test": lambda: gpuks.ks_test(X, LABELS),
    "screen": lambda: gpuks.screen(X, LABELS),
    "markers": lambda: gpuks.markers(X, LABELS),
    "stability": lambda: gpuks.stability(X, LABELS, n_bootstraps=5),
    "unlabelled": lambda: gpuks.screen_unlabelled(X, 2),
    "adi": lambda: gpuks.adi(X, X[:, :1], [[0]], LABELS),
    "rest": lambda: gpuks.screen(X, np.arange(80) % 4, compare="rest"),
    "strata": lambda: gpuks.screen(X, LABELS, strata=np.arange(80) // 20),
    "subjects": lambda: gpuks.markers(X, LABELS, subjects=np.arange(80) % 10),
    "continuous": lambda: gpuks.screen_continuous(X, X[:, 0] + X[:, 1], method="permutation", n_permutations=999),
    "iterative": lambda: gpuks.screen_iterative(X, LABELS, 2),
}
# The first release had the first six kinds of result.
STORED = [*(("db0dbbe", kind) for kind in list(CALLS)[:6]), *(("0936acf", kind) for kind in CALLS)]
SELECTORS = [("db0dbbe", "selector"), ("0936acf", "selector"), ("0936acf", "iterative_selector")]


def interface(release):
    return json.loads(shared(f"released/{release}/interface.json").read_text())


def load(release, kind):
    return pickle.loads(shared(f"released/{release}/{kind}.pickle").read_bytes())


def dtypes(frame):
    """Text is held as objects or as strings, depending on the version of pandas."""
    names = frame.dtypes.astype(str)
    return names.mask(names.isin(["object", "str"]), "text").to_dict()


def assert_offers(result, promised, kind):
    assert [name for name in promised["attributes"][kind] if not hasattr(result, name)] == []
    columns = promised["frame_columns"][kind]
    assert result.to_frame().columns[: len(columns)].tolist() == columns
    assert dtypes(result.to_frame()).items() >= promised.get("frame_dtypes", {}).get(kind, {}).items()
    assert len(str(result)) > 40


def assert_read_only(result):
    arrays = [value for name in dir(result) if isinstance(value := getattr(result, name), np.ndarray)]
    assert arrays
    assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize("release", RELEASES)
def test_calls_keep_their_parameters(release):
    for name, promised in interface(release)["calls"].items():
        parameters = inspect.signature(reduce(getattr, name.split("."), gpuks)).parameters
        found = {
            name: [own.kind.name, None if own.default is own.empty else repr(own.default)]
            for name, own in parameters.items()
        }
        assert [item for item in found.items() if item[0] in promised] == list(promised.items()), name
        assert all(found[new][0] == "KEYWORD_ONLY" and found[new][1] for new in found.keys() - promised), name


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_flags(release):
    commands = make_parser()._subparsers._group_actions[0].choices
    for command, flags in interface(release)["flags"].items():
        assert set(flags) <= commands[command]._option_string_actions.keys()


def test_every_stored_sample_is_tested():
    found = {(path.parent.name, path.stem) for path in shared("released").glob("*/*.pickle")}
    assert {own for own in found if own[0] in RELEASES} == {*STORED, *SELECTORS}


@pytest.mark.parametrize(("release", "kind"), STORED)
def test_new_and_stored_results_offer_the_same(release, kind):
    promised, fresh, stored = interface(release), CALLS[kind](), load(release, kind)
    assert type(stored) is type(fresh)
    for result in (fresh, stored, pickle.loads(pickle.dumps(stored))):
        assert_offers(result, promised, kind)
        assert_read_only(result)


@pytest.mark.parametrize(("release", "kind"), SELECTORS)
def test_a_stored_selector_transforms_clones_and_fits(release, kind):
    selector = load(release, kind)
    np.testing.assert_array_equal(selector.transform(X), X[:, :2])
    assert "KSSelector" in repr(selector)
    assert clone(selector).fit(X, LABELS).get_support()[:4].any()
    if kind == "iterative_selector":
        selector.set_params(include=())
    assert selector.fit(X[:, ::-1], LABELS).get_support()[4:].any()


def test_rank_genes_groups_stores_what_it_stored():
    adata = anndata.read_h5ad(shared("released/0936acf/ranked.h5ad"))
    stored = adata.uns.pop("rank_genes_groups")
    gpuks.rank_genes_groups(adata, "kind", pts=True)
    fresh = adata.uns["rank_genes_groups"]
    assert fresh["params"].items() >= stored.pop("params").items()
    for name in ("pts", "pts_rest"):
        pd.testing.assert_frame_equal(fresh[name], stored.pop(name))
    for name, table in stored.items():
        assert fresh[name].dtype == table.dtype
        pd.testing.assert_frame_equal(pd.DataFrame(fresh[name]), pd.DataFrame(table), rtol=1e-6, atol=0)


def test_the_names_in_a_table_of_markers_are_categorical_and_turn_back_into_text():
    """The first release had text, and the changelog gives this way back."""
    result = gpuks.markers(pd.DataFrame(X[:, :2], columns=["y", "x"]), np.where(LABELS, "a", "b"))
    names = result.to_frame()[["group", "feature", "method"]]
    assert set(dtypes(names).values()) == {"category"}
    assert set(dtypes(names.astype(str)).values()) == {"text"}
    assert sorted(names.astype(str).agg(" ".join, axis=1)) == ["a x exact", "a y exact", "b x exact", "b y exact"]


def test_rank_genes_groups_orders_text_groups_naturally():
    """The first release put "c10" before "c2", as the changelog says."""
    obs = pd.DataFrame({"kind": np.array(["c10", "c2", "c1"])[np.arange(80) % 3]}, np.arange(80).astype(str))
    adata = anndata.AnnData(np.abs(X), obs)
    gpuks.rank_genes_groups(adata, "kind")
    assert adata.uns["rank_genes_groups"]["names"].dtype.names == ("c1", "c2", "c10")


@pytest.mark.parametrize("kind", CALLS)
def test_results_pickle_under_public_names_and_load_read_only(kind):
    result = CALLS[kind]()
    content = pickle.dumps(result, protocol=4)
    assert [name for _, name, _ in pickletools.genops(content) if str(name).startswith("gpuks")] == ["gpuks"]
    assert_same_result(pickle.loads(content), result)
    assert_read_only(pickle.loads(content))


def test_every_public_definition_has_a_public_module():
    definitions = [getattr(gpuks, name) for name in gpuks.__all__]
    assert {own.__module__ for own in definitions if not inspect.ismodule(own)} == {"gpuks"}


@pytest.mark.parametrize(
    "former",
    [
        "_adapters.scanpy.rank_genes_groups",
        "_adapters.sklearn.KSSelector",
        "_adapters.sklearn.ks_classif",
        "_adi.ADIResult",
        "_agreement.aligned_mcc",
        "_markers.MarkersResult",
        "_results.ScreenResult",
        "_screening.ks_statistic",
        "_stability.StabilityResult",
        "_unlabelled.UnlabelledResult",
    ],
)
def test_names_in_pickles_of_format_1_are_found(former):
    module, _, name = former.rpartition(".")
    assert pickle.loads(f"cgpuks.{module}\n{name}\n.".encode()) is getattr(gpuks, name)
