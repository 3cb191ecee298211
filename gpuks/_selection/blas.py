"""Small fits on one BLAS thread. More would only wait for each other, and the sums would depend on their number."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def _limit_the_process() -> None:
    """On a thread of its own, since threadpoolctl lets only the thread that has set a limit lift it."""
    keeper, own = _limit.enter_context(ThreadPoolExecutor(1)), ExitStack()
    keeper.submit(lambda: own.enter_context(threadpool_limits(1, "blas"))).result()
    _limit.callback(lambda: keeper.submit(own.close).result())


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Most libraries have one limit for the process. It is set for the first caller, and lifted after the last."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit_the_process()
        _holders += 1
    try:
        # Others have one for each thread.
        with threadpool_limits(1, "blas"):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
