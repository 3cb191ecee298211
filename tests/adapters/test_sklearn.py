import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import SelectFdr
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

import gpuks

X, Y = load_breast_cancer(return_X_y=True, as_frame=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "selector",
    [
        *(gpuks.KSSelector(**options) for options in [{}, {"top_k": 1}, {"nan_policy": "omit"}]),
        gpuks.IterativeKSSelector(),
        gpuks.IterativeKSSelector(2, LogisticRegression()),
        gpuks.IterativeKSSelector(1, nan_policy="omit"),
    ],
    ids=repr,
)
def test_every_estimator_check_passes_but_the_one_that_forbids_infinities(selector):
    checks = check_estimator(selector, on_fail=None)
    assert len(checks) > 40
    failed = [check["check_name"] for check in checks if check["status"] not in ("passed", "skipped")]
    assert failed == ["check_estimators_nan_inf"] * (selector.nan_policy == "raise")


@pytest.mark.parametrize("container", [np.array, pd.DataFrame, sparse.csr_matrix])
@pytest.mark.parametrize(
    "selector", [gpuks.KSSelector(top_k=1, backend="numpy"), gpuks.IterativeKSSelector(1, backend="numpy")], ids=repr
)
def test_infinities_are_values_and_nan_is_not(selector, container):
    values, labels = np.column_stack([np.arange(12.0) % 3, [-np.inf, *range(10), np.inf]]), np.arange(12) // 6
    kept = selector.fit_transform(container(values), labels)
    np.testing.assert_array_equal(kept.toarray() if sparse.issparse(kept) else kept, values[:, 1:])
    values[3, 0] = np.nan
    with pytest.raises(ValueError, match='nan_policy="omit"'):
        selector.fit(container(values), labels)


def test_the_selector_keeps_what_screen_keeps():
    selector = gpuks.KSSelector(alpha=1e-20, correction="holm").set_output(transform="pandas")
    expected = gpuks.screen(X, Y, alpha=1e-20, correction="holm")
    pd.testing.assert_frame_equal(selector.fit_transform(X, Y), expected.transform(X))
    np.testing.assert_array_equal([selector.scores_, selector.pvalues_], [expected.statistic, expected.pvalue])


def test_the_score_function_serves_the_pvalue_selectors():
    kept = SelectFdr(gpuks.ks_classif, alpha=0.01).fit(X, Y).get_support(indices=True)
    assert kept.tolist() == gpuks.screen(X, Y, alpha=0.01).selected.tolist()
