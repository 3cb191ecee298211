"""A job over a Dask array: one task for each block of whole columns, on the user's scheduler.

Only per-column findings come back, and they do not depend on where or how often a task ran.
"""

import importlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gpuks._calibration import maxt
from gpuks._engine.job import Findings, Job, MissingCellsError, Record
from gpuks._engine.progress import Progress
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._inputs.matrix import read_matrix
from gpuks._spans import spans

# A task gathers about this many bytes, or a quarter of `max_memory` if that is less.
TASK_BYTES = 1 << 27
# A sparse array's density is unknown until it is computed; tasks are sized for one cell in eight.
SPARSE_WIDENING = 4
# Narrow chunks are not gathered so far that fewer tasks than this are left.
FEWEST_TASKS = 16


def _split(chunk: Any, edges: Sequence[tuple[int, int]]) -> list[Any]:
    """Copies, so that the chunk itself can be released."""
    if hasattr(chunk, "tocsc"):
        chunk = chunk.tocsc()
    return [chunk[:, left:right].copy() for left, right in edges] if len(edges) > 1 else [chunk]


def _stack(grid: list[list[Any]]) -> Any:
    pieces = [piece for line in grid for piece in line]
    if len(pieces) == 1:
        return pieces[0]
    if any(hasattr(piece, "tocsc") for piece in pieces):
        on_device = type(pieces[0]).__module__.startswith("cupyx")
        sparse = importlib.import_module("cupyx.scipy.sparse" if on_device else "scipy.sparse")
        return sparse.bmat([[sparse.csc_matrix(piece) for piece in line] for line in grid], format="csc")
    concatenate = np.ma.concatenate if any(np.ma.isMaskedArray(piece) for piece in pieces) else np.concatenate
    return concatenate([concatenate(line, axis=1) for line in grid])


def _scan_columns(grid: list[list[Any]], start: int, shared: "_Shared") -> Findings[Any] | MissingCellsError:
    """A missing cell is returned, not raised, so that the first in column order can be reported."""
    try:
        findings = scan(read_matrix(_stack(grid)), shared.job, shared.settings)
    except MissingCellsError as error:
        return MissingCellsError(start + error.args[0], error.args[1])
    return replace(findings, rises=[maxt.prune(maxt.join(findings.rises))] if findings.rises else [])


class _Shared:
    """Keeps Dask from looking for tasks inside the job."""

    def __init__(self, job: Job[Any], settings: Settings) -> None:
        self.job, self.settings = job, settings


def _tasks(array: Any, job: Job[Any], settings: Settings) -> list[Any]:
    """Wide chunks are split and narrow ones gathered, so that each task has about TASK_BYTES of columns."""
    from dask import delayed

    budget = min(TASK_BYTES, (settings.max_memory or 4 * TASK_BYTES) // 4)
    width = max(int(budget) // (array.shape[0] * array.dtype.itemsize), 1)
    if hasattr(array._meta, "tocsc"):
        width *= SPARSE_WIDENING
    chunks = array.to_delayed()[np.flatnonzero(array.chunks[0])]
    strips: list[tuple[int, list[Any]]] = []  # a width, and a piece from each chunk of rows
    for index, size in enumerate(array.chunks[1]):
        edges = [(left, min(left + width, size)) for left in range(0, size, width)]
        if edges:
            pieces = [delayed(_split, nout=len(edges))(chunk, edges) for chunk in chunks[:, index]]
            strips += [(right - left, [own[i] for own in pieces]) for i, (left, right) in enumerate(edges)]

    shared = delayed(_Shared(job, replace(settings, progress=False)), traverse=False)
    widths = np.array([size for size, _ in strips])
    starts = np.cumsum(widths) - widths
    tasks = []
    for first, last in spans(widths, min(width, -(-array.shape[1] // FEWEST_TASKS))):
        grid = [list(line) for line in zip(*(pieces for _, pieces in strips[first:last]), strict=True)]
        tasks.append(delayed(_scan_columns)(grid, int(starts[first]), shared))
    return tasks


def scan_distributed(array: Any, job: Job[Record], settings: Settings) -> Findings[Record]:
    import dask
    from dask.callbacks import Callback

    tasks = _tasks(array, job, settings)
    keys = {task.key for task in tasks}
    # Callbacks reach the local schedulers. A cluster has its own dashboard.
    with (
        closing(Progress(len(tasks), settings.progress, "blocks")) as progress,
        Callback(posttask=lambda key, *_: progress.advance(key in keys)),
    ):
        parts = dask.compute(*tasks)
    for part in parts:
        if isinstance(part, MissingCellsError):
            raise part
    return Findings.join(parts)
