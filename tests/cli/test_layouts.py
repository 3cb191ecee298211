"""Tables as instruments, labs and clinics lay them out. Where one is refused, the flags in the error read it."""

import json
import re
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest

from gpuks._calls.effects import EFFECTS
from tests.cli.example import CSV, GENES, LABELS, SHEET, TABLE, VALUES, assert_right, write
from tests.cli.workbooks import xls, xlsx

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

OWN = "screen data --label-column group -o -"
BY_SHEET = f"{OWN} --labels sheet"
HEADER, *ROWS = [["sample", *TABLE], *TABLE.reset_index().to_numpy().tolist()]
BODY = CSV.split("\n", 1)[1]
IN_ORDER = TABLE.sort_values("group", kind="stable")
LONG = TABLE.reset_index().melt(["sample", "group"], var_name="analyte", value_name="conc")
PIVOT = "--id-column sample --feature-column analyte --value-column conc"


@pytest.fixture(autouse=True)
def sheet(run):
    SHEET.to_csv("sheet")


def remedy(outcome, pattern):
    """The flags that a message names, as a shell passes them on."""
    found = re.search(pattern, outcome.err)
    assert found, outcome.err
    return shlex.split(found[0])


@pytest.mark.parametrize(
    ("table", "command"),
    [
        (LONG, OWN),
        (LONG.drop(columns="group"), BY_SHEET),
        (LONG.drop(columns="group").assign(sample="raw/" + LONG["sample"] + ".d"), BY_SHEET),
        (LONG.set_axis(["mouse", "group", "name", "reading"], axis=1), OWN),
        (LONG.assign(sample=np.tile(np.arange(12) + 40, 3)).rename(columns={"sample": "mouse"}), OWN),
        (LONG.assign(limit=np.repeat([1, 2, 3], 12), age=np.tile(range(12), 3), error=np.arange(36) / 7), OWN),
        (LONG.rename(columns={"analyte": "Peptide Id"}).assign(Protein=["p"] * 24 + ["q"] * 12).iloc[:, ::-1], OWN),
    ],
)
@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_long_table_is_refused_with_the_flags_that_pivot_it(run, table, command, save):
    save(table, "data")
    outcome = run(command)
    assert outcome.status == 1
    assert_right(run(command, *remedy(outcome, "--id-column[^,]*")))


def test_what_may_be_long_is_warned_of(run):
    LONG.set_axis(["who", "group", "what", "y"], axis=1).to_csv("data", index=False)
    outcome = run(OWN)
    assert outcome.table["n_present"].tolist() == [36]
    assert_right(run(OWN, *remedy(outcome, "--id-column[^,]*")))


def test_rows_that_look_long_can_be_confirmed_as_samples(run):
    LONG.to_csv("data", index=False)
    outcome = run(OWN, *remedy(run(OWN), "--include-feature.*"))
    assert_right(outcome, LONG[["conc"]], LONG["group"])
    assert "warning" not in outcome.err


@pytest.mark.parametrize(
    ("title", "features", "flags"),
    [
        ("visit", ["TP53"], ""),
        ("tissue", list(VALUES), ""),
        ("eye", ["TP53"], "--backend numpy --subject-column patient"),
    ],
)
def test_repeated_rows_of_a_subject_are_not_a_long_table(run, title, features, flags):
    repeats = {"patient": [f"P{i % 6}" for i in range(12)], title: ["one"] * 6 + ["two"] * 6}
    TABLE[["group", *features]].assign(**repeats).to_csv("data", index=False)
    outcome = run(f"{OWN} {flags}")
    assert outcome.table["n_present"].tolist() == [12] * len(features)
    assert "long table" not in outcome.err


