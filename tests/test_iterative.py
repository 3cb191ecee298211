"""The forward search for a small panel."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.mixture import GaussianMixture
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_info

import gpuks
from bench import methods
from bench.groups import working_bytes
from gpuks._backends.cpu.backend import CpuBackend
from gpuks._engine.progress import StepProgress
from gpuks._selection.fits import logistic_regression
from tests.data import assert_same_result, shared
from tests.emulator.arrays import EmulatedArray, EmulatedSparse

WINE, KINDS = load_wine(return_X_y=True, as_frame=True)


def markers_of_each(rng, n=150, p=24):
    """Counts, in which column g marks group g."""
    labels = np.arange(n) % 4
    return rng.poisson(0.4 + 3 * (labels[:, None] == np.arange(p))).astype(float), labels


def test_each_step_follows_the_definition():
    X, labels, model = np.asarray(WINE / WINE.std()).round(1), np.asarray(KINDS), LogisticRegression(max_iter=999)
    result, chosen, indicators = gpuks.screen_iterative(X, labels, 4, model), [], labels[:, None] == np.arange(3)
    fitted = np.tile(indicators.mean(axis=0), (len(X), 1))
    for step in range(4):
        weights = (indicators - fitted - (indicators - fitted).mean(axis=0)) / indicators.std(axis=0) / len(X)
        gaps = np.array([np.abs((column <= column[:, None]) @ weights).max() for column in X.T])
        shortlist = [j for j in np.argsort(-gaps) if j not in chosen][:10]
        fits = {j: model.fit(X[:, [*chosen, j]], labels).predict_proba(X[:, [*chosen, j]]) for j in shortlist}
        best = min(fits, key=lambda j: log_loss(labels, fits[j]))
        assert (result.selected[step], result.statistic[step]) == (best, pytest.approx(gaps[best]))
        assert result.scores[step] == pytest.approx(log_loss(labels, fitted) - log_loss(labels, fits[best]))
        chosen, fitted = [*chosen, best], fits[best]


def test_the_default_fit_is_scikit_learns_logistic_regression():
    X = np.asarray((WINE - WINE.mean()) / WINE.std())[:, :4]
    found = logistic_regression(X, np.asarray(KINDS), np.zeros((3, 5)))[0]
    np.testing.assert_allclose(found, LogisticRegression(tol=1e-8).fit(X, KINDS).predict_proba(X), atol=5e-3)


def test_a_column_that_matters_only_beside_others_is_found():
    found = 0
    for rng in map(np.random.default_rng, range(10)):
        factor = rng.normal(size=(600, 1))
        X = 0.5 * factor + np.sqrt(0.75) * rng.normal(size=(600, 1000))
        X[:, 3:4] = factor
        labels = rng.random(600) < 1 / (1 + np.exp(-2 * (X[:, :3].sum(axis=1) - 1.5 * X[:, 3])))
        found += {0, 1, 2, 3} <= set(gpuks.screen_iterative(X, labels, 6).selected)
    assert found >= 9
    assert 3 not in gpuks.screen(X, labels, top_k=6).selected


def test_ten_genes_tell_the_pbmc_clusters_apart():
    X, labels = methods.pbmc(shared("data/pbmc").parent)
    assert methods.panel_scores(methods.CLASSIFYING["`screen_iterative`"], X, labels, 1)[0].mean() >= 0.85


@pytest.mark.parametrize("estimator", [None, LogisticRegression(C=0.01)])
def test_copies_and_constant_columns_are_never_chosen(estimator):
    X, labels = markers_of_each(np.random.default_rng(0), p=5)
    wide = np.hstack([np.ones((150, 12)), X, *[X] * 12, -X, np.sqrt(X)])
    assert sorted((gpuks.screen_iterative(wide, labels, 5, estimator).selected - 12) % 5) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="6 features are asked for, but only 5 of the 87 columns are usable"):
        gpuks.screen_iterative(wide, labels, 6, estimator)
    assert gpuks.IterativeKSSelector(estimator=estimator).fit(wide, labels).selected_.size == 5


def test_the_default_is_proof_against_scales_and_outliers():
    expected, X = gpuks.screen_iterative(WINE, KINDS, 4), np.asarray(WINE)
    for changed in (X * 10.0 ** np.linspace(-300, 300, 13), X + 1e6):
        result = gpuks.screen_iterative(changed, KINDS, 4)
        assert result.selected.tolist() == expected.selected.tolist()
        np.testing.assert_allclose(result.scores, expected.scores, atol=2e-3)
    spoilt = X.copy()
    spoilt[0], spoilt[70] = 1e30, -np.inf
    assert gpuks.screen_iterative(spoilt, KINDS, 2).selected.tolist() == expected.selected[:2].tolist()


@pytest.mark.parametrize("estimator", [DecisionTreeClassifier(), RandomForestClassifier(8)])
def test_a_classifier_that_memorises_is_judged_on_held_out_rows(estimator):
    rng, labels = np.random.default_rng(0), np.arange(150) % 3
    X = rng.normal(size=(150, 12)) + 5 * (labels[:, None] == np.arange(12) - 9)
    result = gpuks.screen_iterative(X, labels, 2, estimator)
    assert set(result.selected) <= {9, 10, 11}
    assert "held-out rows" in str(result)
    assert not hasattr(estimator, "classes_")


def test_included_columns_come_first_and_the_result_reads_well():
    with warnings.catch_warnings(action="error"):
        result = gpuks.screen_iterative(WINE, KINDS, 4, include=["ash", 4])
    names = result.to_frame()["feature"].tolist()
    assert names[:2] == ["ash", "magnesium"]
    assert result.transform(WINE[WINE.columns[::-1]]).equals(WINE[names])
    np.testing.assert_allclose(-np.diff(result.log_loss), result.scores[1:])
    assert str(pickle.loads(pickle.dumps(result))).startswith(
        "Kept 4 of 13 features, one at a time, the first 2 as asked."
    )
    assert not hasattr(result, "pvalue")
    selector = gpuks.IterativeKSSelector(4, include=["ash", 4]).fit(WINE, KINDS)
    assert selector.selected_.tolist() == result.selected.tolist()
    np.testing.assert_array_equal(selector.transform(WINE), WINE.iloc[:, np.sort(result.selected)])


def test_missing_cells_and_labels_are_left_out_on_request():
    rng = np.random.default_rng(1)
    X, labels = markers_of_each(rng)
    X[rng.random(X.shape) < 0.1], X[:, 9], labels = np.nan, np.nan, [None, *labels[1:]]
    with pytest.raises(ValueError, match=r"column 0 has \d+ missing values"):
        gpuks.screen_iterative(X[1:], labels[1:], 3)
    result = gpuks.screen_iterative(sparse.csr_array(X), labels, 3, nan_policy="omit")
    assert set(result.selected) < {0, 1, 2, 3}
    assert_same_result(result, gpuks.screen_iterative(X[1:], labels[1:], 3, nan_policy="omit", backend="numpy"))


def test_storage_changes_nothing(tmp_path):
    X, labels = markers_of_each(np.random.default_rng(2))
    expected = gpuks.screen_iterative(X, labels, 4)
    np.save(tmp_path / "X.npy", X)
    anndata.AnnData(sparse.csr_matrix(X)).write_h5ad(tmp_path / "X.h5ad")
    backed = anndata.read_h5ad(tmp_path / "X.h5ad", backed="r")
    stored = [sparse.coo_array(X), pd.DataFrame(X), da.from_array(X, (60, 9)), np.load(tmp_path / "X.npy", "r"), backed]
    for values in stored:
        for budget in (None, 20_000):
            assert_same_result(
                gpuks.screen_iterative(values, labels, 4, max_memory=budget), expected, ["feature_names"]
            )
    backed.file.close()


def test_data_on_a_device_is_sorted_once(emulator):
    X, labels = markers_of_each(np.random.default_rng(3), 60, 6)
    expected = gpuks.screen_iterative(X, labels, 3, backend="numpy")
    with emulator() as driver:
        assert_same_result(gpuks.screen_iterative(EmulatedArray(driver, X), labels, 3, backend="cuda"), expected)
        names = [launch.name for launch in driver.launches]
        assert (names.count("sort_columns"), names.count("weighted_gaps")) == (1, 3)
        on_device = EmulatedSparse(driver, sparse.csr_array(X))
        assert_same_result(gpuks.screen_iterative(on_device, labels, 3, backend="cuda"), expected)


def test_columns_are_sorted_once_if_they_fit_and_stay_sparse(monkeypatch):
    rng, labels, sorted_columns, sort = np.random.default_rng(4), np.arange(2000) % 3, [], CpuBackend.sort
    X = sparse.random_array((2000, 3000), density=0.01, format="csc", random_state=rng)
    monkeypatch.setattr(
        CpuBackend, "sort", lambda self, values: sorted_columns.append(values.shape[1]) or sort(self, values)
    )
    gpuks.screen_iterative(X, labels, 3)
    assert sum(sorted_columns) == 3000
    assert working_bytes(gpuks.screen_iterative, X, labels, n_features=3, max_memory=2_500_000) < 2_500_000
    assert sum(sorted_columns) == 4 * 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_features": 14}, "n_features is 14, but X has only 13"),
        ({"n_features": 0}, "n_features must be at least 1"),
        ({"estimator": LinearSVC()}, "LinearSVC gives no probabilities"),
        ({"estimator": LinearRegression()}, "LinearRegression gives no probabilities"),
        ({"estimator": LogisticRegression}, "must be a scikit-learn classifier"),
        ({"include": "colour"}, "no feature 'colour'"),
        ({"include": [0, 1, 2], "n_features": 2}, "include names 3 columns"),
        ({"include": np.arange(13) < 2}, "not a mask"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuks.screen_iterative(WINE, KINDS, **options)


def test_a_useless_included_column_is_named():
    with pytest.raises(ValueError, match="column 'twice' of include is constant, or a copy"):
        gpuks.screen_iterative(WINE.assign(twice=2 * WINE["ash"]), KINDS, include=["ash", "twice"])


@pytest.mark.parametrize("names", [["b", "a", "c"], [3, 1, 2]])
def test_class_weights_go_by_label(names):
    labels = np.repeat(names, 40)
    X = np.random.default_rng(0).normal(size=(120, 1)) + np.repeat([[0], [1], [2]], 40, axis=0)
    model = LogisticRegression(class_weight={names[1]: 5})
    expected = log_loss(labels, model.fit(X, labels).predict_proba(X))
    assert gpuks.screen_iterative(X, labels, 1, model).log_loss[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="class_weight names 'z', which is none of the labels"):
        gpuks.screen_iterative(X, labels, 1, LogisticRegression(class_weight={"z": 5}))


def test_a_numpy_matrix_is_taken_as_an_array_and_a_mixture_is_refused():
    X, labels = load_wine(return_X_y=True)
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        assert_same_result(gpuks.screen_iterative(np.matrix(X), labels, 2), gpuks.screen_iterative(X, labels, 2))
    with pytest.raises(TypeError, match="GaussianMixture does not learn from labels"):
        gpuks.screen_iterative(X, labels, 2, GaussianMixture())


def test_overlapping_searches_give_blas_its_threads_back():
    """The first to begin ends first, while the second still runs."""
    first_began, second_began, first_ended, seen = threading.Event(), threading.Event(), threading.Event(), []

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def search(began, until):
        class Waiting(LogisticRegression):
            def fit(self, X, y):
                # The fit to noise comes before the search.
                if X.max() > 1:
                    began.set()
                    assert until.wait(120)
                    seen.append(blas_threads())
                return super().fit(X, y)

        return gpuks.screen_iterative(WINE[["alcohol"]], KINDS, 1, Waiting())

    if (before := blas_threads()) <= {1}:
        pytest.skip("BLAS has one thread anyway")
    with ThreadPoolExecutor(2) as callers:
        first = callers.submit(search, first_began, second_began)
        assert first_began.wait(120)
        second = callers.submit(search, second_began, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert (seen, blas_threads()) == ([{1}, {1}], before)


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
def test_the_bar_counts_steps(container, monkeypatch):
    shown, refresh = set(), StepProgress.refresh

    def watch(progress):
        refresh(progress)
        shown.add((progress._bar.n, progress._bar.total, progress._bar.unit))

    monkeypatch.setattr(StepProgress, "refresh", watch)
    gpuks.screen_iterative(container(WINE.to_numpy()), KINDS, 3, progress=True)
    assert shown == {(done, 3, " steps") for done in range(3)}
