"""Workbooks from rows of cells. A merged range is its first row, last row, first column and last column, from 0."""

import io
import struct

import openpyxl

_END, _FREE, _SECTOR = 0xFFFFFFFE, 0xFFFFFFFF, 512


def xlsx(rows, merged=()):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(list(row))
    for top, bottom, left, right in merged:
        book.active.merge_cells(start_row=top + 1, end_row=bottom + 1, start_column=left + 1, end_column=right + 1)
    book.save(content)
    return content.getvalue()


def _record(kind, body=b""):
    return struct.pack("<HH", kind, len(body)) + body


def _cell(i, j, value):
    if isinstance(value, str):
        return _record(0x204, struct.pack("<4HB", i, j, 0, len(value), 1) + value.encode("utf-16-le"))
    return b"" if value is None else _record(0x203, struct.pack("<3Hd", i, j, 0, value))


def _directory_entry(name, kind, child, start, size):
    name = f"{name}\0".encode("utf-16-le")
    return struct.pack("<64sHBB3I36xIQ", name, len(name), kind, 1, _FREE, _FREE, child, start, size)


def xls(rows, merged=()):
    """The records of Excel 97 (BIFF8), as the one stream of a compound file."""
    book, sheet = (_record(0x809, struct.pack("<HH12x", 0x600, kind)) for kind in (0x05, 0x10))
    book += _record(0x85, struct.pack("<I4B", len(book) + 20, 0, 0, 4, 0) + b"Data") + _record(0x0A)
    sheet += b"".join(_cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row))
    sheet += b"".join(_record(0xE5, struct.pack("<5H", 1, *corners)) for corners in merged) + _record(0x0A)
    count = 16
    stream = (book + sheet).ljust(count * _SECTOR, b"\0")
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10I", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, _END, 0, _END, 0, 0
    )
    chain = struct.pack(f"<{count + 2}I", 0xFFFFFFFD, _END, *range(3, count + 2), _END)
    entries = _directory_entry("Root Entry", 5, 1, _END, 0) + _directory_entry("Workbook", 2, _FREE, 2, len(stream))
    return header.ljust(_SECTOR, b"\xff") + chain.ljust(_SECTOR, b"\xff") + entries.ljust(_SECTOR, b"\0") + stream
