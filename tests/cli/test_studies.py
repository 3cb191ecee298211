"""Strata, subjects, panels and continuous targets from the shell."""

from itertools import combinations
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuks
from tests.cli.example import write

RNG = np.random.default_rng(0)
SHEET = pd.DataFrame(
    {"group": np.where(np.arange(48) < 24, "a", "b"), "donor": np.arange(48) // 4, "site": np.arange(48) // 4 % 2},
    pd.Index([f"S{i}" for i in range(48)], name="sample"),
)
AGE = pd.Series(RNG.uniform(20, 80, 48).round(1), SHEET.index, name="age")
VALUES = pd.DataFrame(RNG.normal(size=(48, 5)).round(3), SHEET.index, list("vwxyz"))
VALUES["x"] += 3 * (SHEET["group"] == "b")
VALUES["z"] += AGE / 4


def assert_table(outcome, expected):
    columns = ["feature", "statistic", "pvalue", "adjusted_pvalue"]
    found, expected = outcome.table.sort_values("feature"), expected.to_frame()
    assert found[columns].to_numpy().tolist() == expected[columns].to_numpy().tolist()


@pytest.mark.parametrize("source", ["table", "rows", "sheet", "h5ad"])
def test_design_columns_come_from_where_the_labels_do(run, source):
    VALUES.join(SHEET).to_csv("table")
    VALUES.join(SHEET).T.to_csv("rows")
    VALUES.T.to_csv("sheet")
    SHEET.sample(frac=1, random_state=0).to_csv("samples.csv")
    anndata.AnnData(VALUES, SHEET).write_h5ad("h5ad")
    words = f"{source} --label-column group --subject-column donor --strata-column site -o - --plot page.png"
    words += " --labels samples.csv" if source == "sheet" else ""
    design = {"subjects": SHEET["donor"], "strata": SHEET["site"]}
    outcome = run(f"screen {words} --stability 5")
    assert_table(outcome, gpuks.screen(VALUES, SHEET["group"], **design))
    assert "Units are subjects: a (6), b (6)." in outcome.err
    if source == "table":
        outcome = run(f"markers {words} --reference a")
        assert_table(outcome, gpuks.markers(VALUES, SHEET["group"], **design, reference="a"))
        assert "within 2 strata" in outcome.err


@pytest.mark.parametrize("source", ["table", "commas", "sheet", "list", "npy", "cls", "h5ad"])
def test_a_continuous_target(run, source):
    VALUES.join(AGE).to_csv("table")
    VALUES.join(AGE).to_csv("commas", sep=";", decimal=",")
    VALUES.to_csv("values")
    AGE.sample(frac=1, random_state=0).to_csv("sheet")
    AGE.to_csv("list", index=False)
    with Path("npy").open("wb") as file:
        np.save(file, AGE)
    write("age.cls", f"#numeric\n#age\n{' '.join(map(str, AGE))}\n")
    anndata.AnnData(VALUES, AGE.to_frame()).write_h5ad("h5ad")
    is_own = source in ("table", "commas", "h5ad")
    words = f"{source} --label-column age" if is_own else f"values --labels {source.replace('cls', 'age.cls')}"
    outcome = run(f"screen {words} --continuous -o -" + " --plot page.png" * (source == "table"))
    assert_table(outcome, gpuks.screen_continuous(VALUES, AGE))
    assert outcome.table["feature"][0] == "z"


def test_a_panel(run):
    VALUES.join(SHEET["group"]).to_csv("data")
    outcome = run(
        "screen data --label-column group --iterative 3 --start-with z -o - --reduced kept.csv --plot page.png"
    )
    expected = gpuks.screen_iterative(VALUES, SHEET["group"], 3, include="z")
    pairs = list(combinations([own for _, own in expected.transform(VALUES).groupby(SHEET["group"])], 2))
    gaps = np.max([stats.ks_2samp(*pair, method="asymp").statistic for pair in pairs], axis=0)
    table = expected.to_frame().assign(statistic=gaps, residual_gap=expected.statistic)
    pd.testing.assert_frame_equal(outcome.table, table, check_dtype=False)
    assert outcome.table["feature"].tolist()[:2] == ["z", "x"]
    pd.testing.assert_frame_equal(pd.read_csv("kept.csv", index_col=0), expected.transform(VALUES))
    assert "no p-values" in outcome.err
    assert Path("page.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("group --strata-column plate", "no column 'plate'"),
        ("group --strata-column donor", "pass them as --subject-column"),
        ("group --subject-column gappy", "line 3: the 'gappy' of sample 'S1' is missing"),
        ("group --subject-column donor --threshold dkw", "--threshold dkw does not apply"),
        ("group --iterative 20", "--iterative is 20, but the data have only"),
        ("group --iterative 2 --top-k 2", "--top-k does not apply with --iterative"),
        ("group --iterative 2 --subject-column donor", "--subject-column does not apply with --iterative"),
        ("group --iterative 2 --start-with q", "no feature 'q'"),
        ("group --start-with x", "--start-with needs --iterative"),
        ("group --continuous", "the target of sample 1: 'a' is not a number"),
        ("gappy --continuous", "line 3: the target of sample 'S1' is missing"),
        ("age --continuous --stability 5", "--stability does not apply with --continuous"),
        ("age", "pass --continuous"),
    ],
)
def test_refusals(run, flags, message):
    table = VALUES.join(SHEET).join(AGE)
    (table.assign(gappy=AGE.drop("S1")) if "gappy" in flags else table).to_csv("data")
    outcome = run(f"screen data -o table.csv --label-column {flags}")
    assert (outcome.status, Path("table.csv").exists()) == (1, False)
    assert message in outcome.err


def test_a_line_of_totals_is_pointed_out_under_a_continuous_target(run):
    table = VALUES.join(AGE)
    table.to_csv("plain.csv")
    pd.concat([table, table.sum().to_frame("Total").T]).to_csv("totals.csv")
    assert "'Total' is taken as a sample" in run("screen totals.csv --label-column age --continuous").err
    assert "taken as a sample" not in run("screen plain.csv --label-column age --continuous").err
