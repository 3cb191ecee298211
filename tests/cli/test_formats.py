"""The formats of GEO, Cell Ranger, AnnData, loom, Weka and libsvm are read, and others are refused by name."""

import bz2
import gzip
import io
import pickle
import re
import shutil
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import gpuks
from tests.cli.example import CSV, GENES, LABELS, SHEET, TABLE, VALUES, assert_right, write
from tests.data import shared

pytestmark = pytest.mark.filterwarnings("always::UserWarning", "ignore:.*zarr")

BY_SHEET = "--labels sheet --label-column group -o -"
COUNTS = sparse.csr_matrix(VALUES.to_numpy())


@pytest.fixture(autouse=True)
def sheet(run):
    SHEET.to_csv("sheet")


def series_matrix(table=GENES):
    """The keys of the characteristics are on different lines for different samples."""
    traits = [[f"group: {label}", "site: a: b"][:: 1 if i < 5 else -1] for i, label in enumerate(LABELS)]
    described = [("geo_accession", LABELS.index), ("source_name_ch1", LABELS)]
    described += [("characteristics_ch1", line) for line in zip(*traits, strict=True)]
    head = "".join("\t".join([f"!Sample_{name}", *map('"{}"'.format, cells)]) + "\n" for name, cells in described)
    body = table.rename_axis("ID_REF").to_csv(sep="\t", quoting=2)
    return f'!Series_title\t"A 5" pot, "quoted"\n\n{head}!series_matrix_table_begin\n{body}!series_matrix_table_end\n'


@pytest.mark.parametrize("flags", [BY_SHEET, "--label-column group -o -", "--label-column source_name_ch1 -o -"])
def test_geo_series_matrices(run, flags):
    write("series.txt.gz", gzip.compress(series_matrix().encode()))
    assert_right(run(f"screen series.txt.gz {flags}"))


def test_a_series_without_values_labels_its_supplementary_table(run):
    write("series", series_matrix(GENES[:0]))
    GENES.to_csv("data")
    assert "can serve as their --labels" in run("screen series --label-column group").err
    assert_right(run("screen data --labels series --label-column group -o -"))


def write_matrix_market(name, matrix):
    content = io.BytesIO()
    scipy.io.mmwrite(content, matrix)
    write(name, gzip.compress(content.getvalue()) if name.endswith(".gz") else content.getvalue())


@pytest.mark.parametrize(
    ("matrix", "samples", "features", "values", "given"),
    [
        ("matrix.mtx.gz", "barcodes.tsv", "features.tsv", COUNTS.T, ""),
        ("GSM1_matrix.mtx", "GSM1_barcodes.tsv", "GSM1_genes.tsv", COUNTS.T, "GSM1_matrix.mtx"),
        ("cells.mtx", "cells.barcodes.txt", "cells.genes.txt", COUNTS, ""),
    ],
)
def test_matrix_market_with_its_lists(run, matrix, samples, features, values, given):
    Path("run").mkdir()
    write_matrix_market(f"run/{matrix}", values)
    write(f"run/{samples}", "\n".join(LABELS.index))
    write(f"run/{features}", "".join(f"E{j}\t{name}\n" for j, name in enumerate(VALUES)))
    command = f"screen run/{given} {BY_SHEET}"
    assert_right(run(command))
    assert_right(run(f"{command} --id-column id"), VALUES.set_axis(["E0", "E1", "E2"], axis=1))
    assert "would overwrite an input" in run(f"{command} --reduced run/{samples}").err
    write(f"run/{samples}", "S0\n")
    assert f"{samples} has 1 lines" in run(command).err


@pytest.mark.parametrize("values", [COUNTS, COUNTS.T, VALUES.to_numpy()])
def test_bare_matrix_market_lies_as_the_labels_show(run, values):
    write_matrix_market("data", values)
    LABELS.to_csv("sheet")
    assert_right(run(f"screen data {BY_SHEET}"), VALUES.to_numpy())


