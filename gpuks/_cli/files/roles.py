"""What is measured, and what only names or describes it: the rule of docs/files.md."""

import re
import shlex
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from gpuks._cli.files.cells import MISSING, NEAR_NUMBER, NUMBER, WORD, Numbers
from gpuks._cli.files.dataset import Request
from gpuks._cli.files.table import Table, listed, tidy

_INDEX = re.compile(
    r"unnamed: \d+(\.\d+)?|x|\.\.\.1|index|idx|level_0|row|row[ ._]?(names?|num|number|no)|#|no\.?|nr\.?", re.I
)
_NUMBERING = r"[ ._-]?(id|name|code|no\.?|nr\.?|num|number)"
# ID1 and IDS are genes.
_IDENTIFIER = re.compile(
    rf"(.*[ ._-])?(id|identifier)({_NUMBERING})?|.*[ ._-]ids|id[ ._-][a-z].*"
    rf"|(sample|subject|patient|participant|specimen|gene|feature|probe|entrez)s?({_NUMBERING})*"
    rf"|(case|record|serial|image|object)({_NUMBERING})+|names?|barcode|accession|description|symbol",
    re.I,
)
# Names that mark a feature as none, whatever its values. R puts an X before a leading underscore.
_MARKED = re.compile(
    r"(?P<metadata>(.*_)?metadata[ ._].*)|(?P<tally>x?__[a-z].*|(n_)?"
    r"(unmapped|multimapping|no_?feature|ambiguous|not_aligned|too_low_aqual|alignment_not_unique))",
    re.I,
)
ASKED, LABELS, EMPTY = "as asked", "labels", "empty"
NAMING_ROLES = ("text", "identifier", "row index")
# Not a role, but a mistake: words among numbers.
MIXED = "mixed"
# Fewer whole numbers than these may well be consecutive, or sorted, by chance.
FEWEST_CONSECUTIVE, FEWEST_SORTED = 6, 12
LISTED, COMPARED_COLUMNS = 12, 50


def is_index_name(name: str) -> bool:
    return not name or bool(_INDEX.fullmatch(name))


def is_identifier_name(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name) or re.fullmatch(r".*[a-z](ID|Id)", name))


def find_named(names: list[str], wanted: Iterable[str], source: str, numbered: bool = True) -> set[int]:
    """Each of `wanted` is a name, in any case if need be, or else a number from 1 or a pattern."""
    found: set[int] = set()
    for text in map(tidy, wanted):
        own = [j for j, name in enumerate(names) if name == text]
        own = own or [j for j, name in enumerate(names) if name.casefold() == text.casefold()]
        if not own and numbered and text.isdecimal() and 0 < int(text) <= len(names):
            own = [int(text) - 1]
        own = own or [j for j, name in enumerate(names) if fnmatchcase(name, text)]
        if not own:
            what = "column" if numbered else "feature"
            raise ValueError(f"{source} has no {what} {text!r}; it has {listed(names, 12)}")
        found.update(own)
    return found


class Features(NamedTuple):
    # Those that are set aside, each with what it was taken for.
    roles: dict[int, str]
    included: set[int]


def set_aside_features(
    names: list[str],
    request: Request,
    source: str,
    by_format: Mapping[int, str] | None = None,
    columns: tuple[str, ...] = (),
    numbered: bool = False,
) -> Features:
    """By their names alone. `columns` are ignored columns, where those are features."""
    roles = {j: str(marked.lastgroup) for j, name in enumerate(names) if (marked := _MARKED.fullmatch(name))}
    roles |= by_format or {}
    roles |= dict.fromkeys(find_named(names, request.ignored_features + columns, source, numbered), ASKED)
    included = find_named(names, request.included_features, source, numbered)
    return Features({j: role for j, role in sorted(roles.items()) if j not in included}, included)


def _role_of_numbers(table: Table, j: int, values: np.ndarray) -> str | None:
    """A column of numbers identifies rows only if its name says so, and they are whole."""
    name = table.header[j]
    if table.header_line is None or not (is_index_name(name) or is_identifier_name(name)):
        return None
    first = not any(table.header[:j])
    if first and not name:
        return "row index"
    if (values > np.floor(values)).any() or np.isnan(values).all():
        return None
    if is_identifier_name(name):
        return "identifier"
    # Names like "x" and "row" are also those of real features.
    counts_rows = (np.diff(values) == 1).all() and values[0] in (0, 1) and first
    return "row index" if counts_rows or name.lower().startswith("unnamed") else None