def test_a_pivot_takes_each_value_once_and_leaves_gaps_missing(run):
    pd.concat([LONG[1:], LONG[5:9]]).to_csv("data", index=False)
    assert "('Größe'): the value is missing" in run(f"{OWN} {PIVOT}").err
    thinned = VALUES.assign(Größe=VALUES["Größe"][1:])
    assert_right(run(f"{OWN} {PIVOT} --nan-policy omit"), thinned)
    LONG.assign(analyte=LONG["analyte"][1:]).to_csv("data", index=False)
    assert_right(run(f"{OWN} {PIVOT}", *remedy(run(f"{OWN} {PIVOT}"), "--nan-policy omit")), thinned)
    pd.concat([LONG, LONG[:1].assign(conc=0)]).to_csv("data", index=False)
    assert re.search("line 38.*'S0' has another value of 'Größe' on line 2", run(f"{OWN} {PIVOT}").err)


def test_a_pivot_keeps_the_pairs_of_a_subject(run):
    donors = {f"S{i}": f"D{i // 2}" for i in range(12)}
    TABLE.rename(donors).to_csv("data")
    wide = run(f"{OWN} --backend numpy --subject-column sample").table
    LONG.replace({"sample": donors}).to_csv("data", index=False)
    assert "long table" in run(f"{OWN} --backend numpy --subject-column sample").err
    pd.testing.assert_frame_equal(run(f"{OWN} --backend numpy --subject-column sample {PIVOT}").table, wide)


def in_order(transposed=False):
    table = IN_ORDER.reset_index().T.reset_index()
    return (table if transposed else table.T).to_numpy().tolist()


MERGED = {
    "nothing": ([HEADER, *ROWS], []),
    "header": (
        [["sample", "group", "Serum"], [None, None, *VALUES], *ROWS],
        [(0, 1, 0, 0), (0, 1, 1, 1), (0, 0, 2, 4)],
    ),
    "bands": ([["About", None, "Serum"], HEADER, *ROWS], [(0, 0, 0, 1), (0, 0, 2, 4)]),
    "title": ([["A study"], [], HEADER, *ROWS], [(0, 1, 0, 4)]),
    "units": ([HEADER, [None, None, "cm", "reads", "pg/ml"], *ROWS], [(0, 1, 0, 0), (0, 1, 1, 1)]),
    "labels": (in_order(), [(1, 6, 1, 1), (7, 12, 1, 1)]),
    "labels in a row": (in_order(True), [(1, 1, 1, 6), (1, 1, 7, 12)]),
    "labels above the names": ([in_order(True)[i] for i in (1, 0, 2, 3, 4)], [(0, 0, 1, 6), (0, 0, 7, 12)]),
    "wide cells": ([[*row[:3], None, *row[3:]] for row in (HEADER, *ROWS)], [(i, i, 2, 3) for i in range(13)]),
}


def blanked(rows, merged):
    """As Excel stores them: only the first cell of a range has its value."""
    rows = [list(row) for row in rows]
    for top, bottom, left, right in merged:
        for i, row in enumerate(rows[top : bottom + 1]):
            row[left + (i == 0) : right + 1] = [None] * len(row[left + (i == 0) : right + 1])
    return rows, merged


@pytest.mark.parametrize("save", [xlsx, xls])
@pytest.mark.parametrize("layout", MERGED)
def test_merged_cells(run, layout, save):
    write("data", save(*blanked(*MERGED[layout])))
    assert_right(run(f"{OWN} --nan-policy omit"))


def test_names_under_merged_cells_may_be_numbers_and_may_repeat(run):
    rows = [["sample", "group", "early", None, "late"], [None, None, 280, 340, 280], *ROWS]
    write("data", xlsx(rows, [(0, 1, 0, 0), (0, 1, 1, 1), (0, 0, 2, 3)]))
    assert_right(run(OWN), VALUES.set_axis(["early 280", "340", "late 280"], axis=1))


def test_numbers_under_a_header_with_gaps_are_offered_as_the_header(run):
    write("data", "sample,group,Serum,,\n,,280,340,405\n" + BODY)
    assert_right(run(OWN, *remedy(run(OWN), r"--header-row \d+")), VALUES.set_axis([280, 340, 405], axis=1))


def test_a_sample_sheet_may_have_merged_labels(run):
    GENES.to_csv("data")
    write("sheet", xls(*blanked([row[:2] for row in in_order()], MERGED["labels"][1])))
    assert_right(run(BY_SHEET))


