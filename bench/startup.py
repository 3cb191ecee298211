"""Whole processes: the first call after installation, later ones, and the command line."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.report import ratio, seconds, table, timed
from gpuks._folders import shared_folder

DATA = Path(__file__).resolve().parents[2] / "shared/data"
MOUSE_FLU, PBMC = DATA / "mouse_flu", DATA / "pbmc/pbmc4k.h5ad"
FIRST_CALL = """
import sys, time
from bench import workloads
X, labels = getattr(workloads, sys.argv[1])(0)
start = time.perf_counter()
import gpuks
gpuks.ks_test(X, labels)
print(time.perf_counter() - start)
"""


def _python(*args, **environment):
    return subprocess.run(
        [sys.executable, *map(str, args)],
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def _command_line(repeats):
    import pandas as pd

    import gpuks

    data, sheet = MOUSE_FLU / "GSE96870_counts_cerebellum.csv", MOUSE_FLU / "GSE96870_coldata_cerebellum.csv"
    X, labels = pd.read_csv(data, index_col=0).T, pd.read_csv(sheet, index_col=0)["sex"]
    command = "-m", "gpuks", "screen", data, "--labels", sheet, "--label-column", "sex"
    assert f"Kept {gpuks.screen(X, labels).selected.size} of 41,786" in _python(*command)
    script = "-c", "import sys, pandas, scipy.stats; pandas.read_csv(sys.argv[1], index_col=0)", data
    runs = [
        (timed(_python, *command)[0], timed(_python, *script)[0], timed(gpuks.screen, X, labels)[0])
        for _ in range(repeats)
    ]
    own, reading, screening = np.median(runs, axis=0)
    return (
        f"`gpuks screen` on the mouse influenza counts (GSE96870, 22 x 41,786) takes {seconds(own)}. A script that "
        f"imports pandas and scipy.stats and only reads the file takes {seconds(reading)}, and the screening itself "
        f"{seconds(screening)}."
    )


def _command_seconds(words, **environment):
    return timed(_python, "-m", "gpuks", *words, **environment)[0]


def _call_seconds(workload, **environment):
    return float(_python("-c", FIRST_CALL, workload, **environment))


def starting(repeats):
    if shared_folder().exists():
        raise RuntimeError(f"no cache is empty while {shared_folder()} exists")
    jobs = {"`gpuks demo`": partial(_command_seconds, ["demo"])}
    if PBMC.exists():
        words = "markers", PBMC, "--label-column", "cell_type"
        jobs["`gpuks markers` on pbmc (2,170 x 33,694)"] = partial(_command_seconds, words)
    for workload in ("paper", "counts", "clusters"):
        jobs[f"`import gpuks` and `ks_test` on `{workload}`"] = partial(_call_seconds, workload)
    with tempfile.TemporaryDirectory() as full:
        compiling, rows = _command_seconds(["compile", "--only", "cpu"], NUMBA_CACHE_DIR=full), []
        for name, job in jobs.items():
            runs = []
            for _ in range(repeats):
                with tempfile.TemporaryDirectory() as empty:
                    runs.append([job(NUMBA_CACHE_DIR=cache, GPUKS_ALWAYS_COMPILE="") for cache in (empty, full)])
            first, later = np.median(runs, axis=0)
            rows.append([name, seconds(first), seconds(later), ratio(first / later)])
    how_often = f"as the median of {repeats} runs" if repeats > 1 else "once"
    parts = [
        f"Each is a new process, with the default backend, and is timed {how_often}.",
        table(["Job", "With nothing compiled", "After `gpuks compile`", "Speed-up from compiling"], rows),
        f"`gpuks compile --only cpu` takes {seconds(compiling)} from an empty cache.",
    ]
    return "\n\n".join([*parts, _command_line(2 * repeats + 1)] if MOUSE_FLU.exists() else parts)
