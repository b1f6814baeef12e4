"""Bytes to text. A legacy code page is taken for the Western one only where the result reads as Western."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from bayessae.errors import InputError

_MARKS = (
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


def detect(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if they do."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    return None if max(even, odd) < len(start[:2000]) / 8 else "utf-16-be" if even > odd else "utf-16-le"


def encoding_of(path: Path, name: str, given: str | None = None) -> str:
    """Return the encoding in which the whole file reads as text."""
    with path.open("rb") as file:
        chosen = given or detect(file.read(2000))
    try:
        line = _first_invalid_line(path, chosen or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={given!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    if line is None:
        return chosen or "utf-8"
    if chosen is not None:
        raise InputError(f"{name} is not valid {chosen} in line {line}. Give its encoding with encoding=.")
    for start, data in _pieces(path):
        text = data.decode("cp1252", errors="replace")
        if not text.isascii() and (odd := _FOREIGN.search(text)):
            line, word = start + text.count("\n", 0, odd.start()), text[max(0, odd.start() - 6) : odd.end() + 6]
            raise InputError(
                f"{name} is not UTF-8, and its code page is unclear: as Western text, line {line} has {word!r}. Give "
                "encoding=, such as 'cp1252' (Western), 'cp1250' (Central European) or 'cp1251' (Cyrillic)."
            )
    return "cp1252"


def read_text(path: Path) -> str:
    """Read a file of a kind that has no option for its encoding."""
    try:
        encoding = encoding_of(path, path.name)
    except InputError as error:
        raise InputError(f"{str(error).partition(' Give ')[0]} Save it as UTF-8.") from None
    return path.read_text(encoding).lstrip("\ufeff").rstrip("\x00\x1a")


def _pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield a few megabytes at a time, each with the number of its first line."""
    line = 1
    with path.open("rb") as file:
        while data := file.read(2**22) + file.readline(2**20):
            yield line, data
            line += data.count(b"\n")


def _first_invalid_line(path: Path, encoding: str) -> int | None:
    b"a".decode(encoding, "ignore")  # refuses codecs that are not of text, such as "zip"
    decoder, line, data = codecs.getincrementaldecoder(encoding)(), 1, b""
    try:
        for line, data in _pieces(path):  # noqa: B007
            decoder.decode(data)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        return line + data[: getattr(error, "start", 0)].count(b"\n")
    return None