@pytest.mark.parametrize("size", [8, 600, 1100, 1600])
def test_a_damaged_xls_is_named(run, size):
    write("data", xls([HEADER, *ROWS])[:size])
    assert re.search("error: data cannot be read as an xls workbook.*save it", run(OWN).err)


COMMENTS = "#Name,Arm,Size,Gene,Cytokine\n#TEXT,TEXT,NUMBER,NUMBER,NUMBER\n#1,1,1,1,1\n"
LABELS_FIRST = TABLE.reset_index()[["group", "sample", *VALUES]].T.to_csv(header=False)
PLAIN = {
    "comments as wide as the table": (COMMENTS + CSV, OWN),
    "those, with a sheet": (COMMENTS + CSV, BY_SHEET),
    "a header with a #": ("# from a converter\n#" + GENES.to_csv(sep="\t"), BY_SHEET),
    "that, over a row of words": (
        "#" + VALUES.assign(tube=list("abcdefghijkl"))[["tube", *VALUES]].T.to_csv(),
        BY_SHEET,
    ),
    "that, over labels": ("#" + TABLE.T.to_csv(), OWN),
    "units": (CSV.replace("\n", "\n,,cm,1,pg/ml\n", 1), OWN),
    "units and codes": (CSV.replace("\n", "\nid,arm,cm,reads,pg/ml\ncode,,A1,A2,A3\n", 1), OWN),
    "units, with a sheet": (VALUES.to_csv().replace("\n", "\nunit,cm,reads,%\n", 1), BY_SHEET),
    "a footer": (CSV + "\nlimit,,1,2,3\nmean,,4,5,6\n", OWN),
    "a footer, with a sheet": (VALUES.to_csv() + ",,,\nlimit,1,2,3\n", BY_SHEET),
    "sample names in a second row": (LABELS_FIRST, BY_SHEET),
    "labels first": (LABELS_FIRST, OWN),
    "labels first, with the flag": (TABLE.T.to_csv(header=False), f"{OWN} --features-in-rows"),
    "numbered labels first": (TABLE.assign(group=[0, 1] * 6).T.to_csv(header=False), OWN),
    "labels over identifiers": (
        TABLE.assign(mouse_id=np.arange(70.0, 82))[["group", "mouse_id", *VALUES]].T.to_csv(header=False),
        OWN,
    ),
}


@pytest.mark.parametrize("layout", PLAIN)
def test_a_header_that_is_plain_to_see(run, layout):
    write("data", PLAIN[layout][0])
    assert_right(run(PLAIN[layout][1]))


@pytest.mark.parametrize("head", [COMMENTS + "sample,group,a,b,c\n", "#sample,group,a,b,c\n"])
def test_comments_in_a_sample_sheet(run, head):
    GENES.to_csv("data")
    write("sheet", head + BODY)
    assert_right(run(BY_SHEET))


def test_units_above_samples_that_are_matched_by_position(run):
    write("data", VALUES.to_csv(index=False).replace("\n", "\ncm,reads,pg\n", 1))
    LABELS.to_csv("sheet", index=False)
    outcome = run(BY_SHEET)
    assert_right(outcome)
    assert "lines without a sample skipped: 'cm'" in outcome.err


def test_samples_are_never_taken_for_margins(run):
    write("data", CSV.replace("\n", "\nS12,treated,ND,ND,ND\n", 1))
    assert "line 2, column 3 ('Größe'): 'ND' is not a number" in run(OWN).err
    write("data", CSV.replace("S11,", "\nS11,"))
    assert_right(run(OWN))


@pytest.mark.parametrize(
    ("content", "command", "line"),
    [
        ("panel,panel,heart,heart,lung\n" + CSV, OWN, 2),
        ("Run 4\n\npanel,heart,heart,lung\n" + VALUES.to_csv().replace("\n", "\ncode,A,B,\n\n", 1), BY_SHEET, 4),
        ("sample,group,Serum,,\n,,Größe,TP53,il 6\n" + BODY, OWN, 2),
        ("plate,7,read,1,of 2\n" + CSV, OWN, 2),
        (xlsx([[], ["panel", "panel", "heart", "heart", "lung"], HEADER, *ROWS]), OWN, 3),
    ],
    ids=lambda value: "",
)
def test_a_header_that_is_not_plain_to_see(run, content, command, line):
    write("data", content)
    flags = remedy(run(command), r"--header-row \d+")
    assert flags[1] == str(line)
    assert_right(run(command, *flags))


