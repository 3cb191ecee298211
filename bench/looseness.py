"""How far above the exact p-value the bound lies."""

import itertools
import warnings

import numpy as np

import gpuks
from bench import workloads
from bench.report import table

DEPTHS = [(-1, 0), (-3, -1), (-10, -3), (-50, -10), (-np.inf, -50)]


def excess(call, X, labels):
    """Each test's exact log10 p-value, and the bound over the exact value."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of tiny groups
        exact, bound = (call(X, labels, method=method).log10_pvalue.ravel() for method in ("exact", "bound"))
    assert (bound >= exact).all()
    return exact, 10 ** (bound - exact)


def _row(name, call, X, labels):
    return _cells(name, *excess(call, X, labels))


def _cells(name, exact, factor):
    factors = [factor[(low < exact) & (exact <= high)] for low, high in DEPTHS]
    return [
        name,
        *(f"{np.median(own):.2f} / {np.quantile(own, 0.95):.2f}" if own.size >= 10 else "" for own in factors),
    ]


def looseness(repeats):
    rng, (cells, kinds) = np.random.default_rng(0), workloads.cells(0)
    dense = np.bincount(cells.indices, minlength=cells.shape[1]) > 5000
    labels = np.repeat(np.arange(3), [60, 90, 120])
    raised = rng.random((270, 600)) < 0.1 + np.outer(labels == 1, np.linspace(0, 0.7, 600))
    normal = rng.normal(size=(270, 600)) + np.outer(labels == 1, np.linspace(0, 2, 600))
    rows = [
        _row("`markers` on `cells`, up to 5,000 non-zeros", gpuks.markers, cells[:, ~dense], kinds),
        _row("`markers` on `cells`, more non-zeros", gpuks.markers, cells[:, dense], kinds),
        _row("two groups, `unequal`", gpuks.ks_test, *workloads.unequal(0)),
        _row("two groups, `counts`", gpuks.ks_test, *workloads.counts(0)),
        _row("groups of 60, 90 and 120, no ties", gpuks.ks_test, normal, labels),
        _row("the same, mostly zero", gpuks.ks_test, raised * rng.lognormal(size=raised.shape), labels),
    ]
    tied, worst = [], []
    for kind, sizes in itertools.product(["binary", "0/1/2", "Poisson"], [(40, 90, 120), (6, 180, 260), (2, 300, 300)]):
        name = f"{kind}, groups of {sizes[0]}, {sizes[1]} and {sizes[2]}"
        exact, factor = excess(gpuks.ks_test, *workloads.discrete(0, kind, sizes, 400))
        tied.append(_cells(name, exact, factor))
        worst.append(factor[exact < -3].max())
    header = ["Exact p-value", "above 0.1", "to 1e-3", "to 1e-10", "to 1e-50", "below"]
    caption = "The bound over the exact value: median / 95th percentile, where there are ten tests or more."
    remark = f"Below 1e-3, the largest ratio in the last {len(tied)} rows is {max(worst):.2f}."
    return f"{caption}\n\n{table(header, rows + tied)}\n\n{remark}"


def _over_counted(call, X, target, **design):
    """The bound over the p-value of many permutations, where that rests on ten exceedances or more."""
    bound = call(X, target, **design, method="bound").pvalue
    near = np.flatnonzero(bound > 1e-4)
    counted = call(X[:, near], target, **design, method="permutation", n_permutations=999_999).pvalue
    factor = (bound[near] / counted)[(counted > 1e-5) & (counted < 1e-3)]
    return f"{np.median(factor):,.0f} / {factor.max():,.0f}"


def beyond_groups(repeats):
    rng, rows = np.random.default_rng(0), []

    def kinds(effects, shifts=0):
        rare = rng.random(effects.shape) * (rng.random(effects.shape) < 0.1 * np.exp(shifts + 3 * effects))
        return [rng.normal(size=effects.shape) + shifts + effects, rng.poisson(np.exp(shifts + effects)), rare]

    for name, n, n_strata, n_groups in [
        ("30 pairs", 60, 30, 2),
        ("600 rows in 4 strata", 600, 4, 2),
        ("600 rows in 50 strata, 3 groups", 600, 50, 3),
    ]:
        strata, labels = np.arange(n) * n_strata // n, np.arange(n) % n_groups
        effects = np.outer(labels == 0, np.linspace(1, 5, 100)) * np.sqrt(2 * n_groups / n)
        columns = kinds(effects, rng.normal(0, 0.5, (n_strata, 1))[strata])
        rows.append([name, *(_over_counted(gpuks.ks_test, X, labels, strata=strata) for X in columns)])
    for n in (100, 600):
        y = rng.uniform(-1, 1, n)
        columns = kinds(np.outer(y, np.linspace(2, 10, 100)) / np.sqrt(n))
        rows.append(
            [f"A continuous target, {n} rows", *(_over_counted(gpuks.screen_continuous, X, y) for X in columns)]
        )
    caption = (
        "The bound over the p-value of 999,999 permutations, where that lies between 1e-5 and 1e-3: median / largest. "
        "A bound counts as at most 1."
    )
    return f"{caption}\n\n{table(['Design', 'Normal', 'Counts', 'Mostly zero'], rows)}"
