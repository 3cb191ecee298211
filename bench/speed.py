"""Warm calls against their peers, on fresh data each repeat. Each answer is checked before its time counts."""

import numpy as np

import gpuks
from bench import peers, workloads
from bench.report import ratio, seconds, table, timed
from gpuks._threads import count_threads

CHECKED_COLUMNS = 8


def _sample(X):
    return np.linspace(0, X.shape[1] - 1, CHECKED_COLUMNS).astype(int)


def _medians(measure, workload, repeats):
    """A first run on other data compiles and warms whatever needs it."""
    X, labels = workload(repeats)
    measure(X[:, : max(X.shape[1] // 20, 4)], labels)
    return np.median([measure(*workload(seed)) for seed in range(repeats)], axis=0)


def _ks_test(X, labels, columns=None):
    options = {"nan_policy": "omit"} if np.isnan(X).any() else {}
    time, result = timed(gpuks.ks_test, X, labels, backend="cpu", **options)
    # The oracle permutes too slowly for hundreds of groups, where it checks the statistic alone.
    few = result.groups.size < 20
    oracle = gpuks.ks_test(X[:, _sample(X)], labels, backend="numpy", n_permutations=9999 if few else 1, **options)
    np.testing.assert_array_equal(result.statistic[_sample(X)], oracle.statistic)
    np.testing.assert_array_equal(result.pvalue[_sample(X)] * few, oracle.pvalue * few)
    peer, statistic = peers.scipy_pairs(X, labels, columns and min(columns, X.shape[1]))
    if statistic is not None and columns is None:
        np.testing.assert_allclose(result.statistic, statistic, rtol=1e-12, equal_nan=False)
    return time, peer


def _maxt(X, labels):
    options = {"correction": "maxt", "n_permutations": 4999}
    found, oracle = (gpuks.screen(X[:, _sample(X)], labels, backend=name, **options) for name in ("cpu", "numpy"))
    np.testing.assert_array_equal(found.adjusted_pvalue, oracle.adjusted_pvalue)
    time, result = timed(gpuks.screen, X, labels, backend="cpu", **options)
    assert (result.adjusted_pvalue[_sample(X)] >= found.adjusted_pvalue).all()
    return time, peers.numpy_permutations(X, labels, 4999)


def _rank_genes_groups(X, labels):
    import anndata
    import pandas as pd

    adata = anndata.AnnData(X)
    adata.obs["group"] = pd.Categorical(labels.astype(str))
    time = timed(gpuks.rank_genes_groups, adata, "group", backend="cpu")[0]
    stored, oracle = adata.uns["rank_genes_groups"], gpuks.markers(X[:, _sample(X)], labels, backend="numpy")
    for group, pvalue in zip(map(str, oracle.groups), oracle.pvalue, strict=True):
        by_gene = stored["pvals"][group][stored["names"][group].astype(int).argsort()]
        np.testing.assert_array_equal(by_gene[_sample(X)], pvalue)
    return time, peers.scanpy_wilcoxon(adata), peers.illico_wilcoxon(adata, count_threads(None))


# The workload, the call, the peer, and how both are timed.
COMPARISONS = [
    (workloads.paper, "`ks_test`", "SciPy", _ks_test),
    (workloads.unequal, "`ks_test`", "SciPy", _ks_test),
    (workloads.counts, "`ks_test`", "SciPy, ignoring ties", _ks_test),
    (workloads.clusters, "`ks_test`", "SciPy, over the 28 pairs", _ks_test),
    (
        workloads.paper,
        "`screen`, maxT, 4,999 permutations",
        "NumPy int16 `cumsum`, 20 columns scaled",
        _maxt,
    ),
    (workloads.cells, "`rank_genes_groups`", "scanpy's Wilcoxon", _rank_genes_groups),
]


def against_peers(repeats):
    rows, remark = [], ""
    for workload, call, peer, measure in COMPARISONS:

        def with_floors(X, labels, measure=measure):
            return peers.one_read(X), peers.f_classif(X, labels), *measure(X, labels)

        read, anova, own, theirs, *illico = _medians(with_floors, workload, repeats)
        times = seconds(own), peer, seconds(theirs), f"**{ratio(theirs / own)}**"
        rows.append([f"`{workload.__name__}`", call, *times, seconds(read), seconds(anova)])
        if illico:
            remark = f"illico's asymptotic Wilcoxon test takes {seconds(illico[0])} on `cells`, where ours is exact."
    header = ["Workload", "Call", "gpuks", "Peer", "Peer's time", "Ratio", "One read", "`f_classif`"]
    described = "\n".join(f"- `{own.__name__}`: {own.__doc__}." for own in dict.fromkeys(row[0] for row in COMPARISONS))
    terms = "SciPy is `scipy.stats.ks_2samp(axis=0)`, and one read is the sum of the stored values."
    return f"{table(header, rows)}\n\n{terms} {remark}\n\n{described}"


def awkward_inputs(repeats):
    rows = []
    for name, workload in workloads.AWKWARD.items():
        columns = 20 if "groups" in name else 1000
        own, theirs = _medians(lambda X, labels, columns=columns: _ks_test(X, labels, columns), workload, repeats)
        rows.append([name, seconds(own), seconds(theirs), ratio(theirs / own)])
    return (
        f"{table(['Input', 'gpuks', 'SciPy', 'Ratio'], rows)}\n\nThe last five alter `paper`. SciPy is timed "
        "on at most 1,000 columns, and for 500 groups on 28 pairs of 20 columns, and scaled up."
    )


def threads_and_bootstrap(repeats):
    def measure(X, labels):
        found, oracle = (
            gpuks.stability(X[:, _sample(X)], labels, threshold=0.1, backend=name) for name in ("cpu", "numpy")
        )
        np.testing.assert_array_equal(found.frequency, oracle.frequency)
        (one, alone), (two, together) = (timed(gpuks.ks_test, X, labels, backend="cpu", n_jobs=n) for n in (1, 2))
        np.testing.assert_array_equal(alone.pvalue, together.pvalue)
        bootstrap, result = timed(gpuks.stability, X, labels, threshold=0.1, backend="cpu")
        np.testing.assert_array_equal(result.frequency[_sample(X)], oracle.frequency)
        return one, two, timed(gpuks.ks_statistic, X, labels, backend="cpu")[0], bootstrap

    one, two, statistic, bootstrap = _medians(measure, workloads.paper, 3 * repeats)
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
