"""The bound for a design whose units are rows, as docs/pvalues.md states it."""

import numpy as np

from gpuks._backends.stratified import LARGEST_EXPONENT, LEAST_SPREAD, TILTS, PairUrns


def log_moment(exponents: np.ndarray, counts: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """An upper bound on log E exp(S - E S), for the sum S of so many draws from an urn, without replacement.

    Along the first axis, the urn holds `counts` balls with these `exponents`. The first count is the largest.
    E exp(S) is the product of (1 + root) over the roots of a derivative of the urn's polynomial. Their first three
    moments are known, and the two-point Gauss rule of those overstates the mean of any log(1 + root).
    """
    n = counts.sum(axis=0)
    shares, is_late = counts / n, 2 * drawn > n
    # The balls that are left have the opposite sum.
    exponents, drawn = np.where(is_late, -1, 1) * (exponents - exponents[0]), np.where(is_late, n - drawn, drawn)
    values = np.expm1(exponents)
    mean = (shares * values).sum(axis=0)
    apart = values - mean
    second = (shares * apart * apart).sum(axis=0) * ((drawn - 1) / (n - 1))
    third = (shares * apart * apart * apart).sum(axis=0) * ((drawn - 1) / (n - 1) * (drawn - 2) / np.maximum(n - 2, 1))
    # All but so many roots are zero, and are left out.
    roots = np.minimum(drawn, n - counts[0])
    factor = drawn / np.maximum(roots, 1)
    square, cube = factor * (second + mean * mean), factor * (third + mean * (3 * second + mean * mean))
    mean = factor * mean
    second, third = square - mean * mean, cube - mean * (3 * square - 2 * mean * mean)
    # With hardly any spread, Jensen's inequality takes the rule's place.
    has_spread = second > LEAST_SPREAD * square
    skew = np.divide(third, second, out=np.zeros(second.shape), where=has_spread)
    width = np.sqrt(skew * skew + 4 * np.where(has_spread, second, 0))
    upper_share = np.divide(width - skew, 2 * width, out=np.zeros(second.shape), where=has_spread)
    low, high = np.maximum(mean + (skew - width) / 2, values.min(axis=0)), mean + (skew + width) / 2
    logs = (1 - upper_share) * np.log1p(low) + upper_share * np.log1p(high)
    return roots * logs - drawn * (shares * exponents).sum(axis=0)


def _log_sum(anchored: np.ndarray, stepped: np.ndarray, is_single: np.ndarray, first: int, width: int) -> float:
    """Over so many slices from the first on: as one, or as two halves if that gives less."""
    last = min(first + width, len(anchored)) - 1
    up, down = stepped[last, 1] - stepped[first, 0]
    whole = min(anchored[first, 0] + up, anchored[last, 1] + down)
    if width == 1:
        return whole + (not is_single[first])
    halves = [
        _log_sum(anchored, stepped, is_single, own, width // 2) for own in (first, first + width // 2) if own <= last
    ]
    return min(whole + 1, np.logaddexp.reduce(halves))


def _log_pair(urns: PairUrns, pair: int, below: np.ndarray, widest: int, gap: float) -> float:
    weights, counts = (own[pair, urns.kinds].T for own in (urns.weights, urns.counts))
    n = counts.sum(axis=0)

    def log_steps(exponents: np.ndarray) -> np.ndarray:
        return np.log1p((counts / n * np.expm1(exponents)).sum(axis=-2))

    start, end = below[widest]
    variance = ((weights**2 * counts).sum(axis=0) * (start * (n - start) / (n * (n - 1)))).sum()
    largest = LARGEST_EXPONENT / urns.ranges[pair]
    tilts = np.minimum(min(gap / max(variance, 1e-200), largest) * TILTS, largest)
    tried = log_moment(tilts[:, None] * weights[:, None], counts[:, None], start[None])
    tried = (tried + (end - start) * log_steps(tilts[:, None, None] * weights)).sum(axis=1)
    tilt = tilts[(tried - tilts * gap).argmin()]
    anchored = log_moment(tilt * weights[:, None, None], counts[:, None, None], below).sum(axis=2)
    stepped = below @ log_steps(np.stack([tilt * weights, -tilt * weights])).T
    is_single = (below[:, 0] == below[:, 1]).all(axis=1)
    return _log_sum(anchored, stepped, is_single, 0, 1 << (len(below) - 1).bit_length()) - tilt * gap


def stratified_bounds(urns: PairUrns, below: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    widest, pairs = urns.widest_slice(below), range(urns.ranges.size)
    return np.array(
        [np.logaddexp.reduce([_log_pair(urns, pair, below, widest, gap) for pair in pairs]) for gap in gaps]
    )
