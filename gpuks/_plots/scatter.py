"""One column against a continuous target."""

from typing import Any

import numpy as np

from gpuks._inputs.labels import factorize
from gpuks._plots.axes import PLAIN, add_legend_below, key, ordered_colours
from gpuks._plots.comparison import Comparison
from gpuks._plots.ecdfs import title
from gpuks._plots.scales import fit_axis

DRAWN_ROWS = 5000


def draw_scatter(ax: Any, values: np.ndarray, name: Any, comparison: Comparison, statistic: float, y: Any) -> None:
    """`comparison` holds the slices of the target `y`."""
    values, comparison = comparison.where_present(values)
    rows, (codes, distinct) = comparison.groups.rows, factorize(y)
    slices, targets, values = comparison.groups.codes[rows], distinct.astype(float)[codes[rows]], values[rows]
    targets = np.clip(targets, *fit_axis(ax, "x", targets, "target"))
    values = np.clip(values, *fit_axis(ax, "y", values, "value"))

    drawn = np.random.default_rng(0).choice(rows.size, min(rows.size, DRAWN_ROWS), replace=False)
    colours, area = ordered_colours(comparison.groups.count)[slices[drawn]], 18 if drawn.size <= 500 else 6
    ax.scatter(targets[drawn], values[drawn], s=area, c=colours, linewidths=0, alpha=0.8, rasterized=True)
    medians = ([np.median(own[slices == code]) for code in np.unique(slices)] for own in (targets, values))
    (line,) = ax.plot(*medians, color="k", marker="D", markersize=4, linewidth=1.2)

    dots = "a row" if drawn.size == rows.size else f"{drawn.size:,} of {rows.size:,} rows"
    ax.set_title(title(name, comparison._replace(heading="by target"), statistic), **PLAIN)
    add_legend_below(ax, [(key(color="0.5", linestyle="", marker="."), dots), (line, "median of a slice")])
