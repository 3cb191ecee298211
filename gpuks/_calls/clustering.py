"""scikit-learn clusterers, and matrices in the form that they take."""

import numbers
from typing import Any

import numpy as np

from gpuks._engine.job import missing_cells_message
from gpuks._inputs import kinds
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import as_two_dimensional, to_dense_floats
from gpuks._options import check_count

# The label that density-based clusterers give to rows in no cluster.
NOISE = -1


def seeded_clusterer(clusterer: Any, seed: int) -> Any:
    """An unfitted copy, with a seed wherever it had none. A number stands for k-means with that many clusters."""
    from sklearn.base import clone
    from sklearn.cluster import KMeans

    if isinstance(clusterer, numbers.Integral):
        clusterer = KMeans(check_count("the number of clusters", clusterer, least=2), n_init=10)
    if not (hasattr(clusterer, "fit_predict") and hasattr(clusterer, "get_params")) or isinstance(clusterer, type):
        raise TypeError(f"clusterer must be a scikit-learn clusterer or a number of clusters; got {clusterer!r}")
    unseeded = (
        name for name, value in clusterer.get_params().items() if name.endswith("random_state") and value is None
    )
    return clone(clusterer).set_params(**dict.fromkeys(unseeded, seed % 2**32))


def clusterable(X: Any, allow_missing: bool, known_rows: np.ndarray | slice = slice(None)) -> Any:
    """X as floats, dense or CSR. A missing cell gets its column's mean over `known_rows`."""
    matrix = read_matrix(X)
    values = X.X if kinds.is_instance(X, "anndata", "AnnData") else X
    if matrix.dask_array is not None or matrix.device is not None or kinds.is_stored_sparse(values):
        raise TypeError("clustering needs the matrix in this machine's memory; load it, or a sample of its rows")
    if kinds.is_sparse(values):
        values = values.reshape(matrix.shape).tocsr().astype(np.float64)
        cells, columns = values.data, values.indices
    else:
        cells = values = to_dense_floats(as_two_dimensional(values))
        columns = np.broadcast_to(np.arange(matrix.shape[1]), matrix.shape)
    missing = np.isnan(cells)
    if not missing.any():
        return values
    if not allow_missing:
        column = int(columns[missing].min())
        raise ValueError(
            missing_cells_message(matrix.feature_names.item(column), int((columns[missing] == column).sum()))
        )
    if not kinds.is_sparse(values):
        cells = values = values.copy()
    known = values[known_rows]
    counts = known.shape[0] - np.ravel((known != known).sum(axis=0))
    cells[missing] = 0
    cells[missing] = (np.ravel(values[known_rows].sum(axis=0)) / np.maximum(counts, 1))[columns[missing]]
    return values


def fit_and_assign(clusterer: Any, pilot: Any, others: Any) -> np.ndarray:
    """Cluster the pilot rows, and label the others by `predict`, or else by the nearest cluster mean."""
    from sklearn.metrics import pairwise_distances_argmin

    found = np.asarray(clusterer.fit_predict(pilot))
    if hasattr(clusterer, "predict"):
        return np.asarray(clusterer.predict(others))
    clusters = np.setdiff1d(found, NOISE)
    if clusters.size < 2:
        return np.zeros(others.shape[0], int)
    means = np.stack([np.ravel(pilot[found == cluster].mean(axis=0)) for cluster in clusters])
    return clusters[pairwise_distances_argmin(others, means)]
