"""Which method gives each test its p-value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuks._backends.interface import Backend, TiePatterns
from gpuks._null import bound, lattice, precompile, two_groups
from gpuks._null.calibration import BOUND, EXACT, NONE, PERMUTATION, Calibration
from gpuks._null.permutation import permutation_pvalues
from gpuks._threads import Workers

# Limits on `two_groups.walk_costs`. Without ties, equal groups of n rows in all cost n**1.5 / 4.
AUTO_WALK_COST = 5e8
MARKERS_WALK_COST = 1e6
LARGEST_WALK_COST = 1e10
# Limits on the number of lattice states, the product of (group size + 1).
AUTO_STATES = 250_000
LARGEST_STATES = 50_000_000
TASKS_PER_THREAD = 8
# A task gets tests with at least this many rows between them.
ROWS_PER_TASK = 10_000


@dataclass(frozen=True)
class Tests:
    """Observed statistics with what their null distributions depend on."""

    statistic: np.ndarray  # (tests,)
    designs: np.ndarray  # (designs, groups): group sizes, in any order, with zeros for absent groups
    design: np.ndarray  # (tests,) a line of `designs`
    ties: TiePatterns

    def take(self, tests: np.ndarray) -> "Tests":
        return Tests(self.statistic[tests], self.designs, self.design[tests], self.ties.take(tests))


@dataclass(frozen=True)
class PValues:
    pvalue: np.ndarray
    log_pvalue: np.ndarray
    method: np.ndarray  # codes of `calibration.METHOD_NAMES`

    @staticmethod
    def undefined(count: int) -> "PValues":
        return PValues(np.full(count, np.nan), np.full(count, np.nan), np.full(count, NONE, np.uint8))


def _distinct(tests: Tests) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal tests, and each test's place among those. Tests without ties often repeat."""
    pattern = np.where(tests.ties.first < tests.ties.last, tests.ties.first, -1)
    order = np.lexsort((tests.statistic, pattern, tests.design))
    new = np.ones(order.size, bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (tests.statistic, pattern, tests.design)], axis=0)
    places = np.empty(order.size, np.int64)
    places[order] = np.cumsum(new) - 1
    return order[new], places


