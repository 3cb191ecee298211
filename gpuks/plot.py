"""Pictures of a screen. Each function takes matplotlib axes, or makes them, and returns them."""

import numbers
import re
from typing import Any

import numpy as np

from gpuks._calls.ks_test import KSResult
from gpuks._calls.screen import screen
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._inputs.take import as_two_dimensional, take_columns, to_dense_floats
from gpuks._options import check_count
from gpuks._selection.rules import rank

__all__ = ["ecdf", "pvalues", "ranking"]

# With more groups, only the two that attain the statistic get a colour and a legend entry.
_COLOURED_GROUPS = 8
_LONGEST_NAME = 32
_NAMED_FEATURES = 40
_KEPT, _DROPPED = "tab:blue", "silver"
# Names are never read as mathtext or TeX.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def _new_axes(count: int = 1) -> np.ndarray:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('plots need matplotlib; in a clone of gpuks, run `pip install ".[plot]"`') from error
    across = min(count, 3)
    down = -(-count // across)
    size = (4.4 * across, 3.4 * down) if count > 1 else None
    axes = plt.subplots(down, across, squeeze=False, layout="constrained", figsize=size)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _short(name: Any) -> str:
    text = re.sub(r"[\x00-\x1f\x7f]", " ", str(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _legend(ax: Any, handles: list[Any], names: list[str], **options: Any) -> None:
    """Texts are set afterwards, since a legend would drop a name that starts with an underscore."""
    legend = ax.legend(handles, ["."] * len(names), fontsize="small", framealpha=0.85, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **_PLAIN)


def _column_number(names: list[Any], feature: Any) -> int:
    if feature in names:
        return names.index(feature)
    if isinstance(feature, numbers.Integral) and -len(names) <= int(feature) < len(names):
        return int(feature) % len(names)
    raise ValueError(f"X has no feature {feature!r}; pass a column's name or number")


def _draw_ecdfs(ax: Any, values: np.ndarray, study: Study, name: Any, gap: KSResult) -> None:
    codes, finite = study.groups.codes, values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = 0.04 * (high - low) or 0.5
    # Infinite values sit just outside the axes.
    low, high, few = low - margin, high + margin, study.groups.count <= _COLOURED_GROUPS
    pair = [] if np.isnan(gap.statistic[0]) else gap.pair[0].tolist()
    location, heights, handles, names, others = float(gap.location[0]), [], [], [], []
    for code, label in enumerate(study.labels):
        own = np.sort(values[(codes == code) & (values == values)])
        if own.size == 0:
            continue
        distinct, counts = np.unique(own, return_counts=True)
        x = np.r_[low - margin, np.clip(distinct, low - margin, high + margin), high + margin]
        style = {"color": "0.8", "linewidth": 0.7, "zorder": 1}
        if few or code in pair:
            style = {
                "color": f"C{code if few else pair.index(code)}",
                "linewidth": 2 if code in pair else 1.1,
            }
        (line,) = ax.step(x, np.r_[0, counts.cumsum() / own.size, 1], where="post", **style)
        if few or code in pair:
            handles.append(line)
            names.append(f"{_short(label)} ({own.size:,})")
        else:
            others.append(line)
        if code in pair:
            heights.append(np.searchsorted(own, location, "right") / own.size)
    if others:
        handles.append(others[0])
        names.append(f"{len(others):,} other groups")
    if pair:
        ax.plot(
            [np.clip(location, low, high)] * 2,
            heights,
            "k:",
            marker="o",
            markersize=4,
            zorder=4,
            clip_on=False,
        )
    ax.set_title(f"{_short(name)}: gap {gap.statistic[0]:.3g}" if pair else _short(name), **_PLAIN)
    ax.set(xlim=(low, high), ylim=(-0.03, 1.03), xlabel="value", ylabel="share at or below")
    _legend(ax, handles, names, loc="lower right")


def ecdf(X: Any, labels: Any, features: Any = None, *, ax: Any = None) -> Any:
    """Draw each group's ECDF, with the largest gap marked. Missing cells and labels are left out.

    Parameters
    ----------
    X, labels
        As in `ks_statistic`.
    features : name or number of a column, or a list of them, optional
        By default the column with the largest statistic.
    ax : Axes, or one for each of a list of features, optional

    Returns
    -------
    Axes, or an array of them for a list of features
    """
    study = Study(X, labels, Settings(nan_policy="omit"))
    codes = np.ma.masked_equal(study.groups.codes, study.groups.count)
    names = study.matrix.feature_names.tolist()
    several = hasattr(features, "__len__") and not isinstance(features, str | tuple)
    if features is None:
        columns = screen(X, codes, top_k=1, nan_policy="omit").ranking[:1].tolist()
    else:
        columns = [_column_number(names, feature) for feature in (features if several else [features])]
    if not columns:
        raise ValueError("features is empty; name at least one column to draw")
    axes = _new_axes(len(columns)) if ax is None else np.ravel(ax)
    if axes.size != len(columns):
        raise ValueError(f"{len(columns)} features need as many axes; got {axes.size}")
    values = to_dense_floats(take_columns(as_two_dimensional(X), np.array(columns)))
    for own, column, j in zip(axes, values.T, columns, strict=True):
        _draw_ecdfs(own, column, study, names[j], screen(column, codes, top_k=1, nan_policy="omit"))
    return axes if several else axes[0]


def ranking(result: KSResult, *, top: int | None = None, ax: Any = None) -> Any:
    """Draw the statistics in falling order, with a screen's kept columns and its cut-off.

    Up to 40 columns are drawn as named bars, and more as a curve over their ranks. Under a p-value rule
    the cut-off shown is the smallest kept statistic; with ties, a column above it may not be kept.

    Parameters
    ----------
    result : KSResult or ScreenResult
    top : int, optional
        Draw only this many columns.
    ax : Axes, optional
    """
    ax = _new_axes()[0] if ax is None else ax
    order = rank(result.statistic)[: np.count_nonzero(result.statistic >= 0)]
    order = order[: None if top is None else check_count("top", top)]
    selected = getattr(result, "selected", np.empty(0, int))
    cutoff = getattr(result, "threshold", None)
    if cutoff is None and selected.size:
        cutoff = result.statistic[selected].min()
    statistic, kept, places = result.statistic[order], np.isin(order, selected), np.arange(1, order.size + 1)
    if order.size <= _NAMED_FEATURES:
        ax.barh(places, statistic, color=np.where(kept, _KEPT, _DROPPED))
        ax.set_yticks(places, [_short(name) for name in result.feature_names[order]], fontsize="small", **_PLAIN)
        ax.set(xlabel="statistic", ylim=(order.size + 0.7, 0.3))
        mark = ax.axvline
    else:
        ax.scatter(places, statistic, s=6, c=np.where(kept, _KEPT, _DROPPED), linewidths=0, rasterized=True)
        ax.set(xscale="log", xlabel="rank", ylabel="statistic", ylim=(0, None))
        mark = ax.axhline
    if cutoff is not None:
        _legend(ax, [mark(cutoff, color="k", linestyle="--", linewidth=1)], [f"cut-off {cutoff:.3g}"])
    total = result.statistic.size
    ax.set_title(
        f"{selected.size:,} of {total:,} features kept" if hasattr(result, "selected") else f"{total:,} features"
    )
    return ax


def pvalues(result: Any, *, bins: int = 20, ax: Any = None) -> Any:
    """Draw the histogram of the p-values, with the height that it would have if they were uniform.

    Parameters
    ----------
    result : KSResult, ScreenResult or MarkersResult
    bins : int
    ax : Axes, optional
    """
    values = result.pvalue[result.pvalue >= 0]
    if values.size == 0:
        raise ValueError("the result has no p-values; a threshold and top_k skip them")
    ax = _new_axes()[0] if ax is None else ax
    ax.hist(values, check_count("bins", bins), range=(0, 1), color=_KEPT, edgecolor="white")
    _legend(ax, [ax.axhline(values.size / bins, color="k", linestyle="--", linewidth=1)], ["uniform"])
    ax.set(xlim=(0, 1), xlabel="p-value", ylabel="tests", title="P-values")
    return ax
