"""P-values and maxT under a design: its arrangements are listed if they are few, and otherwise drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuks._backends import stratified
from gpuks._backends.arranging import has_rare_group
from gpuks._backends.interface import PERMUTATIONS_PER_WORD, Arrangements, Backend, GapLimits, SortedBlock
from gpuks._calibration import maxt
from gpuks._calibration.far_tail import FarTail, can_be_tilted, is_in_far_tail
from gpuks._calibration.methods import BOUND, EXACT, Calibration, Permutations, PValues
from gpuks._calibration.permutation import FIRST_ROUND_WORDS, permute_or_bound
from gpuks._design import Design
from gpuks._limits import MAX_PERMUTATIONS
from gpuks._weights import SCALE

# A backend is asked for about this many gaps or words of bits at a time, and for at least a first round of them.
RESULTS_AT_ONCE = 1 << 18
FEWEST_AT_ONCE = FIRST_ROUND_WORDS * PERMUTATIONS_PER_WORD
# Before the far tail, a bound ends a test at so many exceedances, but at no more than one in so many permutations.
BOUNDED_EXCEEDANCES, PERMUTATIONS_EACH = 10, 100
# Every column scans its rows for each permutation, so "auto" settles for a relative error of 10%.
ENOUGH_EXCEEDANCES = 100
# A rare group's permutations are cheap beside the start of a round, so rounds grow faster.
RARE_GROWTH = 2.0
# The urns of all pairs of groups are made at once if they are about so few.
KEPT_URNS = 1 << 16


def permutations_of(design: Design, calibration: Calibration) -> Permutations:
    count = design.n_arrangements
    if count is not None and count <= calibration.n_permutations and calibration.method != "permutation":
        return Permutations(count, is_listed=True)
    return Permutations(calibration.n_permutations)


def check_method(design: Design, calibration: Calibration) -> None:
    if calibration.method == "bound" and not design.units_are_rows:
        raise ValueError(
            'method="bound" does not apply where a subject has several rows in a group or in the rest, as no bound '
            'is proven there; use method="auto"'
        )
    if calibration.method == "exact" and not permutations_of(design, calibration).is_listed:
        count = design.n_arrangements
        raise ValueError(
            f'method="exact" lists every arrangement of the labels, and there are more than {MAX_PERMUTATIONS:,}; '
            'use method="auto"'
            if count is None
            else f'method="exact" lists all {count:,} arrangements of the labels; raise n_permutations to that, '
            'or use method="auto"'
        )


def smallest_pvalue(design: Design, calibration: Calibration, by_maxt: bool) -> tuple[int, int] | None:
    """As a fraction: that of the arrangements, or else of the permutations. None if the bound goes lower."""
    count, trials = design.n_arrangements, calibration.n_permutations + 1
    has_bound = design.units_are_rows and calibration.method != "permutation" and not by_maxt
    if count is not None and (has_bound or design.n_mirror_images * trials >= count):
        return design.n_mirror_images, count
    return None if has_bound else (1, trials)


@dataclass(frozen=True)
class DesignNull:
    """The null distributions of some columns of a block."""

    block: SortedBlock
    design: Design
    calibration: Calibration
    backend: Backend
    report: Callable[[float], None]  # is told the share of the permutations that are done

    @cached_property
    def _permutations(self) -> Permutations:
        return permutations_of(self.design, self.calibration)

    @cached_property
    def _kept_urns(self) -> list[stratified.PairUrns] | None:
        groups = np.arange(self.design.present.size)
        is_small = groups.size**2 * self.design.block_sizes.size <= KEPT_URNS or groups.size == 2
        return [stratified.PairUrns.of(self.design, groups)] if is_small else None

    @cached_property
    def _arrangements(self) -> Arrangements:
        return Arrangements(self.design, None if self._permutations.is_listed else self.calibration.seed)

    def _parts(self, batch: range, n_results: int) -> Iterator[range]:
        step = max(RESULTS_AT_ONCE // (n_results * FEWEST_AT_ONCE), 1) * FEWEST_AT_ONCE
        for start in range(0, len(batch), step):
            yield batch[start : start + step]
            self.report(min(batch[start : start + step].stop / self._permutations.count, 1.0))

    def _exceedances(self, columns: np.ndarray, gaps: np.ndarray, batch: range) -> Iterator[np.ndarray]:
        """(tests, words), part by part."""
        for part in self._parts(batch, gaps.size // PERMUTATIONS_PER_WORD + 1):
            words = range(part.start // PERMUTATIONS_PER_WORD, -(-part.stop // PERMUTATIONS_PER_WORD))
            bits = self.block.arranged_exceedances(self._arrangements, columns, gaps - self.design.tolerance, words)
            bits[:, -1] &= np.uint32(0xFFFFFFFF >> (-part.stop % PERMUTATIONS_PER_WORD))
            yield bits

    def _log_bounds(self, columns: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        reached = (gaps - self.design.tolerance) / SCALE
        out, tests = np.where(reached > 0, -np.inf, 0), np.flatnonzero(reached > 0)
        for part, distinct, places in stratified.in_batches(columns[tests], self.design, self.backend.preferred_cells):
            slices, own = self.block.slice_columns(self.design, distinct), tests[part]
            for urns in self._kept_urns or stratified.PairUrns.of_each_pair(self.design):
                out[own] = np.logaddexp(out[own], slices.log_bounds(urns, places, reached[own]))
        return stratified.with_margin(out, self.design.labels.size)

    def _with_far_tail(self, columns: np.ndarray, gaps: np.ndarray, found: PValues) -> PValues:
        if (chosen := np.flatnonzero(is_in_far_tail(found.pvalue, self.calibration))).size:
            tail = FarTail(self.design, self.calibration)
            found.fill(chosen, tail.pvalues(self.block, columns[chosen], gaps[chosen] / SCALE, self.backend))
        return found

    def pvalues(self, columns: np.ndarray, gaps: np.ndarray) -> PValues:
        """Of tests with these columns, ascending, and fixed-point gaps."""
        check_method(self.design, self.calibration)
        if self.design.n_arrangements == 1:
            return PValues.from_logs(np.zeros(gaps.size), EXACT)
        if self.calibration.method == "bound":
            return PValues.from_logs(self._log_bounds(columns, gaps), BOUND)
        if self._permutations.is_listed:
            parts = self._exceedances(columns, gaps, range(self._permutations.count))
            pvalue = self._permutations.pvalue(
                sum(np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in parts)
            )
            return PValues(pvalue, np.log(pvalue), np.full(gaps.size, EXACT, np.uint8))

        def draw(tests: np.ndarray, words: range) -> np.ndarray:
            batch = range(words.start * PERMUTATIONS_PER_WORD, words.stop * PERMUTATIONS_PER_WORD)
            return np.hstack(list(self._exceedances(columns[tests], gaps[tests], batch)))

        def log_bounds(tests: np.ndarray) -> np.ndarray:
            return self._log_bounds(columns[tests], gaps[tests]) if tests.size else np.empty(0)

        growth = max(self.backend.round_growth, RARE_GROWTH * has_rare_group(self.design))
        permute = partial(permute_or_bound, gaps.size, self.calibration, draw, log_bounds, growth)
        if self.calibration.method != "auto" or not can_be_tilted(self.design):
            return permute(int(self.design.units_are_rows))
        fewest = min(max((self._permutations.count + 1) // PERMUTATIONS_EACH, 1), BOUNDED_EXCEEDANCES)
        return self._with_far_tail(columns, gaps, permute(fewest, ENOUGH_EXCEEDANCES))

    def rises(self, columns: np.ndarray, observed: np.ndarray) -> maxt.Rises:
        """`observed` holds these columns' statistics."""
        order = np.argsort(observed, kind="stable")
        limits = GapLimits(np.zeros(columns.size, np.int64), np.full(columns.size, 4 * SCALE), is_running=True)
        found = []
        for part in self._parts(range(self._permutations.count), columns.size):
            gaps = self.block.arranged_gaps(self._arrangements, columns[order], part, limits)
            found.append(maxt.rises_of((gaps + self.design.tolerance) / SCALE, observed[order], part.start))
        return maxt.join(found)
