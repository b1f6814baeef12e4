"""Bytes to text. A legacy code page is taken for the Western one only where the result reads as Western."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from bayessae.errors import InputError

_BYTE_ORDER_MARKS = (  # UTF-32's come first, because one of them starts as one of UTF-16's does.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What the letters of other code pages look like when they are read as Western ones.
_FOREIGN = re.compile(
    r"[À-ÖØ-öø-ÿ]{4}"  # Cyrillic, Greek, Arabic, Hebrew
    r"|[ðþýÐÞÝ\ufffd\x80-\x9f]"  # Turkish, Czech
    r"|[a-z][ìòù][a-z]|[^aeiou\W][^aiu\W]õ(?!e)|õ\b|[a-z]ø[íá]|\b[ÈÌÒÙ][a-zá]|eò\b"  # Czech, Hungarian
    r"|[A-Za-z][¹³¿¯£¥ª¡¢¤¦§¨©«¬±¶¸¼½¾ƒ„†‡ˆ‰‹ŒŸŽ˜š›ž][A-Za-zÀ-ÿ]"  # Polish, DOS, Mac
    r"|[£¯ŒŠŽƒ„…†‡][a-zó]{2}|[a-z][Ÿñê]\b|[a-z]º[a-z]"
    r"|[À-ÿ][\xa1-\xa9\xac-\xb1\xb5-\xb8‚ƒ„†‡ˆ‰Š‹Œ]"  # East Asian, or UTF-8 mixed in
)
PADDING = "\x00\x1a"  # which old programs leave at the end of a file

_START_BYTES = 2000  # in which UTF-16 is looked for
_UTF16_ZERO_SHARE = 1 / 8  # of those bytes. A judgement: it is 1/2 for Latin letters and digits, and 0 in UTF-8.
_PIECE_BYTES = 2**22
_MOST_LINE_BYTES = 2**20  # that are added to a piece, to end it with a whole line
_CONTEXT = 6  # characters that a message shows on each side of a suspect letter


def encoding_of(path: Path, name: str, given: str | None = None) -> str:
    """Return the encoding in which the whole file reads as text. ``name`` is the file's, for messages.

    An encoding that is ``given``, or that the first bytes show, must fit. Otherwise UTF-8 is tried, and then cp1252.
    """
    with path.open("rb") as file:
        stated = given or _encoding_from_start(file.read(_START_BYTES))
    encoding = stated or "utf-8"
    try:
        invalid_line = _first_invalid_line(path, encoding)
    except (LookupError, TypeError):
        raise InputError(f"encoding={given!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    if invalid_line is None:
        return encoding
    if stated is not None:
        raise InputError(f"{name} is not valid {stated} in line {invalid_line}. Give its encoding with encoding=.")
    _refuse_unless_western(path, name)
    return "cp1252"


def read_text(path: Path) -> str:
    """Read a file of a kind that has no option for its encoding."""
    try:
        encoding = encoding_of(path, path.name)
    except InputError as error:
        without_remedy = str(error).partition(" Give ")[0]
        raise InputError(f"{without_remedy} Save it as UTF-8.") from None
    return path.read_text(encoding).lstrip("\ufeff").rstrip(PADDING)


def _encoding_from_start(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if they do.

    Without a byte order mark, UTF-16 shows by its zero bytes: "A" is 00 41 if big-endian, and 41 00 if little-endian.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) < _UTF16_ZERO_SHARE * len(start):
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _refuse_unless_western(path: Path, name: str) -> None:
    """Refuse a file that does not read as a Western language in cp1252.

    Almost any bytes are valid in a legacy code page, so a wrong one would silently change the areas' names: the
    Polish "Łódź" would become "£ódŸ".
    """
    for first_line, piece in _pieces(path):
        text = piece.decode("cp1252", errors="replace")
        foreign = None if text.isascii() else _FOREIGN.search(text)
        if foreign:
            line = first_line + text.count("\n", 0, foreign.start())
            excerpt = text[max(0, foreign.start() - _CONTEXT) : foreign.end() + _CONTEXT]
            raise InputError(
                f"{name} is not UTF-8, and its code page is unclear: as Western text, line {line} has {excerpt!r}. "
                "Give encoding=, such as 'cp1252' (Western), 'cp1250' (Central European) or 'cp1251' (Cyrillic)."
            )


def _pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield a few megabytes at a time, each after the number of its first line."""
    first_line = 1
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES) + file.readline(_MOST_LINE_BYTES):
            yield first_line, piece
            first_line += piece.count(b"\n")


def _first_invalid_line(path: Path, encoding: str) -> int | None:
    """Return the number of the first line that ``encoding`` cannot decode, or None if it decodes them all."""
    b"a".decode(encoding, "ignore")  # refuses codecs that are not of text, such as "zip"
    decoder = codecs.getincrementaldecoder(encoding)()
    first_line = 1
    piece = b""
    try:
        for first_line, piece in _pieces(path):  # noqa: B007
            decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        valid_bytes = getattr(error, "start", 0)
        return first_line + piece[:valid_bytes].count(b"\n")
    return None
