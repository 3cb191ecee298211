"""All of a result's features at once: their ranking, or the gains of a search."""

from typing import Any

import numpy as np

from gpuks._calls.ks_test import KSResult
from gpuks._calls.screen_iterative import IterativeResult
from gpuks._plots.axes import DASHED, DROPPED, KEPT, PLAIN, add_legend_below, key, short

NAMED_FEATURES = 40


def _score(result: KSResult) -> tuple[np.ndarray, str]:
    """What the features are ranked by, and its name."""
    return (0 - result.log10_pvalue, "-log10 p-value") if result._compare == "rest" else (result.statistic, "statistic")


def ranked(result: KSResult) -> np.ndarray:
    """The tested features, in ranking order."""
    return result._ranking()[: np.count_nonzero(_score(result)[0] >= 0)]


def _is_kept(result: KSResult, order: np.ndarray) -> np.ndarray:
    """A test keeps nothing and drops nothing, so all of its features are coloured."""
    return np.isin(order, getattr(result, "selected", order))


def _explain(ax: Any, result: KSResult, order: np.ndarray, draw_line: Any) -> None:
    """The title and, for a screen, the cut-off and the legend."""
    total, is_whole = result.statistic.size, order.size == ranked(result).size
    title = f"{total:,} features" if is_whole else f"The top {order.size:,} of {total:,} features"
    if not hasattr(result, "selected"):
        ax.set_title(title)
        return
    ax.set_title(f"{result.selected.size:,} of {title} kept" if is_whole else title)
    kinds = [(True, KEPT, "kept"), (False, DROPPED, "not kept")]
    drawn = _is_kept(result, order)
    entries = [(key(color=colour, linestyle="", marker="s"), name) for kept, colour, name in kinds if kept in drawn]
    if (threshold := getattr(result, "threshold", None)) is not None:
        entries.append((draw_line(threshold, **DASHED), f"cut-off {threshold:.3g}"))
    elif result.selected.size:
        lowest = _score(result)[0][result.selected].min()
        entries.append((draw_line(lowest, **DASHED), f"lowest kept {lowest:.3g}"))
    if entries:
        add_legend_below(ax, entries)


def _name_contrasts(ax: Any, bars: Any, result: KSResult, order: np.ndarray) -> None:
    """Beside each bar, the group that was set against the rest and its statistic."""
    groups = [result._contrasted_group(j) for j in order]
    texts = [
        ("" if group is None else f"{short(result.groups[group])}, ") + f"gap {result.statistic[j]:.3g}"
        for j, group in zip(order, groups, strict=True)
    ]
    ax.bar_label(bars, texts, padding=3, fontsize="x-small", **PLAIN)
    ax.margins(x=0.6)


def draw_bars(ax: Any, result: KSResult, order: np.ndarray) -> None:
    """A named bar for each of the first features of the ranking."""
    (score, measure), places = _score(result), np.arange(1, order.size + 1)
    bars = ax.barh(places, score[order], color=np.where(_is_kept(result, order), KEPT, DROPPED))
    ax.set_yticks(places, [short(name) for name in result.feature_names[order]], fontsize="small", **PLAIN)
    ax.set(xlabel=measure, ylim=(order.size + 0.7, 0.3))
    if result._compare == "rest":
        _name_contrasts(ax, bars, result, order)
    _explain(ax, result, order, ax.axvline)


def draw_by_rank(ax: Any, result: KSResult, order: np.ndarray) -> None:
    """A dot for each of the first features of the ranking."""
    (score, measure), ranks, kept = _score(result), np.arange(1, order.size + 1), _is_kept(result, order)
    # With ties, kept and dropped features may be mixed. A dropped one is larger and lies beneath, so both show.
    for own, colour, area in ((~kept, DROPPED, 40), (kept, KEPT, 8)):
        ax.scatter(ranks[own], score[order[own]], s=area, color=colour, linewidths=0, rasterized=True)
    ax.set(xscale="log", xlabel="rank (log scale)", ylabel=measure)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    _explain(ax, result, order, ax.axhline)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 or 1)


def draw_gains(ax: Any, result: IterativeResult, top: int | None) -> None:
    gains = result.scores[:top]
    steps = np.arange(1, gains.size + 1)
    ax.barh(steps, gains, color=KEPT)
    if gains.size <= NAMED_FEATURES:
        ax.set_yticks(
            steps, [short(name) for name in result.feature_names[result.selected[:top]]], fontsize="small", **PLAIN
        )
    else:
        ax.set_ylabel("step")
    title = f"{result.selected.size:,} of {result.feature_names.size:,} features, by step"
    ax.set(xlabel="gain: fall in log loss", ylim=(gains.size + 0.7, 0.3), title=title)
