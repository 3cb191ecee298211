"""The screen as a scikit-learn selector and as a score function."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_is_fitted, validate_data

from gpuks._calls.ks_test import ks_test
from gpuks._calls.screen import screen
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
class KSSelector(SelectorMixin, BaseEstimator):
    """Keep the features that `screen` keeps. The parameters are those of `screen`.

    Like other estimators it refuses infinities, unless `nan_policy` is "omit" or `X` is on a GPU.

    Attributes
    ----------
    scores_, pvalues_ : ndarray of shape (n_features_in_,)
        The statistics and their uncorrected p-values, which are NaN under a threshold or `top_k`.
    result_ : ScreenResult
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True, as_frame=True)
    >>> KSSelector(top_k=2).fit(X, y).get_feature_names_out().tolist()
    ['petal length (cm)', 'petal width (cm)']
    """

    # What a selector gets that was stored before it had these parameters.
    compare: Compare = "pairs"

    def __init__(
        self,
        *,
        compare: Compare = "pairs",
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
        self.compare = compare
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
        """Screen `X` by the class labels `y`. With metadata routing, `set_fit_request` asks for the other two."""
        if y is None:
            raise ValueError("KSSelector requires y to be passed, but the target y is None")
        options = {"strata": strata, "subjects": subjects, **self.get_params()}
        if _is_on_gpu(X):
            self.result_ = screen(X, y, **options)
            self.scores_, self.pvalues_ = self.result_.statistic, self.result_.pvalue
            self.n_features_in_, names = self.scores_.size, self.result_.feature_names
            self.__dict__.pop("feature_names_in_", None)
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = names.copy()
            return self
        checked = validate_data(self, X, accept_sparse=("csc", "csr"), ensure_all_finite=False, ensure_min_samples=2)
        # A frame is screened as it came, since validation casts its columns to one type.
        result = screen(X if hasattr(X, "columns") else checked, y, **options)
        if self.nan_policy == "raise":
            assert_all_finite(checked, input_name="X")
        self.result_, self.scores_, self.pvalues_ = result, result.statistic, result.pvalue
        return self

    def transform(self, X: MatrixLike) -> Any:
        """Reduce `X` to the selected features. A matrix on a GPU stays there."""
        if not _is_on_gpu(X):
            return super().transform(X)
        check_is_fitted(self, "result_")
        return self.result_.transform(X)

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
