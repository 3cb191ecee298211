"""Writing the table of markers for thousands of groups."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import gpuks
from bench import workloads
from bench.report import seconds, table
from gpuks._cli.commands import _markers_table
from gpuks._cli.tables import write_frames

GROUPS, TESTED_GENES, COPIES = 2000, 100, 200


def _wide_result():
    """Of 20,000 genes. Only a few are tested, and repeated, since it is the writing that is timed."""
    result = gpuks.markers(*workloads.perturbations(0, GROUPS, TESTED_GENES), reference=0, backend="cpu")

    def widened(held):
        return np.tile(held, COPIES) if np.shape(held)[1:] == (TESTED_GENES,) else held

    fields = {name: widened(held) for name, held in vars(result).items() if name != "_tallies"}
    fields["n_present"] = np.broadcast_to(result.n_present[:, :1], fields["statistic"].shape)
    fields["feature_names"] = np.array([f"gene{j}" for j in range(TESTED_GENES * COPIES)], object)
    return replace(result, **fields, _tallies=tuple(map(widened, result._tallies)))


def _watched(parts, sizes):
    for part in parts:
        sizes.append(psutil.Process().memory_info().rss)
        yield part


def long_tables(repeats):
    result, rows = _wide_result(), []
    n_rows = result.adjusted_pvalue.size
    for name in ("table.parquet", "table.csv"):
        with tempfile.TemporaryDirectory() as folder:
            path, sizes = Path(folder) / name, [psutil.Process().memory_info().rss]
            start = time.perf_counter(), time.process_time()
            write_frames(_watched(_markers_table(result, 0.05, "log1p", None), sizes), path)
            times = time.perf_counter() - start[0], time.process_time() - start[1]
            memory, size = (max(sizes) - sizes[0]) / 2**20, path.stat().st_size / 2**30
            rows.append([f"`-o {name}`", *map(seconds, times), f"{memory:.0f} MiB", f"{size:.1f} GiB"])
    header = [f"{n_rows:,} rows of markers", "Time", "CPU time", "Memory beside the result", "File"]
    return [table(header, rows)]
