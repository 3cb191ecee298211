"""A bounded sample of a matrix that may hold counts, picked from its slabs as they pass, so no file is read for it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab
from gpuks._inputs.sparse import CsrColumns
from gpuks._spans import spans

# The sample has about this share of the stored cells, within these limits on its cells and then on its columns.
SAMPLED_SHARE = 1 / 256
SAMPLED_CELLS = 1 << 14, 1 << 18
SAMPLED_COLUMNS = 128, 1024
# A sampled cell claims so many bytes of the budget.
CELL_BYTES = 256
COPIED_AT_ONCE = 1 << 19
GLANCED_AT = 256


def _may_be_counts(values: Any) -> bool:
    """At a glance: none is negative, and they are whole or some are zero."""
    values = values.matrix if isinstance(values, CsrColumns) else values
    if values.dtype.kind not in "iuf" or np.ma.isMaskedArray(values):
        return False
    if not isinstance(values, np.ndarray):
        return not (values.data[:GLANCED_AT] < 0).any()
    few = values[:: len(values) // 4 + 1, :: values.shape[1] // GLANCED_AT + 1]
    return not (few < 0).any() and bool((few == 0).any() or not (np.floor(few) < few).any())


def _picked(values: Any, rows: np.ndarray, columns: np.ndarray, at_once: int) -> Any:
    from scipy import sparse

    if isinstance(values, np.ndarray):
        # SciPy's own conversion takes several times as long.
        dense = values[np.ix_(rows, columns)]
        stored = np.flatnonzero(dense != 0)
        starts = np.searchsorted(stored, np.arange(rows.size + 1) * columns.size)
        places = stored.astype(np.int32) % np.int32(columns.size)
        return sparse.csr_matrix((dense.ravel()[stored].astype(np.float32), places, starts), dense.shape)
    if isinstance(values, CsrColumns):
        matrix, kept = values.matrix, values.kept[columns]
        bands = spans(matrix.indptr[rows + 1] - matrix.indptr[rows], at_once)
        return sparse.vstack([matrix[rows[top:bottom]][:, kept] for top, bottom in bands], "csr")
    strips = spans(values.indptr[columns + 1] - values.indptr[columns], at_once)
    return sparse.hstack([values[:, columns[left:right]][rows] for left, right in strips], "csc").tocsr()


class CountSample:
    """Run a job on `tapped()`, and then ask for `cells`. The rows are chosen only if the values may be counts."""

    def __init__(self, matrix: Matrix, choose_rows: Callable[[int], np.ndarray], budget: int) -> None:
        """`choose_rows` is told about how many fit in the budget."""
        self._matrix, self._choose_rows, self._room = matrix, choose_rows, budget // CELL_BYTES
        self._parts: list[Any] | None = []
        # A matrix that stays in memory is sampled after the job, which then has the budget to itself.
        self._whole = None if matrix.array is None else Slab(0, matrix.array)

    def tapped(self) -> Matrix:
        return self._matrix if self._matrix.array is not None else replace(self._matrix, slabs=self._slabs)

    @cached_property
    def rows(self) -> np.ndarray:
        (n, p), stored = self._matrix.shape, max(self._matrix.cells, 1)
        return self._choose_rows(self._room * n * p // (stored * SAMPLED_COLUMNS[0]))

    @cached_property
    def _columns(self) -> np.ndarray:
        (n, p), stored = self._matrix.shape, max(self._matrix.cells, 1)
        cells = min(float(np.clip(SAMPLED_SHARE * stored, *SAMPLED_CELLS)), self._room)
        count = int(np.clip(cells * n * p / (stored * self.rows.size), *SAMPLED_COLUMNS))
        return np.sort(np.random.default_rng(0).choice(p, min(count, p), replace=False))

    def _add(self, slab: Slab) -> None:
        values = slab.values
        if self._parts is None or slab.ranked or (slab.start == 0 and not _may_be_counts(values)):
            self._parts = None
            return
        width = values.kept.size if isinstance(values, CsrColumns) else values.shape[1]
        columns = self._columns[(self._columns >= slab.start) & (self._columns < slab.start + width)]
        if columns.size and (not isinstance(values, np.ndarray) or values.dtype.kind in "iuf"):
            with np.errstate(over="ignore"):
                part = _picked(values, self.rows, columns - slab.start, min(COPIED_AT_ONCE, self._room))
                self._parts.append(part.astype(np.float32, copy=False))

    def _slabs(self, budget: int) -> Iterator[Slab]:
        self._parts = []
        for slab in self._matrix.slabs(budget):
            if isinstance(slab.values, CsrColumns):
                self._whole = slab
            else:
                self._add(slab)
            yield slab

    def cells(self) -> Any:
        """A CSR matrix of `rows`, with missing cells as zeros; None if the values are no counts."""
        if self._whole is not None:
            self._add(self._whole)
        if not self._parts:
            return None
        from scipy import sparse

        cells = self._parts[0] if len(self._parts) == 1 else sparse.hstack(self._parts, "csr")
        cells.sum_duplicates()
        cells.data[np.isnan(cells.data)] = 0
        cells.eliminate_zeros()
        return cells
