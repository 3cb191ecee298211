"""Why a design's smallest p-value keeps a screen from finding a column."""

import math
from typing import NamedTuple

import numpy as np

from gpuks._selection import corrections

PSEUDOBULK = (
    ". With these subjects, a pseudobulk test can still answer: take each subject's mean or sum in each group, and "
    "test those with a t-test, DESeq2 or edgeR"
)


class Floor(NamedTuple):
    """No p-value is below reached / total."""

    reached: int
    total: int
    by_permutations: bool  # and not by the number of arrangements
    units: str

    def __str__(self) -> str:
        return f"{self.reached:,}/{self.total:,} = {self.reached / self.total:.2g}"


def why_too_high(
    floor: Floor | None, pvalue: np.ndarray, alpha: float, correction: str, offers_maxt: bool
) -> str | None:
    """If a single column could not be kept at the floor. `pvalue` is one family of tests, or a line for each."""
    n_tested = int(np.count_nonzero(pvalue >= 0, axis=-1).max())
    if floor is None or n_tested == 0:
        return None
    lowest, slack = floor.reached / floor.total, 1 + corrections.LEVEL_TOLERANCE
    easiest = corrections.easiest_level(alpha, correction, n_tested)
    alone = easiest / n_tested if correction in ("bh", "by") else easiest
    if lowest <= alone * slack:
        return None
    if lowest > easiest * slack:
        need = f"{easiest:.2g} is needed"
    elif floor.by_permutations and np.nanmin(pvalue) > lowest * slack:
        return None
    else:
        need = f"the correction keeps none unless {math.ceil(lowest / alone / slack):,} columns have one that small"
    remedies = ["more n_permutations"] if floor.by_permutations else [f"more {floor.units}"]
    if offers_maxt and correction != "maxt" and lowest <= alpha * slack:
        remedies.insert(0, f'correction="maxt", which needs only {alpha:g},')
    cause = f"{floor.total - 1:,} permutations give" if floor.by_permutations else f"so few {floor.units} allow"
    reason = f"{cause} no p-value below {floor}, and {need}; {' or '.join(remedies)} would help"
    return reason + (PSEUDOBULK if floor.units == "subjects" and not floor.by_permutations else "")
