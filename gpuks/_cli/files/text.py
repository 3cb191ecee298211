"""From the bytes of a text file to rows of cells: unpacking, encoding and delimiter."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from gpuks._cli.files import limits

GZIP_MAGIC = b"\x1f\x8b"
CHUNK_BYTES = 1 << 22
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
SNIFFED_LINES = 100
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Bytes that Windows-1252 lacks, accented letters in UTF-8, and longer runs than Western words have.
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}")


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped. It may be a pipe. Limits are checked on the way."""
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise limits.too_large(path, "the file", limits.MAX_FILE_BYTES)
    content, line_bytes, lines = io.BytesIO(), 0, 0
    with path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
        try:
            while chunk := stream.read(CHUNK_BYTES):
                content.write(chunk)
                last_break = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
                line_bytes = line_bytes + len(chunk) if last_break < 0 else len(chunk) - last_break
                lines += chunk.count(b"\n") or chunk.count(b"\r")
                if line_bytes > limits.MAX_LINE_BYTES:
                    raise limits.too_large(path, f"the length of line {lines + 1:,}", limits.MAX_LINE_BYTES)
                if lines > limits.MAX_LINES:
                    raise limits.too_large(path, "the file", limits.MAX_LINES, "lines")
                if content.tell() > limits.MAX_FILE_BYTES:
                    raise limits.too_large(path, "the unpacked size", limits.MAX_FILE_BYTES)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut short ({error})") from None
    return content.getvalue()


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:2000]
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return name
    return None


def _undecodable(path: Path, content: bytes, place: int, cause: str) -> ValueError:
    if b"\0" in content[:2000] and _marked_encoding(content) is None:
        return ValueError(f"{path} is not a text file, nor in any other format that can be read")
    line = content.count(b"\n", 0, place) + 1
    return ValueError(f"{path}, line {line}: {cause}; name the encoding with --encoding, or save the file as UTF-8")


def _decode_unmarked(path: Path, content: bytes) -> tuple[str, str]:
    """UTF-8, or else Western European Windows text. Numbers read the same in every code page."""
    try:
        return content.decode(), ""
    except UnicodeDecodeError as error:
        place = error.start
    if foreign := _NOT_WESTERN.search(content):
        cause = "the text is neither UTF-8 throughout nor Windows-1252 (it may be cp1251, gbk or cp932)"
        raise _undecodable(path, content, max(place, foreign.start()), cause)
    return content.decode("cp1252"), "taken as Windows-1252 (pass --encoding if names look wrong)"


def read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """The text, and words on its encoding if that is not UTF-8."""
    content = read_bytes(path)
    if (name := _marked_encoding(content) or encoding) is None:
        text, remark = _decode_unmarked(path, content)
    else:
        try:
            text, remark = content.decode(name), "" if name == "utf-8" else name.upper()
        except UnicodeDecodeError as error:
            raise _undecodable(path, content, error.start, f"the text is not valid {name}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: this is binary data, not text")
    return text, remark


def lines_of(text: str) -> Iterator[str]:
    """Only CR and LF end a line, and the text is not copied whole."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _reader(lines: Iterator[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    csv.field_size_limit(limits.MAX_LINE_BYTES)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(text: str, first_line: int = 1) -> str:
    """The one that splits most lines into the same number of cells.

    A tie goes to the rarer character, as commas may be decimal ones; spaces must do clearly better.
    """
    head = islice(lines_of(text[: limits.MAX_LINE_BYTES]), first_line - 1, first_line - 1 + SNIFFED_LINES)
    lines = [line for line in head if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    scores: dict[str, float] = {}
    for delimiter in DELIMITERS:
        widths: list[int] = []
        if any(delimiter in line for line in lines):
            with suppress(csv.Error):
                widths.extend(len(row) for row in _reader(iter(lines), delimiter, strict=False) if len(row) > 1)
        scores[delimiter] = max(Counter(widths).values(), default=0)
        # Lines may have lost their empty cells at the end, under a header that lacks at most one name.
        if widths and delimiter != " " and delimiter in lines[0] and widths[0] + 1 >= max(widths):
            scores[delimiter] = max(scores[delimiter], len(widths) - 0.5)
    spaces = scores.pop(" ")
    best = max(scores, key=lambda delimiter: (scores[delimiter], delimiter != ","))
    if scores[best] >= len(lines) / 2:
        return best
    return " " if spaces >= max(len(lines) - 1, 2) else best if scores[best] else ","


def split_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line number and its cells."""
    # Spaces after a closing quote are stray, and would otherwise look like a broken quote.
    text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text) if delimiter != " " and '" ' in text else text
    reader, line = _reader(lines_of(text), delimiter, strict=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a quotation mark is not closed properly ({error})") from None