def test_matrix_market_values_are_read_to_their_end(run):
    write("data", "%%MatrixMarket matrix coordinate integer general\n%\n2 1 2\n1 1 1e5\n2 1 2.5 ")
    write("sheet", "1\n2\n")
    assert run("screen data --labels sheet --top-k 1 --reduced -").table["0"].tolist() == [100_000, 2.5]


def write_cell_ranger(group, names):
    parts = {"data": COUNTS.data, "indices": COUNTS.indices, "indptr": COUNTS.indptr, "shape": COUNTS.shape[::-1]}
    group.update(parts | {"barcodes": LABELS.index.to_numpy("S"), names: np.char.encode(list(VALUES))})


def test_cell_ranger_hdf5_sets_other_assays_aside(run):
    with h5py.File("x.h5", "w") as file:
        write_cell_ranger(file.create_group("matrix"), "features/name")
        file["matrix/features/feature_type"] = [b"Gene Expression", b"Antibody Capture", b"Gene Expression"]
    outcome = run(f"screen x.h5 {BY_SHEET}")
    assert_right(outcome, VALUES.drop(columns="TP53"))
    assert "'TP53' (Antibody Capture)" in outcome.err
    assert_right(run(f"screen x.h5 {BY_SHEET} --include-feature *"))
    assert "has no labels of its own" in run("screen x.h5 --label-column group").err


def test_older_cell_ranger_hdf5_has_a_matrix_for_each_genome(run):
    with h5py.File("x.h5", "w") as file:
        for genome in ("hg19", "mm10"):
            write_cell_ranger(file.create_group(genome), "gene_names")
    assert "--layer from: 'hg19', 'mm10'" in run(f"screen x.h5 {BY_SHEET}").err
    assert_right(run(f"screen x.h5 {BY_SHEET} --layer mm10"))


@pytest.mark.parametrize("suffix", ["", ".h5"])
def test_real_cell_ranger_output_is_read_as_scanpy_reads_it(run, suffix):
    import scanpy

    path = shared(f"data/tenx/filtered_feature_bc_matrix{suffix}")
    adata = (scanpy.read_10x_h5 if suffix else scanpy.read_10x_mtx)(path)
    depth = pd.qcut(pd.Series(adata.X.sum(axis=1).A1, adata.obs_names), 3, list("abc"))
    depth.rename("Cluster").rename_axis("Barcode").sample(frac=1, random_state=0).to_csv("sheet")
    table = run("markers --labels sheet -o -", path).table.set_index(["group", "feature"])
    expected = gpuks.markers(adata, depth).to_frame().astype(dict.fromkeys(["group", "feature", "method"], str))
    expected = expected.set_index(["group", "feature"])
    pd.testing.assert_frame_equal(table[list(expected)].sort_index(), expected.sort_index(), False, check_exact=True)


def test_loom(run):
    with h5py.File("x.loom", "w") as file:
        file.create_dataset("matrix", data=GENES.to_numpy(), chunks=(2, 5))
        file["layers/negated"], file["row_attrs/Gene"] = -GENES.to_numpy(), list(VALUES)
        file["col_attrs/CellID"], file["col_attrs/group"] = list(LABELS.index), list(LABELS)
        file["col_attrs/embedding"] = np.zeros((12, 2))
    assert_right(run("screen x.loom --label-column group -o -"))
    assert_right(run(f"screen x.loom --layer negated {BY_SHEET}"), -VALUES)


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr", "flat.zip", "nested.zip"])
def test_anndata(run, name):
    adata = anndata.AnnData(COUNTS, LABELS.to_frame(), GENES[[]], layers={"negated": -VALUES.to_numpy()})
    adata.raw = anndata.AnnData(2 * COUNTS.tocsc()[:, :2], adata.obs, GENES[[]][:2])
    adata.write_h5ad("x.h5ad")
    adata.write_zarr("x.zarr")
    shutil.make_archive("flat", "zip", "x.zarr")
    shutil.make_archive("nested", "zip", ".", "x.zarr")
    command = f"screen {name} --label-column group -o -"
    assert_right(run(f"{command} --ignore-feature TP53"), VALUES.drop(columns="TP53"))
    assert_right(run(f"{command} --layer negated"), -VALUES)
    assert_right(run(f"{command} --use-raw"), 2 * VALUES.iloc[:, :2])
    assert "has no layer 'counts'; it has 'negated'" in run(f"{command} --layer counts").err
    assert "inside an input" in run("screen x.zarr --label-column group -o x.zarr/obs/.zattrs").err


