"""What "auto" gives up against exact p-values, in long columns."""

from typing import NamedTuple

import numpy as np

import gpuks
from bench import workloads
from bench.report import table
from gpuks._selection.corrections import adjust

LEVEL = 0.05
ONE_SIDED = [(workloads.cells, "greater"), (workloads.cells, "less")]


class Compared(NamedTuple):
    methods: set
    under_exact: int  # the number of p-values of 0.1 or less that are
    kept_by_bh: float  # as shares of the exact values' keeps
    kept_by_holm: float
    large_within: float  # the share of those over 0.1 within a factor of 1.25
    deep_within: float  # the share of the logarithms below 1e-30 within 5%


def compare(X, labels, **options):
    found, exact = (gpuks.markers(X, labels, method=method, **options) for method in ("auto", "exact"))
    excess, is_large, is_deep = found.log10_pvalue - exact.log10_pvalue, found.pvalue > 0.1, exact.log10_pvalue < -30
    keeps = [[np.sum(adjust(own.pvalue, name) <= LEVEL) for own in (found, exact)] for name in ("bh", "holm")]
    return Compared(
        set(np.unique(found.method)),
        np.count_nonzero(excess[~is_large] < -1e-9),
        *(own / most for own, most in keeps),
        np.mean(np.abs(excess[is_large]) <= np.log10(1.25)),
        np.mean(excess[is_deep] <= -0.05 * exact.log10_pvalue[is_deep]),
    )


def against_exact(repeats):
    rows, chosen = [], [*workloads.MARKERS, workloads.raw_counts, workloads.both_signs]
    for workload, alternative in [*((own, "two-sided") for own in chosen), *ONE_SIDED]:
        found = compare(
            *workload(0), reference=0 if workload is workloads.perturbations else None, alternative=alternative
        )
        name = f"`{workload.__name__}`" + f', `"{alternative}"`' * (alternative != "two-sided")
        rows.append([name, found.under_exact, *(f"{share:.1%}" for share in found[2:])])
    keeps = "Benjamini-Hochberg keeps", "Holm keeps"
    return [
        table(["Workload", "Too small", *keeps, "Large p-values that are close", "Tiny p-values that are close"], rows)
    ]
