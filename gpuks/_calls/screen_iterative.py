"""A small panel of columns, each chosen for what it adds to those before it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calls.results import SHOWN, Result, describe_groups, reduced, shown, to_frame
from gpuks._engine.rounds import Round, in_rounds
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.take import column_number, dense_columns
from gpuks._options import BackendName, Labels, MatrixLike, NanPolicy, Seed, check_count, read_seed
from gpuks._public import public
from gpuks._selection.blas import one_blas_thread
from gpuks._selection.fits import Fitter, check_classifier, with_coded_weights
from gpuks._selection.forward import Search, Step
from gpuks._weights import Weights

if TYPE_CHECKING:
    import pandas as pd

# Residuals are scanned as integers on this scale. Their sizes add up to less than 2**16.
RESIDUAL_SCALE = 2**46
DEFAULT_FEATURES = 10


@public
@dataclass(frozen=True, repr=False, eq=False)
class IterativeResult(Result):
    """The result of `screen_iterative`. Its first four arrays have an entry for each step.

    Attributes
    ----------
    selected : ndarray of int
        The numbers of the chosen columns, in the order in which they were chosen.
    scores : ndarray
        Each step's gain, which is how much it lowered `log_loss`.
    log_loss : ndarray
        The classifier's mean log loss after the step, in nats, on the rows that chose the columns.
    statistic : ndarray
        How well the column followed the classifier's errors just before it was chosen: its largest gap in the scan
        of the residuals. This is not its Kolmogorov-Smirnov statistic.
    feature_names : ndarray of shape (p,)
        The names of all the columns, or else their numbers.
    groups, group_sizes, backend
        As in `KSResult`.
    """

    selected: np.ndarray
    scores: np.ndarray
    log_loss: np.ndarray
    statistic: np.ndarray
    feature_names: np.ndarray
    groups: np.ndarray
    group_sizes: np.ndarray
    backend: str
    _n_included: int
    _holds_out: bool

    def transform(self, X: Any) -> Any:
        """The chosen columns of `X`, in their order of entry and in the same kind of container.

        If both `X` and the screened data have column names, columns are found by name.
        """
        return reduced(X, self.feature_names, self.selected)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each step."""
        own = {"gain": self.scores, "log_loss": self.log_loss, "statistic": self.statistic}
        return to_frame(
            {"feature": self.feature_names[self.selected], "step": np.arange(self.selected.size) + 1, **own}
        )

    def _leading_rows(self) -> "pd.DataFrame":
        return self.to_frame()

    def __str__(self) -> str:
        asked = f", the first {self._n_included:,} as asked" if self._n_included else ""
        rows = "held-out rows" if self._holds_out else "these rows"
        steps = zip(self.feature_names[self.selected[: 2 * SHOWN]], self.scores, strict=False)
        return (
            f"Kept {self.selected.size:,} of {self.feature_names.size:,} features, one at a time{asked}.\n"
            "This is a search, and has no p-values; judge the panel on other rows.\n"
            f"{describe_groups(self.groups, self.group_sizes)}\n"
            f"The log loss on {rows} goes from {self.log_loss[0] + self.scores[0]:.3g} to {self.log_loss[-1]:.3g}. "
            f"Backend: {self.backend}.\n"
            f"Gains in order of entry: {', '.join(f'{shown(name)} ({gain:.3g})' for name, gain in steps)}"
            + (", ..." if self.selected.size > 2 * SHOWN else "")
        )


def _included(include: Any, names: np.ndarray) -> list[int]:
    if include is None:
        return []
    listed = list(include) if hasattr(include, "__iter__") and not isinstance(include, str) else [include]
    if any(isinstance(own, bool | np.bool_) for own in listed):
        raise TypeError("include takes columns' names or numbers, not a mask; pass numpy.flatnonzero(mask)")
    return list(dict.fromkeys(column_number(names.tolist(), own) for own in listed))


