"""Warm calls against their peers, on fresh data each repeat. Each answer is checked before its time counts."""

import numpy as np
from scipy import stats

import gpuks
from bench import checks, peers, workloads
from bench.report import median_time, ratio, seconds, speed_up, table, timed

SCIPY_COLUMNS = 600


def _medians(measure, workload, repeats):
    """A first run on other data compiles and warms whatever needs it."""
    X, labels = workload(repeats)
    measure(X[:, :: X.shape[1] // 40].copy("K"), labels)
    return np.median([measure(*workload(seed)) for seed in range(repeats)], axis=0)


def _ks_test(X, labels):
    options = {"nan_policy": "omit"} if np.isnan(X).any() else {}
    time, result = timed(gpuks.ks_test, X, labels, backend="cpu", **options)
    checks.check_test(result, X, labels, **options)
    count = SCIPY_COLUMNS if result.groups.size == 2 else SCIPY_COLUMNS // 10
    columns = np.sort(np.random.default_rng(0).permutation(X.shape[1])[:count])
    peer, statistic = peers.scipy_pairs(X, labels, columns)
    if statistic is not None:
        np.testing.assert_allclose(result.statistic[columns], statistic, rtol=0, atol=1e-14, equal_nan=False)
    return time, peer


def _maxt(X, labels):
    time, result = timed(gpuks.screen, X, labels, backend="cpu", correction="maxt", n_permutations=4999)
    checks.check_maxt(result, X, labels, 4999)
    return time, peers.numpy_permutations(X, labels, 4999, columns=8)


# The workload, the call, the peer, and how both are timed.
COMPARISONS = [
    (workloads.paper, "`ks_test`", "SciPy", _ks_test),
    (workloads.unequal, "`ks_test`", "SciPy", _ks_test),
    (workloads.counts, "`ks_test`", "SciPy, ignoring ties", _ks_test),
    (workloads.clusters, "`ks_test`", "SciPy, over the 28 pairs", _ks_test),
    (workloads.paper, "`screen`, maxT, 4,999 permutations", "Permutations in NumPy", _maxt),
]


def against_peers(repeats):
    rows, cheaper = [], {}
    for workload, call, peer, measure in COMPARISONS:

        def with_cheaper_jobs(X, labels, measure=measure):
            return peers.one_read(X), peers.f_classif(X, labels), *measure(X, labels)

        name, (read, anova, own, theirs) = f"`{workload.__name__}`", _medians(with_cheaper_jobs, workload, repeats)
        rows.append([name, call, seconds(own), peer, seconds(theirs), speed_up(own, theirs)])
        cheaper.setdefault(name, [name, seconds(read), seconds(anova)])
    return [
        table(["Workload", "Call", "gpuks", "Peer", "Peer's time", "Speed-up"], rows),
        table(["Workload", "Sum of all values", "`f_classif`"], cheaper.values()),
    ]


def _against_scipy(inputs, measure):
    rows = []
    for name, workload in inputs.items():
        own, theirs = measure(workload)
        rows.append([name, seconds(own), seconds(theirs), speed_up(own, theirs)])
    return [table(["Input", "gpuks", "SciPy", "Speed-up"], rows)]


def awkward_inputs(repeats):
    return _against_scipy(workloads.AWKWARD, lambda workload: _medians(_ks_test, workload, repeats))


def long_columns(repeats):
    def measure(workload):
        X, labels = workload(0)
        gpuks.ks_test(X[:, [0, -1]], labels, backend="cpu")
        time, result = median_time(repeats, gpuks.ks_test, X, labels, backend="cpu")
        checks.check_test(result, X, labels)
        peer, statistic = peers.scipy_pairs(X, labels, np.arange(X.shape[1]))
        np.testing.assert_allclose(result.statistic, statistic, rtol=0, atol=1e-14, equal_nan=False)
        return time, peer

    return _against_scipy(workloads.LONG, measure)


def one_short_column(repeats):
    rows, column = [], np.random.default_rng(0).normal(size=200)
    for first in (100, 80):
        labels, samples = (np.arange(200) >= first).astype(int), np.split(column, [first])
        np.testing.assert_allclose(gpuks.ks_test(column, labels).pvalue, stats.ks_2samp(*samples).pvalue)
        time = median_time(100 * repeats, gpuks.ks_test, column, labels)[0]
        rows.append([f"{first} and {200 - first}", f"{1000 * time:.2f} ms"])
    return [table(["Groups", "`ks_test`"], rows)]


def small_budget(repeats):
    (X, labels), budget = workloads.cells(0, 40_000, 20_000), 32 << 20
    gpuks.ks_statistic(X[:, :500], labels, backend="cpu")
    (usual, whole), (tight, in_slabs) = (
        median_time(repeats, gpuks.ks_statistic, X, labels, backend="cpu", max_memory=own) for own in (None, budget)
    )
    np.testing.assert_array_equal(whole, in_slabs)
    return [table(["`max_memory`", "Time"], [["The default", seconds(usual)], ["32 MiB", seconds(tight)]])]


def threads_and_bootstrap(repeats):
    def measure(X, labels):
        found, oracle = (
            gpuks.stability(X[:, checks.sample(X)], labels, threshold=0.1, backend=name) for name in ("cpu", "numpy")
        )
        np.testing.assert_array_equal(found.frequency, oracle.frequency)
        (one, alone), (two, together) = (timed(gpuks.ks_test, X, labels, backend="cpu", n_jobs=n) for n in (1, 2))
        np.testing.assert_array_equal(alone.pvalue, together.pvalue)
        bootstrap, result = timed(gpuks.stability, X, labels, threshold=0.1, backend="cpu")
        np.testing.assert_array_equal(result.frequency[checks.sample(X)], oracle.frequency)
        return one, two, bootstrap

    one, two, bootstrap = _medians(measure, workloads.paper, 2 * repeats)
    rows = [
        ["`ks_test`: its time on one thread, divided by that on two", ratio(one / two)],
        ["`stability`: its time", seconds(bootstrap)],
    ]
    return [table(["Measure", "Result"], rows)]
