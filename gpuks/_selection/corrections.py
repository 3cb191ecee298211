"""Multiple-testing corrections of p-values. A NaN takes no part and stays NaN."""

import numpy as np

# Exact p-values are fractions computed to about this relative error, and often equal a round level.
LEVEL_TOLERANCE = 5e-10


def harmonic_number(count: int) -> float:
    return float((1 / np.arange(1, count + 1)).sum())


def adjust(pvalue: np.ndarray, correction: str) -> np.ndarray:
    tested = np.flatnonzero(pvalue >= 0)
    count, out = tested.size, pvalue.copy()
    if correction == "bonferroni":
        out *= count
    elif correction != "none":
        order = tested[np.argsort(pvalue[tested])]
        rank = np.arange(1, count + 1)
        if correction == "holm":
            out[order] = np.maximum.accumulate(pvalue[order] * (count + 1 - rank))
        else:
            scaled = pvalue[order] * (count / rank) * (harmonic_number(count) if correction == "by" else 1)
            out[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(out, 1.0)


def snap_to_level(adjusted: np.ndarray, alpha: float) -> np.ndarray:
    """Give the level itself to values that differ from it by rounding alone, so that they are selected."""
    return np.where(np.abs(adjusted - alpha) <= LEVEL_TOLERANCE * alpha, alpha, adjusted)


def easiest_level(alpha: float, correction: str, count: int) -> float:
    """The largest p-value that the correction can ever select among `count` tests."""
    if correction in ("bonferroni", "holm"):
        return alpha / count
    return alpha / harmonic_number(count) if correction == "by" else alpha
