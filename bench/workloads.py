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


def _labels_by_weight(rng, weights, n):
    return rng.choice(weights.size, size=n, p=weights / weights.sum())


def _folds(rng, shape, share, sigma):
    """Log-normal for a share of the entries, and one for the others."""
    return rng.lognormal(sigma=sigma, size=shape) ** (rng.random(shape) < share)


def _expression(rng, rates, labels):
    """Poisson counts at each group's rates and each cell's own depth, log-normalised, as CSR.

    A cell's total is drawn and then dealt among the genes, so the time follows the counts and not the zeros.
    """
    depths, bands = rng.lognormal(sigma=0.3, size=labels.size), []
    for group, own in enumerate(rates):
        totals = rng.poisson(own.sum() * depths[labels == group])
        genes = np.repeat(np.arange(own.size, dtype=np.int32), rng.multinomial(totals.sum(), own / own.sum()))
        rng.shuffle(genes)
        band = sparse.csr_matrix(
            (np.ones(genes.size, np.float32), genes, np.r_[0, totals.cumsum()]), (totals.size, own.size)
        ).tocsc()
        band.sum_duplicates()
        band.data = np.log1p(10_000.0 * band.data / totals[band.indices]).astype(np.float32)
        bands.append(band.tocsr())
    return sparse.vstack(bands, "csr")[labels.argsort(kind="stable").argsort()], labels


def _cell_types(rng, weights, n, p):
    rates = _folds(rng, (weights.size, p), 0.05, 1) * rng.lognormal(-3.5, 1.6, p)
    return _expression(rng, rates, _labels_by_weight(rng, weights, n))


def cells(seed, n=20_000, p=5_000):
    """20,000 x 5,000 log-normalised counts, CSR with 8% stored, twelve groups"""
    return _cell_types(np.random.default_rng(seed), 1 / np.arange(2, 14), n, p)


def atlas(seed, n=200_000, p=1000):
    """200,000 x 1,000, otherwise as `cells`"""
    return cells(seed, n, p)


def subtypes(seed, n=200_000, p=1000):
    """as `atlas`, with 200 groups of tens to thousands of cells"""
    rng = np.random.default_rng(seed)
    return _cell_types(rng, rng.lognormal(size=200), n, p)


def perturbations(seed, n_groups=2000, p=200, spread=0.5):
    """about 300,000 x 200, CSR with 40% stored, 2,000 groups of about 130 cells and a control, 0, of 10,000"""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(-0.7, 1.2, p)  # first, so that they are the same for any number of groups
    sizes = (130 * rng.lognormal(sigma=spread, size=n_groups)).astype(int).clip(10)
    folds = np.vstack([np.ones(p), _folds(rng, (n_groups, p), 0.02, 0.7)])
    return _expression(rng, folds * rates, _shuffled_groups(rng, 10_000, *sizes))


def lanes(seed, n_groups=300, n_batches=48):
    """`perturbations` with 300 groups, whose cells are spread over 48 batches"""
    X, labels = perturbations(seed, n_groups)
    return X, labels, np.random.default_rng(seed).integers(n_batches, size=labels.size)


def tissue(seed, n=50_000, p=1000):
    """50,000 x 1,000, CSR with 19% stored, 25 cell types that differ in nearly every gene, as real ones do"""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(-2.5, 1.6, p) * rng.lognormal(sigma=0.7, size=(25, p))
    return _expression(rng, rates, _labels_by_weight(rng, rng.lognormal(size=25), n))


def lineages(seed, n=40_000, p=800):
    """40,000 x 800 deeply sequenced cells, CSR with 40% stored, in four lineages of eight closely related types"""
    rng = np.random.default_rng(seed)
    rates = (rng.lognormal(-1, 1.6, p) * rng.lognormal(sigma=0.4, size=(4, p))).repeat(8, axis=0)
    rates *= rng.lognormal(sigma=0.12, size=rates.shape)
    return _expression(rng, rates, _labels_by_weight(rng, rng.lognormal(sigma=0.8, size=32), n))


def raw_counts(seed, n=30_000, p=600):
    """30,000 x 600 counts that are not normalised, from rare genes to those with hundreds of values, in 15 groups"""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(-1, 2.2, p) * _folds(rng, (15, p), 0.3, 0.4)
    labels = _labels_by_weight(rng, rng.lognormal(size=15), n)
    return sparse.csr_matrix(rng.poisson(rates[labels] * rng.lognormal(sigma=0.3, size=(n, 1))), dtype="f4"), labels


def both_signs(seed, n=30_000, p=1500):
    """30,000 x 1,500, as `cells`, with a share of each column's values made negative"""
    (X, labels), rng = cells(seed, n, p), np.random.default_rng([seed, 1])
    X.data[rng.random(X.nnz) < rng.random(p)[X.indices]] *= -1
    return X, labels


def bulk(seed, p=20_000):
    """78 x 20,000 counts of a bulk study, in four groups of about 20 samples"""
    rng = np.random.default_rng(seed)
    labels, rates = _shuffled_groups(rng, 22, 20, 19, 17), rng.lognormal(3, 2, p) * _folds(rng, (4, p), 0.1, 0.5)
    return rng.poisson(rates[labels] * rng.gamma(8, 1 / 8, (labels.size, p))).astype(np.float32), labels


