"""A proven upper bound on the chance that one group, given its own count, lies far from any larger group.

Its pairs are nearly one event if the group is small, and they are counted once. The sum is over the run ends, so it
uses all of the ties. docs/pvalues.md has the proof.
"""

import math

import numpy as np

from gpuks._backends.bound_constants import EDGE_TOLERANCE, NEGLIGIBLE_STRIDE, STRIDES_PER_DEVIATION, Classes
from gpuks._backends.cpu.bounds.images import log_upper_tail
from gpuks._backends.cpu.native.jit import subroutine, widen
from gpuks._backends.cpu.native.vectors import maximum, minimum
from gpuks._backends.cpu.tails.binomial import hypergeometric_ratio, log_add, log_choose
from gpuks._backends.interface import TiePatterns


@subroutine
def list_blocks(ties: TiePatterns, test: int, n: int, cell: int, blocks: np.ndarray) -> int:
    """The first and last run end below n in each `cell` rows that have any. Returns how many blocks there are."""
    first, last, count = ties.first[test], ties.last[test], 0
    if first == last:
        for start in range(1, n, cell):
            blocks[count, 0], blocks[count, 1], count = start, minimum(start + cell, n) - 1, count + 1
    limit = 0
    for run in range(first, last - 1):
        end = widen(ties.run_ends[run])
        if end > limit:
            blocks[count, 0], limit, count = end, math.ceil(end / cell) * cell, count + 1
        blocks[count - 1, 1] = end
    return count


@subroutine
def partners(classes: Classes, own: int, other: int) -> float:
    """How many groups of a class are paired with one of this or a smaller class, on average."""
    return (classes.counts[own] - 1) / 2 if own == other else float(classes.counts[other])


@subroutine
def _log_any_below(classes: Classes, own: int, k: int, t: int, n: int, gap: float, table: np.ndarray) -> float:
    """Given k rows of a group: bounds the chance that a partner's ECDF after t rows is at least `gap` lower."""
    others = n - classes.sizes[own]
    drawn, height = minimum(maximum(t - k, 0), others), k / classes.sizes[own] - gap + EDGE_TOLERANCE
    total = -np.inf
    for other in range(own + (classes.counts[own] == 1), classes.sizes.size):
        size = classes.sizes[other]
        tail = log_upper_tail(drawn, drawn - math.floor(height * size), others - size, others, table)
        total = log_add(total, tail + math.log(partners(classes, own, other)))
        if total >= 0:
            return 0.0
    return total


@subroutine
def _log_block(
    classes: Classes, own: int, block: tuple[int, int, int], n: int, gap: float, floor: float, table: np.ndarray
) -> float:
    """The chance that the group first gets `gap` ahead in a block: (the run end before it, its first, its last)."""
    before, start, end = block
    size = classes.sizes[own]
    k, highest = maximum(math.ceil((gap - EDGE_TOLERANCE) * size), maximum(end - n + size, 1)), minimum(size, end)
    variance = end * (size / n) * (1 - size / n) * (1 - end / n)
    finest, stride, total = maximum(int(math.sqrt(variance) / STRIDES_PER_DEVIATION), 1), highest + 1 - k, -np.inf
    while k <= highest:
        above = log_upper_tail(end, k, size, n, table)
        if above < floor:
            return log_add(total, above)
        while True:
            last = minimum(k + stride - 1, highest)
            below = _log_any_below(classes, own, last, start, n, gap, table)
            if above + below < floor or last - k < finest:
                break
            stride = maximum((last + 1 - k) // 2, finest)
        if above + below < floor:
            total, stride = log_add(total, above + below), 2 * stride
        else:
            terms = term = 1.0
            for j in range(k, last):
                term *= hypergeometric_ratio(end, j, size, n)
                terms += term
            head = log_choose(end, k, table) + log_choose(n - end, size - k, table) - log_choose(n, size, table)
            # To get ahead here for the first time, the group must gain a row in the block.
            gains = 1.001 - math.exp(log_choose(before, last, table) - log_choose(end, last, table))
            total = log_add(total, head + math.log(terms * minimum(gains, 1.0)) + below)
        k = last + 1
    return total


@subroutine
def log_conditioned(
    classes: Classes, own: int, blocks: np.ndarray, n: int, gap: float, known: tuple[float, float], table: np.ndarray
) -> float:
    """For all groups of a class. `known` is the sum for the smaller classes, and another bound for this one.

    Which strides are negligible depends on the result, so the floor is lowered until it suits that.
    """
    count, log_members = blocks.shape[0], math.log(classes.counts[own])
    floor, drop = maximum(known[0], known[1]) - NEGLIGIBLE_STRIDE, 0.0
    while True:
        total = -np.inf
        for i in range(2 * count):
            # To fall behind is to get ahead in the reversed column.
            b = i % count
            if i < count:
                block = blocks[b - 1, 1] if b else 0, blocks[b, 0], blocks[b, 1]
            else:
                block = n - blocks[b + 1, 0] if b + 1 < count else 0, n - blocks[b, 1], n - blocks[b, 0]
            total = log_add(total, log_members + _log_block(classes, own, block, n, gap, floor - log_members, table))
            if total >= known[1]:
                return known[1]
        suitable = maximum(known[0], total) - NEGLIGIBLE_STRIDE
        if suitable > floor - 2 or total == -np.inf:
            return total
        floor, drop = suitable - drop, 2 * drop + 4
