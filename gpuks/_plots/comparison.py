"""Which rows a picture compares with which."""

from typing import Any, NamedTuple

import numpy as np

from gpuks._design import Design, Sampling
from gpuks._engine.design_jobs import DesignJob
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Job
from gpuks._engine.study import Study
from gpuks._groups import Contrasts, Groups
from gpuks._inputs.centring import Centring
from gpuks._inputs.target import Target
from gpuks._limits import MAX_DESIGN_GROUPS
from gpuks._plots.axes import short


class Comparison(NamedTuple):
    """The sides whose ECDFs are drawn."""

    groups: Groups
    labels: list[Any]
    sampling: Sampling | None = None
    centring: Centring | None = None
    # Words for the title, such as those that name a contrast.
    heading: str | None = None
    sign: int = 0  # as in `Contrasts`
    # For the slices of a continuous target, the number of slicings whose gaps the statistic adds up.
    n_slicings: int = 0
    # The top features are drawn even if they did not pass, and must not look like findings then.
    is_kept: bool = True

    @staticmethod
    def of_study(study: Study) -> "Comparison":
        return Comparison(study.groups, study.labels.tolist(), study.sampling, study.settings.centring)

    @staticmethod
    def of_target(target: Target) -> "Comparison":
        """The slices of the finest slicing."""
        slices = target.cells.merged(target.slicings[-1])
        return Comparison(slices, target.names.tolist(), n_slicings=len(target.slicings))

    def contrast(self, group: int, reference: int | None = None) -> "Comparison":
        sides = Contrasts(self.groups, np.array([group]), reference).as_two_groups(group)
        own, other = self.labels[group], "the rest" if reference is None else self.labels[reference]
        return self._replace(groups=sides, labels=[own, other], heading=f"{short(own)} against {short(other)}")

    def as_tested(self, values: np.ndarray) -> np.ndarray:
        """A column, centred if the test centres it."""
        return values if self.centring is None else self.centring.centred(values[:, None], 0, {})[:, 0]

    def where_present(self, values: np.ndarray) -> tuple[np.ndarray, "Comparison"]:
        """Without the missing cells' rows, which a picture may leave out even where a test could not."""
        groups = self.groups.without(np.flatnonzero(values != values))
        return np.where(values == values, values, 0), self._replace(groups=groups)

    def design(self) -> Design | None:
        if self.sampling is None or self.groups.count > MAX_DESIGN_GROUPS:
            return None
        return Design.of(self.groups, self.sampling)

    def job(self) -> Job[Differences]:
        if self.sampling is None or (design := self.design()) is None:
            return GroupJob(self.groups)
        return DesignJob(self.groups, self.sampling, design, None)

    def value_label(self) -> str:
        return "value" if self.centring is None else "centred value"