def monitor(seed):
    """3,700 x 1,500 gamma, of which a sixth has drifted: 3,000 reference rows and a batch of 700"""
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1], [3000, 700])
    return rng.gamma(2, np.where(np.outer(labels, np.arange(1500) % 6 == 0), 1.2, 1)), labels


def drift(seed):
    """400,000 old rows against 100,000 new ones, in 40 columns of amounts, counts, flags and ages"""
    rng, labels = np.random.default_rng(seed), np.repeat([0, 1], [400_000, 100_000])
    amounts, shape = rng.lognormal(np.repeat([0, 3], 10), size=(labels.size, 20)), (labels.size, 5)
    amounts[:, 10:] = amounts[:, 10:].round(2)
    amounts[labels == 1, ::3] *= 1.02
    others = rng.poisson(20, (labels.size, 10)), rng.integers(2, size=shape), rng.integers(18, 90, shape)
    return np.hstack([amounts, *others]), labels


def cohort(seed, p=2000, change="mean"):
    """about 100,000 x 2,000, CSR, from 40 donors who differ in every gene; in half, a twentieth of the genes doubles

    It also returns the donors. With a change of "spread", those genes are well expressed, and in each case's cells they
    lie 80% above or below its mean.
    """
    rng, changed = np.random.default_rng(seed), p // 20
    donors = _shuffled_groups(rng, *(2200 * rng.lognormal(sigma=0.5, size=40)).astype(int))
    means = rng.lognormal(-3, 1.5, p)
    if change == "spread":
        means[:changed] = rng.lognormal(0.5, 0.5, changed)
    # A donor's cells are of two states, which differ only under a change of spread.
    rates = np.repeat(means * rng.lognormal(sigma=0.3, size=(40, 1, p)), 2, axis=1)
    rates[1::2, :, :changed] *= 2 if change == "mean" else 1 + 0.8 * (-1) ** np.add.outer([0, 1], np.arange(changed))
    return _expression(rng, rates.reshape(80, p), 2 * donors + rng.integers(2, size=donors.size))[0], donors % 2, donors


def proteins(seed, p=8000):
    """300 x 8,000 normal, four groups, a sixth of the cells missing, at a rate that differs by column"""
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=300)
    X = rng.standard_normal((300, p)) + 0.3 * np.outer(labels, np.arange(p) < p // 20)
    return np.where(rng.random(X.shape) < rng.beta(0.6, 3, p), np.nan, X), labels


def cytometry(seed, n=1_000_000):
    """1,000,000 x 40 normal float32, ten unequal groups, which differ slightly in ten columns"""
    rng = np.random.default_rng(seed)
    labels = _labels_by_weight(rng, 1 / np.arange(2, 12), n)
    X = rng.standard_normal((n, 40), dtype=np.float32)
    X[:, :10] += 0.02 * rng.standard_normal((10, 10), dtype=np.float32).take(labels, axis=0)
    return X, labels


def discrete(seed, kind, sizes, p):
    """Binary, 0/1/2 or Poisson columns. One group differs in each, by anything from nothing to very much."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    shifts = (labels[:, None] == rng.integers(len(sizes), size=p)) * rng.uniform(-3, 3, p)
    if kind == "Poisson":
        return rng.poisson(np.exp(rng.normal(0.5, 1, p) + shifts / 2)), labels
    return rng.binomial({"binary": 1, "0/1/2": 2}[kind], 1 / (1 + np.exp(rng.normal(1, 1, p) - shifts))), labels


def _altered_paper(change):
    def workload(seed):
        X, labels = paper(seed)
        return change(X, np.random.default_rng([seed, 1])), labels

    return workload


# Shapes and kinds of data on which a fast path could fall off a cliff.
AWKWARD = {
    "40 x 500,000": lambda seed: shifted(seed, (20, 20), 500_000),
    "9,966 x 600, 500 groups": lambda seed: shifted(seed, np.arange(500) % 21 + 10, 600, shift=3),
    "float32": _altered_paper(lambda X, rng: X.astype(np.float32)),
    "stored column by column": _altered_paper(lambda X, rng: np.asfortranarray(X)),
    "sorted columns": _altered_paper(lambda X, rng: np.sort(X, axis=0)),
    "1% outliers near 1e300": _altered_paper(lambda X, rng: np.where(rng.random(X.shape) < 0.01, X * 1e300, X)),
    "10% missing cells": _altered_paper(lambda X, rng: np.where(rng.random(X.shape) < 0.1, np.nan, X)),
}

LONG = {
    "1,000,000 x 20, equal groups": lambda seed: shifted(seed, (500_000, 500_000), 20),
    "1,000,000 x 20, groups of 631,579 and 368,421": lambda seed: shifted(seed, (631_579, 368_421), 20),
    "`drift`": drift,
}

MARKERS = [cells, atlas, subtypes, tissue, lineages, perturbations]