def test_h5ad_with_obs_as_records(run):
    def records(**columns):
        return np.rec.fromarrays(list(map(np.array, columns.values())), names=list(columns))

    with h5py.File("x.h5ad", "w") as file:
        file["X"], file["var"] = VALUES.to_numpy(), records(index=[b"0", b"1", b"2"])
        file["obs"] = records(index=LABELS.index.to_numpy("S"), group=np.arange(12, dtype=np.int8) % 2)
        file["uns/group_categories"] = np.array([b"a", b"b"])
    outcome = run("screen x.h5ad --label-column group -o -")
    assert_right(outcome, VALUES.to_numpy())
    assert outcome.table["lowest_ecdf"][0] == "b"


ARFF = (
    "% A study\n\n@RELATION study\n@attribute group {contrôle,treated}\n"
    + "".join(f"@attribute '{name}' numeric\n" for name in VALUES)
    + "@data\n"
    + TABLE.to_csv(header=False, index=False)
)


def test_arff(run):
    write("data", ARFF + "?,1,?,3\n")
    assert_right(run("screen data --label-column group --nan-policy omit -o -"))
    assert "row 13: the label of sample 13 is missing" in run("screen data --label-column group").err


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("flags", ["", "--no-header --label-column 1"])
def test_libsvm_features_keep_their_numbers(run, first, flags):
    dump_svmlight_file(COUNTS, np.where(LABELS == "treated", 1, -1), "data", zero_based=not first, comment="made up")
    assert_right(run(f"screen data {flags} -o -"), VALUES.set_axis(range(first, first + 3), axis=1))


def saved(save):
    content = io.BytesIO()
    save(content)
    return content.getvalue()


def hdf5_with(name):
    def save(content):
        with h5py.File(content, "w") as file:
            file[name] = [1]

    return saved(save)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "is R data.*write.csv"),
        (saved(lambda file: scipy.io.savemat(file, {"x": [1]})), "is a MATLAB file"),
        (saved(TABLE.reset_index().to_feather), "is Feather.*read_feather"),
        (saved(TABLE[["TP53"]].to_stata), "is a Stata file"),
        (saved(lambda file: np.savez(file, [1])), "is a NumPy archive"),
        (gzip.compress(saved(lambda file: np.save(file, [1]))), "is a gzipped npy file.*unpack"),
        (pickle.dumps([1]), "is a Python pickle"),
        (bz2.compress(CSV.encode()), "bzip2.*unpack"),
        (TABLE.to_json(), "is JSON"),
        ("<!DOCTYPE html>\n<html>", "a web page"),
        (hdf5_with("mod/rna/X"), "is MuData"),
        (hdf5_with("assays/RNA"), "is an h5Seurat file"),
        (hdf5_with("weights"), "is an HDF5 file that holds 'weights'.*h5ad"),
        (series_matrix()[:-30], "is cut short"),
        (2 * series_matrix(), "GEO family file"),
        (ARFF.replace("{contrôle,treated}", "string"), "as ARFF: String attributes.*save it as CSV"),
        (ARFF + "{1 2}\n", "as ARFF: its rows are sparse"),
        (ARFF + "treated,1,5,2,3\n", "row 13 has more values"),
        ("1 1:2\n0 1:x\n", "cannot be read as libsvm"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", "cannot be read as Matrix Market"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 0,5\n", "its entries hold ','"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 9000000000\n1 1 1\n", "exceeds the limit"),
    ],
    ids=lambda value: "",
)
def test_other_formats_are_refused_by_name(run, content, message):
    write("data", content)
    outcome = run("screen data --label-column group")
    assert outcome.status == 1
    assert re.search(message, outcome.err), outcome.err
