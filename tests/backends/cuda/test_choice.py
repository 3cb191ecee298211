"""When "auto" takes a GPU for data on the host."""

import numpy as np
import pytest

from gpuks._backends import choice, crossovers
from gpuks._backends.crossovers import Rates, count_work
from gpuks._cli import trials
from gpuks._device import driver as drivers
from gpuks._device.driver import DeviceInfo
from gpuks._engine import scan

RTX_4090, T4 = DeviceInfo("RTX 4090", "sm_89", 128), DeviceInfo("T4", "sm_75", 40)
HUGE = 10**13


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setattr(crossovers, "has_cached_kernels", lambda: True)


def chosen(kind, work, threads):
    return choice.choose_backend("auto", None, work, 1 << 30, np.zeros(1, np.uint8), threads, kind).name


@pytest.mark.parametrize(
    ("info", "kind", "work", "threads", "name"),
    [
        (RTX_4090, "markers", 10**8, 8, "cuda"),
        (RTX_4090, "markers", 10**8, 16, "cpu"),
        (RTX_4090, "markers", 10**9, 16, "cuda"),
        (RTX_4090, "markers", 10**7, 8, "cpu"),
        (RTX_4090, "markers", 10**7, 2, "cuda"),
        (RTX_4090, "resampling", 10**8, 8, "cpu"),
        (RTX_4090, "markers", HUGE, 256, "cpu"),
        (T4, "markers", HUGE, 4, "cuda"),
        (T4, "columns", HUGE, 8, "cpu"),
        (T4._replace(architecture="sm_80"), "columns", HUGE, 8, "cuda"),
        (T4._replace(architecture="sm_80"), "columns", HUGE, 16, "cpu"),
    ],
)
def test_the_kind_the_card_and_the_cores_all_count(emulator, info, kind, work, threads, name):
    with emulator(info=info):
        assert chosen(kind, work, threads) == name


def test_kernels_that_are_still_to_be_compiled_need_a_larger_job(emulator, monkeypatch):
    monkeypatch.setattr(crossovers, "has_cached_kernels", lambda: False)
    with emulator(info=RTX_4090):
        assert [chosen("markers", work, 8) for work in (10**8, 10**10)] == ["cpu", "cuda"]


def test_a_small_job_does_not_load_cuda(monkeypatch):
    monkeypatch.setattr(drivers, "load_driver", lambda: pytest.fail("CUDA was loaded"))
    assert chosen("markers", 10**5, 1) == "cpu"


def test_measured_rates_take_the_place_of_expected_ones_on_that_model(emulator, tmp_path):
    with emulator(info=T4, cache=tmp_path):
        # On 16 threads the CPU takes 10 ns and the GPU 5 ns, so 0.1 s and 0.4 s are made up after 10**8 cells.
        path = crossovers.save_rates(T4, {"columns": Rates(160e-9, 5e-9, 0.4), "markers": Rates(1e-7, 1e-7)})
        assert [chosen("columns", work, 16) for work in (99 * 10**6, 101 * 10**6)] == ["cpu", "cuda"]
        assert chosen("columns", HUGE, 32) == chosen("markers", HUGE, 4) == "cpu"
    with emulator(info=RTX_4090, cache=tmp_path):
        assert chosen("markers", HUGE, 4) == "cuda"
    for damaged in ("{", "[]", '{"markers": {"core_seconds": "1", "gpu_seconds": 1}}', '{"markers": 3}'):
        path.write_text(damaged)
        with emulator(info=T4, cache=tmp_path):
            assert chosen("markers", HUGE, 4) == "cuda"


@pytest.mark.parametrize("trial", trials.TRIALS, ids=lambda trial: trial.name)
def test_a_trial_measures_the_kind_and_the_work_that_its_call_asks_about(trial, monkeypatch):
    class Asked(Exception):
        pass

    def ask(name, device, work, budget, stop, threads, kind, limits_device):
        raise Asked(kind, work)

    monkeypatch.setattr(scan, "choose_backend", ask)
    X, labels, options = trial.data(1e-4)
    with pytest.raises(Asked) as asked:
        trial.call(X, labels, backend="cuda", **options)
    assert asked.value.args == (trial.kind, count_work(X.size, trial.n_replicates))


def test_rates_are_the_slopes_between_two_sizes(monkeypatch):
    monkeypatch.setattr(trials, "race", lambda call, data, inputs: [0.1 + 3e-6 * data.X.size, 0.3 + 1e-6 * data.X.size])
    timing = trials.time_trial(trials.TRIALS[0], 0.01, threads=8)
    np.testing.assert_allclose(timing.rates, (8 * 3e-6, 1e-6, 0.2))
