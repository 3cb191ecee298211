import os
import signal

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import gpuks
from tests.data import assert_same_result, awkward_columns, labels_for

RNG = np.random.default_rng(0)
LABELS = labels_for(RNG, 120, 3)
X = np.hstack([awkward_columns(RNG, 120), RNG.normal(size=(120, 24)) + np.outer(LABELS, np.linspace(0, 1, 24))])
CALLS = [
    lambda X, **more: gpuks.screen(X, LABELS, **more),
    lambda X, **more: gpuks.screen(X, LABELS, correction="maxt", n_permutations=199, **more),
    lambda X, **more: gpuks.stability(X, LABELS, top_k=7, n_bootstraps=20, **more),
    lambda X, **more: gpuks.markers(X, LABELS, **more),
]


@pytest.mark.parametrize("chunks", [(120, 40), (50, 40), (120, 1), ((1, 0, 119), (13, 0, 27))])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_any_chunks_give_the_in_memory_answer(chunks, convert):
    lazy = da.from_array(X, chunks).map_blocks(convert, meta=convert(X[:0, :0]))
    for call in CALLS:
        assert_same_result(call(lazy, max_memory=60_000), call(X))


def test_the_first_missing_cell_is_reported_and_the_reduced_matrix_stays_lazy():
    masked = np.ma.masked_array(X, np.outer(np.arange(120) == 5, np.arange(40) >= 31))
    lazy = da.from_array(masked, (50, 3), asarray=False)
    with pytest.raises(ValueError, match="column 31 has 1 missing"):
        gpuks.screen(lazy, LABELS)
    result = gpuks.screen(lazy, LABELS, nan_policy="omit")
    assert_same_result(result, gpuks.screen(masked, LABELS, nan_policy="omit"))
    assert isinstance(result.transform(lazy), da.Array)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_cluster_gives_the_in_memory_answer_without_the_client_holding_a_chunk(client):
    def on_workers_only(chunk, client_process=os.getpid()):  # noqa: B008
        assert os.getpid() != client_process
        return chunk

    lazy = da.from_array(X, (50, 9)).map_blocks(on_workers_only, meta=X[:0, :0])
    for call in CALLS:
        assert_same_result(call(lazy), call(X))


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    killed = tmp_path / "killed"

    def die_once(chunk, block_id):
        if block_id == (1, 2) and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chunk

    lazy = da.from_array(X, (50, 9)).map_blocks(die_once, meta=X[:0, :0])
    assert_same_result(CALLS[1](lazy), CALLS[1](X))
    assert killed.exists()