@pytest.mark.parametrize("pattern", ["{} Razor area", "bam/{}.sorted.bam", "LFQ_{}", "{}b"])
@pytest.mark.parametrize("table", [GENES, VALUES])
def test_sample_names_with_a_prefix_or_suffix(run, pattern, table):
    longer = {name: pattern.format(name) for name in LABELS.index}
    table.rename(index=longer, columns=longer).to_csv("data")
    outcome = run(BY_SHEET)
    assert_right(outcome)
    assert f"matched by name within {pattern.format('*')!r}" in outcome.err
    SHEET["group"].to_csv("list", header=False)
    assert_right(run("screen data --labels list -o -"))
    table.to_csv("data")
    SHEET.rename(longer).to_csv("sheet")
    assert_right(run(BY_SHEET))


def test_several_forms_of_the_names_need_a_choice(run):
    GENES.add_suffix(" area").join(-GENES.add_suffix(" unique area")).to_csv("data")
    outcome = run(BY_SHEET)
    assert "several forms: '* area', '* unique area'" in outcome.err
    assert_right(run(BY_SHEET, *remedy(outcome, "--sample-pattern.*")))
    assert_right(run(BY_SHEET, "--sample-pattern", "* unique area"), -VALUES)
    assert "no sample name in sheet" in run(BY_SHEET, "--sample-pattern", "* height").err


def test_a_name_is_not_matched_within_a_number_or_a_word(run):
    for pattern in ("{}0 area", "A{} area"):
        GENES.iloc[:, 2:10].rename(columns=pattern.format).to_csv("data")
        assert re.search("no sample name in sheet.*--sample-pattern", run(f"{BY_SHEET} --nan-policy omit").err)
    assert_right(run(BY_SHEET, "--sample-pattern", "A* area"), VALUES[2:10], LABELS[2:10])


def test_a_pattern_may_have_the_name_twice(run):
    GENES.rename(columns="{0}/{0}.bam".format).to_csv("data")
    assert_right(run(BY_SHEET, "--sample-pattern", "*/*.bam"))


def test_names_that_do_not_share_their_suffix_are_not_matched(run):
    GENES.rename(columns=lambda name: f"{name}_run{len(name)}").to_csv("data")
    assert "no sample name in sheet" in run(f"{BY_SHEET} --nan-policy omit").err


@pytest.mark.parametrize("word", ["Not Found", "<LOQ", "-x-"])
@pytest.mark.parametrize(("save", "turned"), [("to_csv", False), ("to_csv", True), ("to_parquet", False)])
def test_a_word_of_the_users_own_for_missing(run, word, save, turned):
    values = VALUES.mask(np.eye(12, 3, dtype=bool))
    cells = values.astype(str).replace("nan", word)
    getattr(cells.T if turned else cells, save)("data")
    assert_right(run(BY_SHEET, *remedy(run(BY_SHEET), "'?--missing.*")), values)
    assert "the value is missing" in run(BY_SHEET, f"--missing={word.upper()}").err


def test_a_word_for_missing_also_applies_to_labels(run):
    TABLE.assign(group=LABELS.mask(LABELS.index == "S3", "Withdrawn")).to_csv("data")
    assert_right(run(f"{OWN} --missing withdrawn --nan-policy omit"), VALUES.drop("S3"), LABELS.drop("S3"))


def test_features_are_named_by_the_first_column_that_tells_them_apart(run):
    GENES.reset_index().assign(family=["x", "x", "y"]).set_index("family").to_csv("data")
    assert_right(run(BY_SHEET))
    assert re.search("share a name: 'x'; --id-column", run(f"{BY_SHEET} --id-column family").err)


