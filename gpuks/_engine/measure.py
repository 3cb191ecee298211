"""One block through a backend's primitives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuks._backends.interface import Backend, Gaps, Groups, SortedBlock, TiePatterns
from gpuks._engine.job import Findings, Job, MissingCellsError
from gpuks._engine.totals import group_totals
from gpuks._inputs.blocks import Slab
from gpuks._inputs.values import read_locations
from gpuks._null.maxt import Rises
from gpuks._null.policy import Tests


@dataclass(frozen=True)
class Measured:
    findings: Findings
    tests: Tests | None  # one for each entry of findings["statistic"], if p-values are wanted


def _tests(block: SortedBlock, comparisons: Sequence[Groups], gaps: Sequence[Gaps], statistic: np.ndarray) -> Tests:
    """A bootstrap replicate is referred to the null of the last comparison, which is the only one."""
    width, count = statistic.shape
    same_rows = all(groups.sizes.sum() == groups.codes.size for groups in comparisons)
    ties = TiePatterns.join([block.tie_patterns(groups) for groups in comparisons[: 1 if same_rows else None]])
    sizes = [
        groups.sizes[None] if own.sizes is None else own.sizes for groups, own in zip(comparisons, gaps, strict=True)
    ]
    lengths = np.array([len(each) for each in sizes])
    comparison, column = np.minimum(np.arange(count), len(comparisons) - 1), np.arange(width)[:, None]
    design = (np.cumsum(lengths) - lengths)[comparison] + np.minimum(column, lengths[comparison] - 1)
    pattern = column + comparison * (0 if same_rows else width)
    return Tests(statistic.ravel(), np.concatenate(sizes), design.ravel(), ties.take(pattern.ravel()))


def _refuse_missing(block: SortedBlock, groups: Groups, start: int) -> None:
    sizes = block.statistic(groups).sizes
    if sizes is not None:
        missing = (groups.sizes - sizes).sum(axis=1)
        first = int(np.flatnonzero(missing)[0])
        raise MissingCellsError(start + first, int(missing[first]))


def _measure(backend: Backend, job: Job, allow_missing: bool, slab: Slab, left: int, right: int) -> Measured:
    values, ranked = slab.block(left, right)
    block = backend.sort(values)
    gaps = [block.statistic(job.groups)] if job.contrasts is None else block.contrast_statistics(job.contrasts)
    if not allow_missing and any(own.sizes is not None for own in gaps):
        _refuse_missing(block, job.groups, slab.start + left)
    observed = gaps[0].statistic
    defined = observed >= 0
    arrays = {
        "statistic": np.column_stack([own.statistic for own in gaps]),
        "pair": np.stack([own.pair for own in gaps], axis=1),
    }
    if job.contrasts is None:
        arrays["location"] = read_locations(gaps[0].location, defined, slab.start + left, ranked)
        sizes = job.groups.sizes[None] if gaps[0].sizes is None else gaps[0].sizes
        smallest = sizes.min(axis=1, where=sizes > 0, initial=job.groups.codes.size)
        arrays["smallest_group"] = np.broadcast_to(smallest, observed.shape)
    if job.totals:
        arrays["totals"] = group_totals(values, job.groups)
    findings = Findings(arrays, backend=backend.name)

    if job.permutations is not None and defined.any():
        rising = np.argsort(observed, kind="stable")[: np.count_nonzero(defined)]
        maxima = block.successive_maxima(job.permutations, rising)
        findings.rises.append(Rises(maxima.replicate, observed[maxima.column], maxima.statistic))
    if job.bootstrap is not None:
        replicates = block.replicate_statistics(job.bootstrap)
        replicates[~defined] = np.nan
        if job.bootstrap_threshold is None:
            arrays["statistic"] = np.hstack([arrays["statistic"], replicates])
        else:
            arrays["times_selected"] = np.count_nonzero(replicates > job.bootstrap_threshold, axis=1)
    tests = None if job.calibration is None else _tests(block, job.comparisons, gaps, arrays["statistic"])
    return Measured(findings, tests)


def measure(backend: Backend, job: Job, allow_missing: bool, span: tuple[Slab, int, int]) -> list[Measured]:
    """Columns left..right of a slab. If memory runs out, they are done in halves."""
    slab, left, right = span
    try:
        return [_measure(backend, job, allow_missing, slab, left, right)]
    except MemoryError:
        if right - left == 1:
            raise
    # Outside the handler, so that the failed attempt's buffers are free again.
    backend.preferred_cells = max(int(slab.stored_cells()[left:right].sum()) // 2, 1)
    middle = (left + right) // 2
    halves = (slab, left, middle), (slab, middle, right)
    return [part for half in halves for part in measure(backend, job, allow_missing, half)]
