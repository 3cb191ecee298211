"""Sparse matrices written as text, which are read whole: Matrix Market with its lists of names, and libsvm."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuks._cli.files import limits
from gpuks._cli.files.dataset import Annotated, Request, other_assays
from gpuks._cli.files.recognition import reading_as
from gpuks._cli.files.table import listed, tidy
from gpuks._cli.files.text import CHUNK_BYTES, GZIP_MAGIC, lines_of, read_text

_MATRIX = r"(.*?)[._-]?(?:matrix)?\.mtx(?:\.gz)?"
_LISTS = {"samples": "barcodes", "features": "features|genes"}
# The columns of Cell Ranger's list of features, by their names in its HDF5 files.
_FEATURE_COLUMNS = ("id", "name", "feature_type")


def _matrix_in(folder: Path) -> Path:
    found = sorted(path for path in folder.iterdir() if re.fullmatch(_MATRIX, path.name))
    if len(found) == 1:
        return found[0]
    if choices := found or sorted(folder.glob("*/*.mtx*")) or sorted(folder.glob("*/*/*.mtx*")):
        raise ValueError(f"{folder} is a folder; name one of its matrices: {listed(map(str, choices), width=300)}")
    raise ValueError(f"{folder} is a folder, with neither a Zarr store nor a .mtx file in it; name a file")


def matrix_market_files(path: Path) -> dict[str, Path]:
    """The matrix, and the lists of "samples" and "features" that lie beside it under the same prefix."""
    files = {"matrix": _matrix_in(path) if path.is_dir() else path}
    if named := re.fullmatch(_MATRIX, files["matrix"].name):
        beside = sorted(files["matrix"].parent.iterdir())
        for role, words in _LISTS.items():
            pattern = rf"{re.escape(named[1])}[._-]?({words})\.(tsv|txt)(\.gz)?"
            if found := [file for file in beside if re.fullmatch(pattern, file.name)]:
                files[role] = found[0]
    return files


def _read_list(path: Path | None, encoding: str | None) -> list[list[str]] | None:
    if path is None:
        return None
    lines = lines_of(read_text(path, encoding)[0])
    return [[tidy(cell).strip('"') for cell in line.split("\t")] for line in lines if line.strip()]


class _CheckedEntries(io.RawIOBase):
    """A Matrix Market file as SciPy can be trusted with it.

    SciPy reads a value up to the first character that it does not expect, so that 0,5 is 0 and, among
    integers, 1e5 is 1. It also reads past the end of a last line that has no line break.
    """

    def __init__(self, header: bytes, entries: Iterator[bytes]) -> None:
        self._waiting = io.BytesIO(re.sub(rb"(?i)\A(.*\s)integer\b", rb"\1real", header))
        self._entries = chain(entries, [b"\n"])

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self._waiting.readinto(buffer)) and (chunk := next(self._entries, None)) is not None:
            if stray := chunk.translate(None, b"0123456789+-.eE \t\r\ninfatyINFATY"):
                raise ValueError(f"its entries hold {stray[:1].decode('latin-1')!r}, which is no part of a number")
            self._waiting = io.BytesIO(chunk)
        return count


def _read_matrix_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    with path.open("rb") as raw, reading_as(path, "Matrix Market"):
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
        head = stream.read(CHUNK_BYTES).removeprefix(codecs.BOM_UTF8)
        header = re.match(rb"(?:[ \t\r]*(?:%.*)?\n)*+.*\n?", head)
        assert header is not None
        # Room for all that the header declares is taken before any of it is read.
        *shape, entries = mminfo(io.BytesIO(header[0] + b"\n"))[:3]
        if entries <= limits.MAX_CELLS and max(shape) <= limits.MAX_LINES:
            chunks = chain([head[header.end() :]], iter(partial(stream.read, CHUNK_BYTES), b""))
            X = mmread(io.BufferedReader(_CheckedEntries(header[0], chunks), CHUNK_BYTES))
            return X if isinstance(X, np.ndarray) else X.tocsr()
    if entries > limits.MAX_CELLS:
        raise limits.too_large(path, "the matrix", limits.MAX_CELLS, "cells")
    raise limits.too_large(path, "the matrix", limits.MAX_LINES, "rows or columns")


def read_matrix_market(request: Request) -> Annotated:
    files = matrix_market_files(request.data)
    X = _read_matrix_market(files["matrix"])
    samples, features = (_read_list(files.get(role), request.options.encoding) for role in _LISTS)
    if samples is None and features is None:
        return Annotated(X.T if request.features_in_rows else X, "Matrix Market", may_turn=not request.features_in_rows)

    def fits(shape: tuple[int, int]) -> bool:
        return all(names is None or len(names) == size for names, size in zip((samples, features), shape, strict=True))

    # Features are in rows, as Cell Ranger writes them, unless the lists show otherwise.
    if fits(X.shape[::-1]):
        X = X.T
    elif not fits(X.shape):
        lists = zip(_LISTS, (samples, features), strict=True)
        lengths = " and ".join(f"{files[role]} has {len(names):,} lines" for role, names in lists if names is not None)
        raise ValueError(f"{files['matrix']} is {X.shape[0]:,} by {X.shape[1]:,}, but {lengths}")
    var = pd.DataFrame([dict(zip(_FEATURE_COLUMNS, cells, strict=False)) for cells in features or ()])
    names = None if features is None else [cells[1] if cells[1:] else cells[0] for cells in features]
    barcodes = None if samples is None else [cells[0] for cells in samples]
    how = "Matrix Market, with " + " and ".join(files[role].name for role in _LISTS if role in files)
    return Annotated(X, how, barcodes, names, var=var, marked=other_assays(var))


def read_libsvm(request: Request) -> Annotated:
    """Features are named by their numbers in the file, which may start at 0 or at 1."""
    from sklearn.datasets import load_svmlight_file

    if request.features_in_rows:
        raise ValueError(f"{request.data} is libsvm, which always has samples in rows; leave out --features-in-rows")
    content = "".join(lines_of(read_text(request.data, request.options.encoding)[0])).encode()
    with reading_as(request.data, "libsvm"):
        X, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    if X.shape[1] > limits.MAX_LINES:
        raise limits.too_large(request.data, "the matrix", limits.MAX_LINES, "rows or columns")
    first = 0 if (X.indices == 0).any() else 1
    obs = pd.DataFrame({"label": labels.astype(np.int64) if (labels % 1 == 0).all() else labels})
    return Annotated(X[:, first:], "libsvm", None, list(range(first, X.shape[1])), obs)
