from itertools import combinations, pairwise
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse, stats

import gpuks
from gpuks import plot
from gpuks._cli.main import main

RNG = np.random.default_rng(0)
LABELS = np.repeat(["_low", r"$\nonsense{$"], 30)
X = pd.DataFrame(RNG.normal(size=(60, 50))).rename(columns={0: "a$_$b"}).rename(columns=str)
X.iloc[30:, 0] += 2


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_marked_gap_is_the_statistic_and_names_are_plain():
    given, result = plt.subplots()[1], gpuks.ks_test(X, LABELS)
    assert plot.ecdf(X, LABELS, ax=given) is given
    x, y = given.lines[-1].get_data()
    assert (x[0], abs(y[1] - y[0])) == (result.location[0], pytest.approx(result.statistic[0]))
    assert legend(given) == [r"$\nonsense{$ (30 rows)", "_low (30 rows)", "largest gap"]
    assert given.get_title().startswith("a$_$b")


def test_several_features_many_groups_and_awkward_values():
    values = RNG.choice([0, 0, 1.5, 2, np.inf, np.nan], (400, 4))
    values[:, 3] = np.nan
    axes = plot.ecdf(sparse.coo_array(values), np.arange(400) % 40, [2, 0, 1, 3])
    assert [ax.get_title().split(":")[0] for ax in axes] == ["2", "0", "1", "3"]
    assert legend(axes[0])[2:] == ["38 other groups", "largest gap"]
    with pytest.raises(ValueError, match="no feature 'what'"):
        plot.ecdf(X, LABELS, "what")


def test_the_ranking_shows_its_cut_off():
    result = gpuks.screen(X, LABELS, threshold=0.5)
    bars, curve = plot.ranking(result, top=5), plot.ranking(result)
    assert [bar.get_width() for bar in bars.patches] == result.statistic[result.ranking[:5]].tolist()
    assert bars.get_yticklabels()[0].get_text() == "a$_$b"
    assert bars.lines[0].get_xdata()[0] == curve.lines[0].get_ydata()[0] == 0.5


def bins_of(ax):
    """The edges, and the number of tests in each bar, from its area and the unit that the axis names."""
    edges = np.array([*(bar.get_x() for bar in ax.patches), 1]).round(9)
    unit = np.diff(edges) if ax.get_ylabel() == "tests" else float(ax.get_ylabel().split()[2])
    return edges, np.array([bar.get_height() for bar in ax.patches]) * np.diff(edges) / unit


def with_pvalues(pvalue):
    return SimpleNamespace(pvalue=np.asarray(pvalue), statistic=np.ones(len(pvalue)))


def test_the_histogram_counts_every_pvalue_but_those_of_constant_columns():
    values = X.assign(zero=0, seven=7)
    for result, tests in [(gpuks.ks_test(values, LABELS), 1), (gpuks.markers(values, np.arange(60) % 3), 3)]:
        ax = plot.pvalues(result)
        edges, counts = bins_of(ax)
        np.testing.assert_allclose(counts, np.histogram(-result.pvalue[..., :50], -edges[::-1] - 1e-12)[0][::-1])
        assert counts.sum() == pytest.approx(50 * tests)
        assert ax.lines[0].get_ydata()[0] == 50 * tests / 20
        assert f"{2 * tests} with statistic 0" in ax.get_title()
    with pytest.raises(ValueError, match="no p-values"):
        plot.pvalues(gpuks.screen(X, LABELS, top_k=1))


@pytest.mark.parametrize(
    ("call", "options", "is_even"),
    [
        (gpuks.ks_test, {}, True),
        (gpuks.markers, {}, True),
        (gpuks.ks_test, {"compare": "rest"}, False),
        (gpuks.ks_test, {"min_effect": 0.1}, False),
        (gpuks.ks_test, {"method": "bound"}, False),
        (gpuks.markers, {"min_effect": 0.1}, False),
    ],
)
def test_an_even_spread_is_called_expected_only_where_noise_gives_one(call, options, is_even):
    result = call(np.random.default_rng(0).normal(size=(600, 400)), np.arange(600) % 4, **options)
    assert (result.pvalue.mean() < 0.56) == is_even
    assert (legend(plot.pvalues(result)) == ["expected if nothing differs"]) == is_even


