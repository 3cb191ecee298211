"""A table, given in consecutive parts, as text that is safe for spreadsheets and terminals, or as Parquet."""

import csv
import gzip
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gpuks._calls.results import shown
from gpuks._cli.files.recognition import optional

# From this many rows in its first part, a table repays the import of polars.
LONG_TABLE = 1 << 14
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


class _Names:
    """Converts a column's categories once, as long as the parts share them."""

    def __init__(self, convert: Callable[[pd.Index], Any]) -> None:
        self._convert, self._last = convert, dict[Any, tuple[pd.Index, Any]]()

    def of(self, column: pd.Series) -> Any:
        categories = column.cat.categories
        if column.name not in self._last or self._last[column.name][0] is not categories:
            self._last[column.name] = categories, self._convert(categories)
        return self._last[column.name][1]


def _made_ahead(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Each part is made while the one before it is written."""
    parts = iter(frames)

    def make() -> pd.DataFrame | None:
        return next(parts, None)

    with ThreadPoolExecutor(1) as pool:
        frame = make()
        while frame is not None:
            coming = pool.submit(make)
            yield frame
            frame = coming.result()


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


def _polars_names(categories: pd.Index, cell: Callable[[Any], Any]) -> Any:
    """A missing name has the code -1, which picks the None."""
    import polars

    return polars.Series([*map(str, map(cell, categories.tolist())), None], dtype=polars.String)


def _by_polars(frame: pd.DataFrame, file: IO[str], delimiter: str, names: _Names) -> None:
    """The same rows, but that a small number may be spelled otherwise, as 1e-7 for 1e-07."""
    import polars

    def series(column: pd.Series) -> Any:
        if column.dtype.name == "category":
            return names.of(column).gather(column.cat.codes.to_numpy())
        if column.dtype == bool:
            return polars.Series(["False", "True"]).gather(column.to_numpy().view(np.uint8))
        return polars.Series(column.to_numpy(), nan_to_null=True)

    columns = {str(j): series(frame.iloc[:, j]) for j in range(frame.shape[1])}
    polars.DataFrame(columns).write_csv(content := io.BytesIO(), separator=delimiter, include_header=False)
    if isinstance(file, io.TextIOWrapper) and file is not sys.stdout:
        file.flush()
        file.buffer.write(content.getbuffer())
    else:
        file.write(content.getvalue().decode())


def _write_text(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    delimiter = "\t" if path is not None and ".tsv" in (suffix.lower() for suffix in path.suffixes[-2:]) else ","
    with _open_text(path) as file:
        is_terminal, is_long = file.isatty(), False

        def cell(value: Any) -> Any:
            return as_text(shown(value) if is_terminal and isinstance(value, str) else value)

        names = _Names(lambda categories: _polars_names(categories, cell))
        for i, frame in enumerate(frames):
            header = [str(cell(name)) for name in frame.columns] if i == 0 else []
            is_long = is_long or (i == 0 and len(frame) >= LONG_TABLE and find_spec("polars") is not None)
            if not (is_long and _suits_polars(frame)):
                _by_pandas(frame, file, delimiter, cell, header)
                continue
            if header:
                _by_pandas(frame[:0], file, delimiter, cell, header)
            _by_polars(frame, file, delimiter, names)


def _arrow_column(column: pd.Series) -> Any:
    """Names of mixed or unusual types become text, as they are in a text table."""
    import pyarrow

    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return pyarrow.array(column.map(str, na_action="ignore"), pyarrow.string(), from_pandas=True)
    return pyarrow.array(column, from_pandas=True)


def _arrow_table(frame: pd.DataFrame, names: _Names) -> Any:
    import pyarrow

    def array(column: pd.Series) -> Any:
        if column.dtype.name != "category":
            return _arrow_column(column)
        codes = column.cat.codes.to_numpy()
        return pyarrow.DictionaryArray.from_arrays(pyarrow.array(codes, mask=codes < 0), names.of(column))

    return pyarrow.table({name: array(column) for name, column in frame.items()})


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    parquet, writer = parquet_library(), None
    names = _Names(lambda categories: _arrow_column(pd.Series(categories.to_numpy())))
    with open(path, "wb") as file, ExitStack() as stack:
        for frame in frames:
            table = _arrow_table(frame, names)
            if writer is None:
                # A dictionary of floats is nearly as long as they are, and slow to make.
                repeating = [name for name, dtype in frame.dtypes.items() if dtype.kind != "f"]
                options = {
                    "use_dictionary": repeating,
                    "write_statistics": frame.columns.intersection(["group", "by"]).tolist(),
                }
                writer = stack.enter_context(parquet.ParquetWriter(file, table.schema, **options))
            writer.write_table(table)


def write_frames(frames: Iterable[pd.DataFrame], path: Path | None) -> None:
    """In the format that the name asks for, and to standard output if there is no path."""
    if path is not None and is_parquet(path):
        _write_parquet(_made_ahead(frames), path)
    else:
        _write_text(_made_ahead(frames), path)