def _role_of_words(table: Table, j: int, rows: np.ndarray, kinds: np.ndarray) -> str:
    """Words among numbers are a mistake, unless the column is one of names that are sometimes numbers."""
    name = table.header[j]
    n_numbers = int(np.isin(kinds, (NUMBER, NEAR_NUMBER)).sum())
    if n_numbers == 0 or is_identifier_name(name) or (j == 0 and not name and table.header_line is not None):
        return "text"
    words = set(np.array(table.text(j), object)[rows[kinds == WORD]])
    return "text" if len(words) > max(n_numbers, 2) else MIXED


def column_role(table: Table, j: int, rows: np.ndarray, cells: Numbers) -> str | None:
    """None for a column of measurements. `cells` are its cells in these rows."""
    if (cells.kinds >= WORD).any():
        return _role_of_words(table, j, rows, cells.kinds)
    if (cells.kinds == MISSING).all():
        return EMPTY if not table.header[j] or is_identifier_name(table.header[j]) else None
    return _role_of_numbers(table, j, cells.values)


def refuse_words(table: Table, numbers: Numbers, rows: np.ndarray, columns: list[int]) -> None:
    """The first word of each of these columns, which should hold numbers."""
    if not columns:
        return
    firsts = [int(rows[np.argmax(numbers.kinds[rows, j] >= WORD)]) for j in columns[:LISTED]]
    words = [table.row_text(row)[j][:60] for row, j in zip(firsts, columns, strict=False)]
    others = [
        f"{listed([table.title(j)])} ({word[:20]!r}, {table.unit} {table.lines[row]})"
        for row, j, word in zip(firsts[1:], columns[1:], words[1:], strict=False)
    ]
    more = f" and {len(columns) - LISTED:,} more" if len(columns) > LISTED else ""
    likewise = f"; likewise in {', '.join(others)}{more}" if others else ""
    raise ValueError(
        f"{table.locate(firsts[0], columns[0])}: {words[0]!r} is not a number, in a column of numbers{likewise}; "
        "correct it, set the column aside with --ignore-column, or if the value is missing, pass "
        f"{shlex.quote(f'--missing={words[0]}')} --nan-policy omit"
    )


def _are_distinct_integers(column: np.ndarray) -> bool:
    """Nearly distinct, as a patient may come twice."""
    return bool((column == np.floor(column)).all()) and 10 * np.unique(column).size >= 9 * column.size


def _looks_like_row_numbers(column: np.ndarray) -> bool:
    if not _are_distinct_integers(column) or not np.isfinite(column).all():
        return False
    steps = np.diff(column)
    return bool((steps == 1).all() or (column.size >= FEWEST_SORTED and (steps > 0).all()))


def warn_of_row_numbers(table: Table, values: np.ndarray, columns: np.ndarray, included: Collection[int]) -> None:
    """`values` are those of these columns. Where rows are sorted by group, their numbers tell the groups apart."""
    if len(values) < FEWEST_CONSECUTIVE:
        return
    rising = np.flatnonzero((values[1:FEWEST_CONSECUTIVE] > values[: FEWEST_CONSECUTIVE - 1]).all(axis=0))
    suspects = {int(columns[place]) for place in rising if _looks_like_row_numbers(values[:, place])}
    # So does a first column of serial numbers in any order, beside measurements of another kind.
    leading = [_are_distinct_integers(column) for column in values.T[:COMPARED_COLUMNS]]
    if columns[0] == 0 and len(values) >= FEWEST_SORTED and leading[0] and 2 * sum(leading) <= len(leading):
        suspects.add(0)
    if names := [table.title(j) for j in sorted(suspects.difference(included))]:
        warnings.warn(
            f"these look like row numbers, and are screened: {listed(names, LISTED)}; set them aside with "
            "--ignore-column, or confirm them with --include-feature",
            stacklevel=1,
        )


def describe_set_aside(named_roles: Iterable[tuple[str, str]]) -> list[str]:
    by_role = defaultdict(list)
    for name, role in named_roles:
        by_role[role].append(name)
    parts = [f"{listed(names, 20)} ({role})" for role, names in by_role.items()]
    return [f"Set aside, not screened: {'; '.join(parts)}."] if parts else []
