"""Agreement between two partitions of the same rows, whatever their clusters are called."""

import math

import numpy as np

from gpuks._inputs.labels import factorize
from gpuks._options import (
    Labels,
)
from gpuks._public import public

# The assignment takes cubic time in the number of clusters.
MAX_CLUSTERS = 5000


def best_matching(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The codes of `u` and `v` that the best relabelling pairs up, and the MCC's numerator under it.

    The denominator does not change with relabelling, so this is a linear assignment on the numerator's terms.
    """
    from scipy.optimize import linear_sum_assignment

    shape = u.max() + 1, v.max() + 1
    confusion = np.bincount(np.ravel_multi_index((u, v), shape), minlength=math.prod(shape)).reshape(shape)
    terms = u.size * confusion - np.outer(confusion.sum(axis=1), confusion.sum(axis=0))
    rows, columns = linear_sum_assignment(terms, maximize=True)
    return rows, columns, int(terms[rows, columns].sum())


@public
def aligned_mcc(u: Labels, v: Labels) -> float:
    """How well two clusterings agree, from 0 to 1, whatever their clusters are called (equation 4.2 of the paper).

    It is the multiclass Matthews correlation coefficient (MCC) after the clusters have been matched in the best way,
    or 0 if that is negative. The numbers of clusters may differ. If both clusterings have a single cluster, the result
    is 1, and if only one has, it is 0.

    Parameters
    ----------
    u, v : sequences of length n
        Each row's cluster in the two clusterings, as any hashable values.

    Examples
    --------
    >>> aligned_mcc([0, 0, 1, 1], ["b", "b", "a", "a"])
    1.0
    """
    first, second = factorize(u)[0], factorize(v)[0]
    if first.size != second.size or first.size == 0:
        raise ValueError(f"u and v must label the same rows; they have {first.size:,} and {second.size:,} labels")
    for name, codes in (("u", first), ("v", second)):
        if codes.min() < 0:
            raise ValueError(f"the label of row {codes.argmin()} in {name} is missing; drop that row from both")
        if codes.max() >= MAX_CLUSTERS:
            raise ValueError(f"{name} has {codes.max() + 1:,} clusters, and the limit is {MAX_CLUSTERS:,}")
    spreads = [codes.size**2 - int((np.bincount(codes) ** 2).sum()) for codes in (first, second)]
    if 0 in spreads:
        return float(spreads[0] == spreads[1])
    numerator = max(best_matching(first, second)[2], 0)
    return math.sqrt(numerator**2 / (spreads[0] * spreads[1]))
