"""Files as people save them give the clean file's result, or an error that names the cause."""

import gzip
import io
import re
import zipfile

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

from gpuks._cli.files import limits
from tests.cli.example import CSV, GENES, LABELS, SHEET, TABLE, VALUES, assert_right, write
from tests.data import shared

pytestmark = pytest.mark.filterwarnings("always::UserWarning")


def workbook(frame, cover=False, **options):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        if cover:
            pd.DataFrame({"Exported today": []}).to_excel(writer, sheet_name="Cover", index=False)
        frame.to_excel(writer, sheet_name="Data", **options)
    return content.getvalue()


def with_cell(text, row=4, column="TP53"):
    table = TABLE.astype(object)
    table.loc[table.index[row], column] = text
    return table.to_csv()


def grouped(mark, decimal):
    return (
        VALUES.map(lambda value: f"{value:,}".translate({ord(","): mark, ord("."): decimal}))
        .join(LABELS)
        .to_csv(sep=";")
    )


FORMS = {
    "plain": CSV,
    "tabs": TABLE.to_csv(sep="\t"),
    "gzip": gzip.compress(CSV.encode()),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "excel unicode text": TABLE.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "decimal commas": TABLE.to_csv(sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(decimal=","),
    "declared delimiter": "sep=;\n" + TABLE.to_csv(sep=";"),
    "thousands, english": grouped(",", "."),
    "thousands, german": grouped(".", ","),
    "thousands, french": grouped("\u202f", ","),
    "unicode minus": CSV.replace("-", "\u2212"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "titles": "Results of the study\nExported 2024, by the lab, in full\n\n" + CSV,
    "padded titles": "Results,,,,\n,,,,\n" + CSV,
    "comments": "# made by a script\n" + CSV + "# the end\n",
    "empty rows": "\n" + CSV.replace("\n", "\n\n,,,,\n", 3) + "\n \n",
    "stray spaces": CSV.replace(",", " , ").replace("\n", "\u00a0\n"),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "all quoted": TABLE.to_csv(quoting=1),
    "pandas index": TABLE.reset_index().to_csv(),
    "pandas index twice": pd.read_csv(io.StringIO(TABLE.reset_index().to_csv())).to_csv(),
    "r write.table": TABLE.to_csv(sep=" ", index_label=False, quoting=2),
    "identifiers and descriptions": TABLE.assign(patient_id=range(900, 912), notes="seen, twice").to_csv(),
    "names that python reads as numbers": TABLE.assign(well=[f"{i}_1" for i in range(12)]).to_csv(),
    "a semicolon in every row": TABLE.assign(terms="growth; repair").to_csv(),
    "dates with points": TABLE.assign(seen=["01.03.2024", "15.11.2023", "2.3.24"] * 4).to_csv(sep=";", decimal=","),
    "labels in a row, under a row of words": TABLE.assign(site="north")[["site", *TABLE]].T.to_csv(),
    "xlsx": workbook(TABLE),
    "xlsx with a cover and margins": workbook(TABLE, cover=True, startrow=3, startcol=2),
    "parquet": TABLE.to_parquet(),
    "parquet with an unnamed index": TABLE.set_axis(range(100, 0, -9))
    .reset_index()
    .set_index("index")
    .rename_axis(None)
    .to_parquet(),
    "labels in a row": TABLE.T.to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(run, form):
    write("data", FORMS[form])
    assert_right(run("screen data --label-column group -o -"))


def test_the_summary_says_how_the_file_was_read(run):
    write(
        "data",
        ("A title\n" + TABLE.assign(patient_id=range(12)).to_csv(sep=";", decimal=",")).encode("cp1252"),
    )
    summary = run("screen data --label-column group").out
    for words in (
        "semicolons",
        "Windows-1252",
        "before line 2",
        "decimal commas",
        "'sample' (text)",
        "'patient_id' (identifier)",
    ):
        assert words in summary


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", " NaN ", "#N/A", "null", "None", "<NA>", "-", "?", "."])
def test_missing_values(run, spelling):
    write("data", with_cell(spelling))
    assert "line 6, column 4 ('TP53'): the value is missing" in run("screen data --label-column group").err
    values = VALUES.assign(TP53=VALUES["TP53"].mask(VALUES.index == "S4"))
    assert_right(run("screen data --label-column group --nan-policy omit -o -"), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (with_cell(word), rf"line 6, column 4 \('TP53'\): '{re.escape(word)}' is not a number")
            for word in ("oops", "<5", "1_0")
        ),
        (with_cell("oops", 0, "Größe"), "line 2, column 3"),
        (TABLE.assign(TP53=["ND"] * 9 + [1, 2, 3]).to_csv(), "line 2, column 4.*'ND' is not a number"),
        (TABLE.assign(TP53="12%").to_csv(), "'12%' is not a number"),
        (CSV + CSV, "line 14, column 3.* is not a number"),
        (with_cell("", 2, "group"), "line 4: the label of sample 'S2' is missing; pass --nan-policy omit"),
        ("group;a\nx;1,234\ny;987\n", r"line 2, column 2 \('a'\): '1,234' may have.*--decimal"),
        ("group;a\nx;12\ny;1.234\n", "line 3, column 2.*--decimal"),
        (CSV[:-20], "line 13: 2 cells.*header on line 1 has 5"),
        (CSV.replace("S5,", "S5,1,"), "line 7: 6 cells"),
        (CSV.replace("S5,", '"S5,'), "line 7: a quotation mark"),
        (CSV.replace("TP53", "group"), "columns 2 and 4 are both called 'group'"),
        (CSV.replace("group", "kind"), "no column 'group'; it has 'sample', 'kind'"),
        ("group,Экспрессия\na,1\nb,2\n".encode("cp1251"), "line 1: .*--encoding"),
        (CSV.encode().replace(b"S5", b"S\xe9"), "line 7: .*neither UTF-8 throughout"),
        (TABLE.assign(group=np.linspace(0, 1, 12)).to_csv(), "continuous target"),
        (TABLE[["group"]].to_csv(), "no columns of numbers"),
        (CSV.splitlines()[0], "a header but no rows"),
        ("\n\n", "is empty"),
        (bytes(range(256)) * 9, "not a text file"),
        (gzip.compress(CSV.encode())[:-30], "gzip data is damaged"),
        (workbook(TABLE)[:-300], "cannot be read as an xlsx"),
        (TABLE.to_parquet()[:-300], "cannot be read as Parquet"),
        (b"\x89HDF\r\n\x1a\n", "cannot be read as h5ad"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_named(run, content, message):
    write("data", content)
    outcome = run("screen data --label-column group")
    assert outcome.status == 1
    assert re.search(message, outcome.err), outcome.err


def test_flags_settle_what_is_ambiguous(run):
    write("data", "group;Экспрессия;age\nx;1,234;1\nx;1,235;2\ny;987;3\ny;988;4\n".encode("cp1251"))
    for mark, location in [(",", 1.235), (".", 988)]:
        table = run(
            f"screen data --label-column group --encoding cp1251 --decimal {mark} --ignore-column age --top-k 1 -o -"
        ).table
        assert table[["feature", "location"]].to_numpy().tolist() == [["Экспрессия", location]]


def test_large_integers_and_truth_values_are_read_exactly(run):
    write("data", "group,big,flag\n" + "".join(f"{i // 2},{2**60 + i},{str(i > 1).upper()}\n" for i in range(4)))
    assert run("screen data --label-column group --top-k 1 -o -").table["statistic"].tolist() == [1, 1]


def test_labels_that_differ_only_in_case_or_spacing_are_pointed_out(run):
    write("data", CSV.replace("S1,treated", "S1,Treated").replace("S3,treated", "S3,tre ated"))
    outcome = run("screen data --label-column group")
    assert "'Treated', 'tre ated', 'treated' differ only in case or spacing" in outcome.err
    assert "4 groups" in outcome.out


NUMBERED = {name: str(7 * i % 12 + 1) for i, name in enumerate(LABELS.index)}


@pytest.mark.parametrize(
    ("data", "sheet", "flags"),
    [
        (VALUES.to_csv(), SHEET.to_csv(), "--label-column group"),
        (GENES.to_csv(), SHEET.to_csv(), "--label-column group"),
        (GENES.to_csv(), workbook(SHEET), "--label-column group --features-in-rows"),
        (
            GENES.assign(description="a gene", entrez_id=[7, 8, 9]).to_csv(sep="\t"),
            SHEET.reset_index().to_csv(),
            "--label-column group",
        ),
        (GENES.to_csv(sep="\t", index_label=False), SHEET["group"].to_csv(), ""),
        (GENES.to_parquet(), SHEET["group"].to_csv(header=False), ""),
        (GENES.rename(columns=NUMBERED).to_csv(), SHEET.rename(NUMBERED).to_csv(), "--label-column group"),
        (VALUES.rename(NUMBERED).to_csv(), SHEET.rename(NUMBERED).to_csv(), "--label-column group"),
        (VALUES.to_csv(index=False), LABELS.to_csv(index=False), ""),
        (VALUES.reset_index(drop=True).to_csv(), LABELS.to_csv(), "--label-column group"),
        (VALUES.to_csv(), LABELS.map("a {} cell".format).to_csv(index=False, header=False), ""),
        (VALUES.to_csv(), "Labels\n\n" + LABELS.to_csv(index=False), ""),
        (VALUES.to_csv(), ",".join(LABELS), ""),
        (GENES.to_csv(), LABELS.to_csv(index=False), "--features-in-rows"),
    ],
    ids=lambda value: "",
)
def test_sample_sheets(run, data, sheet, flags):
    write("data", data)
    write("sheet", sheet)
    assert_right(run(f"screen data --labels sheet {flags} -o -"))


@pytest.mark.parametrize(
    ("data", "sheet", "message"),
    [
        (GENES, SHEET.rename({"S3": "s3"}), r"not in sheet: 'S3' \(it has, unmatched, 's3'\)"),
        (VALUES, SHEET.rename({"S3": "S4"}), "sheet repeats sample names: 'S4'"),
        (GENES.rename(columns={"S3": "S4"}), SHEET, "data repeats sample names: 'S4'"),
        (VALUES, SHEET.rename(str.lower), "no sample name in sheet"),
        (GENES, SHEET.reset_index(drop=True), "3 samples, but there are 12 labels.*--features-in-rows"),
    ],
    ids=lambda value: "",
)
def test_samples_that_do_not_match(run, data, sheet, message):
    data.to_csv("data")
    sheet.to_csv("sheet")
    outcome = run("screen data --labels sheet --label-column group")
    assert outcome.status == 1
    assert re.search(message, outcome.err), outcome.err


def test_unmatched_samples_can_be_left_out_and_are_reported(run):
    GENES.to_csv("data")
    SHEET.rename({"S3": "other"}).to_csv("sheet")
    outcome = run("screen data --labels sheet --label-column group --nan-policy omit -o -")
    assert_right(outcome, VALUES.drop("S3"), LABELS.drop("S3"))
    assert "not in sheet: 'S3'" in outcome.err
    assert "not in data: 'other'" in outcome.err


@pytest.mark.parametrize("data", ["x.npy", "x.txt", "t.npy --features-in-rows", "t.txt --features-in-rows"])
@pytest.mark.parametrize("labels", ["y.npy", "y.txt"])
def test_bare_matrices(run, data, labels):
    for name, array in [
        ("x", VALUES.to_numpy()),
        ("t", VALUES.to_numpy().T),
        ("y", (LABELS == "treated").to_numpy(int)),
    ]:
        np.save(name, array)
        np.savetxt(f"{name}.txt", array)
    assert_right(run(f"screen {data} --labels {labels} -o -"), VALUES.to_numpy())


def test_pickles_are_not_loaded(run):
    np.save("x", np.array([[{}], [{}]]))
    assert "cannot be read as an array of numbers" in run("screen x.npy --labels x.npy").err


@pytest.mark.parametrize("labels", ["1 0 " * 6, "b a " * 6])
def test_gct_with_cls(run, labels):
    table = GENES.rename_axis("Name").assign(Description=[1, 2, 3])[["Description", *GENES]].to_csv(sep="\t")
    write("x.gct", "#1.2\n3\t12\n" + table)
    write("y.cls", "12 2 1\n# a b\n" + labels)
    outcome = run("screen x.gct --labels y.cls -o -")
    assert_right(outcome)
    assert outcome.table["lowest_ecdf"][0] == "a"
    write("x.gct", "#1.2\n4\t12\n" + table)
    assert "declares 4 features" in run("screen x.gct --labels y.cls").err


def test_h5ad(run):
    matrix = sparse.csr_matrix(VALUES.to_numpy())
    anndata.AnnData(matrix, LABELS.to_frame(), VALUES.T[[]], layers={"negated": -matrix}).write_h5ad("x.h5ad")
    SHEET.to_csv("sheet")
    assert_right(run("screen x.h5ad --label-column group -o -"))
    assert_right(run("screen x.h5ad --labels sheet --label-column group --layer negated -o -"), -VALUES)


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("MAX_FILE_BYTES", 100, CSV, "the file exceeds the limit of 100 bytes"),
        ("MAX_FILE_BYTES", 5000, gzip.compress(CSV.encode() * 99), "unpacked size exceeds"),
        ("MAX_FILE_BYTES", 9000, workbook(TABLE), "unpacked size exceeds"),
        ("MAX_LINE_BYTES", 1000, "a\n" + "1," * 900, "length of line 2 exceeds"),
        ("MAX_LINES", 9, CSV, "limit of 9 lines"),
        ("MAX_CELLS", 9, CSV, "limit of 9 cells"),
        ("MAX_CELLS", 9, TABLE.to_parquet(), "limit of 9 cells"),
    ],
    ids=lambda value: "",
)
def test_limits(run, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(limits, limit, value)
    write("data", content)
    assert message in run("screen data --label-column group").err


def test_a_sheet_with_one_far_cell_is_refused_before_it_is_unpacked(run):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("data.xlsx")
    assert zipfile.ZipFile("data.xlsx").getinfo("xl/worksheets/sheet1.xml").file_size < 2000
    assert "area of a sheet exceeds" in run("screen data.xlsx --label-column group").err


@pytest.mark.parametrize(
    ("data", "labels", "flags", "n_features", "best"),
    [
        ("golub/all_aml_train.gct", "golub/all_aml_train.cls", "", 5857, "X95735_at"),
        ("khan/Khan_xtrain.csv", "khan/Khan_ytrain.csv", "", 2308, "V1"),
        (
            "mouse_flu/GSE96870_counts_cerebellum.csv",
            "mouse_flu/GSE96870_coldata_cerebellum.csv",
            "--label-column sex",
            41786,
            "Xist",
        ),
        ("pbmc/pbmc4k.h5ad", None, "--label-column cell_type", 33694, "LILRA4"),
    ],
)
def test_real_data_as_it_lies(run, data, labels, flags, n_features, best):
    files = [shared(f"data/{data}"), *(["--labels", shared(f"data/{labels}")] if labels else [])]
    table = run(f"screen {flags} -o -", *files).table
    assert len(table) == n_features
    assert table.set_index("feature")["statistic"][best] == 1