@pytest.mark.parametrize("bins", [1, 7, 20])
def test_pvalues_of_any_value_get_equal_bins(bins):
    pvalue = np.random.default_rng(0).random(3000) ** 2
    edges, counts = bins_of(plot.pvalues(with_pvalues(pvalue), bins=bins))
    np.testing.assert_allclose(edges, np.linspace(0, 1, bins + 1), atol=1e-9)
    np.testing.assert_allclose(counts, np.histogram(pvalue, bins, (0, 1))[0])


@pytest.mark.parametrize("n_values", [2, 3, 8, 10, 16, 32, 35, 64, 126])
def test_equally_likely_pvalues_give_level_bars(n_values):
    ax = plot.pvalues(with_pvalues(np.arange(1, n_values + 1).repeat(40) / n_values))
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], ax.lines[0].get_ydata()[0], rtol=1e-3)
    assert len(ax.patches) == n_values if n_values <= 20 else len(ax.patches) >= 19


def test_the_exact_pvalues_of_all_splits_of_a_few_rows_give_level_bars():
    splits = np.array([[*own, *sorted({*range(11)} - {*own})] for own in combinations(range(11), 5)])
    ax = plot.pvalues(gpuks.ks_test(splits.T.astype(float), np.arange(11) < 5))
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 462 / 20, rtol=1e-3)


def test_a_heap_at_one_does_not_flatten_the_peak_at_zero():
    edges, counts = bins_of(plot.pvalues(with_pvalues([*np.logspace(-300, -3, 100), *[1.0] * 400])))
    assert (edges.tolist(), counts.round().tolist()) == ([0, 0.05, 1], [100, 400])


def beside_a_small_group():
    """The two rows of "tiny" lie apart in column 0, and "b" is shifted in column 1."""
    labels = np.repeat(["a", "b", "c", "tiny"], [60, 60, 60, 2])
    values = np.random.default_rng(1).normal(size=(182, 45))
    values[labels == "tiny", 0] += 10
    values[labels == "b", 1] -= 1.5
    return values, labels


@pytest.mark.filterwarnings("error::UserWarning")
def test_ecdfs_follow_the_comparison_and_never_warn_of_imbalance():
    values, labels = beside_a_small_group()
    assert plot.ecdf(values, labels).get_title() == "0: gap 1"
    result, ax = gpuks.ks_test(values, labels, compare="rest"), plot.ecdf(values, labels, compare="rest")
    assert ax.get_title() == f"1, b against the rest: gap {result.statistic[1]:.3g}"
    assert legend(ax) == ["b (60 rows)", "the rest (122 rows)", "largest gap"]
    x, y = ax.lines[-1].get_data()
    assert (x[0], abs(y[1] - y[0])) == (result.location[1], pytest.approx(result.statistic[1]))


def test_the_ranking_against_the_rest_goes_by_pvalue():
    result = gpuks.screen(*beside_a_small_group(), compare="rest")
    bars, curve = plot.ranking(result, top=4), plot.ranking(result)
    assert result.statistic[0] > result.statistic[1]
    assert [text.get_text() for text in bars.get_yticklabels()] == list(map(str, result.ranking[:4]))
    assert [text.get_text() for text in bars.texts[:2]] == [f"b, gap {result.statistic[1]:.3g}", "tiny, gap 1"]
    dropped, kept = (dots.get_offsets()[:, 1].tolist() for dots in curve.collections)
    assert (kept + dropped, len(kept)) == ((-result.log10_pvalue[result.ranking]).tolist(), result.selected.size)
    assert curve.lines[0].get_ydata()[0] == -result.log10_pvalue[result.selected].max()