def test_constant_columns_are_named(run):
    TABLE.assign(absent=0, cutoff=0.97).to_csv("data")
    outcome = run(OWN)
    assert_right(outcome, VALUES.assign(absent=0, cutoff=0.97))
    assert re.search("Constant.*--ignore-column.*: 'cutoff', 'absent'", outcome.err)
    outcome = run(f"{OWN} --ignore-column cutoff --ignore-column absent")
    assert_right(outcome)
    assert "Constant" not in outcome.err


def test_biom_is_named_with_its_converter(run):
    write("data", json.dumps({"id": "x", "format": "Biological Observation Matrix 1.0.0"}, indent=1))
    assert re.search("is a BIOM table.*biom convert.*--to-tsv", run(BY_SHEET).err)
    with h5py.File("data", "w") as file:
        file["observation/ids"] = file["sample/ids"] = ["a"]
    assert re.search("is a BIOM table.*biom convert.*--to-tsv", run(BY_SHEET).err)
    write("data", "# Constructed from biom file\n" + GENES.rename_axis("#OTU ID").to_csv(sep="\t"))
    assert_right(run(BY_SHEET))


@pytest.mark.parametrize("command", ["screen", "markers", "screen --iterative 3"])
def test_features_without_names_are_shown_by_their_columns(run, command):
    write("data", BODY)
    outcome = run(f"{command} data --label-column 2 --backend numpy -o -")
    table = outcome.table
    last = table.drop(columns=list(EFFECTS), errors="ignore").columns[-1]
    assert (last, table["feature"].dtype) == ("column", np.int64)
    assert set(zip(table["feature"], table["column"], strict=True)) == {(0, 3), (1, 4), (2, 5)}
    assert re.findall(r"column \d", outcome.err.split("\n\n")[-1])[0] == "column 3"
    table = run("screen data --label-column 2 --ignore-column 4 --backend numpy -o -").table
    assert table[["feature", "column"]].to_numpy().tolist() == [[0, 3], [1, 5]]


@pytest.mark.parametrize(("typed", "warns"), [("column 5", False), ("5", False), ("2", True)])
def test_a_feature_without_a_name_can_be_typed(run, typed, warns):
    write("data", BODY)
    outcome = run("screen data --label-column 2 --iterative 2 --backend numpy -o - --start-with", typed)
    assert outcome.table["column"].tolist() == [5, 3]
    assert ("which is column 5 of the file" in outcome.err) == warns


def test_markers_warns_at_the_level_that_was_asked_for(run):
    TABLE[:6].to_csv("data")
    command = "markers data --label-column group --reference treated --correction none --backend numpy"
    assert "even groups that do not overlap get p = 0.1, and 0.05 is needed" in run(command).err
    outcome = run(f"{command} --alpha 0.1")
    assert (outcome.err, "contrôle 1." in outcome.out) == ("", True)


@pytest.mark.parametrize("cell", ["x" * 900, ""])
def test_an_error_fits_on_a_screen(run, cell):
    table = pd.DataFrame(1.5, LABELS.index, [f"{j} {'long name ' * 30}" for j in range(300)], object)
    table.iloc[3] = cell
    table.join(LABELS).to_csv("data")
    outcome = run(OWN)
    assert outcome.status == 1
    assert len(outcome.err) < 24 * 80


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CSV, "--header-row 99", "nothing on line 99"),
        (xlsx([]), "", "data is empty"),
        (xls([HEADER, *ROWS]), "--sheet Other", "no sheet 'Other', only 'Data'"),
        (CSV, "--header-row 0", "counted from 1"),
        (CSV, "--header-row 1 --no-header", "not allowed with"),
        (TABLE.to_parquet(), "--header-row 1", "is Parquet.*leave out --header-row"),
        ("1 1:2\n0 1:3\n", "--missing x", "tables only"),
        (CSV, "--missing 0", "is a number"),
        (CSV, "--feature-column TP53", "needs --id-column"),
        (CSV, "--sample-pattern x", r"needs a \*"),
        (CSV, "--sample-pattern x*", "needs a sample sheet"),
    ],
    ids=lambda value: "",
)
def test_flags_that_do_not_apply(run, content, flags, message):
    write("data", content)
    outcome = run(f"{OWN} {flags}")
    assert outcome.status != 0
    assert re.search(message, outcome.err), outcome.err
