"""What kind of work a job is, and how much, which have a say in the choice of its backend."""

import math
from typing import Any, NamedTuple

from gpuks._backends.crossovers import Kind
from gpuks._calibration.policy import likely_primitives
from gpuks._engine.contrast_job import ContrastWork
from gpuks._engine.design_jobs import DesignBootstrapJob, DesignContrastJob, DesignWork
from gpuks._engine.effect_jobs import InTurn
from gpuks._engine.job import Job
from gpuks._inputs.blocks import Matrix

# Roughly, and rather too little, what NumPy takes: for a test, for each of its rows, for a row in a replicate, and for
# a stored cell in the walk to an exact p-value.
TEST_SECONDS, ROW_SECONDS, REPLICATE_SECONDS, WALK_SECONDS = 2e-4, 1e-7, 1e-8, 5e-6


class Demand(NamedTuple):
    """Of each column."""

    kind: Kind
    n_replicates: int
    n_tests: int = 1
    has_walks: bool = False
    has_lattices: bool = False  # which may take NumPy minutes and gigabytes for a single test

    def numpy_seconds(self, matrix: Matrix) -> float:
        if self.has_lattices:
            return math.inf
        rows, width = matrix.shape
        test = TEST_SECONDS + rows * ROW_SECONDS + self.has_walks * WALK_SECONDS * matrix.cells / width
        return width * (self.n_tests * test + self.n_replicates * rows * REPLICATE_SECONDS)


def _kind(job: Job[Any]) -> Kind:
    if isinstance(job, InTurn):
        return _kind(job.jobs[0])
    if isinstance(job, DesignBootstrapJob):
        return _kind(job.original)
    if isinstance(job, DesignWork) and job.n_replicates:
        return "strata" if job.sampling.subjects is None else "subjects"
    if job.n_replicates:
        return "resampling"
    if isinstance(job, ContrastWork):
        return "markers" if job.contrasts.reference is None else "reference"
    return "columns"


def _count_tests(job: Job[Any]) -> int:
    if isinstance(job, InTurn):
        return sum(map(_count_tests, job.jobs))
    return job.contrasts.tested.size if isinstance(job, ContrastWork | DesignContrastJob) else 1


def demand_of(job: Job[Any]) -> Demand:
    demand = Demand(_kind(job), job.n_replicates, _count_tests(job))
    if (calibration := job.calibration) is None or demand.kind in ("strata", "subjects"):
        return demand
    has_walks = "exact_tails" in likely_primitives(job.test_sizes, calibration)
    return demand._replace(has_walks=has_walks, has_lattices=calibration.method == "exact" and job.test_sizes.size > 2)
