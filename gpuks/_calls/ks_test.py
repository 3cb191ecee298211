"""The statistic with its p-value."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpuks._calibration.margins import Margins
from gpuks._calibration.methods import METHOD_NAMES, Calibration, PValues
from gpuks._calls.depth import DepthCheck, Judged
from gpuks._calls.designs import DesignSummary, design_job, rest_contrasts, unit_counts
from gpuks._calls.min_effect import NO_INTERVAL, check_study, describe_null
from gpuks._calls.results import NOTEBOOK_ROWS, Result, describe_groups, describe_leaders, describe_methods, to_frame
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Findings, Job
from gpuks._engine.rest_job import RestJob
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._groups import Contrasts, Groups
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.labels import object_array
from gpuks._options import BackendName, Compare, Labels, MatrixLike, Method, NanPolicy, Seed, check_choice
from gpuks._public import public
from gpuks._selection.imbalance import why_imbalanced
from gpuks._selection.rules import evidence, rank
from gpuks._warnings import warn_caller

if TYPE_CHECKING:
    import pandas as pd

Tested = TypeVar("Tested", bound="KSResult")


@public
@dataclass(frozen=True, repr=False, eq=False)
class KSResult(Result):
    """The result of `ks_test`, for p features and r groups. Features are in the order of the input's columns.

    Attributes
    ----------
    statistic : ndarray of shape (p,)
        The largest gap between any two groups' ECDFs. It is NaN if fewer than two groups have values.
    pvalue : ndarray of shape (p,)
        Not corrected for the number of columns.
    log10_pvalue : ndarray of shape (p,)
        Its logarithm, which is still accurate where `pvalue` is so small that it becomes 0.
    method : ndarray of shape (p,)
        How each p-value was found: "exact", "permutation", "bound" or, only if it is over 0.1, "asymptotic".
        It is "none" where there is no p-value.
    pair : ndarray of shape (p, 2)
        The two groups between which the gap lies. The first has the lowest ECDF at `location`, and so the higher
        values. Under compare="rest", one of the two is "rest".
    location : ndarray of shape (p,)
        The smallest value at which the gap is at its largest.
    feature_names : ndarray of shape (p,)
        The columns' names, or else their numbers.
    groups : ndarray of shape (r,)
        The groups' labels.
    group_sizes : ndarray of shape (r,)
        The number of rows in each group.
    backend : str
        The backend that did the work.
    n_present : ndarray of shape (p,)
        The number of values on which each test rests. None in a result that was saved by the first release.
    """

    statistic: np.ndarray
    pvalue: np.ndarray
    log10_pvalue: np.ndarray
    method: np.ndarray
    pair: np.ndarray
    location: np.ndarray
    feature_names: np.ndarray
    groups: np.ndarray
    group_sizes: np.ndarray
    backend: str
    n_present: np.ndarray | None = field(default=None, kw_only=True)
    _compare: Compare = field(default="pairs", kw_only=True)
    _design: tuple[str, ...] = field(default=(), kw_only=True)  # lines of the summary
    _notes: tuple[str, ...] = field(default=(), kw_only=True)  # more of them
    _margins: tuple[np.ndarray, ...] | None = field(default=None, kw_only=True)  # of `Margins`, which no pickle names

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest plausible value of each statistic in the population, as two arrays.

        Each interval contains its own true value with a chance of at least `confidence_level`, whatever the ties. The
        intervals are not corrected for their number, and are not available with strata or subjects.
        """
        if self._margins is None:
            raise ValueError(NO_INTERVAL)
        return Margins(*self._margins).interval(self.statistic, confidence_level)

    def _columns(self) -> dict[str, Any]:
        return {
            "feature": self.feature_names,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "log10_pvalue": self.log10_pvalue,
            "method": self.method,
            "lowest_ecdf": self.pair[:, 0],
            "highest_ecdf": self.pair[:, 1],
            "location": self.location,
            "n_present": self.n_present,
        }

    def _score(self) -> np.ndarray:
        """What columns are ranked by. Under a design many share the smallest p-value, and the statistic decides."""
        if self._compare == "pairs":
            return self.statistic
        return evidence(self.log10_pvalue, self.statistic if self._design else None)

    def _ranking(self) -> np.ndarray:
        return rank(self._score())

    def _contrasted_group(self, column: int) -> int | None:
        """The place in `groups` of the one that this column's test sets against the rest, if it does."""
        groups = self.groups.tolist()
        named = [groups.index(side) for side in self.pair[column].tolist() if side in groups]
        return named[0] if len(named) == 1 else None

    def _leaders(self) -> tuple[str, np.ndarray]:
        """A heading, and the columns in the order in which they are printed."""
        return (
            "Smallest p-values, with their statistics" if self._compare == "rest" else "Largest statistics",
            self._ranking(),
        )

    def _leading_rows(self) -> "pd.DataFrame":
        rows = self._leaders()[1][:NOTEBOOK_ROWS]
        return to_frame({name: column[rows] for name, column in self._columns().items() if column is not None})

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each feature, in input order."""
        return to_frame(self._columns())

    def _summary(self) -> list[str]:
        lines = [f"{self.statistic.size:,} features; {describe_groups(self.groups, self.group_sizes)}", *self._design]
        if self._compare == "rest":
            lines.append("Each group is compared with the rest.")
        lines += self._notes
        if untested := np.count_nonzero(np.isnan(self.statistic)):
            lines.append(f"Features that were not tested, since fewer than two groups have values: {untested:,}.")
        methods = (np.count_nonzero(self.method == name) for name in METHOD_NAMES)
        lines.append(f"{describe_methods(methods)} Backend: {self.backend}.")
        heading, order = self._leaders()
        return [*lines, describe_leaders(heading, self.feature_names, self.statistic, order)]

    def __str__(self) -> str:
        return "\n".join(self._summary())


def job_for_test(groups: Groups, calibration: Calibration, compare: Compare) -> Job[Differences]:
    """For two groups the comparisons agree."""
    if compare == "pairs" or groups.count == 2:
        return GroupJob(groups, calibration)
    return RestJob(Contrasts.all_against_rest(groups), replace(calibration, many_contrasts=True))


def warn_of_imbalance(groups: np.ndarray, sizes: np.ndarray, unit: str, compare: Compare) -> None:
    if compare == "pairs" and (reason := why_imbalanced(groups, sizes, unit)):
        warn_caller(reason)


def ks_result(
    findings: Findings[Differences], feature_names: np.ndarray, groups: np.ndarray, sizes: np.ndarray, compare: Compare
) -> KSResult:
    found = findings.record
    pvalues = (findings.pvalues or PValues.undefined(found.statistic.size)).reshape(-1)
    labels = groups
    if found.pair.max() == groups.size:
        labels = object_array([*groups.tolist(), "all other groups" if "rest" in groups.tolist() else "rest"])
    pair = labels[found.pair]
    if (untested := np.isnan(found.statistic)).any():
        pair = pair.astype(object)
        pair[untested] = None
    return KSResult(
        statistic=found.statistic,
        pvalue=pvalues.pvalue,
        log10_pvalue=pvalues.log10_pvalue(),
        method=METHOD_NAMES[pvalues.method],
        pair=pair,
        location=found.location,
        feature_names=feature_names,
        groups=groups,
        group_sizes=sizes,
        backend=findings.backend,
        n_present=found.n_present,
        _compare=compare,
    )


def annotated(result: Tested, found: Differences, calibration: Calibration, notes: tuple[str, ...] = ()) -> Tested:
    """With lines of its summary, and with its margins, which hold only for labels that are given."""
    return replace(result, _margins=found.margins and tuple(found.margins), _notes=describe_null(calibration) + notes)


@public
def ks_test(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    compare: Compare = "pairs",
    min_effect: float = 0.0,
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> KSResult:
    """Test each column for a difference between the groups' distributions. The p-values allow for ties.

    Parameters
    ----------
    X, labels, strata, subjects, centre
        The data and the study's design, as in `ks_statistic`.
    compare : {"pairs", "rest"}
        "pairs" tests the largest gap between any two groups. Use "rest" if some groups are far smaller than others,
        since their chance gaps would hide real ones. It tests each group against all other rows, and reports the
        comparison with the smallest p-value, which it multiplies by the number of groups.
    min_effect : float
        Test whether the population's statistic is above this, instead of above 0. Use it if there are so many rows
        that any gap is significant. The p-values are then upper bounds, and the rows must be independent.
    method : {"auto", "exact", "permutation", "bound"}
        How p-values are found. Under "auto", one of 0.1 or less is exact, from permutations or a proven upper
        bound, and the result's `method` says which.

        - Two groups are exact up to 100,000 rows in all. Longer columns are treated as in `markers`.
        - More groups are exact if they are small. Otherwise they are permuted, and get the bound if that is at
          most 50 / (n_permutations + 1).
        - With strata or subjects, the test is exact if the labels can be arranged in at most `n_permutations`
          ways, and is otherwise permuted. Smaller p-values than 1 / (n_permutations + 1) are then possible only
          if no subject has several rows in a group.
    n_permutations : int
        The most permutations that a column gets. It stops sooner once 400 of them have reached its statistic, and
        under "auto" it may stop sooner still.
    random_state : int, numpy.random.Generator or None
        The seed of the permutations. None draws a fresh one.
    nan_policy, backend, n_jobs, max_memory, progress, layer
        As in `ks_statistic`.

    Returns
    -------
    KSResult

    Examples
    --------
    Two of the 20 ways to split six values in halves separate them fully:

    >>> ks_test([1, 2, 3, 4, 5, 6], list("aaabbb")).pvalue.round(6)
    array([0.1])
    """
    X = with_layer(X, layer)
    check_choice("compare", compare, Compare)
    calibration = Calibration.checked(method, n_permutations, random_state, min_effect=min_effect)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), strata, subjects, centre)
    check_study(study, calibration)
    job = (
        job_for_test(study.groups, calibration, compare) if study.is_plain else design_job(study, calibration, compare)
    )
    depth = DepthCheck(study, [Judged(study, compare == "rest")])
    findings = study.run(job)
    warn_of_imbalance(study.labels, *unit_counts(study), compare)
    result = ks_result(findings, study.matrix.feature_names, study.labels, study.groups.sizes, compare)
    result = annotated(result, findings.record, calibration, depth.report())
    if study.sampling is None:
        return result
    design = DesignSummary(study, rest_contrasts(study, compare))
    design.warn_of_weaknesses(findings.remarks)
    return replace(result, _design=design.summary(calibration))
