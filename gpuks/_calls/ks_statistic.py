"""The statistic alone."""

from typing import Any

import numpy as np

from gpuks._calls.designs import design_job
from gpuks._engine.group_job import Differences, GroupJob
from gpuks._engine.job import Job
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, row_column
from gpuks._engine.weighted_job import RowKinds, WeightedJob
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.row_weights import read_row_weights
from gpuks._options import BackendName, Labels, MatrixLike, NanPolicy
from gpuks._public import public


def _weighted_job(study: Study, sample_weight: Any) -> WeightedJob:
    if study.sampling is not None:
        raise ValueError(
            "sample_weight does not apply with strata or subjects, which weigh the rows themselves; pass only one"
        )
    kinds = RowKinds.of(study.groups, read_row_weights(sample_weight, study.matrix.shape[0]))
    if np.unique(kinds.group).size < 2:
        raise ValueError("fewer than two groups have a sample_weight above 0, so there is nothing to compare")
    return WeightedJob(study.groups, kinds)


@public
def ks_statistic(
    X: MatrixLike,
    labels: Labels,
    *,
    strata: Labels = None,
    subjects: Labels = None,
    centre: bool = False,
    sample_weight: Any = None,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> np.ndarray:
    """The Kolmogorov-Smirnov statistic of each column, without p-values.

    A group's empirical cumulative distribution function (ECDF) gives the share of its rows at or below each value.
    The statistic is the largest gap between any two groups' ECDFs, from 0 to 1 (equation 2.3 of the paper).

    Parameters
    ----------
    X : matrix of shape (n, p)
        Samples in rows and features in columns. It may be an array, a data frame, a sparse matrix, an AnnData, or
        an array in a file, in Dask or on a GPU. It is never modified.
    labels : sequence of length n
        Each row's group, as text, numbers or other hashable values. If `X` is an AnnData, this and the other
        sequences may be the name of a column of `obs`.
    strata : sequence of length n, optional
        Each row's batch, plate or site. Groups are then compared only within each of those.
    subjects : sequence of length n, optional
        Each row's donor. Every donor then counts once in a group, however many rows it has. A donor with rows in
        several groups of one stratum is paired, and is compared with itself.
    centre : bool
        Whether to subtract from each column its median within each paired subject, or else within each stratum.
        Use it if those have very different baselines. Locations are then distances from that median.
    sample_weight : sequence of length n, optional
        How much each row counts within its group. A weight of 3 equals three copies of the row, and 0 drops it.
        It cannot be combined with `strata` or `subjects`.
    nan_policy : {"raise", "omit"}
        "raise" makes a missing value an error. "omit" drops rows without a label, stratum or subject, and tests
        each column on the values that it has. But if a subject has several rows in a group, a column with missing
        cells gets NaN and a warning.
    backend : {"auto", "cuda", "cpu", "numpy"}
        Which code does the work; all give the same result. "auto" takes a working GPU for data that are on it and
        for large jobs, and otherwise the CPU. It takes NumPy for a small job whose code is not compiled yet.
    n_jobs : int, optional
        The number of threads. By default, one for each core that this process may use.
    max_memory : int, optional
        Bytes of working memory. By default, a quarter of what this process may use.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after two seconds on a terminal or in a notebook.
    layer : str, optional
        If `X` is an AnnData, the layer to use instead of its main matrix.

    Returns
    -------
    ndarray of shape (p,)
        The statistics. A column that has values in fewer than two groups gets NaN.

    Examples
    --------
    >>> ks_statistic([[1, 5], [2, 7], [3, 6], [4, 8]], ["a", "a", "b", "b"])
    array([1. , 0.5])

    Within each batch, "b" is the higher:

    >>> ks_statistic([1, 2, 11, 12], list("abab"), strata=[1, 1, 2, 2])
    array([0.5])

    With weights, three quarters of "a" lie below "b":

    >>> ks_statistic([1, 3, 2, 4], list("aabb"), sample_weight=[3, 1, 1, 1])
    array([0.75])
    """
    X = with_layer(X, layer)
    study = Study(X, labels, Settings(nan_policy, backend, n_jobs, max_memory, progress), strata, subjects, centre)
    if sample_weight is not None:
        return study.run(_weighted_job(study, row_column(X, sample_weight, "sample_weight"))).record.statistic
    job: Job[Differences] = GroupJob(study.groups) if study.is_plain else design_job(study, None, "pairs")
    return study.run(job).record.statistic
