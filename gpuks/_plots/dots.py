"""The dot plot of groups by their top markers."""

from typing import Any, NamedTuple

import numpy as np

from gpuks._calls.markers import MarkersResult
from gpuks._plots.axes import PLAIN, add_legend, short

MOST_GROUPS = 30
# Unless told otherwise, each group gets an equal share of so many columns, and at most MOST_EACH.
USUAL_COLUMNS = 48
MOST_EACH = 5
# Dots grow with -log10 of the adjusted p-value up to this, from the first area to the second, in square points.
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


def choose_grid(result: MarkersResult, top: int | None, alpha: float) -> Grid:
    """A marker of several groups is drawn once, with the first."""
    lines = result._clearest_lines(MOST_GROUPS)
    each = min(USUAL_COLUMNS // lines.size, MOST_EACH) if top is None else top
    columns = (j for line in lines for j in result._leaders(line, alpha)[:each] if result.statistic[line, j] > 0)
    return Grid(lines, np.array(list(dict.fromkeys(columns)), np.intp))


def _areas(adjusted_pvalue: np.ndarray) -> np.ndarray:
    evidence = -np.log10(np.maximum(adjusted_pvalue, 10.0**-FULL_EVIDENCE))
    return np.interp(evidence, (0, FULL_EVIDENCE), AREAS)


def draw_dots(ax: Any, result: MarkersResult, grid: Grid) -> None:
    from matplotlib.lines import Line2D

    (lines, columns), places = grid, np.ix_(*grid)
    signed = result.sign[places] * result.statistic[places]
    y, x = np.nonzero(~np.isnan(signed))
    areas, limit = _areas(result.adjusted_pvalue[places][y, x]), np.nanmax(np.abs(signed))
    dots = ax.scatter(x, y, areas, signed[y, x], cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="0.5", lw=0.4)
    ax.set_xticks(range(columns.size), map(short, result.feature_names[columns]), rotation=90, size="small", **PLAIN)
    ax.set_yticks(range(lines.size), map(short, result.groups[lines]), size="small", **PLAIN)
    ax.set(xlim=(-0.7, columns.size - 0.3), ylim=(lines.size - 0.3, -0.7))
    title = f"Top markers against {'the rest' if result.reference is None else short(result.reference)}"
    if lines.size < result.groups.size:
        title += f"\nThe {lines.size} of {result.groups.size:,} groups with the smallest p-values"
    ax.set_title(title, **PLAIN)

    levels = np.array([1, 1e-5, 1e-10, 10.0**-FULL_EVIDENCE])
    keys = [Line2D([], [], color="0.5", linestyle="", marker="o", markersize=area**0.5) for area in _areas(levels)]
    names = [*(f"{level:g}" for level in levels[:-1]), f"≤ {levels[-1]:g}"]
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    add_legend(ax, keys, names, title="adjusted p", title_fontsize="small", **beside)
    bar = ax.figure.colorbar(dots, ax=ax, fraction=0.03, pad=0.01, aspect=25)
    bar.set_label("statistic, positive where the group is higher", size="small")
