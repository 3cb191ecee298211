"""The lists that are printed under a summary: a screenful of the top features, kept ones first."""

import numpy as np
import pandas as pd

from gpuks._calls.effects import log2_fold_change
from gpuks._calls.markers_result import SHOWN_GROUPS, MarkersResult
from gpuks._calls.results import shown
from gpuks._calls.screen import ScreenResult
from gpuks._calls.screen_iterative import IterativeResult
from gpuks._cli.wording import SMALLEST_FLOAT, log10_adjusted, pvalue_text
from gpuks._options import Scale
from gpuks._selection.rules import rank

LISTED_FEATURES = 10
# Unless told otherwise, the groups of `markers` share so many rows.
SCREENFUL = 24
_SHORT_NAMES = {"log2_fold_change": "log2_fc", "nonzero_share": "nonzero", "other_nonzero_share": "other_nonzero"}


def _lines(table: pd.DataFrame, columns: list[str], log10_pvalue: np.ndarray, correction: str) -> list[str]:
    """The index holds each row's flat place in `log10_pvalue`, from which p-values that underflow are shown."""
    if table.empty:
        return []
    listed = table[[name for name in columns if name in table and table[name].notna().any()]].copy()
    for name in listed.columns.intersection(["by", "group", "feature"]):
        listed[name] = list(map(shown, listed[name]))
    if "pvalue" in listed:
        listed["pvalue"] = list(map(pvalue_text, table["pvalue"], table["log10_pvalue"]))
    if "adjusted_pvalue" in listed:
        # Each group of `markers` is corrected on its own.
        families, logs = np.atleast_2d(log10_pvalue), np.full(len(table), np.nan)
        family, place = np.divmod(table.index.to_numpy(), families.shape[1])
        underflows = table["adjusted_pvalue"].to_numpy() < SMALLEST_FLOAT
        for own in np.unique(family[underflows]):
            rows = underflows & (family == own)
            logs[rows] = log10_adjusted(families[own], correction, place[rows])
        listed["adjusted_pvalue"] = list(map(pvalue_text, table["adjusted_pvalue"], logs))
    listed = listed.rename(columns=_SHORT_NAMES)
    return ["", *listed.to_string(index=False, float_format=lambda value: f"{value:.3g}").split("\n")]


def _contrast(result: ScreenResult, column: int) -> tuple[str, int] | None:
    """The group that a column's test sets against the rest, with the sign that `markers` would give it."""
    if (place := result._contrasted_group(column)) is None:
        return None
    group = result.groups.item(place)
    sign = 1 if result.pair[column, 0] == group else -1
    return str(group), sign if result.statistic[column] > 0 else 0


def top_features(result: ScreenResult, table: pd.DataFrame, count: int | None, correction: str) -> list[str]:
    """`table` is in input order."""
    rows = result._leaders()[1][: LISTED_FEATURES if count is None else count]
    columns = ["feature", "group", "statistic", "sign", "pvalue", "adjusted_pvalue", "selected", "stability"]
    if (table["n_present"] < result.group_sizes.sum()).any():
        columns.append("n_present")
    listed, contrasts = table.iloc[rows], [_contrast(result, j) for j in rows]
    if any(contrasts):
        listed = listed.join(pd.DataFrame([own or ("", "") for own in contrasts], listed.index, ["group", "sign"]))
    return _lines(listed, columns, result.log10_pvalue, correction)


def steps(result: IterativeResult, count: int | None) -> list[str]:
    """Without a count, all of them."""
    return _lines(result.to_frame()[:count], ["step", "feature", "gain", "log_loss"], np.empty(0), "none")


def kept_by_group(result: MarkersResult, counts: np.ndarray) -> str:
    """The end of a sentence that begins with what was kept."""
    groups = result.groups
    few = groups.size <= SHOWN_GROUPS
    lines = range(groups.size) if few else rank(counts)[: min(SHOWN_GROUPS // 2, int(np.count_nonzero(counts)))]
    listed = ", ".join(f"{result._title(line)} {counts[line]:,}" for line in lines)
    if few:
        return f", by group: {listed}"
    total = f": {counts.sum():,} in {np.count_nonzero(counts):,} of the {groups.size:,} {result._lines_are}"
    return f"{total}, most in {listed}" if listed else total


def with_fold_changes(table: pd.DataFrame, scale: Scale | None) -> pd.DataFrame:
    if scale is not None:
        table["log2_fold_change"] = log2_fold_change(table["mean"].to_numpy(), table["other_mean"].to_numpy(), scale)
    return table


def top_markers(
    result: MarkersResult, count: int | None, alpha: float, correction: str, scale: Scale | None
) -> list[str]:
    """So many of every group, or without a count, a screenful from the groups with the smallest p-values."""
    lines = np.arange(result.groups.size)
    if count is None:
        lines = result._clearest_lines(SCREENFUL)
        count = min(SCREENFUL // lines.size, LISTED_FEATURES)
    # A slice that is not copied would keep its group's whole order alive.
    places = lines[:, None], np.stack([result._leaders(line, alpha)[:count].copy() for line in lines.tolist()])
    table = result._rows(*places, places).assign(selected=result._kept(places, alpha).ravel())
    table.index = np.ravel_multi_index(places, result.statistic.shape).ravel()
    columns = ["by", "group", "feature", "statistic", "sign", "pvalue", "adjusted_pvalue", "selected"]
    if result.n_present is not None and (result.n_present.min(axis=1) < result.group_sizes).any():
        columns.append("n_present")
    columns += ["auc", "log2_fold_change"]
    if result._is_sparse:
        columns += ["nonzero_share", "other_nonzero_share"]
    elif scale is None:
        columns += ["mean", "other_mean"]
    text = _lines(with_fold_changes(table, scale), columns, result.log10_pvalue, correction)
    if lines.size < result.groups.size:
        text.append(
            f"These are the {lines.size} of {result.groups.size:,} {result._lines_are} with the smallest p-values. "
            "--show N lists every group, and -o writes the whole table."
        )
    return text
