"""What gpuks is timed against. Each peer returns its seconds; where it runs on a sample, they are scaled up."""

import itertools
import warnings

import numpy as np
from scipy import stats

from bench.report import timed

SAMPLED_PAIRS = 28


def scipy_pairs(X, labels, columns=None):
    """`ks_2samp` over all pairs of groups. Also returns the largest statistics, if no pair was left out."""
    sample = X if columns is None else X[:, :: X.shape[1] // columns]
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

    return timed(scanpy.tl.rank_genes_groups, adata, "group", method="wilcoxon", key_added="wilcoxon")[0]


def illico_wilcoxon(adata, threads):
    import illico

    return timed(illico.asymptotic_wilcoxon, adata, is_log1p=True, group_keys="group", n_threads=threads)[0]


def f_classif(X, labels):
    from sklearn import feature_selection

    with warnings.catch_warnings(action="ignore"):
        return timed(feature_selection.f_classif, X, labels)[0]


def one_read(X):
    return timed((X if isinstance(X, np.ndarray) else X.data).sum)[0]
