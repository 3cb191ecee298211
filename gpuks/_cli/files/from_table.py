"""A dataset from a table: finds the labels, which way the samples run, and the features' names."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from gpuks._cli.files import matching
from gpuks._cli.files.cells import MISSING
from gpuks._cli.files.columns import Columns, sort_columns
from gpuks._cli.files.dataset import Dataset, Request, labels_by_position
from gpuks._cli.files.formats import read_table
from gpuks._cli.files.matching import Names
from gpuks._cli.files.sheets import Sheet, are_names, read_sheet
from gpuks._cli.files.table import Table, count_numbers, listed
from gpuks._inputs.values import EXACT_INTEGERS

# Names of samples are looked for in this many of the columns that hold no measurements.
NAME_COLUMNS = 20


class _Labelled(NamedTuple):
    labels: list[str]
    features_in_rows: bool
    samples: list[str] | None
    origin: str


class _Layout:
    """A table, with its measured rows and columns told from the rest."""

    def __init__(self, table: Table, request: Request, label: tuple[str, int] | None, samples: set[str]) -> None:
        if not table.lines:
            raise ValueError(f"{table.source} has a header but no rows")
        self.table, self.numbers = table, table.numbers()
        self.rows = np.arange(table.annotation_rows, len(table.lines))
        taken = {table.column(name): "as asked" for name in request.ignored}
        self.id_column = None if request.id_column is None else table.column(request.id_column)
        if self.id_column is not None:
            taken[self.id_column] = "identifier"
        if label is not None and label[0] == "row":
            self.rows = self.rows[self.rows != label[1]]
            taken.setdefault(0, "text")
        elif label is not None:
            taken[label[1]] = "labels"
        self.columns: Columns = sort_columns(table, self.numbers, self.rows, taken, samples)
        if self.columns.measured.size == 0 or self.rows.size == 0:
            raise ValueError(f"{table.source} has no columns of numbers; it was read as {', '.join(table.notes)}")
        self.header = [table.header[j] for j in self.columns.measured]

    def row_names(self) -> list[Names]:
        """The columns that may name the rows, with plain row counts last."""
        found = []
        usable = [j for j, role in self.columns.set_aside.items() if role not in ("labels", "as asked", "empty")]
        for j in usable[:NAME_COLUMNS] if self.id_column is None else [self.id_column]:
            cells = np.array(self.table.text(j), object)[self.rows].tolist()
            if j == self.id_column or are_names(self.table.header[j], cells[:2000], 0) or j == 0:
                found.append(Names(cells, f"column {self.table.header[j] or j + 1!r}"))
        return sorted(
            found,
            key=lambda own: (matching.counts_rows(own.names), 2 * len(set(own.names)) <= len(own.names)),
        )

    def values(self, allow_missing: bool) -> np.ndarray:
        """(rows, columns) of the table: float64, or objects if that would round an integer."""
        cells = np.ix_(self.rows, self.columns.measured)
        values = self.numbers.values[cells]
        if not allow_missing and (missing := np.argwhere(self.numbers.kinds[cells] == MISSING)).size:
            where = self.table.locate(self.rows[missing[0, 0]], self.columns.measured[missing[0, 1]])
            raise ValueError(
                f"{where}: the value is missing ({len(missing):,} in all); pass --nan-policy omit to drop missing cells"
            )
        large = (values >= EXACT_INTEGERS) | (values <= -EXACT_INTEGERS)
        for row in np.flatnonzero(large.any(axis=1)):
            text = self.table.row_text(self.rows[row])
            for j in np.flatnonzero(large[row]):
                if (cell := text[self.columns.measured[j]]).lstrip("+-").isdigit() and int(cell) != float(cell):
                    values = values.astype(object, copy=False)
                    values[row, j] = int(cell)
        return values

    def describe_set_aside(self) -> list[str]:
        by_role: dict[str, list[object]] = {}
        for j, role in self.columns.set_aside.items():
            if role not in ("labels", "empty") or (role == "empty" and self.table.header[j]):
                by_role.setdefault(role, []).append(self.table.header[j] or f"column {j + 1}")
        parts = [f"{listed(names, 20)} ({role})" for role, names in by_role.items()]
        parts += [f"{self.table.annotation_rows} rows (annotation)"] * bool(self.table.annotation_rows)
        return [f"Set aside, not screened: {'; '.join(parts)}."] if parts else []


def _find_label(table: Table, name: str, features_in_rows: bool) -> tuple[str, int]:
    """The labels are a column, or with features in rows, a row."""
    column = table.find_column(name)
    if column is not None and not features_in_rows:
        return "column", column
    if name in (names := table.text(0)):
        return "row", names.index(name)
    if features_in_rows:
        raise ValueError(
            f"with features in rows, the labels must be a row of {table.source}, and none is called {name!r}"
        )
    return "column", table.column(name)


def _own_labels(layout: _Layout, label: tuple[str, int], name: str) -> _Labelled:
    table = layout.table
    if label[0] == "row":
        text = table.row_text(label[1])
        return _Labelled([text[j] for j in layout.columns.measured], True, layout.header, f"Labels: row {name!r}.")
    names = [own.names for own in layout.row_names() if 2 * len(set(own.names)) > len(own.names)]
    return _Labelled(table.text(label[1]), False, names[0] if names else None, f"Labels: column {name!r}.")


def _sheet_labels(layout: _Layout, sheet: Sheet, features_in_rows: bool, allow_missing: bool) -> _Labelled:
    source = layout.table.source
    in_header = [Names(layout.header, "the header", True)] * (layout.table.header_line is not None)
    in_rows = (
        [] if features_in_rows else [own for own in layout.row_names() if 2 * len(set(own.names)) > len(own.names)]
    )
    if match := matching.find_names(in_rows + in_header, sheet):
        own, column, names = match
        labels = matching.labels_by_name(own.names, source, names, sheet, allow_missing)
        matched = f"{repr(column) if column else 'its index'} with {own.where}"
        origin = f"Labels: {sheet.description}, matched by name ({matched})."
        return _Labelled(labels, own.features_in_rows, own.names, origin)
    named = in_header if features_in_rows else in_rows
    if any(not matching.counts_rows(own.names) for own in named):
        matching.refuse_unrelated(in_rows + in_header, sheet, source)
    shape = layout.rows.size, len(layout.header)
    labels = labels_by_position(sheet, source, shape[::-1] if features_in_rows else shape, features_in_rows)
    return _Labelled(
        labels,
        features_in_rows,
        named[0].names if named else None,
        f"Labels: {sheet.description}, matched by position.",
    )


def _lacks_header(table: Table, sheet: Sheet, samples: set[str], features_in_rows: bool) -> bool:
    """A first line of numbers is data, unless it names samples, counts the columns, or there are too few labels."""
    if table.header_line is None or table.features_in_rows or not table.rows:
        return False
    if count_numbers(table.header) < min(len(table.header), max(count_numbers(table.row_text(0)), 1)):
        return False
    if len(samples.intersection(table.header)) > 1 or matching.counts_rows([name for name in table.header if name]):
        return False
    if (
        features_in_rows
        and all(name.isdigit() for name in table.header[1:])
        and len(set(table.header)) == len(table.header)
    ):
        raise ValueError(
            f"{table.source}, line {table.header_line}: these numbers may be sample names or a feature's values; "
            "pass --no-header if they are values, or else name the samples in the labels file too"
        )
    return features_in_rows or len(sheet.labels) == len(table.rows) + 1


def dataset_from_table(request: Request) -> Dataset:
    own_column = request.label_column if request.labels is None else None
    table = read_table(request.data, request.reading, own_column)
    features_in_rows = request.features_in_rows or table.features_in_rows
    if request.labels is not None:
        known = {*table.header, *table.text(0)}
        sheet = read_sheet(request.labels, request.label_column, request.sheet_reading, known)
        samples = {name for _, names in sheet.names for name in names}
        if _lacks_header(table, sheet, samples, features_in_rows):
            table.demote_header()
        layout = _Layout(table, request, None, samples)
        found = _sheet_labels(layout, sheet, features_in_rows, request.allow_missing)
    else:
        label = _find_label(table, str(own_column), features_in_rows)
        layout = _Layout(table, request, label, set())
        found = _own_labels(layout, label, str(own_column))
        if repeated := [name for name, count in Counter(found.samples or ()).items() if count > 1]:
            warnings.warn(f"{table.source} repeats sample names: {listed(repeated)}; every row is used", stacklevel=1)

    labels = matching.typed_labels(found.labels)
    if None in labels and not request.allow_missing:
        place = labels.index(None)
        where = f"sample {found.samples[place]!r}" if found.samples else f"sample {place + 1}"
        line = "" if found.features_in_rows else f", line {table.lines[layout.rows[place]]}"
        raise ValueError(
            f"{table.source}{line}: the label of {where} is missing; pass --nan-policy omit to drop such samples"
        )
    values = layout.values(request.allow_missing)
    names = layout.header
    if found.features_in_rows:
        values, names = values.T, next((own.names for own in layout.row_names()), [""] * len(values))
    way = "features in rows" if found.features_in_rows else "samples in rows"
    read = f"Read {table.source} ({', '.join([*table.notes, way])}): {len(values):,} samples, {len(names):,} features."
    report = [read, *layout.describe_set_aside(), found.origin]
    return Dataset(values, labels, [name or j for j, name in enumerate(names)], found.samples, report)
