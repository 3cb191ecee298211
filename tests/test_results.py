"""How results print, show in a notebook, become frames and pickle."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpuks
from gpuks._calls.effects import EFFECTS
from tests.data import shared

RNG = np.random.default_rng(0)
NAMES = ["a\nKept 9", "b\x1b[2J\r", "<script>$x$</script>", "d\u202e\x85\ud800"]
CODES = np.arange(90) % 3
LABELS = np.array(["x\ny", "<i>", "z\x1b"])[CODES]
X = pd.DataFrame(RNG.normal(size=(90, 4)) + 6 * CODES[:, None], columns=pd.Index(NAMES, object))
CALLS = {
    "test": lambda: gpuks.ks_test(X, LABELS),
    "rest": lambda: gpuks.screen(X, LABELS, compare="rest"),
    "screen": lambda: gpuks.screen(X, LABELS),
    "markers": lambda: gpuks.markers(X, LABELS, reference="<i>"),
    "stability": lambda: gpuks.stability(X, LABELS, n_bootstraps=3, top_k=2),
    "unlabelled": lambda: gpuks.screen_unlabelled(X, 2, n_folds=2),
}


def method_bytes(result):
    return vars(result)["method"].itemsize


@pytest.mark.parametrize("kind", CALLS)
def test_names_are_escaped_in_print_and_in_a_notebook(kind):
    result = CALLS[kind]()
    text, page = str(result), result._repr_html_()
    assert repr(result) == text
    for own in (text, page):
        assert own.replace("\n", "").isprintable()
        assert "\nKept 9" not in own
        assert "x\ny" not in own
        assert r"a\nKept 9" in own
    assert set(re.findall(r"<(\w+)", page)) == {"div", "pre", "table", "thead", "tbody", "tr", "th", "td"}
    assert "<td>&lt;script&gt;$x$&lt;/script&gt;</td>" in page


def test_a_notebook_shows_the_top_rows_only():
    values = RNG.normal(size=(90, 40)) + 6 * np.outer(CODES, np.arange(40) == 33)
    assert re.findall(r"<tr>\s*<td>(\d+)", gpuks.screen(values, CODES)._repr_html_())[::10] == ["33"]
    many = gpuks.markers(values, np.arange(90) % 30)
    assert (many._repr_html_().count("<tr>"), len(str(many).splitlines())) == (12, 15)
    assert "<table" not in gpuks.adi(values, values[:, 33:34], [[33]], CODES)._repr_html_()


def test_n_present_counts_the_values_that_a_test_rests_on():
    values, labels = RNG.normal(size=(90, 5)), np.ma.masked_array(CODES, np.arange(90) < 4)
    values[RNG.random(values.shape) < 0.3] = np.nan
    by_group = np.stack([(~np.isnan(values[4:][CODES[4:] == code])).sum(axis=0) for code in range(3)])
    for result, expected in [
        (gpuks.ks_test(values, labels, nan_policy="omit"), by_group.sum(axis=0)),
        (gpuks.screen(values, labels, compare="rest", nan_policy="omit"), by_group.sum(axis=0)),
        (gpuks.markers(values, labels, groups=[2, 0], nan_policy="omit"), by_group[[2, 0]]),
        (gpuks.markers(X, CODES, reference=0), np.full((2, 4), 30)),
    ]:
        np.testing.assert_array_equal(result.n_present, expected)
        assert result.to_frame().drop(columns=list(EFFECTS), errors="ignore").columns[-1] == "n_present"
        np.testing.assert_array_equal(result.to_frame()["n_present"], expected.ravel())


@pytest.mark.parametrize(
    "names",
    [
        ["b", "a", "b", "c"],
        [("t", 1), ("t", 2), ("u", 1), ("t", 1)],
        ["a", None, np.nan, 3],
        [None] * 4,
        ["a\0b", "a\0c", "a", "d"],
        [1, True, 1.0, "1"],
    ],
    ids=["repeated", "tuples", "missing", "all missing", "nulls", "alike"],
)
def test_the_frame_of_markers_holds_any_names_as_categories(names):
    labels = [("group", code) for code in CODES.tolist()]
    result = gpuks.markers(X.set_axis(pd.Index(names, object, tupleize_cols=False), axis=1), labels)
    frame = result.to_frame()
    assert frame.select_dtypes("category").columns.tolist() == ["group", "feature", "method"]
    assert frame["group"].tolist() == [("group", code) for code in range(3) for _ in names]
    assert [None if pd.isna(name) else name for name in frame["feature"]] == 3 * [
        None if pd.isna(name) else name for name in names
    ]
    for name in ("statistic", "sign", "pvalue", "adjusted_pvalue", "log10_pvalue", "method"):
        np.testing.assert_array_equal(frame[name], getattr(result, name).ravel())
    assert result._repr_html_().count("<tr>") == 12


def test_the_frame_of_markers_is_the_users_to_change():
    result = gpuks.markers(X, CODES)
    frame = result.to_frame()
    frame.loc[0, ["statistic", "n_present"]] = 0
    assert (result.statistic[0, 0], result.n_present[0, 0]) == (1, 30)


def test_methods_stay_codes_until_they_are_read():
    result = gpuks.markers(X.assign(empty=np.nan), CODES, nan_policy="omit")
    frame, text, page = result.to_frame(), str(result), result._repr_html_()
    loaded = pickle.loads(pickle.dumps(result))
    assert method_bytes(result) == method_bytes(loaded) == 1
    assert loaded.method.tolist() == 3 * [4 * ["exact"] + ["none"]]
    assert not loaded.method.flags.writeable
    for own in (loaded, pickle.loads(pickle.dumps(loaded)), replace(loaded)):
        assert (str(own), own._repr_html_()) == (text, page)
        pd.testing.assert_frame_equal(own.to_frame(), frame)


@pytest.mark.parametrize("kind", ["test", "screen", "markers", "unlabelled"])
def test_released_pickles_show_without_the_fields_they_lack(kind):
    stored = pickle.loads(shared(f"released/db0dbbe/{kind}.pickle").read_bytes())
    assert stored.n_present is None
    assert "n_present" not in stored.to_frame()
    assert stored.to_frame()["method"].tolist() == stored.method.ravel().tolist()
    assert "<table" in stored._repr_html_()


@pytest.mark.parametrize("n_kept", [0, 1, 19, 20, 40])
@pytest.mark.filterwarnings("ignore:no column can be selected")
def test_the_summary_never_expects_about_no_false_keeps(n_kept):
    text = str(gpuks.screen(np.outer(CODES > 0, np.arange(40) < n_kept), CODES > 0))
    assert f"Kept {n_kept} of 40" in text
    assert (f"about {n_kept // 20} false" if n_kept >= 20 else "false discovery rate is at most 0.05") in text


@pytest.mark.parametrize(
    ("common", "rare", "is_typo"),
    [("treated", "Treated ", True), ("treated", "traeted", True), ("cluster 1", "cluster 12", False)],
)
def test_the_imbalance_warning_points_at_likely_typos_only(common, rare, is_typo):
    with pytest.warns(UserWarning, match="is small beside") as caught:
        gpuks.ks_test(np.arange(81), [common] * 40 + ["other"] * 40 + [rare], method="bound")
    assert (f"a typo for {common!r}?" in str(caught[0].message)) == is_typo
