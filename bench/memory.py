"""Working memory, in memory and from files. Each case runs in a process of its own, and needs Linux's /proc."""

import io
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

import gpuks
from bench import workloads
from bench.report import seconds, table, timed

BUDGET = 32 << 20
MIB = 1 << 20


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _measure(X, labels, call, **options):
    """Seconds, the rise in resident memory at its peak, and the result."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    time, result = timed(call, X, labels, backend="cpu", **options)
    return time, _status("VmHWM") - before, result


def _in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _paper():
    X, labels = workloads.paper(0)
    gpuks.ks_test(X[:, :16], labels, backend="cpu")
    return X.nbytes, _measure(X, labels, gpuks.ks_test)[1]


def _open(path):
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r")
    if path.suffix == ".h5":
        import h5py

        return h5py.File(path)["X"]
    import anndata

    return anndata.read_h5ad(path, backed="r")


def _save(path, X):
    if path.suffix == ".npy":
        np.save(path, X)
    elif path.suffix == ".h5":
        import h5py

        with h5py.File(path, "w") as file:
            file["X"] = X
    else:
        import anndata

        anndata.AnnData(X).write_h5ad(path)


def _screen_file(path, small, labels, options):
    """The small file loads the same code as the large one, so that only working memory is counted."""
    gpuks.screen(_open(small), labels, backend="cpu", max_memory=32 * labels.size, **options)
    time, rise, result = _measure(_open(path), labels, gpuks.screen, max_memory=BUDGET, **options)
    return time, rise, result.statistic


def _from_file(folder, suffix, X, labels, **options):
    """The file's size, the seconds and the memory."""
    path, small = Path(folder, "large" + suffix), Path(folder, "small" + suffix)
    _save(path, X)
    _save(small, X[:, :48])
    time, rise, statistic = _in_fresh_process(_screen_file, path, small, labels, options)
    np.testing.assert_array_equal(statistic, gpuks.ks_statistic(X, labels, backend="cpu"))
    return path.stat().st_size, time, rise


def _peak_of_command(words):
    from gpuks._cli.main import main

    with redirect_stdout(io.StringIO()):
        if main(words):
            raise RuntimeError(f"gpuks {' '.join(words)} failed")
    return _status("VmHWM")


def _peak_of_call(path, form):
    import anndata

    adata = anndata.experimental.read_lazy(path) if form == "lazy" else anndata.read_h5ad(path, backed="r")
    adata = adata[np.arange(adata.n_obs) % 10 > 0] if form == "view" else adata
    gpuks.screen(adata, "kind", backend="cpu", max_memory=BUDGET)
    return _status("VmHWM")


def whole_processes(folder):
    """The peak of a process that screens an h5ad file, in each way that touches more of it."""
    import anndata
    import pandas as pd

    counts, kinds = workloads.cells(0, n=60_000, p=9_000)
    plain, layered = str(Path(folder, "plain.h5ad")), str(Path(folder, "layered.h5ad"))
    obs = pd.DataFrame({"kind": kinds % 2}, np.arange(kinds.size).astype(str))
    anndata.AnnData(counts, obs).write_h5ad(plain)
    anndata.AnnData(counts, obs, layers={"counts": counts}).write_h5ad(layered)

    def command(path, *flags):
        words = ["screen", path, "--label-column", "kind", "--backend", "cpu", "--max-memory", str(BUDGET), *flags]
        return _in_fresh_process(_peak_of_command, words)

    command(plain, "--plot", str(Path(folder, "page.png")))  # compiles whatever is not yet cached
    peaks = {
        "`gpuks screen`": command(plain),
        "With `--plot`": command(plain, "--plot", str(Path(folder, "page.png"))),
        "With `--top-k 300 --reduced`": command(plain, "--top-k", "300", "--reduced", str(Path(folder, "kept.csv"))),
        "On a file that also has a layer": command(layered),
        "With `--layer`": command(layered, "--layer", "counts"),
        "`screen` on backed AnnData": _in_fresh_process(_peak_of_call, plain, "backed"),
        "On a view of nine rows in ten": _in_fresh_process(_peak_of_call, plain, "view"),
        "On `read_lazy`": _in_fresh_process(_peak_of_call, plain, "lazy"),
    }
    header = [f"Run, on a file of {_mib(Path(plain).stat().st_size)}", "Peak"]
    return table(header, [[name, _mib(peak)] for name, peak in peaks.items()])


def _mib(size):
    return f"{size / MIB:,.0f} MiB"


def working_memory(repeats):
    size, rise = _in_fresh_process(_paper)
    files, growth = [], []
    with tempfile.TemporaryDirectory() as folder:
        dense, labels = workloads.shifted(0, (2000, 2000), 9000)
        counts, kinds = workloads.cells(0, n=60_000, p=7_500)
        for name, suffix, X, own in [
            ("`.npy` memory map, row-major", ".npy", dense, labels),
            ("`.npy` memory map, column-major", ".npy", np.asfortranarray(dense), labels),
            ("HDF5, row-major", ".h5", dense, labels),
            ("backed AnnData, CSR", ".h5ad", counts, kinds % 2),
        ]:
            stored, time, used = _from_file(folder, suffix, X, own)
            files.append([name, _mib(stored), _mib(used), seconds(time)])
        processes = whole_processes(folder)
        for n, p in [(4000, 3000), (40_000, 3000), (4000, 30_000)]:
            X, labels = workloads.shifted(0, (n // 2, n // 2), p)
            time, used = np.median([_from_file(folder, ".npy", X, labels)[1:] for _ in range(repeats)], axis=0)
            growth.append([f"{n:,} x {p:,}", seconds(time), f"{1e9 * time / X.size:.0f} ns", _mib(used)])
    return [
        table(
            ["Workload", "Memory", "As a share of the input's size"], [["`paper`", _mib(rise), f"{rise / size:.0%}"]]
        ),
        table(["Storage", "File", "Memory", "Time"], files),
        processes,
        table(["Shape", "Time", "For each value", "Memory"], growth),
    ]
