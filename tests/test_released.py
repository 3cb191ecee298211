"""Programs written against a release, and what they stored, keep working."""

import inspect
import json
import pickle
import pickletools
from functools import reduce

import numpy as np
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
}


def interface(release):
    return json.loads(shared(f"released/{release}/interface.json").read_text())


def assert_offers(result, promised, kind):
    assert [name for name in promised["attributes"][kind] if not hasattr(result, name)] == []
    columns = promised["frame_columns"][kind]
    assert result.to_frame().columns[: len(columns)].tolist() == columns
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


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("kind", CALLS)
def test_new_and_stored_results_offer_the_same(release, kind):
    promised, fresh = interface(release), CALLS[kind]()
    stored = pickle.loads(shared(f"released/{release}/{kind}.pickle").read_bytes())
    assert type(stored) is type(fresh)
    for result in (fresh, stored, pickle.loads(pickle.dumps(stored))):
        assert_offers(result, promised, kind)
        assert_read_only(result)


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_selector_transforms_clones_and_fits(release):
    selector = pickle.loads(shared(f"released/{release}/selector.pickle").read_bytes())
    np.testing.assert_array_equal(selector.transform(X), X[:, :2])
    assert "KSSelector" in repr(selector)
    assert clone(selector).fit(X, LABELS).get_support()[:4].any()
    assert selector.fit(X[:, ::-1], LABELS).get_support()[4:].any()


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
