"""From what size on a GPU beats the cores at hand: as `gpuks doctor --full` measured it, or else as counts suggest."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from gpuks._atomic import replacing
from gpuks._device.compiler import has_cached_kernels, sources_digest
from gpuks._device.driver import DeviceInfo
from gpuks._folders import cache_folder

Kind = Literal["columns", "markers", "reference", "subjects", "strata", "resampling"]

# What it takes to start using a GPU, and what it takes while its kernels are still to be compiled.
START_SECONDS = 0.1
COLD_START_SECONDS = 8.0
# A device is taken to need this many times the floor that its counted work gives.
FLOOR_SLACK = 3
# The floors are those of an RTX 4090, which does float64 at a sixty-fourth of its rate.
COUNTED_MULTIPROCESSORS = 128
# On these, a kernel that float64 would hold back is about so many times as fast.
FAST_FLOAT64, FLOAT64_GAIN = ("sm_70", "sm_80", "sm_90", "sm_100"), 4


def count_work(cells: int, n_replicates: int) -> int:
    """The size of a job: its stored cells, with resampled ones at a sixteenth."""
    return cells * (1 + n_replicates // 16)


class Rates(NamedTuple):
    core_seconds: float  # for a unit of work, on one core
    gpu_seconds: float  # the same on the GPU, with the host's part
    extra_seconds: float = 0.0  # that a call takes on the GPU, whatever its size

    def crossover(self, threads: int) -> float:
        """The least work for which the GPU is faster; infinite if it never is."""
        gain = self.core_seconds / threads - self.gpu_seconds
        start = START_SECONDS if has_cached_kernels() else COLD_START_SECONDS
        return (start + self.extra_seconds) / gain if gain > 0 else math.inf


class _Counted(NamedTuple):
    """docs/cuda.md has the jobs behind these figures."""

    core_nanoseconds: float
    cores: float  # that the floor is worth
    float64_share: float  # of the floor
    host_share: float  # of one core's time, which the threads divide


_COUNTED: dict[Kind, _Counted] = {
    "columns": _Counted(16, 55, 0.8, 0.15),
    "markers": _Counted(60, 90, 0.65, 0.25),
    "reference": _Counted(60, 120, 0.55, 0.25),
    "subjects": _Counted(0.5, 70, 0, 0.1),
    "strata": _Counted(1.5, 100, 0.15, 0.1),
    "resampling": _Counted(0.35, 50, 0, 0.1),
}


def may_pay(kind: Kind, work: int, threads: int) -> bool:
    """Whether the cores would need longer than a GPU takes to start. It needs no CUDA, and mostly no file."""
    rates = Rates(1e-9 * _COUNTED[kind].core_nanoseconds, 0)
    return work * rates.core_seconds >= threads * START_SECONDS and work >= rates.crossover(threads)


def expected_rates(kind: Kind, device: DeviceInfo, threads: int) -> Rates:
    nanoseconds, cores, float64_share, host_share = _COUNTED[kind]
    floor = COUNTED_MULTIPROCESSORS / device.multiprocessors / cores
    if device.architecture in FAST_FLOAT64:
        floor *= 1 - float64_share + float64_share / FLOAT64_GAIN
    return Rates(1e-9 * nanoseconds, 1e-9 * nanoseconds * (FLOOR_SLACK * floor + host_share / threads))


def _path(device: DeviceInfo) -> Path:
    """Other kernels, or another model of GPU, have other rates."""
    model = "".join(letter if letter.isalnum() else "-" for letter in device.name)
    return cache_folder() / f"crossovers-{model}-{device.multiprocessors}-{sources_digest()}.json"


def save_rates(device: DeviceInfo, rates: Mapping[Kind, Rates]) -> Path:
    (path := _path(device)).parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_text(json.dumps({kind: own._asdict() for kind, own in rates.items()}, indent=1))
    return path


def measured_rates(kind: Kind, device: DeviceInfo) -> Rates | None:
    """A file that is missing or damaged counts as no measurement."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        rates = Rates(**json.loads(_path(device).read_text())[kind])
        if all(0 <= own < math.inf for own in rates):
            return rates
    return None


def crossover(kind: Kind, device: DeviceInfo, threads: int) -> float:
    return (measured_rates(kind, device) or expected_rates(kind, device, threads)).crossover(threads)
