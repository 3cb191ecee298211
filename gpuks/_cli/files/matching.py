"""Pairs the samples of the data with the rows of a sample sheet, and checks the labels that result."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuks._cli.files.cells import MISSING_LABELS
from gpuks._cli.files.sheets import Sheet
from gpuks._cli.files.table import listed


class Names(NamedTuple):
    """Names in the data that may be those of its samples."""

    names: list[str]
    where: str
    features_in_rows: bool = False


def counts_rows(names: list[str]) -> bool:
    """Whether these are just 0, 1, 2, ... or 1, 2, 3, ..."""
    return names[:1] in (["0"], ["1"]) and all(name == str(i) for i, name in enumerate(names, int(names[0])))


def find_names(candidates: list[Names], sheet: Sheet) -> tuple[Names, str, list[str]] | None:
    """The names in the data and the column of the sheet that have the most in common, if any do.

    Names go before numbers, and two plain row counts say nothing that position does not.
    """
    best, most = None, (False, 0.0)
    for candidate in candidates:
        own = set(candidate.names) - {""}
        for column, names in sheet.names:
            shared = own.intersection(names)
            if shared and not (counts_rows(candidate.names) and counts_rows(names)):
                # If rows and header match equally well, as numbers can, samples are in rows.
                score = (not all(map(str.isdigit, shared)), len(shared) - 0.5 * candidate.features_in_rows)
                if score > most:
                    best, most = (candidate, column, names), score
    return best


def refuse_unrelated(candidates: list[Names], sheet: Sheet, source: str) -> None:
    """Where both sides name their samples, and no name is shared, position must not decide."""
    theirs = [names for _, names in sheet.names if not counts_rows(names)]
    own = [candidate for candidate in candidates if not counts_rows(candidate.names)]
    if theirs and own:
        shown = "; ".join(f"{candidate.where} has {listed(candidate.names, 3)}" for candidate in own[:3])
        raise ValueError(f"no sample name in {sheet.source} ({listed(theirs[0], 3)}) is in {source}, where {shown}")


def _refuse_repeats(names: list[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{source} repeats sample names: {listed(repeated)}; each sample must appear once")


def _folded(text: str) -> str:
    return re.sub(r"\s+", "", text).casefold()


def labels_by_name(samples: list[str], source: str, names: list[str], sheet: Sheet, allow_missing: bool) -> list[str]:
    """A label for each sample; "" for one that the sheet lacks, if that is allowed."""
    _refuse_repeats(samples, source)
    _refuse_repeats(names, sheet.source)
    label_of = {name: label for name, label in zip(names, sheet.labels, strict=True) if name}
    known = set(samples)
    unlabelled, unused = (
        [name for name in samples if name not in label_of],
        [name for name in label_of if name not in known],
    )
    if unlabelled:
        message = f"samples of {source} that are not in {sheet.source}: {listed(unlabelled)}"
        if not allow_missing:
            spare = f" (it has, unmatched, {listed(unused)})" if unused else ""
            raise ValueError(f"{message}{spare}; correct the names, or pass --nan-policy omit to leave them out")
        warnings.warn(f"left out {message}", stacklevel=1)
    if unused:
        warnings.warn(f"samples of {sheet.source} that are not in {source}: {listed(unused)}", stacklevel=1)
    return [label_of.get(name, "") for name in samples]


def warn_of_alike(labels: list[str], key: Callable[[str], Any] = _folded, how: str = "case or spacing") -> bool:
    """Point out distinct labels that are probably one group. Returns whether there are any."""
    alike = defaultdict(list)
    for label in labels:
        alike[key(label)].append(label)
    for spellings in alike.values():
        if len(spellings) > 1:
            warnings.warn(
                f"the labels {listed(spellings)} differ only in {how}, and are kept as separate groups",
                stacklevel=1,
            )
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
