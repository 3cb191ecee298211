"""The dot plot of groups by their top markers."""

from typing import Any, NamedTuple

import numpy as np

from gpuks._calls.markers_result import MarkersResult
from gpuks._plots.axes import PLAIN, add_legend, key, short

MOST_GROUPS = 30
# Unless told otherwise, each group gets an equal share of so many columns, and at most MOST_EACH.
USUAL_COLUMNS = 48
MOST_EACH = 5
# Dots grow from the first area to the second, in square points: with the share of non-zeros if the data are sparse,
# and else with the root of -log10 of the adjusted p-value, up to this.
FULL_EVIDENCE = 20
AREAS = 5, 130
INCHES_A_DOT, INCHES_A_LETTER = 0.22, 0.07


class Grid(NamedTuple):
    """The lines and columns of a result that are drawn."""

    lines: np.ndarray
    columns: np.ndarray
    longest_name: int  # of those columns

    @property
    def inches(self) -> tuple[float, float]:
        """With room for the names and the keys."""
        height = max(INCHES_A_DOT * self.lines.size, 1.8) + INCHES_A_LETTER * self.longest_name + 1
        return max(INCHES_A_DOT * self.columns.size + 3.6, 6.4), height


class Sizing(NamedTuple):
    """The dots' areas, and the legend that says what they show."""

    areas: np.ndarray
    title: str
    key_areas: np.ndarray
    names: list[str]


def choose_grid(result: MarkersResult, top: int | None, alpha: float) -> Grid:
    """A marker of several groups is drawn once, with the first."""
    lines = result._clearest_lines(MOST_GROUPS)
    each = min(USUAL_COLUMNS // lines.size, MOST_EACH) if top is None else top
    columns = (j for line in lines for j in result._leaders(line, alpha)[:each] if result.statistic[line, j] > 0)
    distinct = np.array(list(dict.fromkeys(columns)), np.intp)
    return Grid(lines, distinct, max((len(short(name)) for name in result.feature_names[distinct]), default=0))


def _areas(adjusted_pvalue: np.ndarray) -> np.ndarray:
    evidence = -np.log10(np.maximum(adjusted_pvalue, 10.0**-FULL_EVIDENCE))
    return np.interp(np.sqrt(evidence / FULL_EVIDENCE), (0, 1), AREAS)


def _key(area: float, **style: Any) -> Any:
    return key(linestyle="", marker="o", markersize=area**0.5, **{"color": "0.5", **style})


def _by_evidence(result: MarkersResult, places: Any) -> Sizing:
    levels = np.array([1, 0.05, 1e-5, 10.0**-FULL_EVIDENCE])
    names = [*(f"{level:g}" for level in levels[:-1]), f"≤ {levels[-1]:g}"]
    return Sizing(_areas(result.adjusted_pvalue[places]), "adjusted p", _areas(levels), names)


def _by_detection(result: MarkersResult, places: Any) -> Sizing:
    assert result._effects is not None
    levels = np.array([0.1, 0.25, 0.5, 1])
    areas = np.interp(result._effects.at("nonzero_share", *places), (0, 1), AREAS)
    return Sizing(areas, "rows not zero", np.interp(levels, (0, 1), AREAS), [f"{level:.0%}" for level in levels])


def _title(result: MarkersResult, n_lines: int) -> str:
    title = f"Top markers against {'the rest' if result.reference is None else short(result.reference)}"
    if result.by is not None:
        title += ", within each subset"
    if n_lines < result.groups.size:
        title += f"\nThe {n_lines} of {result.groups.size:,} {result._lines_are} with the smallest p-values"
    return title


def draw_dots(ax: Any, result: MarkersResult, grid: Grid, alpha: float) -> None:
    lines, columns = grid.lines, grid.columns
    signed = result.sign[np.ix_(lines, columns)] * result.statistic[np.ix_(lines, columns)]
    y, x = np.nonzero(~np.isnan(signed))
    places, limit = (lines[y], columns[x]), np.nanmax(np.abs(signed))
    sizing, kept = (_by_detection if result._is_sparse else _by_evidence)(result, places), result._kept(places, alpha)
    edges = {"edgecolors": np.where(kept, "black", "0.75").tolist(), "lw": np.where(kept, 0.7, 0.4)}
    dots = ax.scatter(x, y, sizing.areas, signed[y, x], cmap="coolwarm", vmin=-limit, vmax=limit, **edges)
    ax.set_xticks(range(columns.size), map(short, result.feature_names[columns]), rotation=90, size="small", **PLAIN)
    ax.set_yticks(range(lines.size), [result._title(line, short) for line in lines], size="small", **PLAIN)
    ax.set(xlim=(-0.7, columns.size - 0.3), ylim=(lines.size - 0.3, -0.7))
    ax.set_title(_title(result, lines.size), **PLAIN)
    if result.by is not None:
        for last in np.flatnonzero(result.by[lines[1:]] != result.by[lines[:-1]]):
            ax.axhline(last + 0.5, color="0.8", linewidth=0.6)

    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    keys = [*map(_key, sizing.key_areas), _key(AREAS[1] / 2, color="white", markeredgecolor="black")]
    add_legend(ax, keys, [*sizing.names, f"adj. p ≤ {alpha:g}"], title=sizing.title, title_fontsize="small", **beside)
    bar = ax.figure.colorbar(dots, ax=ax, fraction=0.03, pad=0.01, aspect=25)
    bar.set_label("statistic, positive where\nthe group is higher", size="small")
