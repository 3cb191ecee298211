"""New axes, their legends, and names that are drawn as they are written."""

import re
from typing import Any

import numpy as np

LONGEST_NAME = 32
# Names are never read as mathtext or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
KEPT, DROPPED = "tab:blue", "silver"
DASHED: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1}
# In units of a legend's font size: the room for the ticks and the label above it, and the width of a letter and a key.
LEGEND_DROP, LETTER_WIDTH, KEY_WIDTH = 4.4, 0.56, 3.0
# A layout engine widens axes by about this factor when the figure is drawn.
LAYOUT_WIDENING = 1.15


def new_axes(count: int = 1, size: tuple[float, float] | None = None) -> np.ndarray:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('plots need matplotlib; in a clone of gpuks, run `pip install ".[plot]"`') from error
    across = min(count, 3)
    down = -(-count // across)
    if count > 1:
        size = 4.4 * across, 4.0 * down
    axes = plt.subplots(down, across, squeeze=False, layout="constrained", figsize=size)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def short(name: Any) -> str:
    text = re.sub(r"[\x00-\x1f\x7f]", " ", str(name))
    return text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…"


def add_legend(ax: Any, handles: list[Any], names: list[str], **options: Any) -> Any:
    """Texts are set afterwards, since a legend would drop a name that starts with an underscore."""
    legend = ax.legend(handles, ["."] * len(names), fontsize="small", frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)
    return legend


def _fitting_columns(names: list[str], width: float) -> int:
    """The most columns of a legend that fit a width in units of its font size."""
    widths = LETTER_WIDTH * np.array([len(name) for name in names]) + KEY_WIDTH
    counts = range(1, widths.size + 1)
    return max((count for count in counts if sum(map(max, np.array_split(widths, count))) <= width), default=1)


def add_legend_below(ax: Any, entries: list[tuple[Any, str]]) -> None:
    """Under the axes, where it covers nothing."""
    from matplotlib.font_manager import FontProperties

    handles, names = [handle for handle, _ in entries], [name for _, name in entries]
    font_pixels = FontProperties(size="small").get_size_in_points() * ax.figure.dpi / 72
    is_laid_out = ax.figure.figure.get_layout_engine() is not None
    columns = _fitting_columns(names, ax.bbox.width * (LAYOUT_WIDENING if is_laid_out else 1) / font_pixels)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": LEGEND_DROP}
    spacing = {"ncols": columns, "borderpad": 0, "columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.5}
    had_legend, legend = ax.get_legend() is not None, add_legend(ax, handles, names, **place, **spacing)
    if not is_laid_out and not had_legend:
        # Nothing else will make room, so the axes give up as much of their height as the legend needs.
        needed = min((legend.get_window_extent().height + font_pixels) / ax.bbox.height, 0.5)
        box = ax.get_position()
        ax.set_position(box.shrunk(1, 1 - needed).anchored("N", box))
        ax.set_in_layout(True)


def key(**style: Any) -> Any:
    """A line or marker that stands only in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def ordered_colours(count: int) -> np.ndarray:
    """From dark to light, without the palest end of the colour map."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.9, count))
