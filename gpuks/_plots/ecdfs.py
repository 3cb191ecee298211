"""One column's ECDFs, with the gap of the comparison that a result reports."""

import textwrap
from typing import Any

import numpy as np

from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._inputs.matrix import read_matrix
from gpuks._plots.axes import PLAIN, add_legend_below, key, ordered_colours, short
from gpuks._plots.comparison import Comparison
from gpuks._plots.curves import Curve, adjusted_curve, is_unbalanced
from gpuks._plots.scales import fit_axis

# With more groups, only the two that attain the statistic get a colour and a legend entry.
COLOURED_GROUPS = 8
# A group with more subjects shows so many of them.
DRAWN_SUBJECTS = 100
# A longer title is broken after the feature's name, and again if need be.
TITLE_WIDTH = 42
_OTHER_GROUP: dict[str, Any] = {"color": "0.8", "linewidth": 0.7, "zorder": 1}
_SUBJECT: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.45, "zorder": 1.5}
_UNADJUSTED: dict[str, Any] = {"linewidth": 1, "linestyle": "--", "zorder": 1.5}
_GAP: dict[str, Any] = {"color": "k", "linestyle": ":", "marker": "o", "markersize": 4, "zorder": 4, "clip_on": False}


def title(name: Any, comparison: Comparison, statistic: float) -> str:
    if np.isnan(statistic):
        return short(name)
    size = f"{'statistic' if comparison.n_slicings else 'gap'} {statistic:.3g}"
    size += "" if comparison.is_kept else " (not kept)"
    if comparison.heading is None:
        return f"{short(name)}: {size}"
    lines = f"{short(name)},", f"{comparison.heading}: {size}"
    if sum(map(len, lines)) < TITLE_WIDTH:
        return " ".join(lines)
    return "\n".join([lines[0], *textwrap.wrap(lines[1], TITLE_WIDTH + 4, break_on_hyphens=False)])


def _colours(comparison: Comparison, pair: list[int]) -> dict[int, Any]:
    """Of the groups that get one."""
    count = comparison.groups.count
    if comparison.n_slicings:
        return dict(enumerate(ordered_colours(count)))
    return {code: f"C{place}" for place, code in enumerate(range(count) if count <= COLOURED_GROUPS else pair)}


def _one_sided_location(own: Curve, other: Curve, sign: int) -> float:
    """Where the first curve lies farthest below the second, or for a negative sign, above it."""
    places = np.union1d(own.values, other.values)
    return float(places[np.argmax(sign * (other.at(places) - own.at(places)))])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' if count > 1 else ''}"


def _draw_curve(ax: Any, curve: Curve, ends: np.ndarray, **style: Any) -> Any:
    x = np.r_[ends[0], np.clip(curve.values, *ends), ends[1]]
    return ax.step(x, np.r_[curve.heights, 1], where="post", **style)[0]


def _draw_groups(
    ax: Any, values: np.ndarray, comparison: Comparison, pair: list[int]
) -> tuple[list[Curve], list[tuple[Any, str]]]:
    """Returns the curves of the pair, and the legend's entries."""
    groups, subjects = comparison.groups, None if comparison.sampling is None else comparison.sampling.subjects
    design, colours = comparison.design(), _colours(comparison, pair)
    adjusting = design if design is not None and is_unbalanced(design) else None
    ends = fit_axis(ax, "x", values[groups.rows], comparison.value_label())
    ax.set_ylabel("share at or below" if adjusting is None else "share at or below, adjusted")
    curves, entries, has_thin_lines = [], [], False
    for code in np.flatnonzero(groups.sizes).tolist():
        own, weights, size = values[groups.codes == code], None, _counted(groups.sizes[code], "row")
        if subjects is not None:
            _, units, counts = np.unique(subjects[groups.codes == code], return_inverse=True, return_counts=True)
            weights, size = 1 / counts[units], _counted(counts.size, "subject")
            # The ECDF of a single row is one step, which says nothing that the group's does not.
            for unit in range(min(counts.size, DRAWN_SUBJECTS) if code in colours and counts.max() > 1 else 0):
                _draw_curve(ax, Curve.of(own[units == unit]), ends, color=colours[code], **_SUBJECT)
                has_thin_lines = True
        curve = Curve.of(own, weights)
        if adjusting is not None:
            if code in pair:
                _draw_curve(ax, curve, ends, color=colours[code], **_UNADJUSTED)
            curve = adjusted_curve(values, adjusting, code)
        if code in pair:
            curves.append(curve)
        if code in colours:
            line = _draw_curve(ax, curve, ends, color=colours[code], linewidth=2 if code in pair else 1.1)
            entries.append((line, f"{short(comparison.labels[code])} ({size})"))
        else:
            _draw_curve(ax, curve, ends, **_OTHER_GROUP)
    if n_others := np.count_nonzero(groups.sizes) - len(entries):
        entries.append((key(**_OTHER_GROUP), f"{n_others:,} other groups"))
    if has_thin_lines:
        entries.append((key(color="k", **_SUBJECT), "a single subject"))
    if adjusting is not None and pair:
        entries.append((key(color="k", **_UNADJUSTED), "before adjusting"))
    return curves, entries


def draw_ecdfs(ax: Any, values: np.ndarray, name: Any, comparison: Comparison, statistic: float | None = None) -> None:
    """`values` are floats. A result's own `statistic` goes in the title, since floats may merge large integers."""
    values, comparison = comparison.where_present(values)
    gap = scan(read_matrix(values), comparison.job(), Settings("omit", progress=False)).record
    pair = [] if np.isnan(gap.statistic[0]) else gap.pair[0].tolist()
    curves, entries = _draw_groups(ax, values, comparison, pair)
    # Adjusted curves may leave the range from 0 to 1.
    ax.set_ylim(min(ax.dataLim.y0, 0) - 0.03, max(ax.dataLim.y1, 1) + 0.03)
    if pair:
        location = _one_sided_location(curves[0], curves[1], comparison.sign) if comparison.sign else gap.location[0]
        x = np.clip(float(location), *ax.get_xlim())
        entries.append((ax.plot([x, x], [curve.at(location) for curve in curves], **_GAP)[0], "largest gap"))
    heading = title(name, comparison, gap.statistic[0] if statistic is None else statistic)
    if pair and comparison.n_slicings > 1:
        heading += f"\nthe sum of {comparison.n_slicings} gaps; this one is {gap.statistic[0]:.3g}"
    ax.set_title(heading, **PLAIN)
    if entries:
        add_legend_below(ax, entries)
