"""Labels from a file of their own: a sample sheet, a plain list, CLS or .npy."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gpuks._cli.files.cells import MISSING_LABELS
from gpuks._cli.files.dataset import Request
from gpuks._cli.files.formats import read_table
from gpuks._cli.files.recognition import TABLES, find_format, reading_as
from gpuks._cli.files.roles import is_identifier_name, is_index_name
from gpuks._cli.files.table import Table, count_numbers, listed
from gpuks._cli.files.text import read_text

# A column of names is judged by this many rows.
JUDGED_ROWS = 2000
_LABEL_TITLE = re.compile(r"(group|label|class|condition|target|type|status)e?s?", re.I)


@dataclass
class Sheet:
    source: str
    # The labels, and then the further columns.
    columns: list[list[str]]
    description: str
    # Columns that may hold the samples' names, by their own names.
    names: list[tuple[str, list[str]]] = field(default_factory=list)
    # The first line of a plain list, if it may as well be a label that occurs only once.
    doubtful_header: str | None = None

    @property
    def size(self) -> int:
        return len(self.columns[0])


def _read_cls(path: Path, encoding: str | None, continuous: bool) -> Sheet:
    lines = [line.strip() for line in read_text(path, encoding)[0].splitlines() if line.strip()]
    if lines and lines[0].lower().startswith("#numeric"):
        if not continuous:
            raise ValueError(f"{path} holds a continuous target; groups are needed, or screen --continuous")
        if sum(line.startswith("#") for line in lines) != 2:
            raise ValueError(f"{path} must hold one target: a line with # and its name, and then its values")
        return Sheet(str(path), [" ".join(lines[2:]).split()], f"{path} (CLS)")
    counts = lines[0].split() if lines else []
    if len(lines) < 2 or len(counts) != 3 or not all(count.isdigit() for count in counts):
        raise ValueError(f"{path}, line 1: a CLS file starts with its numbers of samples and classes, and a 1")
    named = lines[1].startswith("#")
    classes, labels = lines[1][1:].split() if named else [], " ".join(lines[1 + named :]).split()
    if len(labels) != int(counts[0]):
        raise ValueError(f"{path}, line 1: it declares {counts[0]} samples, but the file has {len(labels)} labels")
    used = list(dict.fromkeys(labels))
    if named and not set(used) <= set(classes):
        # Numbers from zero count the classes. Other tokens stand for them in their order of appearance.
        numbered = all(token.isdigit() and int(token) < len(classes) for token in used)
        if not numbered and len(used) != len(classes):
            raise ValueError(f"{path}, line 2: it names {len(classes)} classes, but the labels use {len(used)}")
        class_of = {token: classes[int(token) if numbered else i] for i, token in enumerate(used)}
        labels = [class_of[token] for token in labels]
    return Sheet(str(path), [labels], f"{path} (CLS)")


def _read_npy(path: Path) -> Sheet:
    with reading_as(path, "an array of labels"):
        labels = np.load(path, mmap_mode="r", allow_pickle=False).squeeze()
    if labels.ndim != 1:
        raise ValueError(f"{path} has shape {labels.shape}; labels must be one-dimensional")
    return Sheet(str(path), [labels.astype(str).tolist()], str(path))


def are_names(column_name: str, cells: list[str], position: int) -> bool:
    """Mostly distinct words, or whole numbers in a column that says or shows that they identify."""
    present = [cell for cell in cells if cell.lower() not in MISSING_LABELS]
    if 2 * len(set(present)) <= len(cells):
        return False
    if count_numbers(present) < len(present):
        return True
    return all(map(str.isdigit, present)) and (
        position == 0 or is_identifier_name(column_name) or is_index_name(column_name)
    )


def _has_header(table: Table, known_names: list[set[str]]) -> bool:
    """A header's cells are neither labels that come again nor the names of samples."""
    first, last = table.text(0), table.text(len(table.header) - 1)
    if len(table.header) == 1:
        return table.header[0] not in last and count_numbers([*table.header, *last]) <= len(last)
    name, recurs = table.header[0], table.header[-1] in last
    if is_identifier_name(name) or not name:
        return True
    if recurs:  # The data's names may have a prefix or suffix.
        return not any(name in own for known in known_names for own in known)
    return not any(name in known and not known.isdisjoint(first) for known in known_names)


def sheet_from_table(table: Table, request: Request, known_names: list[set[str]]) -> Sheet:
    label_column = request.label_column
    if label_column is None and not table.lines:
        return Sheet(table.source, [table.header], f"the one line of {table.source}")
    # A column that is chosen by its name shows that there is a header, and one chosen by its number does not.
    if (label_column is None or label_column.isdecimal()) and table.rows and not _has_header(table, known_names):
        table.demote_header()
    columns = [table.text(j) for j in range(len(table.header))]
    naming = [j for j, cells in enumerate(columns) if len(columns) > 1 and are_names(table.header[j], cells, j)]
    if label_column is not None:
        chosen = table.column(label_column)
    else:
        others = [j for j, cells in enumerate(columns) if j not in naming[: len(columns) - 1] and any(cells)]
        if len(others) != 1:
            raise ValueError(
                f"{table.source} has several columns; choose one of {listed(table.header, 12)} with --label-column"
            )
        (chosen,) = others
    title = table.header[chosen]
    called = f"column {title!r} of " if table.header_line is not None else ""
    is_doubtful = len(columns) == 1 and title and title != label_column and not _LABEL_TITLE.fullmatch(title)
    return Sheet(
        table.source,
        [columns[chosen], *(columns[table.column(name)] for name in request.further_columns)],
        f"{called}{table.source} ({', '.join(table.notes)})",
        [(table.header[j], columns[j]) for j in naming if j != chosen],
        title if is_doubtful else None,
    )


def read_sheet(path: Path, request: Request, known_names: list[set[str]]) -> Sheet:
    """`known_names` are sets of names in the data, which help to tell whether the sheet has a header."""
    kind, options, label_column = find_format(path), request.sheet_options, request.label_column
    if kind == "npy" or ".cls" in (suffix.lower() for suffix in path.suffixes):
        if request.further_columns:
            raise ValueError(f"{path} has no named columns; strata and subjects need a sample sheet with the labels")
        if label_column is not None:
            raise ValueError(f"{path} has no named columns; leave out --label-column")
        return _read_npy(path) if kind == "npy" else _read_cls(path, options.encoding, request.continuous)
    if kind not in TABLES:
        raise ValueError(f"{path} is not a table; labels in it are used by passing it as the data, with --label-column")
    table = read_table(path, options, label_column)
    if table.notes[0].endswith("spaces") and (label_column is None or table.find_column(label_column) is None):
        # A plain list of labels such as "B cell" only looks like two columns.
        first = table.text(0)
        if not are_names(table.header[0], first, 0):
            table = read_table(path, replace(options, delimiter=","), label_column)
    return sheet_from_table(table.sample_sheet or table, request, known_names)
