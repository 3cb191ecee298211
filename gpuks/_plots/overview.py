"""All of a result's features at once: their ranking or their gains, and the histogram of their p-values."""

from typing import Any

import numpy as np

from gpuks._calls.ks_test import KSResult
from gpuks._calls.screen_iterative import IterativeResult
from gpuks._plots.axes import PLAIN, add_legend, short

NAMED_FEATURES = 40
KEPT, DROPPED = "tab:blue", "silver"
_DASHED: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1}


def _name_contrasts(ax: Any, bars: Any, result: KSResult, order: np.ndarray) -> None:
    """Beside each bar, the group that was set against the rest and its statistic."""
    groups = [result._contrasted_group(j) for j in order]
    texts = [
        ("" if group is None else f"{short(result.groups[group])}, ") + f"gap {result.statistic[j]:.3g}"
        for j, group in zip(order, groups, strict=True)
    ]
    ax.bar_label(bars, texts, padding=3, fontsize="x-small", **PLAIN)
    ax.margins(x=0.6)


def draw_ranking(ax: Any, result: KSResult, top: int | None) -> None:
    by_pvalue = result._compare == "rest"
    score, measure = (0 - result.log10_pvalue, "-log10 p-value") if by_pvalue else (result.statistic, "statistic")
    order = result._ranking()[: np.count_nonzero(score >= 0)][:top]
    selected = getattr(result, "selected", np.empty(0, int))
    cutoff = getattr(result, "threshold", None)
    if cutoff is None and selected.size:
        cutoff = score[selected].min()
    colours, places = np.where(np.isin(order, selected), KEPT, DROPPED), np.arange(1, order.size + 1)
    if order.size <= NAMED_FEATURES:
        bars = ax.barh(places, score[order], color=colours)
        ax.set_yticks(places, [short(name) for name in result.feature_names[order]], fontsize="small", **PLAIN)
        ax.set(xlabel=measure, ylim=(order.size + 0.7, 0.3))
        if by_pvalue:
            _name_contrasts(ax, bars, result, order)
        mark = ax.axvline
    else:
        ax.scatter(places, score[order], s=6, c=colours, linewidths=0, rasterized=True)
        ax.set(xscale="log", xlabel="rank", ylabel=measure, ylim=(0, None))
        mark = ax.axhline
    if cutoff is not None:
        corner = "lower right" if order.size <= NAMED_FEATURES else "upper right"
        add_legend(ax, [mark(cutoff, **_DASHED)], [f"cut-off {cutoff:.3g}"], loc=corner)
    total = score.size
    ax.set_title(
        f"{selected.size:,} of {total:,} features kept" if hasattr(result, "selected") else f"{total:,} features"
    )


def draw_gains(ax: Any, result: IterativeResult, top: int | None) -> None:
    gains = result.scores[:top]
    steps = np.arange(1, gains.size + 1)
    ax.barh(steps, gains, color=KEPT)
    if gains.size <= NAMED_FEATURES:
        ax.set_yticks(
            steps, [short(name) for name in result.feature_names[result.selected[:top]]], fontsize="small", **PLAIN
        )
    title = f"{result.selected.size:,} of {result.feature_names.size:,} features, by step"
    ax.set(xlabel="gain: fall in log loss", ylim=(gains.size + 0.7, 0.3), title=title)


def count_pvalues(result: Any, bins: int) -> tuple[np.ndarray, int]:
    """The tests in each bin, and the number left out for having no gap. Markers are counted a group at a time."""
    counts, without_gap = np.zeros(bins, np.int64), 0
    for pvalue, statistic in zip(np.atleast_2d(result.pvalue), np.atleast_2d(result.statistic), strict=True):
        tested = pvalue >= 0
        counts += np.histogram(pvalue[tested & (statistic > 0)], bins, (0, 1))[0]
        without_gap += int(np.count_nonzero(tested & (statistic == 0)))
    return counts, without_gap


def draw_pvalues(ax: Any, counts: np.ndarray, without_gap: int) -> None:
    edges = np.linspace(0, 1, counts.size + 1)
    ax.hist(edges[:-1], edges, weights=counts, color=KEPT, edgecolor="white")
    add_legend(ax, [ax.axhline(counts.mean(), **_DASHED)], ["uniform"])
    title = f"P-values\n{without_gap:,} with no gap left out" if without_gap else "P-values"
    ax.set(xlim=(0, 1), xlabel="p-value", ylabel="tests", title=title)
