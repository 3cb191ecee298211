"""Selectors compared by cross-validation: `python -m bench.methods DATA` rewrites those tables in docs/panels.md.

DATA is a folder with pbmc/pbmc4k.h5ad, khan/Khan_xtrain.csv and Khan_ytrain.csv, and riboflavin/riboflavin.csv.gz.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets, feature_selection, metrics, model_selection
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpuks
from bench.report import describe_machine, ratio, replace_section, seconds, table, timed

PANEL = 10
SIMULATIONS, SIMULATED_SHAPE, ACTIVE = 20, (200, 500), 4


def pbmc(folder):
    """Log-normalised, the 3,000 genes seen most often."""
    import anndata

    adata = anndata.read_h5ad(folder / "pbmc/pbmc4k.h5ad")
    counts = adata.X.tocsr()
    often = np.sort(np.argsort(-counts.getnnz(axis=0), kind="stable")[:3000])
    logs = np.log1p(1e4 * counts[:, often].toarray() / np.asarray(counts.sum(axis=1)))
    return logs, adata.obs["cluster"].to_numpy(str)


def khan(folder):
    X, labels = (pd.read_csv(folder / f"khan/Khan_{part}train.csv") for part in "xy")
    return X.to_numpy(float), labels.iloc[:, -1].to_numpy()


def _best(scores, count=PANEL):
    return np.argsort(-np.nan_to_num(scores, nan=-np.inf), kind="stable")[:count]


def _mrmr(X, labels):
    import mrmr

    return mrmr.mrmr_classif(pd.DataFrame(X), pd.Series(labels), PANEL, show_progress=False)


def _l1(X, labels):
    """The penalty is eased until ten columns have a coefficient, and those with the largest count."""
    scaled, indicators = StandardScaler().fit_transform(X), pd.get_dummies(labels).to_numpy()
    model = LogisticRegression(l1_ratio=1, solver="saga", C=1.0, warm_start=True, tol=3e-3, random_state=0)
    strength = 1 / np.abs(scaled.T @ indicators).max()
    while True:
        strength *= 1.15
        sizes = np.linalg.norm(model.set_params(C=strength).fit(scaled, labels).coef_, axis=0)
        if np.count_nonzero(sizes) >= PANEL:
            return _best(sizes)


CLASSIFYING = {
    "`screen_iterative`": lambda X, labels: gpuks.screen_iterative(X, labels, PANEL).selected,
    "`top_k`": lambda X, labels: gpuks.screen(X, labels, top_k=PANEL).selected,
    '`top_k`, `compare="rest"`': lambda X, labels: gpuks.screen(X, labels, top_k=PANEL, compare="rest").selected,
    "F-test": lambda X, labels: _best(feature_selection.f_classif(X, labels)[0]),
    "mrmr-selection": _mrmr,
    "L1 logistic regression": _l1,
}


def _distance_correlations(X, y):
    import dcor

    return np.array([dcor.distance_correlation(column, y, method="naive") for column in X.T])


REGRESSING = {
    "Fused filter": lambda X, y: gpuks.screen_continuous(X, y, top_k=1).statistic,
    "F-test": lambda X, y: feature_selection.f_regression(X, y)[0],
    "Distance correlation": _distance_correlations,
}
# Each of the first ACTIVE columns matters.
TARGETS = {
    "Linear, normal noise": lambda X, rng: X.sum(axis=1) + rng.normal(size=len(X)),
    "Linear, Cauchy noise": lambda X, rng: X.sum(axis=1) + rng.standard_cauchy(len(X)),
    "The exponential of that": lambda X, rng: np.exp((X.sum(axis=1) + rng.standard_cauchy(len(X))).clip(-50, 50)),
    "Sum of squares, Cauchy noise": lambda X, rng: 2 * (X**2).sum(axis=1) + rng.standard_cauchy(len(X)),
    "Two columns set the mean, two the spread": lambda X, rng: (
        X[:, 0] + X[:, 1] + np.exp(X[:, 2] + X[:, 3]) * rng.normal(size=len(X))
    ),
}


def panel_scores(select, X, labels, repeats):
    """For each fold, the MCC of a logistic regression on its panel, and the seconds that choosing took."""
    folds, found = model_selection.RepeatedStratifiedKFold(n_splits=3, n_repeats=repeats, random_state=0), []
    for train, test in folds.split(X, labels):
        time, panel = timed(select, X[train], labels[train])
        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        model.fit(X[train][:, panel], labels[train])
        found.append((metrics.matthews_corrcoef(labels[test], model.predict(X[test][:, panel])), time))
    return np.array(found).T


def _mean(values, digits=3, test_share=0.0):
    """Folds overlap, so their variance gets the correction of Nadeau and Bengio."""
    error = np.sqrt(np.var(values, ddof=1) * (1 / len(values) + test_share / (1 - test_share)))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def _with_best_in_bold(cells):
    best = max(float(cell.split()[0]) for cell in cells)
    return [f"**{cell}**" if float(cell.split()[0]) == best else cell for cell in cells]


def panels(folder):
    studies = {
        "pbmc": (*pbmc(folder), 2),
        "Khan": (*khan(folder), 3),
        "digits": (*datasets.load_digits(return_X_y=True), 3),
    }
    for select in CLASSIFYING.values():
        select(*(own[::3] for own in studies["digits"][:2]))
    found = {name: [panel_scores(select, *study) for select in CLASSIFYING.values()] for name, study in studies.items()}
    scores = [_with_best_in_bold([_mean(own[0], test_share=1 / 3) for own in column]) for column in found.values()]
    times = dict(zip(CLASSIFYING, (np.median(own[1]) for own in found["pbmc"]), strict=True))
    rows = zip(CLASSIFYING, *scores, map(seconds, times.values()), strict=True)
    return (
        f"{table(['Ten columns by', *studies, 'Time on pbmc'], rows)}\n\n"
        "Each score is the Matthews correlation of a logistic regression on the ten standardised columns. It is "
        "cross-validated in three stratified folds, with the columns chosen anew in each. That is repeated twice for "
        "pbmc and three times for the others, and the standard errors allow for the overlap of the folds. For the L1 "
        "regression, the penalty is lowered until ten columns have a coefficient. On pbmc, "
        "mrmr-selection takes "
        f"{ratio(times['mrmr-selection'] / times['`screen_iterative`'])} the time of `screen_iterative`.\n\n"
        "- pbmc: 2,170 cells in 12 clusters, the 3,000 genes seen most often, log-normalised. The counts are 10x "
        "Genomics' PBMC 4k, and the clusters those of Young and Behjati's SoupX, which were found from the same "
        "counts.\n"
        "- Khan: 63 tumours of 4 types by 2,308 genes, from Khan et al. (2001), as in the ISLP package.\n"
        "- digits: 1,797 images of 64 pixels, as shipped with scikit-learn.\n\n"
        f"Written by `python -m bench.methods DATA` on {describe_machine('scikit-learn', 'mrmr-selection', 'dcor')}."
    )


def _explained(score, X, y):
    found = []
    for train, test in model_selection.RepeatedKFold(n_splits=5, n_repeats=4, random_state=0).split(X):
        kept = _best(score(X[train], y[train]), 2 * PANEL)
        model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 3, 11))).fit(X[train][:, kept], y[train])
        found.append(1 - metrics.mean_squared_error(y[test], model.predict(X[test][:, kept])) / y.var())
    return found


def _recovered(score, target):
    found = []
    for rng in map(np.random.default_rng, range(SIMULATIONS)):
        X = rng.normal(size=SIMULATED_SHAPE)
        found.append(np.count_nonzero(_best(score(X, target(X[:, :ACTIVE], rng))) < ACTIVE))
    return found


def targets(folder):
    frame = pd.read_csv(folder / "riboflavin/riboflavin.csv.gz", index_col=0)
    X, y = frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()
    rows = [
        ["riboflavin", *_with_best_in_bold([_mean(_explained(own, X, y), 2, 1 / 5) for own in REGRESSING.values()])]
    ]
    for name, target in TARGETS.items():
        rows.append([name, *_with_best_in_bold([_mean(_recovered(own, target), 2) for own in REGRESSING.values()])])
    return (
        f"{table(['Target', *REGRESSING], rows)}\n\n"
        "For riboflavin (71 samples by 4,088 genes, from Bühlmann, Kalisch and Meier, 2014), the score is the share of "
        "the variance that ridge regression on the top 20 genes explains. It is cross-validated in five folds, with "
        "the genes chosen anew in each, and repeated four times. "
        f"For the simulated targets, it is how many of the {ACTIVE} columns that matter are among the top "
        f"{PANEL}, of {SIMULATED_SHAPE[1]} normal columns with {SIMULATED_SHAPE[0]} rows, over {SIMULATIONS} seeds. "
        "Each has its standard error."
    )


def main():
    sections = {"panels": ("Panels compared", panels), "targets": ("Continuous targets compared", targets)}
    parser = argparse.ArgumentParser(prog="python -m bench.methods", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", choices=sections)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # of constant pixels and small clusters
    for heading, measure in [sections[args.only]] if args.only else sections.values():
        body = measure(args.data)
        print(f"## {heading}\n\n{body}\n", flush=True)
        replace_section("panels.md", heading, body, before="Where gpuks loses")


if __name__ == "__main__":
    main()
