"""The gap between two ECDFs in one direction, or in that in which it is larger, with its test."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuks._backends.interface import Backend, Tests
from gpuks._calibration.two_groups import by_side
from gpuks._engine.group_job import GroupJob, designs_of
from gpuks._engine.job import Block, Measured
from gpuks._engine.scan import at_once
from gpuks._groups import Groups
from gpuks._inputs.values import backend_dtype, read_locations

# A pair of so many values in all is over before Ctrl-C matters, and "auto" gives it an exact p-value.
SHORT_PAIR = 20_000


class SidedGaps(NamedTuple):
    statistic: np.ndarray
    side: np.ndarray  # int8, as in `Tests`
    location: np.ndarray  # in the input's own values
    n_present: np.ndarray


def two_groups(sizes: tuple[int, int]) -> Groups:
    return Groups(np.arange(2, dtype=np.uint16).repeat(sizes), 2)


def measure_short_pair(first: np.ndarray, second: np.ndarray, side: int) -> tuple[float, float, Any, int] | None:
    """What the job gives with exact p-values, straight from the primitives. A scan would take longer than they do.

    That is the statistic, the p-value, the location and the side; or None unless both are complete and of one type.
    """
    if first.dtype != second.dtype or first.dtype.kind not in "biuf" or not first.size or not second.size:
        return None
    if (
        first.size + second.size > SHORT_PAIR
        or (dtype := backend_dtype(values := np.concatenate([first, second]))) is None
    ):
        return None
    groups = two_groups((first.size, second.size))
    column: np.ndarray = values.astype(dtype, copy=False)[:, None]

    def measure(backend: Backend) -> tuple[float, float, Any, int] | None:
        block = backend.sort(column)
        (gaps,), (locations,), sizes = block.one_sided_gaps(groups)
        if sizes is not None:
            return None
        own = int(side < 0 if side else gaps[1] > gaps[0])
        tests = Tests(gaps[own : own + 1], *designs_of(groups, None, 1), block.tie_patterns(groups), side)
        (tests,) = by_side(tests)
        return (
            gaps[own],
            math.exp(backend.exact_tails(tests._replace(designs=np.sort(tests.designs)))[0]),
            locations[own] + 0,
            1 - 2 * own,
        )

    return at_once("auto", 0, None, measure)


@dataclass(frozen=True)
class TwoSampleJob(GroupJob):
    """Missing cells are dropped. Of two equal gaps, that at which the first group's ECDF is the higher one counts."""

    side: int = 0

    def measure(self, block: Block) -> Measured[SidedGaps]:  # type: ignore[override]
        gaps = block.sorted.one_sided_gaps(self.groups)
        is_second = np.full(block.width, self.side < 0) if self.side else gaps.statistic[:, 1] > gaps.statistic[:, 0]
        statistic, location = (np.where(is_second, own[:, 1], own[:, 0]) for own in (gaps.statistic, gaps.location))
        designs, design = designs_of(self.groups, gaps.sizes, block.width)
        location = read_locations(location, statistic >= 0, block.start, block.ranked)
        record = SidedGaps(statistic, 1 - 2 * is_second.view(np.int8), location, designs.sum(axis=1)[design])
        return Measured(record, Tests(statistic, designs, design, block.sorted.tie_patterns(self.groups), self.side))
