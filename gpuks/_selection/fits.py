"""How well a classifier tells the groups apart from a few columns."""

import warnings
from typing import Any, NamedTuple

import numpy as np

# A classifier memorises if a column of noise takes this share off its loss, beyond what a linear one would gain.
MEMORISED_SHARE = 0.1
FOLDS = 3


class Fit(NamedTuple):
    probabilities: np.ndarray  # (rows, groups)
    loss: float  # the mean of minus the log of the probability of the row's own group
    model: Any = None


def normal_scores(column: np.ndarray) -> np.ndarray:
    """The normal quantiles of the midranks, with a variance of one. A missing cell gets the mean."""
    from scipy.special import ndtri

    present, out = column == column, np.zeros(column.size)
    _, places, counts = np.unique(column[present], return_inverse=True, return_counts=True)
    scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())[places]
    out[present] = (scores - scores.mean()) / (scores.std() or 1)
    return out


def check_classifier(estimator: Any) -> None:
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise TypeError(f"estimator must be a scikit-learn classifier, such as LogisticRegression(); got {estimator!r}")
    if not hasattr(estimator, "predict_proba"):
        raise TypeError(
            f"{type(estimator).__name__} gives no probabilities (it has no predict_proba), and the search scans their "
            "residuals; choose a classifier that does, or wrap this one in CalibratedClassifierCV"
        )


class Fitter:
    """By default a logistic regression on normal scores, so that only the order of a column's values counts."""

    def __init__(self, estimator: Any, labels: np.ndarray, seed: int) -> None:
        self._estimator, self._labels, self._shares = estimator, labels, np.bincount(labels) / labels.size
        self._seed, self._folds = seed % 2**31, None
        self.empty = self._scored(np.tile(self._shares, (labels.size, 1)))
        if estimator is not None and np.bincount(labels).min() > 1 and self._memorises():
            self._folds = np.argsort(np.lexsort((np.random.default_rng(seed).random(labels.size), labels))) % FOLDS

    @property
    def holds_out(self) -> bool:
        """Whether each row's probabilities come from a fit without it."""
        return self._folds is not None

    def prepared(self, column: np.ndarray) -> np.ndarray:
        return normal_scores(column) if self._estimator is None else column

    def _scored(self, probabilities: np.ndarray, model: Any = None) -> Fit:
        """No row costs more than one in ten times the rows would, so a single zero does not decide."""
        own = probabilities[np.arange(self._labels.size), self._labels]
        return Fit(probabilities, float(-np.log(np.maximum(own, 0.1 / own.size)).mean()), model)

    def _memorises(self) -> bool:
        noise = np.random.default_rng(self._seed).random((self._labels.size, 1))
        try:
            gain = self.empty.loss - self.fit(noise, self.empty).loss
        except ValueError:
            return False  # it takes no such column, as one for categories may not
        return gain > MEMORISED_SHARE * self.empty.loss + 2 * self._shares.size / self._labels.size

    def _new(self) -> Any:
        """Any randomness that its owner left open gets the call's seed."""
        from sklearn.base import clone

        model = clone(self._estimator)
        unseeded = [
            name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
        ]
        return model.set_params(**dict.fromkeys(unseeded, self._seed))

    def _default_fit(self, columns: np.ndarray, before: Fit) -> Fit:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(tol=1e-3, warm_start=True)
        if before.model is not None:
            model.coef_, model.intercept_ = np.pad(before.model.coef_, [(0, 0), (0, 1)]), before.model.intercept_
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return self._scored(model.fit(columns, self._labels).predict_proba(columns), model)

    def fit(self, columns: np.ndarray, before: Fit) -> Fit:
        """`before` is the fit without the last column."""
        if self._estimator is None:
            return self._default_fit(columns, before)
        if self._folds is None:
            return self._scored(self._new().fit(columns, self._labels).predict_proba(columns))
        probabilities = np.empty(before.probabilities.shape)
        for held in (self._folds == fold for fold in range(FOLDS)):
            probabilities[held] = self._new().fit(columns[~held], self._labels[~held]).predict_proba(columns[held])
        return self._scored(probabilities)
