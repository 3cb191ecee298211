"""A table of text cells: finds its header among title rows, and remembers where each cell came from."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, chain, islice, zip_longest

import numpy as np

from gpuks._cli.files import limits
from gpuks._cli.files.cells import NUMBER, SEPARATOR, WORD, Numbers, find_decimal_mark, parse_cells

Row = tuple[int, list[str]]
# The header is looked for among this many rows.
HEAD_ROWS = 200
TITLE_ROWS = 5
CELLS_AT_ONCE = 1 << 18


def tidy(text: str) -> str:
    """Without stray spaces, and with accents composed as most systems write them."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.strip().strip("\u200b\ufeff").strip())


def listed(names: Iterable[object], most: int = 6, width: int = 60) -> str:
    names = list(names)
    shown = (text if len(text) <= width else f"{text[:28]}...{text[-28:]}" for text in map(repr, names[:most]))
    return ", ".join(shown) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _stacked(above: list[str], names: list[str]) -> list[str]:
    """A name that is lacking or repeats gets the one above it, which spans the blanks to its right."""
    counts, spans = Counter(filter(None, names)), accumulate(above, lambda left, name: name or left, initial="")
    columns = zip_longest(names, above, islice(spans, 1, None), fillvalue="")
    return [tidy(f"{span} {name}" if counts[name] > 1 else name or over) for name, over, span in columns][: len(names)]


