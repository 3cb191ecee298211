"""Chunking, device arrays and the choice of backend, on the emulator."""

import numpy as np
import pytest
from scipy import sparse

import gpuks
from gpuks._backends import choice
from gpuks._device import driver as real_driver
from gpuks._device.variants import sources
from gpuks._threads import count_threads
from tests.data import assert_same_result, awkward_columns, labels_for
from tests.emulator.arrays import DLPackArray, EmulatedArray, EmulatedSparse

RNG = np.random.default_rng(0)
LABELS = labels_for(RNG, 70, 3)
X = np.hstack([awkward_columns(RNG, 70) for _ in range(4)])
OPTIONS = {"method": "permutation", "n_permutations": 63}


def expected(values=X, labels=LABELS, **options):
    return gpuks.ks_test(values, labels, backend="numpy", **OPTIONS, **options)


def loads(driver):
    return [launch for launch in driver.launches if launch.name == "load_keys"]


def test_host_data_goes_up_in_chunks_on_several_streams(emulator):
    with emulator(memory=200_000) as driver:
        assert_same_result(gpuks.ks_test(X, LABELS, backend="cuda", **OPTIONS), expected())
    assert len(loads(driver)) > 3
    assert len({launch.stream for launch in loads(driver)}) >= min(count_threads(None), 2)
    assert driver.refusals == 0
    assert {"load keys", "sort", "statistic", "tie patterns", "exceedances"} <= driver.stages


def test_chunks_shrink_when_the_device_runs_out(emulator):
    with emulator(memory=50_000, reported_memory=1 << 30) as driver:
        result = gpuks.ks_test(X, LABELS, backend="cuda", n_jobs=1, **OPTIONS)
    assert_same_result(result, expected())
    assert driver.refusals > 0


def test_a_column_that_cannot_fit_is_an_error(emulator):
    with emulator(memory=500), pytest.raises(MemoryError):
        gpuks.ks_statistic(X, LABELS, backend="cuda")


def test_only_small_results_come_back(emulator):
    values = RNG.normal(size=(1000, 40))
    with emulator() as driver:
        gpuks.ks_test(values, np.arange(1000) % 2, backend="cuda")
    assert driver.downloaded < 40 * 40


def test_grids_smaller_than_the_work(emulator):
    values, labels = RNG.normal(size=(1200, 40)), np.arange(1200) % 2
    tall, tall_labels = RNG.normal(size=(80_000, 1)).astype(np.float32), np.arange(80_000) % 2
    with emulator() as driver:
        for matrix, own in [(values, labels), (tall, tall_labels)]:
            found = gpuks.ks_statistic(matrix, own, backend="cuda", n_jobs=1)
            np.testing.assert_array_equal(found, gpuks.ks_statistic(matrix, own, backend="numpy"))
    assert {launch.blocks for launch in driver.launches if launch.name in ("sort_columns", "merge_tiles")} == {32}


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_device_arrays_of_every_type(emulator, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            values = awkward_columns(RNG, 70, dtype, missing=True)
    elif dtype.kind == "b":
        values = X > 0
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = RNG.choice(np.array([low, low + 1, 0, 1, high - 1, high], dtype), (70, 6))
    with emulator() as driver:
        result = gpuks.ks_test(EmulatedArray(driver, values), LABELS, nan_policy="omit", **OPTIONS)
    assert result.backend == "cuda"
    assert_same_result(result, expected(values, nan_policy="omit"))


@pytest.mark.parametrize("view", [lambda a: a[::-1, 5:40:3], lambda a: a[:, 3], lambda a: a[:, ::-1]])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_strided_views(emulator, view, layout, name):
    with emulator() as driver:
        result = gpuks.ks_test(
            EmulatedArray(driver, layout(X), view), LABELS, backend=name, max_memory=300_000, **OPTIONS
        )
    assert_same_result(result, expected(view(X)))


@pytest.mark.parametrize("wrap", [lambda array: array, DLPackArray])
@pytest.mark.parametrize(("stream", "used"), [(77, 77), (2, 1)])
def test_device_arrays_are_read_in_place_on_their_device_and_stream(emulator, wrap, stream, used):
    with emulator(devices=2) as driver:
        array = EmulatedArray(driver, X, device=1, stream=stream)
        np.testing.assert_array_equal(gpuks.ks_statistic(wrap(array), LABELS), expected().statistic)
    assert {(launch.stream.device, launch.stream.handle) for launch in driver.launches} == {(1, used)}
    assert driver.uploaded < X.nbytes / 10
    np.testing.assert_array_equal(array.host, X)


@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_device_sparse_matrices(emulator, name):
    matrix = sparse.csc_array(X)
    matrix.data[::7] = 0
    with emulator() as driver:
        result = gpuks.ks_test(EmulatedSparse(driver, matrix), LABELS, backend=name, max_memory=300_000, **OPTIONS)
    assert_same_result(result, expected(matrix.toarray()))
    assert (matrix.data[::7] == 0).all()


def test_unreadable_device_arrays_are_refused(emulator):
    with emulator() as driver:
        with pytest.raises(TypeError, match="complex"):
            gpuks.ks_test(EmulatedArray(driver, X.astype(np.complex128)), LABELS)
        with pytest.raises(ValueError, match="misaligned"):
            gpuks.ks_test(EmulatedArray(driver, np.zeros(70, "u1,f4"), lambda whole: whole["f1"]), LABELS)


def test_auto_takes_the_gpu_for_large_jobs_after_one_check(emulator, monkeypatch):
    monkeypatch.setattr(choice, "GPU_WORK", X.size)
    with emulator(self_check=True) as driver:
        assert gpuks.ks_test(X[:, 1:], LABELS).backend == "cpu"
        assert driver.launches == []
        assert gpuks.ks_test(X, LABELS, n_jobs=1).backend == "cuda"
        with_check = len(loads(driver))
        gpuks.ks_test(X, LABELS, n_jobs=1)
    assert len(loads(driver)) - with_check == 1 < with_check


def test_a_gpu_with_wrong_answers_is_not_used(emulator, monkeypatch):
    monkeypatch.setattr(choice, "GPU_WORK", 0)
    flushed = sources()["load_keys.cu"].replace(
        "if (magnitude > infinity)", "if (magnitude < 99) return SIGN;\nif (magnitude > infinity)"
    )
    with emulator(self_check=True, sources={"load_keys.cu": flushed}):
        with pytest.warns(RuntimeWarning, match="using the CPU.*known-answer check"):
            assert gpuks.ks_test(X, LABELS).backend == "cpu"
        with pytest.raises(RuntimeError, match="known-answer check"):
            gpuks.ks_test(X, LABELS, backend="cuda")


@pytest.mark.filterwarnings("error")
def test_cuda_never_falls_back_and_auto_does_so_quietly(emulator, monkeypatch):
    monkeypatch.setattr(choice, "GPU_WORK", 0)
    with emulator(devices=0):
        with pytest.raises(RuntimeError, match=r"no CUDA device.*nvidia-smi"):
            gpuks.ks_test(X, LABELS, backend="cuda")
        assert gpuks.ks_test(X, LABELS).backend == "cpu"

    def without_cupy():
        raise ModuleNotFoundError("No module named 'cupy'")

    monkeypatch.setattr(real_driver, "load_driver", without_cupy)
    with pytest.raises(RuntimeError, match=r'CuPy cannot be imported.*pip install "\.\[cuda13\]"'):
        gpuks.ks_test(X, LABELS, backend="cuda")
