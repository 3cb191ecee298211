"""Several groups and many. These workloads are large, so each is made once and its repeats share it."""

import tracemalloc
from functools import cache

import numpy as np

import gpuks
from bench import checks, peers, workloads
from bench.report import describe_workloads, median_time, ratio, seconds, table, timed
from gpuks._threads import count_threads

MIB = 1 << 20
BUDGET = 64 * MIB
GROUP_COUNTS, SCALED_COLUMNS = (200, 2000), 100
HEADER = ["Workload", "gpuks", "Peer", "Peer's time", "Ratio"]


def annotated(X, labels):
    import anndata
    import pandas as pd

    adata = anndata.AnnData(X)
    adata.obs["group"] = pd.Categorical(labels.astype(str))
    return adata


def few_columns(X):
    """Enough of every kind to compile and warm what the whole needs."""
    return X[:, :: max(X.shape[1] // 20, 9)].copy()


@cache
def _made(workload):
    return workload(0)


@cache
def _illico(workload, reference, repeats):
    X, labels = _made(workload)
    name = None if reference is None else str(reference)
    peers.illico_wilcoxon(annotated(few_columns(X), labels), name)
    return median_time(repeats, peers.illico_wilcoxon, annotated(X, labels), name)[0]


def _row(workload, own, peer, theirs):
    return [f"`{workload.__name__}`", seconds(own), peer, seconds(theirs), f"**{ratio(theirs / own)}**"]


def _illico_is():
    return f"illico's asymptotic Wilcoxon test, on {count_threads(None)} threads like gpuks,"


def several_groups(repeats):
    rows, chosen = [], [workloads.cells, workloads.atlas, workloads.bulk, workloads.proteins, workloads.cytometry]
    for workload in chosen:
        (X, labels), options = _made(workload), {"nan_policy": "omit"} if workload is workloads.proteins else {}
        gpuks.screen(few_columns(X), labels, backend="cpu", n_permutations=999, **options)
        own, result = median_time(repeats, gpuks.screen, X, labels, backend="cpu", **options)
        checks.check_test(result, X, labels, **options)
        if isinstance(X, np.ndarray):
            peer = "Kruskal-Wallis", median_time(repeats, peers.kruskal, X, labels, **options)[0]
        else:
            peer = "illico", _illico(workload, None, repeats)
        rows.append(_row(workload, own, *peer))
    terms = (
        f"`screen` with default options. {_illico_is()} takes each group against the rest, and Kruskal-Wallis is "
        "`scipy.stats.kruskal(axis=0)`. A ratio above one means that gpuks is the faster."
    )
    return f"{table(HEADER, rows)}\n\n{terms}\n\n{describe_workloads(chosen)}"


def maxt_by_groups(repeats):
    (X, labels), n_permutations, times = workloads.clusters(0), 4999, []
    options = {"correction": "maxt", "backend": "cpu"}
    for own in (labels % 2, labels):
        gpuks.screen(few_columns(X), own, n_permutations=999, **options)
        time, result = median_time(repeats, gpuks.screen, X, own, n_permutations=n_permutations, **options)
        checks.check_maxt(result, X, own, n_permutations)
        times.append(time)
    rows = [
        [name, seconds(time), f"{1e12 * time / (X.size * n_permutations):,.0f} ps", ratio(time / times[0])]
        for name, time in zip(["Merged into two", "Eight"], times, strict=True)
    ]
    header = ["Groups of `clusters`", "Time", "For each permuted cell", "Of two groups' time"]
    return f"{table(header, rows)}\n\nThe whole `screen` call, with {n_permutations:,} permutations."


def _stored_line(adata):
    def line_of(group):
        stored = {name: adata.uns["rank_genes_groups"][name][str(group)] for name in ("names", "scores", "pvals")}
        by_gene = stored["names"].astype(int).argsort()
        return stored["scores"][by_gene], stored["pvals"][by_gene]

    return line_of


def markers(repeats):
    rows, chosen = [], workloads.MARKERS
    for workload in chosen:
        (X, labels), reference = _made(workload), 0 if workload is workloads.perturbations else None
        adata, few = annotated(X, labels), annotated(few_columns(X), labels)
        options = {"reference": "rest" if reference is None else str(reference), "backend": "cpu"}
        gpuks.rank_genes_groups(few, "group", **options)
        own = median_time(repeats, gpuks.rank_genes_groups, adata, "group", **options)[0]
        checks.check_markers(_stored_line(adata), X, labels, reference)
        rows.append(_row(workload, own, "illico", theirs := _illico(workload, reference, repeats)))
        if workload is workloads.tissue:
            own = median_time(repeats, gpuks.screen, X, labels, compare="rest", backend="cpu")[0]
            rows.append(['`tissue`, by `screen(compare="rest")`', *_row(workload, own, "illico", theirs)[1:]])
        if workload is workloads.cells:
            peers.scanpy_wilcoxon(few)
            rows.append(_row(workload, own, "scanpy's Wilcoxon", timed(peers.scanpy_wilcoxon, adata)[0]))
    terms = (
        f"`rank_genes_groups`, each group against the rest or, in `perturbations`, the control. {_illico_is()} makes "
        "the same comparisons. A ratio above one means that gpuks is the faster."
    )
    return f"{table(HEADER, rows)}\n\n{terms}\n\n{describe_workloads(chosen)}"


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
    rows, times = [], []
    for n_groups in GROUP_COUNTS:
        X, labels = workloads.perturbations(0, n_groups, SCALED_COLUMNS, spread=0)
        options = {"reference": 0, "backend": "cpu"}
        gpuks.markers(few_columns(X), labels, **options)
        time, result = median_time(repeats, gpuks.markers, X, labels, **options)

        def line_of(group, result=result):
            return result.sign[group - 1] * result.statistic[group - 1], result.pvalue[group - 1]

        checks.check_markers(line_of, X, labels, 0)
        times.append(time)
        memory = f"{working_bytes(gpuks.markers, X, labels, max_memory=BUDGET, **options) / MIB:.0f} MiB"
        rows.append([f"{n_groups:,}", f"{labels.size:,}", seconds(time), ratio(time / times[0]), memory])
    return (
        f"{table(['Groups', 'Rows', 'Time', 'Growth', 'Working memory'], rows)}\n\n`markers` against the control on "
        f"{SCALED_COLUMNS} columns like those of `perturbations`, with 130 cells in every other group. Working memory "
        f"is the peak of the allocations less the result, in a further call with `max_memory` at {BUDGET // MIB} MiB."
    )
