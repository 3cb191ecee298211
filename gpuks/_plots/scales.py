"""An axis for a column's values, logarithmic where a linear one would squeeze most of them against zero."""

from typing import Any

import numpy as np

# Counts have a long tail if the largest is this many times their lower quartile, or than 1. Other values have one
# if the largest is that far beyond the median, both without signs and zeros.
LONG_TAIL = 10
# Values of both signs need a longer one, since a logarithmic axis splits a peak at zero in two.
SIGNED_TAIL = 30
MOST_TICKS = 8
# The room at each end, as a share of the values' range on the axis.
MARGIN = 0.04


def _linear_reach(values: np.ndarray) -> float | None:
    """How far from zero a logarithmic axis stays linear, or None if the values need no such axis."""
    sizes = np.abs(values[values != 0])
    if sizes.size == 0:
        return None
    if values.min() >= 0 and (values == np.round(values)).all():
        return 1.0 if values.max() / LONG_TAIL >= max(np.quantile(values, 0.25), 1) else None
    low, median = np.quantile(sizes, [0.1, 0.5])
    tail = SIGNED_TAIL if values.min() < 0 < values.max() else LONG_TAIL
    return float(10 ** np.floor(np.log10(low))) if sizes.max() / tail >= median else None


def _log_ticks(low: float, high: float, reach: float) -> np.ndarray:
    """Zero, and as many round numbers as can be read."""
    powers = reach * 10.0 ** np.arange(np.log10(max(-low, high)) - np.log10(reach) + 1)
    for sizes in (np.outer(powers, [1, 2, 5]), np.outer(powers, [1, 3]), powers):
        ticks = np.sort(np.r_[-sizes.ravel(), 0, sizes.ravel()])
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if ticks.size <= MOST_TICKS:
            return ticks
    step = -(-ticks.size // MOST_TICKS)
    return ticks[np.abs(ticks).argmin() % step :: step]


def fit_axis(ax: Any, which: str, values: np.ndarray, label: str) -> np.ndarray:
    """Scale, label and limit the axis "x" or "y". Returns where to draw -inf and inf: just outside its limits."""
    axis, finite = getattr(ax, f"{which}axis"), values[np.isfinite(values)]
    ends = np.array([finite.min(), finite.max()] if finite.size else [0.0, 0.0])
    if (reach := _linear_reach(finite)) is not None:
        # The step from 0 to 1 is about as wide as that from 1 to 2.
        getattr(ax, f"set_{which}scale")("symlog", linthresh=reach, linscale=0.3)
        axis.set_ticks(_log_ticks(ends[0], ends[1], reach))
        axis.set_major_formatter("{x:,g}")
        axis.set_ticks([], minor=True)
        label += " (log scale)"
    else:
        ax.locator_params(which, nbins=MOST_TICKS - 2)
    scale = axis.get_transform()
    ends = scale.transform(ends)
    margins = np.array([-1, 1]) * (MARGIN * (ends[1] - ends[0]) or 0.5)
    ax.set(**{f"{which}lim": scale.inverted().transform(ends + margins), f"{which}label": label})
    return scale.inverted().transform(ends + 2 * margins)
