"""Small calls that between them reach every CPU kernel, with every type of argument, and so compile them all.

Sizes are chosen for the kernels or the widths of integers that they lead to. A test fails if a kernel is not reached.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

import gpuks

_ON_CPU: dict[str, Any] = {"backend": "cpu", "n_jobs": 1, "progress": False}
_PERMUTED: dict[str, Any] = {"n_permutations": 63, "method": "permutation", **_ON_CPU}


def _noise(rows: int, columns: int = 1) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(rows, columns))


def _labels(*sizes: int) -> np.ndarray:
    return np.random.default_rng(1).permutation(np.arange(len(sizes)).repeat(sizes))


def _shifted(labels: np.ndarray) -> np.ndarray:
    """Columns whose p-values go from large to very small, without ties and with them."""
    values = _noise(labels.size, 4) + np.outer(labels, [0, 0.2, 1, 3])
    return np.hstack([values, values.round()])


def _sorting(dtype: type) -> None:
    for shape in (20, 20), (9000, 20), (9000, 2):
        # As a view, whose rows lie apart.
        X, labels = (9 * _noise(shape[0], 40)).astype(dtype)[:, : shape[1]], np.arange(shape[0]) % 2
        gpuks.ks_statistic(X, labels, **_ON_CPU)


def _by_rows() -> Iterator[Any]:
    """CSR matrices with values and indices of each width, whose rows are in order or not."""
    for dtype, index, step in product((np.int8, np.int16, np.float32, np.float64), (np.int32, np.int64), (1, -1)):
        matrix = sparse.csr_array(np.ones((100, 40), dtype))
        matrix.indices, matrix.indptr = matrix.indices[::step].astype(index), matrix.indptr.astype(index)
        yield matrix


def _sparse() -> None:
    labels = np.arange(100) % 2
    for dtype in np.float32, np.float64, np.int64:
        gpuks.ks_statistic(sparse.csc_array((2 * _noise(100, 4)).astype(dtype)), labels, **_ON_CPU)
    for matrix in _by_rows():
        gpuks.ks_statistic(matrix, labels, max_memory=40_000, **_ON_CPU)


def _markers() -> None:
    labels = _labels(600, 600, 5)
    for dtype, container in product((np.float32, np.float64, np.int64), (np.asarray, sparse.csc_array)):
        X = container((99 * _shifted(labels)).astype(dtype))
        gpuks.markers(X, labels, min_effect=0.1, **_ON_CPU)
    gpuks.markers(_shifted(labels).round(2), labels, reference=0, method="bound", **_ON_CPU)
    gpuks.markers(_shifted(labels).round(2), labels, reference=0, **_PERMUTED)


def _exact() -> None:
    gpuks.ks_2samp(_noise(20), _noise(21))
    for sizes in (40, 41), (30, 3000), (30_000, 70_000):
        gpuks.ks_test(_shifted(labels := _labels(*sizes)), labels, **_ON_CPU)


def _several_groups() -> None:
    for method in "exact", "bound":
        gpuks.ks_test(_shifted(labels := _labels(5, 6, 7)), labels, method=method, **_ON_CPU)


def _permutations() -> None:
    for sizes in (20, 21), (20_000, 20_001):
        gpuks.ks_test(_shifted(labels := _labels(*sizes)), labels, **_PERMUTED)


def _resampling() -> None:
    two_groups = (20, 20), (20, 21), (3000, 3001), (46_400, 46_401)
    for sizes in *two_groups, (20, 20, 20), (4100, 4100, 20), [5] * 20:
        X, labels = _noise(sum(sizes)), _labels(*sizes)
        gpuks.screen(X, labels, correction="maxt", **_PERMUTED)
        gpuks.stability(X, labels, top_k=1, n_bootstraps=2, **_PERMUTED)


def _strata() -> None:
    for sizes in (200, 200), (20, 400), (400, 400, 400), (34_000, 34_000), (200, 68_000):
        labels = _labels(*sizes)
        X, strata = _noise(labels.size), np.arange(labels.size) % 2
        gpuks.ks_test(X, labels, strata=strata, **_PERMUTED)
    labels = _labels(*[30] * 12)
    gpuks.markers(_noise(labels.size), labels, reference=0, strata=np.arange(labels.size) % 2, **_PERMUTED)


def _subjects() -> None:
    subjects = np.arange(4000) % 20
    gpuks.ks_test(_noise(subjects.size), subjects % 2, subjects=subjects, **_PERMUTED)
    gpuks.screen_iterative(_shifted(subjects % 2), subjects % 2, 1, **_ON_CPU)


def _far_tails() -> None:
    for sizes in (200, 200), (100, 100, 100):
        labels = _labels(*sizes)
        gpuks.ks_test(_shifted(labels), labels, strata=np.arange(labels.size) % 2, **_ON_CPU)


def _continuous() -> None:
    target = np.arange(200) / 200
    gpuks.screen_continuous(_shifted(target), target, **_ON_CPU)
    gpuks.screen_continuous(_noise(9000), np.arange(9000), **_PERMUTED)


# The slowest come first, so that the cores finish together.
REHEARSALS: dict[str, Callable[[], None]] = {
    "exact": _exact,
    "strata": _strata,
    "markers": _markers,
    "resampling": _resampling,
    "several-groups": _several_groups,
    "permutations": _permutations,
    "far-tails": _far_tails,
    "continuous": _continuous,
    "subjects": _subjects,
    "sparse": _sparse,
    **{dtype.__name__: partial(_sorting, dtype) for dtype in (np.float64, np.float32, np.int64)},
}
