"""Bytes to text. A legacy code page is taken for the Western one only where the result reads as Western."""

import codecs
import re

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


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """Return the text, and the encoding used."""
    chosen = encoding or detect(data[:2000])
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    except UnicodeDecodeError as error:
        if chosen is not None:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"{name} is not valid {chosen} in line {line}. Give its encoding with encoding=."
            ) from None
        text, chosen = data.decode("cp1252", errors="replace"), "cp1252"
        if odd := _FOREIGN.search(text):
            line, word = text.count("\n", 0, odd.start()) + 1, text[max(0, odd.start() - 6) : odd.end() + 6]
            raise InputError(
                f"{name} is not UTF-8, and its code page is unclear: as Western text, line {line} has {word!r}. Give "
                "encoding=, such as 'cp1252' (Western), 'cp1250' (Central European) or 'cp1251' (Cyrillic)."
            ) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. Check its extension, or give encoding=.")
    return text, chosen or "utf-8"
