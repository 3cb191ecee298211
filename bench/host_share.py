"""The host's own CPU time in a call on the CUDA backend, which caps what any GPU can gain. It needs no GPU.

Run it as `python -m tests.emulator.stand_in bench.host_share`, with a CUDA extra and g++.
"""

import argparse
import statistics
import sys
import time
from functools import partial
from unittest import mock

import numpy as np

import gpuks
from bench import workloads
from bench.gpu import to_device
from bench.report import describe_machine, replace_section, seconds, table
from gpuks._device import verdicts
from gpuks._device.driver import Driver
from tests.emulator import build
from tests.emulator.stand_in import machine

REPEATS = 5


def _in_strata(seed):
    X, labels = workloads.paper(seed)
    return X, labels, np.arange(labels.size) % 8


# The call, the workload, how many of its columns are taken, and the keyword for its third array.
CASES = {
    "`ks_test` on `unequal`": (gpuks.ks_test, workloads.unequal, 3000, None),
    "`ks_test` on `counts`": (gpuks.ks_test, workloads.counts, 6000, None),
    "`ks_test` on `clusters`": (gpuks.ks_test, workloads.clusters, 2000, None),
    "`markers` on `cells`": (gpuks.markers, workloads.cells, 2500, None),
    "`markers` on `perturbations`": (partial(gpuks.markers, reference=0), workloads.perturbations, 24, None),
    "`screen` on `paper` in eight strata": (gpuks.screen, _in_strata, 1000, "strata"),
    "`markers` on `lanes`, with 4 groups in 48 strata": (
        partial(gpuks.markers, reference=0),
        partial(workloads.lanes, n_groups=4),
        200,
        "strata",
    ),
    "`screen` on `cohort`, with subjects": (gpuks.screen, workloads.cohort, 500, "subjects"),
}


def _host_seconds(call, X, labels, backend):
    """The CPU time of all threads, less that spent inside the stand-in, and the result."""
    start = time.process_time() - machine.seconds
    result = call(X, labels, backend=backend, n_jobs=1)
    return time.process_time() - machine.seconds - start, result


def _with_downloads(after):
    """`after` gets each array that comes down, and its time counts as the stand-in's."""
    download = Driver.download

    def patched(driver, stream, target, source):
        download(driver, stream, target, source)
        start = time.thread_time()
        after(target)
        machine.seconds += time.thread_time() - start

    return mock.patch.object(Driver, "download", patched)


def _recorded(call, X, labels):
    """All that comes down in an emulated call. The cases are one block each, so its order is always the same."""
    record = []
    with _with_downloads(lambda target: record.append(target.copy())):
        call(X, labels, backend="cuda", n_jobs=1)
    return record


def _skipped(*_, seed):
    """A mock would keep its arguments, and take longer."""
    return ""


def _replayed(record, call, X, labels):
    """The same call, in which no kernel runs. Emulating one would push the host's own data out of its caches."""
    answers = iter(record)
    with (
        _with_downloads(lambda target: np.copyto(target, next(answers))),
        mock.patch.object(build.Kernel, "run", _skipped),
    ):
        return _host_seconds(call, X, labels, "cuda")


def _median(measure):
    """Of the seconds after a first call, which does what a process does only once; and the result."""
    runs = [measure() for _ in range(1 + REPEATS)]
    return statistics.median(own for own, _ in runs[1:]), runs[-1][1]


def _columns(X, count):
    X = X[:, np.linspace(0, X.shape[1] - 1, count).astype(int)]
    return np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X.sorted_indices()


def _row(name):
    call, workload, width, keyword = CASES[name]
    X, labels, *design = workload(0)
    call, X = partial(call, **{keyword: design[0]} if keyword else {}), _columns(X, width)
    record, shares = _recorded(call, X, labels), []
    cpu, expected = _median(partial(_host_seconds, call, X, labels, "cpu"))
    for given in (to_device(X), X):
        host, result = _median(partial(_replayed, record, call, given, labels))
        np.testing.assert_allclose(result.pvalue, expected.pvalue, rtol=2e-9)
        shares.append(f"{host / cpu:.1%}")
        print(f"{name}: {seconds(host)} of {seconds(cpu)}", file=sys.stderr, flush=True)
    return [name, f"{width:,}", seconds(cpu), *shares]


def main():
    parser = argparse.ArgumentParser(prog="bench.host_share", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="a word of a case's name (default: all cases)")
    parser.add_argument("--write", action="store_true", help="update docs/cuda.md as well as printing")
    args = parser.parse_args()
    build.KERNEL_FLAGS = build.UNCHECKED_FLAGS
    verdicts.verify = lambda *_: None  # its downloads would be in the record, and never asked for again
    header = ["Call", "Columns", "CPU backend, one thread", "Host's share, data on the device", "Data on the host"]
    names = [name for name in CASES if any(word in name for word in args.cases or [""])]
    body = (
        f"{table(header, [_row(name) for name in names])}\n\n"
        "These are not GPU timings. They are the CPU time that the host itself spends in a call on the CUDA backend, "
        "with the real CuPy, as a share of the CPU backend's. Kernels and transfers are left out, so a share is a "
        "ceiling: at 5%, an infinitely fast device would be 20 times as fast as one core. Measured by "
        "`python -m tests.emulator.stand_in bench.host_share` on evenly spaced columns of the "
        f"[workloads](benchmarks.md), as the median of {REPEATS} calls that get the device's answers from a record. "
        f"The machine: {describe_machine('numpy', 'numba')}."
    )
    print(body)
    if args.write:
        replace_section("cuda.md", "The host's share", body, "The kernels")


if __name__ == "__main__":
    main()
