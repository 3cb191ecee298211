"""Rows in units, and units in the blocks within which their labels are permuted.

With F_u the ECDF of unit u, and M_b the mean of those of block b, group g has the curve

    A_g(x) = mean over the units u of g of (F_u(x) - M_block(u)(x)).

That is a sum of row weights: a row of u adds (1[u in g] - g's share of the block) / (units of g * rows of u).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuks._groups import Groups
from gpuks._limits import MAX_PERMUTATIONS

# Weights are integers on this scale, so their sums are the same in any order. A gap is under twice the scale.
SCALE = 2**60
# Units are lopsided if one group's have this many times the rows of the others', by this many standard errors.
LOPSIDED = 1.2, 4.0
# Where each block's groups have equally many units, the harm is in the far tail, which so few arrangements lack.
FEW_ARRANGEMENTS, LOPSIDED_IF_FEW = 1024, (2.5, 4.0)
# With so many degrees of freedom, a ratio that is less clear counts too if it is larger.
MUCH_FREEDOM, LOPSIDED_IF_MANY = 15, (1.6, 2.0)
# A group is outnumbered if another has this many times its units.
OUTNUMBERED = 1.5


class Weights(NamedTuple):
    """Row i adds table[kinds[i]] to the curves of several scans. A scan's gap is the range of its curves.

    A single curve is set against zero. A missing cell adds nothing.
    """

    kinds: np.ndarray  # (rows,) int32
    table: np.ndarray  # (kinds, scans, curves) int64
    totals: np.ndarray  # (scans, curves), over all rows

    @staticmethod
    def of(kinds: np.ndarray, table: np.ndarray) -> "Weights":
        return Weights(kinds, table, np.einsum("k,ksc->sc", np.bincount(kinds, minlength=len(table)), table))


class Steps(NamedTuple):
    """Whatever the arrangement, a unit's row adds its gain to its own group's curve, and takes its centre from all.

    Two groups have one curve, the first's minus the second's.
    """

    kinds: np.ndarray  # (units,) int32, a line of the others
    gains: np.ndarray  # (kinds, curves) int64
    centres: np.ndarray  # (kinds, curves) int64


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each row's stratum and subject, as codes of their names. Without strata, all rows have the first."""

    strata: np.ndarray
    subjects: np.ndarray | None = None
    stratum_names: np.ndarray | None = None
    subject_names: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """A block with a single group carries no evidence. Its units count in `group_units`, and nowhere else.

    Units lie block by block. Groups without units are left out, so `labels` are places in `present`.
    """

    present: np.ndarray  # (groups,) their codes
    group_units: np.ndarray  # (groups,)
    composition: np.ndarray  # (blocks, groups) units
    labels: np.ndarray  # (units,) uint16
    unit_rows: np.ndarray  # (units,)
    unit_of_row: np.ndarray  # (rows,) int32; the number of units for a row that weighs nothing
    n_paired: int  # the last so many blocks are subjects
    idle_strata: np.ndarray  # the codes of those that are blocks without evidence

    @staticmethod
    def of(groups: Groups, sampling: Sampling) -> "Design":
        rows, present = groups.rows, np.flatnonzero(groups.sizes)
        labels = (np.cumsum(groups.sizes > 0) - 1)[groups.codes[rows]]
        keys, units = sampling.strata[rows].astype(np.int64), np.arange(rows.size)
        first_subject = int(keys.max(initial=0)) + 1
        if sampling.subjects is not None:
            pairs, units = recoded(sampling.subjects[rows].astype(np.int64) * present.size + labels)
            subjects, labels = np.divmod(pairs, max(present.size, 1))
            strata = np.empty(pairs.size, np.int64)
            strata[units] = keys
            # A contrast may leave unpaired a subject that spans strata. No other unit is then like it.
            is_block = (np.bincount(subjects)[subjects] > 1) | (np.bincount(units, keys != strata[units]) > 0)
            keys = np.where(is_block, first_subject + subjects, strata)
        keys, blocks = recoded(keys)
        composition = np.bincount(blocks * present.size + labels, minlength=keys.size * present.size)
        composition = composition.reshape(keys.size, present.size)
        is_mixed = np.count_nonzero(composition, axis=1) > 1
        order = np.argsort(blocks.astype(np.min_scalar_type(keys.size)), kind="stable")
        order = order[is_mixed[blocks[order]]]
        places = np.full(blocks.size, order.size, np.int32)
        places[order] = np.arange(order.size)
        unit_of_row = np.full(groups.codes.size, order.size, np.int32)
        unit_of_row[rows] = places[units]
        return Design(
            present=present,
            group_units=composition.sum(axis=0),
            composition=composition[is_mixed],
            labels=labels[order].astype(np.uint16),
            unit_rows=np.bincount(units)[order],
            unit_of_row=unit_of_row,
            n_paired=int(np.count_nonzero(is_mixed & (keys >= first_subject))),
            idle_strata=keys[~is_mixed & (keys < first_subject)],
        )

    @property
    def n_curves(self) -> int:
        return 1 if self.present.size == 2 else self.present.size

    @cached_property
    def block_sizes(self) -> np.ndarray:
        return self.composition.sum(axis=1)

    @cached_property
    def blocks(self) -> np.ndarray:
        """Of each unit."""
        return np.repeat(np.arange(self.block_sizes.size, dtype=np.int32), self.block_sizes)

    @cached_property
    def units_are_rows(self) -> bool:
        return bool((self.unit_rows == 1).all())

    @cached_property
    def tolerance(self) -> int:
        """More than rounding can move the difference of two gaps. Gaps this close count as equal."""
        return 4 * int(self.unit_rows.sum()) + (SCALE >> 47)

    @cached_property
    def n_arrangements(self) -> int | None:
        """The distinct ways to label the units; None if they are more than could ever be listed."""
        count = 1
        for line in self.composition:
            left = int(line.sum())
            for size in np.sort(line[line > 0])[:-1].tolist():
                count, left = count * math.comb(left, min(size, MAX_PERMUTATIONS.bit_length())), left - size
                if count > MAX_PERMUTATIONS:
                    return None
        return count

    @cached_property
    def n_mirror_images(self) -> int:
        """How many arrangements only rename the groups, and so have the same statistic whatever the data."""
        lines = np.vstack([self.composition, self.group_units]).T[self.composition.any(axis=0)]
        return math.prod(map(math.factorial, np.unique(lines, axis=0, return_counts=True)[1].tolist()))

    @cached_property
    def steps(self) -> Steps:
        kinds, rows = self.blocks, np.ones(self.block_sizes.size)
        shares = self.composition / self.block_sizes[:, None]
        if not self.units_are_rows:
            kinds, rows, shares = np.arange(self.labels.size, dtype=np.int32), self.unit_rows, shares[self.blocks]
        gains = SCALE / (rows[:, None] * self.group_units)
        if self.n_curves == 1:
            gains, shares = gains.sum(axis=1, keepdims=True), shares[:, :1]
        return Steps(kinds, np.rint(gains).astype(np.int64), np.rint(gains * shares).astype(np.int64))

    @cached_property
    def weights(self) -> Weights:
        """Of the labels as they were observed, in one scan."""
        pairs, places = recoded(self.steps.kinds.astype(np.int64) * self.present.size + self.labels)
        kinds, labels = np.divmod(pairs, self.present.size)
        table = np.zeros((pairs.size + 1, 1, self.n_curves), np.int64)
        table[:-1, 0] = (labels[:, None] == np.arange(self.n_curves)) * self.steps.gains[kinds]
        table[:-1, 0] -= self.steps.centres[kinds]
        return Weights.of(np.append(places, pairs.size).astype(np.int32)[self.unit_of_row], table)

    @cached_property
    def is_lopsided(self) -> bool:
        """Whether the sizes of the units tell their group. A small unit's ECDF is then unlike a large one's."""
        freedom = self.labels.size - self.block_sizes.size - 1
        if self.units_are_rows or freedom < 1:
            return False
        logs = np.log(self.unit_rows)
        logs -= (np.bincount(self.blocks, logs) / self.block_sizes)[self.blocks]
        spread = (self.composition * (1 - self.composition / self.block_sizes[:, None])).sum(axis=0)
        slopes = np.bincount(self.labels, logs, spread.size) / np.where(spread > 0, spread, 1)
        explained = slopes**2 * spread
        is_balanced = (self.composition % self.composition.max(axis=1, keepdims=True) == 0).all()
        is_few = is_balanced and self.n_arrangements is not None and self.n_arrangements <= FEW_ARRANGEMENTS
        limits = [LOPSIDED_IF_FEW if is_few else LOPSIDED, *([LOPSIDED_IF_MANY] if freedom >= MUCH_FREEDOM else [])]
        return any(
            ((np.abs(slopes) >= math.log(ratio)) & (explained * freedom >= errors**2 * (logs @ logs - explained))).any()
            for ratio, errors in limits
        )

    @property
    def small_units_are_few(self) -> bool:
        """Whether the group of the smallest units is clearly outnumbered too. Permuting then understates its noise."""
        if not self.is_lopsided:
            return False
        units = self.composition.sum(axis=0)
        logs = np.bincount(self.labels, np.log(self.unit_rows), units.size)[units > 0] / units[units > 0]
        return bool(OUTNUMBERED * units[units > 0][logs.argmin()] <= units.max())

    def outline(self) -> "Design":
        """Without what is as long as the rows, for counts of units and arrangements."""
        units = slice(0) if self.units_are_rows else slice(None)
        return replace(
            self,
            labels=self.labels[units].copy(),
            unit_rows=self.unit_rows[units].copy(),
            unit_of_row=self.unit_of_row[:0].copy(),
        )

    def by_rows(self) -> "Design":
        """The same blocks, with each row a unit."""
        codes = np.append(self.labels, np.uint16(self.present.size))[self.unit_of_row]
        return Design.of(Groups(codes, self.present.size), Sampling(np.append(self.blocks, 0)[self.unit_of_row]))


def recoded(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes in use, and each item's place among them."""
    if codes.max(initial=0) > 16 * codes.size:
        return np.unique(codes, return_inverse=True)
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