class _Solver:
    """Fills in the p-values of distinct tests."""

    def __init__(
        self, tests: Tests, calibration: Calibration, backend: Backend, workers: Workers,
        advance: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.tests, self.calibration, self.backend, self.workers = tests, calibration, backend, workers
        self.advance = advance
        self.designs = np.sort(tests.designs, axis=1)
        self.out = PValues.undefined(tests.statistic.size)

    def solve(self) -> PValues:
        n_groups = np.count_nonzero(self.designs, axis=1)[self.tests.design]
        self._two_groups(np.flatnonzero(n_groups == 2))
        for sizes, chosen in self._by_design(np.flatnonzero(n_groups > 2)):
            self._several_groups(sizes, chosen)
        return self.out

    def _by_design(self, chosen: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Distinct tests come sorted by design."""
        parts = np.split(chosen, np.flatnonzero(np.diff(self.tests.design[chosen])) + 1) if chosen.size else []
        return [(np.trim_zeros(self.designs[self.tests.design[part[0]]], "f"), part) for part in parts]

    def _in_parallel(self, function: Callable[..., np.ndarray], chosen: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Interleaved tasks get equal shares of the dear tests. `sizes` is one design, or one a test."""
        precompile.wait()
        n_tasks = min(
            TASKS_PER_THREAD * self.workers.count,
            -(-chosen.size // max(ROWS_PER_TASK // sizes.sum(axis=-1).max(initial=1), 1)),
        )
        ties = self.tests.ties

        def task(start: int) -> np.ndarray:
            part = chosen[start::n_tasks]
            own = sizes if sizes.ndim == 1 else sizes[start::n_tasks].copy()
            return function(
                self.tests.statistic[part],
                own,
                ties.run_ends,
                ties.first[part],
                ties.last[part],
                self.workers.stop,
            )

        out = np.empty(chosen.size)
        for start, result in enumerate(self.workers.map(task, range(n_tasks))):
            out[start::n_tasks] = result
            self.advance(result.size)
        return out

    def _record(self, chosen: np.ndarray, log_pvalue: np.ndarray, method: int) -> None:
        self.out.log_pvalue[chosen], self.out.pvalue[chosen] = log_pvalue, np.exp(log_pvalue)
        self.out.method[chosen] = method

    def _pair_sizes(self, chosen: np.ndarray) -> np.ndarray:
        return self.designs[:, -2:].take(self.tests.design[chosen], axis=0)

    def _two_groups(self, chosen: np.ndarray) -> None:
        method = self.calibration.method
        if chosen.size and method in ("auto", "exact"):
            precompile.wait()
            ties, sizes = self.tests.ties.take(chosen), self._pair_sizes(chosen)
            cost = two_groups.walk_costs(sizes, ties.run_ends, ties.first, ties.last)
            if method == "exact" and cost.max() > LARGEST_WALK_COST:
                raise _too_large(sizes[cost.argmax()], "about 10,000,000 rows without ties")
            limit = MARKERS_WALK_COST if self.calibration.many_contrasts else AUTO_WALK_COST
            exact = cost <= (limit if method == "auto" else LARGEST_WALK_COST)
            self._record(
                chosen[exact],
                self._in_parallel(two_groups.exact_log_pvalues, chosen[exact], sizes[exact]),
                EXACT,
            )
            chosen = chosen[~exact]
        if method == "bound" or (method == "auto" and self.calibration.many_contrasts):
            self._record(chosen, self._in_parallel(bound.two_group_log_bounds, chosen, self._pair_sizes(chosen)), BOUND)
        else:
            for sizes, part in self._by_design(chosen):
                self._permute(sizes, part)

    def _several_groups(self, sizes: np.ndarray, chosen: np.ndarray) -> None:
        method, states = self.calibration.method, lattice.count_states(sizes)
        if method == "exact" and states > LARGEST_STATES:
            raise _too_large(sizes, f"{LARGEST_STATES:,} lattice states, the product of (group size + 1)")
        if method == "exact" or (method == "auto" and states <= AUTO_STATES):
            self._record(chosen, self._in_parallel(lattice.lattice_log_pvalues, chosen, sizes), EXACT)
            chosen = chosen[np.isnan(self.out.log_pvalue[chosen])]
        elif method != "bound":
            self._permute(sizes, chosen)
            return
        self._record(chosen, self._in_parallel(bound.several_group_log_bounds, chosen, sizes), BOUND)

    def _permute(self, sizes: np.ndarray, chosen: np.ndarray) -> None:
        calibration = self.calibration
        pvalue, exceedances = permutation_pvalues(
            sizes, self.tests.statistic[chosen], self.tests.ties.take(chosen), calibration.n_permutations,
            calibration.seed, self.backend, self.workers, self.advance,
        )  # fmt: skip
        self._record(chosen, np.log(pvalue), PERMUTATION)
        self.out.pvalue[chosen] = pvalue
        if calibration.method == "auto":
            # The bound is at least the true p-value, so using it only below the floor keeps the level.
            chosen = chosen[exceedances == 0]
            if sizes.size == 2:
                log_bound = self._in_parallel(bound.two_group_log_bounds, chosen, self._pair_sizes(chosen))
            else:
                log_bound = self._in_parallel(bound.several_group_log_bounds, chosen, sizes)
            lower = log_bound < self.out.log_pvalue[chosen]
            self._record(chosen[lower], log_bound[lower], BOUND)


def _too_large(sizes: np.ndarray, limit: str) -> ValueError:
    shown = ", ".join(map(str, sizes[:8].tolist())) + (", ..." if sizes.size > 8 else "")
    return ValueError(
        f'groups of {shown} rows are too large for method="exact", whose limit is {limit}; '
        'use method="auto", "permutation" or "bound"'
    )


def compile_ahead(sizes: np.ndarray, calibration: Calibration) -> None:
    """Start on the kernels that groups of these sizes are likely to need."""
    method = calibration.method
    if sizes.size == 2:
        if method in ("auto", "exact"):
            precompile.start("walks")
    elif method == "bound" or (method == "auto" and lattice.count_states(sizes[:64]) > AUTO_STATES):
        precompile.start("walks")
        precompile.start("bounds")


def find_pvalues(
    tests: Tests,
    calibration: Calibration,
    backend: Backend,
    workers: Workers,
    report: Callable[[float], None],
) -> PValues:
    """`report` is told the share of the work done. A NaN statistic gets a NaN p-value."""
    out = PValues.undefined(tests.statistic.size)
    defined = np.flatnonzero(tests.statistic >= 0)
    if defined.size:
        first, places = _distinct(tests.take(defined))
        done = 0.0

        def advance(count: float) -> None:
            nonlocal done
            done += count
            report(min(done / first.size, 1.0))

        found = _Solver(tests.take(defined[first]), calibration, backend, workers, advance).solve()
        for whole, part in zip(vars(out).values(), vars(found).values(), strict=True):
            whole[defined] = part[places]
    return out
