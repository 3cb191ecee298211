"""maxT where some columns have missing cells.

Permuting the rows would even out such a column's group sizes, and so its null. These columns get their share of the
level through Holm, from their own p-values, and the complete ones the rest through maxT.
"""

import numpy as np

from gpuks._calibration import maxt
from gpuks._calibration.methods import Permutations
from gpuks._selection import corrections

# No count of permutations gives a p-value below 1 / (B + 1), so a few complete columns among thousands could never
# be kept on a share that followed their number.
LEAST_COMPLETE_SHARE = 0.1


def _shared(statistic: np.ndarray, pvalue: np.ndarray, complete: np.ndarray, by_maxt: np.ndarray) -> np.ndarray:
    """`by_maxt` holds the adjusted p-values of the complete columns among themselves."""
    tested = statistic >= 0
    incomplete, out, share = tested & ~complete, np.full(statistic.size, np.nan), 0.0
    if complete.any():
        share = max(float(complete[tested].mean()), LEAST_COMPLETE_SHARE)
        out[complete] = by_maxt / share
    if incomplete.any():
        out[incomplete] = corrections.adjust(pvalue[incomplete], "holm") / (1 - share)
    return np.minimum(out, 1.0)


def step_down(
    statistic: np.ndarray, pvalue: np.ndarray, complete: np.ndarray, rises: list[maxt.Rises], permutations: Permutations
) -> np.ndarray:
    """`complete` marks the tested columns that lack no cell, which are those that gave the rises."""
    by_maxt = maxt.adjusted_pvalues(statistic[complete], maxt.join(rises), permutations) if rises else np.empty(0)
    return _shared(statistic, pvalue, complete, by_maxt)


def single_step(
    statistic: np.ndarray, pvalue: np.ndarray, complete: np.ndarray, maxima: np.ndarray, permutations: Permutations
) -> np.ndarray:
    """Refers any statistics to the ascending permuted maxima over the complete columns."""
    reached = maxima.size - np.searchsorted(maxima, statistic[complete])
    return _shared(statistic, pvalue, complete, permutations.pvalue(reached))


def guarded(adjusted: np.ndarray, by_rows: np.ndarray | None) -> np.ndarray:
    """The p-values of the rows must pass as well, through Holm. They are NaN where they were not needed."""
    if by_rows is None:
        return adjusted
    holm = corrections.adjust(np.where(np.isnan(by_rows) & (adjusted >= 0), 1.0, by_rows), "holm")
    return np.where(by_rows >= 0, np.maximum(adjusted, holm), adjusted)
