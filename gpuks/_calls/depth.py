"""Telling the user where groups of counts differ in sequencing depth, which alone makes markers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuks._engine.study import Study
from gpuks._groups import Contrasts
from gpuks._inputs.labels import label_list
from gpuks._inputs.sample import CountSample
from gpuks._selection.depth import DepthGap, Kind, find_depth_gap, kind_of_counts
from gpuks._warnings import warn_caller

FEWEST_COLUMNS = 100
# Only the largest subsets, and the largest groups of each, are looked at.
MOST_JUDGED = 16
# Two groups give so many rows each. More groups give fewer, down to the second number.
ROWS_OF_TWO, FEWEST_ROWS = 2048, 128
# A small memory budget lowers that, down to this.
ROWS_IN_ANY_BUDGET = 32
# The job leaves one part in so many of `max_memory` to the sample.
SAMPLE_SHARE = 10


class Judged(NamedTuple):
    """A comparison whose depths are looked at."""

    study: Study
    against_rest: bool = False
    contrasts: Contrasts | None = None
    subset: str = ""  # its name, if it is one

    @staticmethod
    def of(study: Study, contrasts: Contrasts, subset: str = "") -> "Judged":
        return Judged(study, contrasts.reference is None, contrasts, subset)

    @property
    def reference(self) -> int | None:
        return None if self.contrasts is None else self.contrasts.reference

    @property
    def is_of_clusters(self) -> bool:
        """Several groups against the rest, which always differ in depth."""
        return self.against_rest and self.study.groups.count > 2

    def choose_rows(self, n_subsets: int, room: int) -> np.ndarray:
        groups, rng = self.study.groups, np.random.default_rng(0)
        codes = np.arange(groups.count) if self.contrasts is None or self.reference is None else self.contrasts.tested
        chosen = codes[np.argsort(-groups.sizes[codes], kind="stable")[:MOST_JUDGED]].tolist()
        chosen += [] if self.reference is None else [self.reference]
        most = max(4 * ROWS_OF_TWO // (len(chosen) ** 2 * min(n_subsets, 4)), FEWEST_ROWS)
        most = min(most, max(room // (len(chosen) * n_subsets), ROWS_IN_ANY_BUDGET))
        each = (np.flatnonzero(groups.codes == code) for code in chosen)
        return np.concatenate([rows if rows.size <= most else rng.choice(rows, most, replace=False) for rows in each])

    def find_gap(self, cells: Any, kind: Kind, rows: np.ndarray) -> DepthGap | None:
        groups, sampling = self.study.groups, self.study.sampling
        if not (is_own := groups.codes[rows] < groups.count).all():
            cells, rows = cells[is_own], rows[is_own]
        strata = np.zeros(rows.size, np.intp) if sampling is None else sampling.strata[rows]
        return find_depth_gap(cells, kind, groups.codes[rows], strata, groups.sizes, self.reference)

    def describe(self, gap: DepthGap, kind: Kind) -> str:
        deeper, shallower = label_list(self.study.labels[[gap.deeper, gap.shallower]])
        where = f"in {self.subset}, " if self.subset else ""
        if kind == "raw":
            return f"{where}{deeper!r} has about {gap.ratio:.2f} times the counts of {shallower!r}"
        return f"{where}{deeper!r} detects features about {gap.ratio:.2f} times as often as {shallower!r}"


class DepthCheck:
    """Made before a job runs on the study, whose matrix it taps. Dask arrays and those on a GPU are not looked at."""

    def __init__(self, study: Study, judged: Sequence[Judged]) -> None:
        matrix, self._sample = study.matrix, None
        self._study, self._matrix = study, matrix
        if judged and matrix.shape[1] >= FEWEST_COLUMNS and matrix.device is None and matrix.dask_array is None:
            self._judged = chosen = sorted(judged, key=lambda own: -own.study.groups.sizes.sum())[:MOST_JUDGED]
            self._sample = CountSample(
                matrix,
                lambda room: np.sort(np.concatenate([own.choose_rows(len(chosen), room) for own in chosen])),
                study.settings.memory_budget(),
            )
            study.matrix = self._sample.tapped()
            if (budget := study.settings.max_memory) is not None:
                study.settings = replace(study.settings, max_memory=int(budget - budget // SAMPLE_SHARE))

    def report(self) -> tuple[str, ...]:
        """After the job: warns, or for several groups against the rest, gives a line of the summary."""
        self._study.matrix = self._matrix  # the tap would keep the data alive in a cycle
        if self._sample is None or (cells := self._sample.cells()) is None or not (kind := kind_of_counts(cells)):
            return ()
        gaps = [(own, gap) for own in self._judged if (gap := own.find_gap(cells, kind, self._sample.rows))]
        if not gaps:
            return ()
        own, gap = max(gaps, key=lambda found: (not found[0].is_of_clusters, found[1].ratio))
        if own.is_of_clusters:
            return (f"The groups differ in sequencing depth: {own.describe(gap, kind)}.",)
        remedy = (
            "Normalise bulk counts; thin those of single cells with match_depth, and then normalise them"
            if kind == "raw"
            else "Normalising does not remove the zeros; thin the raw counts with match_depth first"
        )
        if own.study.sampling is not None or own.subset:
            remedy += ". Give match_depth the same strata, subjects and by as the test"
        warn_caller(
            f"the values look like {kind} counts, and the groups differ in sequencing depth: "
            f"{own.describe(gap, kind)}. At these group sizes, that alone makes features differ. {remedy}"
        )
        return ()
