"""Whole processes: the first call after installation, later ones, and the command line."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.report import seconds, table, timed

MOUSE_FLU = Path(__file__).resolve().parents[2] / "shared/data/mouse_flu"
FIRST_CALL = """
import sys, time
from bench import workloads
X, labels = getattr(workloads, sys.argv[1])(0)
start = time.perf_counter()
import gpuks
gpuks.ks_test(X, labels, backend="cpu")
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
        f"{seconds(screening)}. The command thus takes {(own - screening) / reading:.2f} times the script, plus the "
        "screening."
    )


def starting(repeats):
    rows = []
    for workload in ("paper", "counts", "clusters"):
        runs = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([float(_python("-c", FIRST_CALL, workload, NUMBA_CACHE_DIR=cache)) for _ in range(2)])
        rows.append([f"`{workload}`", *map(seconds, np.median(runs, axis=0))])
    text = table(["`import gpuks` and one `ks_test`", "With nothing compiled", "In a later process"], rows)
    return f"{text}\n\n{_command_line(2 * repeats + 1)}" if MOUSE_FLU.exists() else text
