"""Tie patterns that stay on the device."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuks._backends.cuda import layout
from gpuks._backends.interface import Tests, TiePatterns
from gpuks._device.driver import Pointer
from gpuks._device.queue import Queue
from gpuks._device.variants import Variant


class DeviceRunEnds:
    """Stands for `TiePatterns.run_ends`. Its parts are complete, so any stream may read them."""

    def __init__(self, queue: Queue, parts: Sequence[tuple[Pointer, int]]) -> None:
        self._place = queue.driver, queue.device
        self._parts = [part for part in parts if part[1]] or list(parts[:1])
        self._lock = threading.Lock()
        self.size = sum(int(count) for _, count in parts)
        self.nbytes = 4 * self.size

    def concatenate(self, others: Sequence["DeviceRunEnds"]) -> "DeviceRunEnds":
        return DeviceRunEnds(Queue(*self._place), [part for other in others for part in other._parts])

    def pointer(self, queue: Queue) -> Pointer:
        """The parts are joined when they are first read."""
        with self._lock:
            if len(self._parts) > 1:
                whole, filled = queue.empty(self.size, np.int32), 0
                for part, count in self._parts:
                    queue.copy(whole.moved(4 * filled), part, 4 * count)
                    filled += count
                queue.synchronize()
                self._parts = [(whole, self.size)]
            return self._parts[0][0]

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        queue = Queue(*self._place)
        return queue.download(self.pointer(queue), self.size, np.int32)


def _on_device(queue: Queue, ties: TiePatterns) -> Pointer:
    return ties.run_ends.pointer(queue) if isinstance(ties.run_ends, DeviceRunEnds) else queue.upload(ties.run_ends)


def reduce_patterns(queue: Queue, name: str, ties: TiePatterns, dtype: Any) -> np.ndarray:
    """What a kernel of tie_summaries.cu makes of each pattern."""
    count, out = ties.first.size, queue.empty(ties.first.size, dtype)
    given = _on_device(queue, ties), queue.upload(ties.first), queue.upload(ties.last), count
    queue.by_warps(Variant.of("tie_summaries"), name, count, *given, out)
    return queue.download(out, count, dtype)


def upload_tests(queue: Queue, tests: Tests) -> tuple[Pointer, int, Pointer]:
    """The leading arguments of every kernel over tests."""
    table = np.empty(tests.statistic.size, layout.TEST)
    table["statistic"], table["design"] = tests.statistic, tests.design
    table["first"], table["runs"] = tests.ties.first, tests.ties.last - tests.ties.first
    table["smaller"], table["rows"] = tests.designs[tests.design, -2], tests.rows()
    return queue.upload(table), table.size, _on_device(queue, tests.ties)
