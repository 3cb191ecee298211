"""Each group against the rest, or against a reference group."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calibration.methods import METHOD_NAMES, Calibration
from gpuks._calls.results import SHOWN, Result, describe_methods, to_frame
from gpuks._engine.contrast_job import Contrasted, ContrastJob
from gpuks._engine.job import Findings
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._groups import Contrasts
from gpuks._options import BackendName, Labels, MarkerCorrection, MatrixLike, Method, NanPolicy, Seed, check_choice
from gpuks._public import public
from gpuks._selection import corrections
from gpuks._selection.rules import rank

if TYPE_CHECKING:
    import pandas as pd

SHOWN_GROUPS = 12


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

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each group and feature."""
        fields = ("statistic", "sign", "pvalue", "adjusted_pvalue", "log10_pvalue", "method")
        n_groups, n_features = self.statistic.shape
        keys = {"group": np.repeat(self.groups, n_features), "feature": np.tile(self.feature_names, n_groups)}
        return to_frame(keys | {name: getattr(self, name).ravel() for name in fields})

    def __str__(self) -> str:
        against = "the rest" if self.reference is None else repr(self.reference)
        lines = [
            f"{self.feature_names.size:,} features; {self.groups.size:,} groups, each against {against}.",
            f"{describe_methods(self.method)} Backend: {self.backend}.",
        ]
        for group, size, score in zip(
            self.groups[:SHOWN_GROUPS], self.group_sizes, self.sign * self.statistic, strict=False
        ):
            higher = ", ".join(str(self.feature_names[j]) for j in rank(score)[:SHOWN] if score[j] > 0)
            lines.append(f"{group} ({size:,} rows) is highest in: {higher or 'none'}")
        return "\n".join(lines + ["..."] * (self.groups.size > SHOWN_GROUPS))


def code_of(study: Study, label: Any, role: str) -> int:
    """A group may also be named by its text, as on the command line and in scanpy."""
    known = study.labels.tolist()
    for candidates, wanted in ((known, label), ([str(each) for each in known], str(label))):
        if wanted in candidates:
            return candidates.index(wanted)
    shown = ", ".join(map(repr, known[:SHOWN_GROUPS])) + ", ..." * (len(known) > SHOWN_GROUPS)
    raise ValueError(f"{role} {label!r} is not among the labels, which are {shown}")


def choose_contrasts(study: Study, groups: Any, reference: Any) -> Contrasts:
    against = None if reference is None else code_of(study, reference, "the reference")
    if isinstance(groups, str) or not (groups is None or hasattr(groups, "__iter__")):
        groups = [groups]
    wanted = range(study.groups.count) if groups is None else [code_of(study, each, "the group") for each in groups]
    codes = [code for code in dict.fromkeys(wanted) if code != against]
    if not codes:
        raise ValueError("groups names no group to test, apart from the reference")
    return Contrasts(study.groups, np.array(codes), against)


def markers_result(
    study: Study, findings: Findings[Contrasted], contrasts: Contrasts, correction: str
) -> MarkersResult:
    gaps, pvalues = findings.record.gaps, findings.pvalues
    assert pvalues is not None
    return MarkersResult(
        groups=study.labels[contrasts.tested],
        group_sizes=study.groups.sizes[contrasts.tested],
        statistic=gaps.statistic.T,
        sign=gaps.sign.T,
        pvalue=pvalues.pvalue.T,
        log10_pvalue=pvalues.log10_pvalue().T,
        method=METHOD_NAMES[pvalues.method.T],
        adjusted_pvalue=np.stack([corrections.adjust(line, correction) for line in pvalues.pvalue.T]),
        reference=None if contrasts.reference is None else study.labels.item(contrasts.reference),
        feature_names=study.matrix.feature_names,
        backend=findings.backend,
    )


@public
def markers(
    X: MatrixLike,
    labels: Labels,
    *,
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
    reference : label, optional
        The group to compare with, instead of the rest.
    groups : sequence of labels, optional
        Test only these. Their results are the same as when all are tested.
    correction : {"bh", "by", "holm", "bonferroni", "none"}
    method : {"auto", "exact", "permutation", "bound"}
        "auto" is exact wherever that is cheap, which includes any column of up to 24,000 rows, and
        gives a tie-aware upper bound elsewhere. All other parameters are as in `ks_test`.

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
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    contrasts = choose_contrasts(study, groups, reference)
    return markers_result(study, study.run(ContrastJob(contrasts, calibration)), contrasts, correction)
