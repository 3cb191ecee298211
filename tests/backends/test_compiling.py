"""The cache of compiled kernels, and the first call."""

import os
import platform
import pty
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from llvmlite.binding import get_host_cpu_features

import gpuks
from gpuks._backends.cpu.native.places import LEVELS, supported_levels

# One small kernel, whose subroutine `split_mix` is in another file.
FINGERPRINT = """
import numpy as np
from gpuks._backends.cpu.sorting.tie_summaries import tie_fingerprints
from gpuks._backends.interface import TiePatterns
tie_fingerprints(TiePatterns.from_counts(np.zeros(1, np.int32), np.ones(1, int)), out := np.empty(1, np.uint64))
print(hex(out[0]), bool(tie_fingerprints.stats.cache_misses))
"""
# The first two outputs of SplitMix64 from a state of zero.
FIRST, SECOND = "0xe220a8397b1dcdaf", "0x6e789e6aa1b965f4"
FIRST_CALL = "import numpy, gpuks; gpuks.ks_test(numpy.eye(600), numpy.arange(600) % 5, n_jobs=2)"


@pytest.fixture
def installed(tmp_path):
    """Runs code against a copy of the package with nothing compiled."""
    shutil.copytree(Path(gpuks.__file__).parent, tmp_path / "gpuks", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(before="", warning="", **variables):
        command = [sys.executable, "-B", "-c", f"import sys; sys.prefix = {str(tmp_path)!r}\n{before}{FINGERPRINT}"]
        done = subprocess.run(command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stderr.count(warning) == 1 if warning else not done.stderr, done.stderr
        return done.stdout.split()

    return run


def test_an_upgrade_of_a_subroutine_or_a_damaged_file_is_compiled_again_once(installed, tmp_path):
    assert [installed(), installed()] == [[FIRST, "True"], [FIRST, "False"]]

    source = tmp_path / "gpuks/_backends/cpu/resampling.py"
    times = source.stat()
    source.write_text(source.read_text().replace("state + np.uint64(counter + 1)", "state + np.uint64(counter + 2)"))
    os.utime(source, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert [installed(), installed()] == [[SECOND, "True"], [SECOND, "False"]]

    (stored,) = tmp_path.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [installed(), installed()] == [[SECOND, "True"], [SECOND, "False"]]


def test_a_full_cache_is_no_error(installed, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert installed(full) == [FIRST, "True"]
    assert list(tmp_path.rglob("*.kernel")) == []


def test_a_change_in_numbas_private_names_costs_only_the_cache(installed):
    warning, names = "RuntimeWarning: the cache does not work", "from numba.core import compiler, dispatcher\n"
    assert installed(names + "del compiler.CompileResult._reduce", warning) == [FIRST, "True"]
    assert installed() == [FIRST, "True"]
    assert installed(names + "compiler.CompileResult._rebuild = lambda: None", warning) == [FIRST, "True"]
    read_only = "dispatcher.Dispatcher._cache = property(lambda own: dispatcher.NullCache(), set_only_numbas)"
    setter = "def set_only_numbas(own, cache): assert isinstance(cache, dispatcher.NullCache)\n"
    assert installed(names + setter + read_only, warning) == [FIRST, "True"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the levels are those of x86-64")
def test_shared_code_for_a_level_is_used_by_just_the_processors_that_have_it(installed, tmp_path):
    shared = "from gpuks._backends.cpu.native import places; places.build_in(places.shared_folder())"
    assert installed(shared, NUMBA_CPU_NAME="x86-64-v2", NUMBA_CPU_FEATURES="") == [FIRST, "True"]
    # A file stands where each of the user's own folders would be.
    (tmp_path / "gpuks/_backends/cpu/__pycache__").touch()
    homeless = {"GPUKS_CACHE_DIR": os.devnull}
    assert installed(**homeless) == [FIRST, "False"]
    older = get_host_cpu_features().flatten().replace("+popcnt", "-popcnt")
    assert installed(**homeless, NUMBA_CPU_FEATURES=older) == [FIRST, "True"]
    assert [path.parent for path in tmp_path.rglob("*.kernel")] == [tmp_path / "share/gpuks"]


def test_the_supported_levels_are_those_that_glibc_finds():
    loader = Path("/lib64/ld-linux-x86-64.so.2")
    told = subprocess.run([loader, "--help"], capture_output=True, text=True).stdout if loader.exists() else ""
    if "x86-64-v2" not in told:
        pytest.skip("needs glibc 2.33 or later on x86-64")
    expected = [*re.findall(r"(x86-64-v[234]) \(supported", told), "generic"]
    assert supported_levels(get_host_cpu_features().flatten()) == expected


@pytest.mark.parametrize(("lacking", "best"), [("avx512vl", "x86-64-v3"), ("fma", "x86-64-v2"), ("ssse3", "generic")])
def test_one_missing_feature_rules_out_a_level_and_those_above(lacking, best):
    features = ",".join(("-" if name == lacking else "+") + name for name in LEVELS["x86-64-v4"])
    assert supported_levels(features)[0] == best


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_the_first_call_says_that_it_compiles_and_a_signal_leaves_nothing_running(tmp_path, ending):
    terminal, screen = pty.openpty()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", FIRST_CALL], env=environment, stderr=screen) as child:
        os.close(screen)
        assert b"compiling" in os.read(terminal, 1024)
        helpers = psutil.Process(child.pid).children()
        child.send_signal(ending)
        assert child.wait(120) != 0
    os.close(terminal)
    assert helpers or len(os.sched_getaffinity(0)) == 1

    def is_running(helper):
        try:
            return helper.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    while any(map(is_running, helpers)):
        time.sleep(0.1)
    # Everything ended before it had compiled the kernels for p-values.
    assert [path.name for path in tmp_path.rglob("*.kernel") if "tail" in path.name or "bound" in path.name] == []
