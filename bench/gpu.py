"""Time the CUDA backend with CUDA events: `python -m bench.gpu`. It needs a GPU and a CUDA extra."""

import sys

import numpy as np

import gpuks
from bench import workloads
from bench.report import describe_machine, ratio, seconds, table, timed
from gpuks._device.availability import find_problem

REPEATS = 5


def plain_statistic(xp, X, labels):
    """The statistic by argsort and cumsum, in CuPy or any module like it."""
    order = xp.argsort(X, axis=0)
    ordered, groups = xp.take_along_axis(X, order, axis=0), labels[order[:-1]]
    highest, lowest = xp.zeros(groups.shape), xp.ones(groups.shape)
    for group, size in enumerate(xp.bincount(labels).tolist()):
        ecdf = xp.cumsum(groups == group, axis=0, dtype=xp.int32) / size
        highest, lowest = xp.maximum(highest, ecdf), xp.minimum(lowest, ecdf)
    return ((highest - lowest) * (ordered[1:] != ordered[:-1])).max(axis=0)


def event_timed(cupy, function, *args, **options):
    """gpuks returns only when its own streams are idle, so events on the current stream span its work."""
    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    result = function(*args, **options)
    end.record()
    end.synchronize()
    return cupy.cuda.get_elapsed_time(start, end) / 1000, result


def _measure(cupy, call, field, X, labels):
    """Seconds on the CPU, on the GPU with and without transfer, and of plain CuPy likewise."""
    on_device, device_labels = cupy.asarray(X), cupy.asarray(labels)
    cpu, expected = timed(call, X, labels, backend="cpu")
    times = [cpu]
    for data in (X, on_device):
        time, result = event_timed(cupy, call, data, labels, backend="cuda")
        np.testing.assert_array_equal(field(result), field(expected))
        times.append(time)
    for data in (X, on_device) if call is gpuks.ks_statistic else ():
        time, result = event_timed(
            cupy, lambda own: plain_statistic(cupy, cupy.asarray(own), device_labels).get(), data
        )
        np.testing.assert_allclose(result, expected, atol=1e-12, equal_nan=False)
        times.append(time)
    return times


def _maxt(X, labels, backend):
    return gpuks.screen(X, labels, correction="maxt", n_permutations=4999, backend=backend)


CASES = [
    *(
        (own.__name__, own, gpuks.ks_statistic, np.asarray)
        for own in (workloads.paper, workloads.counts, workloads.clusters)
    ),
    *(
        (name, workloads.AWKWARD[name], gpuks.ks_statistic, np.asarray)
        for name in ("float32", "40 x 500,000", "1,000,000 x 20")
    ),
    ("clusters, ks_test", workloads.clusters, gpuks.ks_test, lambda result: result.pvalue),
    ("paper, maxT", workloads.paper, _maxt, lambda result: result.adjusted_pvalue),
]


def main():
    if problem := find_problem():
        sys.exit(f"the GPU benchmark cannot run: {problem}")
    import cupy

    rows = []
    for name, workload, call, field in CASES:
        # The first run compiles.
        cpu, *others = np.median(
            [_measure(cupy, call, field, *workload(seed)) for seed in range(REPEATS + 1)][1:], axis=0
        )
        rows.append(
            [
                name,
                seconds(cpu),
                *(f"{time * 1000:.2f} ms ({ratio(cpu / time)})" for time in others),
                *[""] * (4 - len(others)),
            ]
        )
    print(
        cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode(),
        "with",
        describe_machine("numpy", "numba"),
    )
    print(
        table(
            [
                "Case",
                "cpu",
                "cuda, with transfer",
                "cuda, on device",
                "CuPy, with transfer",
                "CuPy, on device",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