def ticks(labels):
    return [text.get_text() for text in labels]


def test_dots_are_the_signed_statistics_of_each_groups_top_markers():
    labels = np.repeat(["_a", r"$\b{$", "c"], 30)
    values = pd.DataFrame(RNG.normal(size=(90, 8)) + 3 * (np.arange(90)[:, None] // 30 == np.arange(8)[::-1]))
    result = gpuks.markers(values.add_prefix("$g_"), labels)
    ax = plot.markers(result, top=1)
    assert (ticks(ax.get_yticklabels()), ticks(ax.get_xticklabels())) == (list(result.groups), ["$g_6", "$g_7", "$g_5"])
    dots = ax.collections[0]
    np.testing.assert_array_equal(dots.get_array(), (result.sign * result.statistic)[:, [6, 7, 5]].ravel())
    assert dots.get_sizes().reshape(3, 3).argmax(axis=1).tolist() == [0, 1, 2]


def test_of_thousands_of_groups_the_clearest_are_drawn_without_overlap():
    labels = np.r_[np.zeros(100, int), np.arange(1, 2001).repeat(6)]
    values = np.random.default_rng(0).integers(1, 4, (labels.size, 30))
    values[labels[:, None] == 60 * np.arange(1, 31)] = 0
    ax = plot.markers(gpuks.markers(values, labels, reference=0))
    assert ticks(ax.get_yticklabels()) == [str(60 * j) for j in range(1, 31)]
    assert ticks(ax.get_xticklabels()) == [str(j) for j in range(30)]
    assert "30 of 2,000 groups" in ax.get_title()
    ax.figure.canvas.draw()
    for texts in (ax.get_xticklabels(), ax.get_yticklabels()):
        assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(texts))


def test_untested_pairs_get_no_dot():
    values = np.column_stack([np.arange(12.0), np.r_[np.full(4, np.nan), np.arange(8)]])
    ax = plot.markers(gpuks.markers(values, np.arange(12) // 4, nan_policy="omit"))
    assert len(ax.collections[0].get_offsets()) == 5


def test_what_cannot_be_drawn_is_refused_before_a_figure_is_made():
    with pytest.raises(TypeError, match="not KSResult"):
        plot.markers(gpuks.ks_test(X, LABELS))
    with pytest.raises(TypeError, match="not MarkersResult"):
        plot.ranking(gpuks.markers(X, LABELS))
    with pytest.raises(ValueError, match="no column has a gap"):
        plot.markers(gpuks.markers(np.ones(60), LABELS))
    with pytest.raises(ValueError, match="top must"):
        plot.markers(gpuks.markers(X, LABELS), top=0)
    with pytest.raises(ValueError, match="unknown compare"):
        plot.ecdf(X, LABELS, compare="what")
    assert plt.get_fignums() == []


def test_each_subject_is_a_thin_line_under_its_groups_mean():
    donors = np.repeat(np.arange(6), [20, 4, 6, 5, 5, 20])
    ax, result = plot.ecdf(X, LABELS, 0, subjects=donors), gpuks.ks_test(X, LABELS, subjects=donors)
    *curves, gap = ax.lines
    assert [line.get_linewidth() < 1 for line in curves] == [True, True, True, False] * 2
    assert legend(ax) == [r"$\nonsense{$ (3 subjects)", "_low (3 subjects)", "a single subject", "largest gap"]
    x, y = gap.get_data()
    assert (x[0], abs(y[1] - y[0])) == (result.location[0], pytest.approx(result.statistic[0]))
    assert y[1] == pytest.approx((X.iloc[:30, 0] <= x[0]).groupby(donors[:30]).mean().mean())
    gappy = X.mask(np.eye(60, 50, dtype=bool))
    assert "against the rest" in plot.ecdf(gappy, np.arange(60) % 3, 0, subjects=donors, compare="rest").get_title()


def test_a_search_shows_its_gain_by_step():
    result = gpuks.screen_iterative(X, LABELS, 3)
    ax = plot.ranking(result)
    assert [bar.get_width() for bar in ax.patches] == result.scores.tolist()
    assert ax.get_yticklabels()[0].get_text() == "a$_$b"
    with pytest.raises(ValueError, match="has no p-values"):
        plot.pvalues(result)


def drawn_gap(ax):
    return np.ptp(ax.lines[-1].get_ydata())


@pytest.mark.parametrize("n_groups", [2, 3])
@pytest.mark.parametrize("with_subjects", [False, True])
def test_with_uneven_strata_the_drawn_gap_is_the_statistic(n_groups, with_subjects):
    rng, donors = np.random.default_rng(3), np.repeat(np.arange(36), np.arange(36) % 5 + 2)
    labels = donors % n_groups
    batch = np.where(donors < 2, 2, (labels == 0) ^ (donors % 5 == 0))
    values = rng.normal(size=donors.size) + 4 * batch
    design = {"strata": batch, "subjects": donors if with_subjects else None}
    ax, statistic = plot.ecdf(values, labels, 0, **design), gpuks.ks_statistic(values, labels, **design)[0]
    assert drawn_gap(ax) == pytest.approx(statistic)
    assert statistic < 0.7 * gpuks.ks_statistic(values, labels)[0]
    assert ax.get_ylabel().endswith("adjusted")
    assert "before adjusting" in legend(ax)


def test_even_strata_leave_the_ecdfs_as_they_are():
    ax = plot.ecdf(X, LABELS, 0, strata=np.arange(60) % 3)
    assert ax.get_ylabel() == "share at or below"
    assert drawn_gap(ax) == pytest.approx(stats.ks_2samp(X.iloc[:30, 0], X.iloc[30:, 0]).statistic)


def test_subjects_of_one_row_get_no_thin_lines():
    assert len(plot.ecdf(X, LABELS, 0, subjects=np.arange(60) % 30).lines) == 3


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.r_[np.zeros(30), np.arange(30) ** 2], "symlog"),
        (np.r_[np.zeros(30), 30_000 + np.arange(30)], "symlog"),
        (np.exp(3 * X.iloc[:, 1]), "symlog"),
        (X.iloc[:, 1] ** 5 * 1e-200, "symlog"),
        (np.logspace(-100, 100, 60), "symlog"),
        (np.arange(60), "linear"),
        (np.arange(60) % 4, "linear"),
        (np.log1p(np.r_[np.zeros(30), np.arange(30) ** 2]), "linear"),
        (X.iloc[:, 1], "linear"),
        (np.zeros(60), "linear"),
    ],
)
def test_long_tails_get_a_logarithmic_axis_that_shows_every_value(values, scale):
    ax = plot.ecdf(values, LABELS, 0)
    assert ax.get_xscale() == scale
    assert ("log scale" in ax.get_xlabel()) == (scale == "symlog")
    assert ax.get_xlim()[0] < values.min() <= values.max() < ax.get_xlim()[1]
    assert drawn_gap(ax) == pytest.approx(stats.ks_2samp(values[:30], values[30:]).statistic)
    ax.figure.canvas.draw()
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(ax.get_xticklabels()))


