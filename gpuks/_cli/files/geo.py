"""GEO's series matrices and data sets: a table between two marker lines, under lines that describe its samples."""

import csv
import re
from collections import defaultdict
from pathlib import Path

from gpuks._cli.files.cells import SEPARATOR
from gpuks._cli.files.recognition import refusal
from gpuks._cli.files.table import Table, TableOptions, build_table, tidy
from gpuks._cli.files.text import find_delimiter, lines_of, split_rows

_MARKER = re.compile(r'[ "]*!\w+_table_(begin|end)\b')


def is_geo(text: str) -> bool:
    return "_table_begin" in text and any(map(_MARKER.match, lines_of(text)))


def _describe_samples(path: Path, lines: list[str], delimiter: str) -> Table | None:
    """A sample sheet, with a column for each `!Sample_` line and for each key of the characteristics.

    A key need not be on the same line for every sample.
    """
    fields: dict[str, list[str]] = {}
    traits: dict[str, dict[int, str]] = defaultdict(dict)
    for line in lines:
        if not line.lstrip(' "').startswith("!Sample_"):
            continue
        name, *cells = map(tidy, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
        fields.setdefault(name := name.removeprefix("!Sample_"), cells)
        if name.startswith("characteristics"):
            channel = " (ch2)" if name.endswith("ch2") else ""
            for i, cell in enumerate(cells):
                for key, value in re.findall(r"([^:;]+):(.*?)(?=;[^:;]+:|$)", cell):
                    own = traits[key.strip() + channel]
                    own[i] = f"{own[i]}; {value.strip()}" if i in own else value.strip()
    if "geo_accession" not in fields:
        return None
    accessions = dict(enumerate(filter(None, fields.pop("geo_accession"))))
    others = {name: dict(enumerate(cells)) for name, cells in fields.items() if name not in traits}
    columns = {"geo_accession": accessions, **traits, **others}
    rows = [SEPARATOR.join(column.get(i, "") for column in columns.values()) for i in accessions]
    return Table(str(path), list(columns), rows, [i + 1 for i in accessions], 0, ["its !Sample lines"], unit="sample")


def read_geo(path: Path, text: str, fill_short_rows: bool) -> Table:
    lines = list(lines_of(text))
    markers = [(i, found[1]) for i, line in enumerate(lines) if (found := _MARKER.match(line))]
    if len(markers) > 2:
        raise refusal(path, "a GEO family file (SOFT) of several tables", "download the series matrix instead")
    if [kind for _, kind in markers] != ["begin", "end"]:
        raise ValueError(f"{path} is cut short: the GEO table that begins on line {markers[0][0] + 1} has no end line")
    (begin, _), (end, _) = markers
    body = "".join(lines[begin + 1 : end])
    delimiter = find_delimiter(body)
    rows = split_rows(path, "\n" * (begin + 1) + body, delimiter)
    table = build_table(str(path), rows, TableOptions(allow_missing=fill_short_rows))
    table.features_in_rows, table.annotation_columns = True, 1
    table.points_may_group = delimiter == ";"
    table.sample_sheet = _describe_samples(path, lines[:begin], delimiter)
    table.notes.insert(0, "GEO")
    return table
