"""Weka's ARFF, read by SciPy."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuks._cli.files.cells import SEPARATOR
from gpuks._cli.files.recognition import reading_as
from gpuks._cli.files.table import Table, tidy
from gpuks._cli.files.text import lines_of


def _content(text: str) -> Iterator[str]:
    """The lines that are neither empty nor comments."""
    return (line for line in map(str.strip, lines_of(text)) if line and not line.startswith("%"))


def is_arff(text: str) -> bool:
    return next(_content(text), "").lower().startswith("@relation")


def _cell_text(value: Any) -> str:
    text = value.decode() if isinstance(value, bytes) else str(value)
    text = text.removesuffix(".0") if isinstance(value, float) else text
    return "" if text == "?" else tidy(re.sub(r"&#(\d+);", lambda code: chr(int(code[1])), text))


def read_arff(path: Path, text: str) -> Table:
    from scipy.io import arff

    # SciPy holds nominal values as ASCII.
    lines = [line.encode("ascii", "xmlcharrefreplace").decode() for line in _content(text)]
    with reading_as(path, "ARFF", "correct it, or save it as CSV"):
        if any(line.startswith("{") for line in lines):
            raise ValueError("its rows are sparse")
        records, description = arff.loadarff(io.StringIO("\n".join(lines)))
        # SciPy drops the cells that a row has too many.
        for row, line in enumerate(lines[len(lines) - len(records) :], 1):
            if re.sub(r"""'[^']*'|"[^"]*"|,+$""", "", line).count(",") >= len(description.names()):
                raise ValueError(f"row {row} has more values than there are attributes")
    header = [_cell_text(name).strip("'\"") for name in description.names()]
    rows = [SEPARATOR.join(map(_cell_text, record.tolist())) for record in records]
    return Table(str(path), header, rows, list(range(1, len(rows) + 1)), 0, ["ARFF"], unit="row")
