"""Which columns of a table hold measurements, and which name or describe its rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gpuks._cli.files.cells import MISSING, NEAR_NUMBER, NUMBER, WORD, Numbers
from gpuks._cli.files.table import Table

_INDEX = re.compile(r"unnamed: \d+(\.\d+)?|x|\.\.\.1|index|level_0|row|row[ ._]?(names?|number|no)|#|no\.?|nr\.?", re.I)
_IDENTIFIER = re.compile(
    r"(.*[ ._-])?(id|ids|identifier)"
    r"|(sample|subject|patient|specimen|gene|feature|probe|entrez)s?[ ._-]?(id|name|no|number)?"
    r"|names?|barcode|accession|description|symbol",
    re.I,
)


def is_index_name(name: str) -> bool:
    return not name or bool(_INDEX.fullmatch(name))


def is_identifier_name(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name) or re.fullmatch(r".*[a-z](ID|Id)", name))


@dataclass(frozen=True)
class Columns:
    measured: np.ndarray
    # The others, each with what it was taken for.
    set_aside: dict[int, str]


def _role_of_numbers(table: Table, j: int, column: np.ndarray, rows: np.ndarray) -> str | None:
    """A column of numbers identifies rows only if its name says so, and they are whole."""
    name = table.header[j]
    if table.header_line is None or not (is_index_name(name) or is_identifier_name(name)):
        return None
    first, values = not any(table.header[:j]), column[rows]
    if first and not name:
        return "row index"
    if (values != np.floor(values)).any():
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
    text = np.array(table.text(j), object)[rows]
    if len(set(text[kinds == WORD])) > max(n_numbers, 2):
        return "text"
    first = int(np.flatnonzero(kinds >= WORD)[0])
    raise ValueError(
        f"{table.locate(rows[first], j)}: {text[first][:60]!r} is not a number, in a column of numbers; correct "
        "it, leave the cell empty if the value is missing, or set the column aside with --ignore-column"
    )


def sort_columns(
    table: Table, numbers: Numbers, rows: np.ndarray, taken: dict[int, str], samples: Collection[str]
) -> Columns:
    """Judged by these rows. `taken` are set aside already, and columns named in `samples` never are."""
    kinds = numbers.kinds[rows]
    has_words, is_empty = (kinds >= WORD).any(axis=0), (kinds == MISSING).all(axis=0)
    set_aside = dict.fromkeys(range(table.annotation_columns), "annotation") | taken
    for j, name in enumerate(table.header):
        if j in set_aside:
            continue
        role = None
        if has_words[j]:
            role = _role_of_words(table, j, rows, kinds[:, j])
        elif is_empty[j]:
            role = "empty" if not name or is_identifier_name(name) else None
        elif name not in samples:
            role = _role_of_numbers(table, j, numbers.values[:, j], rows)
        if role is not None:
            set_aside[j] = role
    return Columns(np.setdiff1d(np.arange(len(table.header)), list(set_aside)), dict(sorted(set_aside.items())))
