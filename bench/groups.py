"""Several groups and many. These workloads are large, so each is made once and its repeats share it."""

import tracemalloc

import numpy as np

import gpuks
from bench import checks, peers, workloads
from bench.report import median_time, seconds, speed_up, table, timed

MIB = 1 << 20
BUDGET = 64 * MIB
GROUP_COUNTS, SCALED_COLUMNS = (200, 2000), 100


def annotated(X, labels):
    import anndata
    import pandas as pd

    adata = anndata.AnnData(X)
    adata.obs["group"] = pd.Categorical(labels.astype(str))
    return adata


def few_columns(X):
    """Enough of every kind to compile and warm what the whole needs."""
    return X[:, :: max(X.shape[1] // 20, 9)].copy()


def _screen_seconds(X, labels, repeats, **options):
    gpuks.screen(few_columns(X), labels, backend="cpu", n_permutations=999, **options)
    time, result = median_time(repeats, gpuks.screen, X, labels, backend="cpu", **options)
    checks.check_test(result, X, labels, **options)
    return time


def several_groups(repeats):
    rows = []
    for workload in (workloads.bulk, workloads.proteins, workloads.cytometry):
        (X, labels), options = workload(0), {"nan_policy": "omit"} if workload is workloads.proteins else {}
        own = _screen_seconds(X, labels, repeats, **options)
        theirs = median_time(repeats, peers.kruskal, X, labels, **options)[0]
        rows.append([f"`{workload.__name__}`", seconds(own), seconds(theirs), speed_up(own, theirs)])
    return [table(["Workload", "gpuks", "Kruskal-Wallis", "Speed-up"], rows)]


def maxt_by_groups(repeats):
    (X, labels), n_permutations, times = workloads.clusters(0), 4999, []
    options = {"correction": "maxt", "backend": "cpu"}
    for own in (labels % 2, labels):
        gpuks.screen(few_columns(X), own, n_permutations=999, **options)
        time, result = median_time(repeats, gpuks.screen, X, own, n_permutations=n_permutations, **options)
        checks.check_maxt(result, X, own, n_permutations)
        times.append(time)
    rows = [
        [name, seconds(time), f"{1e12 * time / (X.size * n_permutations):,.0f} ps"]
        for name, time in zip(["Merged into two", "Eight"], times, strict=True)
    ]
    return [table(["Groups", "Time", "For each value and permutation"], rows)]


def _stored_line(adata):
    def line_of(group):
        stored = {name: adata.uns["rank_genes_groups"][name][str(group)] for name in ("names", "scores", "pvals")}
        by_gene = stored["names"].astype(int).argsort()
        return stored["scores"][by_gene], stored["pvals"][by_gene]

    return line_of


def _marker_rows(workload, repeats):
    """A time that an earlier row has is left out."""
    (X, labels), reference = workload(0), 0 if workload is workloads.perturbations else None
    adata, few, control = annotated(X, labels), annotated(few_columns(X), labels), None if reference is None else "0"
    options = {"reference": control or "rest", "backend": "cpu"}
    gpuks.rank_genes_groups(few, "group", **options)
    own = median_time(repeats, gpuks.rank_genes_groups, adata, "group", **options)[0]
    checks.check_markers(_stored_line(adata), X, labels, reference)
    peers.illico_wilcoxon(few, control)
    illico = median_time(repeats, peers.illico_wilcoxon, adata, control)[0]
    name = f"`{workload.__name__}`"
    yield [name, "`rank_genes_groups`", seconds(own), "illico", seconds(illico), speed_up(own, illico)]
    if workload is workloads.cells:
        peers.scanpy_wilcoxon(few)
        scanpy = timed(peers.scanpy_wilcoxon, adata)[0]
        yield ["", "", "", "scanpy's Wilcoxon", seconds(scanpy), speed_up(own, scanpy)]
    if workload in (workloads.cells, workloads.atlas):
        own = _screen_seconds(X, labels, repeats)
        yield ["", "`screen`", seconds(own), "illico", "", speed_up(own, illico)]
    if workload is workloads.tissue:
        own = median_time(repeats, gpuks.screen, X, labels, compare="rest", backend="cpu")[0]
        yield ["", '`screen(compare="rest")`', seconds(own), "illico", "", speed_up(own, illico)]


def markers(repeats):
    rows = [row for workload in workloads.MARKERS for row in _marker_rows(workload, repeats)]
    return [table(["Workload", "Call", "gpuks", "Peer", "Peer's time", "Speed-up"], rows)]


def working_bytes(call, X, labels, **options):
    """The peak of a call's allocations, less the arrays of its result."""
    tracemalloc.start()
    try:
        result = call(X, labels, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    held = [*vars(result).values(), *getattr(result, "_tallies", ())[:3]]
    return peak - sum(own.nbytes for own in held if isinstance(own, np.ndarray))


def ten_times_the_groups(repeats):
    rows = []
    for n_groups in GROUP_COUNTS:
        X, labels = workloads.perturbations(0, n_groups, SCALED_COLUMNS, spread=0)
        options = {"reference": 0, "backend": "cpu"}
        gpuks.markers(few_columns(X), labels, **options)
        time, result = median_time(repeats, gpuks.markers, X, labels, **options)

        def line_of(group, result=result):
            return result.sign[group - 1] * result.statistic[group - 1], result.pvalue[group - 1]

        checks.check_markers(line_of, X, labels, 0)
        memory = f"{working_bytes(gpuks.markers, X, labels, max_memory=BUDGET, **options) / MIB:.0f} MiB"
        rows.append([f"{n_groups:,}", f"{labels.size:,}", seconds(time), memory])
    return [table(["Groups", "Rows", "Time", "Working memory"], rows)]
