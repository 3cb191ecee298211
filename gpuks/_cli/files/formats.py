"""The tabular formats: delimited text, GCT, GEO, ARFF, workbooks and Parquet."""

import re
import zipfile
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from gpuks._cli.files import arff, geo, limits
from gpuks._cli.files.cells import MISSING, NUMBER, Numbers, parse_cells
from gpuks._cli.files.recognition import WORKBOOKS, Format, find_format, optional, reading_as
from gpuks._cli.files.table import Table, TableOptions, build_table, count_numbers, listed, tidy
from gpuks._cli.files.text import DELIMITERS, find_delimiter, lines_of, read_text, split_rows


def _read_gct(path: Path, text: str, fill_short_rows: bool) -> Table:
    rows = split_rows(path, text, find_delimiter(text))
    head = [" ".join(cells).split() for _, cells in islice(rows, 2)]
    if len(head) < 2 or len(head[1]) not in (2, 4) or not all(size.isdigit() for size in head[1]):
        raise ValueError(f"{path}, line 2: a GCT file gives its numbers of rows and columns here")
    # Version 1.2 has one column of descriptions, and no rows of them.
    n_features, n_samples, row_notes, column_notes = (*map(int, head[1]), 1, 0)[:4]
    table = build_table(str(path), rows, TableOptions(allow_missing=fill_short_rows))
    found = len(table.rows) - column_notes, len(table.header) - 1 - row_notes
    if found != (n_features, n_samples):
        raise ValueError(
            f"{path}, line 2: it declares {n_features:,} features and {n_samples:,} samples, but the file has "
            f"{found[0]:,} and {found[1]:,}"
        )
    table.features_in_rows, table.annotation_columns, table.annotation_rows = True, 1 + row_notes, column_notes
    table.notes.insert(0, "GCT")
    return table


def _read_delimited(path: Path, options: TableOptions, wanted: str | None) -> Table:
    text, encoding = read_text(path, options.encoding)
    if re.match(r'"?#1\.[23]\b', next(lines_of(text[:99]), "")):
        table = _read_gct(path, text, options.allow_missing)
    elif geo.is_geo(text):
        table = geo.read_geo(path, text, options.allow_missing)
    elif arff.is_arff(text):
        table = arff.read_arff(path, text)
    else:
        delimiter = options.delimiter or find_delimiter(text, options.header_row or 1)
        rows = split_rows(path, text, delimiter)
        declares_delimiter = re.match(r'"?sep=."?\s', text)
        # Between spaces, an absent cell may be any of the line's.
        own = replace(options, allow_missing=options.allow_missing and delimiter != " ")
        table = build_table(str(path), islice(rows, bool(declares_delimiter), None), own, wanted)
        separated = f"text separated by {DELIMITERS.get(delimiter, repr(delimiter))}"
        table.notes.insert(0, separated if len(table.header) > 1 else "text")
        table.points_may_group = delimiter == ";"
    table.notes[1:1] = [encoding] * bool(encoding)
    return table


def _check_workbook(path: Path) -> None:
    """The reader fills in the whole rectangle that a sheet's cells span, however few they are."""
    with reading_as(path, "an xlsx workbook"), zipfile.ZipFile(path) as archive:
        unpacked, largest = sum(member.file_size for member in archive.infolist()), 0
        for name in archive.namelist() if unpacked <= limits.MAX_FILE_BYTES else ():
            columns, last_row, tail = {b"A"}, 1, b""
            with archive.open(name) as member:
                while "worksheets/" in name and (chunk := member.read(1 << 22)):
                    # Cells that only carry a style close at once, and take no room.
                    found = re.findall(rb' r="([A-Z]+)(\d+)"[^>]*[^/>]?(?<!/)>', tail + chunk)
                    columns.update(letters for letters, _ in found)
                    last_row, tail = max([last_row, *map(int, {digits for _, digits in found})]), chunk[-200:]
            widest = max(columns, key=lambda letters: (len(letters), letters))
            largest = max(largest, last_row * sum((letter - 64) * 26**i for i, letter in enumerate(widest[::-1])))
    if unpacked > limits.MAX_FILE_BYTES:
        raise limits.too_large(path, "the unpacked size", limits.MAX_FILE_BYTES)
    if largest > limits.MAX_SHEET_CELLS:
        raise limits.too_large(path, "the area of a sheet", limits.MAX_SHEET_CELLS, "cells")


def _cell_text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e16
    return "" if value is None else str(int(value) if whole else value).replace("\0", " ")


def _fill_merged(rows: list[list[str]], merged: Any) -> set[int]:
    """Returns the lines with a cell over several columns. Titles, and empty rows and columns, stay as they are."""
    counts, spanning = [sum(map(bool, row)) for row in rows], set()
    used = [any(column) for column in zip(*rows, strict=True)]
    for (top, left), (bottom, right) in merged:
        if top < len(rows) and counts[top] > 1 and any(rows[top][left : left + 1]):
            columns = [j for j in range(len(used))[left : right + 1] if used[j]]
            for i, j in product(filter(counts.__getitem__, range(len(rows))[top : bottom + 1]), columns):
                rows[i][j] = rows[top][left]
            spanning.update([top + 1] * (len(columns) > 1))
    return spanning


