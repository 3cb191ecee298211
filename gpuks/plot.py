"""Pictures of a screen. Each function takes matplotlib axes, or makes them, and returns them."""

from typing import Any

import numpy as np

from gpuks._calibration.methods import Calibration
from gpuks._calls.ks_test import KSResult, job_for_test
from gpuks._calls.markers_result import MarkersResult
from gpuks._calls.screen_iterative import IterativeResult
from gpuks._design import Design
from gpuks._engine.design_jobs import DesignJob
from gpuks._engine.fused_job import FusedJob
from gpuks._engine.group_job import Differences
from gpuks._engine.job import Job
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._engine.study import Source, Study, row_column
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import as_two_dimensional, column_number, take_columns, to_dense_floats
from gpuks._inputs.target import Target, read_target
from gpuks._options import Compare, check_choice, check_count
from gpuks._plots.axes import new_axes
from gpuks._plots.comparison import Comparison
from gpuks._plots.dots import choose_grid, draw_dots
from gpuks._plots.ecdfs import draw_ecdfs
from gpuks._plots.histogram import count_pvalues, draw_pvalues
from gpuks._plots.overview import NAMED_FEATURES, draw_bars, draw_by_rank, draw_gains, ranked
from gpuks._plots.scatter import draw_scatter
from gpuks._selection.rules import evidence, rank

__all__ = ["ecdf", "markers", "pvalues", "ranking", "target"]

# The defaults of `ks_test` and `screen`.
_CALIBRATION = Calibration("auto", n_permutations=9999, seed=0)
_LEVEL = 0.05
_INCHES_A_BAR = 0.15


def _rest_job(comparison: Comparison, study: Study) -> Job[Differences]:
    if comparison.sampling is None or study.is_plain:
        return job_for_test(comparison.groups, _CALIBRATION, "rest")
    design = Design.of(comparison.groups, comparison.sampling)
    return DesignJob(comparison.groups, comparison.sampling, design, _CALIBRATION, against_rest=True)


def _leading_column(study: Study, everyone: Comparison, against_rest: bool) -> int:
    if not against_rest:
        return int(rank(study.run(everyone.job()).record.statistic)[0])
    found = study.run(_rest_job(everyone, study))
    assert found.pvalues is not None
    return int(
        rank(evidence(found.pvalues.log10_pvalue().ravel(), found.record.statistic if study.sampling else None))[0]
    )


def _clearest_group(study: Study, everyone: Comparison, values: np.ndarray) -> int:
    """The rest has the highest code of a pair."""
    values, present = everyone.where_present(values)
    return int(scan(read_matrix(values), _rest_job(present, study), Settings(nan_policy="omit")).record.pair.min())


def _named_columns(source: Source, features: Any) -> list[int]:
    names = source.matrix.feature_names.tolist()
    columns = [column_number(names, feature) for feature in (features if _is_list(features) else [features])]
    if not columns:
        raise ValueError("features is empty; name at least one column to draw")
    return columns


def _is_list(features: Any) -> bool:
    return hasattr(features, "__len__") and not isinstance(features, str | tuple)


def _axes_for(columns: list[int], ax: Any) -> np.ndarray:
    axes = new_axes(len(columns)) if ax is None else np.ravel(ax)
    if axes.size != len(columns):
        raise ValueError(f"{len(columns)} features need as many axes; got {axes.size}")
    return axes


def _values(X: Any, columns: list[int]) -> np.ndarray:
    return to_dense_floats(take_columns(as_two_dimensional(X), np.array(columns)))


def _fused_statistics(source: Source, sliced: Target) -> np.ndarray:
    return source.run(FusedJob(sliced)).record.statistic


def _draw_with_target(X: Any, y: Any, features: Any, ax: Any, as_ecdfs: bool) -> Any:
    settings = Settings(nan_policy="omit")
    source, y = Source(X, settings), row_column(X, y, "y")
    sliced = read_target(y, source.matrix.shape[0], allow_missing=True)
    if features is None:
        columns = [int(rank(_fused_statistics(source, sliced))[0])]
    else:
        columns = _named_columns(source, features)
    axes, values, slices = _axes_for(columns, ax), _values(X, columns), Comparison.of_target(sliced)
    names, statistics = source.matrix.feature_names[columns], _fused_statistics(Source(values, settings), sliced)
    for own, column, name, statistic in zip(axes, values.T, names, statistics, strict=True):
        if as_ecdfs:
            draw_ecdfs(own, column, name, slices, statistic)
        else:
            draw_scatter(own, column, name, slices, statistic, y)
    return axes if _is_list(features) else axes[0]


