"""The ring of pinned memory, the streams, and the limits on launches."""

import numpy as np
import pytest
from scipy import sparse

import gpuks
from gpuks._backends.choice import choose_backend
from gpuks._device import queue as queues
from gpuks._device import ring
from gpuks._device import sparse as device_sparse
from gpuks._device.queue import Queue
from gpuks._engine import scan, settings
from gpuks._groups import Groups
from tests.data import assert_same_result

RNG = np.random.default_rng(0)
WHOLE = RNG.normal(size=(37, 300))


@pytest.fixture
def small_ring(monkeypatch):
    monkeypatch.setattr(ring, "SLOT_BYTES", 2048)
    monkeypatch.setattr(queues, "SMALL_UPLOAD_BYTES", 64)


@pytest.mark.usefixtures("small_ring")
@pytest.mark.parametrize(
    "array", [WHOLE, WHOLE.T, WHOLE[::-2, 5:9], WHOLE.ravel(), WHOLE[:1, :3]], ids=lambda own: str(own.shape)
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_array_goes_up_through_one_slot(emulator, array, dtype):
    with emulator() as driver:
        queue = Queue(driver, 0)
        pointers = [queue.upload(array + shift, dtype) for shift in range(2)] + [queue.upload(array, dtype)]
        for pointer, shift in zip(pointers, (0, 1, 0), strict=True):
            np.testing.assert_array_equal(queue.download(pointer, array.shape, dtype), (array + shift).astype(dtype))
    assert driver.locked <= ring.SLOT_BYTES


def test_small_arrays_go_up_together(emulator, monkeypatch):
    monkeypatch.setattr(queues, "SMALL_UPLOAD_BYTES", 512)
    arrays = [WHOLE[:3, :5].T, np.arange(3, dtype=np.uint8), *WHOLE[:9, :21], WHOLE[:0], WHOLE[0]]
    with emulator() as driver:
        driver.packs_uploads, queue = True, Queue(driver, 0)
        pointers = [queue.upload(own) for own in arrays]
        queue.write(pointers[0], -arrays[0])
        for pointer, own in zip(pointers, [-arrays[0], *arrays[1:]], strict=True):
            np.testing.assert_array_equal(queue.download(pointer, own.shape, own.dtype), own)
        assert len({pointer.owner for pointer in pointers}) <= len(arrays) // 2 + 1
        assert all(pointer.address % 16 == 0 for pointer in pointers)
        labels, options = np.arange(37) % 2, {"strata": np.arange(37) % 3, "n_permutations": 99}
        found = gpuks.ks_test(WHOLE[:, :4], labels, backend="cuda", **options)
    assert_same_result(found, gpuks.ks_test(WHOLE[:, :4], labels, backend="numpy", **options))


@pytest.mark.usefixtures("small_ring")
def test_a_sparse_matrix_goes_up_in_pieces(emulator, monkeypatch):
    monkeypatch.setattr(device_sparse, "PIECE_ELEMENTS", 700)
    values, labels = sparse.random_array((300, 50), density=0.3, format="csr", random_state=RNG), np.arange(300) % 2
    with emulator() as driver:
        found = gpuks.ks_statistic(values, labels, backend="cuda")
    np.testing.assert_array_equal(found, gpuks.ks_statistic(values, labels, backend="numpy"))
    assert "upload sparse" in driver.stages
    assert 0 < driver.locked <= ring.MOST_SLOTS * ring.SLOT_BYTES


def test_blocks_in_work_never_share_a_stream_and_idle_streams_are_reused(emulator):
    with emulator() as driver:
        backend, blocks = choose_backend("cuda", None, 0, 1 << 30, np.zeros(1, np.uint8)), []
        for _ in range(5):
            blocks.append(backend.sort(WHOLE))
            backend.sort(WHOLE)
    kept, dropped = ([launch.stream for launch in driver.launches[first::2]] for first in range(2))
    assert len(set(kept)) == 5
    assert len({*kept, *dropped}) == 6


@pytest.mark.parametrize(
    ("free", "max_memory", "at_once"), [(24 << 30, None, 15), (4 << 30, None, 2), (24 << 30, 1 << 30, 2)]
)
def test_every_thread_has_a_block_while_the_device_has_room(emulator, monkeypatch, free, max_memory, at_once):
    """The host's default budget is 8 GiB, and the device has room for a block in each 1.5 GiB."""

    class Planned(Exception):
        pass

    def stop(matrix, blocking, *_):
        raise Planned(blocking)

    monkeypatch.setattr(settings, "usable_memory", lambda: 32 << 30)
    monkeypatch.setattr(scan, "count_threads", lambda _: 32)
    monkeypatch.setattr(scan, "_spans", stop)
    values = np.broadcast_to(np.float32(0), (50_000, 20_000))
    with emulator(memory=free), pytest.raises(Planned) as planned:
        gpuks.ks_statistic(values, np.arange(50_000) % 2, backend="cuda", max_memory=max_memory)
    assert planned.value.args[0].at_once == at_once
    assert planned.value.args[0].most_cells > 4_000_000


def test_nothing_is_launched_after_an_interrupt(emulator):
    stop = np.zeros(1, np.uint8)
    with emulator() as driver:
        block = choose_backend("cuda", None, 0, 1 << 30, stop).sort(WHOLE)
        stop[0], before = 1, len(driver.launches)
        with pytest.raises(KeyboardInterrupt):
            block.statistic(Groups((np.arange(37) % 2).astype(np.uint16), 2))
    assert len(driver.launches) == before
