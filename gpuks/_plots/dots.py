"""The dot plot of groups by their top markers."""

from typing import Any, NamedTuple

import numpy as np

from gpuks._calls.markers_result import MarkersResult
from gpuks._plots.axes import PLAIN, add_legend, short

MOST_GROUPS = 30
# Unless told otherwise, each group gets an equal share of so many columns, and at most MOST_EACH.
USUAL_COLUMNS = 48
MOST_EACH = 5
# Dots grow from the first area to the second, in square points: with the share of non-zeros if the data are sparse,
# and else with -log10 of the adjusted p-value up to this.
FULL_EVIDENCE = 20
AREAS = 5, 130
INCHES_A_DOT = 0.22


class Grid(NamedTuple):
    """The lines and columns of a result that are drawn."""

    lines: np.ndarray
    columns: np.ndarray

    @property
    def inches(self) -> tuple[float, float]:
        """With room for the names and the keys."""
        return max(INCHES_A_DOT * self.columns.size + 3.6, 6.4), max(INCHES_A_DOT * self.lines.size + 1.9, 3.6)


class Sizing(NamedTuple):
    """What the dots' sizes and edges show, with its legend."""

    style: dict[str, Any]
    title: str
    keys: list[Any]
    names: list[str]


def choose_grid(result: MarkersResult, top: int | None, alpha: float) -> Grid:
    """A marker of several groups is drawn once, with the first."""
    lines = result._clearest_lines(MOST_GROUPS)
    each = min(USUAL_COLUMNS // lines.size, MOST_EACH) if top is None else top
    columns = (j for line in lines for j in result._leaders(line, alpha)[:each] if result.statistic[line, j] > 0)
    return Grid(lines, np.array(list(dict.fromkeys(columns)), np.intp))


def _areas(adjusted_pvalue: np.ndarray) -> np.ndarray:
    evidence = -np.log10(np.maximum(adjusted_pvalue, 10.0**-FULL_EVIDENCE))
    return np.interp(evidence, (0, FULL_EVIDENCE), AREAS)


def _key(area: float, **style: Any) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], linestyle="", marker="o", markersize=area**0.5, **{"color": "0.5", **style})


def _by_evidence(result: MarkersResult, places: Any) -> Sizing:
    levels = np.array([1, 1e-5, 1e-10, 10.0**-FULL_EVIDENCE])
    names = [*(f"{level:g}" for level in levels[:-1]), f"≤ {levels[-1]:g}"]
    style = {"s": _areas(result.adjusted_pvalue[places]), "edgecolors": "0.5", "lw": 0.4}
    return Sizing(style, "adjusted p", list(map(_key, _areas(levels))), names)


def _by_detection(result: MarkersResult, places: Any, alpha: float) -> Sizing:
    assert result._effects is not None
    levels, kept = np.array([0.1, 0.25, 0.5, 1]), result._kept(places, alpha)
    style = {
        "s": np.interp(result._effects.at("nonzero_share", *places), (0, 1), AREAS),
        "edgecolors": np.where(kept, "black", "0.75").tolist(),
        "lw": np.where(kept, 0.7, 0.4),
    }
    keys = [*map(_key, np.interp(levels, (0, 1), AREAS)), _key(AREAS[1] / 2, color="white", markeredgecolor="black")]
    return Sizing(style, "rows not zero", keys, [*(f"{level:.0%}" for level in levels), f"adj. p ≤ {alpha:g}"])


def _title(result: MarkersResult, n_lines: int) -> str:
    title = f"Top markers against {'the rest' if result.reference is None else short(result.reference)}"
    if result.by is not None:
        title += ", within each subset"
    if n_lines < result.groups.size:
        title += f"\nThe {n_lines} of {result.groups.size:,} {result._lines_are} with the smallest p-values"
    return title


def draw_dots(ax: Any, result: MarkersResult, grid: Grid, alpha: float) -> None:
    lines, columns = grid
    signed = result.sign[np.ix_(*grid)] * result.statistic[np.ix_(*grid)]
    y, x = np.nonzero(~np.isnan(signed))
    places, limit = (lines[y], columns[x]), np.nanmax(np.abs(signed))
    sizing = _by_detection(result, places, alpha) if result._is_sparse else _by_evidence(result, places)
    dots = ax.scatter(x, y, c=signed[y, x], cmap="RdBu_r", vmin=-limit, vmax=limit, **sizing.style)
    ax.set_xticks(range(columns.size), map(short, result.feature_names[columns]), rotation=90, size="small", **PLAIN)
    ax.set_yticks(range(lines.size), [result._title(line, short) for line in lines], size="small", **PLAIN)
    ax.set(xlim=(-0.7, columns.size - 0.3), ylim=(lines.size - 0.3, -0.7))
    ax.set_title(_title(result, lines.size), **PLAIN)
    if result.by is not None:
        for last in np.flatnonzero(result.by[lines[1:]] != result.by[lines[:-1]]):
            ax.axhline(last + 0.5, color="0.8", linewidth=0.6)

    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    add_legend(ax, sizing.keys, sizing.names, title=sizing.title, title_fontsize="small", **beside)
    bar = ax.figure.colorbar(dots, ax=ax, fraction=0.03, pad=0.01, aspect=25)
    bar.set_label("statistic, positive where the group is higher", size="small")
