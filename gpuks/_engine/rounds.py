"""Several scans of row weights over one matrix. Its columns are sorted once if they fit in the budget."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuks._engine.demand import Demand
from gpuks._engine.distributed import scan_distributed
from gpuks._engine.job import Block, Measured
from gpuks._engine.progress import StepProgress
from gpuks._engine.scan import Outcome, Scanner, with_scanner
from gpuks._engine.study import Source
from gpuks._groups import Groups
from gpuks._weights import Weights

# What a sorted cell holds at most: its value, row, entry and position. They may take half of the budget.
KEPT_CELL_BYTES = 24

# Gives each column's largest gap in any of the scans, and the name of the backend.
Round = Callable[[Weights], tuple[np.ndarray, str]]


class Largest(NamedTuple):
    gap: np.ndarray


@dataclass(frozen=True)
class RoundJob:
    groups: Groups
    weights: Weights
    kept: list[Block] | None = None  # gets the blocks

    calibration = None
    cell_bytes = 0

    @property
    def test_sizes(self) -> np.ndarray:
        return self.groups.sizes

    @property
    def n_replicates(self) -> int:
        return len(self.weights.totals)

    @property
    def column_bytes(self) -> int:
        return 128 + 8 * self.n_replicates

    def largest_gaps(self, block: Block) -> np.ndarray:
        return block.sorted.weighted_gaps(self.weights, np.arange(block.width)).max(axis=1)

    def measure(self, block: Block) -> Measured[Largest]:
        if not block.allow_missing:
            block.check_missing(self.groups, block.present_sizes(self.groups, block.sorted.missing_rows()))
        gaps = self.largest_gaps(block)
        if self.kept is not None:
            self.kept.append(block)
        return Measured(Largest(gaps))


def in_rounds(source: Source, groups: Groups, n_rounds: int, search: Callable[[Round], Outcome]) -> Outcome:
    """Runs a search that asks for about so many rounds. It may be started again, as `with_scanner` says."""
    progress = StepProgress(n_rounds, source.settings.progress)

    def with_dask(weights: Weights) -> tuple[np.ndarray, str]:
        progress.begin_step()
        quiet = replace(source.settings, progress=False)
        findings = scan_distributed(source.matrix.dask_array, RoundJob(groups, weights), quiet)
        return findings.record.gap, findings.backend

    def here(scanner: Scanner) -> Outcome:
        backend, kept = scanner.backend, list[Block]()
        stays_on_device = backend.reads_device_memory and source.matrix.device is not None
        room = backend.room_bytes if stays_on_device else min(scanner.budget // 2, backend.room_bytes)
        fits = KEPT_CELL_BYTES * source.matrix.cells <= room

        def one_round(weights: Weights) -> tuple[np.ndarray, str]:
            progress.begin_step()
            job = RoundJob(groups, weights, kept if fits else None)
            if not kept:
                return scanner.run(job).record.gap, backend.name
            blocks = sorted(kept, key=lambda block: block.start)
            gaps = np.concatenate(list(scanner.workers.map(job.largest_gaps, blocks, backend.blocks_at_once)))
            return gaps, backend.name

        try:
            return search(one_round)
        finally:
            kept.clear()

    with closing(progress), source.naming_columns():
        if source.matrix.dask_array is not None:
            return search(with_dask)
        return with_scanner(source.matrix, source.settings, Demand("columns", n_rounds * groups.count), progress, here)
