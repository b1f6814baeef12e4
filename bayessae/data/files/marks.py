"""What agencies print in place of a figure, and beside one."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from bayessae.errors import listing

ABSENT = {"", "n/a", "#n/a", "null", "nan", "<na>", "\\n"}
_UNKNOWN = {"na", "n.a.", "n.a", "n.d.", "nd", "missing", "..", "...", "…", ":", "?", "n", "s/d", "n/d"}
_UNKNOWN |= {"not applicable", "not available", "not stated"}
_NIL = {"none", "nil", "-", "--", "---", "–", "—", "."}  # Among counts, these often mean zero, or a secret.
_WITHHELD = {"suppressed", "data suppressed", "supp", "confidential", "withheld", "masked", "redacted", "censored"}
_WITHHELD |= {
    "unreliable",
    "not published",
    "np",
    "n.p.",
    "n.p",
    "dsu",
    "x",
    "c",
    "s",
    "f",
    "/",
    "†",
    "‡",
    "~",
    "#",
    "^",
}
_MARKS = ABSENT | _UNKNOWN | _NIL | _WITHHELD
_FLAGS = "[bcdefimnprsuz]{1,3}"  # Eurostat's, which others share
_OTHER_MARKS = rf"[(\[](?:na|low|[bcdnsuwxz])[)\]]|\*{{1,5}}|: ?@?{_FLAGS}"
_OTHER_WITHHELD = r"[(\[](?:low|[cdsuw])[)\]]|\*{1,3}|: ?@?[a-z]*[cu][a-z]*"
_BOUND = r"(?:[<>≤≥]=? ?[$€£]?[\d.,]+%?|[$€£]?[\d.,]+%? ?\+|[$€£]?\d{1,3}(?:,\d{3})+-|\d+\.\d+-)"
_SIGNS = {  # Each is removed in turn, and described by its key.
    "caution": r"^(?:\*{1,3}|[#^†‡~]) ?",  # which the Australian Bureau of Statistics puts first
    "flag": rf" ?[*†‡!#^]{{1,3}}$| ?[(\[](?:{_FLAGS}|[A-Z]|[Uu]nreliable)[)\]]$",
    "letter": rf" (?:{_FLAGS}|[A-F])$",
    "sign": r"^(?:±|\+/-) ?|[$€£] ?| [$€£]$",
    "percent": r" ?%$",
}
_MINUS_LAST = r"\d[\d.,]*-"  # a negative number in accounts, but "or less" in the ACS
_MOST_LOWER_BOUNDS = 2  # different ones in a column. More are negative numbers.
_ATTACHED = r"([.,]\d+)([bepruE])$"


def are_marks(lower: pd.Series) -> pd.Series:
    return lower.isin(_MARKS) | lower.str.fullmatch(_OTHER_MARKS)


def are_withheld(marks: Iterable[str]) -> list[str]:
    """Return the marks that stand for a figure that exists, but is confidential or too weak to show."""
    return [mark for mark in marks if mark.lower() in _WITHHELD or re.fullmatch(_OTHER_WITHHELD, mark.lower())]


def are_nil(marks: Iterable[str]) -> list[str]:
    return [mark for mark in marks if mark.lower() in _NIL]


@dataclass
class Figures:
    """The ``cells`` without what stood beside them, the ``bounds`` that were set aside, and words on both."""

    cells: pd.Series
    bounds: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    percent: bool = False
    english: bool = False  # whether a sign such as $ shows that commas part the thousands


def figures(values: pd.Series, rows: int, marked: bool) -> Figures | None:
    """Strip the distinct ``values`` of a column of flags and units, unless they are as likely to be classes or codes.

    ``marked`` says whether the column has marks too, which suggests figures.
    """
    if not values[:20].str.fullmatch(r"[-+−±<>≤≥=$€£/ *#^†‡~]*[\d.,].{0,30}").all():
        return None
    negative = values.str.fullmatch(_MINUS_LAST)
    negative &= negative.sum() > _MOST_LOWER_BOUNDS and values.str.contains("[.,]").any()
    bounded = values.str.fullmatch(_BOUND) & ~negative
    cells = values.mask(negative, "-" + values.str.removesuffix("-"))[~bounded]
    result = Figures(cells.str.replace(_ATTACHED, r"\1 \2", regex=True), values[bounded].tolist())
    if negative.any():
        result.notes.append(f"cells such as {values[negative.idxmax()]!r} read as negative")
    found = {}
    for kind, pattern in _SIGNS.items():
        if (has := result.cells.str.contains(pattern)).any():
            found[kind], example = has, values[has.idxmax()]
            result.cells = result.cells.str.replace(pattern, "", regex=True)
            result.notes.append(f"cells such as {example!r} read as {result.cells[has.idxmax()]}")
    small = bool(result.cells.str.fullmatch(r"\d\d?|1[01]\d").all()) and "percent" not in found
    classes = small and (all(bound.endswith("+") for bound in result.bounds) or len(values) <= min(12, rows / 5))
    whole = not result.cells.str.contains("[.,]").any()
    codes = "letter" in found and not marked and whole and (small or found["letter"].all())
    ranks = "caution" in found and whole and found["caution"].all()  # as in #1, #2
    mixed = "percent" in found and (~found["percent"] & (result.cells != "0")).any()
    if (result.bounds and classes) or codes or ranks or mixed or result.cells.empty:
        return None
    result.percent, result.english = "percent" in found, bool(values.str.match(r"[±$£]|\+/-").any())
    return result


def bound_doubt(bounds: list[str]) -> str:
    return (
        f"has {listing(map(repr, bounds), 4)}: a bound, and not an exact value, so it is read as missing. The model "
        "does not know that the value lies beyond that bound, and may predict one that does not."
    )
