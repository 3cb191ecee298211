"""How p-values are asked for and labelled."""

from dataclasses import dataclass

import numpy as np

METHODS = ("auto", "exact", "permutation", "bound")
METHOD_NAMES = np.array(["none", "exact", "permutation", "bound"])
NONE, EXACT, PERMUTATION, BOUND = range(4)


@dataclass(frozen=True)
class Calibration:
    method: str
    n_permutations: int
    seed: int
    # With a test for every group and column, "auto" turns from exact values to the bound sooner.
    many_contrasts: bool = False
