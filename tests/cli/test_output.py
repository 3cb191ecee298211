"""What is written and printed, also when things go wrong."""

import csv
import io
import os
import re
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks
from gpuks._cli import commands, page, wording
from gpuks._cli.files import from_table
from gpuks._selection.corrections import adjust
from tests.cli.example import LABELS, TABLE, VALUES

SCREEN = "screen data.csv --label-column group"


@pytest.fixture(autouse=True)
def data(run):
    TABLE.to_csv("data.csv")


def test_names_start_no_row_and_drive_no_terminal(run):
    names = ["a\r=1+1", "b\nKept 9", "c\x1b[2J\u202e"]
    obs = LABELS.replace("treated", "x\ny").rename({"S1": "s\r@1"}).to_frame()
    anndata.AnnData(VALUES.to_numpy(), obs, pd.DataFrame(index=names)).write_h5ad("x.h5ad")
    outcome = run("markers x.h5ad --label-column group -o table.csv --reduced kept.csv")
    table, kept = (
        list(csv.reader(io.StringIO(Path(name).read_bytes().decode(), ""))) for name in ("table.csv", "kept.csv")
    )
    assert sorted(row[1] for row in table[1:]) == sorted(2 * names)
    assert (kept[0], [row[0] for row in kept[1:]]) == (["sample", names[0]], list(obs.index))
    assert outcome.out.replace("\n", "").isprintable()
    for shown in (r"a\r=1+1", r"b\nKept 9", r"c\x1b[2J\u202e", r"x\ny 1"):
        assert shown in outcome.out


@pytest.mark.parametrize("correction", ["bh", "by", "holm", "bonferroni", "none"])
def test_adjusted_logarithms_follow_the_correction(correction):
    logs = -np.random.default_rng(0).choice([0, 20, 199.9, 200], 50) - np.random.default_rng(1).random(50) - 20
    found = wording.log10_adjusted(np.r_[logs - 500, np.nan], correction, np.arange(50))
    np.testing.assert_allclose(found + 500, np.log10(adjust(10**logs, correction)), rtol=1e-12)


@pytest.mark.parametrize("command", ["screen", "markers"])
def test_pvalues_that_underflow_are_printed_from_their_logarithms(run, command):
    """Groups of 1,000 that do not overlap have p = 2 / C(2000, 1000)."""
    pd.DataFrame({"group": np.arange(2000) // 1000, "flat": 1, "apart": np.arange(2000) / 7}).to_csv("data.csv")
    assert re.search(r"apart .* 9.76e-601 +1.95e-600", run(f"{command} data.csv --label-column group").out)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--top-k 1", "--top-k does not control"),
        ("--alpha 2", "--alpha must"),
        ("--threshold 2", "--threshold must"),
        ("--label-error 0.1", "--label-error widens the DKW threshold only; pass --threshold dkw"),
        ("--label-column Größe", "bin them into groups, or choose another column"),
        ("--help", "Benjamini-Hochberg"),
        ("--help", "Dvoretzky"),
    ],
)
def test_messages_speak_of_flags(run, flags, words):
    assert words in "".join(run(f"{SCREEN} {flags}")[1:])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_named(run):
    assert "/dev/full: No space left" in run(f"{SCREEN} -o /dev/full").err


def test_a_damaged_chunk_is_named(run):
    anndata.AnnData(VALUES.to_numpy(), LABELS.to_frame()).write_h5ad("x.h5ad", compression="gzip")
    with h5py.File("x.h5ad", "r+") as file:
        file["X"].id.write_direct_chunk((0, 0), b"not deflated")
    assert "x.h5ad: cannot read /X, which may be damaged" in run("screen x.h5ad --label-column group").err


@pytest.mark.parametrize(
    ("module", "name", "advice"),
    [
        (from_table, "read_table", "while reading data.csv; this format is read whole"),
        (gpuks, "screen", "--max-memory"),
    ],
)
def test_the_advice_suits_where_memory_ran_out(run, monkeypatch, module, name, advice):
    def fail(*args, **options):
        raise MemoryError

    monkeypatch.setattr(module, name, fail)
    error = run(SCREEN).err
    assert advice in error
    assert ("--max-memory" in error) == (module is gpuks)


@pytest.mark.skipif(os.name != "posix", reason="needs signals and named pipes")
def test_termination_leaves_no_partial_file():
    """The second output is a pipe that is never emptied, so the first is still under its temporary name."""
    values = np.random.default_rng(0).random((20_000, 1))
    pd.DataFrame(values, columns=["a"]).assign(group=np.arange(20_000) % 2).to_csv("data.csv")
    os.mkfifo("pipe")
    command = f"-m gpuks {SCREEN} --backend numpy --top-k 1 -o table.csv --reduced pipe".split()
    environment = os.environ | {"PYTHONPATH": str(Path(gpuks.__file__).parents[1])}
    with subprocess.Popen([sys.executable, *command], env=environment) as process, open("pipe", "rb") as pipe:
        pipe.read(1)
        assert len(os.listdir()) == 3
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert sorted(os.listdir()) == ["data.csv", "pipe"]


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("threshold", [0.08, 0.9])
def test_kept_columns_are_gathered_in_bands(run, monkeypatch, convert, threshold):
    monkeypatch.setattr(commands, "REDUCED_CELLS_AT_ONCE", 500)
    values = pd.DataFrame(np.random.default_rng(0).poisson(1, (200, 60))).rename(index="s{}".format, columns=str)
    obs = values[[]].assign(group=np.arange(200) % 2)
    anndata.AnnData(convert(values.to_numpy(float)), obs, values.T[[]]).write_h5ad("x.h5ad")
    run(f"screen x.h5ad --label-column group --threshold {threshold} --max-memory 20k --reduced kept.csv")
    expected = gpuks.screen(values, obs["group"], threshold=threshold).transform(values)
    assert Path("kept.csv").read_text() == expected.rename_axis("sample").to_csv(lineterminator="\n")


def test_neither_layers_nor_plots_load_a_matrix(run, monkeypatch):
    monkeypatch.setattr(page, "write_page", lambda path, panels: path.write_text(str(len(panels.small))))
    values = sparse.csr_matrix(np.random.default_rng(0).random((2000, 1500)))
    obs = pd.DataFrame({"group": np.arange(2000) % 2}, np.arange(2000).astype(str))
    anndata.AnnData(values, obs, layers={"a": values}).write_h5ad("x.h5ad")
    anndata.AnnData(values[:, :3], obs, layers={"a": values[:, :3]}).write_h5ad("small.h5ad")
    flags = "--label-column group --layer a --top-k 2 --max-memory 16M --plot page.png --reduced kept.csv"
    run(f"screen small.h5ad {flags}")
    tracemalloc.start()
    status = run(f"screen x.h5ad {flags}").status
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, Path("page.png").read_text()) == (0, "5")
    assert peak < values.data.nbytes
