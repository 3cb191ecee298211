"""The `TieSummary` of each contrast in a column, without listing its run ends."""

import numpy as np

from gpuks._backends.cpu.native.jit import inlined, subroutine, widen
from gpuks._backends.cpu.native.vectors import maximum
from gpuks._backends.cpu.statistics.base_counts import BaseCounts

# A run's length, above a number that falls with where it starts. The highest is the first of the longest runs.
START_BITS = 31
LAST_START = (1 << START_BITS) - 1
# The fields of a group's line: its rows so far, the run that the last was in and its rows there, its rows below the
# base's longest run, what it adds to the base's runs and squares, and the longest run that it has rows in.
ROWS, RUN, IN_RUN, EARLIER, NEW_RUNS, SQUARES, LONGEST = range(7)
LINE_FIELDS = 8

Summary = tuple[int, int, int, int]


@inlined
def _ranked(length: int, start: int) -> int:
    return (length << START_BITS) + LAST_START - start


@inlined
def _summary(runs: int, longest: int, squares: int, rows: int) -> Summary:
    length, before = longest >> START_BITS, LAST_START - (longest & LAST_START)
    return runs, before, rows - before - length, squares - length * length


@subroutine
def summarise_base(counts: BaseCounts, n_slots: int) -> Summary:
    runs, squares, longest = 0, 0, _ranked(0, 0)
    for i in range(n_slots):
        length = widen((counts.through[i] - counts.below[i]) & counts.ends_run[i])
        runs, squares = runs + (length > 0), squares + length * length
        longest = maximum(longest, _ranked(length, widen(counts.below[i])))
    return _summary(runs, longest, squares, widen(counts.through[n_slots - 1]))


@inlined
def _add(line: np.ndarray, rows: int, run: int, below: int, through: int, base_before: int) -> None:
    """The group has these rows in a run."""
    held = line[IN_RUN] & -widen(line[RUN] == run)
    length = through - below + held
    line[NEW_RUNS] += length == 0
    line[SQUARES] += rows * (2 * length + rows)
    line[LONGEST] = maximum(line[LONGEST], _ranked(length + rows, below + line[ROWS] - held))
    line[EARLIER] += rows & -widen(through <= base_before)
    line[ROWS], line[RUN], line[IN_RUN] = line[ROWS] + rows, run, held + rows


@subroutine
def summarise_pairs(
    counts: BaseCounts,
    n_slots: int,
    zero_slot: int,
    base: Summary,
    tested: np.ndarray,
    lines: np.ndarray,
    out: np.ndarray,
) -> None:
    """Of each tested group's rows together with the reference's. `lines` is scratch of LINE_FIELDS for each group."""
    for i in range(lines.size):
        lines[i] = 0
    (base_runs, before, after, squares), run = base, 0
    for i in range(n_slots):
        below, through = widen(counts.below[i]), widen(counts.through[i])
        if i == zero_slot:
            for group in tested:
                if counts.zeros[group]:
                    _add(lines[LINE_FIELDS * group :], counts.zeros[group], run, below, through, before)
        at = LINE_FIELDS * widen(counts.codes[i])
        _add(lines[at : at + LINE_FIELDS], 1, run, below, through, before)
        run -= counts.ends_run[i]
    n_base = widen(counts.through[n_slots - 1])
    length = n_base - before - after
    for contrast in range(tested.size):
        line, own = lines[LINE_FIELDS * tested[contrast] :], out[contrast]
        longest = maximum(line[LONGEST], _ranked(length, before + line[EARLIER]))
        all_squares = squares + length * length + line[SQUARES]
        own[0], own[1], own[2], own[3] = _summary(base_runs + line[NEW_RUNS], longest, all_squares, n_base + line[ROWS])
