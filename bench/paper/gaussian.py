"""Two-cluster Gaussian screening: the paper's Tables 1 and 2."""

import numpy as np

import gpuks
from bench.paper.summary import figure, mean_and_error
from bench.report import table

SEEDS = 30
# Each entry is delta, sigma 1, sigma 2, alpha, and the selected dimension that the paper prints.
PRINTED = """
0.80 2 1.5 0.005 1019;  0.45 2 1 0.05 1230;     1 1.5 1 0.005 1019;     0.05 1 2 0.005 1019
0.55 1 2 0.01 1040;     0.75 2 2 0.01 1040;     0.65 2 1.5 0.001 1005;  0.45 1 1.5 0.005 1019
0.35 2 1 0.05 1230;     0.50 1 2 0.05 1230;     0.55 1 2 0.005 1019;    0.55 2 1 0.001 1005
0.85 1 1.5 0.005 1019;  1 1 2 0.005 1019;       1 1 1.5 0.005 1019;     0 2 1.5 0.001 567
0.65 1 1 0.01 1040;     0.60 1.5 2 0.001 1005;  0.70 1.5 1.5 0.001 1005; 0.60 1 2 0.005 1019
0.90 1.5 1 0.01 1040;   0.90 1.5 2 0.005 1019;  0.45 1.5 2 0.05 1230;   0.25 1.5 1.5 0.05 1130
0.35 2 1 0.001 1005;    0.30 2 2 0.01 639;      0.85 1 2 0.01 1040;     0.20 2 2 0.005 171
0.30 2 1.5 0.001 1000;  0.65 1 1 0.05 1230;     0.80 2 2 0.005 1019;    1 2 1 0.05 1230
0.70 1 1.5 0.05 1230;   0.65 1 1.5 0.005 1019;  0.95 2 2 0.001 1005;    0.25 2 1.5 0.005 1015
0.15 2 2 0.001 28;      0.30 1 2 0.001 1005;    0.95 1.5 1.5 0.005 1019; 0.35 1 2 0.005 1019
"""
SETTINGS = np.array(PRINTED.replace(";", " ").split(), float).reshape(40, 5)


def selected_dimensions(seed):
    """Without a correction columns are kept one by one, so the noise is tested once for all settings."""
    rng, second = np.random.default_rng(seed), np.arange(2000)[:, None] >= 1000
    noise = gpuks.ks_test(rng.standard_normal((2000, 5000)), second).pvalue
    kept = []
    for delta, sigma_1, sigma_2, alpha, _ in SETTINGS:
        active = (
            np.arange(1, 1001) + delta * second + np.where(second, sigma_2, sigma_1) * rng.standard_normal((2000, 1000))
        )
        kept.append(gpuks.screen(active, second, alpha=alpha, correction="none").selected.size + np.sum(noise <= alpha))
    return kept


def run():
    runs, printed = np.array([selected_dimensions(seed) for seed in range(SEEDS)]), SETTINGS[:, 4]
    spread = runs.std(axis=0, ddof=1)
    z = (printed - runs.mean(axis=0)) / (spread * np.sqrt(1 + 1 / SEEDS))
    with figure("gaussian") as ax:
        ax.axline((0, 0), slope=1, color="silver")
        ax.errorbar(printed, runs.mean(axis=0), 2 * spread, fmt=".")
        ax.set(xlabel="selected dimension in the paper", ylabel="ours (mean ± 2 SD)")
    rows = [
        [
            1 + i // 20,
            *(f"{value:g}" for value in setting),
            mean_and_error(runs[:, i]),
            f"{spread[i]:.1f}",
            f"{z[i]:+.1f}",
        ]
        for i, setting in enumerate(SETTINGS)
    ]
    return f"""
There are two groups of 1,000 rows, with 1,000 active columns and 5,000 of noise. The table gives the number of columns
that are kept by their exact p-values, with no correction, over {SEEDS} seeds.
z is the distance of the paper's figure from our mean, in standard deviations of one draw.
{np.sum(np.abs(z) <= 2)} of the 40 rows are within 2, and the largest distance is {np.abs(z).max():.1f}.

Where all active columns are found, the paper has only four different figures, one for each level. So its settings
share one draw of the noise columns. Those rows are therefore four observations, and their z values move together. Our
means lie a little under 1,000 + 5,000 α because the statistic of two equal groups is discrete, so an exact
test attains slightly less than its level.

{table(["Table", "δ", "σ₁", "σ₂", "α", "Paper", "Ours", "SD of a draw", "z"], rows)}

![The paper's selected dimensions against ours](images/gaussian.png)
"""