DOSE = X.iloc[:, 7].to_numpy() + 0.3 * RNG.normal(size=60)


def test_slices_of_a_target_have_ordered_colours_under_the_tables_statistic():
    ax, statistic = plot.ecdf(X, DOSE, continuous=True), gpuks.screen_continuous(X, DOSE, top_k=1).statistic[7]
    slices = X.iloc[np.argsort(DOSE), 7].to_numpy().reshape(5, 12)
    gap = max(stats.ks_2samp(a, b).statistic for a, b in combinations(slices, 2))
    assert ax.get_title() == f"7: statistic {statistic:.3g}\nthe sum of 3 gaps; this one is {gap:.3g}"
    assert drawn_gap(ax) == pytest.approx(gap)
    lightness = [line.get_color()[:3] @ [0.2, 0.7, 0.1] for line in ax.lines[:-1]]
    assert len(lightness) == 5
    assert (np.diff(lightness) > 0).all()
    with pytest.raises(ValueError, match="has no groups"):
        plot.ecdf(X, DOSE, continuous=True, strata=LABELS)


def test_a_feature_is_drawn_against_the_target_with_the_medians_of_its_slices():
    ax, by_dose = plot.target(X, DOSE), np.column_stack([DOSE, X.iloc[:, 7]])[np.argsort(DOSE)]
    dots = ax.collections[0].get_offsets()
    np.testing.assert_array_equal(dots[np.argsort(dots[:, 0])], by_dose)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.median(by_dose.reshape(5, 12, 2), axis=1))
    assert ax.get_title() == f"7, by target: statistic {gpuks.screen_continuous(X, DOSE, top_k=1).statistic[7]:.3g}"


