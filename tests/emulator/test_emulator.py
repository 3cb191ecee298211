"""The emulator fails on the mistakes that it is there to find."""

import numpy as np
import pytest

import gpuks
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant, sources
from tests.emulator import EmulatorError


def mutated(file, old, new):
    assert sources()[file].count(old) == 1
    return {file: sources()[file].replace(old, new)}


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("block_sort.cuh", "__syncthreads();  // the runs are complete", "", "shared-memory race"),
        ("block_sort.cuh", "__syncthreads();  // the runs have been read", "", "shared-memory race"),
        ("ecdf_scan.cuh", "- 1 : 0;\n    __syncwarp();", "- 1 : 0;", "shared-memory race"),
        ("load_keys.cu", "top + line < n_rows", "top + line <= n_rows", "out-of-bounds"),
        ("sort_columns.cu", "place < column.stored ? keys", "place <= column.stored ? keys", "out-of-bounds"),
    ],
)
def test_a_mutated_kernel_is_caught(emulator, file, old, new, message):
    X = np.random.default_rng(0).normal(size=(700, 3))
    with emulator(sources=mutated(file, old, new)), pytest.raises(EmulatorError, match=message):
        gpuks.ks_statistic(X, np.arange(700) % 3, backend="cuda")


TOYS = """
extern "C" __global__ void __launch_bounds__(64)
uneven_barrier(int* out) { if (threadIdx.x < 40) __syncthreads(); }
extern "C" __global__ void __launch_bounds__(64)
uneven_ballot(int* out) { if (threadIdx.x % 2) out[0] = __ballot_sync(~0u, 1); }
extern "C" __global__ void __launch_bounds__(64)
past_the_end(int* out) { __shared__ volatile int tile[64]; tile[threadIdx.x + 1] = 0; }
extern "C" __global__ void __launch_bounds__(64)
misaligned(int* out) { *(long long*)(out + 1) = 0; }
extern "C" __global__ void __launch_bounds__(64)
last_writer(int* out) { out[0] = blockIdx.x * 64 + threadIdx.x; }
extern "C" __global__ void __launch_bounds__(64)
uninitialised(int* out) { __shared__ volatile int fresh[2]; if (!threadIdx.x) out[0] = fresh[1]; }
extern "C" __global__ void __launch_bounds__(64)
warp_operations(int* out) {
    const int lane = threadIdx.x;
    out[lane] = __shfl_sync(~0u, lane * 10, 31 - lane);
    out[32 + lane] = __match_any_sync(~0u, lane / 4);
    out[64 + lane] = __ballot_sync(lane < 8 ? 0xffu : ~0xffu, lane % 2);
}
"""


def run_toy(emulator, name, blocks=1, threads=64, extra=(), seed=0):
    with emulator(seed, sources={"toys.cu": TOYS}) as driver:
        queue = Queue(driver, 0)
        out = queue.empty(96, np.uint32)
        queue.launch(Variant("toys"), name, blocks, threads, out, *extra)
        return queue.download(out, 96, np.uint32).tolist()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("uneven_barrier", {}, "divergent barrier"),
        ("uneven_ballot", {}, "divergent warp operation"),
        ("past_the_end", {}, "out-of-bounds"),
        ("misaligned", {}, "misaligned"),
        ("last_writer", {"threads": 128}, "illegal launch shape"),
        ("last_writer", {"blocks": 0}, "illegal launch shape"),
        ("last_writer", {"extra": [np.int64(1)]}, "differ from the signature"),
    ],
)
def test_illegal_behaviour_is_caught(emulator, name, options, message):
    with pytest.raises(EmulatorError, match=message):
        run_toy(emulator, name, **options)


def test_fresh_memory_is_poisoned(emulator):
    assert run_toy(emulator, "uninitialised")[:2] == [0xA5A5A5A5] * 2


def test_the_seed_changes_the_order_of_threads(emulator):
    assert len({run_toy(emulator, "last_writer", blocks=4, seed=seed)[0] for seed in range(8)}) > 4


def test_warp_operations(emulator):
    out = run_toy(emulator, "warp_operations", threads=32)
    assert out[:32] == list(range(310, -1, -10))
    assert out[32:64] == [0xF << lane // 4 * 4 for lane in range(32)]
    assert out[64:] == [0xAA] * 8 + [0xAAAAAA00] * 24
