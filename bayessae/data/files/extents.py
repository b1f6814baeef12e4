"""How far the values of .ods and .xlsb sheets reach.

Their reader sets memory aside for the whole range at once, so one stray cell in a far corner of a tiny file could
exhaust it. The range is measured here first, without building it.
"""

import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element, iterparse

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"  # OpenDocument's namespace

# Kinds of record in an .xlsb sheet.
_ROW_START = 0
_CELLS_WITH_A_VALUE = range(2, 12)


def extents(archive: zipfile.ZipFile) -> Iterator[tuple[int, int]]:
    """Yield the numbers of rows and of columns that a sheet's values span, each time that they grow."""
    for name in archive.namelist():
        if name == "content.xml":
            with archive.open(name) as file:
                yield from _ods_extents(file)
        elif name.startswith("xl/worksheets/") and name.endswith(".bin"):
            yield from _xlsb_extents(archive.read(name))


def _ods_extents(file: IO[bytes]) -> Iterator[tuple[int, int]]:
    """Walk the rows of every sheet. One element may stand for any number of equal rows."""
    rows = 0
    columns = 0
    for _, element in iterparse(file):
        if element.tag == f"{_TABLE}table":  # the end of a sheet
            rows = 0
            columns = 0
        elif element.tag == f"{_TABLE}table-row":
            rows += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            last_column = _last_column_with_value(element)
            element.clear()
            if last_column:
                columns = max(columns, last_column)
                yield rows, columns


def _last_column_with_value(row: Element) -> int:
    """Return that column's number, from 1, or 0 for an empty row. One element may stand for many equal cells."""
    column = 0
    last_column = 0
    for cell in row:
        column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        if len(cell) > 0 or any("value" in key or "formula" in key for key in cell.attrib):
            last_column = column
    return last_column


def _xlsb_extents(data: bytes) -> Iterator[tuple[int, int]]:
    """Walk the records of one sheet. Each has its kind, its size in bytes, and its contents.

    The contents of a row's record start with the row's index, and those of a cell's with its column's: four bytes,
    counting from 0.
    """
    offset = 0
    current_row = 0
    rows = 0
    columns = 0
    while offset < len(data):
        kind, offset = _variable_length_integer(data, offset)
        size, offset = _variable_length_integer(data, offset)
        row_or_column = int.from_bytes(data[offset : offset + 4], "little") + 1
        offset += size
        if kind == _ROW_START:
            current_row = row_or_column
        elif kind in _CELLS_WITH_A_VALUE and (current_row > rows or row_or_column > columns):
            rows = max(rows, current_row)
            columns = max(columns, row_or_column)
            yield rows, columns


def _variable_length_integer(data: bytes, offset: int) -> tuple[int, int]:
    """Return the integer at ``offset``, and the offset after it.

    Each of up to four bytes gives seven bits, the lowest first. Its eighth bit says whether another byte follows.
    """
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[offset]
        offset += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value, offset
