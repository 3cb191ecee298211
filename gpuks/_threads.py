"""One pool of threads for the whole process, so that concurrent calls share the cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from gpuks._compiling import call_compiling_if, may_compile
from gpuks._machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# joblib and Dask set these in their workers to each worker's share of the machine.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_POLL_SECONDS = 0.2

_task = threading.local()
_lock = threading.Lock()
_pool: ThreadPoolExecutor | None = None
_pool_size = 0


def count_threads(n_jobs: int | None) -> int:
    """Negative values count back from all cores, as in joblib. More than the cores would not help."""
    cores = usable_cores()
    if n_jobs is None:
        limits = (os.environ.get(name, "") for name in _THREAD_LIMITS)
        return min([cores, *(int(limit) for limit in limits if limit.isdigit() and int(limit) > 0)])
    return min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)


def _shared_pool() -> ThreadPoolExecutor:
    global _pool, _pool_size
    with _lock:
        if _pool is None:
            # A GPU needs two threads even on one core, so that one block's copy overlaps another's kernels.
            _pool_size = max(usable_cores(), 2)
            _pool = ThreadPoolExecutor(_pool_size, thread_name_prefix="gpuks")
        return _pool


def _forget_pool() -> None:
    """A forked child has none of its parent's threads."""
    global _lock, _pool
    _lock, _pool = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)


def is_on_pool() -> bool:
    return hasattr(_task, "stop")


def is_abandoned() -> bool:
    """Whether this is a thread of the pool, at work for a call that has ended."""
    stop = getattr(_task, "stop", None)
    return stop is not None and bool(stop[0])


class Inline:
    """Stands in for `Workers` in a task that is itself on the pool."""

    count = 1

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], at_once: int | None = None
    ) -> Iterator[Result]:
        return map(function, items)


class Workers:
    """One call's use of the pool. The calling thread only waits, so Ctrl-C reaches it at once."""

    def __init__(self, count: int, on_wait: Callable[[], None] = lambda: None) -> None:
        self.count = count
        # Long kernels poll this flag and return early, with results that are thrown away.
        self.stop = np.zeros(1, np.uint8)
        self._on_wait, self._may_compile = on_wait, may_compile()

    def _run(self, function: Callable[[Item], Result], item: Item) -> Result:
        _task.stop = self.stop
        return call_compiling_if(self._may_compile, function, item)

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], at_once: int | None = None
    ) -> Generator[Result, None, None]:
        """Yield results in order. `function` must not itself wait on the pool."""
        pool = _shared_pool()
        at_once = min(at_once or self.count, self.count)
        # Where the pool itself is the limit, a short queue keeps its threads from idling between tasks.
        window = 2 * at_once if at_once >= _pool_size else at_once
        queue: deque[Future[Result]] = deque()
        remaining = iter(items)
        try:
            while True:
                running = [future for future in queue if not future.done()]
                while len(running) < window and len(queue) < 2 * window:
                    for item in remaining:
                        queue.append(pool.submit(self._run, function, item))
                        running.append(queue[-1])
                        break
                    else:
                        break
                if not queue:
                    return
                if queue[0].done():
                    yield queue.popleft().result()
                else:
                    wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                    self._on_wait()
        finally:
            if queue:
                self.stop[0] = 1
                for future in queue:
                    future.cancel()
