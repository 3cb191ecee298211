import itertools

import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import AgglomerativeClustering
from sklearn.decomposition import PCA
from sklearn.metrics import matthews_corrcoef

import gpuks

RNG = np.random.default_rng(0)
LABELS = np.repeat([0, 1], 100)
X = RNG.normal(size=(200, 30)) + 12 * np.outer(LABELS, np.arange(30) < 8)
RULE = {"threshold": 0.5}


def of_columns(columns, **options):
    return gpuks.adi(X, X[:, columns], [[j] for j in columns], **RULE, **options)


def test_aligned_mcc_equals_brute_force_over_relabellings():
    for _ in range(60):
        u, v = (np.r_[np.arange(r), RNG.choice(r, 25 - r, p=RNG.dirichlet(np.ones(r)))] for r in RNG.integers(2, 5, 2))
        v = RNG.permutation(v)
        relabellings = itertools.permutations(range(max(u.max(), v.max()) + 1))
        expected = max(0, *(matthews_corrcoef(u, np.array(new)[v]) for new in relabellings))
        assert gpuks.aligned_mcc(u, v) == pytest.approx(expected, abs=1e-12)


def test_aligned_mcc_of_many_clusters_and_of_one():
    u = RNG.integers(0, 500, 20_000)
    assert gpuks.aligned_mcc(u, RNG.permutation(500)[u]) == 1
    assert gpuks.aligned_mcc([1, 1, 1], list("aaa")) == 1
    assert gpuks.aligned_mcc([1, 1, 1], list("aab")) == 0
    with pytest.raises(ValueError, match="same rows"):
        gpuks.aligned_mcc([1, 2], [1])


@pytest.mark.parametrize(
    "options", [{}, {"labels": LABELS}, {"clusterer": AgglomerativeClustering(2)}, {"clusterer": 3}]
)
def test_the_identity_scores_one(options):
    result = of_columns(range(30), **options)
    assert (result.value, result.agreement, result.coverage) == (1, 1, 1)


def test_informative_columns_add_linearly_and_nuisance_columns_add_nothing():
    for count in range(1, 9):
        assert of_columns(range(count)).value == 0.5 + 0.5 * count / 8
        assert of_columns([*range(count), *range(8, 30)]).value == 0.5 + 0.5 * count / 8


def test_the_value_is_affine_in_the_weight_bounded_and_monotone():
    for weight in (0, 0.3, 1):
        noise, some = (of_columns(columns, agreement_weight=weight) for columns in ([20, 21], [0, 1]))
        assert noise.coverage == 0
        assert noise.value == pytest.approx(weight * noise.agreement)
        assert 0 <= noise.value < some.value == pytest.approx(weight + (1 - weight) / 4)


def test_loadings_count_fully_or_by_their_squares():
    pca = PCA(3).fit(X)
    scores = pca.transform(X)
    for loadings in (pca.components_, 5 * pca.components_.T, sparse.csr_array(pca.components_)):
        assert gpuks.adi(X, scores, loadings, **RULE).coverage == 1
        result = gpuks.adi(X, scores, loadings, weighted=True, **RULE)
        assert result.transformed_support.tolist() == [0]
        assert result.coverage == pytest.approx((pca.components_[0, :8] ** 2).mean())
    assert gpuks.adi(sparse.csr_array(X), X[:, :2], np.eye(30, dtype=int)[:2], weighted=True, **RULE).coverage == 0.25


def test_pca_discards_a_low_variance_signal_that_the_screen_keeps():
    """Proposition 3.11."""
    data = RNG.normal(size=(200, 6)) * [0.2, 5, 5, 5, 5, 5] + np.outer(2 * LABELS - 1, np.arange(6) == 0)
    pca = PCA(3).fit(data)
    result = gpuks.adi(data, pca.transform(data), pca.components_, LABELS, **RULE)
    assert (result.source_support.tolist(), result.coverage) == ([0], 0)
    assert result.agreement < 0.2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X[:, 10:], X[:, :1], [[0]], LABELS), {}, "source support is empty"),
        ((X, X[:, :2], [[0]]), {}, "1 entries, but transformed has 2"),
        ((X, X[:, :1], [[30]]), {}, "not a column number"),
        ((X, X[:, :2], np.ones((3, 30))), {}, "loadings have shape"),
        ((X, X[:9], [[0]]), {}, "transformed has 9"),
        ((X, X[:, :1], [[0]]), {"weighted": True}, "needs a loadings matrix"),
        ((X, X[:, :1], [[0]]), {"clusterer": "kmeans"}, "scikit-learn clusterer"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuks.adi(*arguments, **RULE, **options)
