"""The histogram of p-values, in bins that suit the values that they can take.

A test with few rows or subjects has few possible p-values. If nothing differs, each is as likely as the stretch from
the next lower one up to it is long. So bins hold their upper edge, and an edge within such a stretch moves to its end.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuks._calibration.methods import BOUND, NONE
from gpuks._calls.ks_test import KSResult
from gpuks._calls.markers_result import MarkersResult
from gpuks._plots.axes import DASHED, KEPT, add_legend_below

# P-values are tallied to at least so many steps between 0 and 1, and edges are counted in those steps.
STEPS = 100_000
# A p-value ends a stretch if it is shared by this part of an average bin's tests, and by so many times as many tests
# as lie within the stretch.
SHARED, OUTNUMBERING = 0.1, 3


class Histogram(NamedTuple):
    edges: np.ndarray
    counts: np.ndarray
    usual_width: float
    without_gap: int  # the tests that are left out
    smallest: float  # of the p-values, rounded up to a step
    are_cautious: bool  # and so would not be spread evenly if nothing differed


def _are_cautious(result: Any) -> bool:
    """Whether all p-values are upper bounds, or each is corrected for the groups that were set against the rest."""
    if isinstance(result, MarkersResult):
        return all(np.isin(result._method_codes(line), (BOUND, NONE)).all() for line in range(result.groups.size))
    if not isinstance(result, KSResult):
        return False
    return (result._compare == "rest" and result.groups.size > 2) or set(result.method) <= {"bound", "none"}


def _edges(tally: np.ndarray, bins: int) -> list[int]:
    """`tally[k]` tests have a p-value of k steps."""
    steps, through = tally.size - 1, tally.cumsum()
    width, shared = steps // bins, np.flatnonzero(tally >= max(SHARED * through[-1] / bins, 2))
    edges = [0]
    for edge in range(width, steps, width):
        if edge <= edges[-1]:
            continue
        above = shared[shared >= edge]
        end = int(above[tally[above] > OUTNUMBERING * (through[above - 1] - through[edge - 1])].max(initial=edge))
        # A full bin shows no false gap, and a much wider one would flatten its peak.
        is_full = (through[edge] - through[edges[-1]]) / (edge - edges[-1]) >= through[-1] / steps
        end = edge if is_full and end > edge + width else end
        if end > edges[-1] + width // 2:
            edges.append(end)
    return [*(edge for edge in edges if edge < steps - width // 2), steps]


def count_pvalues(result: Any, bins: int) -> Histogram:
    """Tests without any gap are left out. Markers are counted a group at a time."""
    steps = bins * -(-STEPS // bins)
    tally, without_gap = np.zeros(steps + 1, np.int64), 0
    for pvalue, statistic in zip(np.atleast_2d(result.pvalue), np.atleast_2d(result.statistic), strict=True):
        tested = pvalue >= 0
        # A p-value that is above a step only by its rounding error belongs to that step.
        places = np.ceil(pvalue[tested & (statistic > 0)] * (steps * (1 - 1e-9)))
        np.add.at(tally, places.astype(np.intp).clip(1), 1)
        without_gap += int(np.count_nonzero(tested & (statistic == 0)))
    edges = np.array(_edges(tally, bins))
    counts, smallest = np.diff(tally.cumsum()[edges]), float((tally > 0).argmax() / steps)
    return Histogram(edges / steps, counts, 1 / bins, without_gap, smallest, _are_cautious(result))


def draw_pvalues(ax: Any, histogram: Histogram) -> None:
    edges, counts, usual_width, without_gap, smallest, are_cautious = histogram
    widths = np.diff(edges)
    is_even = np.allclose(widths, widths[0])
    unit, heights = (widths[0], counts) if is_even else (usual_width, counts * usual_width / widths)
    ax.bar(edges[:-1], heights, widths, align="edge", color=KEPT, edgecolor="white")
    title = f"P-values\n{without_gap:,} with statistic 0 not shown" if without_gap else "P-values"
    # The first bar starts at zero, however far from it the p-values stay.
    label = f"p-value (the smallest is {smallest:.3g})" if smallest > usual_width / 5 else "p-value"
    ax.set(xlim=(0, 1), xlabel=label, ylabel="tests" if is_even else f"tests per {unit:.3g} of width", title=title)
    meaning = "an even spread (these p-values err towards 1)" if are_cautious else "expected if nothing differs"
    add_legend_below(ax, [(ax.axhline(counts.sum() * unit, **DASHED), meaning)])
