"""Multiple-testing corrections of p-values. A NaN takes no part and stays NaN."""

import numpy as np

# Exact p-values are fractions computed to about this relative error, and often equal a round level.
LEVEL_TOLERANCE = 5e-10


def harmonic_number(count: int) -> float:
    return float((1 / np.arange(1, count + 1)).sum())


def adjust(pvalue: np.ndarray, correction: str) -> np.ndarray:
    """Along the last axis."""
    count = np.count_nonzero(pvalue >= 0, axis=-1, keepdims=True)
    if correction in ("bonferroni", "none"):
        return np.minimum(pvalue * (count if correction == "bonferroni" else 1), 1.0)
    order, rank, out = np.argsort(pvalue), np.arange(1, pvalue.shape[-1] + 1), np.empty(pvalue.shape)
    ascending = np.take_along_axis(pvalue, order, -1)  # NaN comes last
    if correction == "holm":
        adjusted = np.maximum.accumulate(ascending * (count + 1 - rank), axis=-1)
    else:
        factor = np.vectorize(harmonic_number, otypes=[float])(count) if correction == "by" else 1
        adjusted = np.fmin.accumulate((ascending * (count / rank) * factor)[..., ::-1], axis=-1)[..., ::-1]
    np.put_along_axis(out, order, np.minimum(adjusted, 1.0), -1)
    return out


def snap_to_level(adjusted: np.ndarray, alpha: float) -> np.ndarray:
    """Give the level itself to values that differ from it by rounding alone, so that they are selected."""
    return np.where(np.abs(adjusted - alpha) <= LEVEL_TOLERANCE * alpha, alpha, adjusted)


def easiest_level(alpha: float, correction: str, count: int) -> float:
    """The largest p-value that the correction can ever select among `count` tests."""
    if correction in ("bonferroni", "holm"):
        return alpha / count
    return alpha / harmonic_number(count) if correction == "by" else alpha
