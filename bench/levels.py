"""How often pure noise gives a false keep at the default seed, whose permutations every study of a design shares."""

import warnings
from unittest import mock

import numpy as np
from scipy import stats

import gpuks
from bench.report import table
from gpuks._calibration.methods import PValues
from gpuks._engine.comparison import Comparison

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
    return [table(header, rows)]


def _units(rng, stratum_subject_group, sizes):
    """Rows of these units. Sizes that are a range are drawn anew."""
    count = len(stratum_subject_group)
    sizes = rng.integers(sizes.start, sizes.stop, count) if isinstance(sizes, range) else np.resize(sizes, count)
    return np.repeat(stratum_subject_group, sizes, axis=0).T


def _unpaired(*counts, stratum=0, first=0):
    return [(stratum, first + i, group) for i, group in enumerate(np.repeat(np.arange(len(counts)), counts))]


def _paired(count, groups=(0, 1), first=0):
    return [(0, first + subject, group) for subject in range(count) for group in groups]


def _batches(*blocks):
    return [unit for stratum, counts in enumerate(blocks) for unit in _unpaired(*counts, stratum=stratum)]


_LACKING = _batches((20, 4, 0), (3, 25, 6), (0, 0, 15), (10, 0, 2))
_MIXED = (
    _paired(4)
    + _paired(3, (1, 2), 4)
    + _unpaired(2, 3, 2, stratum=1, first=7)
    + _unpaired(3, 1, 0, stratum=2, first=14)
)
# Each has its units, their rows, the options that it needs, and each group's share of missing cells.
NULL_DESIGNS = {
    "5 donors against 12, of 2 to 59 cells": (_unpaired(5, 12), range(2, 60), ["subjects"], None),
    "12 pairs, of 2 to 59 cells": (_paired(12), range(2, 60), ["subjects"], None),
    "Three groups, paired and unpaired, in strata": (_MIXED, range(2, 30), ["strata", "subjects"], None),
    "Unequal batches that lack groups": (_LACKING, 1, ["strata"], None),
    "The same, with 60%, 10% and 0% missing": (_LACKING, 1, ["strata"], (0.6, 0.1, 0)),
    "10 pairs of 5 cells against 150": (_paired(10), [5, 150], ["subjects"], None),
    "6 donors of 6 cells against 16 of 60": (_unpaired(6, 16), [6] * 6 + [60] * 16, ["subjects"], None),
}


FAR_DESIGNS = ["Unequal batches that lack groups", "40 pairs, centred", "A continuous target"]


def far_null(name, columns):
    """The p-values of so many columns of noise. Few permutations leave the most to the tilted ones."""
    rng, options = np.random.default_rng(0), {"n_permutations": 1999, "progress": False}
    if name in NULL_DESIGNS:
        X, labels, design = null_study(name, 0, columns, subject_spread=0)
        return gpuks.ks_test(X, labels, **design, **options).pvalue
    if name == "A continuous target":
        X = rng.normal(size=(50, columns))
        X[:, ::4] = X[:, ::4].round()
        return gpuks.screen_continuous(X, rng.normal(size=50).round(1), **options).pvalue
    subjects = np.arange(80) // 2
    X = rng.normal(size=(80, columns)) + 2 * rng.normal(size=(40, columns))[subjects]
    return gpuks.ks_test(X, np.arange(80) % 2, subjects=subjects, centre=True, **options).pvalue


def null_study(name, seed, columns, subject_spread=0.5):
    """Noise with effects of strata and subjects. Its columns are in turn normal, counts and rare counts."""
    rng, (units, sizes, options, missing) = np.random.default_rng(seed), NULL_DESIGNS[name]
    strata, subjects, labels = _units(rng, units, sizes)
    logs = rng.normal(size=(strata.max() + 1, columns))[strata]
    if "subjects" in options:
        logs += rng.normal(0, subject_spread, (subjects.max() + 1, columns))[subjects]
        logs += rng.normal(0, subject_spread, (subjects.max() + 1, labels.max() + 1, columns))[subjects, labels]
    X = logs + rng.normal(size=logs.shape)
    X[:, 1::3], X[:, 2::3] = rng.poisson(np.exp(logs[:, 1::3])), rng.poisson(0.02 * np.exp(logs[:, 2::3]))
    if missing:
        X[rng.random(X.shape) < np.take(missing, labels)[:, None]] = np.nan
    design = {option: {"strata": strata, "subjects": subjects}[option] for option in options}
    return X, labels, {**design, "nan_policy": "omit"}


def null_shares(name, studies, columns, n_permutations, subject_spread=0.5):
    """The p-values, and the number of studies in which maxT keeps anything."""
    pvalues, errors = [], 0
    for seed in range(studies):
        X, labels, options = null_study(name, seed, columns, subject_spread)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = gpuks.screen(
                X, labels, **options, correction="maxt", n_permutations=n_permutations, random_state=seed
            )
        pvalues.append(result.pvalue)
        errors += result.selected.size > 0
    return np.array(pvalues), errors


def units_alone():
    """A context in which the rows are not permuted as well."""
    unbounded = staticmethod(lambda design, columns, *_: PValues.from_logs(np.full(columns.size, -np.inf), 0))
    return mock.patch.object(Comparison, "_pvalues_by_rows", unbounded)


def few_small_donors(studies, columns):
    """The p-values of 4 donors of about 20 cells against 8 of about 100, whose sizes vary widely."""
    pvalues = []
    for seed in range(studies):
        rng = np.random.default_rng(seed)
        donors = np.repeat(np.arange(12), np.ceil(rng.lognormal(np.log([20] * 4 + [100] * 8), 0.9)).astype(int))
        logs = rng.normal(0, 0.3, (12, columns))[donors]
        X = logs + rng.normal(size=logs.shape)
        X[:, 1::2] = rng.poisson(np.exp(logs[:, 1::2]) * rng.lognormal(-1, 1, columns // 2))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            pvalues.append(gpuks.ks_test(X, donors < 4, subjects=donors, n_permutations=999).pvalue)
    return np.array(pvalues)


def design_levels(repeats):
    def row(title, name, subject_spread):
        pvalue, errors = null_shares(name, 400, 30, 1999, subject_spread)
        shares = [(pvalue[:, kind::3] <= LEVEL).mean() for kind in range(3)] + [
            (pvalue <= LEVEL / 10).mean(),
            errors / 400,
        ]
        return [title, *(f"{share:.1%}" for share in shares)]

    names, rows = list(NULL_DESIGNS), []
    for name in names[:-2]:
        rows.append(row(name, name, 0.5))
    for name in names[-2:]:
        rows += [row(f"{name}, donors alike", name, 0), row("The same, donors differing", name, 0.5)]
        with units_alone():
            rows.append(row("Donors alike, if units alone were permuted", name, 0))
    header = ["Design", "Normal", "Counts", "Rare counts", "All, at 0.005", "maxT keeps any"]
    milder = ["4 donors of about 20 cells against 8 of about 100", f"{np.mean(few_small_donors(200, 60) <= LEVEL):.1%}"]
    return [table(header, rows), table(["Design", f"P-values at or under {LEVEL}"], [milder])]