@dataclass(frozen=True)
class TableOptions:
    """What the user has said about how to read a table."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    allow_missing: bool = False
    header_row: int | None = None  # its line, or 0 if there is none
    missing_words: frozenset[str] = frozenset()  # the user's own, in lower case


@dataclass
class Table:
    source: str
    header: list[str]  # "" for a column without a name
    rows: list[str]  # cells joined by SEPARATOR
    lines: list[int]
    header_line: int | None  # None if the file has no header
    notes: list[str] = field(default_factory=list)
    options: TableOptions = TableOptions()
    points_may_group: bool = False
    # What the format itself says: that features are in rows, and how many leading columns and rows hold none.
    features_in_rows: bool = False
    annotation_columns: int = 0
    annotation_rows: int = 0
    # What `lines` count.
    unit: str = "line"
    # What the file says about its samples, apart from the table.
    sample_sheet: "Table | None" = None
    # Whether a flag or the file's structure shows the header, and the rows above it that it was preferred to, by line.
    header_is_given: bool = False
    above: dict[int, list[str]] = field(default_factory=dict)

    def clean(self, cell: str) -> str:
        return "" if self.options.missing_words and tidy(cell).lower() in self.options.missing_words else tidy(cell)

    def text(self, column: int) -> list[str]:
        return [self.clean(row.split(SEPARATOR, column + 1)[column]) for row in self.rows]

    def row_text(self, row: int) -> list[str]:
        return list(map(self.clean, self.rows[row].split(SEPARATOR)))

    def kinds(self, row: int) -> np.ndarray:
        return parse_cells(self.row_text(row), ".").kinds

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def locate(self, row: int, column: int) -> str:
        name = f" ({self.header[column]!r})" if self.header[column] else ""
        return f"{self.source}, {self.unit} {self.lines[row]}, column {column + 1}{name}"

    def find_column(self, name: str) -> int | None:
        """By its exact name, or else whatever the case."""
        for fold in (str, str.casefold):
            found = [j for j, own in enumerate(self.header) if fold(own) == fold(tidy(name))]
            if len(found) > 1:
                raise ValueError(f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}")
            if found:
                return found[0]
        return None

    def numbered(self, name: str) -> int | None:
        """The column with this number, counted from 1."""
        return int(name) - 1 if name.isdecimal() and 0 < int(name) <= len(self.header) else None

    def column(self, name: str) -> int:
        """By its name, or else its number."""
        for found in (self.find_column(name), self.numbered(name)):
            if found is not None:
                return found
        has = listed(self.header, 12) if any(self.header) else f"{len(self.header):,} without names, numbered from 1"
        raise ValueError(f"{self.source} has no column {name!r}; it has {has}")

    def _find_decimal_mark(self, columns: list[int]) -> str:
        if not columns or not (self.points_may_group or any("," in row for row in self.rows)):
            return "."
        rows = self.rows
        if len(columns) < len(self.header):
            rows = [SEPARATOR.join(map(row.split(SEPARATOR).__getitem__, columns)) for row in rows]
        return find_decimal_mark(rows, self.points_may_group, lambda row, place: self.locate(row, columns[place]))

    def numbers(self, measured: list[int]) -> Numbers:
        """Every cell as a number, if it is one. Both arrays are (rows, columns).

        Only the columns that may be `measured` have a say in how numbers are written.
        """
        decimal = self.options.decimal or self._find_decimal_mark(measured)
        if decimal == ",":
            self.notes.append("decimal commas")
        shape = len(self.lines), len(self.header)
        out, step = Numbers(np.empty(shape), np.empty(shape, np.int8)), CELLS_AT_ONCE // shape[1] + 1
        for top in range(0, shape[0], step):
            parts = parse_cells(self.rows[top : top + step], decimal, self.options.missing_words)
            for whole, part in zip(out, parts, strict=True):
                whole[top : top + step] = part.reshape(-1, shape[1])
        return out

    def prepend(self, rows: dict[int, list[str]]) -> None:
        self.rows[:0], self.lines[:0] = map(SEPARATOR.join, rows.values()), rows

    def move_header(self, line: int, stacked: bool = False) -> None:
        """To another line, above it or below. If `stacked`, the present one completes its names."""
        self.prepend(self.above | {self.header_line or 0: self.header})
        start = self.lines.index(line)
        self.above, names = {self.lines[row]: self.row_text(row) for row in range(start)}, self.row_text(start)
        self.header = _stacked(self.header, names) if stacked else names
        self.header_line, self.header_is_given = line, True
        del self.rows[: start + 1], self.lines[: start + 1]

    def demote_header(self) -> None:
        """What was taken for the header is the first row."""
        self.prepend({self.header_line or 0: self.header})
        self.header, self.header_line = [""] * len(self.header), None
        self.notes.append("no header")


def count_numbers(cells: list[str]) -> int:
    return max(int((parse_cells(cells, mark).kinds == NUMBER).sum()) for mark in ".,")


def _used_width(cells: list[str]) -> int:
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip()), 0)


def _find_list_header(head: list[Row]) -> int:
    """In one column, a title shows only by a # or a gap after it. Unlike labels, neither it nor the header recurs."""
    counts, start = Counter(cells[0] for _, cells in head), 0
    for i in range(1, len(head)):
        (line, title), (next_line, header) = head[i - 1], head[i]
        if counts[title[0]] > 1 or i > TITLE_ROWS:
            break
        if title[0].startswith("#") or (next_line > line + 1 and counts[header[0]] == 1):
            start = i
    return start


