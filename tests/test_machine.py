"""The limits of containers, systemd and Slurm, from imitations of the files that Linux shows."""

import os

import psutil
import pytest

from gpuks import _machine
from gpuks._engine.settings import Settings

MIB = 1 << 20
V2 = "30 23 0:26 / {}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = "36 32 0:33 {1} {0}/memory rw - cgroup cgroup rw,memory\n33 32 0:30 {1} {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes files for a machine of 64 cores, and gives the cores and the memory that may be used."""

    def forget():
        _machine._cgroup_cores.cache_clear()
        _machine._cgroup_memory.cache_clear()

    def limits(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content + "\n")
        forget()
        return _machine.usable_cores(), _machine.usable_memory()

    monkeypatch.setattr(_machine, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    yield limits
    forget()


def test_the_tightest_of_the_cgroups_above_the_process_counts(machine, tmp_path):
    files = {
        "cgroup": "0::/user.slice/run.scope",
        "mountinfo": V2.format(tmp_path),
        "v2/user.slice/memory.max": str(300 * MIB),
        "v2/user.slice/cpu.max": "250000 100000",
        "v2/user.slice/run.scope/memory.max": "max",
        "v2/user.slice/run.scope/cpu.max": "max 100000",
        "v2/other.slice/memory.max": "1",
    }
    assert machine(files) == (3, 300 * MIB)
    assert machine({"v2/user.slice/run.scope/memory.high": str(200 * MIB)}) == (3, 200 * MIB)
    assert Settings().memory_budget() == 50 * MIB


@pytest.mark.parametrize(("root", "folder"), [("/", "jobs/7/"), ("/jobs/7", "")], ids=["host", "container"])
def test_cgroup_v1(machine, tmp_path, root, folder):
    files = {
        "cgroup": "4:memory:/jobs/7\n2:cpu,cpuacct:/jobs/7\n0::/",
        "mountinfo": V1.format(tmp_path, root),
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
    }
    assert machine(files) == (64, psutil.virtual_memory().total)
    own = {"memory/{}memory.limit_in_bytes": 100 * MIB, "cpu/{}cpu.cfs_quota_us": 400, "cpu/{}cpu.cfs_period_us": 100}
    assert machine({name.format(folder): str(value) for name, value in own.items()}) == (4, 100 * MIB)


@pytest.mark.parametrize(
    ("granted", "expected"),
    [
        ({"CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "MEM_PER_NODE": 500}, (2, 500 * MIB)),
        ({"CPUS_ON_NODE": 4, "MEM_PER_CPU": 100}, (4, 400 * MIB)),
        ({"MEM_PER_NODE": 0, "CPUS_PER_TASK": ""}, (64, psutil.virtual_memory().total)),
    ],
)
def test_slurm(machine, monkeypatch, granted, expected):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert machine({}) == expected


def test_memory_is_found_without_sysconf_as_on_windows(machine, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert machine({})[1] == psutil.virtual_memory().total
