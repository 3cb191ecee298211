import math

import numpy as np
from scipy import stats

from gpuks._backends import resampling
from gpuks._groups import Groups
from tests.reference import arrangements


def test_the_generator_is_split_mix():
    """The first outputs of SplitMix64 from state 0, computed in Python integers."""
    state, expected = 0, []
    for _ in range(4):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert resampling.split_mix(np.zeros(1, np.uint64), np.arange(4)).tolist() == expected


def test_every_permutation_is_equally_likely():
    shuffled = resampling.permute_labels(np.arange(5), 7, np.arange(60_000))
    counts = np.unique(shuffled, axis=0, return_counts=True)[1]
    assert counts.size == math.factorial(5)
    assert stats.chisquare(counts).pvalue > 0.001


def test_every_path_from_the_urn_is_equally_likely():
    paths, counts = np.unique(
        resampling.draw_paths(np.array([1, 2, 3]), 7, np.arange(30_000)), axis=0, return_counts=True
    )
    assert set(map(tuple, paths.tolist())) == set(arrangements([1, 2, 3]))
    assert stats.chisquare(counts).pvalue > 0.001


def test_the_bootstrap_draws_evenly_within_groups():
    codes = np.array([0, 1, 2, 1, 0, 1, 1, 0], np.uint16)
    weights = resampling.bootstrap_weights(Groups(codes, 2), 3, np.arange(20_000))
    assert [set(weights[:, codes == group].sum(axis=1)) for group in range(3)] == [{3}, {4}, {0}]
    counts = np.bincount(weights[:, 1], minlength=5)
    assert stats.chisquare(counts, 20_000 * stats.binom.pmf(range(5), 4, 0.25)).pvalue > 0.001


def test_every_halved_path_is_equally_likely():
    paths = resampling._halved_paths(np.array([1, 2, 3]), resampling.streams_of(7, np.arange(30_000)), 4)
    paths, counts = np.unique(paths, axis=0, return_counts=True)
    assert set(map(tuple, paths.tolist())) == set(arrangements([1, 2, 3]))
    assert stats.chisquare(counts).pvalue > 0.001


def test_the_halving_table_holds_the_binomial_distribution():
    table, entries = resampling.halving_table(), resampling.TABLE_ENTRIES
    own = table / 2.0**64
    chances = (own + np.bincount((table % entries).astype(int), 1 - own, entries)) / entries
    expected = stats.binom.pmf(resampling.LEAST_OUTCOME + np.arange(entries), resampling.TABLE_ROWS, 0.5)
    np.testing.assert_allclose(chances, expected, rtol=1e-9, atol=1e-15)


def test_large_groups_are_halved_binomially():
    rows = np.array([0, 63, 1024, 5000])
    heads = resampling._first_halves(np.tile(rows, (20_000, 1)), resampling.streams_of(1, np.arange(20_000))[:, None])
    assert (heads[:, 0] == 0).all()
    scores = (heads[:, 1:] - rows[1:] / 2) / np.sqrt(rows[1:] / 4)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.025)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=0.035)