def _find_header(head: list[Row], wanted: str | None) -> int:
    """The first row that is as full as the table, and not a title with a better header under it."""
    widths = [_used_width(cells) for _, cells in head]
    counts = Counter(widths[len(widths) // 3 :])
    usual = max(counts, key=lambda width: (counts[width], width))
    if usual == 1:
        return _find_list_header(head)
    margin = min(next(j for j, cell in enumerate(cells) if cell.strip()) for _, cells in head)
    for i, (_, cells) in enumerate(head[:-1]):
        names, below = [tidy(cell) for cell in cells[margin:]], head[i + 1][1]
        filled = sum(map(bool, names))
        if usual - margin > 1 and filled == 1 and widths[i] < usual and names != [wanted]:
            continue
        if names[:1] and names[0].startswith("#") and widths[i] != usual:
            continue
        if wanted in names or widths[i] >= usual:
            return i
        is_title = widths[i + 1] > widths[i] and count_numbers(below) == 0
        if 2 * filled > usual - margin and not is_title:
            return i
    return 0


def _pass_comments(table: Table, wanted: str | None) -> None:
    """Lines with a # that are as wide as the table are comments if a header follows them, and else begin with it."""
    row = next((row for row, text in enumerate(table.rows[:-1][:HEAD_ROWS]) if not text.startswith("#")), None)
    if row is None or not table.header[0].startswith("#"):
        return
    names, comments = table.row_text(row), set(table.header).union(*map(table.row_text, range(row)))
    is_words = count_numbers(names) == 0 and len(set(names)) == len(names)
    over_numbers = ((table.kinds(row) == WORD) & (table.kinds(row + 1) == NUMBER)).any()
    if wanted in names[1:] or (is_words and (wanted == names[0] or (over_numbers and wanted not in comments))):
        table.move_header(table.lines[row])


def _wrong_length(table: Table, line: int, cells: list[str]) -> ValueError:
    advice = " (--nan-policy omit fills short lines, unless spaces separate the cells)"
    if len(cells) > len(table.header):
        advice = "" if count_numbers(cells) else f", or if it is the header of the data, pass --header-row {line}"
    return ValueError(
        f"{table.source}, line {line}: {len(cells):,} cell{'s' * (len(cells) > 1)} starting with {cells[0][:40]!r}, "
        f"but the header on line {table.header_line} has {len(table.header):,}; correct or remove that line{advice}"
    )


def build_table(source: str, rows: Iterable[Row], options: TableOptions, wanted: str | None = None) -> Table:
    """`wanted` is a column that the header is expected to have. Empty rows and columns are left out."""
    remaining = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(remaining, HEAD_ROWS + (options.header_row or 0)))
    if not head:
        raise ValueError(f"{source} is empty")
    if options.header_row not in (None, 0, *(lines := [line for line, _ in head])):
        raise ValueError(f"{source} has nothing on line {options.header_row}; --header-row counts empty lines too")
    start = lines.index(options.header_row) if options.header_row else _find_header(head, wanted)
    header_line, cells = head[start]
    table = Table(source, list(map(tidy, cells)), [], [], header_line, header_is_given=bool(options.header_row))
    if options.header_row and start and wanted in head[start - 1][1]:
        table.header = _stacked(head[start - 1][1], table.header)

    used = _used_width(cells)
    body = [cells for _, cells in head[start + 1 :] if not cells[0].startswith("#")]
    longer = [row for row in body if len(row) == len(cells) + 1]
    if options.header_row != 0 and 2 * len(longer) > len(body) and any(row[-1].strip() for row in longer):
        table.header.insert(0, "")  # R writes no name above its row names
        used += 1
    width = max(used, *(min(_used_width(row), len(table.header)) for row in body), 1)
    del table.header[width:]
    n_filled = 0
    for line, cells in chain(head[start + 1 :], remaining):
        if len(cells) < width or (len(cells) > width and _used_width(cells) > width):
            if cells[0].startswith("#"):
                table.notes.append(f"comment on line {line} skipped")
                continue
            if len(cells) > width or not options.allow_missing:
                raise _wrong_length(table, line, cells)
            cells, n_filled = cells + [""] * (width - len(cells)), n_filled + 1
        table.rows.append(SEPARATOR.join(cells[:width]))
        table.lines.append(line)
        if len(table.rows) * width > limits.MAX_CELLS:
            raise limits.too_large(source, "the table", limits.MAX_CELLS, "cells")
    if n_filled:
        table.notes.append(f"short lines filled with missing cells: {n_filled:,}")
    if options.header_row == 0:
        table.demote_header()
    elif not options.header_row:
        _pass_comments(table, wanted)
    if start or table.above:
        table.notes.insert(0, f"title lines before line {table.header_line or header_line} skipped")
    return table
