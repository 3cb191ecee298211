"""What an answer must pass, on a sample of its columns, before its time counts.

The oracle goes a row at a time, so long columns get checks that cost it less.
"""

import numpy as np
from scipy import special

import gpuks

CHECKED_COLUMNS = 3
# The oracle walks two-group columns of up to so many rows, and permutes about so many rows times groups.
WALKED_ROWS = 50_000
PERMUTED_CELLS = 1_000_000


def sample(X):
    return np.linspace(0, X.shape[1] - 1, CHECKED_COLUMNS).astype(int)


def _assert_close(log10_found, log10_expected):
    """Nine digits of the p-value, or the rounding of the log itself."""
    np.testing.assert_allclose(log10_found, log10_expected, rtol=1e-12, atol=5e-10, equal_nan=False)


def _few_permutations(result):
    return max(PERMUTED_CELLS // (result.group_sizes.sum() * result.groups.size), 19)


def _check_long_walk(log10_pvalue, statistic, sizes, log10_bound):
    """It lies just under the bound and, in the bulk, near Kolmogorov's limit."""
    assert log10_bound - 1 < log10_pvalue <= log10_bound
    if log10_pvalue > -6:
        limit = special.kolmogorov(statistic * np.sqrt(sizes.prod() / sizes.sum()))
        np.testing.assert_allclose(10**log10_pvalue, limit, rtol=0.05)


def check_test(result, X, labels, **options):
    """For `ks_test` or `screen`. Of permutations, the oracle repeats the first few."""
    columns = sample(X)
    own, methods = X[:, columns], result.method[columns]
    np.testing.assert_array_equal(
        result.statistic[columns], gpuks.ks_statistic(own, labels, backend="numpy", **options)
    )

    def run(chosen, backend, **more):
        return gpuks.ks_test(X[:, chosen], labels, backend=backend, **options, **more).log10_pvalue

    for j in columns[methods != "permutation"]:
        if result.method[j] == "exact" and labels.size > WALKED_ROWS:
            bound = run([j], "numpy", method="bound")[0]
            _check_long_walk(result.log10_pvalue[j], result.statistic[j], result.group_sizes, bound)
        elif result.method[j] == "asymptotic":
            np.testing.assert_allclose(result.pvalue[j], 10 ** run([j], "cpu", method="exact")[0], rtol=0.2)
        else:
            _assert_close(result.log10_pvalue[j], run([j], "numpy", method=str(result.method[j]))[0])
    if (permuted := columns[methods == "permutation"]).size:
        np.testing.assert_array_equal(result.log10_pvalue[permuted], run(permuted, "cpu"))
        few = {"method": "permutation", "n_permutations": _few_permutations(result)}
        np.testing.assert_array_equal(run(permuted[-1:], "cpu", **few), run(permuted[-1:], "numpy", **few))


def check_maxt(result, X, labels, n_permutations):
    """The oracle repeats the first few permutations, and more columns can only raise an adjusted p-value."""

    def run(backend, count):
        return gpuks.screen(X[:, sample(X)], labels, correction="maxt", n_permutations=count, backend=backend)

    few = _few_permutations(result)
    np.testing.assert_array_equal(run("cpu", few).adjusted_pvalue, run("numpy", few).adjusted_pvalue)
    assert (result.adjusted_pvalue[sample(X)] >= run("cpu", n_permutations).adjusted_pvalue).all()


def check_markers(line_of, X, labels, reference):
    """`line_of` gives a group's signed statistics and p-values. A large and a middling group are checked."""
    by_size = [group for group in np.argsort(-np.bincount(labels)).tolist() if group != reference]
    groups, columns = [by_size[0], by_size[len(by_size) // 2]], sample(X)
    oracle = gpuks.markers(X[:, columns], labels, groups=groups, reference=reference, backend="numpy")
    for line, group in enumerate(groups):
        score, pvalue = line_of(group)
        np.testing.assert_allclose(score[columns], oracle.sign[line] * oracle.statistic[line], 1e-6, equal_nan=False)
        np.testing.assert_allclose(pvalue[columns], oracle.pvalue[line], 2e-9, 1e-300, equal_nan=False)
