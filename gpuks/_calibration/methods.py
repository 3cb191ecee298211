"""How p-values are asked for and labelled."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuks._limits import MAX_PERMUTATIONS
from gpuks._options import Method, Seed, check_choice, check_count, read_seed

METHOD_NAMES = np.array(["none", "exact", "permutation", "bound"])
NONE, EXACT, PERMUTATION, BOUND = range(4)


@dataclass(frozen=True)
class Calibration:
    method: Method
    n_permutations: int
    seed: int
    # With a test for every group and column, "auto" turns from exact values to the bound sooner.
    many_contrasts: bool = False
    # For the fused statistic: the slice of each of the target's cells, in each slicing.
    slicings: np.ndarray | None = field(default=None, compare=False)

    @staticmethod
    def checked(method: Method, n_permutations: int, random_state: Seed, many_contrasts: bool = False) -> "Calibration":
        count = check_count("n_permutations", n_permutations, MAX_PERMUTATIONS)
        return Calibration(check_choice("method", method, Method), count, read_seed(random_state), many_contrasts)


@dataclass(frozen=True)
class Permutations:
    """So many labellings: drawn, or else all that there are, with the observed one among them."""

    count: int
    is_listed: bool = False

    def pvalue(self, reached: Any) -> np.ndarray:
        return np.maximum(reached, 1) / self.count if self.is_listed else (reached + 1) / (self.count + 1)


class PValues(NamedTuple):
    pvalue: np.ndarray
    log_pvalue: np.ndarray  # natural
    method: np.ndarray  # codes of METHOD_NAMES

    @staticmethod
    def undefined(count: int) -> "PValues":
        return PValues(np.full(count, np.nan), np.full(count, np.nan), np.full(count, NONE, np.uint8))

    @staticmethod
    def from_logs(log_pvalue: np.ndarray, method: int) -> "PValues":
        return PValues(np.exp(log_pvalue), log_pvalue, np.full(log_pvalue.shape, method, np.uint8))

    def at_least(self, other: "PValues") -> "PValues":
        is_higher = other.log_pvalue > self.log_pvalue
        return PValues(*(np.where(is_higher, higher, own) for higher, own in zip(other, self, strict=True)))

    def reshape(self, *shape: int) -> "PValues":
        return PValues(*(each.reshape(shape) for each in self))

    def log10_pvalue(self, in_place: bool = False) -> np.ndarray:
        out = np.divide(self.log_pvalue, math.log(10), out=self.log_pvalue if in_place else None)
        out += 0.0  # which turns -0.0 into 0.0
        return out
