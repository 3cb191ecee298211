"""A job over a matrix on this machine: blocks through the backend, then p-values, within the budget.

Of the budget, slabs take up to half, blocks in work a quarter, and tests that await p-values an eighth.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuks._backends.choice import choose_backend
from gpuks._backends.crossovers import count_work
from gpuks._backends.interface import Backend
from gpuks._backends.stand_ins import OutOfTimeError, with_stand_in
from gpuks._calibration.fused import find_fused_pvalues
from gpuks._calibration.policy import find_pvalues, likely_primitives
from gpuks._compiling import on_compiling
from gpuks._device.verdicts import KernelCheckError
from gpuks._engine.cells import Cells
from gpuks._engine.demand import Demand, demand_of
from gpuks._engine.gather import Gatherer
from gpuks._engine.group_job import GroupJob
from gpuks._engine.job import Block, Findings, Job, Measured, Record, block_scale
from gpuks._engine.progress import Progress
from gpuks._engine.settings import Settings
from gpuks._inputs.blocks import Matrix, Slab, on_host
from gpuks._inputs.sparse import column_slabs
from gpuks._spans import spans
from gpuks._threads import Inline, Workers, count_threads
from gpuks._warnings import warn_caller

# Working bytes for a stored cell (a cast, a sort word, an entry, scans).
CELL_BYTES = 32
# Where a device does that work, the host has at most a cast of the cell and of its row.
COPIED_CELL_BYTES = 16
# Below this many cell-passes, a second block costs more than a second thread saves.
SMALLEST_SPLIT = 1 << 15
TINY_CELLS = 1 << 12

Outcome = TypeVar("Outcome")


class _Span(NamedTuple):
    """Columns left..right of a slab."""

    slab: Slab
    left: int
    right: int


class _Blocking(NamedTuple):
    """How a matrix is cut."""

    at_once: int
    most_cells: int  # of a block
    column_cells: int  # what a column counts for, besides its stored cells


def _blocking(matrix: Matrix, job: Job[Any], backend: Backend, budget: int, threads: int) -> _Blocking:
    """Blocks as large as the backend likes, if the budget allows, and so that the threads get equal numbers."""
    at_once, width = backend.blocks_at_once or threads, matrix.shape[1]
    cell_bytes, fewest = CELL_BYTES + job.cell_bytes, SMALLEST_SPLIT // (1 + job.n_replicates)
    if backend.reads_device_memory:
        # Blocks that leave the device half empty would gain nothing from more threads.
        cell_bytes, fewest = COPIED_CELL_BYTES, backend.preferred_cells // 2 + 1
        at_once = min(at_once, max(budget // (4 * cell_bytes * fewest), 2))
    at_once = min(at_once, max(budget // (2 * cell_bytes * (matrix.cells // width + 1)), 1))
    column_cells = job.column_bytes // cell_bytes + 1
    total, most = (
        matrix.cells + column_cells * width,
        min(budget // (4 * at_once * cell_bytes), backend.preferred_cells),
    )
    blocks = -(-total // (max(most, 1) * at_once)) * at_once
    if backend.reads_device_memory:
        blocks = min(blocks, max(total // fewest, 1))
    return _Blocking(at_once, min(most, max(total // blocks + total // width, fewest)), column_cells)


def _spans(matrix: Matrix, blocking: _Blocking, backend: Backend, budget: int, workers: Workers) -> Iterator[_Span]:
    for slab in column_slabs(matrix, budget, partial(backend.transpose, workers=workers)):
        # The backend lowers its preference when it runs out of memory.
        costs = slab.stored_cells() + blocking.column_cells
        for left, right in spans(costs, lambda: min(backend.preferred_cells, blocking.most_cells)):
            yield _Span(slab, left, right)


def _measure_whole(
    backend: Backend, job: Job[Record], settings: Settings, progress: Progress, span: _Span
) -> Measured[Record]:
    (slab, left, right), uncentred = span, None
    (values, ranked), start, width = slab.block(left, right), slab.start + left, right - left
    cells = Cells(values, ranked, start)
    if settings.centring is not None:
        uncentred = partial(backend.sort, values)
        if hasattr(values, "pointer"):
            values, ranked = Slab(start, values.to_host()).block(0, width)
        values, ranked = Slab(start, settings.centring.centred(values, start, ranked)).block(0, width)
    calibrate = partial(find_pvalues, backend=backend, workers=Inline(), report=lambda _: None)
    given = start, width, ranked, settings.allow_missing, calibrate, backend, cells, uncentred
    return job.measure(Block(backend.sort(values), *given, partial(progress.report_block, start, width)))


def _measure(
    measure_whole: Callable[[_Span], Measured[Record]], backend: Backend, span: _Span
) -> list[tuple[int, Measured[Record]]]:
    """Numbers of columns, with what the job makes of them. If memory runs out, the span is done in halves."""
    slab, left, right = span
    try:
        return [(right - left, measure_whole(span))]
    except MemoryError:
        if right - left == 1:
            raise
    # Outside the handler, so that the failed attempt's buffers are free again.
    backend.preferred_cells = max(int(slab.stored_cells()[left:right].sum()) // 2, 1)
    middle = (left + right) // 2
    halves = _Span(slab, left, middle), _Span(slab, middle, right)
    return [part for half in halves for part in _measure(measure_whole, backend, half)]


class Scanner:
    """One matrix on one backend."""

    def __init__(
        self, backend: Backend, matrix: Matrix, settings: Settings, workers: Workers, progress: Progress
    ) -> None:
        self.backend, self.workers, self.progress = backend, workers, progress
        self.budget, self._settings = settings.memory_budget(), settings
        self._matrix = on_host(matrix) if matrix.device is not None and not backend.reads_device_memory else matrix

    def run(self, job: Job[Record]) -> Findings[Record]:
        backend, matrix, budget, workers = self.backend, self._matrix, self.budget, self.workers
        if job.calibration is not None and workers.count > 1:
            backend.prepare(likely_primitives(job.test_sizes, job.calibration))
        # A backend that overlaps blocks needs its threads however few the cores are, since they mostly wait.
        workers.count = max(workers.count, backend.blocks_at_once or 1)
        if not backend.reads_device_memory:
            backend.preferred_cells = int(backend.preferred_cells * block_scale(job))
        blocking = _blocking(matrix, job, backend, budget, workers.count)

        find = find_pvalues if job.calibration is None or job.calibration.slicings is None else find_fused_pvalues
        calibrate = partial(find, backend=backend, workers=workers, report=self.progress.report_pvalues)
        # Run ends that wait on a device count for the host too, which may have to fetch them for a lattice.
        gatherer = Gatherer(job, matrix.shape[1], calibrate, min(budget // 8, backend.waiting_bytes))
        measure = partial(_measure, partial(_measure_whole, backend, job, self._settings, self.progress), backend)
        blocks = _spans(matrix, blocking, backend, budget, workers)
        with closing(workers.map(measure, blocks, blocking.at_once)) as results:
            for width, part in chain.from_iterable(results):
                self.progress.advance(width)
                gatherer.add(width, part)
        return gatherer.finish(backend.name)


def _attempt(
    matrix: Matrix,
    settings: Settings,
    demand: Demand,
    progress: Progress,
    use: Callable[[Scanner], Outcome],
    name: str,
    deadline: float = math.inf,
) -> Outcome:
    def on_wait() -> None:
        if time.monotonic() > deadline:
            raise OutOfTimeError
        progress.refresh()

    progress.restart()
    workers, work = Workers(count_threads(settings.n_jobs), on_wait), count_work(matrix.cells, demand.n_replicates)
    given = work, settings.memory_budget(), workers.stop, workers.count, demand.kind
    # The default budget is a share of the host's memory, and says nothing of a device's.
    limits_device = settings.max_memory is not None
    with closing(choose_backend(name, matrix.device, *given, limits_device)) as backend:
        try:
            return use(Scanner(backend, matrix, settings, workers, progress))
        except (KernelCheckError, MemoryError) as error:
            if name != "auto" or not backend.reads_device_memory:
                raise
            warn_caller(f"using the CPU, because {error}", RuntimeWarning)
    return _attempt(matrix, settings, demand, progress, use, "cpu")


def with_scanner(
    matrix: Matrix, settings: Settings, demand: Demand, progress: Progress, use: Callable[[Scanner], Outcome]
) -> Outcome:
    """Opens a backend. Under "auto" the work may start again on another: if a GPU fails, or to spare compiling."""
    attempt = partial(_attempt, matrix, settings, demand, progress, use)
    if settings.backend != "auto" or matrix.device is not None:
        return attempt(settings.backend)
    return with_stand_in(partial(attempt, "auto"), partial(attempt, "numpy"), demand.numpy_seconds(matrix))


def _is_tiny(matrix: Matrix, job: Job[Any], settings: Settings) -> bool:
    """Whether the job is over in about the time that handing it to another thread would take."""
    calibration = job.calibration
    return (
        isinstance(matrix.array, np.ndarray)
        and matrix.cells <= min(TINY_CELLS, settings.memory_budget() // (4 * CELL_BYTES))
        and (settings.backend != "cuda" and not settings.progress)
        and (isinstance(job, GroupJob) and job.n_replicates == 0)
        and (calibration is None or (job.groups.count == 2 and calibration.method != "permutation"))
    )


def at_once(name: str, budget: int, show: bool | None, use: Callable[[Backend], Outcome]) -> Outcome:
    """Opens a backend of the host for work that is too short to need threads, a progress bar or a deadline."""

    def attempt(name: str, deadline: float = math.inf) -> Outcome:
        return use(choose_backend(name, None, 0, budget, np.zeros(1, np.uint8)))

    with on_compiling(lambda: Progress(0, show).announce_compiling()):
        return with_stand_in(partial(attempt, name), partial(attempt, "numpy")) if name == "auto" else attempt(name)


def _scan_as_one_block(matrix: Matrix, job: Job[Record], settings: Settings, backend: Backend) -> Findings[Record]:
    part = _measure_whole(backend, job, settings, Progress(0, False), _Span(Slab(0, matrix.array), 0, matrix.shape[1]))
    if part.tests is None or job.calibration is None:
        return Findings(part.record, part.pvalues, backend.name)
    pvalues = find_pvalues(part.tests, job.calibration, backend, Inline(), lambda share: None)
    return Findings(part.record, pvalues.reshape(-1, 1), backend.name)


def scan(matrix: Matrix, job: Job[Record], settings: Settings) -> Findings[Record]:
    if _is_tiny(matrix, job, settings):
        use = partial(_scan_as_one_block, matrix, job, settings)
        return at_once(settings.backend, settings.memory_budget(), settings.progress, use)
    with closing(Progress(matrix.shape[1], settings.progress)) as progress:
        return with_scanner(matrix, settings, demand_of(job), progress, lambda scanner: scanner.run(job))
