"""The block of a table that holds measurements, told from the rows and columns around it."""

from collections.abc import Collection
from itertools import islice

import numpy as np

from gpuks._cli.files import roles
from gpuks._cli.files.cells import MISSING, NUMBER, WORD, Numbers, parse_cells
from gpuks._cli.files.dataset import Request
from gpuks._cli.files.matching import Names, counts_rows
from gpuks._cli.files.sheets import are_names
from gpuks._cli.files.table import HEAD_ROWS, Table, listed
from gpuks._inputs.values import EXACT_INTEGERS

# Names are looked for in this many columns, each judged by this many rows.
NAME_COLUMNS = 20
JUDGED_ROWS = 2000
UNNAMED = "not in the sheet"


def columns_with_words(table: Table, rows: np.ndarray) -> np.ndarray:
    """A mask, by the first, middle and last of these rows."""
    probes = (parse_cells(table.row_text(row), ".").kinds for row in rows[[0, rows.size // 2, -1]])
    return np.any([kinds == WORD for kinds in probes], axis=0)


def _suggests_names(name: str) -> bool:
    return roles.is_index_name(name) or roles.is_identifier_name(name)


def row_names(
    table: Table, rows: np.ndarray, request: Request, never: Collection[int], known: Collection[int]
) -> list[Names]:
    """The columns that may name these rows, best first. Those `known` hold no measurements, even if numbers."""

    def names_in(j: int) -> Names:
        return Names(np.array(table.text(j), object)[rows].tolist(), f"column {table.header[j] or j + 1!r}", j)

    if request.id_column is not None:
        return [names_in(table.column(request.id_column))]
    has_words, found = columns_with_words(table, rows), []
    known = {*known, *range(table.annotation_columns)}
    titled = table.header_line is not None
    likely = (
        j for j, name in enumerate(table.header) if has_words[j] or j in known or (titled and _suggests_names(name))
    )
    for j in islice((j for j in likely if j not in never), NAME_COLUMNS):
        own = names_in(j)
        cells = own.names[:JUDGED_ROWS]
        names_rows = (
            j in known or roles.column_role(table, j, rows[:JUDGED_ROWS], parse_cells(cells, ".")) in roles.NAMING_ROLES
        )
        if names_rows and ((is_plain := are_names(table.header[j], cells, 0)) or j == 0):
            found.append(((counts_rows(own.names), not is_plain), own))
    return [own for _, own in sorted(found, key=lambda ranked: ranked[0])]


class Layout:
    """`taken` are columns whose role is settled, and `picked` those that a sheet names as its samples."""

    def __init__(
        self,
        table: Table,
        request: Request,
        features_in_rows: bool,
        taken: dict[int, str],
        picked: Collection[int] = (),
        label_rows: Collection[int] = (),
    ) -> None:
        self.table, self._request = table, request
        self.rows = np.setdiff1d(np.arange(table.annotation_rows, len(table.lines)), list(label_rows))
        self._aside = dict.fromkeys(range(table.annotation_columns), "annotation") | taken
        self._rows_aside = [(table.row_text(row)[0], "annotation") for row in range(table.annotation_rows)]
        self._included: Collection[int] = ()
        # Of the features, if they are in rows.
        self.row_names: Names | None = None
        if picked:
            self._aside = {j: UNNAMED for j in range(len(table.header)) if j not in picked} | self._aside
        if features_in_rows:
            self._set_rows_aside()
        else:
            marked, self._included = roles.set_aside_features(table.header, request, table.source, numbered=True)
            self._aside = marked | {
                j: role for j, role in self._aside.items() if role != roles.ASKED or j not in self._included
            }
        undecided = [j for j in range(len(table.header)) if j not in self._aside]
        self._numbers = table.numbers(undecided)
        self._judge_columns(undecided, bool(picked))
        self.columns = np.setdiff1d(undecided, list(self._aside)).astype(int)
        if self.columns.size == 0:
            aside = "".join(f". {line}" for line in self.describe_set_aside())
            raise ValueError(
                f"{table.source} has no columns of numbers; it was read as {', '.join(table.notes)}{aside}"
            )
        self.header = [table.header[j] for j in self.columns]

    def _set_rows_aside(self) -> None:
        """Rows of words above the first number describe the samples. Other rows are judged by their names."""
        table = self.table
        own = [j for j in range(1, len(table.header)) if j not in self._aside]
        for row in self.rows[:-1][:HEAD_ROWS]:
            text = table.row_text(row)
            kinds = parse_cells(text, ".").kinds[own]
            if not ((kinds == WORD).any() and np.isin(kinds, (WORD, MISSING)).all()) or table.header_line is None:
                break
            self._rows_aside.append((text[0], "text"))
            self.rows = self.rows[1:]
        if self.rows.size == 0:
            raise ValueError(f"{table.source} has no rows of numbers; it was read as {', '.join(table.notes)}")
        never = [j for j, role in self._aside.items() if role == roles.ASKED]
        # A column of numbers that is no sample names the features if it comes first, or if nothing else does.
        found = row_names(table, self.rows, self._request, never, self._aside.keys() & {0})
        self.row_names = next(iter(found or row_names(table, self.rows, self._request, never, self._aside)), None)
        if self.row_names is not None and self.row_names.column is not None:
            self._aside[self.row_names.column] = "names"
        names = [""] * self.rows.size if self.row_names is None else self.row_names.names
        marked = roles.set_aside_features(names, self._request, table.source).roles
        self._rows_aside += [(names[i], role) for i, role in marked.items()]
        self.rows = np.delete(self.rows, list(marked))
        if self.row_names is not None:
            kept = (name for i, name in enumerate(names) if i not in marked)
            named = [name or f"{table.unit} {table.lines[row]}" for name, row in zip(kept, self.rows, strict=True)]
            self.row_names = self.row_names._replace(names=named)

    def _judge_columns(self, undecided: list[int], are_picked: bool) -> None:
        values, kinds = self._numbers
        own_kinds = kinds[self.rows]
        has_words = own_kinds.max(axis=0, initial=NUMBER) >= WORD
        mixed = []
        for j in undecided:
            if are_picked or (j in self._included and NUMBER in own_kinds[:, j]):
                role = roles.MIXED if has_words[j] else None
            elif has_words[j] or _suggests_names(self.table.header[j]):
                role = roles.column_role(self.table, j, self.rows, Numbers(values[self.rows, j], own_kinds[:, j]))
            else:
                continue
            if role == roles.MIXED:
                mixed.append(j)
            elif role is not None:
                self._aside[j] = role
        roles.refuse_words(self.table, self._numbers, self.rows, mixed)

    def values(self) -> np.ndarray:
        """(rows, columns) of the table: float64, or objects if that would round an integer."""
        table, cells = self.table, np.ix_(self.rows, self.columns)
        values = self._numbers.values[cells]
        if not self._request.allow_missing and (missing := np.argwhere(self._numbers.kinds[cells] == MISSING)).size:
            where = table.locate(self.rows[missing[0, 0]], self.columns[missing[0, 1]])
            columns = listed(map(table.title, self.columns[np.unique(missing[:, 1])]), roles.LISTED)
            raise ValueError(
                f"{where}: the value is missing ({len(missing):,} in all, in {columns}); "
                "pass --nan-policy omit to drop missing cells"
            )
        large = (values >= EXACT_INTEGERS) | (values <= -EXACT_INTEGERS)
        for row in np.flatnonzero(large.any(axis=1)):
            text = table.row_text(self.rows[row])
            for j in np.flatnonzero(large[row]):
                if (cell := text[self.columns[j]]).lstrip("+-").isdigit() and int(cell) != float(cell):
                    values = values.astype(object, copy=False)
                    values[row, j] = int(cell)
        return values

    def unnamed_numbers(self) -> list[str]:
        """Columns that only the sheet's silence tells from samples."""
        kinds, header = self._numbers.kinds, self.table.header
        unnamed = (j for j, role in sorted(self._aside.items()) if role == UNNAMED and not _suggests_names(header[j]))
        return [header[j] for j in unnamed if NUMBER in (own := kinds[self.rows, j]) and own.max() < WORD]

    def warn_of_row_numbers(self, values: np.ndarray) -> None:
        if values.dtype == object:
            values = self._numbers.values[np.ix_(self.rows, self.columns)]
        roles.warn_of_row_numbers(self.table, values, self.columns, self._included)

    def describe_set_aside(self) -> list[str]:
        columns = [
            (self.table.title(j), role)
            for j, role in sorted(self._aside.items())
            if role != roles.LABELS and (role not in (roles.EMPTY, UNNAMED) or self.table.header[j])
        ]
        return roles.describe_set_aside(columns + self._rows_aside)
