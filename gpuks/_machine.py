"""How much of the machine this process may use: the least that the hardware, its cgroups and Slurm allow.

Containers, systemd and Slurm each set their limit on some cgroup between the process's own and the root.
joblib and Dask read the root's files only, so the path is walked here.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# Of cgroup v2, and then of v1. Above memory.high a process is slowed to a crawl.
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _positive(*words: str) -> list[int]:
    """No limit is written as "max", -1 or 0."""
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The process's cgroup and those above it, as far as they are mounted."""
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in (PROCESS / "cgroup").read_text().splitlines()]
        own = {name: PurePosixPath(path) for _, names, path in memberships for name in names.split(",")}
        for line in (PROCESS / "mountinfo").read_text().splitlines():
            _, _, _, root, mount, *_, kind, _, options = line.split(" ")
            # The one hierarchy of v2 is listed without a controller.
            name = "" if kind == "cgroup2" else controller
            if name in own and (kind == "cgroup2" or (kind == "cgroup" and name in options.split(","))):
                inner = own[name].relative_to(root) if own[name].is_relative_to(root) else PurePosixPath()
                yield from (Path(mount, part) for part in (inner, *inner.parents))


@cache
def _cgroup_memory() -> list[int]:
    files = (folder / name for folder in _cgroup_folders("memory") for name in _MEMORY_FILES)
    return [limit for file in files for limit in _positive(*_words(file))]


@cache
def _cgroup_cores() -> list[int]:
    limits = []
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(numbers := _positive(*words)) == 2:
            quota, period = numbers
            limits.append(math.ceil(quota / period))
    return limits


def _slurm(name: str) -> list[int]:
    """A cluster need not enforce with cgroups what it grants."""
    granted = os.environ.get(f"SLURM_{name}")
    return _positive(granted) if granted else []


@cache
def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return psutil.virtual_memory().total


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_cgroup_cores(), *(_slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"))])


def usable_memory() -> int:
    """In bytes."""
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or [1]
    mebibytes = _slurm("MEM_PER_NODE") or [share * cores[0] for share in _slurm("MEM_PER_CPU")]
    return min([_physical_memory(), *_cgroup_memory(), *(size << 20 for size in mebibytes)])
