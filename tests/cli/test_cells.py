"""Raw counts, subsets, the sizes of effects, and long tables."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks
from gpuks._cli import commands, tables
from tests.test_depth import LABELS, counts

MARKERS = "markers x.h5ad --label-column group --method bound"


@pytest.fixture
def adata(run):
    obs = pd.DataFrame({"group": LABELS[:400], "type": np.repeat(["B", "T"], 200)}).rename(index=str)
    names = ["=1+1", 'a,"b"\r', *(f"g{j}" for j in range(118))]
    adata = anndata.AnnData(sparse.csr_matrix(counts(2)[:400, :120].astype(float)), obs, pd.DataFrame(index=names))
    adata.write_h5ad("x.h5ad")
    return adata


def test_counts_are_matched_and_normalised_as_in_python(run, adata):
    assert "--match-depth --normalise" in run(MARKERS).err
    outcome = run(f"{MARKERS} --match-depth --normalise --max-memory 400k -o t.parquet")
    assert (outcome.err, "discards" in outcome.out, "log2_fc" in outcome.out) == ("", True, True)
    thinned = gpuks.match_depth(adata, "group")
    values = thinned.X.toarray()
    thinned.X = np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))
    expected, table = gpuks.markers(thinned, "group"), pd.read_parquet("t.parquet")
    for name, lines in [("mean", expected.mean), ("log2_fold_change", expected.log2_fold_change("log1p"))]:
        np.testing.assert_allclose(table.pivot(index="group", columns="feature", values=name)[adata.var_names], lines)


def test_depths_are_matched_within_strata_as_in_python(run, adata):
    outcome = run(f"{MARKERS} --match-depth --strata-column type --n-permutations 99 -o t.parquet")
    assert "depths within each stratum," in outcome.out
    expected = gpuks.markers(gpuks.match_depth(adata, "group", strata="type"), "group").mean
    table = pd.read_parquet("t.parquet").pivot(index="group", columns="feature", values="mean")
    np.testing.assert_allclose(table[adata.var_names], expected)


def test_normalising_logarithms_is_warned_of_but_estimated_counts_are_not(run, adata):
    for change, is_warned in (lambda X: X.log1p(), True), (lambda X: X * 7.5, False):
        anndata.AnnData(change(adata.X), adata.obs, adata.var).write_h5ad("x.h5ad")
        assert ("logarithms already" in run(f"{MARKERS} --normalise").err) == is_warned


def test_subsets_reach_the_table_the_list_and_the_page(run, adata):
    outcome = run(f"{MARKERS} --by-column type --reference shallow --top 3 -o t.csv --plot page.png --match-depth")
    assert "deep in B 0, deep in T 0" in outcome.out
    assert pd.read_csv("t.csv")["by"].tolist() == list("BBBTTT")
    assert Path("page.png").stat().st_size > 10_000


def test_top_takes_the_highest_or_against_a_reference_the_largest(run, adata):
    whole = run(f"{MARKERS} -o -").table
    expected = whole.groupby("group").head(2).reset_index(drop=True)
    pd.testing.assert_frame_equal(run(f"{MARKERS} --top 2 -o -").table, expected)
    largest = run(f"{MARKERS} --reference deep --top 2 -o -").table["statistic"]
    assert sorted(largest) == sorted(whole.query("group == 'shallow'")["statistic"])[-2:]


@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz"])
def test_long_tables_hold_what_short_ones_do(run, adata, monkeypatch, name):
    adata.X = np.where(np.arange(120) == 5, np.nan, adata.X.toarray())
    adata.write_h5ad("x.h5ad")
    monkeypatch.setattr(commands, "TESTS_AT_ONCE", 100)
    command = f"{MARKERS} --nan-policy omit --scale linear -o"
    run(f"{command} short.csv")
    run(f"{command} t.parquet")
    monkeypatch.setattr(tables, "LONG_TABLE", 1)
    run(f"{command} {name}")
    short = pd.read_csv("short.csv", float_precision="round_trip")
    long = pd.read_csv(name, sep="\t" if "tsv" in name else ",", float_precision="round_trip")
    pd.testing.assert_frame_equal(long, short, check_exact=True)
    assert {"'=1+1", 'a,"b"\r'} < set(long["feature"])
    numbers = short.select_dtypes(["number", "bool"])
    pd.testing.assert_frame_equal(pd.read_parquet("t.parquet")[numbers.columns], numbers, check_dtype=False)


def test_a_screen_is_written_as_parquet(run):
    np.save("X.npy", np.random.default_rng(0).normal(size=(30, 4)))
    np.save("y.npy", np.arange(30) % 3)
    command = "screen X.npy --labels y.npy --compare rest -o"
    run(f"{command} t.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("t.parquet").astype(str), run(f"{command} -").table.astype(str))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--top 3", "--top shortens the table of -o"),
        ("--top 0 -o -", "--top must be at least 1"),
        ("--normalise --scale log2", "leave out --scale log2"),
        ("--reduced t.parquet", "written as text"),
        ("--by-column what", "what"),
    ],
)
def test_flags_that_cannot_work_are_refused(run, adata, flags, message):
    outcome = run(f"{MARKERS} {flags}")
    assert (outcome.status, message in outcome.err) == (1, True)
