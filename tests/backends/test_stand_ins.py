"""Under "auto", slower code does a job while its kernels are not compiled, but not for ever."""

import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import gpuks
from gpuks._backends import stand_ins
from gpuks._backends.cpu.backend import CpuBackend
from gpuks._backends.cpu.tails import two_groups
from gpuks._backends.oracle.backend import OracleBackend
from gpuks._compiling import Compilation, NotCompiledError, compiling, may_compile
from gpuks._engine.progress import Progress
from tests.data import assert_close_pvalues, assert_same_result

ROWS = np.arange(120)
X = np.random.default_rng(0).normal(size=(120, 5)).round(1) + np.outer(ROWS % 2, [0, 0, 0.5, 1, 3])


def small_calls(**options):
    seeded = {"n_permutations": 199, "random_state": 5, **options}
    return [
        gpuks.screen(X, ROWS % 2, **options),
        gpuks.screen(X, ROWS % 4, correction="maxt", **seeded),
        gpuks.screen(X, ROWS % 2, strata=ROWS % 3, **seeded),
        gpuks.ks_test(sparse.csr_array(X), ROWS % 6, **seeded),
        gpuks.stability(X, ROWS % 2, n_bootstraps=5, **seeded),
        gpuks.screen_iterative(X, ROWS % 2, 2, **options),
    ]


def test_small_jobs_compile_nothing_and_get_the_compiled_answers(tmp_path):
    code = f"""
import pickle, sys
sys.prefix = {str(tmp_path)!r}
from {__name__} import X, gpuks, small_calls, stand_ins
stand_ins.ALLOWED_SECONDS = stand_ins.JOB_SECONDS = 600
pickle.dump((small_calls(), gpuks.ks_2samp(X[::2, 3], X[1::2, 3])), sys.stdout.buffer)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "GPUKS_ALWAYS_COMPILE": ""}
    root = Path(__file__).parents[2]
    results, pair = pickle.loads(subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment))
    assert list(tmp_path.rglob("*.kernel")) == []
    for result, expected in zip(results, small_calls(backend="cpu"), strict=True):
        assert result.backend == "numpy"
        assert_same_result(result, expected)
    assert_close_pvalues(pair.pvalue, results[0].pvalue[3])


@pytest.fixture
def pretend_uncompiled(monkeypatch, tmp_path):
    """Makes a function behave as a kernel that is not compiled. It returns a list that is filled once that is."""
    small_calls(backend="cpu")
    monkeypatch.delenv("GPUKS_ALWAYS_COMPILE")
    monkeypatch.setattr(stand_ins, "folder_to_write", lambda: tmp_path)
    monkeypatch.setattr(stand_ins, "_spent", {})

    def pretend(owner, name):
        function, compiled = getattr(owner, name), []

        def kernel(*args):
            if not compiled and not may_compile():
                raise NotCompiledError(name)
            compiled[:] = [name]
            return function(*args)

        monkeypatch.setattr(owner, name, kernel)
        return compiled

    return pretend


@pytest.mark.parametrize("is_one_process", [True, False])
def test_many_small_jobs_compile_once_that_would_have_paid(pretend_uncompiled, monkeypatch, tmp_path, is_one_process):
    pretend_uncompiled(CpuBackend, "sort")
    clock, sort, used = [time.monotonic()], OracleBackend.sort, []

    def sort_in_a_second(backend, values):
        clock[0] += 1.001
        return sort(backend, values)

    monkeypatch.setattr(stand_ins, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(OracleBackend, "sort", sort_in_a_second)
    if is_one_process:
        monkeypatch.setattr(stand_ins, "folder_to_write", lambda: None)
    for _ in range(12):
        used.append(gpuks.ks_test(X, ROWS % 2).backend)
        if not is_one_process:
            stand_ins._spent.clear()
    assert used == ["numpy"] * 10 + ["cpu"] * 2
    assert list(tmp_path.iterdir()) == []


def test_a_job_that_proves_long_starts_again_on_compiled_code(pretend_uncompiled, monkeypatch):
    options = {"method": "permutation", "n_permutations": 10**7}
    expected = gpuks.ks_test(X[:40, 4], ROWS[:40] % 2, backend="cpu", **options)
    compiled, opened = pretend_uncompiled(CpuBackend, "sort"), []
    monkeypatch.setattr(OracleBackend, "close", lambda backend: opened.append(backend))
    monkeypatch.setattr(stand_ins, "JOB_SECONDS", 0.01)
    assert_same_result(gpuks.ks_test(X[:40, 4], ROWS[:40] % 2, **options), expected, ignore=())
    assert (len(opened), compiled) == (1, ["sort"])


@pytest.mark.parametrize(
    ("values", "labels", "options"),
    [
        (np.tile(X[:8], 9000), ROWS[:8] % 2, {}),
        (X[:12], ROWS[:12] % 3, {"method": "exact"}),
        (X, ROWS % 2, {"backend": "cpu"}),
    ],
)
def test_numpy_is_not_tried_on_a_large_job_or_against_a_choice(
    pretend_uncompiled, monkeypatch, values, labels, options
):
    pretend_uncompiled(CpuBackend, "sort")
    monkeypatch.delattr(OracleBackend, "sort")
    assert gpuks.ks_test(values, labels, **options).backend == "cpu"


@pytest.mark.parametrize("stored", ["", "nan", "-inf", "\0\xff"])
def test_a_damaged_count_of_seconds_is_none(pretend_uncompiled, tmp_path, stored):
    pretend_uncompiled(CpuBackend, "sort")
    (tmp_path / "sort.seconds").write_text(stored, encoding="latin-1")
    assert gpuks.ks_test(X, ROWS % 2).backend == "numpy"
    assert float((tmp_path / "sort.seconds").read_text()) > 0


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_one_kernel_does_all_short_walks_of_a_large_job(pretend_uncompiled, monkeypatch, alternative):
    rng, labels = np.random.default_rng(1), np.arange(300) % 3
    counts = sparse.csc_array(rng.poisson(rng.lognormal(-3, 2.5, 8000) * rng.lognormal(0, 0.5, (3, 8000))[labels]))
    with monkeypatch.context() as patch:
        patch.setenv("GPUKS_ALWAYS_COMPILE", "1")
        expected = gpuks.markers(counts, labels, alternative=alternative)
    compiled = pretend_uncompiled(two_groups, "plan_walks")
    result = gpuks.markers(counts, labels, alternative=alternative)
    assert (result.backend, compiled) == ("cpu", [])
    assert_close_pvalues(result.log10_pvalue, expected.log10_pvalue, "log10_pvalue")
    gpuks.ks_test(rng.normal(size=(3000, 400)), np.arange(3000) % 3 == 0)
    assert compiled


@pytest.mark.parametrize(("is_kept", "notice"), [(True, "Later runs reuse it"), (False, "It cannot be kept")])
def test_the_bar_names_what_is_compiled_in_place_of_a_share(capsys, monkeypatch, is_kept, notice):
    monkeypatch.setattr("gpuks._engine.progress._notice_given", False)
    progress = Progress(10, True)
    with compiling(Compilation("pack_keys", is_kept)):
        progress.refresh()
        progress.refresh()
    meanwhile = capsys.readouterr().err
    assert (meanwhile.count(notice), "compiling pack_keys" in meanwhile, "%" in meanwhile) == (1, True, False)
    progress.advance(5)
    assert "50%" in str(progress._bar)
    progress.close()
