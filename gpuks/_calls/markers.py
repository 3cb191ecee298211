"""Each group against the rest, or against a reference group."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calibration.methods import METHOD_NAMES, Calibration
from gpuks._calls.designs import DesignSummary, check_centred_contrasts
from gpuks._calls.results import NOTEBOOK_ROWS, SHOWN, Result, describe_methods, shown, to_frame
from gpuks._engine.contrast_job import Contrasted, ContrastJob
from gpuks._engine.design_jobs import DesignContrastJob
from gpuks._engine.job import Findings, Job
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._groups import Contrasts
from gpuks._inputs.labels import label_list
from gpuks._inputs.sampling import check_testable
from gpuks._options import BackendName, Labels, MarkerCorrection, MatrixLike, Method, NanPolicy, Seed, check_choice
from gpuks._public import public
from gpuks._selection import corrections
from gpuks._selection.floor import why_too_high
from gpuks._selection.power import why_no_marker
from gpuks._selection.rules import evidence, rank
from gpuks._warnings import warn_caller

if TYPE_CHECKING:
    import pandas as pd

ADJUSTED_AT_ONCE = 1 << 14
SHOWN_GROUPS = 12
USUAL_LEVEL = 0.05


class _MethodNames:
    """A field that is held as codes, and becomes text only when it is read."""

    def __get__(self, result: Any, owner: Any = None) -> Any:
        if result is None:
            return self
        if vars(result)["method"].dtype.kind != "U":
            vars(result)["method"] = METHOD_NAMES[vars(result)["method"]]
            result.__post_init__()
        return vars(result)["method"]

    def __set__(self, result: Any, codes: np.ndarray) -> None:
        vars(result)["method"] = codes


def _categorical(names: np.ndarray, places: np.ndarray) -> "pd.Categorical":
    """Names may repeat, or be missing."""
    import pandas as pd

    # Where all names are text, pandas compares them only up to a null character. The None prevents that.
    codes, distinct = pd.factorize(np.append(names, [None]) if names.dtype.kind in "OU" else names)
    return pd.Categorical.from_codes(codes.astype(np.int32)[places].ravel(), pd.Index(distinct, tupleize_cols=False))


@public
@dataclass(frozen=True, repr=False, eq=False)
class MarkersResult(Result):
    """The result of `markers`. Arrays have a line for each of `groups`, in input column order.

    Attributes
    ----------
    groups, group_sizes : ndarray of shape (g,)
        The groups that were tested, which leave out the reference.
    statistic, pvalue, log10_pvalue, method : ndarray of shape (g, p)
        As in `KSResult`.
    sign : ndarray of shape (g, p)
        1 where the group's values are the higher ones at the largest gap, -1 where they are the lower,
        and 0 where there is no gap.
    adjusted_pvalue : ndarray of shape (g, p)
        Corrected over the columns, for each group on its own.
    reference : label or None
    feature_names : ndarray of shape (p,)
    backend : str
    n_present : ndarray of shape (g, p)
        The number of values that the group has in each column. None in a result stored before it was recorded.
    """

    groups: np.ndarray
    group_sizes: np.ndarray
    statistic: np.ndarray
    sign: np.ndarray
    pvalue: np.ndarray
    log10_pvalue: np.ndarray
    method: np.ndarray
    adjusted_pvalue: np.ndarray
    reference: Any
    feature_names: np.ndarray
    backend: str
    n_present: np.ndarray | None = field(default=None, kw_only=True)
    _design: tuple[str, ...] = field(default=(), kw_only=True)  # lines of the summary

    def _method_codes(self, line: Any) -> np.ndarray:
        held = vars(self)["method"][line]
        if held.dtype.kind == "U":
            return np.select([held == name for name in METHOD_NAMES], range(METHOD_NAMES.size)).astype(np.uint8)
        return held

    def _order(self, line: int) -> np.ndarray:
        """A group's columns, from the one in which it is highest to that in which it is lowest."""
        return rank(self.sign[line] * self.statistic[line])

    def _kept(self, lines: Any, alpha: float) -> np.ndarray:
        return corrections.snap_to_level(self.adjusted_pvalue[lines], alpha) <= alpha

    def _leaders(self, line: int, alpha: float) -> np.ndarray:
        """A group's columns by falling statistic, the kept ones first. Against the rest, its higher ones lead."""
        lower = (self.sign[line] <= 0) & (self.reference is None)
        statistic = self.statistic[line]
        return np.lexsort((-statistic, lower, np.isnan(statistic), ~self._kept(line, alpha)))

    def _clearest_lines(self, count: int) -> np.ndarray:
        """So many groups with the smallest p-values, in their own order."""
        return np.sort(rank(evidence(np.fmin.reduce(self.log10_pvalue, axis=1)))[:count])

    def _rows(self, lines: np.ndarray, columns: np.ndarray, places: Any) -> "pd.DataFrame":
        """`places` picks from an array what `lines` and `columns` do, which broadcast together."""
        lines, columns = np.broadcast_arrays(lines, columns)
        numbers = ("statistic", "sign", "pvalue", "adjusted_pvalue", "log10_pvalue")
        table = {
            "group": _categorical(self.groups, lines),
            "feature": _categorical(self.feature_names, columns),
            **{name: getattr(self, name)[places].flatten() for name in numbers},
            "method": _categorical(METHOD_NAMES, self._method_codes(places)),
            "n_present": None if self.n_present is None else self.n_present[places].flatten(),
        }
        return to_frame(table, copy=False)

    def _ranked_rows(self, lines: range, count: int | None = None) -> "pd.DataFrame":
        """The table of these groups, each with its first columns in `_order`."""
        places = np.array(lines)[:, None], np.stack([self._order(line)[:count] for line in lines])
        return self._rows(*places, places)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each group and feature. Those two and the method are categorical."""
        return self._rows(np.arange(self.groups.size)[:, None], np.arange(self.feature_names.size), ...)

    def _leading_rows(self) -> "pd.DataFrame":
        count = min(self.groups.size, SHOWN_GROUPS)
        return self._ranked_rows(range(count), -(-NOTEBOOK_ROWS // count))

    def __str__(self) -> str:
        against = "the rest" if self.reference is None else shown(repr(self.reference))
        methods = sum(
            np.bincount(self._method_codes(line), minlength=METHOD_NAMES.size) for line in range(self.groups.size)
        )
        lines = [
            f"{self.feature_names.size:,} features; {self.groups.size:,} groups, each against {against}.",
            *self._design,
            f"{describe_methods(np.asarray(methods))} Backend: {self.backend}.",
        ]
        for line, group in enumerate(self.groups[:SHOWN_GROUPS]):
            higher = ", ".join(
                shown(self.feature_names[j]) for j in self._order(line)[:SHOWN] if self.sign[line, j] > 0
            )
            lines.append(f"{shown(group)} ({self.group_sizes[line]:,} rows) is highest in: {higher or 'none'}")
        if self.groups.size > SHOWN_GROUPS:
            lines.append(f"... and {self.groups.size - SHOWN_GROUPS:,} more groups")
        return "\n".join(lines)


MarkersResult.method = _MethodNames()  # type: ignore[assignment]


def _code_of_time(labels: np.ndarray, label: Any) -> int | None:
    """Equal dates and durations need not have equal types, units or hashes."""
    import pandas as pd

    if labels.dtype.kind in "mM":
        with suppress(TypeError, ValueError, IndexError):
            time = pd.Timestamp(label) if labels.dtype.kind == "M" else pd.Timedelta(label)
            return int(np.flatnonzero(labels == time.to_numpy())[0])
    return None


def codes_of(study: Study, labels: Iterable[Any], role: str) -> list[int]:
    """A group may also be named by its text, as on the command line and in scanpy."""
    by_label = {label: code for code, label in enumerate(study.labels.tolist())}
    by_text = {str(label): code for label, code in reversed(by_label.items())}
    codes = []
    for label in labels:
        code = by_label.get(label) if isinstance(label, Hashable) else None
        code = by_text.get(str(label)) if code is None else code
        if code is None and (code := _code_of_time(study.labels, label)) is None:
            known = ", ".join(map(repr, label_list(study.labels[:SHOWN_GROUPS])))
            more = ", ..." if study.labels.size > SHOWN_GROUPS else ""
            raise ValueError(f"{role} {label!r} is not among the labels, which are {known}{more}")
        codes.append(code)
    return codes


def choose_contrasts(study: Study, groups: Any, reference: Any) -> Contrasts:
    against = None if reference is None else codes_of(study, [reference], "the reference")[0]
    if isinstance(groups, str) or not (groups is None or hasattr(groups, "__iter__")):
        groups = [groups]
    wanted = range(study.groups.count) if groups is None else codes_of(study, groups, "the group")
    codes = [code for code in dict.fromkeys(wanted) if code != against]
    if not codes:
        raise ValueError("groups names no group to test, apart from the reference")
    return Contrasts(study.groups, np.array(codes), against)


def contrast_job(
    study: Study, contrasts: Contrasts, calibration: Calibration, with_totals: bool = False
) -> Job[Contrasted]:
    if study.sampling is None or study.is_plain:
        return ContrastJob(contrasts, calibration, with_totals)
    check_testable(study.design, study.labels)
    check_centred_contrasts(study, contrasts)
    return DesignContrastJob(study.groups, study.sampling, calibration, contrasts, with_totals)


def describe_contrasts(
    study: Study,
    contrasts: Contrasts,
    calibration: Calibration,
    findings: Findings[Contrasted],
    correction: str,
    level: float = USUAL_LEVEL,
) -> tuple[str, ...]:
    """The summary of a design, if there is one. It warns if no marker could have been found at this level."""
    assert findings.pvalues is not None
    design, pvalue, reason = DesignSummary(study, contrasts), findings.pvalues.pvalue.T, None
    design.warn_of_weaknesses(findings.remarks)
    if study.is_plain:
        reason = why_no_marker(contrasts, study.labels, pvalue, level, correction, calibration)
    elif not any((corrections.adjust(line, correction) <= level).any() for line in pvalue):
        reason = why_too_high(design.floor(calibration), pvalue, level, correction, offers_maxt=False)
    if reason:
        warn_caller(f"no marker can reach a level of {level:g}: {reason}")
    return design.summary(calibration)


def markers_result(
    study: Study, findings: Findings[Contrasted], contrasts: Contrasts, correction: str
) -> MarkersResult:
    """Takes over the findings' arrays."""
    found, pvalues = findings.record, findings.pvalues
    assert pvalues is not None
    sizes, adjusted = study.groups.sizes[contrasts.tested], np.empty(pvalues.pvalue.T.shape)
    step = max(ADJUSTED_AT_ONCE // len(pvalues.pvalue), 1)
    for top in range(0, sizes.size, step):
        adjusted[top : top + step] = corrections.adjust(pvalues.pvalue.T[top : top + step], correction)
    n_present = np.broadcast_to(sizes[:, None].astype(np.int32), adjusted.shape)
    return MarkersResult(
        groups=study.labels[contrasts.tested],
        group_sizes=sizes,
        statistic=found.statistic.T,
        sign=found.sign.T,
        pvalue=pvalues.pvalue.T,
        log10_pvalue=pvalues.log10_pvalue(in_place=True).T,
        method=pvalues.method.T,
        adjusted_pvalue=adjusted,
        n_present=n_present if found.sizes is None else found.sizes.T[contrasts.tested],
        reference=None if contrasts.reference is None else label_list(study.labels)[contrasts.reference],
        feature_names=study.matrix.feature_names,
        backend=findings.backend,
    )


def find_markers(
    study: Study, contrasts: Contrasts, calibration: Calibration, correction: str, level: float
) -> MarkersResult:
    """`level` is the one at which the result will be read."""
    findings = study.run(contrast_job(study, contrasts, calibration))
    design = describe_contrasts(study, contrasts, calibration, findings, correction, level)
    result = markers_result(study, findings, contrasts, correction)
    return replace(result, _design=design) if design else result


@public
def markers(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    reference: Any = None,
    groups: Any = None,
    correction: MarkerCorrection = "bh",
    method: Method = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> MarkersResult:
    """Test each group against all other rows, or against a reference group, from one sort of each column.

    Parameters
    ----------
    strata, subjects, centre
        As in `ks_test`, where the groups are the two sides of each contrast.
    reference : label, optional
        The group to compare with, instead of the rest.
    groups : sequence of labels, optional
        Test only these. Their results are the same as when all are tested.
    correction : {"bh", "by", "holm", "bonferroni", "none"}
    method : {"auto", "exact", "permutation", "bound"}
        "auto" is exact in columns of up to 10,000 rows. In longer ones a test is exact where that is cheap, and
        otherwise gets a proven upper bound or, if its p-value is over 0.1, an "asymptotic" value. With strata or
        subjects it is as in `ks_test`, and so are all other parameters.

    Returns
    -------
    MarkersResult

    Examples
    --------
    >>> X = [[9, 0], [8, 0], [0, 0], [0, 0], [0, 7], [0, 8]]
    >>> result = markers(X, list("aabbcc"))
    >>> result.sign * result.statistic
    array([[ 1. , -0.5],
           [-0.5, -0.5],
           [-0.5,  1. ]])
    """
    check_choice("correction", correction, MarkerCorrection)
    calibration = Calibration.checked(method, n_permutations, random_state, many_contrasts=True)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), strata, subjects, centre)
    return find_markers(study, choose_contrasts(study, groups, reference), calibration, correction, USUAL_LEVEL)
