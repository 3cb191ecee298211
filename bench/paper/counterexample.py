"""A low-variance signal that PCA discards (Proposition 3.11)."""

import numpy as np
from sklearn.decomposition import PCA

import gpuks
from bench.paper.summary import figure, logistic, mean_and_error
from bench.report import table

SEEDS, ROWS, COLUMNS, COMPONENTS = 30, 2000, 100, 10
MEAN, SIGNAL_SD, NOISE_SD = 1.0, 1.0, 3.0


def simulate(rng):
    sign = rng.choice([-1, 1], ROWS)
    return np.column_stack([rng.normal(MEAN * sign, SIGNAL_SD), rng.normal(0, NOISE_SD, (ROWS, COLUMNS - 1))]), sign


def run():
    runs = []
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        (X, y), (test, y_test) = simulate(rng), simulate(rng)
        result, pca = gpuks.screen(X, y, threshold="dkw"), PCA(COMPONENTS).fit(X)
        errors = [1 - logistic().fit(own.transform(X), y).score(own.transform(test), y_test) for own in (result, pca)]
        runs.append([result.statistic[0], result.selected.tolist() == [0], *errors])
    with figure("counterexample", 2) as (left, right):
        gpuks.plot.ecdf(X[:, :1], y, ax=left)
        gpuks.plot.ecdf(pca.transform(X)[:, :1], y, ax=right)
        for ax, name in ((left, "The signal column"), (right, "The first principal component")):
            ax.set_title(name)
    separation = gpuks.bounds.normal_shift_separation(2 * MEAN, SIGNAL_SD)
    measures = [
        "Statistic of the signal column",
        "Share of runs that keep exactly it",
        "Test error after screening",
        "Test error after PCA",
    ]
    theory = [separation, 1, (1 - separation) / 2, 0.5]
    rows = [
        [name, f"{value:.3f}", mean_and_error(own, 3)]
        for name, value, own in zip(measures, theory, np.transpose(runs), strict=True)
    ]
    return f"""
If the only column that separates the groups has a smaller variance than the noise, PCA discards it. The paper
proves this for the population. We draw {ROWS:,} rows of {COLUMNS} columns with μ = {MEAN:g}, σ₁ = {SIGNAL_SD:g} and noise of
standard deviation {NOISE_SD:g}, keep {COMPONENTS} components or the columns above the DKW threshold, and test on as many fresh rows;
{SEEDS} seeds. A sample's statistic is a maximum over noisy values, and so lies a little above the population's.

{table(["", "Population", "Ours"], rows)}

![ECDFs of the signal column and of the first component](images/counterexample.png)
"""
