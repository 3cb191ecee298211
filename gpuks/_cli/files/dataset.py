"""What the command line works on, and what it was asked to read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpuks._cli.files.formats import Reading
from gpuks._cli.files.sheets import Sheet


@dataclass(frozen=True)
class Request:
    data: Path
    labels: Path | None = None
    label_column: str | None = None
    features_in_rows: bool = False
    id_column: str | None = None
    ignored: tuple[str, ...] = ()
    layer: str | None = None
    use_raw: bool = False
    allow_missing: bool = False
    reading: Reading = field(default_factory=Reading)
    label_sheet: str | None = None

    @property
    def sheet_reading(self) -> Reading:
        """The sample sheet is a file of its own, with its own delimiter and header."""
        return Reading(self.reading.encoding, sheet=self.label_sheet)


@dataclass(frozen=True)
class Dataset:
    X: Any  # samples by features
    labels: Any
    feature_names: list[Any]
    sample_names: list[str] | None
    # How the files were read, and what was set aside.
    report: list[str]


def labels_by_position(sheet: Sheet, source: str, shape: tuple[int, int], features_in_rows: bool) -> list[str]:
    """`shape` is samples by features."""
    count = len(sheet.labels)
    if count != shape[0]:
        hint = (
            "; if features are in rows, pass --features-in-rows" if count == shape[1] and not features_in_rows else ""
        )
        raise ValueError(
            f"{source} has {shape[0]:,} samples, but there are {count:,} labels in {sheet.description}{hint}"
        )
    return sheet.labels