def search_panel(
    X: MatrixLike, labels: Labels, n_features: int | None, estimator: Any, include: Any, seed: int, settings: Settings
) -> IterativeResult:
    """Without `n_features`, it takes the default or as many columns as are usable."""
    if estimator is not None:
        check_classifier(estimator)
    study = Study(X, labels, settings)
    groups, names = study.groups, study.matrix.feature_names
    included, codes = _included(include, names), groups.codes[groups.rows].astype(np.intp)
    wanted = max(DEFAULT_FEATURES, len(included)) if n_features is None else check_count("n_features", n_features)
    if n_features is not None and wanted > names.size:
        raise ValueError(f"n_features is {wanted:,}, but X has only {names.size:,} feature(s)")
    if len(included) > wanted:
        raise ValueError(
            f"include names {len(included):,} columns, and they count towards n_features, which is {wanted:,}"
        )
    if estimator is not None:
        estimator = with_coded_weights(estimator, study.labels.tolist())
    fitter, backends = Fitter(estimator, codes, seed), []

    def search(one_round: Round) -> list[Step]:
        def scan(weights: np.ndarray) -> np.ndarray:
            table = np.zeros((groups.codes.size, weights.shape[1], 1), np.int64)
            table[groups.rows, :, 0] = np.rint(weights * RESIDUAL_SCALE)
            gaps, backend = one_round(Weights.of(np.arange(len(table)), table))
            backends.append(backend)
            return gaps / RESIDUAL_SCALE

        found = Search(fitter, codes, lambda own: dense_columns(X, own, settings.memory_budget())[groups.rows], scan)
        for column in included:
            if not found.advance(column):
                raise ValueError(f"column {names.item(column)!r} of include is constant, or a copy of an earlier one")
        while len(found.steps) < wanted and found.advance():
            pass
        return found.steps

    with one_blas_thread():
        steps = in_rounds(study, groups, wanted, search)
    if len(steps) < (1 if n_features is None else wanted):
        raise ValueError(
            f"{wanted:,} features are asked for, but only {len(steps):,} of the {names.size:,} columns are usable; "
            "the others are constant, or copies that put the rows in the same order"
        )
    selected, statistic, loss = map(np.array, zip(*steps, strict=True))
    gains = -np.diff(loss, prepend=fitter.empty.loss)
    return IterativeResult(
        selected,
        gains,
        loss,
        statistic,
        names,
        study.labels,
        groups.sizes,
        backends[-1],
        len(included),
        fitter.holds_out,
    )


@public
def screen_iterative(
    X: MatrixLike,
    labels: Labels,
    n_features: int = DEFAULT_FEATURES,
    estimator: Any = None,
    *,
    include: Any = None,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> IterativeResult:
    """Choose a few columns that together tell the groups apart, and do not repeat each other.

    Each round fits a classifier to the columns so far, and scores every column by how well it follows that
    classifier's errors. The classifier is refitted with each of the ten best, and the one that fits best is chosen.
    This is a search, and has no p-values, so judge its result on other rows.

    Parameters
    ----------
    X, labels
        As in `ks_statistic`.
    n_features : int
        How many columns to choose, counting those of `include`. A constant column is never chosen, and neither is
        one that puts the rows in the same order as a chosen one, or in the opposite order.
    estimator : scikit-learn classifier with `predict_proba`, optional
        By default, a logistic regression on standardised columns whose extreme values are pulled in. A classifier
        that can fit pure noise, such as a forest, is judged on held-out rows, in three folds.
    include : names or numbers of columns, optional
        These are chosen first, in this order.
    random_state : int, numpy.random.Generator or None
        The seed for those folds, and for an estimator that has no seed of its own.
    nan_policy : {"raise", "omit"}
        "omit" drops rows without a label. The default classifier replaces a missing cell by its column's mean, and
        any other classifier gets NaN.
    backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    IterativeResult

    Examples
    --------
    Column 1 repeats column 0, and column 2 alone tells "b" from "c":

    >>> rng = np.random.default_rng(0)
    >>> X, labels = rng.normal(size=(300, 20)), np.repeat(["a", "b", "c"], 100)
    >>> X[:100, 0] += 6
    >>> X[:, 1] = X[:, 0] + rng.normal(size=300)
    >>> X[200:, 2] += 2
    >>> screen(X, labels, top_k=2).selected, screen_iterative(X, labels, 2).selected
    (array([0, 1]), array([0, 2]))
    """
    X = with_layer(X, layer)
    settings, count = Settings(nan_policy, backend, n_jobs, max_memory, progress), check_count("n_features", n_features)
    return search_panel(X, labels, count, estimator, include, read_seed(random_state), settings)
