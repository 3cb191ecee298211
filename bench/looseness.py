"""How far from the exact p-value a bound or a tilted sample lies."""

import itertools
import warnings

import numpy as np
from scipy import stats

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
    return [
        table(["Data", "Above 0.1", "0.1 to 1e-3", "1e-3 to 1e-10", "1e-10 to 1e-50", "Below 1e-50"], rows + tied),
        table(["Exact p-value", "Largest bound over the exact value"], [["Below 1e-3", f"{max(worst):.2f}"]]),
    ]


def _beside_idle_batch(sizes, steps=None):
    """One more batch for each group, which holds it alone, halves the statistic and leaves the p-value."""

    def tail(rng, width):
        labels = np.repeat(np.arange(len(sizes)), sizes)
        shifts = np.linspace(3.5, 7.5, width) * np.sqrt(1 / sizes[0] + 1 / sizes[1])
        X = rng.normal(size=(labels.size, width)) + np.outer(labels == 0, shifts)
        X = X if steps is None else (steps * X).round().clip(0)
        strata = np.r_[0 * labels, 1 + labels]
        found = gpuks.ks_test(np.vstack([X, X]), np.r_[labels, labels], strata=strata)
        return found.pvalue, gpuks.ks_test(X, labels, method="exact").pvalue

    return tail


def _binary_in_batches(rng, width):
    """One group's count of ones is a sum of hypergeometric counts."""
    sizes = np.array([(60, 100), (50, 30), (10, 90), (5, 5)])
    strata, labels = np.divmod(np.arange(sizes.size).repeat(sizes.ravel()), 2)
    rates = 0.1 + 0.1 * strata[:, None] + np.outer(labels, np.linspace(0.15, 0.4, width))
    X, exact = rng.random(rates.shape) < rates, []
    for column in X.T:
        chances = np.ones(1)
        for (size, others), ones in zip(sizes, np.bincount(strata, column).astype(int), strict=True):
            chances = np.convolve(chances, stats.hypergeom.pmf(np.arange(size + 1), size + others, ones, size))
        apart = np.abs(np.arange(chances.size) - chances @ np.arange(chances.size))
        exact.append(chances[apart >= apart[column[labels == 0].sum()] - 1e-9].sum())
    return gpuks.ks_test(X, labels, strata=strata).pvalue, np.array(exact)


def _centred_pairs(rng, width, n=80):
    """The gap is that of a random walk of n signs, read from the largest difference down."""
    X = rng.normal(size=(2 * n, width)) + np.outer(np.arange(2 * n) % 2, np.linspace(0.5, 1.2, width))
    found, exact = gpuks.ks_test(X, np.arange(2 * n) % 2, subjects=np.arange(2 * n) // 2, centre=True), []
    for edge in np.rint(n * found.statistic).astype(int):
        inside, left = np.eye(2 * edge - 1)[edge - 1], 0.0
        for _ in range(n):
            inside, left = np.convolve(inside, [0.5, 0, 0.5])[1:-1], left + (inside[0] + inside[-1]) / 2
        exact.append(left)
    return found.pvalue, np.array(exact)


# Each gives the p-values of so many columns under a design, and their exact values.
KNOWN_TAILS = {
    "Binary columns in four unequal batches": _binary_in_batches,
    "80 centred pairs": _centred_pairs,
    "Groups of 400 and 600, no ties": _beside_idle_batch((400, 600)),
    "Groups of 30 and 900, counts": _beside_idle_batch((30, 900), 2),
    "Groups of 25, 40 and 50, no ties": _beside_idle_batch((25, 40, 50)),
}


def _spread(factor):
    return " / ".join(f"{own:.2f}" for own in np.quantile(factor, [0.05, 0.5, 0.95]))


def _continuous_tail(rng, n, steps):
    """Against 2,000,000 permutations, so only where those give twenty exceedances."""
    y = rng.uniform(-1, 1, n)
    X = rng.normal(size=(n, 200)) + np.outer(y, np.linspace(5, 9, 200)) / np.sqrt(n)
    X = X if steps is None else (steps * X).round().clip(0)
    found = gpuks.screen_continuous(X, y).pvalue
    near = np.flatnonzero((found > 3e-6) & (found < 3e-3))
    counted = gpuks.screen_continuous(X[:, near], y, method="permutation", n_permutations=2_000_000).pvalue
    return (found[near] / counted)[(counted > 1e-5) & (counted < 1e-3)]


def far_tail(repeats):
    rng, rows = np.random.default_rng(1), []
    for name, tail in KNOWN_TAILS.items():
        found, exact = tail(rng, 400)
        factors = [(found / exact)[(low < exact) & (exact <= high)] for low, high in [(1e-5, 1e-3), (1e-8, 1e-5)]]
        rows.append([name, *map(_spread, factors), f"{np.median((found / exact)[exact < 1e-11]):.0f}"])
    for n, steps in [(100, None), (100, 1), (600, None)]:
        name = f"A continuous target, {n} rows, {'counts' if steps else 'no ties'}"
        rows.append([name, _spread(_continuous_tail(rng, n, steps)), "", ""])
    return [table(["Design", "1e-5 to 1e-3", "1e-8 to 1e-5", "Under 1e-11"], rows)]
