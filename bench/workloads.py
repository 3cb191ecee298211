"""Seeded inputs. Each function takes a seed and returns a matrix and its labels."""

import numpy as np
from scipy import sparse


def _shuffled_groups(rng, *sizes):
    return rng.permutation(np.repeat(np.arange(len(sizes)), sizes))


def shifted(seed, sizes, p, shift=0.3):
    """Normal columns, of which the first sixth are shifted in every second group."""
    rng = np.random.default_rng(seed)
    labels = _shuffled_groups(rng, *sizes)
    X = rng.standard_normal((labels.size, p))
    X[:, : p // 6] += shift * (labels % 2)[:, None]
    return X, labels


def paper(seed):
    """2,000 x 6,000 normal, two equal groups"""
    return shifted(seed, (1000, 1000), 6000)


def unequal(seed):
    """2,000 x 6,000 skewed and heavy-tailed, groups of 1,263 and 737"""
    rng = np.random.default_rng(seed)
    labels, half = _shuffled_groups(rng, 1263, 737), (2000, 3000)
    X = np.concatenate([rng.lognormal(sigma=2, size=half), rng.standard_cauchy(half)], axis=1)
    X[:, ::6] *= (1 + labels / 2)[:, None]
    return X, labels


def counts(seed):
    """2,000 x 6,000 Poisson counts, groups of 1,100 and 900"""
    rng = np.random.default_rng(seed)
    labels = _shuffled_groups(rng, 1100, 900)
    raised = np.outer(labels, np.arange(6000) < 1000)
    return rng.poisson(rng.lognormal(0.5, 1, 6000) * np.where(raised, 1.2, 1)).astype(np.float32), labels


def clusters(seed):
    """4,000 x 2,000 normal, eight unequal groups"""
    rng = np.random.default_rng(seed)
    labels = _shuffled_groups(rng, 900, 800, 650, 500, 450, 300, 250, 150)
    X = rng.standard_normal((4000, 2000))
    offsets = 0.2 * rng.standard_normal((8, 200))
    X[:, :200] += offsets.take(labels, axis=0)
    return X, labels


def cells(seed, n=20_000, p=5_000):
    """20,000 x 5,000 log-normalised counts, CSR with 8% stored, twelve groups"""
    rng = np.random.default_rng(seed)
    weights = 1 / (2 + np.arange(12))
    labels = rng.choice(12, size=n, p=weights / weights.sum())
    is_marker = rng.random((12, p)) < 0.05
    rates = rng.lognormal(size=(12, p)) ** is_marker * rng.lognormal(-3.5, 1.6, p)

    def band(own):
        found = rng.poisson(rates[own] * rng.lognormal(sigma=0.3, size=(own.size, 1)))
        depth = found.sum(axis=1).clip(1)[:, None]
        return sparse.csr_matrix(np.log1p(10_000 * found / depth).astype(np.float32))

    return sparse.vstack([band(labels[top : top + 1000]) for top in range(0, n, 1000)], "csr"), labels


def _altered_paper(change):
    def workload(seed):
        X, labels = paper(seed)
        return change(X, np.random.default_rng([seed, 1])), labels

    return workload


# Shapes and kinds of data on which a fast path could fall off a cliff.
AWKWARD = {
    "40 x 500,000": lambda seed: shifted(seed, (20, 20), 500_000),
    "1,000,000 x 20": lambda seed: shifted(seed, (500_000, 500_000), 20),
    "500 groups, 9,966 x 600": lambda seed: shifted(seed, np.arange(500) % 21 + 10, 600, shift=3),
    "float32": _altered_paper(lambda X, rng: X.astype(np.float32)),
    "F order": _altered_paper(lambda X, rng: np.asfortranarray(X)),
    "sorted columns": _altered_paper(lambda X, rng: np.sort(X, axis=0)),
    "1% outliers near 1e300": _altered_paper(lambda X, rng: np.where(rng.random(X.shape) < 0.01, X * 1e300, X)),
    "10% missing cells": _altered_paper(lambda X, rng: np.where(rng.random(X.shape) < 0.1, np.nan, X)),
}
