"""Counts that are thinned or normalised a slab of columns at a time, so that a file is never held whole."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab, slab_bytes, sparse_columns
from gpuks._inputs.sparse import column_slabs
from gpuks._spans import spans
from gpuks._warnings import warn_caller

NORMALISED_TOTAL = 10_000
# About that of a million, to base 2. Estimated counts have fractions too, but go far higher.
LARGEST_LOGARITHM = 20
# Working bytes for a cell that is changed.
CELL_BYTES = 32


def _float_slabs(matrix: Matrix, budget: int) -> Iterator[Slab]:
    """Small float64 copies, dense or canonical CSC."""
    for slab in column_slabs(matrix, budget):
        if slab.ranked:
            raise ValueError(f"column {matrix.feature_names.item(min(slab.ranked))!r} has values that are no counts")
        for left, right in spans(slab.stored_cells(), slab_bytes(budget) // CELL_BYTES):
            if isinstance(slab.values, np.ndarray):
                values = np.ma.filled(slab.values[:, left:right].astype(np.float64, order="F"), np.nan)
            else:
                values = sparse_columns(slab.values, left, right).copy().astype(np.float64, copy=False)
                values.sum_duplicates()
            yield Slab(slab.start + left, values)


def row_totals(matrix: Matrix, budget: int, whole: bool) -> np.ndarray:
    """From one pass, which refuses what cannot be counts. Missing cells add nothing, unless counts must be `whole`."""
    totals, largest, has_fractions = np.zeros(matrix.shape[0]), 0.0, False
    for slab in _float_slabs(matrix, budget):
        is_dense = isinstance(slab.values, np.ndarray)
        cells = slab.values.ravel("F") if is_dense else slab.values.data
        if (is_wrong := (cells < 0) | (cells >= 2**53) | (whole and cells != np.floor(cells))).any():
            place = int(is_wrong.argmax())
            column = place // totals.size if is_dense else np.searchsorted(slab.values.indptr, place, "right") - 1
            need = (
                "matching depth needs raw counts, which are whole and"
                if whole
                else "normalising needs counts, which are"
            )
            raise ValueError(
                f"column {matrix.feature_names.item(slab.start + column)!r} holds {cells[place]:g}, but {need} "
                "not negative; use the values as they were before any scaling or logarithm, "
                "which an AnnData may keep in a layer"
            )
        largest = max(largest, np.nanmax(cells, initial=0))
        has_fractions = has_fractions or bool((cells > np.floor(cells)).any())
        if is_dense:
            totals += np.nansum(slab.values, axis=1)
        else:
            totals += np.bincount(slab.values.indices, np.nan_to_num(cells), totals.size)
    if has_fractions and largest <= LARGEST_LOGARITHM:
        warn_caller(
            f"the values have fractions and none is above {largest:.3g}, so they may be normalised logarithms already. "
            "If so, do not normalise them again, or use the raw counts, which an AnnData may keep in a layer"
        )
    return totals


def _changed(matrix: Matrix, change: Callable[[Any, int], None]) -> Matrix:
    def slabs(budget: int) -> Iterator[Slab]:
        for slab in _float_slabs(matrix, budget):
            change(slab.values, slab.start)
            yield slab

    return replace(matrix, slabs=slabs, array=None)


def thinned(matrix: Matrix, rates: np.ndarray, seed: int) -> Matrix:
    """Each count is kept with its row's chance. A column has draws of its own, whatever the container or budget."""

    def thin(values: Any, start: int) -> None:
        for j in range(values.shape[1]):
            if isinstance(values, np.ndarray):
                counts, own = values[:, j], rates
            else:
                stored = slice(values.indptr[j], values.indptr[j + 1])
                counts, own = values.data[stored], rates[values.indices[stored]]
            if (places := np.flatnonzero((counts > 0) & (own < 1))).size:
                rng = np.random.default_rng([seed, start + j])
                counts[places] = rng.binomial(counts[places].astype(np.int64), own[places])
        if not isinstance(values, np.ndarray):
            values.eliminate_zeros()

    return _changed(matrix, thin)


def normalised(matrix: Matrix, budget: int) -> Matrix:
    """log1p of the counts per NORMALISED_TOTAL of their row. It takes a first pass for the totals."""
    totals = row_totals(matrix, budget, whole=False)
    totals[totals == 0] = 1

    def normalise(values: Any, start: int) -> None:
        cells, own = (
            (values, totals[:, None]) if isinstance(values, np.ndarray) else (values.data, totals[values.indices])
        )
        # Dividing first keeps equal fractions tied.
        cells /= own
        cells *= NORMALISED_TOTAL
        np.log1p(cells, out=cells)

    return _changed(matrix, normalise)