def _has_names_below(table: Table, wanted: str | None) -> bool:
    """Whether the next row names the columns that the header spans, and adds nothing to the others."""
    header, below = table.header, table.row_text(0)
    lone = [j for j, name in enumerate(header) if name not in header[max(j - 1, 0) : j] + header[j + 1 : j + 2]]
    differing = [j for j in lone if below[j] not in ("", header[j])]
    is_words = count_numbers(below) == 0 < count_numbers(table.row_text(-1))
    return wanted in below[1:] or bool(lone and not differing) or (is_words and not any(differing))


def _read_workbook(path: Path, kind: Format, options: TableOptions, wanted: str | None) -> Table:
    calamine = optional("python_calamine", "files")
    if kind == "xlsx":
        _check_workbook(path)
    elif path.stat().st_size > limits.MAX_FILE_BYTES:
        raise limits.too_large(path, "the file", limits.MAX_FILE_BYTES)
    advice = "save it from Excel as .xlsx or .csv, without a password" if kind == "xls" else ""
    with reading_as(path, f"an {kind} workbook", advice), path.open("rb") as file:
        workbook = calamine.CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        sheets = [workbook.get_sheet_by_name(name) for name in names if options.sheet in (None, name)]
    if not sheets:
        raise ValueError(f"{path} has no sheet {options.sheet!r}, only {listed(names)}")
    # A cover sheet of a line or two is passed over.
    sheet = max(sheets, key=lambda sheet: (sheet.height > 2 and sheet.width > 1, sheet.height > 0))
    rows = [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    table = build_table(str(path), enumerate(rows, 1), options, wanted)
    if sheet.merged_cell_ranges:
        # Filled titles look like a header, so it is never above the one that was found without filling.
        highest, spanning = table.header_line or 0, _fill_merged(rows, sheet.merged_cell_ranges)
        table = build_table(str(path), enumerate(rows, 1), options, wanted)
        while (line := table.header_line) and table.rows and not options.header_row:
            if line >= highest and not (line in spanning and _has_names_below(table, wanted)):
                break
            table.move_header(table.lines[0], stacked=line in spanning)
        table.notes.append("merged cells filled")
    others = [name for name in names if name != sheet.name]
    table.notes.insert(0, f"sheet {sheet.name!r} of a workbook" + (f" (not {listed(others)})" if others else ""))
    return table


class _ParquetTable(Table):
    """Its columns keep their types, so numbers never pass through text."""

    columns: list[Any]

    def text(self, column: int) -> list[str]:
        return [self.clean(_cell_text(value)) for value in self.columns[column].to_pylist()]

    def row_text(self, row: int) -> list[str]:
        return [self.clean(_cell_text(column[row].as_py())) for column in self.columns]

    def numbers(self, measured: list[int]) -> Numbers:
        from pyarrow import types

        values = np.empty((len(self.lines), len(self.header)), order="F")
        kinds = np.empty(values.shape, np.int8, order="F")
        for j, column in enumerate(self.columns):
            if types.is_floating(column.type) or types.is_integer(column.type):
                values[:, j] = column.to_numpy()
                kinds[:, j] = np.where(np.isnan(values[:, j]), MISSING, NUMBER)
            else:
                values[:, j], kinds[:, j] = parse_cells(self.text(j), self.options.decimal or ".")
        return Numbers(values, kinds)


def _read_parquet(path: Path) -> Table:
    parquet = optional("pyarrow.parquet", "files")
    with reading_as(path, "Parquet"):
        file = parquet.ParquetFile(path)
    if file.metadata.num_rows * file.metadata.num_columns > limits.MAX_CELLS:
        raise limits.too_large(path, "the table", limits.MAX_CELLS, "cells")
    unpacked = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
    if unpacked > 8 * limits.MAX_CELLS:
        raise limits.too_large(path, "the unpacked size", 8 * limits.MAX_CELLS)
    with reading_as(path, "Parquet"):
        content = file.read()
        stored = (content.schema.pandas_metadata or {}).get("index_columns", [])
        index = [name for name in stored if isinstance(name, str)]
    # pandas stores its index last; here it goes first, as in a text file.
    pairs = sorted(zip(content.column_names, content.columns, strict=True), key=lambda pair: pair[0] not in index)
    header = [tidy(re.sub(r"^__index_level_\d+__$", "", name)) for name, _ in pairs]
    table = _ParquetTable(str(path), header, [], list(range(1, content.num_rows + 1)), 0, ["Parquet"], unit="row")
    table.columns, table.annotation_columns = [column for _, column in pairs], len(index)
    return table


def read_table(path: Path, options: TableOptions, wanted: str | None) -> Table:
    """`wanted` names a column that is expected, which helps to tell the header from a title."""
    kind = find_format(path)
    if kind == "parquet":
        table = _read_parquet(path)
    elif kind in WORKBOOKS:
        table = _read_workbook(path, kind, options, wanted)
    else:
        table = _read_delimited(path, options, wanted)
    if options.header_row and not table.header_is_given:
        raise ValueError(f"{path} is {table.notes[0]}, which has its header in a fixed place; leave out --header-row")
    table.options = options
    return table
