"""Average dual information of representations with more or fewer informative and noise columns."""

import numpy as np
from sklearn.cluster import KMeans

import gpuks
from bench.paper.summary import draw_band, figure, mean_and_error
from bench.report import table

SEEDS, PATH_SEEDS, SHIFTS = 5, 2, (1, 3)
# Informative columns, noise columns, and the ADI that the paper prints.
PRINTED = [
    (1000, 6000, 100.0), (1000, 0, 90.65), (0, 6000, 12.10), (0, 3000, 7.85), (1, 3000, 8.05), (10, 3000, 56.67),
    (100, 3000, 60.33), (500, 3000, 76.59), (1000, 3000, 96.91), (1000, 1000, 92.80),
]  # fmt: skip
PATH_INFORMATIVE, PATH_NUISANCE = [50, 250, 500, 750, 1000], range(1, 4502, 500)


class Study:
    def __init__(self, seed, shift):
        self.rng, self.clusterer = np.random.default_rng(seed), KMeans(2, n_init=2, random_state=seed)
        self.X = self.rng.standard_normal((2000, 7000))
        self.X[1000:, :1000] += shift
        self.reference = self.clusterer.fit_predict(self.X)

    def adi(self, informative, noise=0, fresh_noise=0):
        columns = np.r_[:informative, 1000 : 1000 + noise]
        transformed = np.hstack([self.X[:, columns], self.rng.standard_normal((2000, fresh_noise))])
        dependencies = [[j] for j in columns] + [[]] * fresh_noise
        return gpuks.adi(self.X, transformed, dependencies, self.reference, clusterer=self.clusterer, correction="none")


def _table_runs(shift):
    studies = (Study(seed, shift) for seed in range(SEEDS))
    return [[study.adi(informative, noise) for informative, noise, _ in PRINTED] for study in studies]


def run():
    results = [_table_runs(shift) for shift in SHIFTS]
    rows = [
        [
            *(f"{count:,}" for count in counts),
            f"{printed:.2f}",
            *(mean_and_error([100 * own[i].value for own in runs], 2) for runs in results),
        ]
        for i, (*counts, printed) in enumerate(PRINTED)
    ]
    support = [own[0].source_support.size for own in results[0]]
    studies = (Study(seed, SHIFTS[0]) for seed in range(PATH_SEEDS))
    paths = np.array(
        [[[study.adi(k, fresh_noise=m).value for k in PATH_INFORMATIVE] for m in PATH_NUISANCE] for study in studies]
    )
    with figure("dual_information") as ax:
        for i, count in enumerate(PATH_NUISANCE):
            draw_band(ax, PATH_INFORMATIVE, paths[:, i], count, marker=".", linewidth=0.8)
        ax.set(xlabel="informative columns", ylabel="ADI")
        ax.legend(title="nuisance columns", ncols=2, fontsize="x-small")
    return f"""
Each reduction keeps some informative and some noise columns of the original data, and the table gives its ADI.
The paper gives only those numbers of columns. We take two groups of 1,000 standard normal rows, k-means for the
reference partition and for each representation, and the level 0.05 with no correction; {SEEDS} seeds. The informative
columns are shifted by 1, the largest shift of the first experiment, and again by 3.

{table(["Informative", "Noise", "Paper, %", *(f"Ours, shift {shift}" for shift in SHIFTS)], rows)}

The paper's six values from 56.67 to 96.91 all equal 50 + 50 k / 1,230 for whole k. So its agreement was 1 in those
rows, and its screen of the original data kept 1,230 columns, 230 of them false keeps. Ours keeps {mean_and_error(support, 0)}, as 6,000 noise
columns at 0.05 should give; 230 is what its first experiment's 5,000 noise columns gave. Keeping more lowers the coverage in the
rows that lack noise columns. It also explains why adding noise raises ADI: the false keeps count as covered.

The rows with 1 and 10 informative columns depend on the unstated shift, which decides when k-means finds the groups
among 3,000 noise columns. Perfect agreement from 10 columns needs a shift well above 1. In the rows without
informative columns, coverage comes from false keeps alone and agreement is chance.

For the curves below we add fresh nuisance columns, which depend on no original column (shift 1, {PATH_SEEDS} seeds). They rise from
{paths[..., 0].mean():.2f} to {paths[..., -1].mean():.2f}, where the paper's rise from about 0.52 to 0.89, and curves with different numbers of nuisance
columns differ by at most {np.ptp(paths.mean(axis=0), axis=0).max():.3f}.

![ADI as informative columns are added](images/dual_information.png)
"""
