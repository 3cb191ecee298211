"""The screens as scikit-learn selectors and as score functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpuks._calls.ks_test import ks_test
from gpuks._calls.results import reduced
from gpuks._calls.screen import screen
from gpuks._calls.screen_continuous import screen_continuous
from gpuks._calls.screen_iterative import IterativeResult, search_panel
from gpuks._engine.settings import Settings
from gpuks._inputs.kinds import is_device_sparse, is_on_device
from gpuks._options import (
    BackendName,
    Compare,
    Correction,
    Labels,
    MatrixLike,
    Method,
    NanPolicy,
    Seed,
    Threshold,
    read_seed,
)
from gpuks._public import public


def _is_on_gpu(X: Any) -> bool:
    """scikit-learn's validation refuses such a matrix."""
    return is_on_device(X) or is_device_sparse(X)


@public
def ks_classif(X: MatrixLike, y: Labels, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values of `ks_test`, for `SelectKBest` and its kin. Options go to `ks_test`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.feature_selection import SelectKBest
    >>> SelectKBest(ks_classif, k=2).fit(*load_iris(return_X_y=True)).get_support(indices=True)
    array([2, 3])
    """
    result = ks_test(X, y, **options)
    return result.statistic.copy(), result.pvalue.copy()


@public
def ks_regression(X: MatrixLike, y: Labels, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values of `screen_continuous`, for `SelectKBest` and its kin. Options go to that call.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.feature_selection import SelectKBest
    >>> SelectKBest(ks_regression, k=2).fit(*load_diabetes(return_X_y=True)).get_support(indices=True)
    array([2, 8])
    """
    result = screen_continuous(X, y, **{"correction": "none", **options})
    return result.statistic.copy(), result.pvalue.copy()


class _Selector(SelectorMixin, BaseEstimator):
    """What the selectors share: scikit-learn's checks around a call whose result has `selected`."""

    nan_policy: NanPolicy

    def _fit(self, X: MatrixLike, y: Labels, call: Callable[[MatrixLike, Labels], Any]) -> None:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if _is_on_gpu(X):
            self.result_ = call(X, y)
            names = self.result_.feature_names
            self.n_features_in_ = names.size
            self.__dict__.pop("feature_names_in_", None)
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = names.copy()
            return
        checked = validate_data(self, X, accept_sparse=("csc", "csr"), ensure_all_finite=False, ensure_min_samples=2)
        # A frame is screened as it came, since validation casts its columns to one type.
        self.result_ = call(X if hasattr(X, "columns") else checked, y)

    def transform(self, X: MatrixLike) -> Any:
        """Reduce `X` to the selected features, whatever their values. A matrix on a GPU stays there."""
        if not _is_on_gpu(X):
            with config_context(assume_finite=True):
                return super().transform(X)
        check_is_fitted(self, "result_")
        return reduced(X, self.result_.feature_names, np.sort(self.result_.selected))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "result_")
        return np.isin(np.arange(self.n_features_in_), self.result_.selected)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@public
class KSSelector(_Selector):
    """A scikit-learn selector that keeps the features that `screen` keeps. Its parameters are those of `screen`.

    Unlike most estimators it accepts infinities, which count as the highest and lowest values.

    Attributes
    ----------
    scores_ : ndarray of shape (p,)
        The statistics.
    pvalues_ : ndarray of shape (p,)
        Their uncorrected p-values, which are NaN under a threshold or `top_k`.
    result_ : ScreenResult
        The whole result of the screen.
    n_features_in_, feature_names_in_
        The number of columns that `fit` saw, and their names if they had any.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True, as_frame=True)
    >>> KSSelector(top_k=2).fit(X, y).get_feature_names_out().tolist()
    ['petal length (cm)', 'petal width (cm)']
    """

    # What a selector gets that was stored before it had these parameters.
    compare: Compare = "pairs"
    centre: bool = False
    min_effect: float = 0.0

    def __init__(
        self,
        *,
        centre: bool = False,
        compare: Compare = "pairs",
        min_effect: float = 0.0,
        alpha: float = 0.05,
        correction: Correction = "bh",
        threshold: Threshold = None,
        top_k: int | None = None,
        label_error: float = 0.0,
        method: Method = "auto",
        n_permutations: int = 9999,
        random_state: Seed = 0,
        nan_policy: NanPolicy = "raise",
        backend: BackendName = "auto",
        n_jobs: int | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.centre = centre
        self.compare = compare
        self.min_effect = min_effect
        self.alpha = alpha
        self.correction = correction
        self.threshold = threshold
        self.top_k = top_k
        self.label_error = label_error
        self.method = method
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.nan_policy = nan_policy
        self.backend = backend
        self.n_jobs = n_jobs
        self.max_memory = max_memory
        self.progress = progress

    def fit(self, X: MatrixLike, y: Labels, *, strata: Labels = None, subjects: Labels = None) -> "KSSelector":
        """Screen `X` by the class labels `y`.

        In a pipeline, `strata` and `subjects` arrive by metadata routing, if you ask for them with `set_fit_request`.
        """
        self._fit(X, y, partial(screen, strata=strata, subjects=subjects, **self.get_params()))
        self.scores_, self.pvalues_ = self.result_.statistic, self.result_.pvalue
        return self


@public
class IterativeKSSelector(_Selector):
    """A scikit-learn selector that keeps the features that `screen_iterative` chooses, and takes its parameters.

    Without `n_features` it chooses ten, or as many as are usable. Like any selector, `transform` keeps the columns in
    their input order.

    Attributes
    ----------
    selected_ : ndarray of int
        The numbers of the chosen columns, in the order in which they were chosen.
    scores_ : ndarray
        How much each of those lowered the classifier's loss.
    result_ : IterativeResult
        The whole result of the search.
    n_features_in_, feature_names_in_
        The number of columns that `fit` saw, and their names if they had any.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True, as_frame=True)
    >>> IterativeKSSelector(2).fit(X, y).get_feature_names_out().tolist()
    ['alcohol', 'flavanoids']
    """

    def __init__(
        self,
        n_features: int | None = None,
        estimator: Any = None,
        *,
        include: Any = None,
        random_state: Seed = 0,
        nan_policy: NanPolicy = "raise",
        backend: BackendName = "auto",
        n_jobs: int | None = None,
        max_memory: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.n_features = n_features
        self.estimator = estimator
        self.include = include
        self.random_state = random_state
        self.nan_policy = nan_policy
        self.backend = backend
        self.n_jobs = n_jobs
        self.max_memory = max_memory
        self.progress = progress

    def _search(self, X: MatrixLike, y: Labels) -> IterativeResult:
        settings = Settings(self.nan_policy, self.backend, self.n_jobs, self.max_memory, self.progress)
        return search_panel(X, y, self.n_features, self.estimator, self.include, read_seed(self.random_state), settings)

    def fit(self, X: MatrixLike, y: Labels) -> "IterativeKSSelector":
        """Choose columns of `X` by the class labels `y`."""
        self._fit(X, y, self._search)
        self.selected_, self.scores_ = self.result_.selected, self.result_.scores
        return self
