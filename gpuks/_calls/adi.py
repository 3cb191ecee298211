"""Average dual information: how much of a partition, and of the columns behind it, a transformation keeps."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuks._calls.aligned_mcc import aligned_mcc
from gpuks._calls.clustering import clusterable, seeded_clusterer
from gpuks._calls.results import Result, to_frame
from gpuks._calls.screen import screen
from gpuks._inputs.kinds import is_sparse
from gpuks._inputs.labels import factorize
from gpuks._inputs.matrix import read_matrix
from gpuks._options import (
    Labels,
    MatrixLike,
    Seed,
    check_fraction,
    read_seed,
)
from gpuks._public import public

if TYPE_CHECKING:
    import pandas as pd


@public
@dataclass(frozen=True, repr=False, eq=False)
class ADIResult(Result):
    """The result of `adi`.

    Attributes
    ----------
    value : float
        The average dual information, from 0 to 1. It is the weighted mean of `agreement` and `coverage`.
    agreement : float
        How well the clusters of the transformed data match the reference groups, by `aligned_mcc`.
    coverage : float
        The share of `source_support` on which the columns of `transformed_support` depend.
    source_support : ndarray of int
        The columns of `X` that the screen keeps.
    transformed_support : ndarray of int
        The columns of the transformed data that the screen keeps.
    """

    value: float
    agreement: float
    coverage: float
    source_support: np.ndarray
    transformed_support: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame of one row."""
        return to_frame({"value": [self.value], "agreement": [self.agreement], "coverage": [self.coverage]})

    def __str__(self) -> str:
        return (
            f"ADI {self.value:.2%}: agreement {self.agreement:.4f}, and coverage {self.coverage:.4f} of "
            f"{self.source_support.size:,} source columns by {self.transformed_support.size:,} transformed ones."
        )


def _is_loadings(dependencies: Any, shape: tuple[int, int]) -> bool:
    """Integers are indices, unless they fill the shape of a loadings matrix with lines that repeat a value."""
    if is_sparse(dependencies):
        return True
    try:
        array = np.asarray(dependencies)
    except ValueError:
        return False
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        return False
    return array.dtype.kind in "bf" or (array.shape == shape and (np.sort(array) != np.arange(shape[1])).any())


def _read_loadings(dependencies: Any, shape: tuple[int, int], weighted: bool) -> Any:
    """A sparse (outputs, sources) matrix, with ones for dependency sets."""
    from scipy.sparse import csr_array

    if _is_loadings(dependencies, shape):
        loadings = csr_array(dependencies if is_sparse(dependencies) else np.asarray(dependencies), dtype=np.float64)
        if loadings.shape != shape and loadings.shape != shape[::-1]:
            raise ValueError(f"the loadings have shape {loadings.shape}; expected (outputs, sources) = {shape}")
        if not np.isfinite(loadings.data).all():
            raise ValueError("the loadings hold NaN or infinity")
        return loadings if loadings.shape == shape else loadings.T.tocsr()
    if weighted:
        raise ValueError("weighted=True needs a loadings matrix as dependencies, not index lists")
    sets = [[own] if isinstance(own, numbers.Integral) else list(own) for own in dependencies]
    if len(sets) != shape[0]:
        raise ValueError(f"dependencies has {len(sets):,} entries, but transformed has {shape[0]:,} columns")
    for output, own in enumerate(sets):
        for source in own:
            if not isinstance(source, numbers.Integral) or not 0 <= int(source) < shape[1]:
                raise ValueError(f"dependencies[{output}] holds {source!r}, which is not a column number of X")
    sources = np.array([source for own in sets for source in own], np.int64)
    return csr_array((np.ones(sources.size), sources, np.cumsum([0, *map(len, sets)])), shape)


def _covered(loadings: Any, weighted: bool) -> np.ndarray:
    """How far each source column is covered by these outputs, from 0 to 1."""
    if not weighted:
        return abs(loadings).sum(axis=0) > 0
    squares = loadings.power(2)
    lengths = squares.sum(axis=1)
    return np.minimum(squares.T @ (1 / np.where(lengths > 0, lengths, 1)), 1)


@public
def adi(
    X: MatrixLike,
    transformed: MatrixLike,
    dependencies: Any,
    labels: Labels = None,
    *,
    clusterer: Any = None,
    agreement_weight: float = 0.5,
    weighted: bool = False,
    random_state: Seed = 0,
    **options: Any,
) -> ADIResult:
    """Score how much of the groups' structure a transformation keeps: its average dual information.

    That is the mean of two scores (Definition 4.1 of the paper). Agreement is how well the clusters of the transformed
    data match the reference groups. Coverage is the share of the kept columns of `X` on which the kept transformed
    columns depend.

    Parameters
    ----------
    X : matrix of shape (n, p)
        The original data.
    transformed : matrix of shape (n, q)
        The same rows after the transformation, such as their principal components.
    dependencies : q lists of column numbers of `X`, or loadings of shape (q, p)
        What each transformed column depends on. `PCA.components_` has the right shape.
    labels : sequence of length n, optional
        The reference groups. By default, the clusters of `X`.
    clusterer : scikit-learn clusterer or int, optional
        By default, seeded k-means with as many clusters as `labels` has groups, or else two.
    agreement_weight : float
        The weight of agreement in the mean, which the paper calls lambda. Coverage gets the remainder.
    weighted : bool
        By default, a column of `X` is covered if a kept transformed column depends on it at all. If true, it counts
        only by the sum of its squared loadings in those, up to 1, after each of them is scaled to unit length.
    random_state, **options
        Options of `screen`, such as the rule. They apply to the screens of both matrices.

    Returns
    -------
    ADIResult

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 2)) + np.repeat([0, 9], 50)[:, None]
    >>> print(adi(X, X[:, :1], [[0]]))
    ADI 75.00%: agreement 1.0000, and coverage 0.5000 of 2 source columns by 1 transformed ones.
    """
    weight, seed = check_fraction("agreement_weight", agreement_weight, "[0, 1]"), read_seed(random_state)
    (n, p), (n_transformed, q) = read_matrix(X).shape, read_matrix(transformed).shape
    if n != n_transformed:
        raise ValueError(f"X has {n:,} rows but transformed has {n_transformed:,}")
    loadings, omit = _read_loadings(dependencies, (q, p), weighted), options.get("nan_policy") == "omit"
    if labels is None:
        clusterer = 2 if clusterer is None else clusterer
        labels = seeded_clusterer(clusterer, seed).fit_predict(clusterable(X, omit))
    codes, groups = factorize(labels)

    source, kept = (
        screen(matrix, labels, random_state=random_state, **options).selected for matrix in (X, transformed)
    )
    if source.size == 0:
        raise ValueError(
            "the source support is empty: the screen keeps no column of X under the reference partition, "
            "so coverage is undefined; use a less strict rule"
        )
    clusterer = seeded_clusterer(groups.size if clusterer is None else clusterer, seed)
    found = np.asarray(clusterer.fit_predict(clusterable(transformed, omit)))
    agreement = aligned_mcc(codes[codes >= 0], found[codes >= 0])
    coverage = float(_covered(loadings[kept], weighted)[source].mean())
    return ADIResult(weight * agreement + (1 - weight) * coverage, agreement, coverage, source, kept)
