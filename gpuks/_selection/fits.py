"""How well a classifier tells the groups apart from a few columns."""

from typing import Any, NamedTuple

import numpy as np

# A classifier memorises if a column of noise takes this share off its loss, beyond what a linear one would gain.
MEMORISED_SHARE = 0.1
FOLDS = 3
# A value is far out if it lies this many interquartile ranges beyond a quartile.
FENCE = 3.0
# The default fit stops once no coefficient moves the mean loss faster than this.
GRADIENT = 3e-4


class Fit(NamedTuple):
    probabilities: np.ndarray  # (rows, groups)
    loss: float  # the mean of minus the log of the probability of the row's own group
    coefficients: np.ndarray | None = None  # of the default classifier


def standardised(column: np.ndarray) -> np.ndarray:
    """With a mean of zero and a variance of one, after far outliers are pulled in. A missing cell gets the mean.

    The fences are set by the distinct values, so that a sparse column's zeros do not make outliers of all others.
    """
    present, out = column == column, np.zeros(column.size)
    values, distinct = column[present], np.unique(column[np.isfinite(column)])
    if distinct.size < 2:
        values = np.unique(values, return_inverse=True)[1].astype(float)
    else:
        scale = np.abs(distinct).max()
        low, high = np.quantile(distinct / scale, [0.25, 0.75])
        values = np.clip(values / scale, low - FENCE * (high - low), high + FENCE * (high - low))
    values = (values - values.min()) / (np.ptp(values) or 1)
    out[present] = (values - values.mean()) / (values.std() or 1)
    return out


def logistic_regression(columns: np.ndarray, labels: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the (groups, 1 + columns) coefficients, for the loss of scikit-learn's LogisticRegression.

    A search makes a hundred small fits, of which that class's checks would take most of the time.
    """
    from scipy.optimize import minimize

    n, penalised = labels.size, np.arange(start.shape[1]) > 0
    inputs, own = np.vstack([np.ones(n), columns.T]), (labels, np.arange(n))

    def probabilities(coefficients: np.ndarray) -> np.ndarray:
        odds = coefficients @ inputs
        odds = np.exp(np.maximum(odds - odds.max(axis=0), -500))
        return odds / odds.sum(axis=0)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        residuals, slopes = probabilities(flat.reshape(start.shape)), flat.reshape(start.shape) * penalised
        value = np.vdot(slopes, slopes) / 2 - np.log(residuals[own]).sum()
        residuals[own] -= 1
        return value / n, (residuals @ inputs.T + slopes).ravel() / n

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"gtol": GRADIENT, "maxiter": 200})
    return probabilities(found.x.reshape(start.shape)).T, found.x.reshape(start.shape)


def check_classifier(estimator: Any) -> None:
    from sklearn.base import ClusterMixin, DensityMixin

    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise TypeError(f"estimator must be a scikit-learn classifier, such as LogisticRegression(); got {estimator!r}")
    if isinstance(estimator, DensityMixin | ClusterMixin):
        raise TypeError(f"{type(estimator).__name__} does not learn from labels; estimator must be a classifier")
    if not hasattr(estimator, "predict_proba"):
        raise TypeError(
            f"{type(estimator).__name__} gives no probabilities (it has no predict_proba), and the search scans their "
            "residuals; choose a classifier that does, or wrap this one in CalibratedClassifierCV"
        )


def with_coded_weights(estimator: Any, labels: list[Any]) -> Any:
    """The classifier is given the groups' codes, so any weights by label must go by code."""
    from sklearn.base import clone

    model, codes = clone(estimator), {label: code for code, label in enumerate(labels)}
    for name, weights in model.get_params().items():
        if name.endswith("class_weight") and isinstance(weights, dict):
            if (unknown := weights.keys() - codes) and codes.keys() - weights:
                raise ValueError(f"the estimator's {name} names {unknown.pop()!r}, which is none of the labels")
            model.set_params(**{name: {code: weights.get(label, 1) for label, code in codes.items()}})
    return model


class Fitter:
    """By default a logistic regression on standardised columns, which starts from the fit before."""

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
        return standardised(column) if self._estimator is None else column

    def _scored(self, probabilities: np.ndarray, coefficients: np.ndarray | None = None) -> Fit:
        """No row costs more than one in ten times the rows would, so a single zero does not decide."""
        own = probabilities[np.arange(self._labels.size), self._labels]
        return Fit(probabilities, float(-np.log(np.maximum(own, 0.1 / own.size)).mean()), coefficients)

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
        start = np.log(self._shares)[:, None] if before.coefficients is None else before.coefficients
        return self._scored(*logistic_regression(columns, self._labels, np.pad(start, [(0, 0), (0, 1)])))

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
