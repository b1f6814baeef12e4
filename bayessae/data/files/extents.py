"""How far the values of .ods and .xlsb sheets reach. Their reader sets memory aside for the whole range at once."""

import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element, iterparse

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def extents(archive: zipfile.ZipFile) -> Iterator[tuple[int, int]]:
    """Yield the rows and the columns that a sheet spans, each time that they grow."""
    for name in archive.namelist():
        if name == "content.xml":
            with archive.open(name) as file:
                yield from _open_document(file)
        elif name.startswith("xl/worksheets/") and name.endswith(".bin"):
            yield from _binary(archive.read(name))


def _open_document(file: IO[bytes]) -> Iterator[tuple[int, int]]:
    rows = width = 0
    for _, element in iterparse(file):
        if element.tag == f"{_TABLE}table":
            rows = width = 0
        elif element.tag == f"{_TABLE}table-row":
            rows, column, reach = rows + int(element.get(f"{_TABLE}number-rows-repeated", 1)), 0, 0
            for cell in element:
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                reach = column if _has_value(cell) else reach
            element.clear()
            if reach:
                yield rows, (width := max(width, reach))


def _has_value(cell: Element) -> bool:
    return len(cell) > 0 or any("value" in key or "formula" in key for key in cell.attrib)


def _binary(data: bytes) -> Iterator[tuple[int, int]]:
    """Walk the records. Kind 0 starts a row, kinds 2 to 11 are cells with a value, and each opens with its place."""
    place = row = rows = width = 0

    def number() -> int:
        nonlocal place
        value = 0
        for shift in (0, 7, 14, 21):
            byte, place = data[place], place + 1
            value |= (byte & 127) << shift
            if byte < 128:
                break
        return value

    while place < len(data):
        kind, size = number(), number()
        first, place = int.from_bytes(data[place : place + 4], "little") + 1, place + size
        if kind == 0:
            row = first
        elif 2 <= kind <= 11 and (row > rows or first > width):
            yield (rows := max(rows, row)), (width := max(width, first))
