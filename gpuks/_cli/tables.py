"""A table, given in consecutive parts, as text that is safe for spreadsheets and terminals, or as Parquet."""

import csv
import gzip
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gpuks._calls.results import shown
from gpuks._cli.files.recognition import optional

# From this many rows in its first part, a table repays the import of polars.
LONG_TABLE = 1 << 14
REMEMBERED_NAMES = 1 << 17
# The default, 9, takes several times as long for a file that is hardly smaller.
GZIP_LEVEL = 3


def as_text(name: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula."""
    runs = isinstance(name, str) and re.match(r"[\t\r]|\s*[-=+@]", name)
    return f"'{name}" if runs and not re.fullmatch(r"[-+]\d+(\.\d+)?", name) else name


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def parquet_library() -> Any:
    return optional("pyarrow.parquet", "files")


@contextmanager
def _open_text(path: Path | None) -> Iterator[IO[str]]:
    if path is None:
        yield sys.stdout
    elif path.suffix.lower() == ".gz":
        with gzip.open(path, "wt", GZIP_LEVEL, encoding="utf-8", newline="") as file:
            yield file
    else:
        with open(path, "w", encoding="utf-8", newline="") as file:
            yield file


def _by_pandas(
    frame: pd.DataFrame, file: IO[str], delimiter: str, cell: Callable[[Any], Any], header: list[str]
) -> None:
    safe, texts = frame.copy(), set(header)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.name == "category":
            # Each name is made safe once. A missing one has the code -1, which picks the None.
            names = np.fromiter([*map(cell, dtype.categories), None], object)
            safe.isetitem(j, names[frame.iloc[:, j].cat.codes])
            texts.update(names)
        elif dtype.kind == "O":
            safe.isetitem(j, frame.iloc[:, j].astype(object).map(cell))
            texts.update(safe.iloc[:, j])
    # Python's csv need not quote a carriage return unless its lines end in one, yet readers start a row there.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in str(text) for text in texts) else csv.QUOTE_MINIMAL
    safe.to_csv(file, sep=delimiter, header=header or False, index=False, lineterminator="\n", quoting=quoting)


def _suits_polars(frame: pd.DataFrame) -> bool:
    return all(
        dtype.name == "category" or (isinstance(dtype, np.dtype) and dtype.char in "?bBhHiIlLqQd")
        for dtype in frame.dtypes
    )


def _by_polars(frame: pd.DataFrame, file: IO[str], delimiter: str, cell: Callable[[Any], Any]) -> None:
    """The same rows, but that a small number may be spelled otherwise, as 1e-7 for 1e-07."""
    import polars

    def series(column: pd.Series) -> Any:
        if column.dtype.name == "category":
            names = polars.Series([*map(str, map(cell, column.cat.categories.tolist())), None], dtype=polars.String)
            return names.gather(column.cat.codes.to_numpy())
        if column.dtype == bool:
            return polars.Series(["False", "True"]).gather(column.to_numpy().view(np.uint8))
        return polars.Series(column.to_numpy(), nan_to_null=True)

    columns = {str(j): series(frame.iloc[:, j]) for j in range(frame.shape[1])}
    file.write(polars.DataFrame(columns).write_csv(separator=delimiter, include_header=False))


def _write_text(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    delimiter = "\t" if path is not None and ".tsv" in (suffix.lower() for suffix in path.suffixes[-2:]) else ","
    with _open_text(path) as file:
        is_terminal, is_long = file.isatty(), False

        @lru_cache(REMEMBERED_NAMES, typed=True)
        def cell(value: Any) -> Any:
            return as_text(shown(value) if is_terminal and isinstance(value, str) else value)

        for i, frame in enumerate(frames):
            header = [str(cell(name)) for name in frame.columns] if i == 0 else []
            is_long = is_long or (i == 0 and len(frame) >= LONG_TABLE and find_spec("polars") is not None)
            if not (is_long and _suits_polars(frame)):
                _by_pandas(frame, file, delimiter, cell, header)
                continue
            if header:
                _by_pandas(frame[:0], file, delimiter, cell, header)
            _by_polars(frame, file, delimiter, cell)


def _arrow_column(column: pd.Series) -> Any:
    """Names of mixed or unusual types become text, as they are in a text table."""
    import pyarrow

    if column.dtype.name == "category":
        names, codes = pd.Series(column.cat.categories.to_numpy()), column.cat.codes.to_numpy()
        return pyarrow.DictionaryArray.from_arrays(pyarrow.array(codes, mask=codes < 0), _arrow_column(names))
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return pyarrow.array(column.map(str, na_action="ignore"), pyarrow.string(), from_pandas=True)
    return pyarrow.array(column, from_pandas=True)


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    parquet, writer = parquet_library(), None
    import pyarrow

    with open(path, "wb") as file, ExitStack() as stack:
        for frame in frames:
            table = pyarrow.table({name: _arrow_column(column) for name, column in frame.items()})
            if writer is None:
                # A dictionary of floats is nearly as long as they are, and slow to make.
                repeating = [name for name, dtype in frame.dtypes.items() if dtype.kind != "f"]
                writer = stack.enter_context(parquet.ParquetWriter(file, table.schema, use_dictionary=repeating))
            writer.write_table(table)


def write_frames(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    """In the format that the name asks for, and to standard output if there is no path."""
    if path is not None and is_parquet(path):
        _write_parquet(frames, path)
    else:
        _write_text(frames, path)
