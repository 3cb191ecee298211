"""What gpuks is timed against. Where a peer runs on a sample, its seconds are scaled up."""

import itertools
import warnings

import numpy as np
from scipy import stats

from bench.report import timed
from gpuks._threads import count_threads

SAMPLED_PAIRS = 28


def scipy_pairs(X, labels, columns):
    """`ks_2samp` over all pairs of groups: its seconds and, if no pair was left out, the largest statistics."""
    sample = X.take(columns, axis=1)
    pairs = list(itertools.combinations([sample[labels == group] for group in np.unique(labels)], 2))
    chosen = pairs[:: -(-len(pairs) // SAMPLED_PAIRS)]
    policy = "omit" if np.isnan(sample).any() else "propagate"
    with warnings.catch_warnings(action="ignore"):
        time, results = timed(lambda: [stats.ks_2samp(a, b, axis=0, nan_policy=policy) for a, b in chosen])
    largest = np.max([result.statistic for result in results], axis=0) if len(chosen) == len(pairs) else None
    return time * len(pairs) / len(chosen) * X.shape[1] / sample.shape[1], largest


def cumsum_maxima(X, steps):
    """(columns, permutations): the largest lead of two equal groups. `steps` is a label matrix of 1 and -1."""
    return np.array(
        [np.abs(steps.take(order, axis=1).cumsum(axis=1, dtype=np.int16)).max(axis=1) for order in X.T.argsort()]
    )


def numpy_permutations(X, labels, n_permutations, columns=20):
    steps = np.random.default_rng(0).permuted(np.tile(2 * labels - 1, (n_permutations, 1)), axis=1).astype(np.int16)
    return timed(cumsum_maxima, X[:, :columns], steps)[0] * X.shape[1] / columns


def scanpy_wilcoxon(adata):
    import scanpy

    scanpy.tl.rank_genes_groups(adata, "group", method="wilcoxon", key_added="wilcoxon")


def scanpy_pvalues(adata, group):
    """In the order of the columns."""
    scanpy_wilcoxon(adata)
    stored = adata.uns["wilcoxon"]
    return stored["pvals"][group][stored["names"][group].astype(int).argsort()]


def illico_wilcoxon(adata, reference=None):
    import illico

    options = {"is_log1p": True, "group_keys": "group", "n_threads": count_threads(None)}
    illico.asymptotic_wilcoxon(adata, reference=reference, **options)


def kruskal(X, labels, nan_policy="propagate"):
    stats.kruskal(*(X[labels == group] for group in np.unique(labels)), axis=0, nan_policy=nan_policy)


def f_classif(X, labels):
    from sklearn import feature_selection

    with warnings.catch_warnings(action="ignore"):
        return timed(feature_selection.f_classif, X, labels)[0]


def one_read(X):
    return timed((X if isinstance(X, np.ndarray) else X.data).sum)[0]
