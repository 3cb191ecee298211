"""Counts thinned until all groups have the same spread of sequencing depths."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuks._design import Sampling, recoded
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study, row_column
from gpuks._groups import Groups
from gpuks._inputs.annotated import in_memory_copy, with_layer
from gpuks._inputs.blocks import Matrix
from gpuks._inputs.counts import row_totals, thinned
from gpuks._inputs.kinds import is_instance, is_sparse
from gpuks._inputs.sampling import centring_blocks, read_row_codes, read_sampling, unplaced_rows
from gpuks._options import Labels, MatrixLike, Seed, read_seed
from gpuks._public import public
from gpuks._warnings import warn_caller

MUCH_DISCARDED = 0.5


def _target_totals(totals: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each row, the lowest of the groups' totals at the quantile that it has in its own group."""
    order = np.lexsort((totals, codes))
    each = np.split(totals[order], np.flatnonzero(np.diff(codes[order])) + 1)
    own_quantiles = [(np.arange(own.size) + 0.5) / own.size for own in each]
    quantiles, places = np.unique(np.concatenate(own_quantiles), return_inverse=True)
    lowest, targets = np.full(quantiles.size, np.inf), np.empty(totals.size)
    for at, own in zip(own_quantiles, each, strict=True):
        np.minimum(lowest, np.interp(quantiles, at, own), out=lowest)
    targets[order] = lowest[places]
    return targets


def comparison_blocks(groups: Groups, allow_missing: bool, strata: Any, subjects: Any, by: Any) -> np.ndarray:
    """For each row, a code of the rows with which a test compares it, or -1.

    To match depths across those would make them unequal within, wherever a group is commoner in a deeper batch.
    """
    n_rows = groups.codes.size
    sampling = read_sampling(strata, subjects, n_rows, allow_missing) or Sampling(np.zeros(n_rows, np.int32))
    subsets = np.zeros(n_rows, np.int32) if by is None else read_row_codes(by, "by", n_rows, allow_missing)[0]
    groups = groups.without(np.flatnonzero(unplaced_rows(sampling) | (subsets < 0)))
    keys = subsets.clip(0).astype(np.int64) * (sampling.strata.max() + 1) + sampling.strata.clip(0)
    return (
        centring_blocks(groups, replace(sampling, strata=recoded(keys)[1])) if groups.rows.size else np.full(n_rows, -1)
    )


def matched(matrix: Matrix, groups: Groups, blocks: np.ndarray, seed: int, budget: int) -> tuple[Matrix, float]:
    """With the groups matched within each block of rows, and the share of the counts that this discards."""
    totals, order = row_totals(matrix, budget, whole=True), np.argsort(blocks, kind="stable")
    targets = totals.copy()
    for rows in np.split(order, np.searchsorted(blocks[order], np.arange(blocks.max() + 1)))[1:]:
        targets[rows] = _target_totals(totals[rows], groups.codes[rows])
    discarded = 1 - targets.sum() / totals.sum() if totals.any() else 0.0
    if discarded > MUCH_DISCARDED:
        warn_caller(
            f"matching depth discards {discarded:.0%} of the counts, since every group is thinned to the shallowest. "
            "With many small groups, or one very shallow, it is better to keep the counts, bin the rows by their "
            "totals, and use the bins as strata"
        )
    return thinned(matrix, targets / np.maximum(totals, 1), seed), discarded


def _like(counts: Any, matrix: Matrix, budget: int) -> Any:
    """The matrix in the container and the type of `counts`."""
    if is_sparse(counts):
        from scipy import sparse

        parts = [slab.values.astype(counts.dtype) for slab in matrix.slabs(budget)]
        return type(counts)(sparse.hstack(parts, "csc"))
    is_frame = is_instance(counts, "pandas", "DataFrame")
    out = np.empty(matrix.shape, np.float64 if is_frame else counts.dtype)
    for slab in matrix.slabs(budget):
        out[:, slab.start : slab.start + slab.values.shape[1]] = slab.values
    if not is_frame:
        return out.reshape(counts.shape)
    dtypes = counts.dtypes.tolist()
    frame = type(counts)(out, counts.index).astype(dtypes[0] if len(set(dtypes)) == 1 else dict(enumerate(dtypes)))
    return frame.set_axis(counts.columns, axis=1)


@public
def match_depth(
    counts: MatrixLike,
    labels: Labels,
    random_state: Seed = 0,
    *,
    strata: Labels | None = None,
    subjects: Labels | None = None,
    by: Labels | None = None,
    layer: str | None = None,
) -> Any:
    """Discard counts at random until all groups have the same distribution of sequencing depths.

    A row's depth is its total of counts. Depths are matched quantile by quantile: each group's median row is thinned
    to the lowest of the groups' medians, and so on. Normalise afterwards. It warns if over half of the counts are
    discarded.

    Parameters
    ----------
    counts : array, sparse matrix, pandas frame or AnnData, of shape (n, p)
        Raw counts, with samples in rows. They are never modified.
    labels : sequence of length n
        Each row's group, as in `ks_statistic`. A row without a label keeps its counts.
    random_state : int, numpy.random.Generator or None
        The same seed gives the same counts, in any container. None draws a fresh one.
    strata, subjects, by : sequence of length n, optional
        Pass the same as to the test. Depths are then matched among the rows that it compares: within each batch, each
        subject that has several groups, and each subset. A row that lacks one of these keeps its counts.
    layer : str, optional
        If `counts` is an AnnData, the layer to thin instead of its main matrix.

    Returns
    -------
    matrix of shape (n, p)
        The thinned counts, in the same kind of container and of the same type. An AnnData is copied into memory,
        and only its `X`, or that layer, differs.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.repeat([1.0, 1.5], 100)[:, None], (200, 400))
    >>> match_depth(counts, np.repeat(["a", "b"], 100)).reshape(2, -1).mean(axis=1).round(1)
    array([1., 1.])
    """
    seed, settings = read_seed(random_state), Settings(nan_policy="omit")
    source, annotated = with_layer(counts, layer), None
    if is_instance(counts, "anndata", "AnnData"):
        annotated = in_memory_copy(counts)
        source = with_layer(annotated, layer)
    elif isinstance(counts, list | tuple):
        source = np.asarray(counts)
    values = source if annotated is None else source.X
    if not (
        values is None
        or isinstance(values, np.ndarray)
        or is_sparse(values)
        or is_instance(values, "pandas", "DataFrame")
    ):
        raise TypeError(
            f"match_depth takes a NumPy array, a SciPy sparse matrix, a pandas frame or an AnnData, not "
            f"{type(values).__name__}; convert the counts to one of those"
        )
    study, budget = Study(source, labels, settings), settings.memory_budget()
    design = (row_column(source, *own) for own in [(strata, "strata"), (subjects, "subjects"), (by, "by")])
    blocks = comparison_blocks(study.groups, True, *design)
    out = _like(values, matched(study.matrix, study.groups, blocks, seed, budget)[0], budget)
    if annotated is None:
        return out
    if layer is None:
        annotated.X = out
    else:
        annotated.layers[layer] = out
    return annotated