def test_a_target_may_be_long_and_have_gaps():
    dose = pd.Series(np.arange(6000), dtype="Int64").mask(np.arange(6000) < 7)
    values = np.column_stack([np.r_[np.arange(5990.0), [np.nan] * 9, np.inf], np.full(6000, np.nan)])
    full, empty = plot.target(values, dose, [0, 1])
    assert legend(full)[0] == "5,000 of 5,984 rows"
    assert (len(full.collections[0].get_offsets()), len(empty.collections[0].get_offsets())) == (5000, 0)


def assert_legends_cover_nothing(figure):
    figure.draw_without_rendering()
    boxes = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    others = [part.get_window_extent() for ax in figure.axes for part in (ax.patch, ax.title, ax.xaxis.label)]
    assert boxes
    assert not any(box.overlaps(other) for box in boxes for other in others if other.width)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_legends_cover_nothing_in_a_figure_of_the_callers(layout):
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout=layout)
    result = gpuks.screen(X, LABELS)
    plot.ecdf(X, np.arange(60) % 8, 0, ax=axes[0])
    plot.ranking(result, top=10, ax=axes[1])
    plot.pvalues(result, ax=axes[2])
    assert_legends_cover_nothing(figure)


@pytest.mark.parametrize(
    ("words", "rows"),
    [
        ("screen --label-column dose --continuous --top-k 3", [3, 3, 2]),
        ("screen --label-column group", [3, 3]),
        ("markers --label-column group", [1, 3, 2, 2]),
        ("screen --label-column group --iterative 3", [2, 2]),
    ],
)
def test_a_page_has_full_rows_distinct_titles_and_free_legends(words, rows, tmp_path, monkeypatch):
    command, *flags = words.split()
    labels = {"dose": DOSE} if "dose" in flags else {"group": np.arange(60) // 10}
    X.assign(**labels).to_csv(tmp_path / "data.csv", index=False)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: (figures.append(figure), path.touch()))
    assert main([command, str(tmp_path / "data.csv"), *flags, "--plot", str(tmp_path / "page.png")]) == 0
    (figure,) = figures
    assert_legends_cover_nothing(figure)
    titled = [[ax for ax in row.axes if ax.get_title()] for row in figure.subfigs]
    assert list(map(len, titled)) == rows
    assert len({ax.get_title() for row in titled for ax in row}) == sum(rows)
    assert all(row[-1].get_tightbbox().x1 > 0.85 * figure.bbox.width for row in titled)


def test_a_peak_at_zero_keeps_a_linear_axis_and_a_floor_of_pvalues_is_named():
    rng, labels = np.random.default_rng(0), np.arange(20_000) % 2
    values = rng.normal(size=labels.size) * np.where(labels, 2.5, 1)
    assert [plot.ecdf(own, labels).get_xscale() for own in (values, values**5)] == ["linear", "symlog"]
    few = gpuks.ks_test(rng.normal(size=(6, 200)), labels[:6])
    assert plot.pvalues(few).get_xlabel() == "p-value (the smallest is 0.1)"
