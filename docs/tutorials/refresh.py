"""Run the tutorials: `python -m docs.tutorials.refresh` rewrites their printed output and their pictures.

A block of `text` straight after a block of code is that code's output. A picture is the file of the same name that the
code saves. The tests run the pages in the same way, and compare.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import anndata
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gpuks._cli.main import main as command_line

DOCS = Path(__file__).resolve().parents[1]
PAGES = [DOCS / "the-test.md", *sorted(DOCS.glob("tutorials/*.md"))]
EXAMPLE = re.compile(r"(?m)^```(python|sh)\n([^`]*)```\n(\n```text\n[^`]*```\n)?")


def write_readers_files() -> None:
    """Small files of the kinds that the sections on the reader's own data open."""
    rng, donor = np.random.default_rng(0), np.arange(320) // 20
    cells = pd.DataFrame(
        {
            "donor": donor,
            "disease": np.where(donor % 2, "case", "control"),
            "batch": np.where(donor < 8, "A", "B"),
            "cell_type": np.tile(["B", "T"], 160),
        }
    ).rename(index="cell{}".format)
    rates = np.full((320, 20), 3.0)
    rates[cells["disease"] == "case", 0] = rates[cells["cell_type"] == "B", 1] = 9
    counts = pd.DataFrame(rng.poisson(rates).astype(np.float32), cells.index).add_prefix("gene")
    anndata.AnnData(counts, cells.copy()).write_h5ad("cells.h5ad")
    counts[::10].T.to_csv("counts.csv")
    cells[::10].to_csv("samples.csv")


def run(page: Path, folder: Path) -> str:
    """The page with the output that its code gives now. The code's files are left in `folder`."""
    namespace: dict[str, object] = {}

    def with_output(example: re.Match[str]) -> str:
        language, code, shown = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
            for line in code.splitlines() if language == "sh" else []:
                if status := command_line(shlex.split(line)[1:]):
                    raise RuntimeError(f"{page.name}: `{line}` ended with status {status}")
        return f"```{language}\n{code}```\n" + (f"\n```text\n{printed.getvalue()}```\n" if shown else "")

    with contextlib.chdir(folder), matplotlib.rc_context({"savefig.dpi": 110}):
        write_readers_files()
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    plt.close("all")
    return text


def pictures(page: Path) -> list[Path]:
    return [page.parent / target for target in re.findall(r"!\[.*?\]\((.+?)\)", page.read_text(encoding="utf-8"))]


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run(page, Path(folder)), encoding="utf-8")
            for picture in pictures(page):
                shutil.copyfile(Path(folder, picture.name), picture)
