"""From the text of cells to numbers, whichever way they are written."""

import re
from array import array
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

# Joins the cells of a row, so that a table takes little more memory than its file.
SEPARATOR = "\0"
# What a cell turned out to be. A near-number, such as "<0.5" or "$3", is a word that cannot be a name.
NUMBER, MISSING, WORD, NEAR_NUMBER = range(4)

MISSING_LABELS = frozenset(["", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#na", "#nv", "\\n", "."])
# As labels, these may well be real: a treatment of "none", a status of "-", a cell type of "?".
MISSING_NUMBERS = MISSING_LABELS | {"?", "none", "nil", "missing", "-", "--", "---", "\u2013", "\u2014"}
_COMMON_MISSING = dict.fromkeys(["", "NA", "N/A", "#N/A", "null", "NULL", "None"], "nan")
_TRUTH = {"true": 1.0, "false": 0.0}
# Several marks must separate thousands, so that dates like 01.03.2024 and lists like 3,4,5 are words.
_DIGITS = r"(\d+([.,\s]\d{3})*([.,]\d*)?|[.,]\d+)"
_NEAR_NUMBER = re.compile(
    rf"[<>=~\u2264\u2265(']*\s*[-+]?[$\u20ac\u00a3\u00a5]?\s*[-+]?{_DIGITS}\s*(e[-+]?\d+)?\s*[-)*%$\u20ac\u00a3\u00a5]?"
)


class Numbers(NamedTuple):
    values: np.ndarray  # float64, NaN where the kind is not NUMBER
    kinds: np.ndarray


def _grouped(mark: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def _cell_pattern(body: str) -> re.Pattern[str]:
    """Matches a whole cell, in text that has a separator at each end."""
    return re.compile(rf"\0\s*([-+\u2212]?(?:{body}))\s*(?=\0)")


def _certain(decimal: str, other: str) -> re.Pattern[str]:
    """Cells that make sense only if this is the decimal mark."""
    fraction = rf"[{decimal}]\d+(?:[eE][-+]?\d+)?"
    plain = rf"(?!{_grouped(decimal)}\s*\0)\d*{fraction}"
    spaced = _grouped(other + r"\s")
    return _cell_pattern(rf"{plain}|{spaced}{fraction}|{_grouped(other)}[{other}]\d{{3}}")


def find_decimal_mark(rows: list[str], points_may_group: bool, locate: Callable[[int, int], str]) -> str:
    """The mark that the cells show. One like "1,234" shows neither, and alone is an error."""
    text = SEPARATOR.join(["", *rows, ""])
    shown = {mark: sum(1 for _ in islice(_certain(mark, other).finditer(text), 1000)) for mark, other in (".,", ",.")}
    if any(shown.values()):
        return max(shown, key=lambda mark: shown[mark])
    if doubtful := _cell_pattern(_grouped(",." if points_may_group else ",")).search(text):
        row, column = divmod(text.count(SEPARATOR, 0, doubtful.start()), rows[0].count(SEPARATOR) + 1)
        raise ValueError(
            f"{locate(row, column)}: {doubtful[1]!r} may have a decimal mark or a thousands separator; "
            "say which is the decimal mark with --decimal . or --decimal ,"
        )
    return "."


def _read_slowly(cell: str, decimal: str, missing_words: Collection[str]) -> tuple[float, int]:
    cell = cell.strip().strip("\u200b\ufeff").lower().replace("\u2212", "-")
    if cell in MISSING_NUMBERS or cell in missing_words:
        return np.nan, MISSING
    if cell in _TRUTH:
        return _TRUTH[cell], NUMBER
    if cell[0].isalpha():
        return np.nan, WORD
    grouping = r"\s'\u2019" + ("," if decimal == "." else ".")
    number = rf"[-+]?(?:{_grouped(grouping)}|\d+|(?=[{decimal}]\d))(?:[{decimal}]\d*)?(?:e[-+]?\d+)?"
    if re.fullmatch(number, cell):
        return float(re.sub(f"[{grouping}]", "", cell).replace(",", ".")), NUMBER
    return np.nan, NEAR_NUMBER if _NEAR_NUMBER.fullmatch(cell) else WORD


def parse_cells(cells: Iterable[str], decimal: str, missing_words: Collection[str] = ()) -> Numbers:
    """Flat arrays. The items may be single cells or joined rows."""
    text = SEPARATOR.join(cells)
    # Python's float would read 1_2 as 12, and with decimal commas, 1.234 as a fraction.
    plain = text.replace("_", "?")
    plain = plain if decimal == "." else plain.replace(".", "?").replace(",", ".")
    parts, values, failed = plain.split(SEPARATOR), array("d"), []
    floats = map(float, map(_COMMON_MISSING.get, parts, parts))
    while len(values) < len(parts):
        try:
            values.extend(floats)
        except ValueError:
            failed.append(len(values))
            values.append(0.0)
    out = np.array(values)
    kinds = np.where(out == out, NUMBER, MISSING).astype(np.int8)
    if failed:
        originals = parts if plain == text else text.split(SEPARATOR)
        for i in failed:
            out[i], kinds[i] = _read_slowly(originals[i], decimal, missing_words)
    return Numbers(out, kinds)
