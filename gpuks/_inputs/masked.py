"""Some of a matrix's columns, picked slab by slab so that the whole is never copied."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuks._inputs.blocks import Matrix, Slab, slab_bytes, sparse_columns
from gpuks._inputs.sparse import CsrColumns
from gpuks._spans import spans


def _picked(slab: Slab, mask: np.ndarray, start: int, budget: int) -> Iterator[Slab]:
    values = slab.values
    if hasattr(values, "pointer"):
        # Device arrays are cut into the runs of columns that are wanted, which copies nothing.
        for left, right in np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist():
            yield Slab(start + int(mask[:left].sum()), values.columns(left, right))
        return
    for left, right in spans(slab.stored_cells(), slab_bytes(budget) // 16):
        if (kept := np.flatnonzero(mask[left:right])).size:
            part = values[:, left:right] if isinstance(values, np.ndarray) else sparse_columns(values, left, right)
            places = enumerate((slab.start + left + kept).tolist(), start)
            yield Slab(start, part[:, kept], {new: slab.ranked[old] for new, old in places if old in slab.ranked})
            start += kept.size


def only_columns(matrix: Matrix, mask: np.ndarray) -> Matrix:
    def slabs(budget: int) -> Iterator[Slab]:
        for slab in matrix.slabs(budget):
            if isinstance(slab.values, CsrColumns):
                yield Slab(0, slab.values._replace(kept=slab.values.kept[mask]))
            elif (own := mask[slab.start : slab.start + slab.values.shape[1]]).any():
                yield from _picked(slab, own, int(mask[: slab.start].sum()), budget)

    return replace(
        matrix,
        shape=(matrix.shape[0], int(mask.sum())),
        slabs=slabs,
        array=None,
        names=matrix.feature_names[mask],
        stored_cells=None if matrix.stored_cells is None else int(matrix.stored_cells * mask.mean()),
        dask_array=None if matrix.dask_array is None else matrix.dask_array[:, np.flatnonzero(mask)],
    )