def ecdf(
    X: Any,
    labels: Any,
    features: Any = None,
    *,
    strata: Any = None,
    subjects: Any = None,
    centre: bool = False,
    compare: Compare = "pairs",
    continuous: bool = False,
    ax: Any = None,
    layer: str | None = None,
) -> Any:
    """Draw each group's ECDF, with the largest gap marked.

    A group's ECDF (empirical cumulative distribution function) is the share of its rows at or below each value. Missing
    cells and labels are left out. Counts and other values with a long tail get a logarithmic axis that keeps zero.

    Parameters
    ----------
    X, labels, layer
        As in `ks_statistic`.
    features : name or number of a column, or a list of them, optional
        By default the column that ranks first. Where subjects have several rows, it is one without missing cells.
    strata, subjects : sequence of length n, optional
        The title and the marked value are then those of `ks_test` with these options. With subjects, a group's line
        is the mean of theirs, which are drawn thin. Where the groups are spread unevenly over the strata or pairs, the
        lines are adjusted for that as the statistic is.
    centre : bool
        Draw each value's distance from the median of its stratum or subject.
    compare : {"pairs", "rest"}
        "rest" draws the one group that `ks_test` reports under that option, against all other rows.
    continuous : bool
        `labels` is a continuous target. Its slices are drawn as groups, under the statistic of `screen_continuous`.
    ax : Axes, or one for each of a list of features, optional

    Returns
    -------
    Axes, or an array of them for a list of features
    """
    check_choice("compare", compare, Compare)
    X = with_layer(X, layer)
    if continuous:
        if strata is not None or subjects is not None or centre or compare != "pairs":
            raise ValueError("a continuous target has no groups; leave out strata, subjects, centre and compare")
        return _draw_with_target(X, labels, features, ax, as_ecdfs=True)
    study = Study(X, labels, Settings(nan_policy="omit"), strata, subjects, centre)
    everyone, against_rest = Comparison.of_study(study), compare == "rest" and study.groups.count > 2
    columns = [_leading_column(study, everyone, against_rest)] if features is None else _named_columns(study, features)
    axes, names = _axes_for(columns, ax), study.matrix.feature_names[columns]
    for own, column, name in zip(axes, map(everyone.as_tested, _values(X, columns).T), names, strict=True):
        comparison = everyone.contrast(_clearest_group(study, everyone, column)) if against_rest else everyone
        draw_ecdfs(own, column, name, comparison)
    return axes if _is_list(features) else axes[0]


def target(X: Any, y: Any, features: Any = None, *, ax: Any = None, layer: str | None = None) -> Any:
    """Draw a feature against a continuous target, under its statistic in `screen_continuous`.

    Each row is a dot in the colour of its slice of the target, and a line joins the slices' medians. Of more than 5,000
    rows, a random 5,000 are drawn, and the medians are still those of all. Missing cells and targets are left out.

    Parameters
    ----------
    X, y, layer
        As in `screen_continuous`.
    features : name or number of a column, or a list of them, optional
        By default the column that ranks first.
    ax : Axes, or one for each of a list of features, optional

    Returns
    -------
    Axes, or an array of them for a list of features
    """
    return _draw_with_target(with_layer(X, layer), y, features, ax, as_ecdfs=False)


def ranking(result: KSResult | IterativeResult, *, top: int | None = None, ax: Any = None) -> Any:
    """Draw the statistics in falling order, with a screen's kept columns and its cut-off.

    Up to 40 columns are drawn as named bars, and more as a curve over their ranks. Under a p-value rule
    the line marks the lowest kept statistic; with ties, a column above it may not be kept.
    Under compare="rest" the p-values are drawn, since they give the ranking, and each bar names its group.
    Of `screen_iterative`, each step's gain is drawn, in order of entry.

    Parameters
    ----------
    result : KSResult, ScreenResult or IterativeResult
    top : int, optional
        Draw only this many columns.
    ax : Axes, optional
    """
    if not isinstance(result, KSResult | IterativeResult):
        raise TypeError(f"ranking draws the result of ks_test or a screen, not {type(result).__name__}")
    top = None if top is None else check_count("top", top)
    order = (result.selected if isinstance(result, IterativeResult) else ranked(result))[:top]
    is_named = order.size <= NAMED_FEATURES
    if ax is None:
        ax = new_axes(size=(6.4, max(4.8, 1.4 + _INCHES_A_BAR * order.size)) if is_named else None)[0]
    if isinstance(result, IterativeResult):
        draw_gains(ax, result, top)
    elif is_named:
        draw_bars(ax, result, order)
    else:
        draw_by_rank(ax, result, order)
    return ax


def pvalues(result: Any, *, bins: int = 20, ax: Any = None) -> Any:
    """Draw the histogram of the p-values, with the height that it would have if they were uniform.

    Tests with no gap at all, such as those of constant columns, are left out, and the title counts them.

    Parameters
    ----------
    result : KSResult, ScreenResult or MarkersResult
    bins : int
        The number of equal bins. Where many tests share a few p-values, as with few rows or subjects, the edges move to
        those values, and each bar is scaled to the usual width. Equal bins would show gaps where no p-value can fall.
    ax : Axes, optional
    """
    if isinstance(result, IterativeResult):
        raise ValueError("screen_iterative is a search, and has no p-values; plot.ranking draws its gains")
    histogram = count_pvalues(result, check_count("bins", bins))
    if not histogram.counts.any() and not histogram.without_gap:
        raise ValueError("the result has no p-values; a threshold and top_k skip them")
    ax = new_axes()[0] if ax is None else ax
    draw_pvalues(ax, histogram)
    return ax


def markers(result: MarkersResult, *, top: int | None = None, ax: Any = None) -> Any:
    """Draw a dot for each group and top marker: its colour is the signed statistic.

    In sparse data a dot's size is the share of the group's rows that are not zero, and in other data it shows the
    adjusted p-value. A black edge marks one of at most 0.05. Under `by`, a group has a line in each subset.

    A group's top markers are those with the largest statistics, first among the columns with an adjusted
    p-value of at most 0.05. Against the rest, those in which the group is higher lead. Of more than 30
    groups, the 30 with the smallest p-values are drawn.

    Parameters
    ----------
    result : MarkersResult
    top : int, optional
        The number of markers for each group. By default up to five, and fewer where the groups are many.
    ax : Axes, optional
    """
    if not isinstance(result, MarkersResult):
        raise TypeError(f"plot.markers draws the result of gpuks.markers, not {type(result).__name__}")
    grid = choose_grid(result, None if top is None else check_count("top", top), _LEVEL)
    if grid.columns.size == 0:
        raise ValueError("the result has no markers to draw: no column has a gap between the groups")
    ax = new_axes(size=grid.inches)[0] if ax is None else ax
    draw_dots(ax, result, grid, _LEVEL)
    return ax
