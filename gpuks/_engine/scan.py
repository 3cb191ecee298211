"""A job over a matrix on this machine: blocks through the backend, then p-values, within the budget.

Of the budget, slabs take up to half, blocks in work a quarter, and tests that await p-values an eighth.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Generic, NamedTuple

from gpuks._backends.choice import choose_backend
from gpuks._backends.interface import Backend, Tests
from gpuks._calibration import maxt
from gpuks._calibration.policy import find_pvalues, likely_primitives
from gpuks._engine.job import Block, Findings, Job, Measured, Record, join_records
from gpuks._engine.progress import Progress
from gpuks._engine.settings import Settings
from gpuks._inputs.blocks import Matrix, Slab, in_memory, spans
from gpuks._threads import Workers, count_threads

# Working bytes for a stored cell (a cast, a sort word, an entry, scans), and for a test awaiting its p-value.
CELL_BYTES = 32
TEST_BYTES = 256
# Tests wait together so that they share permutations. Waiting for more than this gains nothing.
LARGEST_WAITING_BYTES = 1 << 28
# Below this many cell-passes, a second block costs more than a second thread saves.
SMALLEST_SPLIT = 1 << 15


class _Span(NamedTuple):
    """Columns left..right of a slab."""

    slab: Slab
    left: int
    right: int


def _spans(matrix: Matrix, job: Job[Any], backend: Backend, budget: int, at_once: int) -> Iterator[_Span]:
    """Blocks as large as the backend likes, if the budget allows and every thread gets one."""
    cell_bytes = CELL_BYTES + job.cell_bytes
    overhead = job.column_bytes // cell_bytes + 1
    fair_share = max(-(-matrix.cells // at_once), SMALLEST_SPLIT // (1 + job.n_replicates))
    most = min(budget // (4 * at_once * cell_bytes), fair_share + overhead * matrix.shape[1] // at_once)
    for slab in matrix.slabs(budget):
        # The backend lowers its preference when it runs out of memory.
        for left, right in spans(slab.stored_cells() + overhead, lambda: min(backend.preferred_cells, most)):
            yield _Span(slab, left, right)


def _measure(
    backend: Backend, job: Job[Record], allow_missing: bool, span: _Span
) -> list[tuple[int, Measured[Record]]]:
    """Numbers of columns, with what the job makes of them. If memory runs out, the span is done in halves."""
    slab, left, right = span

    def whole() -> Measured[Record]:
        values, ranked = slab.block(left, right)
        return job.measure(Block(backend.sort(values), slab.start + left, ranked, allow_missing))

    try:
        return [(right - left, whole())]
    except MemoryError:
        if right - left == 1:
            raise
    # Outside the handler, so that the failed attempt's buffers are free again.
    backend.preferred_cells = max(int(slab.stored_cells()[left:right].sum()) // 2, 1)
    middle = (left + right) // 2
    halves = _Span(slab, left, middle), _Span(slab, middle, right)
    return [part for half in halves for part in _measure(backend, job, allow_missing, half)]


class _Gatherer(Generic[Record]):
    """Takes blocks in order, and finds the p-values of those that wait whenever they reach the limit."""

    def __init__(self, job: Job[Record], backend: Backend, workers: Workers, progress: Progress, limit: int) -> None:
        self._calibration = job.calibration
        self._backend, self._workers, self._progress, self._limit = backend, workers, progress, limit
        self._done: list[Findings[Record]] = []
        self._records: list[Record] = []
        self._tests: list[Tests] = []
        self._rises: list[maxt.Rises] = []
        self._width = self._test_bytes = self._rise_bytes = 0

    def add(self, width: int, part: Measured[Record]) -> None:
        self._progress.advance(width)
        self._records.append(part.record)
        self._width += width
        if part.rises is not None:
            self._rises.append(part.rises)
            self._rise_bytes += 8 * part.rises.permuted.nbytes
        if self._rise_bytes > self._limit:
            self._rises, self._rise_bytes = [maxt.prune(maxt.join(self._rises))], 0
        if (tests := part.tests) is not None:
            self._tests.append(tests)
            self._test_bytes += TEST_BYTES * tests.statistic.size + 2 * (
                tests.ties.run_ends.nbytes + tests.designs.nbytes
            )
        if self._test_bytes > self._limit:
            self._calibrate()

    def _calibrate(self) -> None:
        pvalues = None
        if self._calibration is not None:
            tests = Tests.join(self._tests)
            self._tests.clear()
            found = find_pvalues(tests, self._calibration, self._backend, self._workers, self._progress.report_pvalues)
            pvalues = found.reshape(self._width, -1)
        self._done.append(Findings(join_records(self._records), pvalues, self._backend.name))
        self._records.clear()
        self._width = self._test_bytes = 0

    def finish(self) -> Findings[Record]:
        if self._records:
            self._calibrate()
        return replace(Findings.join(self._done), rises=self._rises)


def scan(matrix: Matrix, job: Job[Record], settings: Settings) -> Findings[Record]:
    budget = settings.memory_budget()
    with closing(Progress(matrix.shape[1], settings.progress)) as progress:
        workers = Workers(count_threads(settings.n_jobs), progress.refresh)
        work = matrix.cells * (1 + job.n_replicates // 16)
        backend = choose_backend(settings.backend, matrix.device, work, budget, workers.stop)
        if job.calibration is not None and workers.count > 1:
            backend.prepare(likely_primitives(job.test_sizes, job.calibration))
        if matrix.device is not None and not backend.reads_device_memory:
            matrix = in_memory(next(matrix.slabs(budget)).values.to_host())
        columns_that_fit = max(budget // (2 * CELL_BYTES * (matrix.cells // matrix.shape[1] + 1)), 1)
        at_once = min(backend.blocks_at_once or workers.count, workers.count, columns_that_fit)

        gatherer = _Gatherer(job, backend, workers, progress, min(budget // 8, LARGEST_WAITING_BYTES))
        measure = partial(_measure, backend, job, settings.allow_missing)
        with closing(workers.map(measure, _spans(matrix, job, backend, budget, at_once), at_once)) as results:
            for width, part in chain.from_iterable(results):
                gatherer.add(width, part)
        return gatherer.finish()
