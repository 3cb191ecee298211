"""What a continuous target costs."""

import numpy as np

import gpuks
from bench import checks, workloads
from bench.report import median_time, seconds, table


def continuous(repeats):
    rows = []
    for workload in (workloads.paper, workloads.counts):
        X, labels = workload(0)
        y, columns = labels + np.random.default_rng(1).normal(0, 0.5, labels.size), checks.sample(X)
        gpuks.screen_continuous(X[:, ::50], y, backend="cpu")
        time, result = median_time(3 * repeats, gpuks.screen_continuous, X, y, backend="cpu")
        few = {"method": "permutation", "n_permutations": 99}
        own, oracle = (gpuks.screen_continuous(X[:, columns], y, backend=name, **few) for name in ("cpu", "numpy"))
        np.testing.assert_array_equal([result.statistic[columns], own.pvalue], [oracle.statistic, oracle.pvalue])
        rows.append([f"`{workload.__name__}`", seconds(time)])
    return [table(["Workload", "`screen_continuous`"], rows)]
