"""`ks_2samp` against SciPy's, on the same two arrays, and what `min_effect` and the interval achieve."""

import warnings

import numpy as np
from scipy import stats

import gpuks
from bench import workloads
from bench.report import seconds, speed_up, table, timed

# SciPy is timed on more and more columns, until that has taken so many seconds.
SCIPY_SECONDS = 0.4
GAP, COLUMNS = 0.2, 4000


def _scipy_seconds(a, b, alternative, result):
    """Scaled up from random columns, whose statistics are checked, and whose p-values are where SciPy's are exact."""
    order, count = np.random.default_rng(0).permutation(a.shape[1]), 3
    while True:
        columns = order[:count]
        with warnings.catch_warnings(record=True) as gave_up:
            warnings.simplefilter("always")
            time, theirs = timed(stats.ks_2samp, a[:, columns], b[:, columns], alternative)
        if time > SCIPY_SECONDS or count >= order.size:
            break
        count *= 4
    np.testing.assert_allclose(result.statistic[columns], theirs.statistic, rtol=0, atol=1e-14, equal_nan=False)
    if not gave_up:
        np.testing.assert_allclose(result.pvalue[columns], theirs.pvalue, rtol=1e-8, equal_nan=False)
    return time * order.size / columns.size, bool(gave_up)


def _tables(repeats):
    """The two-sided tests of `paper` and `unequal` are timed in `speed.against_peers`."""
    for workload in (workloads.paper, workloads.unequal, workloads.monitor):
        X, labels = workload(0)
        a, b = X[labels == 0], X[labels == 1]
        for alternative in ["two-sided"] * (workload is workloads.monitor) + ["greater", "less"]:
            result = gpuks.ks_2samp(a, b, alternative)
            own = np.median([timed(gpuks.ks_2samp, a, b, alternative)[0] for _ in range(2 * repeats)])
            theirs, gave_up = _scipy_seconds(a, b, alternative, result)
            peer = seconds(theirs) + ", not exact" * gave_up
            yield [f"`{workload.__name__}`", alternative, seconds(own), peer, speed_up(own, theirs)]


def _pairs(repeats):
    rng = np.random.default_rng(0)
    for first in (100, 80):
        a, b = np.split(rng.normal(size=200), [first])
        for alternative in ("two-sided", "greater"):
            calls = gpuks.ks_2samp, stats.ks_2samp
            np.testing.assert_allclose(*(tuple(call(a, b, alternative)) for call in calls))
            times = [[timed(call, a, b, alternative)[0] for call in calls] for _ in range(50 * repeats)]
            own, theirs = np.median(times, axis=0)
            shown = (f"{1000 * time:.2f} ms" for time in (own, theirs))
            yield [f"One pair, {first} and {200 - first}", alternative, *shown, speed_up(own, theirs)]


def against_scipy(repeats):
    return [table(["Input", "Alternative", "gpuks", "SciPy", "Speed-up"], [*_tables(repeats), *_pairs(repeats)])]


def _shifted_uniforms(sizes, shift, levels):
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.random((labels.size, COLUMNS), np.float32) + np.float32(shift) * (labels == 0)[:, None]
    return np.floor(X * levels) - levels if levels else X, labels


def effect_sizes(repeats):
    rows = []
    for sizes, levels in [((1000, 1000), 0), ((1000, 1000), 10), ((200, 4000), 0), ((300, 600, 1000, 2000), 10)]:
        at_edge, beyond = (
            gpuks.ks_test(*_shifted_uniforms(sizes, shift, levels), min_effect=GAP) for shift in (GAP, GAP + 0.1)
        )
        low, high = at_edge.confidence_interval()
        shares = at_edge.pvalue <= 0.05, (low <= GAP) & (high >= GAP), beyond.pvalue <= 0.05
        level, coverage, power = (f"{own.mean():.1%}" for own in shares)
        rows.append(
            [", ".join(map(str, sizes)), levels or "None", level, coverage, f"{np.mean(high - low):.2f}", power]
        )
    header = ["Groups", "Rounded to levels", "Level", "Coverage", "Width", f"Power at {GAP + 0.1:.1f}"]
    return [table(header, rows)]
