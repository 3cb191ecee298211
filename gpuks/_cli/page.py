"""One page of plots."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpuks import plot
from gpuks._cli.files.recognition import optional

ACROSS = 3
NAMED_BARS = 20


def check_can_plot() -> None:
    optional("matplotlib", "plot")


def write_page(path: Path, features: Any, labels: Any, result: Any) -> None:
    """The ECDFs of the columns of `features`, a frame, and then what applies of the ranking and the p-values."""
    from matplotlib.figure import Figure

    panels: list[Any] = [
        lambda ax, j=j: plot.ecdf(features.iloc[:, [j]], labels, ax=ax) for j in range(features.shape[1])
    ]
    if hasattr(result, "ranking"):
        panels.append(lambda ax: plot.ranking(result, top=NAMED_BARS, ax=ax))
        if result.ranking.size > 2 * NAMED_BARS:
            panels.append(lambda ax: plot.ranking(result, ax=ax))
    if np.any(result.pvalue >= 0):
        panels.append(lambda ax: plot.pvalues(result, ax=ax))
    down = -(-len(panels) // ACROSS)
    figure = Figure(figsize=(4.6 * ACROSS, 3.8 * down), layout="constrained")
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(down, ACROSS, place))
    with warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph .* missing")
        figure.savefig(path, dpi=110)
