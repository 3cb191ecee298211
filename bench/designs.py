"""Subjects and strata: what they find beside the usual tests, and what they cost."""

import numpy as np
from scipy import sparse, stats

import gpuks
from bench import peers, workloads
from bench.groups import MIB, annotated, few_columns, working_bytes
from bench.report import median_time, seconds, speed_up, table

LEVEL = 0.05
BUDGET = 64 * MIB


def pseudobulk(X, labels, donors):
    """Welch's t-test on the logarithms of each donor's mean normalised counts."""
    members = sparse.csr_array((1 / np.bincount(donors)[donors], (donors, np.arange(donors.size))))
    means, is_case = np.log1p((members @ X.expm1()).toarray()), np.bincount(donors, labels) > 0
    return np.nan_to_num(stats.ttest_ind(means[is_case], means[~is_case], equal_var=False).pvalue, nan=1)


def _found(pvalue):
    kept, changed = stats.false_discovery_control(pvalue) <= LEVEL, pvalue.size // 20
    return f"{kept[:changed].sum():,} true, {kept[changed:].sum():,} false"


def _check(result, X, labels, **design):
    """The oracle repeats the statistics and the first permutations of a few columns."""
    own, few = X[:, :: X.shape[1] // 3], {"method": "permutation", "n_permutations": 31, **design}
    oracle = gpuks.ks_test(own, labels, backend="numpy", **few)
    np.testing.assert_array_equal(result.statistic[:: X.shape[1] // 3], oracle.statistic)
    np.testing.assert_array_equal(gpuks.ks_test(own, labels, backend="cpu", **few).pvalue, oracle.pvalue)


def _timings(X, labels, donors, repeats):
    options = {"subjects": donors, "backend": "cpu"}
    gpuks.screen(few_columns(X), labels, **options)
    peers.illico_wilcoxon(annotated(few_columns(X), labels))
    own, result = median_time(repeats, gpuks.screen, X, labels, **options)
    theirs = median_time(repeats, peers.illico_wilcoxon, annotated(X, labels))[0]
    _check(result, X, labels, subjects=donors)
    memory = working_bytes(gpuks.screen, X, labels, max_memory=BUDGET, **options)
    row = ["`cohort`", seconds(own), seconds(theirs), speed_up(own, theirs), f"{memory / MIB:.0f} MiB"]
    return table(["Workload", "gpuks", "illico", "Speed-up", "Working memory"], [row])


def donors(repeats):
    tests = {
        "`screen` with `subjects`": lambda X, labels, donors: gpuks.ks_test(X, labels, subjects=donors).pvalue,
        "`screen` of the cells": lambda X, labels, _: gpuks.ks_test(X, labels).pvalue,
        "Wilcoxon's test of the cells": lambda X, labels, _: peers.scanpy_pvalues(annotated(X, labels), "1"),
        "Pseudobulk": pseudobulk,
    }
    studies = [workloads.cohort(0, change=change) for change in ("mean", "spread")]
    timings = _timings(*studies[0], repeats)
    columns = [[_found(test(*study)) for test in tests.values()] for study in studies]
    found = table(["Test", "A doubled mean", "A wider spread at the same mean"], zip(tests, *columns, strict=True))
    return [found, timings]


def _perturbations_in_batches(repeats):
    X, labels, batches = workloads.lanes(0)
    options = {"reference": 0, "strata": batches, "backend": "cpu"}
    gpuks.markers(X, labels, groups=[1], **options)
    peers.illico_wilcoxon(annotated(few_columns(X), labels), "0")
    own, result = median_time(repeats, gpuks.markers, X, labels, **options)
    theirs = median_time(repeats, peers.illico_wilcoxon, annotated(X, labels), "0")[0]
    oracle = gpuks.markers(X[:, ::70], labels, groups=[1], n_permutations=31, **options | {"backend": "numpy"})
    np.testing.assert_array_equal(result.statistic[0, ::70], oracle.statistic[0])
    row = ["`lanes`", seconds(own), seconds(theirs), speed_up(own, theirs)]
    return table(["Workload", "gpuks", "illico", "Speed-up"], [row])


def strata(repeats):
    rows, chosen = [], [workloads.paper, workloads.clusters, workloads.cells, workloads.cells, workloads.proteins]
    for workload, call in zip(chosen, [gpuks.screen] * 3 + [gpuks.markers, gpuks.screen], strict=True):
        (X, labels), options = workload(0), {"backend": "cpu", "nan_policy": "omit"}
        batches = np.random.default_rng(8).integers(8, size=labels.size)
        call(few_columns(X), labels, strata=batches, **options)
        time, result = median_time(repeats, call, X, labels, strata=batches, **options)
        if call is gpuks.screen:
            _check(result, X, labels, strata=batches, nan_policy="omit")
        rows.append([f"`{workload.__name__}`", f"`{call.__name__}`", seconds(time)])
    return [table(["Workload", "Call", "In eight strata"], rows), _perturbations_in_batches(repeats)]
