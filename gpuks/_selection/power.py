"""Why a screen could not have found what it was asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuks._calibration.methods import Calibration
from gpuks._selection import corrections
from gpuks._selection.rules import Rule


class Screened(NamedTuple):
    """As much of a screen as its power depends on."""

    groups: np.ndarray
    sizes: np.ndarray
    n_tested: int
    pvalue: np.ndarray
    cutoff: float | None


def why_hopeless(
    screened: Screened, rule: Rule, calibration: Calibration, separated: Callable[[], float]
) -> str | None:
    """Why no column could have been selected. `separated` gives the p-value of groups that do not overlap."""
    groups, sizes, n_tested, pvalue, cutoff = screened
    rows = f"{sizes.min():,} rows" if sizes.min() > 1 else "1 row"
    smallest = f"the smallest group, {groups.item(sizes.argmin())!r}, has {rows}"
    if cutoff is not None and cutoff >= 1:
        reason = f"the threshold is {cutoff:.3g} and no statistic exceeds 1"
        return f"{reason}; {smallest}" if rule.threshold == "dkw" else reason
    if not rule.uses_pvalues or n_tested == 0:
        return None
    needed = corrections.easiest_level(rule.alpha, rule.correction, n_tested) * (1 + corrections.LEVEL_TOLERANCE)
    floor = 1 / (calibration.n_permutations + 1)
    if rule.compare == "rest" and sizes.size > 2:
        floor = min(floor * sizes.size, 1)
    if (rule.uses_maxt or calibration.method == "permutation") and floor > needed:
        return (
            f"{calibration.n_permutations:,} permutations give no p-value below {floor:.3g}, and {needed:.3g} is "
            "needed; raise n_permutations" + ("" if rule.uses_maxt else ' or use method="auto"')
        )
    # No pair separates by chance more often than the two smallest groups, so large groups need no exact figure.
    a, b = np.sort(sizes)[:2].tolist()
    log_separated = math.lgamma(a + 1) + math.lgamma(b + 1) - math.lgamma(a + b + 1)
    if log_separated + 2 * math.log(sizes.size) < math.log(needed) - 5 or np.nanmin(pvalue) <= needed:
        return None
    remedy = 'pass compare="rest", ' if sizes.size > 2 and rule.compare == "pairs" else ""
    if (best := separated()) > needed:
        return (
            f"even groups that do not overlap get p = {best:.3g}, and {needed:.3g} is needed; {smallest}. "
            f"Merge or drop tiny groups, {remedy}or rank with top_k"
        )
    return None
