"""Writing results: safe for spreadsheets and terminals, never half a file, and never over an input."""

import gzip
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from gpuks._atomic import replacing

STANDARD_OUTPUT = "-"
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_NOT_TEXT = (".xlsx", ".xls", ".parquet", ".h5ad", ".npy", ".zip", ".bz2", ".xz", *PLOT_SUFFIXES)


def as_text(name: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula."""
    runs = isinstance(name, str) and re.match(r"[\t\r]|\s*[-=+@]", name)
    return f"'{name}" if runs and not re.fullmatch(r"[-+]\d+(\.\d+)?", name) else name


def printable(text: str) -> str:
    """Without the control characters by which a name could drive a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def _is_stream(path: Path) -> bool:
    """A device or pipe, which cannot be replaced by renaming."""
    return path.exists() and not path.is_file()


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_outputs(outputs: dict[str, str | None], inputs: Iterable[Path | None]) -> None:
    """Before any work is done. `outputs` are by flag."""
    taken = [(path, "an input") for path in inputs if path is not None]
    if list(outputs.values()).count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one output can go to standard output")
    for flag, name in outputs.items():
        if name is None or (name == STANDARD_OUTPUT and flag != "--plot"):
            continue
        path = Path(name)
        for other, role in taken:
            if _same_file(path, other) and not _is_stream(path):
                raise ValueError(f"{flag} {name} would overwrite {role}; choose another file")
        if path.is_dir():
            raise ValueError(f"{flag} {name} is a folder; name a file")
        if flag == "--plot" and path.suffix.lower() not in PLOT_SUFFIXES:
            raise ValueError(f"--plot {name}: the name must end in one of {', '.join(PLOT_SUFFIXES)}")
        if flag != "--plot" and path.suffix.lower() in _NOT_TEXT:
            raise ValueError(f"{flag} {name}: tables are written as text; use .csv or .tsv, with or without .gz")
        if not _is_stream(path) and not os.access(path.resolve().parent, os.W_OK | os.X_OK):
            raise ValueError(f"{flag} {name}: its folder does not exist or cannot be written to")
        taken.append((path, f"the file of {flag}"))


@contextmanager
def _open_text(path: Path | None) -> Iterator[IO[str]]:
    if path is None:
        yield sys.stdout
        return
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        yield file


def write_frames(frames: Iterable[Any], path: Path | None) -> None:
    """Consecutive parts of one table, to standard output if there is no path."""
    tabs = path is not None and ".tsv" in (suffix.lower() for suffix in path.suffixes[-2:])
    with _open_text(path) as file:
        for i, frame in enumerate(frames):
            safe = frame.copy()
            for j, dtype in enumerate(frame.dtypes):
                if dtype.kind == "O":
                    safe.isetitem(j, frame.iloc[:, j].astype(object).map(as_text))
            header = [str(as_text(name)) for name in frame.columns] if i == 0 else False
            safe.to_csv(file, sep="\t" if tabs else ",", header=header, index=False, lineterminator="\n")


def write_all(writers: list[tuple[str | None, Callable[[Any], None]]]) -> None:
    """No file is replaced until all are written. Standard output comes last, as its reader may leave early."""
    with ExitStack() as stack:
        for name, write in writers:
            if name is not None and name != STANDARD_OUTPUT:
                write(Path(name) if _is_stream(Path(name)) else stack.enter_context(replacing(Path(name))))
    for name, write in writers:
        if name == STANDARD_OUTPUT:
            write(None)
