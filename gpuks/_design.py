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
# A group's units are few and small if another has this many times its units, and one has that many times their rows.
OUTNUMBERED, OUTSIZED = 1.5, 1.5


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

    def split_subjects(self, groups: Groups) -> np.ndarray:
        """For each row that takes part, a code of its subject's part. Groups are paired only within a stratum.

        So a subject is split at the edges of strata. Those in which it has the same groups are joined again, since
        they are no independent evidence.
        """
        assert self.subjects is not None
        subjects, labels = self.subjects[groups.rows].astype(np.int64), groups.codes[groups.rows]
        if self.stratum_names is None:
            return subjects
        pieces, piece_of_row = recoded(subjects * self.stratum_names.size + self.strata[groups.rows])
        owners, own_labels = np.divmod(recoded(piece_of_row * groups.count + labels)[0], groups.count)
        parts: dict[tuple[int, bytes], int] = {}
        each = np.split(own_labels, np.flatnonzero(np.diff(owners)) + 1)
        keys = zip((pieces // self.stratum_names.size).tolist(), (own.tobytes() for own in each), strict=False)
        return np.array([parts.setdefault(key, len(parts)) for key in keys], np.int64)[piece_of_row]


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
    n_split: int = 0  # subjects that the strata split

    @staticmethod
    def of(groups: Groups, sampling: Sampling) -> "Design":
        rows, present = groups.rows, np.flatnonzero(groups.sizes)
        labels = (np.cumsum(groups.sizes > 0) - 1)[groups.codes[rows]]
        keys, units = sampling.strata[rows].astype(np.int64), np.arange(rows.size)
        first_subject, n_split = int(keys.max(initial=0)) + 1, 0
        if sampling.subjects is not None:
            pairs, units = recoded(sampling.split_subjects(groups) * present.size + labels)
            parts, labels = np.divmod(pairs, max(present.size, 1))
            strata, subjects = np.empty((2, pairs.size), np.int64)
            strata[units], subjects[units] = keys, sampling.subjects[rows]
            # An unpaired unit is like no other if it spans strata, or if its subject has that group elsewhere too.
            owners = recoded(subjects * present.size + labels)[1]
            is_unlike = (np.bincount(units, keys != strata[units]) > 0) | (np.bincount(owners)[owners] > 1)
            keys = np.where((np.bincount(parts)[parts] > 1) | is_unlike, first_subject + parts, strata)
            n_split = int(np.count_nonzero(np.bincount(subjects[np.diff(parts, prepend=-1) > 0]) > 1))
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
            n_split=n_split,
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

    @property
    def small_units_are_few(self) -> bool:
        """Whether the group of the smallest units is clearly outnumbered too. Permuting then understates its noise."""
        if self.units_are_rows:
            return False
        units = self.composition.sum(axis=0)
        logs = np.bincount(self.labels, np.log(self.unit_rows), units.size)[units > 0] / units[units > 0]
        is_outnumbered = OUTNUMBERED * units[units > 0][logs.argmin()] <= units.max()
        return bool(is_outnumbered and np.ptp(logs) >= math.log(OUTSIZED))

    def outline(self) -> "Design":
        """Without what is as long as the rows, for counts of units and arrangements."""
        units = slice(0) if self.units_are_rows else slice(None)
        return replace(
            self,
            labels=self.labels[units].copy(),
            unit_rows=self.unit_rows[units].copy(),
            unit_of_row=self.unit_of_row[:0].copy(),
        )

    def row_groups(self) -> Groups:
        """Of the rows that carry evidence."""
        return Groups(np.append(self.labels, np.uint16(self.present.size))[self.unit_of_row], self.present.size)

    def by_rows(self, strata: np.ndarray) -> "Design":
        """With each row a unit, in its block and stratum."""
        blocks = np.append(self.blocks, 0)[self.unit_of_row].astype(np.int64) * (int(strata.max()) + 1) + strata.clip(0)
        return Design.of(self.row_groups(), Sampling(recoded(blocks)[1]))


def recoded(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes in use, and each item's place among them."""
    if codes.max(initial=0) > 16 * codes.size:
        return np.unique(codes, return_inverse=True)
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
