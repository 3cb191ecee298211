"""Which method gives each test its p-value."""

from collections.abc import Callable

import numpy as np

from gpuks._backends.interface import Backend, Tests
from gpuks._calibration.methods import BOUND, EXACT, Calibration, PValues
from gpuks._calibration.permutation import path_draws, permute_or_bound
from gpuks._threads import Inline, Workers

# Limits on `Backend.walk_costs`. Without ties, equal groups of n rows in all cost n**1.5 / 4.
AUTO_WALK_COST = 5e8
MARKERS_WALK_COST = 1e6
LARGEST_WALK_COST = 1e10
# Limits on the number of lattice states, the product of (group size + 1).
AUTO_STATES = 250_000
LARGEST_STATES = 50_000_000
TASKS_PER_THREAD = 4
# A task gets tests with at least this many rows between them.
ROWS_PER_TASK = 10_000


def _count_states(designs: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (designs + 1.0).prod(axis=-1)


def _first_of_each(keys: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """One item for each combination of keys, ordered by the last key, and each item's place among those."""
    order = np.lexsort(keys)
    new = np.ones(order.size, bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    places = np.empty(order.size, np.int64)
    places[order] = np.cumsum(new) - 1
    return order[new], places


def _distinct(tests: Tests) -> tuple[Tests, np.ndarray]:
    """One of each set of equal tests, sorted by design, and each test's place among those.

    Designs come out ascending and distinct. Tests without ties often repeat.
    """
    designs = np.sort(tests.designs)
    # A key for each group would be slow with thousands of them, so there a line's bytes are one key.
    keys = tuple(designs.T) if designs.shape[1] == 2 else (np.unique(designs, axis=0, return_inverse=True)[1].ravel(),)
    first, lines = _first_of_each(keys)
    tests = tests._replace(designs=designs[first], design=lines[tests.design])
    pattern = np.where(tests.ties.first < tests.ties.last, tests.ties.first, -1)
    first, places = _first_of_each((tests.statistic, pattern, tests.design))
    return tests.take(first), places


class _Solver:
    """Fills in the p-values of distinct tests."""

    def __init__(
        self,
        tests: Tests,
        calibration: Calibration,
        backend: Backend,
        workers: Workers | Inline,
        report: Callable[[float], None],
    ) -> None:
        self.tests, self.calibration, self.backend, self.workers = tests, calibration, backend, workers
        self._report, self._done = report, 0.0
        self.out = PValues.undefined(tests.statistic.size)

    def solve(self) -> PValues:
        n_groups = np.count_nonzero(self.tests.designs, axis=1)[self.tests.design]
        self._two_groups(np.flatnonzero(n_groups == 2))
        self._several_groups(np.flatnonzero(n_groups > 2))
        return self.out

    def _advance(self, count: float) -> None:
        self._done += count
        self._report(min(self._done / self.tests.statistic.size, 1.0))

    def _in_parallel(self, primitive: Callable[[Tests], np.ndarray], chosen: np.ndarray) -> np.ndarray:
        """Interleaved tasks get equal shares of the dear tests."""
        per_task = max(ROWS_PER_TASK // self.tests.take(chosen).rows().max(initial=1), 1)
        n_tasks = min(TASKS_PER_THREAD * self.workers.count, -(-chosen.size // per_task))
        if isinstance(self.workers, Inline) or self.backend.blocks_at_once:
            n_tasks = min(n_tasks, self.workers.count, self.backend.blocks_at_once or 1)
        tasks = (self.tests.take(chosen[start::n_tasks]) for start in range(n_tasks))
        out = np.empty(chosen.size)
        for start, result in enumerate(self.workers.map(primitive, tasks)):
            out[start::n_tasks] = result
            self._advance(result.size)
        return out

    def _record(self, chosen: np.ndarray, log_pvalue: np.ndarray, method: int) -> None:
        self.out.log_pvalue[chosen], self.out.pvalue[chosen] = log_pvalue, np.exp(log_pvalue)
        self.out.method[chosen] = method

    def _walk_costs_at_most(self, chosen: np.ndarray, limit: float) -> np.ndarray:
        """Short columns cost too little to ask the backend about."""
        rows = self.tests.take(chosen).rows()
        cheap = rows * (np.sqrt(rows) / 4 + 1) <= limit
        cheap[~cheap] = self._in_parallel(self.backend.walk_costs, chosen[~cheap]) <= limit
        return cheap

    def _two_groups(self, chosen: np.ndarray) -> None:
        method = self.calibration.method
        if method in ("auto", "exact"):
            limit = MARKERS_WALK_COST if self.calibration.many_contrasts else AUTO_WALK_COST
            exact = self._walk_costs_at_most(chosen, limit if method == "auto" else LARGEST_WALK_COST)
            if method == "exact" and not exact.all():
                raise _too_large(self.tests.sizes(chosen[~exact][0]), "about 10,000,000 rows without ties")
            self._record(chosen[exact], self._in_parallel(self.backend.exact_tails, chosen[exact]), EXACT)
            chosen = chosen[~exact]
        if method == "bound" or (method == "auto" and self.calibration.many_contrasts):
            self._record(chosen, self._in_parallel(self.backend.two_group_bounds, chosen), BOUND)
        else:
            self._permute(chosen, self.backend.two_group_bounds)

    def _several_groups(self, chosen: np.ndarray) -> None:
        method, states = self.calibration.method, _count_states(self.tests.designs)[self.tests.design[chosen]]
        exact = states <= {"exact": LARGEST_STATES, "auto": AUTO_STATES}.get(method, 0)
        if method == "exact" and not exact.all():
            limit = f"{LARGEST_STATES:,} lattice states, the product of (group size + 1)"
            raise _too_large(self.tests.sizes(chosen[~exact][0]), limit)
        self._record(chosen[exact], self._in_parallel(self.backend.lattice_tails, chosen[exact]), EXACT)
        if method != "bound":
            self._permute(chosen[~exact], self.backend.several_group_bounds)
        # What is left is under "bound", or lies deeper than the lattice reaches.
        chosen = chosen[np.isnan(self.out.log_pvalue[chosen])]
        self._record(chosen, self._in_parallel(self.backend.several_group_bounds, chosen), BOUND)

    def _permute(self, chosen: np.ndarray, bounds: Callable[[Tests], np.ndarray]) -> None:
        if chosen.size:
            own, backend = self.tests.take(chosen), self.backend
            draw = path_draws(own, self.calibration, backend, self.workers, self._advance, backend.exceedances)
            found = permute_or_bound(
                chosen.size,
                self.calibration,
                draw,
                lambda tests: self._in_parallel(bounds, chosen[tests]),
                self.backend.round_growth,
            )
            for whole, part in zip(self.out, found, strict=True):
                whole[chosen] = part


def _too_large(sizes: np.ndarray, limit: str) -> ValueError:
    shown = ", ".join(map(str, sizes[:8].tolist())) + (", ..." if sizes.size > 8 else "")
    return ValueError(
        f'groups of {shown} rows are too large for method="exact", whose limit is {limit}; '
        'use method="auto", "permutation" or "bound"'
    )


def likely_primitives(sizes: np.ndarray, calibration: Calibration) -> list[str]:
    """Those of the backend that groups of these sizes are likely to need."""
    method = calibration.method
    if sizes.size == 2:
        return ["exact_tails"] if method in ("auto", "exact") else []
    if method == "bound" or (method == "auto" and _count_states(sizes) > AUTO_STATES):
        return ["several_group_bounds"]
    return []


def find_pvalues(
    tests: Tests, calibration: Calibration, backend: Backend, workers: Workers | Inline, report: Callable[[float], None]
) -> PValues:
    """`report` is told the share of the work done. A NaN statistic gets a NaN p-value."""
    out = PValues.undefined(tests.statistic.size)
    defined = np.flatnonzero(tests.statistic >= 0)
    if defined.size:
        distinct, places = _distinct(tests.take(defined))
        found = _Solver(distinct, calibration, backend, workers, report).solve()
        for whole, part in zip(out, found, strict=True):
            whole[defined] = part[places]
    return out
