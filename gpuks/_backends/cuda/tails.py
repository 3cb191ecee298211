"""Launches the exact walks and the bounds."""

from collections.abc import Callable

import numpy as np

from gpuks._backends.bound_constants import log_factorials, with_margin
from gpuks._backends.cuda.run_ends import upload_tests
from gpuks._backends.interface import Tests
from gpuks._device.driver import Pointer
from gpuks._device.queue import WARP_THREADS, Queue
from gpuks._device.variants import Variant

# The steps of a walk wait for each other. With more gates than this, one warp would be far slower than a CPU core.
MOST_GATES = 1 << 16


def count_gates(tests: Tests) -> np.ndarray:
    """At most, for each test. Equal groups without ties need none."""
    smaller, rows, runs = tests.designs[tests.design, -2], tests.rows(), tests.ties.last - tests.ties.first
    return np.where((runs == 0) & (2 * smaller == rows), 0, np.minimum(np.where(runs, runs, rows), 2 * smaller))


def exact_tails(queue: Queue, tests: Tests, room: int) -> np.ndarray:
    """The warps' scratch space is held to about `room` bytes."""
    variant, count, gates = Variant.of("exact_tails"), tests.statistic.size, count_gates(tests)
    smaller = int(tests.designs[tests.design, -2].max(where=gates > 0, initial=0))
    most_gates, span = int(gates.max()), min(smaller + 1, int(32 * smaller**0.5) + 512)
    per_block = variant.threads // WARP_THREADS
    block_bytes = per_block * (20 * most_gates + 16 * span)
    blocks = min(queue.blocks_for(count, per_block, block_bytes), max(room // block_bytes, 1))
    times, warps = queue.empty(blocks * per_block * most_gates, np.int32), blocks * per_block
    edges, cells, out = (queue.empty(size, np.float64) for size in (2 * warps * most_gates, 2 * warps * span, count))
    given = *upload_tests(queue, tests), most_gates, span
    queue.launch(variant, "exact_tails", blocks, variant.threads, *given, times, edges, cells, out)
    return queue.download(out, count, np.float64)


def _bounds(queue: Queue, name: str, tests: Tests, table: Callable[[int], Pointer], *more: Pointer) -> np.ndarray:
    rows, out = tests.rows(), queue.empty(tests.statistic.size, np.float64)
    given = *upload_tests(queue, tests), *more, table(int(rows.max()))
    queue.by_threads(Variant.of("tail_bounds"), name, rows.size, *given, out)
    return with_margin(queue.download(out, rows.size, np.float64), log_factorials(int(rows.max()))[rows])


def two_group_bounds(queue: Queue, tests: Tests, stretches: np.ndarray, table: Callable[[int], Pointer]) -> np.ndarray:
    """`table` gives the log-factorials up to a number, on the device."""
    return _bounds(queue, "two_group_bounds", tests, table, queue.upload(stretches, np.int32))


def several_group_bounds(queue: Queue, tests: Tests, table: Callable[[int], Pointer]) -> np.ndarray:
    used, design = np.unique(tests.design, return_inverse=True)
    designs = tests.designs[used]
    line, place = np.nonzero(np.diff(designs, prepend=0))
    ends = np.where(np.diff(line, append=-1) == 0, np.roll(place, -1), designs.shape[1])
    classes = queue.upload(np.column_stack([designs[line, place], ends - place]), np.int32)
    first = queue.upload(np.searchsorted(line, np.arange(used.size + 1)), np.int32)
    return _bounds(queue, "several_group_bounds", tests._replace(designs=designs, design=design), table, classes, first)
