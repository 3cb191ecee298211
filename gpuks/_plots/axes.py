"""New axes, and names that are drawn as they are written."""

import re
from typing import Any

import numpy as np

LONGEST_NAME = 32
# Names are never read as mathtext or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_axes(count: int = 1, size: tuple[float, float] | None = None) -> np.ndarray:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('plots need matplotlib; in a clone of gpuks, run `pip install ".[plot]"`') from error
    across = min(count, 3)
    down = -(-count // across)
    if count > 1:
        size = 4.4 * across, 3.4 * down
    axes = plt.subplots(down, across, squeeze=False, layout="constrained", figsize=size)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def short(name: Any) -> str:
    text = re.sub(r"[\x00-\x1f\x7f]", " ", str(name))
    return text if len(text) <= LONGEST_NAME else text[: LONGEST_NAME - 1] + "…"


def add_legend(ax: Any, handles: list[Any], names: list[str], **options: Any) -> None:
    """Texts are set afterwards, since a legend would drop a name that starts with an underscore."""
    legend = ax.legend(handles, ["."] * len(names), fontsize="small", framealpha=0.85, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)
