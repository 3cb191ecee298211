"""What is printed and drawn for several groups, for missing cells and for many markers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuks
from gpuks._cli import commands
from tests.data import shared

LABELS = np.repeat(["healthy", "mild", "severe", "sever"], [40, 40, 40, 1])
VALUES = pd.DataFrame(np.random.default_rng(0).normal(size=(121, 12))).add_prefix("f")
VALUES.loc[LABELS == "mild", "f5"] += 2
VALUES.loc[LABELS == "severe", "f7"] -= 3
SCREEN, MARKERS = (f"{command} data.csv --label-column group" for command in ("screen", "markers"))


@pytest.fixture(autouse=True)
def data(run):
    VALUES.assign(group=LABELS).to_csv("data.csv", index=False)


@pytest.fixture
def titles(monkeypatch):
    """Of the axes of the pages that are saved."""
    found = []

    def save(figure, path, **options):
        found.extend(ax.get_title().replace("\n", " ") for ax in figure.axes)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", save)
    return found


def listed(outcome):
    header, *rows = (line.split() for line in outcome.out.split("\n\n")[-1].splitlines())
    return pd.DataFrame([row for row in rows if len(row) == len(header)], columns=header)


def test_compare_reaches_the_screen_its_stability_and_its_page(run, titles):
    outcome = run(f"{SCREEN} --compare rest --stability 10 -o table.csv --plot page.png")
    table, result = pd.read_csv("table.csv"), gpuks.screen(VALUES, LABELS, compare="rest")
    stability = gpuks.stability(VALUES, LABELS, compare="rest", n_bootstraps=10)
    assert outcome.err == ""
    np.testing.assert_allclose(table["pvalue"], result.pvalue[result.ranking])
    np.testing.assert_array_equal(table["stability"], stability.frequency[result.ranking])
    assert table.columns[-3:].tolist() == ["location", "stability", "n_present"]
    top = listed(outcome)[["feature", "group", "sign"]][:2]
    assert top.to_numpy().tolist() == [["f7", "severe", "-1"], ["f5", "mild", "1"]]
    assert "n_present" not in listed(outcome)
    assert titles[0] == f"f7, severe against the rest: gap {result.statistic[7]:.3g}"
    assert "Each group is compared with the rest" in run("demo --compare rest").out


def test_the_imbalance_warning_comes_once_and_names_the_flag(run, titles):
    error = run(f"{SCREEN} --method bound --stability 3 --plot page.png").err
    assert error.count("is small beside") == 1
    assert "a typo for 'severe'?" in error
    assert "pass --compare rest, or merge" in error
    assert "compare=" not in error


@pytest.mark.parametrize(
    ("flags", "message"), [("--threshold 0.3", "a level or --top-k"), ("--correction maxt", "use --correction holm")]
)
def test_what_compare_excludes_is_refused_before_reading(run, flags, message):
    error = run(f"screen absent.csv --label-column group --compare rest {flags}").err
    assert message in error
    assert "with --compare rest" in error


@pytest.mark.parametrize("command", [SCREEN, MARKERS])
def test_kept_features_are_listed_before_those_that_rest_on_few_values(run, titles, command):
    table = pd.DataFrame({"group": np.repeat(["ill", "well"], 15), "n_jobs": np.nan, "faint": np.nan})
    table.loc[[3, 20], "n_jobs"], table.loc[[0, 1, 29], "faint"] = [9, 1], [7, 8, 2]
    table.assign(solid=np.r_[12:27, 0:15]).to_csv("data.csv", index=False)
    outcome = run(f"{command} --nan-policy omit --show 2 --plot page.png")
    rows = listed(outcome)[["feature", "statistic", "selected", "n_present"]][:2].to_numpy().tolist()
    assert next(title for title in titles if "gap" in title).startswith("solid")
    if command == SCREEN:
        assert rows == [["solid", "0.8", "True", "30"], ["n_jobs", "1", "False", "2"]]
        assert "few values: n_jobs (2 values), faint (3 values)." in outcome.out
    else:
        assert rows == [["solid", "0.8", "True", "15"], ["n_jobs", "1", "False", "1"]]


@pytest.mark.parametrize("reference", [None, "healthy"])
def test_the_page_of_markers_draws_the_tables_tests(run, titles, reference):
    flags = f"--reference {reference}" if reference else ""
    table = run(f"{MARKERS} {flags} --plot page.png -o -").table.set_index(["feature", "group"])
    drawn = re.findall(r"(\w+), (\w+) against ([\w ]+): gap (\S+)", "|".join(titles).replace("|", "\n"))
    assert [group for _, group, _, _ in drawn] == table.index.unique("group").tolist()
    assert [("not kept" in title) for title in titles if ": gap" in title] == [own[1] == "sever" for own in drawn]
    for feature, group, other, gap in drawn:
        assert (other, gap) == (reference or "the rest", f"{table['statistic'][feature, group]:.3g}")
    assert f"Top markers against {reference or 'the rest'}" in titles


@pytest.mark.parametrize("command", [MARKERS, f"{SCREEN} --compare rest"])
@pytest.mark.parametrize("value", [1, np.nan])
def test_a_page_is_drawn_where_nothing_differs(run, command, value):
    pd.DataFrame({"group": LABELS, "flat": value, "level": [value, *[np.nan] * 120]}).to_csv("data.csv", index=False)
    outcome = run(f"{command} --nan-policy omit --plot page.svg")
    assert outcome.status == 0, outcome.err
    assert "flat" in Path("page.svg").read_text()


def test_pbmcs_page_has_the_tables_statistic(run, titles):
    run("markers --label-column cell_type --groups T_CD4 --plot page.png", shared("data/pbmc/pbmc4k.h5ad"))
    assert "TRAC, T_CD4 against the rest: gap 0.527" in titles


def write_many_groups(n_groups, n_features):
    """Group 7 j + 3 stands out in feature j."""
    labels = np.arange(n_groups).repeat(5)
    values = np.random.default_rng(0).random((labels.size, n_features)) < 0.05
    values = values + 2 * (labels[:, None] == 7 * np.arange(n_features) + 3)
    np.save("X.npy", values)
    np.save("y.npy", labels)
    return values, labels


def test_many_groups_print_a_screenful_unless_more_is_asked_for(run):
    write_many_groups(300, 24)
    outcome = run("markers X.npy --labels y.npy --correction holm --alpha 1e-6")
    assert len(outcome.out.splitlines()) < 35
    assert max(map(len, outcome.out.splitlines())) <= 120
    assert "24 in 24 of the 300 groups" in outcome.out
    assert listed(outcome)[["group", "feature"]].astype(int).to_numpy().tolist() == [[7 * j + 3, j] for j in range(24)]
    assert len(listed(run("markers X.npy --labels y.npy --show 2"))) == 600
    assert "statistic" not in run("markers X.npy --labels y.npy --show 0").out


def test_the_table_of_markers_is_written_in_parts(run, monkeypatch):
    values, labels = write_many_groups(21, 300)
    result, make_rows, parts = gpuks.markers(values, labels), gpuks.MarkersResult._rows, []

    def rows(*args):
        parts.append(make_rows(*args))
        return parts[-1]

    expected = result.to_frame()
    monkeypatch.setattr(commands, "TESTS_AT_ONCE", 700)
    monkeypatch.setattr(commands, "find_markers", lambda *args: result)
    monkeypatch.setattr(gpuks.MarkersResult, "_rows", rows)
    run("markers X.npy --labels y.npy -o table.csv")
    assert max(map(len, parts)) == 600
    assert vars(result)["method"].itemsize == 1

    expected = expected.iloc[np.lexsort((-expected["sign"] * expected["statistic"], expected["group"]))]
    expected.insert(6, "selected", expected["adjusted_pvalue"] <= 0.05)
    assert Path("table.csv").read_text() == expected.to_csv(index=False, lineterminator="\n")
    assert (
        ",".join(expected)
        == "group,feature,statistic,sign,pvalue,adjusted_pvalue,selected,log10_pvalue,method,n_present,"
        "auc,mean,other_mean,nonzero_share,other_nonzero_share"
    )
