"""The frozen results of `ks_test` and `screen`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._inputs.take import as_two_dimensional, column_names, take_columns
from gpuks._rules import rank

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 5


class Result:
    """Makes a frozen dataclass's arrays read-only, and shows its summary at the prompt."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __repr__(self) -> str:
        return str(self)


def describe_groups(groups: np.ndarray, sizes: np.ndarray) -> str:
    shown = ", ".join(f"{group} ({size:,})" for group, size in zip(groups[:6], sizes, strict=False))
    return f"{sizes.sum():,} rows in {groups.size:,} groups: {shown}{', ...' * (groups.size > 6)}"


def describe_methods(method: np.ndarray) -> str:
    counts = ((name, np.count_nonzero(method == name)) for name in ("exact", "permutation", "bound"))
    return "P-values: " + (", ".join(f"{count:,} {name}" for name, count in counts if count) or "none") + "."


def describe_leaders(what: str, names: np.ndarray, scores: np.ndarray, ranking: np.ndarray) -> str:
    return f"{what}: " + ", ".join(f"{names[j]} ({scores[j]:.3g})" for j in ranking[:SHOWN])


def to_frame(columns: dict[str, Any]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(columns)


@dataclass(frozen=True, repr=False, eq=False)
class KSResult(Result):
    """The result of `ks_test`. Arrays over features are in input column order.

    Attributes
    ----------
    statistic : ndarray of shape (p,)
        The largest gap between any two groups' ECDFs; NaN for a column left with fewer than two groups.
    pvalue, log10_pvalue : ndarray of shape (p,)
        `log10_pvalue` stays finite where `pvalue` underflows.
    method : ndarray of shape (p,)
        "exact", "permutation" or "bound"; "none" where there is no p-value.
    pair : ndarray of shape (p, 2)
        The labels with the lowest and the highest ECDF at `location`.
    location : ndarray of shape (p,)
        The smallest value at which the gap is attained.
    feature_names : ndarray of shape (p,)
        The column names, or their numbers.
    groups, group_sizes : ndarray of shape (r,)
    backend : str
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
        }

    def to_frame(self) -> pd.DataFrame:
        """A pandas frame with one row for each feature, in input order."""
        return to_frame(self._columns())

    def _summary(self) -> list[str]:
        lines = [f"{self.statistic.size:,} features; {describe_groups(self.groups, self.group_sizes)}"]
        if untested := np.count_nonzero(np.isnan(self.statistic)):
            lines.append(f"Not tested, for want of values in two groups: {untested:,} features.")
        lines.append(f"{describe_methods(self.method)} Backend: {self.backend}.")
        return [
            *lines,
            describe_leaders("Largest statistics", self.feature_names, self.statistic, rank(self.statistic)),
        ]

    def __str__(self) -> str:
        return "\n".join(self._summary())


@dataclass(frozen=True, repr=False, eq=False)
class ScreenResult(KSResult):
    """The result of `screen`: a `KSResult` with the selection.

    Attributes
    ----------
    adjusted_pvalue : ndarray of shape (p,)
        Like `pvalue`, all NaN under a threshold or `top_k`.
    selected : ndarray of int
        The kept columns, ascending.
    threshold : float or None
        The number that a kept statistic exceeds; None under the other rules.
    ranking : ndarray of shape (p,)
        Columns by falling statistic, ties by index.
    """

    adjusted_pvalue: np.ndarray
    selected: np.ndarray
    threshold: float | None
    ranking: np.ndarray
    _verdict: str

    def _columns(self) -> dict[str, Any]:
        first = list(super()._columns().items())
        own = {
            "adjusted_pvalue": self.adjusted_pvalue,
            "selected": np.isin(np.arange(self.statistic.size), self.selected),
        }
        return {**dict(first[:3]), **own, "rank": np.argsort(self.ranking) + 1, **dict(first[3:])}

    def _summary(self) -> list[str]:
        return [self._verdict, *super()._summary()]

    def transform(self, X: Any) -> Any:
        """The selected columns of `X`, in the same kind of container: the paper's reduced matrix.

        If both `X` and the screened data have column names, columns are found by name.
        """
        names, screened = column_names(X), self.feature_names.tolist()
        if self.feature_names.dtype == object and names is not None and names != screened:
            place = {name: j for j, name in enumerate(names)}
            if len(place) < len(names) or len(set(screened)) < len(screened):
                raise ValueError("the columns of X differ from those screened, and repeated names cannot be matched")
            if absent := [screened[j] for j in self.selected if screened[j] not in place]:
                raise ValueError(f"X has no column {absent[0]!r}, which was selected")
            return take_columns(X, np.array([place[screened[j]] for j in self.selected], np.intp))
        if (width := as_two_dimensional(X).shape[1]) != len(screened):
            raise ValueError(f"X has {width:,} columns, but {len(screened):,} were screened")
        return take_columns(X, self.selected.copy())
