"""The examples in the README and docs/ run, the tutorials print what they show, and links lead somewhere."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gpuks
from bench.gpu import plain_statistic
from docs.tutorials import refresh
from gpuks import ks_statistic
from gpuks._cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [page for page in PAGES if page not in refresh.PAGES]
PUBLIC = {
    prefix + name: definition
    for prefix, module in {"": gpuks, "bounds.": gpuks.bounds, "plot.": gpuks.plot}.items()
    for name in module.__all__
    if not inspect.ismodule(definition := getattr(module, name))
}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("page", [page for page in GUIDES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["result"].selected.size > 0


@pytest.mark.parametrize(
    "command",
    [
        line
        for page in GUIDES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("gpuks ")
    ],
)
def test_shell_examples(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sex = pd.Series(["Female", "Male"] * 10, [f"s{i}" for i in range(20)])
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(20 + np.outer(sex == "Male", np.arange(9) * 5)), sex.index
    ).add_prefix("gene")
    counts.T.to_csv("counts.csv")
    sex.to_frame("sex").assign(batch=np.arange(20) // 10, age=np.arange(20) * 1.5).to_csv("samples.csv")
    counts.assign(group=sex).to_csv("data.csv")
    counts[::2].to_csv("train.csv")
    counts[1::2].to_csv("test.csv")
    counts.assign(group=sex).to_excel("data.xlsx")
    anndata.AnnData(counts, sex.to_frame("cell_type").assign(disease=sex, donor=np.arange(20) % 10)).write_h5ad(
        "cells.h5ad"
    )
    assert main(shlex.split(command)[1:]) == 0
    assert "Kept" in "".join(capsys.readouterr())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.name)
def test_tutorials_show_what_their_code_gives(page, tmp_path):
    """If the output is meant to change, `python -m docs.tutorials.refresh` rewrites it."""
    shown = page.read_text(encoding="utf-8")
    assert all(blocks(page, "text"))
    assert refresh.EXAMPLE.sub("", shown).count("```") == 0  # so every block is run or compared
    backend = re.compile(r"Backend: \w+")  # which depends on what has been compiled
    assert backend.sub("", refresh.run(page, tmp_path)) == backend.sub("", shown)
    assert {picture.name for picture in refresh.pictures(page)} <= {own.name for own in tmp_path.glob("*.png")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8")) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_lists_everything_public():
    listed = re.findall(r"(?m)^\| `([\w.]+)` \|", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(PUBLIC)


DOCUMENTED = [definition for definition in PUBLIC.values() if ">>>" in definition.__doc__]


@pytest.mark.parametrize("definition", DOCUMENTED, ids=lambda definition: definition.__name__)
def test_docstring_examples(definition):
    names = {"np": np, **vars(gpuks.bounds), **{name: getattr(gpuks, name) for name in gpuks.__all__}}
    example = doctest.DocTestParser().get_doctest(definition.__doc__, names, definition.__name__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_gpu_benchmarks_rival_computes_the_statistic():
    X, labels = np.random.default_rng(0).poisson(3, (90, 20)), np.arange(90) % 4
    np.testing.assert_allclose(plain_statistic(np, X, labels), ks_statistic(X, labels))
