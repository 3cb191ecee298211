"""Whether a sample of cells looks like counts, and whether two groups differ enough in depth to make markers."""

from typing import Any, Literal, NamedTuple

import numpy as np

Kind = Literal["raw", "normalised"]

# Counts have no ceiling, as ratings, genotypes and pixels do: under this share of them equal the largest.
AT_THE_LARGEST = 0.01
# Some raw counts are at most this, unlike intensities that were rounded.
SMALL_COUNT = 10
EXAMINED_ROWS = 16
# A column tells of depth if at least this share of it is not zero; if it is normalised, as much must be zero.
TELLING_SHARE = 0.05
FEWEST_TELLING = 10
# Depth matters once it moves the median column by so many standard errors. False keeps begin at about one.
MATTERS = 0.75
# The chance that groups drawn from the same rows are said to differ in depth is at most about this.
FALSE_ALARMS = 0.005


class DepthGap(NamedTuple):
    deeper: int
    shallower: int
    ratio: float  # within strata, in the median column: of raw counts, and else of the shares that are not zero


def _steps_are_counts(row: np.ndarray) -> bool | None:
    """Whether a row's two smallest values stand for 1 and 2, or 1 and 3, on a linear or a log1p scale."""
    if (smallest := np.unique(row)[:2].astype(np.float64)).size < 2:
        return None
    with np.errstate(all="ignore"):
        steps = np.array([smallest, *(np.expm1(smallest * np.log(base)) for base in (np.e, 2, 10))])
        return bool((np.abs(steps[:, 1:] / steps[:, :1] - [2, 3]) < 1e-4).any())


def kind_of_counts(cells: Any) -> Kind | None:
    """Of a CSR matrix without stored zeros."""
    values = cells.data
    if values.size == 0 or values.min() < 0 or not np.isfinite(largest := values.max()):
        return None
    if np.count_nonzero(values == largest) > AT_THE_LARGEST * values.size:
        return None
    if (values == np.floor(values)).all():
        return "raw" if values.min() <= SMALL_COUNT else None
    rows = range(0, cells.shape[0], cells.shape[0] // EXAMINED_ROWS + 1)
    votes = [_steps_are_counts(values[cells.indptr[i] : cells.indptr[i + 1]]) for i in rows]
    return "normalised" if votes.count(True) > votes.count(False) else None


def _less_means(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    return values - (np.bincount(strata, values) / np.bincount(strata))[strata]


def find_depth_gap(
    cells: Any, kind: Kind, codes: np.ndarray, strata: np.ndarray, sizes: np.ndarray, reference: int | None
) -> DepthGap | None:
    """The clearest gap between two groups, of which one is any reference, if it is beyond chance and matters.

    `codes` and `strata` describe the sampled rows, and `sizes` the whole groups. Normalising evens out the totals but
    not the zeros, so there a value counts only as detected or not.
    """
    (n, p), scores = cells.shape, cells.astype(np.float64)
    scores.data = np.log1p(scores.data) if kind == "raw" else np.ones(cells.nnz)
    shares = np.bincount(cells.indices, minlength=p) / n
    variances = shares * (1 - shares)
    if kind == "raw":
        first, second = (np.bincount(cells.indices, own, p) / n for own in (scores.data, scores.data**2))
        variances = second - first**2
    is_telling = (shares >= TELLING_SHARE) & (variances >= TELLING_SHARE * (1 - TELLING_SHARE) * (kind != "raw") + 1e-9)
    if np.count_nonzero(is_telling) < FEWEST_TELLING:
        return None
    scales = is_telling / np.sqrt(np.where(is_telling, variances, 1))
    depths, strata = scores @ scales, np.unique(strata, return_inverse=True)[1]

    present, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
    means = np.bincount(places, _less_means(depths, strata)) / counts
    clarity = (means[:, None] - means) / np.sqrt(1 / counts[:, None] + 1 / counts)
    is_compared = ~np.eye(present.size, dtype=bool)
    if reference is not None:
        is_compared &= (present[:, None] == reference) | (present == reference)
    high, low = np.unravel_index(np.where(is_compared, clarity, -np.inf).argmax(), clarity.shape)

    # The least-squares difference of the two groups within strata.
    rows = np.flatnonzero((places == high) | (places == low))
    strata = np.unique(strata[rows], return_inverse=True)[1]
    sides, freedom = _less_means((places[rows] == high).astype(np.float64), strata), rows.size - strata.max() - 2
    if (information := sides @ sides) == 0 or freedom < 1:
        return None
    weights = np.zeros(n)
    weights[rows] = sides / information
    whole, sampled = (1 / (1 / own[0] + 1 / own[1]) for own in (sizes[present[[high, low]]], counts[[high, low]]))
    shifts = (scales * (scores.T @ weights))[is_telling]
    if np.median(shifts) * np.sqrt(information * whole / sampled) < MATTERS:
        return None

    from scipy.special import bdtrc, stdtrit

    # Depth moves the columns one way, unlike a mere abundance of real differences.
    level = FALSE_ALARMS / np.count_nonzero(is_compared)
    if bdtrc(np.count_nonzero(shifts > 0) - 1, shifts.size, 0.5) > level:
        return None
    gap = weights @ depths
    error = np.sqrt(((_less_means(depths[rows], strata) - gap * sides) ** 2).sum() / (freedom * information))
    if gap <= -stdtrit(freedom, level) * error:
        return None
    measured = (cells if kind == "raw" else scores).T
    deep, shallow = ((measured @ own.clip(0))[is_telling] for own in (weights, -weights))
    ratio = np.median(deep / np.maximum(shallow, 1 / counts[low]))
    return DepthGap(int(present[high]), int(present[low]), float(ratio))
