"""How often pure noise gives a false keep at the default seed, whose permutations every study of a design shares."""

import numpy as np
from scipy import stats

import gpuks
from bench.report import table

LEVEL = 0.05
DESIGNS, STUDIES, COLUMNS = 100, 200, (20, 500)


def designs(count, largest):
    """Three to six groups, each with too many lattice states for an exact p-value."""
    rng, found = np.random.default_rng(0), []
    while len(found) < count:
        sizes = rng.integers(largest // 6, largest, rng.integers(3, 7))
        if (sizes + 1).prod() > 250_000:
            found.append(sizes.tolist())
    return found


def null_pvalues(sizes, shape, seed):
    """An array of this shape, from as many independent columns of noise."""
    labels, rng, count = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(seed), np.prod(shape)
    # A column's p-value does not depend on the other columns of its call.
    X = rng.random((count, labels.size)).T
    return gpuks.ks_test(X, labels, progress=False).pvalue.reshape(shape)


def false_keeps(pvalue):
    """In how many studies, one a line, Holm and Benjamini-Hochberg keep anything."""
    by_holm = pvalue.min(axis=1) * pvalue.shape[1] <= LEVEL
    by_bh = stats.false_discovery_control(pvalue, axis=1).min(axis=1) <= LEVEL
    return np.count_nonzero(by_holm), np.count_nonzero(by_bh)


def most_by_chance(studies, n_designs=1):
    """The count that no design of so many exceeds, 99 times in 100, if each is exactly at the level."""
    return int(stats.binom.isf(0.01 / n_designs, studies, LEVEL))


def level_sweep(repeats):
    every, cells = [(52, 90, 103, 180), *designs(DESIGNS - 1, 100)], STUDIES * max(COLUMNS)
    counts = []
    for seed, sizes in enumerate(every):
        pvalue = null_pvalues(sizes, cells, seed)
        counts.append([false_keeps(pvalue.reshape(-1, columns)) for columns in COLUMNS])
    rows = []
    for columns, by_design in zip(COLUMNS, np.moveaxis(counts, 0, -1), strict=True):
        studies = cells // columns
        for name, own in zip(["Holm", "Benjamini-Hochberg"], by_design, strict=True):
            shares = np.array([own.mean(), own.max(), most_by_chance(studies, DESIGNS)]) / studies
            rows.append([name, columns, f"{studies:,}", *(f"{share:.1%}" for share in shares)])
    header = ["Correction", "Columns", "Studies of each design", "Mean", "Worst design", "Limit of sampling error"]
    return (
        f"The share of studies of pure noise in which anything is kept at level {LEVEL}, with default options and the "
        f"default seed, over {DESIGNS} designs of three to six groups. If every design were exactly at the level, the "
        f"worst would stay within the last column 99 times in 100.\n\n{table(header, rows)}"
    )
