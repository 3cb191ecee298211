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
