"""What a continuous target costs."""

import numpy as np

import gpuks
from bench import checks, workloads
from bench.report import median_time, ratio, seconds, table


def continuous(repeats):
    rows = []
    for workload in (workloads.paper, workloads.counts):
        X, labels = workload(0)
        y, columns = labels + np.random.default_rng(1).normal(0, 0.5, labels.size), checks.sample(X)
        times = []
        for call, target in [(gpuks.ks_test, labels), (gpuks.screen_continuous, y)]:
            call(X[:, ::50], target, backend="cpu")
            time, result = median_time(3 * repeats, call, X, target, backend="cpu")
            times.append(time)
        few = {"method": "permutation", "n_permutations": 99}
        own, oracle = (gpuks.screen_continuous(X[:, columns], y, backend=name, **few) for name in ("cpu", "numpy"))
        np.testing.assert_array_equal([result.statistic[columns], own.pvalue], [oracle.statistic, oracle.pvalue])
        rows.append([f"`{workload.__name__}`", *map(seconds, times), f"**{ratio(times[1] / times[0])}**"])
    header = ["Workload", "`ks_test` of its two groups", "`screen_continuous`", "Ratio"]
    return f"{table(header, rows)}\n\nThe target is the group's number plus normal noise, and has six slicings."
