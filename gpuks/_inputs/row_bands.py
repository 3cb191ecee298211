"""CSR read by columns: bands of rows, each transposed on its own, in cache and beside the others."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

# A band has at least so many stored cells, and so many for each column, which it needs an offset for.
BAND_CELLS = 1 << 18
CELLS_PER_COLUMN = 32


class RowBands:
    """Once transposed, it has the `shape` and `indptr` of the same matrix as CSC."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self._bands: list[Any] = []
        self.indptr = np.zeros(matrix.shape[1] + 1, np.int64)

    def _band(self, rows: tuple[int, int]) -> Any:
        from scipy.sparse import csr_matrix

        matrix, (top, bottom) = self.matrix, rows
        stored = slice(matrix.indptr[top], matrix.indptr[bottom])
        # The constructor would copy these views of larger arrays.
        band = csr_matrix((bottom - top, self.shape[1]), dtype=matrix.dtype)
        band.data, band.indices = matrix.data[stored], matrix.indices[stored]
        band.indptr = matrix.indptr[top : bottom + 1] - matrix.indptr[top]
        return band.tocsc()

    def transpose(self, in_parallel: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]) -> None:
        starts, cells = self.matrix.indptr, max(BAND_CELLS, CELLS_PER_COLUMN * self.shape[1])
        edges = np.unique(
            np.r_[0, np.searchsorted(starts, np.arange(cells, starts[-1], cells)), self.shape[0]]
        ).tolist()
        self._bands = list(in_parallel(self._band, pairwise(edges)))
        self.indptr = sum(band.indptr.astype(np.int64) for band in self._bands)  # type: ignore[assignment]

    def copy_columns(self, left: int, right: int) -> Any:
        from scipy.sparse import vstack

        return vstack([copy_columns(band, left, right) for band in self._bands], format="csc")


def copy_columns(matrix: Any, left: int, right: int) -> Any:
    """Of CSC, or of row bands, as CSC."""
    if isinstance(matrix, RowBands):
        return matrix.copy_columns(left, right)
    stored = slice(matrix.indptr[left], matrix.indptr[right])
    parts = matrix.data[stored], matrix.indices[stored], matrix.indptr[left : right + 1] - stored.start
    return type(matrix)(parts, (matrix.shape[0], right - left), copy=True)
