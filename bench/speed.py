"""Warm calls against their peers, on fresh data each repeat. Each answer is checked before its time counts."""

import numpy as np
from scipy import stats

import gpuks
from bench import checks, peers, workloads
from bench.report import describe_workloads, median_time, ratio, seconds, table, timed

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
    (workloads.paper, "`screen`, maxT, 4,999 permutations", "NumPy int16 `cumsum`, 8 columns scaled", _maxt),
]


def against_peers(repeats):
    rows = []
    for workload, call, peer, measure in COMPARISONS:

        def with_floors(X, labels, measure=measure):
            return peers.one_read(X), peers.f_classif(X, labels), *measure(X, labels)

        read, anova, own, theirs = _medians(with_floors, workload, repeats)
        times = seconds(own), peer, seconds(theirs), f"**{ratio(theirs / own)}**"
        rows.append([f"`{workload.__name__}`", call, *times, seconds(read), seconds(anova)])
    header = ["Workload", "Call", "gpuks", "Peer", "Peer's time", "Ratio", "One read", "`f_classif`"]
    terms = (
        f"SciPy is `scipy.stats.ks_2samp(axis=0)`, timed on {SCIPY_COLUMNS} random columns (a tenth of that for more "
        "than two groups) and scaled up. One read is the sum of the stored values."
    )
    return f"{table(header, rows)}\n\n{terms}\n\n{describe_workloads(row[0] for row in COMPARISONS)}"


def _against_scipy(inputs, measure):
    rows = []
    for name, workload in inputs.items():
        own, theirs = measure(workload)
        rows.append([name, seconds(own), seconds(theirs), ratio(theirs / own)])
    return table(["Input", "gpuks", "SciPy", "Ratio"], rows)


def awkward_inputs(repeats):
    inputs = {name: workload for name, workload in workloads.AWKWARD.items() if name not in workloads.LONG}
    rows = _against_scipy(inputs, lambda workload: _medians(_ks_test, workload, repeats))
    return f"{rows}\n\nThe last five alter `paper`. SciPy is scaled up as above, and for 500 groups from 28 pairs."


def long_columns(repeats):
    def measure(workload):
        X, labels = workload(0)
        gpuks.ks_test(X[:, [0, -1]], labels, backend="cpu")
        time, result = median_time(repeats, gpuks.ks_test, X, labels, backend="cpu")
        checks.check_test(result, X, labels)
        peer, statistic = peers.scipy_pairs(X, labels, np.arange(X.shape[1]))
        np.testing.assert_allclose(result.statistic, statistic, rtol=0, atol=1e-14, equal_nan=False)
        return time, peer

    rows = _against_scipy(workloads.LONG, measure)
    terms = "The first has equal groups. SciPy is timed once, and is asymptotic here."
    return f"{rows}\n\n{terms}\n\n{describe_workloads([workloads.drift])}"


def one_short_column(repeats):
    rows, column = [], np.random.default_rng(0).normal(size=200)
    for first in (100, 80):
        labels, samples = (np.arange(200) >= first).astype(int), np.split(column, [first])
        np.testing.assert_allclose(gpuks.ks_test(column, labels).pvalue, stats.ks_2samp(*samples).pvalue)
        times = [
            [timed(gpuks.ks_test, column, labels)[0], timed(stats.ks_2samp, *samples)[0]] for _ in range(100 * repeats)
        ]
        own, theirs = np.median(times, axis=0)
        rows.append(
            [f"{first} and {200 - first}", f"{1000 * own:.2f} ms", f"{1000 * theirs:.2f} ms", ratio(theirs / own)]
        )
    return table(["Groups", "`ks_test`", "`scipy.stats.ks_2samp`", "Ratio"], rows)


def small_budget(repeats):
    (X, labels), budget = workloads.cells(0, 40_000, 20_000), 32 << 20
    gpuks.ks_statistic(X[:, :500], labels, backend="cpu")
    (usual, whole), (tight, in_slabs) = (
        median_time(repeats, gpuks.ks_statistic, X, labels, backend="cpu", max_memory=own) for own in (None, budget)
    )
    np.testing.assert_array_equal(whole, in_slabs)
    return (
        f"`ks_statistic` on `cells` at 40,000 x 20,000, as CSR in memory, takes {seconds(usual)}. With `max_memory` at "
        f"32 MiB it takes {seconds(tight)}, which is {ratio(tight / usual)} that."
    )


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
        return one, two, timed(gpuks.ks_statistic, X, labels, backend="cpu")[0], bootstrap

    one, two, statistic, bootstrap = _medians(measure, workloads.paper, 2 * repeats)
    rows = [
        [
            "`ks_test`, one thread against two",
            seconds(one),
            seconds(two),
            f"{one / two:.2f}x",
        ],
        [
            "`stability` (200 replicates, a threshold) against `ks_statistic`",
            seconds(bootstrap),
            seconds(statistic),
            ratio(bootstrap / statistic),
        ],
    ]
    return table(["On `paper`", "First", "Second", "Ratio"], rows)
