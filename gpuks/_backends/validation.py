"""Compares a backend's primitives with the oracle's on small, awkward inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuks._backends.interface import Backend, Replicates, Tests
from gpuks._backends.oracle.backend import OracleBackend
from gpuks._groups import Groups

# (rows, groups, dtype, sparse). Between them the lengths reach every tier of the sorts.
QUICK_CASES = [(40, 2, np.float32, False), (330, 5, np.float64, False)]
FURTHER_CASES = [
    (33, 3, np.int64, False),
    (2304, 2, np.float64, False),
    (2305, 70, np.float32, False),
    (3000, 4, np.float64, True),
    (4608, 2, np.float64, True),
    (9500, 3, np.float64, False),
    (9500, 2, np.float32, False),
]


def _columns(rng: np.random.Generator, n: int, dtype: Any) -> np.ndarray:
    counts, normal = rng.poisson(1, n) * rng.choice([-1, 1], n), rng.normal(size=n)
    if dtype is np.int64:
        return np.column_stack([counts, counts + 2**62, rng.permutation(n)])
    special = rng.choice([-np.inf, -0.0, 0.0, np.nan, np.inf], n)
    return np.column_stack([normal, counts, special, counts * float(np.finfo(dtype).smallest_subnormal)]).astype(dtype)


def _answers(backend: Backend, values: Any, groups: Groups, thorough: bool) -> Iterator[tuple[str, Any]]:
    block = backend.sort(values)
    gaps, ties = block.statistic(groups), block.tie_patterns(groups)
    yield from gaps._asdict().items()
    yield "tie patterns", np.r_[ties.run_ends, ties.last]
    if gaps.sizes is not None:
        complete = np.flatnonzero((gaps.sizes == groups.sizes).all(axis=1))
        tests = Tests(gaps.statistic, np.sort(groups.sizes)[None], np.zeros(values.shape[1], np.int64), ties)
        yield "exceedances", backend.exceedances(tests.take(complete), 7, range(1, 2))
    if thorough:
        yield "second scan", block.statistic(groups).statistic
        yield "bootstrap", block.replicate_statistics(Replicates("bootstrap", groups, 7, 6))
        maxima = block.successive_maxima(Replicates("permutation", groups, 7, 6), np.arange(values.shape[1]))
        yield "successive maxima", sorted(zip(*maxima, strict=True))


def find_disagreement(backend: Backend, thorough: bool) -> str | None:
    """The first answer that differs from the oracle's, in words."""
    rng, oracle = np.random.default_rng(0), OracleBackend(np.zeros(1, np.uint8))
    for n, n_groups, dtype, sparse in QUICK_CASES + FURTHER_CASES * thorough:
        values: Any = _columns(rng, n, dtype)
        if sparse:
            from scipy.sparse import csc_array

            values = csc_array(values)
        groups = Groups(rng.permutation(np.arange(n, dtype=np.uint16) % n_groups), n_groups)
        found, expected = (_answers(each, values, groups, thorough) for each in (backend, oracle))
        for (name, own), (_, right) in zip(found, expected, strict=True):
            if not np.array_equal(own, right):
                return f"wrong {name} for {n:,} rows of {np.dtype(dtype)} in {n_groups} groups"
    return None
