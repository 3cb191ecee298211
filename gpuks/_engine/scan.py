"""A job over a matrix on this machine: blocks through the backend, then p-values, within the budget.

Of the budget, slabs take up to half, blocks in work a quarter, and tests that await p-values an eighth.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from gpuks._backends.choice import choose_backend
from gpuks._backends.interface import Backend, TiePatterns
from gpuks._engine.job import Findings, Job
from gpuks._engine.measure import Measured, measure
from gpuks._engine.progress import Progress
from gpuks._engine.settings import Settings
from gpuks._inputs.blocks import Matrix, Slab, in_memory
from gpuks._null import maxt
from gpuks._null.policy import Tests, compile_ahead, find_pvalues
from gpuks._threads import Workers, count_threads

# Working bytes for a stored cell (a cast, a sort word, an entry, scans), and for a test awaiting its p-value.
CELL_BYTES = 32
TEST_BYTES = 256
# Tests wait together so that they share permutations. Waiting for more than this gains nothing.
LARGEST_WAITING_BYTES = 1 << 28
# Below this many cell-passes, a second block costs more than a second thread saves.
SMALLEST_SPLIT = 1 << 15


def _column_bytes(job: Job) -> int:
    """Working bytes for each column of a block, whatever its length."""
    kept = job.bootstrap.count if job.bootstrap else 0
    own = sum(64 + 16 * groups.count for groups in job.comparisons)
    return own + 64 * kept + (0 if job.permutations is None else 2048)


def _spans(matrix: Matrix, job: Job, backend: Backend, budget: int, at_once: int) -> Iterator[tuple[Slab, int, int]]:
    """Blocks as large as the backend likes, if the budget allows and every thread gets one."""
    cell_bytes = CELL_BYTES + 8 * len(job.comparisons)
    overhead = _column_bytes(job) // cell_bytes + 1
    fair_share = max(-(-matrix.cells // at_once), SMALLEST_SPLIT // (1 + job.n_replicates))
    for slab in matrix.slabs(budget):
        totals = np.r_[0, np.cumsum(slab.stored_cells() + overhead)]
        left = 0
        while left < totals.size - 1:
            # The backend lowers its preference when it runs out of memory.
            cells = min(
                backend.preferred_cells,
                budget // (4 * at_once * cell_bytes),
                fair_share + overhead * matrix.shape[1] // at_once,
            )
            right = max(int(np.searchsorted(totals, totals[left] + cells, "right")) - 1, left + 1)
            yield slab, left, right
            left = right


def _join_tests(parts: list[Tests]) -> Tests:
    offsets = np.cumsum([0, *(len(part.designs) for part in parts)])
    designs, places = np.unique(np.sort(np.concatenate([part.designs for part in parts])), axis=0, return_inverse=True)
    design = np.concatenate([part.design + offset for part, offset in zip(parts, offsets, strict=False)])
    statistic = np.concatenate([part.statistic for part in parts])
    return Tests(statistic, designs, places.ravel()[design], TiePatterns.join([part.ties for part in parts]))


def _calibrate(waiting: list[Measured], job: Job, backend: Backend, workers: Workers, progress: Progress) -> Findings:
    """Empties `waiting`, and gives its findings with their p-values."""
    findings = Findings.join([part.findings for part in waiting])
    parts = [part.tests for part in waiting if part.tests is not None]
    waiting.clear()
    if job.calibration is not None:
        tests = _join_tests(parts)
        del parts
        pvalues = find_pvalues(tests, job.calibration, backend, workers, progress.report_pvalues)
        findings.arrays |= {name: array.reshape(findings["statistic"].shape) for name, array in vars(pvalues).items()}
    return findings


def _waiting_bytes(part: Measured) -> int:
    tests = part.tests
    return (
        0
        if tests is None
        else TEST_BYTES * tests.statistic.size + 2 * (tests.ties.run_ends.nbytes + tests.designs.nbytes)
    )


def scan(matrix: Matrix, job: Job, settings: Settings) -> Findings:
    budget = settings.memory_budget()
    waiting_limit = min(budget // 8, LARGEST_WAITING_BYTES)
    with closing(Progress(matrix.shape[1], settings.progress)) as progress:
        workers = Workers(count_threads(settings.n_jobs), progress.refresh)
        if job.calibration is not None and workers.count > 1:
            compile_ahead(job.comparisons[0].sizes, job.calibration)
        work = matrix.cells * (1 + job.n_replicates // 16)
        backend = choose_backend(settings.backend, matrix.device, work, budget, workers.stop)
        if matrix.device is not None and not backend.reads_device_memory:
            matrix = in_memory(next(matrix.slabs(budget)).values.to_host())
        columns_that_fit = max(budget // (2 * CELL_BYTES * (matrix.cells // matrix.shape[1] + 1)), 1)
        at_once = min(backend.blocks_at_once or workers.count, workers.count, columns_that_fit)

        done: list[Findings] = []
        waiting: list[Measured] = []
        rises: list[maxt.Rises] = []
        waiting_bytes = rise_bytes = 0
        spans = _spans(matrix, job, backend, budget, at_once)
        with closing(workers.map(partial(measure, backend, job, settings.allow_missing), spans, at_once)) as results:
            for part in chain.from_iterable(results):
                progress.advance(len(part.findings["statistic"]))
                while part.findings.rises:
                    rises.append(part.findings.rises.pop())
                    rise_bytes += 8 * rises[-1].permuted.nbytes
                if rise_bytes > waiting_limit:
                    rises, rise_bytes = [maxt.prune(maxt.join(rises))], 0
                waiting.append(part)
                waiting_bytes += _waiting_bytes(part)
                if waiting_bytes > waiting_limit:
                    done.append(_calibrate(waiting, job, backend, workers, progress))
                    waiting_bytes = 0
        if waiting:
            done.append(_calibrate(waiting, job, backend, workers, progress))
    return replace(Findings.join(done), rises=rises)
