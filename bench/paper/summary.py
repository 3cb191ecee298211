"""Means with standard errors, classifier profiles, and figures."""

from contextlib import contextmanager

import numpy as np
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench.report import DOCS

CUTOFFS = np.linspace(0.01, 0.99, 99)


def standard_error(runs):
    """Seeds are along the first axis."""
    return np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))


def mean_and_error(runs, digits=1):
    return f"{np.mean(runs):.{digits}f} ± {standard_error(runs):.{digits}f}"


def logistic():
    """Practically unpenalised; scaling only helps the solver."""
    return make_pipeline(StandardScaler(), LogisticRegression(C=1e4, max_iter=300))


def profile(train, y_train, test, y_test):
    """(2, cutoffs): the test MCC and accuracy of a logistic model. Without columns it predicts a half."""
    chance = logistic().fit(train, y_train).predict_proba(test)[:, 1] if train.shape[1] else np.full(len(test), 0.5)
    predicted = chance > CUTOFFS[:, None]
    covariance = (predicted & y_test).mean(axis=1) - predicted.mean(axis=1) * y_test.mean()
    spread = predicted.std(axis=1) * y_test.std()
    return np.array([covariance / np.where(spread > 0, spread, 1), (predicted == y_test).mean(axis=1)])


def draw_band(ax, x, runs, label, **style):
    mean, error = np.mean(runs, axis=0), standard_error(runs)
    (line,) = ax.plot(x, mean, label=label, **style)
    ax.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)


@contextmanager
def figure(name, panels=1, **options):
    page = Figure(figsize=(1 + 4 * panels, 3.4), layout="constrained")
    yield page.subplots(1, panels, **options)
    page.savefig(DOCS / "images" / f"{name}.png", dpi=90)
