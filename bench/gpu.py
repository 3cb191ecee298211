"""Time the CUDA backend with CUDA events. It needs a GPU, a CUDA extra, and cuSPARSE to make its sparse input."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

import gpuks
from bench import workloads
from bench.report import describe_machine, ratio, seconds, table, timed
from gpuks._device.availability import find_problem

REPEATS = 5
SMALL_SHAPE = 300, 6
SMALL_PERMUTATIONS = 63


def plain_statistic(xp, X, labels):
    """The statistic by argsort and cumsum, in CuPy or any module like it."""
    order = xp.argsort(X, axis=0)
    ordered, groups = xp.take_along_axis(X, order, axis=0), labels[order[:-1]]
    highest, lowest = xp.zeros(groups.shape), xp.ones(groups.shape)
    for group, size in enumerate(xp.bincount(labels).tolist()):
        ecdf = xp.cumsum(groups == group, axis=0, dtype=xp.int32) / size
        highest, lowest = xp.maximum(highest, ecdf), xp.minimum(lowest, ecdf)
    return ((highest - lowest) * (ordered[1:] != ordered[:-1])).max(axis=0)


def to_device(X):
    import cupy
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(X) if sparse.issparse(X) else cupy.asarray(X)


def event_timed(cupy, function, *args, **options):
    """gpuks returns only when its own streams are idle, so events on the current stream span its work."""
    start, end = cupy.cuda.Event(), cupy.cuda.Event()
    start.record()
    result = function(*args, **options)
    end.record()
    end.synchronize()
    return cupy.cuda.get_elapsed_time(start, end) / 1000, result


class Case(NamedTuple):
    name: str
    workload: Callable
    call: Callable
    field: str | None  # of the result, that is checked; None for the statistic alone


_maxt = partial(gpuks.screen, correction="maxt", n_permutations=4999)
_LONG = workloads.LONG["1,000,000 x 20, groups of 631,579 and 368,421"]
CASES = [
    *(
        Case(own.__name__, own, gpuks.ks_statistic, None)
        for own in (workloads.paper, workloads.counts, workloads.clusters)
    ),
    *(Case(name, workloads.AWKWARD[name], gpuks.ks_statistic, None) for name in ("float32", "40 x 500,000")),
    Case("1,000,000 x 20", _LONG, gpuks.ks_statistic, None),
    *(
        Case(f"{own.__name__}, ks_test", own, gpuks.ks_test, "pvalue")
        for own in (workloads.unequal, workloads.clusters)
    ),
    Case("cells, markers", workloads.cells, gpuks.markers, "pvalue"),
    Case("cells, markers against a reference", workloads.cells, partial(gpuks.markers, reference=0), "pvalue"),
    Case("paper, maxT", workloads.paper, _maxt, "adjusted_pvalue"),
    Case("1,000,000 x 20, permutations", _LONG, partial(gpuks.ks_test, method="permutation"), "pvalue"),
    Case("1,000,000 x 20, maxT", _LONG, _maxt, "adjusted_pvalue"),
]


def _measure(cupy, case, X, labels, options, with_plain_cupy):
    """Seconds on the CPU, on the GPU with and without transfer, and of plain CuPy likewise."""

    def checked(result):
        return result if case.field is None else getattr(result, case.field)

    options, on_device = options if case.field else {}, to_device(X)
    cpu, expected = timed(case.call, X, labels, backend="cpu", **options)
    times = [cpu]
    for data in (X, on_device):
        time, result = event_timed(cupy, case.call, data, labels, backend="cuda", **options)
        np.testing.assert_allclose(checked(result), checked(expected), rtol=1e-9)
        times.append(time)
    for data in (X, on_device) if with_plain_cupy and case.field is None else ():
        time, result = event_timed(
            cupy, lambda own: plain_statistic(cupy, cupy.asarray(own), cupy.asarray(labels)).get(), data
        )
        np.testing.assert_allclose(result, expected, atol=1e-12, equal_nan=False)
        times.append(time)
    return times


def _row(cupy, case, args):
    runs = []
    # The first run compiles.
    for seed in range(1 if args.small else REPEATS + 1):
        X, labels = case.workload(seed)
        if args.small:
            X, labels = X[: SMALL_SHAPE[0], : SMALL_SHAPE[1]].copy(), labels[: SMALL_SHAPE[0]]
        options = {"n_permutations": SMALL_PERMUTATIONS} if args.small else {}
        runs.append(_measure(cupy, case, X, labels, options, not args.without_plain_cupy))
    cpu, *others = np.median(runs[-REPEATS:], axis=0)
    cells = [f"{time * 1000:.2f} ms ({ratio(cpu / time)})" for time in others]
    return [case.name, seconds(cpu), *cells, *[""] * (4 - len(cells))]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    parser.add_argument("--small", action="store_true", help="a corner of each workload, once, to see that it runs")
    parser.add_argument("--without-plain-cupy", action="store_true", help="leave out the rival, and CuPy's own kernels")
    args = parser.parse_args(argv)
    if problem := find_problem():
        sys.exit(f"the GPU benchmark cannot run: {problem}")
    import cupy

    rows = [_row(cupy, case, args) for case in CASES]
    device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    header = ["Case", "cpu", "cuda, with transfer", "cuda, on device", "CuPy, with transfer", "CuPy, on device"]
    print(f"{device} with {describe_machine('numpy', 'numba')}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
