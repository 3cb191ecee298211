from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpuks
from gpuks import plot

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
    assert legend(given) == [r"$\nonsense{$ (30)", "_low (30)"]
    assert given.get_title().startswith("a$_$b")


def test_several_features_many_groups_and_awkward_values():
    values = RNG.choice([0, 0, 1.5, 2, np.inf, np.nan], (400, 4))
    values[:, 3] = np.nan
    axes = plot.ecdf(sparse.coo_array(values), np.arange(400) % 40, [2, 0, 1, 3])
    assert [ax.get_title().split(":")[0] for ax in axes] == ["2", "0", "1", "3"]
    assert legend(axes[0])[2:] == ["38 other groups"]
    with pytest.raises(ValueError, match="no feature 'what'"):
        plot.ecdf(X, LABELS, "what")


def test_the_ranking_shows_its_cut_off():
    result = gpuks.screen(X, LABELS, threshold=0.5)
    bars, curve = plot.ranking(result, top=5), plot.ranking(result)
    assert [bar.get_width() for bar in bars.patches] == result.statistic[result.ranking[:5]].tolist()
    assert bars.get_yticklabels()[0].get_text() == "a$_$b"
    assert bars.lines[0].get_xdata()[0] == curve.lines[0].get_ydata()[0] == 0.5


def test_the_histogram_counts_every_pvalue():
    assert sum(bar.get_height() for bar in plot.pvalues(gpuks.ks_test(X, LABELS)).patches) == 50
    with pytest.raises(ValueError, match="no p-values"):
        plot.pvalues(gpuks.screen(X, LABELS, top_k=1))


def test_the_histogram_leaves_out_constant_columns():
    values = X.assign(zero=0, seven=7)
    for result, tests in [(gpuks.ks_test(values, LABELS), 1), (gpuks.markers(values, np.arange(60) % 3), 3)]:
        ax = plot.pvalues(result)
        assert [bar.get_height() for bar in ax.patches] == np.histogram(result.pvalue[..., :50], 20, (0, 1))[0].tolist()
        assert ax.lines[0].get_ydata()[0] == 50 * tests / 20
        assert f"{2 * tests} with no gap" in ax.get_title()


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
    assert legend(ax) == ["b (60)", "the rest (122)"]
    x, y = ax.lines[-1].get_data()
    assert (x[0], abs(y[1] - y[0])) == (result.location[1], pytest.approx(result.statistic[1]))


def test_the_ranking_against_the_rest_goes_by_pvalue():
    result = gpuks.screen(*beside_a_small_group(), compare="rest")
    bars, curve = plot.ranking(result, top=4), plot.ranking(result)
    assert result.statistic[0] > result.statistic[1]
    assert [text.get_text() for text in bars.get_yticklabels()] == list(map(str, result.ranking[:4]))
    assert [text.get_text() for text in bars.texts[:2]] == [f"b, gap {result.statistic[1]:.3g}", "tiny, gap 1"]
    np.testing.assert_array_equal(curve.collections[0].get_offsets()[:, 1], -result.log10_pvalue[result.ranking])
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
    assert legend(ax) == [r"$\nonsense{$ (3 subjects)", "_low (3 subjects)"]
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
