"""Pairs the samples of the data with the rows of a sample sheet, and checks the labels that result."""

import re
import shlex
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpuks._cli.files.cells import MISSING_LABELS, WORD, find_decimal_mark, parse_cells
from gpuks._cli.files.dataset import Request
from gpuks._cli.files.sheets import JUDGED_ROWS, Sheet
from gpuks._cli.files.table import listed

# Where a name may begin or end within a longer one: anywhere but between two letters or two digits.
_EDGE = re.compile(r"(?!(?<=\d)\d|(?<=[^\W\d_])[^\W\d_])")


class Names(NamedTuple):
    """Names in the data that may be those of its samples."""

    names: list[str]
    where: str
    column: int | None = None  # of a table; None for its header, and for a matrix


class Match(NamedTuple):
    own: Names
    # The sheet's column that has the same names.
    title: str
    names: list[str]  # as the data write them
    how: str = "name"


def counts_rows(names: list[str]) -> bool:
    """Whether these are just 0, 1, 2, ... or 1, 2, 3, ..."""
    return names[:1] in (["0"], ["1"]) and all(name == str(i) for i, name in enumerate(names, int(names[0])))


def _patterns(longer: list[str], names: list[str]) -> list[str]:
    """Each prefix and suffix, around a *, that comes with every one of these names that is part of a longer one."""
    known, lengths, found = set(names), set(map(len, names)) - {0}, defaultdict(set)
    for text in longer:
        edges = {edge.start() for edge in _EDGE.finditer(text)}
        for start, length in product(edges, lengths):
            if start + length in edges and (name := text[start : start + length]) in known:
                found[f"{text[:start]}*{text[start + length :]}"].add(name)
    seen = set().union(*found.values())
    # Numbers are parts of names by chance, so they must account for most.
    least = len(longer) / 2 if all(map(str.isdigit, seen)) else min(len(known), len(longer)) / 4
    return [pattern for pattern, own in found.items() if own == seen and len(own) > max(least, 1)]


def _find_affixed(candidates: list[Names], sheet: Sheet, given: str | None) -> Match | None:
    """Where the names on one side are those on the other, all with one prefix and suffix."""
    for own, (title, names) in product(candidates, (each for each in sheet.names if given or not counts_rows(each[1]))):
        found = [given] if given else _patterns(own.names[: None if own.column is None else JUDGED_ROWS], names)
        if found[1:]:
            advice = f"choose one, as in --sample-pattern={shlex.quote(found[0])}"
            raise ValueError(f"{own.where} has the samples' names in several forms: {listed(found, 12)}; {advice}")
        if found:
            names = [name and found[0].replace("*", name) for name in names]
        elif len(found := _patterns(names[:JUDGED_ROWS], own.names)) == 1 and not counts_rows(own.names):
            names = [name.removeprefix(found[0].split("*")[0]).removesuffix(found[0].split("*")[-1]) for name in names]
        if found and set(names).intersection(filter(None, own.names)):
            return Match(own, title, names, f"name within {found[0]!r}")
    return None


def find_names(candidates: list[Names], sheet: Sheet, pattern: str | None = None) -> Match | None:
    """The names in the data and the column of the sheet that have the most in common, if any do.

    Names go before numbers, and two plain row counts say nothing that position does not.
    """
    best, most = None, (False, 0, False, False)
    for candidate, (column, names) in product(candidates, sheet.names if pattern is None else ()):
        own = set(candidate.names) - {""}
        if (shared := own.intersection(names)) and not (counts_rows(candidate.names) and counts_rows(names)):
            # Numbers may match both rows and header. Then the side with none left over wins, or else the rows.
            score = (not all(map(str.isdigit, shared)), len(shared), shared == own, candidate.column is not None)
            if score > most:
                best, most = Match(candidate, column, names), score
    return best or _find_affixed(candidates, sheet, pattern)


def refuse_unrelated(candidates: list[Names], sheet: Sheet, source: str) -> None:
    """Where both sides name their samples, and no name is shared, position must not decide."""
    theirs = [names for _, names in sheet.names if not counts_rows(names)]
    own = [candidate for candidate in candidates if not counts_rows(candidate.names)]
    if theirs and own:
        # Names that contain one of the sheet's are likely to be the samples, and are shown first.
        ordered = (sorted(each.names, key=lambda name: not any(part in name for part in theirs[0][:3])) for each in own)
        shown = "; ".join(f"{each.where} has {listed(names, 4)}" for each, names in zip(own[:3], ordered, strict=False))
        raise ValueError(
            f"no sample name in {sheet.source} ({listed(theirs[0], 3)}) is in {source}, where {shown}; write the names "
            "alike in both, or if the data's are longer, say how with --sample-pattern, as in 'raw/*.bam'"
        )


