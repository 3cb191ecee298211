"""The cache of compiled kernels, and the first call."""

import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import gpuks

# One small kernel, whose subroutine `split_mix` is in another file.
FINGERPRINT = """
import numpy as np
from gpuks._backends.cpu.sorting.tie_summaries import tie_fingerprints
from gpuks._backends.interface import TiePatterns
from gpuks._threads import compiling
tie_fingerprints(TiePatterns.from_counts(np.zeros(1, np.int32), np.ones(1, int)), out := np.empty(1, np.uint64))
print(hex(out[0]), compiling.is_set())
"""
# The first two outputs of SplitMix64 from a state of zero.
FIRST, SECOND = "0xe220a8397b1dcdaf", "0x6e789e6aa1b965f4"
FIRST_CALL = "import numpy, gpuks; gpuks.ks_test(numpy.eye(600), numpy.arange(600) % 5, n_jobs=2)"


@pytest.fixture
def installed(tmp_path):
    """Runs code against a copy of the package with nothing compiled."""
    shutil.copytree(Path(gpuks.__file__).parent, tmp_path / "gpuks", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(before=""):
        command = [sys.executable, "-B", "-c", before + FINGERPRINT]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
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
