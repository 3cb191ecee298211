"""Sparse nonlinear classification with 10,000 predictors: KS screening against ANOVA screening and PCA."""

import numpy as np
from sklearn.decomposition import PCA
from sklearn.feature_selection import f_classif
from sklearn.model_selection import StratifiedKFold

import gpuks
from bench.paper.summary import CUTOFFS, draw_band, figure, mean_and_error, profile
from bench.report import table

SEEDS, ROWS, TRAINING_ROWS, COLUMNS = 20, 1500, 1000, 10_000
LEVELS = np.r_[1e-6, 1e-5, 1e-4, 3e-4, np.arange(1, 11) / 1000]
COMPONENTS = [5, 10, 25, 50, 100, 150, 200, 300, 400, 500]
HALF = int(np.abs(CUTOFFS - 0.5).argmin())


def simulate(rng):
    families = [
        lambda: rng.normal(rng.random(), rng.random(), ROWS),
        lambda: rng.gamma(rng.random(), 1 / rng.random(), ROWS),
        lambda: rng.exponential(1 / rng.random(), ROWS),
        lambda: rng.laplace(0, 1, ROWS),
        lambda: rng.standard_t(rng.integers(1, 11), ROWS),
    ]
    X = np.column_stack([families[family]() for family in rng.integers(5, size=COLUMNS)])
    score = X[:, 0] ** 2 + 4 * X[:, 49] + X[:, 89] ** 3 + 5 * X[:, 95] + 7 * X[:, 999] + 4 * X[:, 4999]
    return X, score > np.median(score)


def screening_path(score_function, X, y, train, test):
    """(levels, cutoffs): the test MCC, with the screen fitted to the training rows."""
    pvalue = score_function(X[train], y[train])[1]
    return np.array(
        [profile(own[train], y[train], own[test], y[test])[0] for own in (X[:, pvalue <= level] for level in LEVELS)]
    )


def one_run(seed):
    """For each rival: its best MCC at each step of its path, and for the screens the MCC of an honest choice."""
    X, y = simulate(np.random.default_rng(seed))
    train, test = np.arange(TRAINING_ROWS), np.arange(TRAINING_ROWS, ROWS)
    paths, honest = [], []
    for function in (gpuks.ks_classif, f_classif):
        path = screening_path(function, X, y, train, test)
        folds = [screening_path(function, X, y, *fold)[:, HALF] for fold in StratifiedKFold(5).split(train, y[train])]
        paths.append(path.max(axis=1))
        honest.append(path[np.mean(folds, axis=0).argmax(), HALF])
    scores = PCA(COMPONENTS[-1], svd_solver="full").fit(X[train]).transform(X)
    paths.append([profile(scores[train, :q], y[train], scores[test, :q], y[test])[0].max() for q in COMPONENTS])
    return *paths, honest


def run():
    ks, anova, pca, honest = (100 * np.array(each) for each in zip(*map(one_run, range(SEEDS)), strict=True))
    with figure("many_predictors", 2, sharey=True) as (left, right):
        draw_band(left, LEVELS, ks, "KS screening")
        draw_band(left, LEVELS, anova, "ANOVA screening")
        draw_band(right, COMPONENTS, pca, "PCA", color="C2")
        left.set(xscale="log", xlabel="screening level", ylabel="100 x test MCC, at the best cutoff")
        right.set(xlabel="principal components")
        left.legend()

    def best(path):
        return mean_and_error(path.max(axis=1)), f"{path.max(axis=1).min():.1f} to {path.max(axis=1).max():.1f}"

    rows = [
        ["KS screening", "87.12", *best(ks), mean_and_error(honest[:, 0])],
        ["ANOVA F-test screening", "", *best(anova), mean_and_error(honest[:, 1])],
        ["PCA", "13.07", *best(pca), ""],
    ]
    return f"""
A class depends on six of 10,000 columns, each drawn from one of five families of distributions. There are 1,000
training rows, 500 test rows and {SEEDS} seeds. Where the paper is silent we take the five families as equally likely,
the gamma's second parameter as a rate, Laplace(0, 1), and PCA on centred, unscaled columns. Its "fine grid" is
here {LEVELS.size} levels from 1e-6 to 0.01, and {len(COMPONENTS)} numbers of components up to 500.

Figures are 100 times the test MCC. "Best on the test set" picks the level and the cutoff by the test rows, as the
paper does, and so flatters every method. "Chosen without it" picks the level by five-fold cross-validation inside
the training rows, screening anew in each fold, and uses a cutoff of 0.5.

{table(["Method", "Paper", "Best on the test set", "Range over seeds", "Chosen without it"], rows)}

Seeds differ widely, because each draws the six active columns' families anew, and a large cubed or squared term
can decide the label alone. The paper's single draw is to be judged against the range. The score of KS screening minus that of ANOVA is
{mean_and_error(honest[:, 0] - honest[:, 1])} when the level is chosen without the test set, so neither leads in this design. The paper's best level is near 0.003; our mean score peaks at
{LEVELS[ks.mean(axis=0).argmax()]:g}, since a level of 0.003 also lets about 30 noise columns into the fit.

![The screening and PCA paths](images/many_predictors.png)
"""
