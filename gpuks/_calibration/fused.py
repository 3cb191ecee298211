"""P-values of the fused statistic. A test's design holds the sizes of the target's cells, in the target's order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuks._backends.interface import Backend, Tests
from gpuks._calibration.methods import BOUND, Calibration, PValues
from gpuks._calibration.permutation import path_draws, permute_or_bound
from gpuks._calibration.policy import find_pvalues
from gpuks._threads import Inline, Workers

# The bound is far looser than that of one statistic, so permutations count further down.
FEWEST_EXCEEDANCES = 10
# For the bound, a statistic is rounded down to so many steps an octave, so that columns without ties share theirs.
STEPS_PER_OCTAVE = 128
# Tests of one design without ties cost nothing beyond their paths, so rounds are long unless many have ties.
FEW_TIED = 64
SHARED_GROWTH = 32.0


def _log_bounds(tests: Tests, slicings: np.ndarray, bound: Callable[[Tests], PValues]) -> np.ndarray:
    """A sum reaches the statistic only if some slicing reaches its share. Shares go by the null's spread."""
    used, design = np.unique(tests.design, return_inverse=True)
    sizes = [np.add.reduceat(tests.designs[used], np.flatnonzero(np.diff(own, prepend=-1)), axis=1) for own in slicings]
    smallest = np.array([np.sort(np.where(own > 0, own, np.inf))[:, :2] for own in sizes])
    spreads = np.sqrt((1 / smallest).sum(axis=2)) * np.isfinite(smallest[..., 1])
    steps = np.floor(STEPS_PER_OCTAVE * np.log2(np.maximum(tests.statistic, 1e-12)) - 1e-6)
    shares = (spreads / spreads.sum(axis=0))[:, design] * 2 ** (steps / STEPS_PER_OCTAVE)
    logs = [
        bound(Tests(np.where(share > 0, np.minimum(share, 1), np.nan), own, design, tests.ties)).log_pvalue
        for own, share in zip(sizes, shares, strict=True)
    ]
    total = np.logaddexp.reduce(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf))
    return np.where(tests.statistic > 0, np.minimum(total, 0), 0)


def find_fused_pvalues(
    tests: Tests, calibration: Calibration, backend: Backend, workers: Workers | Inline, report: Callable[[float], None]
) -> PValues:
    """As `find_pvalues`."""
    out, slicings = PValues.undefined(tests.statistic.size), calibration.slicings
    assert slicings is not None
    designs, lines = np.unique(tests.designs, axis=0, return_inverse=True)
    tests = tests._replace(designs=designs, design=lines.ravel()[tests.design])
    chosen = np.flatnonzero(tests.statistic >= 0)
    chosen = chosen[np.argsort(tests.design[chosen], kind="stable")]
    tests, plain, done = tests.take(chosen), replace(calibration, method="bound", slicings=None), 0.0

    def log_bounds(own: np.ndarray) -> np.ndarray:
        if own.size == 0:
            return np.empty(0)
        return _log_bounds(
            tests.take(own), slicings, lambda each: find_pvalues(each, plain, backend, workers, lambda _: None)
        )

    def exceedances(own: Tests, seed: int, words: range) -> np.ndarray:
        return np.vstack([backend.fused_exceedances(own.take(part), slicings, seed, words) for part in own.by_design()])

    def advance(count: float) -> None:
        nonlocal done
        done += count
        report(min(done / chosen.size, 1.0))

    if calibration.method == "bound":
        found = PValues.from_logs(log_bounds(np.arange(chosen.size)), BOUND)
    else:
        draw = path_draws(tests, calibration, backend, workers, advance, exceedances)
        is_tied = tests.ties.first < tests.ties.last
        growth = backend.round_growth if len(designs) > 1 or is_tied.sum() > FEW_TIED else SHARED_GROWTH
        found = permute_or_bound(chosen.size, calibration, draw, log_bounds, growth, FEWEST_EXCEEDANCES)
    out.fill(chosen, found)
    return out
