"""Logistic classification with twelve predictors, of which four matter."""

import numpy as np

import gpuks
from bench.paper.summary import CUTOFFS, draw_band, figure, mean_and_error, profile
from bench.report import table

SEEDS, ROWS, TRAINING_ROWS = 30, 10_000, 7_000
ACTIVE = {0, 3, 4, 9}


def simulate(rng):
    def mixture(weights, *components):
        return np.choose(rng.choice(len(weights), ROWS, p=weights), components)

    X = np.column_stack(
        [
            rng.normal(0, 1, ROWS),
            rng.gamma(2, 1, ROWS),
            rng.exponential(1, ROWS),
            rng.normal(4, 1, ROWS),
            rng.exponential(1, ROWS),
            rng.normal(0, 1, ROWS),
            mixture([0.5, 0.5], rng.exponential(1, ROWS), rng.standard_t(4, ROWS)),
            mixture([0.2, 0.3, 0.5], rng.exponential(1, ROWS), rng.standard_t(4, ROWS), rng.exponential(0.5, ROWS)),
            mixture([0.5, 0.5], rng.laplace(0, 1, ROWS), rng.beta(2, 2, ROWS)),
            rng.uniform(0, 1, ROWS),
            rng.uniform(5, 8, ROWS),
            rng.standard_cauchy(ROWS),
        ]
    )
    score = X[:, 0] ** 2 + 5 * X[:, 3] + X[:, 9] + 7 * X[:, 4]
    return X, score > score.mean()


def run():
    kept, curves, train, test = [], [], slice(TRAINING_ROWS), slice(TRAINING_ROWS, None)
    for seed in range(SEEDS):
        X, y = simulate(np.random.default_rng(seed))
        result = gpuks.screen(X[train], y[train], correction="none")
        kept.append(set(result.selected.tolist()))
        curves.append([profile(own[train], y[train], own[test], y[test]) for own in (X, result.transform(X))])
    curves = np.array(curves)  # (seeds, models, measures, cutoffs)
    with figure("twelve_variables", 2) as axes:
        for measure, (ax, name) in enumerate(zip(axes, ("MCC", "accuracy"), strict=True)):
            draw_band(ax, CUTOFFS, curves[:, 0, measure], "all twelve")
            draw_band(ax, CUTOFFS, curves[:, 1, measure], "screened", linestyle="--")
            ax.set(xlabel="probability cutoff", ylabel=f"test {name}")
        axes[0].legend()
    peaks, best = curves.max(axis=3), CUTOFFS[curves[:, :, 0].argmax(axis=2)]
    rows = [
        ["Peak MCC", "about 0.91", *(mean_and_error(own, 3) for own in peaks[:, :, 0].T)],
        ["Peak accuracy, %", "about 95.5", *(mean_and_error(100 * own) for own in peaks[:, :, 1].T)],
        ["Cutoff at the peak MCC", "0.6 to 0.7", *(mean_and_error(own, 2) for own in best.T)],
    ]
    shares = ", ".join(f"X{j + 1} in {sum(j in own for own in kept)}" for j in sorted(ACTIVE))
    return f"""
A logistic regression predicts a class from twelve columns, X1 to X12, of which four matter. There are 10,000 rows,
which are screened at 0.05 with no correction, and {SEEDS} seeds. The paper does not give its split into training and test
rows, or the parameters of the mixtures from which some columns are drawn. We train on 7,000 rows and test on 3,000, and use Exp(1) (rate 2 for the second exponential of X8),
Laplace(0, 1) and Beta(2, 2). The mixtures are all noise columns.

The paper keeps exactly X1, X4, X5 and X10. That happens in {sum(own == ACTIVE for own in kept)} of our {SEEDS} runs. We keep
{shares} of them, and {mean_and_error([len(own - ACTIVE) for own in kept], 2)} noise columns a run, where 0.4 is expected. X10 adds
a variance of 1/12 to a score whose variance is 76, so finding it is partly luck.

{table(["", "Paper, both models", "Ours, all twelve", "Ours, screened"], rows)}

As in the paper, screening costs nothing, and the peak lies above a cutoff of 0.5: the linear model misses the term
X1², which is skewed, so its probabilities are not calibrated. The SD of one draw's peak MCC is {peaks[:, 1, 0].std(ddof=1):.3f}.

![MCC and accuracy against the cutoff](images/twelve_variables.png)
"""
