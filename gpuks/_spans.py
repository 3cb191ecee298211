"""Cutting a sequence into consecutive pieces of a limited cost."""

from collections.abc import Callable, Iterator

import numpy as np


def spans(costs: np.ndarray, limit: float | Callable[[], float]) -> Iterator[tuple[int, int]]:
    """Cut items into consecutive spans that cost at most the limit, or hold a single item.

    A callable limit is asked anew for each span.
    """
    totals, start = np.concatenate([[0], np.cumsum(costs)]), 0
    while start < costs.size:
        most = limit() if callable(limit) else limit
        stop = max(int(np.searchsorted(totals, totals[start] + most, "right")) - 1, start + 1)
        yield start, stop
        start = stop
