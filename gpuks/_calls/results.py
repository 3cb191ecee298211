"""What all results share: they are frozen, print a summary, and load from any release's pickles."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calibration.methods import METHOD_NAMES
from gpuks._inputs.take import as_two_dimensional, column_names, take_columns

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 5
NOTEBOOK_ROWS = 10
# Control characters, line separators, the marks that reverse the direction of text, and lone surrogates.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Result:
    """Makes a frozen dataclass's arrays read-only, and shows its summary at the prompt."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an earlier release lacked keeps its class's default."""
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return str(self)

    def _leading_rows(self) -> pd.DataFrame | None:
        """The table that a notebook shows under the summary."""
        return None

    def _repr_html_(self) -> str:
        content, table = f"<pre>{html.escape(str(self))}</pre>", self._leading_rows()
        if table is not None:
            cells = table.astype(object).map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else shown(cell))
            content += cells.to_html(index=False)
        # The classes keep MathJax from reading names with dollar signs as formulas.
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def shown(name: object) -> str:
    """A name on one line, with the characters by which it could drive a terminal spelled as Python spells them."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(name))


def describe_groups(groups: np.ndarray, sizes: np.ndarray) -> str:
    listed = ", ".join(f"{shown(group)} ({size:,})" for group, size in zip(groups[:6], sizes, strict=False))
    return f"{sizes.sum():,} rows in {groups.size:,} groups: {listed}{', ...' if groups.size > 6 else ''}"


def describe_methods(counts: Iterable[Any]) -> str:
    """From the number of tests with each method code."""
    named = [f"{count:,} {name}" for name, count in zip(METHOD_NAMES, counts, strict=False) if count and name != "none"]
    return f"P-values: {', '.join(named) or 'none'}."


def describe_leaders(what: str, names: np.ndarray, scores: np.ndarray, ranking: np.ndarray) -> str:
    return f"{what}: " + ", ".join(f"{shown(names[j])} ({scores[j]:.3g})" for j in ranking[:SHOWN])


def to_frame(columns: dict[str, Any], copy: bool = True) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame({name: column for name, column in columns.items() if column is not None}, copy=copy)


def reduced(X: Any, feature_names: np.ndarray, selected: np.ndarray) -> Any:
    """The selected columns of X, by name if both sides have names."""
    names, screened = column_names(X), feature_names.tolist()
    if feature_names.dtype == object and names is not None and names != screened:
        place = {name: j for j, name in enumerate(names)}
        if len(place) < len(names) or len(set(screened)) < len(screened):
            raise ValueError("the columns of X differ from those screened, and repeated names cannot be matched")
        if absent := [screened[j] for j in selected if screened[j] not in place]:
            raise ValueError(f"X has no column {absent[0]!r}, which was selected")
        return take_columns(X, np.array([place[screened[j]] for j in selected], np.intp))
    if (width := as_two_dimensional(X).shape[1]) != len(screened):
        raise ValueError(f"X has {width:,} columns, but {len(screened):,} were screened")
    return take_columns(X, selected.copy())
