"""The result of `markers`. It holds little for each test, and works out the rest when that is read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calibration.margins import Margins
from gpuks._calibration.methods import METHOD_NAMES
from gpuks._calls.effects import EFFECTS, Effects, log2_fold_change
from gpuks._calls.min_effect import NO_INTERVAL
from gpuks._calls.results import NOTEBOOK_ROWS, SHOWN, Result, describe_methods, shown, to_frame
from gpuks._options import Scale
from gpuks._public import public
from gpuks._selection import corrections
from gpuks._selection.rules import evidence, rank

if TYPE_CHECKING:
    import pandas as pd

DERIVED_AT_ONCE = 1 << 14
SHOWN_GROUPS = 12
_SIDES = {0: "", 1: ", for higher values only", -1: ", for lower values only"}


def _by_lines(shape: tuple[int, ...], derive: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A few lines at a time, so that nothing else is as large."""
    out, step = np.empty(shape), max(DERIVED_AT_ONCE // shape[1], 1)
    for top in range(0, shape[0], step):
        out[top : top + step] = derive(np.arange(top, min(top + step, shape[0])))
    out.flags.writeable = False
    return out


def _method_names(result: "MarkersResult", held: np.ndarray) -> np.ndarray:
    return held if held.dtype.kind == "U" else METHOD_NAMES[held]


def _adjusted(result: "MarkersResult", held: np.ndarray | str) -> np.ndarray:
    """It is held as the name of its correction."""
    if not isinstance(held, str):
        return held
    return _by_lines(result.pvalue.shape, lambda lines: corrections.adjust(result.pvalue[lines], held))


class _Expanded:
    """A field that is held in a short form until it is read."""

    def __init__(self, name: str, expand: Callable[["MarkersResult", Any], np.ndarray]) -> None:
        self._name, self._expand = name, expand

    def __get__(self, result: Any, owner: Any = None) -> Any:
        if result is None:
            return self
        array = vars(result)[self._name] = self._expand(result, vars(result)[self._name])
        array.flags.writeable = False
        return array

    def __set__(self, result: Any, held: Any) -> None:
        vars(result)[self._name] = held


def _categories(names: np.ndarray) -> "pd.Categorical":
    """Names may repeat, or be missing."""
    import pandas as pd

    # Where all names are text, pandas compares them only up to a null character. The None prevents that.
    codes, distinct = pd.factorize(np.append(names, [None]) if names.dtype.kind in "OU" else names)
    return pd.Categorical.from_codes(codes[: names.size], pd.Index(distinct, tupleize_cols=False))


@public
@dataclass(frozen=True, repr=False, eq=False)
class MarkersResult(Result):
    """The result of `markers`. Its arrays have a line for each of g tested groups, and a column for each of p features.

    The "other side" is what a group was compared with: all other rows, or the reference. The effect sizes, from `auc`
    on, describe the values as they were given, and weigh every row equally whatever the strata and subjects. They are
    None in a result that was saved before release 0.2.0.

    Attributes
    ----------
    groups : ndarray of shape (g,)
        Each line's group. The reference has no line. Under `by`, a group has a line in each subset.
    group_sizes : ndarray of shape (g,)
        The number of rows in each line's group.
    by : ndarray of shape (g,) or None
        Each line's subset.
    statistic, pvalue, log10_pvalue, method : ndarray of shape (g, p)
        As in `KSResult`.
    sign : ndarray of shape (g, p)
        1 if the group has the higher values at the largest gap, -1 if it has the lower, and 0 if there is no gap.
    adjusted_pvalue : ndarray of shape (g, p)
        Corrected for the number of features, separately in each line.
    reference : label or None
        The group that the others were compared with, if any.
    feature_names : ndarray of shape (p,)
        The columns' names, or else their numbers.
    backend : str
        The backend that did the work.
    n_present : ndarray of shape (g, p)
        The number of values that the group has in each column. None in a result saved by the first release.
    auc : ndarray of shape (g, p)
        The chance that a row of the group has a higher value than one of the other side, with ties counting half.
    mean, other_mean : ndarray of shape (g, p)
        The mean of the group, and of the other side.
    nonzero_share, other_nonzero_share : ndarray of shape (g, p)
        The share of the values that are not zero, in the group and on the other side.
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
    by: np.ndarray | None = field(default=None, kw_only=True)
    _notes: tuple[str, ...] = field(default=(), kw_only=True)  # more of them
    _tallies: tuple[Any, ...] | None = field(default=None, kw_only=True)  # of `Effects`, which pickles do not name
    _sign: int = field(default=0, kw_only=True)  # as in `Contrasts`
    _factors: np.ndarray | None = field(default=None, kw_only=True)  # of each line's `Margins`, if it has any

    def __getstate__(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if name not in (*EFFECTS, "_names")}

    @property
    def _effects(self) -> Effects | None:
        return None if self._tallies is None else Effects(*self._tallies)

    @property
    def _is_sparse(self) -> bool:
        return self._effects is not None and self._effects.are_sparse

    def _whole_effect(self, name: str) -> np.ndarray | None:
        effects = self._effects
        return None if effects is None else _by_lines(self.statistic.shape, lambda lines: effects.at(name, lines))

    @cached_property
    def auc(self) -> np.ndarray | None:
        return self._whole_effect("auc")

    @cached_property
    def mean(self) -> np.ndarray | None:
        return self._whole_effect("mean")

    @cached_property
    def other_mean(self) -> np.ndarray | None:
        return self._whole_effect("other_mean")

    @cached_property
    def nonzero_share(self) -> np.ndarray | None:
        return self._whole_effect("nonzero_share")

    @cached_property
    def other_nonzero_share(self) -> np.ndarray | None:
        return self._whole_effect("other_nonzero_share")

    def log2_fold_change(self, scale: Scale) -> np.ndarray:
        """The log2 fold change of each group over the other side, as an array of shape (g, p).

        Parameters
        ----------
        scale : {"linear", "log1p", "log2"}
            The scale that your values are on. "linear" gives log2(mean / other_mean), with 1e-9 added to both if
            either is zero, and NaN for a negative mean. "log1p" gives scanpy's fold change, which first undoes the
            logarithm on each mean. "log2" gives the difference of the means.
        """
        if (effects := self._effects) is None:
            raise ValueError("this result was stored without means, so it has no fold changes; run markers again")

        def derive(lines: np.ndarray) -> np.ndarray:
            return log2_fold_change(effects.at("mean", lines), effects.at("other_mean", lines), scale)

        return _by_lines(self.statistic.shape, derive)

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest plausible value of each statistic in the population, as two arrays.

        Each interval contains its own true value with a chance of at least `confidence_level`, whatever the ties. The
        intervals are not corrected for their number, and are not available with strata or subjects.
        """
        if self._factors is None or (effects := self._effects) is None:
            raise ValueError(NO_INTERVAL)
        margins = Margins.of_contrasts(effects.sizes, effects.other_sizes, self._factors[:, None])
        return margins.interval(self.statistic, confidence_level)

    @property
    def _lines_are(self) -> str:
        return "groups" if self.by is None else "comparisons"

    @cached_property
    def _names(self) -> dict[str, "pd.Categorical"]:
        """Made once, for all parts of a long table."""
        columns = {"group": self.groups, "feature": self.feature_names, "method": METHOD_NAMES, "by": self.by}
        return {column: _categories(names) for column, names in columns.items() if names is not None}

    def _title(self, line: int, spell: Callable[[Any], str] = shown) -> str:
        return spell(self.groups[line]) + ("" if self.by is None else f" in {spell(self.by[line])}")

    def _method_codes(self, line: Any) -> np.ndarray:
        held = vars(self)["method"][line]
        if held.dtype.kind == "U":
            return np.select([held == name for name in METHOD_NAMES], range(METHOD_NAMES.size)).astype(np.uint8)
        return held

    def _order(self, line: int) -> np.ndarray:
        """A group's columns, from the one in which it is highest to that in which it is lowest; under "less", back."""
        return rank((self._sign or 1) * self.sign[line] * self.statistic[line])

    def _kept(self, lines: Any, alpha: float) -> np.ndarray:
        return corrections.snap_to_level(self.adjusted_pvalue[lines], alpha) <= alpha

    def _leaders(self, line: int, alpha: float) -> np.ndarray:
        """A group's columns by falling statistic, the kept ones first. Against the rest, its higher ones lead."""
        lower = (self.sign[line] != (self._sign or 1)) & (self.reference is None)
        statistic = self.statistic[line]
        return np.lexsort((-statistic, lower, np.isnan(statistic), ~self._kept(line, alpha)))

    def _clearest_lines(self, count: int) -> np.ndarray:
        """So many groups with the smallest p-values, in their own order."""
        return np.sort(rank(evidence(np.fmin.reduce(self.log10_pvalue, axis=1)))[:count])

    def _rows(self, lines: np.ndarray, columns: np.ndarray, places: Any) -> "pd.DataFrame":
        """`places` picks from an array what `lines` and `columns` do, which broadcast together."""
        effects = self._effects
        sizes = {} if effects is None else {name: effects.at(name, lines, columns).ravel() for name in EFFECTS}
        lines, columns = np.broadcast_arrays(lines, columns)
        numbers = ("statistic", "sign", "pvalue", "adjusted_pvalue", "log10_pvalue")
        table = {
            "group": self._names["group"][lines.ravel()],
            "feature": self._names["feature"][columns.ravel()],
            **{name: getattr(self, name)[places].flatten() for name in numbers},
            "method": self._names["method"][self._method_codes(places).ravel()],
            "n_present": None if self.n_present is None else self.n_present[places].flatten(),
            **sizes,
            "by": None if self.by is None else self._names["by"][lines.ravel()],
        }
        return to_frame(table, copy=False)

    def _ranked_rows(self, lines: range, count: int | None = None) -> "pd.DataFrame":
        """The table of these groups, each with its first columns in `_order`."""
        places = np.array(lines)[:, None], np.stack([self._order(line)[:count] for line in lines])
        return self._rows(*places, places)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row for each line and feature. Names and the method are categorical."""
        return self._rows(np.arange(self.groups.size)[:, None], np.arange(self.feature_names.size), ...)

    def _leading_rows(self) -> "pd.DataFrame":
        count = min(self.groups.size, SHOWN_GROUPS)
        return self._ranked_rows(range(count), -(-NOTEBOOK_ROWS // count))

    def _heading(self) -> list[str]:
        against = "the rest" if self.reference is None else shown(repr(self.reference))
        methods = sum(
            np.bincount(self._method_codes(line), minlength=METHOD_NAMES.size) for line in range(self.groups.size)
        )
        tested = f"{self.groups.size:,} groups, each against {against}"
        if self.by is not None:
            subsets = len(set(self.by.tolist()))
            tested = f"{self.groups.size:,} comparisons with {against}, within {subsets:,} subset{'s' * (subsets > 1)}"
        return [
            f"{self.feature_names.size:,} features; {tested}{_SIDES[self._sign]}.",
            *self._design,
            *self._notes,
            f"{describe_methods(np.asarray(methods))} Backend: {self.backend}.",
        ]

    def __str__(self) -> str:
        lines, sign, extreme = self._heading(), self._sign or 1, "lowest" if self._sign < 0 else "highest"
        for line in range(min(self.groups.size, SHOWN_GROUPS)):
            names = ", ".join(
                shown(self.feature_names[j]) for j in self._order(line)[:SHOWN] if self.sign[line, j] == sign
            )
            lines.append(f"{self._title(line)} ({self.group_sizes[line]:,} rows) is {extreme} in: {names or 'none'}")
        if self.groups.size > SHOWN_GROUPS:
            lines.append(f"... and {self.groups.size - SHOWN_GROUPS:,} more {self._lines_are}")
        return "\n".join(lines)


MarkersResult.method = _Expanded("method", _method_names)  # type: ignore[assignment]
MarkersResult.adjusted_pvalue = _Expanded("adjusted_pvalue", _adjusted)  # type: ignore[assignment]