def _refuse_repeats(names: list[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{source} repeats sample names: {listed(repeated)}; each sample must appear once")


def _folded(text: str) -> str:
    return re.sub(r"\s+", "", text).casefold()


def bare(name: str) -> str:
    """Without what typing and R change in a name: case, punctuation, leading zeros and an X before a digit."""
    return re.sub(r"^x(?=\d)|(?<!\d)0+(?=\d)|[\W_]", "", name.casefold())


def by_name(samples: list[str], source: str, names: list[str], sheet: Sheet, allow_missing: bool) -> list[list[str]]:
    """The sheet's columns in the order of the samples, with "" for one that the sheet lacks, if that is allowed."""
    _refuse_repeats(samples, source)
    _refuse_repeats(names, sheet.source)
    row_of = {name: row for row, name in enumerate(names) if name}
    known = set(samples)
    unlabelled = [name for name in samples if name not in row_of]
    unused = [name for name in row_of if name not in known]
    if unlabelled:
        message = f"samples of {source} that are not in {sheet.source}: {listed(unlabelled)}"
        if not allow_missing:
            spare = f" (it has, unmatched, {listed(unused)})" if unused else ""
            raise ValueError(f"{message}{spare}; correct the names, or pass --nan-policy omit to leave them out")
        warnings.warn(f"left out {message}", stacklevel=1)
    if unused:
        warnings.warn(f"samples of {sheet.source} that are not in {source}: {listed(unused)}", stacklevel=1)
    return [[column[row_of[name]] if name in row_of else "" for name in samples] for column in sheet.columns]


def by_position(sheet: Sheet, source: str, shape: tuple[int, int], features_in_rows: bool) -> list[list[str]]:
    """The sheet's columns as they are. `shape` is samples by features."""
    if sheet.size == shape[0]:
        return sheet.columns
    if sheet.doubtful_header is not None and sheet.size + 1 == shape[0]:
        message = f"the first line of {sheet.source}, {sheet.doubtful_header!r}, is taken as a label"
        warnings.warn(f"{message} and not as a header, since there are {shape[0]:,} samples", stacklevel=1)
        sheet.description = sheet.source
        return [[sheet.doubtful_header, *sheet.columns[0]]]
    hint = ""
    if sheet.size == shape[1] and not features_in_rows:
        hint = "; if features are in rows, pass --features-in-rows"
    elif sheet.size < shape[0] and features_in_rows:
        hint = "; name the samples in both files, or set other columns aside with --id-column or --ignore-column"
    raise ValueError(
        f"{source} has {shape[0]:,} samples, but there are {sheet.size:,} labels in {sheet.description}{hint}"
    )


def warn_of_alike(labels: list[str], key: Callable[[str], Any] = _folded, how: str = "case or spacing") -> bool:
    """Point out distinct labels that are probably one group. Returns whether there are any."""
    alike = defaultdict(list)
    for label in labels:
        alike[key(label)].append(label)
    for spellings in alike.values():
        if len(spellings) > 1:
            message = f"the labels {listed(spellings)} differ only in {how}, and are kept as separate groups"
            warnings.warn(message, stacklevel=1)
    return len(alike) < len(labels)


def _number(text: str) -> float:
    value = int(text) if text.lstrip("+-").isdigit() else float(text)
    return int(value) if value % 1 == 0 else value


def typed_labels(texts: list[str]) -> list[Any]:
    """None for a missing label, and numbers if all are distinct numbers."""
    distinct = [text for text in dict.fromkeys(texts) if text.lower() not in MISSING_LABELS]
    value_of: dict[str, Any] = {text: text for text in distinct}
    if not all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) for text in distinct):
        warn_of_alike(distinct)
    elif not warn_of_alike(distinct, _number, "how the number is written"):
        value_of = {text: _number(text) for text in distinct}
    return [value_of.get(text) for text in texts]


def _target_values(texts: list[str], decimal: str | None, source: str) -> list[Any]:
    def locate(row: int, _: int = 0) -> str:
        return f"{source}, the target of sample {row + 1}"

    numbers = parse_cells(texts, decimal or find_decimal_mark(texts, False, locate))
    for row in np.flatnonzero(numbers.kinds >= WORD)[:1].tolist():
        raise ValueError(f"{locate(row)}: {texts[row]!r} is not a number; if these are groups, leave out --continuous")
    return [value if value == value else None for value in numbers.values.tolist()]


def typed_columns(columns: list[list[str]], request: Request) -> list[list[Any]]:
    """The labels or the target, and then the further columns."""
    if not request.continuous:
        return list(map(typed_labels, columns))
    return [_target_values(columns[0], request.options.decimal, str(request.labels or request.data))]
