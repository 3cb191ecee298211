"""The forward search: scan the residuals of the fit so far, refit with the best few columns, and keep the best."""

import hashlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuks._selection.fits import Fit, Fitter
from gpuks._selection.rules import rank

# So many columns are refitted in a round.
SHORTLIST = 10
# Losses this close count as equal, and the column that leads the scan is kept.
EQUAL_LOSSES = 1e-9


class Step(NamedTuple):
    column: int
    statistic: float  # of the scan before it entered
    loss: float  # after


class Candidate(NamedTuple):
    column: int
    values: np.ndarray
    pattern: bytes


def _pattern(values: np.ndarray) -> bytes | None:
    """The same for columns that put the rows in one order, up or down; None for a constant one."""
    present, ranks = values == values, np.full(values.size, -1)
    distinct, ranks[present] = np.unique(values[present], return_inverse=True)
    if distinct.size < 2:
        return None
    turned = np.where(present, distinct.size - 1 - ranks, -1)
    return min(hashlib.blake2b(own.tobytes()).digest() for own in (ranks, turned))


class Search:
    """`read` gives some columns, ascending, as a dense matrix. `scan` gives each column's largest gap under any of
    the (rows, scans) weights.
    """

    def __init__(
        self,
        fitter: Fitter,
        labels: np.ndarray,
        read: Callable[[np.ndarray], np.ndarray],
        scan: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._fitter, self._read, self._scan = fitter, read, scan
        self._indicators = labels[:, None] == np.arange(labels.max() + 1)
        self._fit, self._chosen = fitter.empty, list[Candidate]()
        self._spent: set[int] = set()  # the chosen columns, their copies and the constant ones
        self.steps: list[Step] = []

    def _statistics(self) -> np.ndarray:
        """Two groups have one residual, up to its sign."""
        residuals = (self._indicators - self._fit.probabilities) / self._indicators.std(axis=0)
        residuals = residuals[:, 1:] if residuals.shape[1] == 2 else residuals
        return self._scan((residuals - residuals.mean(axis=0)) / len(residuals))

    def _usable(self, ranking: np.ndarray) -> Iterator[Candidate]:
        """In this order, without a second of any pattern. Columns are read a shortlist at a time."""
        ranking = ranking[~np.isin(ranking, list(self._spent))]
        useless, seen = {None, *(own.pattern for own in self._chosen)}, set()
        for start in range(0, ranking.size, SHORTLIST):
            columns, places = np.unique(ranking[start : start + SHORTLIST], return_inverse=True)
            for column, values in zip(columns[places].tolist(), self._read(columns).T[places], strict=True):
                if (pattern := _pattern(values)) is None or pattern in useless:
                    self._spent.add(column)
                elif pattern not in seen:
                    seen.add(pattern)
                    yield Candidate(column, self._fitter.prepared(values), pattern)

    def _refit(self, candidate: Candidate) -> Fit:
        return self._fitter.fit(np.column_stack([own.values for own in (*self._chosen, candidate)]), self._fit)

    def advance(self, column: int | None = None) -> bool:
        """Adds this column, or else the best one. False if there is none that is neither constant nor a copy."""
        statistics, best = self._statistics(), None
        ranking = rank(statistics) if column is None else np.array([column])
        for _, candidate in zip(range(SHORTLIST), self._usable(ranking), strict=False):
            fit = self._refit(candidate)
            if best is None or fit.loss < best[1].loss - EQUAL_LOSSES:
                best = candidate, fit
        if best is None:
            return False
        candidate, self._fit = best
        self._chosen.append(candidate)
        self._spent.add(candidate.column)
        self.steps.append(Step(candidate.column, statistics[candidate.column], self._fit.loss))
        return True
