import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

import gpuks
from gpuks import _threads


def pvalues(seed):
    rng = np.random.default_rng(seed)
    return gpuks.ks_test(rng.normal(size=(300, 400)).round(2), np.arange(300) % (2 + seed % 2 * 3)).pvalue.tolist()


def test_concurrent_callers_share_one_pool():
    with ThreadPoolExecutor(6) as callers:
        assert list(callers.map(pvalues, range(12))) == [pvalues(seed) for seed in range(12)]
    assert sum(thread.name.startswith("gpuks") for thread in threading.enumerate()) <= _threads.usable_cores()


def test_joblib_workers_take_their_share_of_the_cores(monkeypatch):
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with joblib.Parallel(2) as parallel:
        assert parallel(joblib.delayed(pvalues)(seed) for seed in range(2)) == [pvalues(0), pvalues(1)]
        threads = parallel(joblib.delayed(_threads.count_threads)(None) for _ in range(2))
    assert threads == [max(_threads.usable_cores() // 2, 1)] * 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_its_own_pool():
    expected = pvalues(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(pvalues, (0,)).get(120) == expected


def test_n_jobs_limits_the_tasks_in_flight():
    running, most = set(), []

    def task(item):
        running.add(item)
        threading.Event().wait(0.005)
        most.append(len(running))
        running.remove(item)
        return item

    assert list(_threads.Workers(1).map(task, range(20))) == list(range(20))
    assert max(most) == 1


def test_ctrl_c_ends_a_call_that_would_take_hours():
    code = """
import numpy as np, gpuks
X, labels = np.random.default_rng(0).normal(size=(40_000, 200)), np.arange(40_000) % 20
gpuks.screen(X, labels, correction="maxt", n_permutations=10**6, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as child:
        shown = b""
        while shown.count(b"columns") < 5 and child.poll() is None:
            shown += os.read(child.stderr.fileno(), 1024)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


def test_blocks_follow_max_memory():
    X, labels = np.random.default_rng(0).poisson(20, (2000, 1500)).astype(np.int16), np.arange(2000) % 2
    gpuks.ks_test(X[:, :300], labels)
    tracemalloc.start()
    gpuks.ks_test(X, labels, max_memory=2_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


def test_no_bar_unless_someone_is_watching(capsys):
    pvalues(0)
    assert capsys.readouterr() == ("", "")


def test_importing_loads_nothing_heavier_than_numpy():
    code = "import sys, gpuks; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "scipy", "pandas", "sklearn", "matplotlib", "cupy", "tqdm"}
