"""What is a sample, a feature and an annotation."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpuks._cli.files.dataset import Request
from gpuks._cli.files.load import load
from tests.cli.example import GENES, LABELS, SHEET, TABLE, VALUES, assert_right, write

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

OWN = "screen data --label-column group -o -"
BY_SHEET = "screen data --labels sheet --label-column group -o -"


@pytest.fixture(autouse=True)
def sheet(run):
    SHEET.to_csv("sheet")


@pytest.mark.parametrize("title", ["ID_REF", "cluster", ""])
@pytest.mark.parametrize("ids", [[42, 69, 7], [1, 2, 3], [101.5, 88.25, 7.125]])
@pytest.mark.parametrize("flags", ["", "--nan-policy omit"])
def test_numbers_name_the_features(run, title, ids, flags):
    GENES.set_axis(pd.Index(ids, name=title)).to_csv("data")
    assert_right(run(f"{BY_SHEET} {flags}"), VALUES.set_axis(ids, axis=1))


def test_columns_that_the_sheet_does_not_name_never_block_the_run(run):
    notes = {"Peptides": [4, "6;2", 1], "Score": [3.5, None, 8], "Sites": ["1,234", 5, 6], "Decoy": [None, None, "+"]}
    GENES.assign(**notes)[["Peptides", "Score", *GENES, "Sites", "Decoy"]].to_csv("data", sep="\t")
    outcome = run(BY_SHEET)
    assert_right(outcome)
    assert "'Peptides', 'Score', 'Sites', 'Decoy' (not in the sheet)" in outcome.err
    assert "warning: left out columns of numbers of data that are not in sheet: 'Score'" in outcome.err


def test_a_sample_of_words_is_an_error(run):
    GENES.assign(S3=["low", "high", "none seen"]).to_csv("data")
    assert "('S3'): 'low' is not a number" in run(BY_SHEET).err


def test_a_header_that_counts_the_features_does_not_pick_samples(run):
    pd.DataFrame(np.eye(12, 30)).to_csv("data", index=False)
    SHEET.set_axis(pd.Index(range(5, 17), name="sample")).to_csv("sheet")
    assert run(BY_SHEET).status == 1


def test_counted_features_are_not_matched_with_the_index_of_a_sheet(run):
    values = pd.DataFrame(np.random.default_rng(0).random((12, 30)), LABELS.index)
    values.to_csv("data")
    LABELS.reset_index(drop=True).to_csv("sheet")
    assert_right(run(BY_SHEET), values)


def test_numbered_samples_are_told_from_numbered_features(run):
    numbers = {name: 10 + i for i, name in enumerate(LABELS.index)}
    values = pd.DataFrame(np.random.default_rng(0).random((12, 30)), list(numbers.values()), range(1, 31))
    values.T.rename_axis("ID_REF").to_csv("data")
    SHEET.rename(numbers).to_csv("sheet")
    assert_right(run(f"{BY_SHEET} --nan-policy omit"), values, LABELS.to_numpy())
    assert "has no features to screen" in run(f"{BY_SHEET} --ignore-feature *").err


def test_a_column_of_numbers_that_the_sheet_shares_names_the_samples(run):
    numbers = {name: 70 + 7 * i % 12 for i, name in enumerate(LABELS.index)}
    VALUES.rename(numbers).rename_axis("mouse").to_csv("data")
    SHEET.rename(numbers).rename_axis("mouse").to_csv("sheet")
    assert_right(run(BY_SHEET))


def test_errors_list_every_offending_column(run):
    table = TABLE.astype(object)
    table.loc["S2", "TP53"], table.loc["S5", "il 6"] = "ND", "<3"
    table.to_csv("data")
    assert re.search(r"'TP53'\): 'ND' is not a number.*likewise in 'il 6' \('<3', line 7\)", run(OWN).err)
    write("data", table.to_csv().replace("ND", "").replace("<3", ""))
    assert "(2 in all, in 'TP53', 'il 6')" in run(OWN).err


def test_a_mismatch_shows_the_names_that_are_likely_to_be_samples(run):
    notes = {name: [f"{name}{i}" for i in range(3)] for name in "abc"} | {name: [1.5, 2, 3] for name in "defgh"}
    GENES.rename(columns=lambda name: f"runs/{name}.{len(name)}").assign(**notes).iloc[:, ::-1].assign(
        counts=[1, "2;3", 4]
    ).to_csv("data")
    assert re.search("no sample name in sheet.*the header has 'runs/S", run(BY_SHEET).err)


@pytest.mark.parametrize("name", ["ID_Number", "Sample code number", "id_patient", "Metadata_Plate", "ImageNumber"])
def test_conventional_names_are_set_aside_unless_included(run, name):
    numbers = {name: np.arange(12) * 5 % 12 + 900}
    TABLE.assign(**numbers).to_csv("data")
    outcome = run(OWN)
    assert_right(outcome)
    assert repr(name) in outcome.err
    assert_right(run(f"{OWN} --include-feature {name[:3]}*"), VALUES.assign(**numbers))


def test_genes_with_names_like_identifiers_are_screened(run):
    genes = {name: np.arange(12) % 5 for name in ("ID1", "Id3", "IDS", "IDH1", "N_terminal")}
    TABLE.assign(**genes).to_csv("data")
    assert_right(run(OWN), VALUES.assign(**genes))


@pytest.mark.parametrize("tally", ["__no_feature", "X__ambiguous", "N_unmapped"])
def test_tallies_of_reads_are_not_genes(run, tally):
    values = VALUES.assign(**{tally: np.arange(12) % 5})
    values.T.to_csv("data")
    outcome = run(BY_SHEET)
    assert_right(outcome)
    assert f"{tally!r} (tally)" in outcome.err
    assert_right(run(f"{BY_SHEET} --include-feature {tally} --ignore-feature TP*"), values.drop(columns="TP53"))


@pytest.mark.parametrize("numbers", [np.arange(12) + 7, np.arange(12) ** 2, np.arange(12) * 5 % 12 + 8000])
def test_what_only_looks_like_row_numbers_is_warned_of(run, numbers):
    values = VALUES.assign(TP53=VALUES["TP53"] + 0.5, tube=numbers)[["tube", *VALUES]]
    values.assign(group=LABELS).to_csv("data", index=False)
    outcome = run(OWN)
    assert_right(outcome, values)
    assert "look like row numbers, and are screened: 'tube';" in outcome.err
    assert "warning" not in run(f"{OWN} --include-feature tube").err


def test_columns_are_chosen_by_name_number_or_pattern(run):
    TABLE.assign(qc_a=["x", *range(11)], qc_b=1.5, age=3).to_csv("data")
    assert_right(run("screen data --label-column 2 --ignore-column qc_* --ignore-column 8 -o -"))
    assert_right(run(f"{OWN} --ignore-column * --include-feature TP53"), VALUES[["TP53"]])
    assert "has no column 'QC_?'" in run(f"{OWN} --ignore-column QC_?").err


@pytest.mark.parametrize("flags", ["--no-header --label-column 2", "--label-column 2", "--label-column contrôle"])
def test_a_file_without_a_header_keeps_its_first_sample(run, flags):
    TABLE[["Größe", "group", "TP53", "il 6"]].to_csv("data", header=False, index=False)
    outcome = run(f"screen data {flags} -o -")
    assert_right(outcome, VALUES.to_numpy())
    assert "no header" in outcome.err
    write("data", "about " + Path("data").read_text(encoding="utf-8"))
    assert "line 1, column 1: 'about " in run(f"screen data {flags}").err


def test_a_header_of_numbers_is_pointed_out(run):
    TABLE.set_axis(["group", 400, 410, 420], axis=1).to_csv("data", index=False)
    outcome = run(OWN)
    assert_right(outcome, VALUES.set_axis([400, 410, 420], axis=1))
    assert "line 1 as the header despite its numbers" in outcome.err


def test_a_first_label_that_occurs_once_is_no_header(run):
    labels = LABELS.where(LABELS.index != "S0", "alone")
    VALUES.to_csv("data")
    labels.to_csv("list", header=False, index=False)
    outcome = run("screen data --labels list -o -")
    assert_right(outcome, labels=labels)
    assert "'alone', is taken as a label" in outcome.err
    LABELS[1:].to_csv("list", index=False)
    assert "12 samples, but there are 11 labels" in run("screen data --labels list").err

    GENES.to_csv("data")
    labels.to_csv("sheet", header=False)
    assert_right(run("screen data --labels sheet --label-column 2 -o -"), labels=labels)


@pytest.mark.parametrize(("delimiter", "index_label"), [("\t", None), (",", None), ("\t", False)])
def test_rows_that_lost_their_empty_cells(run, delimiter, index_label):
    values = VALUES.assign(TP53=VALUES["TP53"][:-2]).add_suffix(";b")
    write("data", re.sub(f"{delimiter}+\n", "\n", values.T.to_csv(sep=delimiter, index_label=index_label)))
    assert re.search("line 3: 11 cells.*--nan-policy omit", run(BY_SHEET).err)
    assert_right(run(f"{BY_SHEET} --nan-policy omit"), values)


@pytest.mark.parametrize(
    ("table", "labels"), [(GENES, Path("sheet")), (VALUES.join(SHEET), None), (VALUES.join(SHEET).T, None)]
)
def test_further_columns_come_from_where_the_labels_do(run, table, labels):
    table.to_csv("data")
    dataset = load(Request(Path("data"), labels, "group", further_columns=("batch",)))
    assert dataset.feature_names == list(VALUES)
    assert dataset.further == [[1, 1, 2] * 4]
