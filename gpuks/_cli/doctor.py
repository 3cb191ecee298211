"""`gpuks doctor`: what is installed, what would be used, and whether it gives the oracle's answers."""

import math
import platform
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import get_args

import numpy as np

import gpuks
from gpuks._atomic import replacing
from gpuks._backends import crossovers
from gpuks._backends.choice import choose_backend
from gpuks._backends.cuda.availability import find_faults
from gpuks._backends.validation import HOST_CHECKS, list_disagreements
from gpuks._cli import sanitizer, trials
from gpuks._compiling import on_compiling
from gpuks._device import driver as drivers
from gpuks._device import verdicts
from gpuks._device.availability import find_device_problem, find_problem
from gpuks._device.variants import all_variants
from gpuks._engine.progress import Progress
from gpuks._threads import count_threads

_PACKAGES = (
    "numpy numba scipy pandas scikit-learn cupy cupy-cuda12x cupy-cuda13x cuda-bindings nvidia-cuda-nvrtc "
    "nvidia-cuda-nvrtc-cu12 nvidia-cuda-sanitizer-api nvtx anndata dask matplotlib pyarrow python-calamine"
)
_BUDGET = 1 << 28


class _Report:
    """Its lines are printed as they come."""

    def __init__(self, is_full: bool) -> None:
        self.is_full, self.passed, self.lines = is_full, True, list[str]()

    def say(self, line: str) -> None:
        self.lines.append(line)
        print(line, flush=True)

    def fail(self, name: str, wrong: str) -> None:
        self.passed = False
        self.say(f"{name}: FAILED, {wrong}")

    def judge(self, name: str, faults: Iterator[str], otherwise: str = "ok, equal to the oracle") -> None:
        """A short report ends a search at its first fault."""
        before = len(self.lines)
        for wrong in islice(faults, None if self.is_full else 1):
            self.fail(name, wrong)
        if len(self.lines) == before:
            self.say(f"{name}: {otherwise}")


def _versions() -> str:
    found = []
    for name in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found.append(f"{name} {metadata.version(name)}")
    return ", ".join(found)


def _device_faults(driver: drivers.Driver, device: int, most_blocks: int | None = None) -> Iterator[str]:
    """In every variant of every kernel, which leaves them all compiled, and each with its verdict."""
    for variant in all_variants():
        try:
            faults = list(find_faults(driver, device, variant, most_blocks))
        except MemoryError as error:
            faults = [f"MemoryError: {error}"]
        else:
            if faults or most_blocks is None:
                verdicts.record(driver, device, variant, next(iter(faults), None))
        yield from (f"{wrong} ({variant})" for wrong in faults)


def _check_device(report: _Report, driver: drivers.Driver, device: int) -> None:
    info = driver.describe(device)
    name = f"cuda (device {device}, {info.name}, {info.architecture}"
    if problem := find_device_problem(driver, device):
        return report.say(f"{name}): not available: {problem}")
    with suppress(MemoryError):
        name += f", {driver.free_bytes(device) / 2**30:.1f} GiB free"
    report.judge(f"{name})", _device_faults(driver, device))
    if not report.is_full:
        return None
    # The checks are so small that on a whole device no kernel would go round its grid-stride loop.
    report.judge(f"device {device}, in grids of one block", _device_faults(driver, device, most_blocks=1))
    if (program := sanitizer.find_sanitizer()) is None:
        return report.say(f"device {device}, compute-sanitizer: not run; `pip install {sanitizer.PACKAGE}` adds it")
    for tool in sanitizer.TOOLS:
        found = filter(None, [sanitizer.sanitize(program, tool, device)])
        report.judge(f"device {device}, compute-sanitizer's {tool}", found, "ok")
    return None


def _time_trials(report: _Report, info: drivers.DeviceInfo, size: float, threads: int) -> None:
    rates = {}
    for trial in trials.TRIALS:
        try:
            (rows, columns), cpu, gpu, rates[trial.kind] = trials.time_trial(trial, size, threads)
        except Exception as error:
            report.fail(trial.name, f"{type(error).__name__}: {error}")
        else:
            times = f"{cpu:.3f} s on {threads} threads and {gpu:.3f} s on {info.name}"
            report.say(f"{trial.name}, {rows:,} x {columns:,}: {times}, with equal answers")
    try:
        report.say(f"crossovers: saved in {crossovers.save_rates(info, rates)}")
    except OSError as error:
        report.say(f"crossovers: not saved ({error}); set GPUKS_CACHE_DIR to a folder that can be written")


def _choices(info: drivers.DeviceInfo, threads: int) -> Iterator[str]:
    for kind in get_args(crossovers.Kind):
        least = crossovers.crossover(kind, info, threads)
        chosen = "cpu" if least == math.inf else f"cuda from {least:,.0f} cells up"
        yield f"  {kind}: {chosen} ({'measured' if crossovers.measured_rates(kind, info) else 'expected'})"


def _check_cuda(report: _Report, size: float, threads: int) -> list[str]:
    """Returns what "auto" chooses for each kind of job, if it can use the GPU."""
    if problem := find_problem():
        report.say(f"cuda: not available: {problem}")
        return []
    driver = drivers.load_driver()
    report.say(f"driver: {driver.version()}")
    for device in range(driver.count_devices()):
        _check_device(report, driver, device)
    info = driver.describe(device := driver.current_device())
    if find_device_problem(driver, device) or verdicts.known_failure(driver, device):
        return []
    if report.is_full:
        _time_trials(report, info, size, threads)
    return list(_choices(info, threads))


def run_doctor(full: bool = False, path: Path | None = None, size: float = 1.0) -> bool:
    """Whether every backend that is present passed. The report is also written to `path`, if there is one."""
    if not 0 < size <= 100:
        raise ValueError(f"--size must be above 0 and at most 100; got {size}")
    if path is not None and (path.is_dir() or not path.resolve().parent.is_dir()):
        raise ValueError(f"the report cannot be written to {path}; name a file in a folder that exists")
    report, threads = _Report(full), count_threads(None)
    report.say(f"gpuks {gpuks.__version__}, Python {platform.python_version()}, {platform.platform()}")
    report.say(f"packages: {_versions()}")
    cpu = choose_backend("cpu", None, 0, _BUDGET, np.zeros(1, np.uint8))
    with on_compiling(Progress(0, None).announce_compiling):
        report.judge(f"cpu ({threads} threads)", list_disagreements(cpu, HOST_CHECKS))
        choices = _check_cuda(report, size, threads)
    report.say("\n".join(['backend="auto" chooses:', *choices]) if choices else 'backend="auto" chooses: cpu')
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text("\n".join([*report.lines, ""]), encoding="utf-8")
        print(f"The report is in {path}.")
    return report.passed
