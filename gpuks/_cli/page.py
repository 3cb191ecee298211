"""One page of plots."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuks._calls.markers_result import MarkersResult
from gpuks._calls.screen import ScreenResult
from gpuks._calls.screen_iterative import IterativeResult
from gpuks._calls.subsets import Comparisons
from gpuks._cli.files.dataset import Dataset
from gpuks._cli.files.recognition import optional
from gpuks._cli.numbering import shown_names
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._inputs.take import dense_columns
from gpuks._inputs.target import read_target
from gpuks._plots.axes import short
from gpuks._plots.comparison import Comparison
from gpuks._plots.dots import choose_grid, draw_dots
from gpuks._plots.ecdfs import draw_ecdfs
from gpuks._plots.histogram import count_pvalues, draw_pvalues
from gpuks._plots.overview import draw_bars, draw_by_rank, draw_gains, ranked
from gpuks._plots.scatter import draw_scatter

ACROSS = 3
PANEL_INCHES = 4.6, 4.3
NAMED_BARS = 20
BINS = 20
PLOTTED_FEATURES = 3
PLOTTED_GROUPS = 8
# The budget of the pass that picks the plotted columns from thinned or normalised values.
READING_BYTES = 1 << 26

Draw = partial[None]
# A column, what is compared in it, and the table's statistic unless that is of something else.
Test = tuple[int, Comparison, float | None]


class Panels(NamedTuple):
    """Small ones go in rows, under one as wide as the page if there is one."""

    small: list[Draw]
    wide: Draw | None = None
    wide_height: float = 0.0


def check_can_plot() -> None:
    optional("matplotlib", "plot")


def _all_groups(dataset: Dataset, design: dict[str, Any]) -> Comparison:
    return Comparison.of_study(Study(dataset.X, dataset.labels, Settings(nan_policy="omit"), **design))


def _ecdfs(dataset: Dataset, tests: list[Test]) -> list[Draw]:
    """The columns are read in one pass."""
    columns, places = np.unique([column for column, _, _ in tests], return_inverse=True)
    tested = dataset.X if dataset.changed is None else dataset.changed
    values, names = dense_columns(tested, columns, READING_BYTES), shown_names(dataset)
    return [
        partial(draw_ecdfs, values=sides.as_tested(values[:, place]), name=names[j], comparison=sides, statistic=gap)
        for place, (j, sides, gap) in zip(places, tests, strict=True)
    ]


def _histogram(result: ScreenResult | MarkersResult) -> list[Draw]:
    histogram = count_pvalues(result, BINS)
    return [partial(draw_pvalues, histogram=histogram)] if histogram.counts.any() else []


def _overview(result: ScreenResult) -> list[Draw]:
    order = ranked(result)
    by_rank = [partial(draw_by_rank, result=result, order=order)] if order.size > NAMED_BARS else []
    return [partial(draw_bars, result=result, order=order[:NAMED_BARS]), *by_rank, *_histogram(result)]


def screen_panels(dataset: Dataset, result: ScreenResult, design: dict[str, Any]) -> Panels:
    """The ECDFs of the features that are printed first, the ranking and the p-values."""
    everyone, tests = _all_groups(dataset, design), list[Test]()
    for j in result._leaders()[1][:PLOTTED_FEATURES]:
        group = result._contrasted_group(j)
        sides = everyone if group is None else everyone.contrast(group)
        tests.append((j, sides._replace(is_kept=j in result.selected), float(result.statistic[j])))
    return Panels([*_ecdfs(dataset, tests), *_overview(result)])


def continuous_panels(dataset: Dataset, result: ScreenResult) -> Panels:
    """The same, with the ECDFs of the finest slicing, under each of those features against the target."""
    slices = Comparison.of_target(read_target(dataset.labels, dataset.X.shape[0], allow_missing=True))
    leaders = result._leaders()[1][:PLOTTED_FEATURES]
    ecdfs = _ecdfs(
        dataset, [(j, slices._replace(is_kept=j in result.selected), float(result.statistic[j])) for j in leaders]
    )
    scatters = [partial(draw_scatter, y=dataset.labels, **own.keywords) for own in ecdfs]
    return Panels([*scatters, *ecdfs, *_overview(result)])


def iterative_panels(dataset: Dataset, result: IterativeResult) -> Panels:
    """The gain by step, and the ECDFs of the first features."""
    everyone = _all_groups(dataset, {})
    first = enumerate(result.selected[: 2 * ACROSS - 1], 1)
    tests: list[Test] = [(j, everyone._replace(heading=f"step {step}, on its own"), None) for step, j in first]
    return Panels([partial(draw_gains, result=result, top=None), *_ecdfs(dataset, tests)])


def markers_panels(dataset: Dataset, result: MarkersResult, alpha: float, comparisons: Comparisons) -> Panels:
    """The dot plot, each of a few groups against its other side in its top markers, and the p-values."""
    lines, tests = result._clearest_lines(PLOTTED_GROUPS), list[Test]()
    sides = [(own, group) for own in comparisons.subsets for group in own.contrasts.tested.tolist()]
    for line in lines:
        subset, group = sides[line]
        contrast = Comparison.of_study(subset.study).contrast(group, subset.contrasts.reference)
        contrast = contrast._replace(sign=result._sign)
        if result.by is not None:
            contrast = contrast._replace(heading=f"{contrast.heading} in {short(result.by[line])}")
        for j in result._leaders(line, alpha)[: -(-PLOTTED_FEATURES // lines.size)]:
            tests.append(
                (j, contrast._replace(is_kept=bool(result._kept((line, j), alpha))), float(result.statistic[line, j]))
            )
    small, grid = [*_ecdfs(dataset, tests), *_histogram(result)], choose_grid(result, None, alpha)
    if grid.columns.size == 0:
        return Panels(small)
    return Panels(small, partial(draw_dots, result=result, grid=grid, alpha=alpha), grid.inches[1])


def write_page(path: Path, panels: Panels) -> None:
    """The small panels are shared out evenly among the rows, and each row fills the page's width."""
    from matplotlib.figure import Figure

    rows = np.array_split(np.array(panels.small, object), -(-len(panels.small) // ACROSS))
    width, heights = PANEL_INCHES[0] * len(rows[0]), [PANEL_INCHES[1]] * len(rows)
    if panels.wide is not None:
        rows, heights = [np.array([panels.wide], object), *rows], [panels.wide_height, *heights]
        width = PANEL_INCHES[0] * ACROSS
    figure = Figure(figsize=(width, sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(rows), height_ratios=heights)
    for number, row in enumerate(rows):
        axes = figure.add_subfigure(places[number]).subplots(1, len(row), squeeze=False)[0]
        for draw, ax in zip(row, axes, strict=True):
            draw(ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph .* missing")
        figure.savefig(path, dpi=110)
