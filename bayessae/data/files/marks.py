"""What agencies print in place of a figure, and beside one.

A mark, such as ".." or "(D)", stands in place of a figure. So does a bound, such as "<5". A flag or a sign stands
beside one, as in "12.5 p" and "$1,200".
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from bayessae.errors import listing

# Marks, in lower case.
ABSENT = {"", "n/a", "#n/a", "null", "nan", "<na>", "\\n"}  # These are missing in a column of text too.
_UNKNOWN = {"na", "n.a.", "n.a", "n.d.", "nd", "missing", "..", "...", "…", ":", "?", "n", "s/d", "n/d"}
_UNKNOWN |= {"not applicable", "not available", "not stated"}
_NIL = {"none", "nil", "-", "--", "---", "–", "—", "."}  # Among counts, these often mean zero, or a secret.
_WITHHELD = {"suppressed", "data suppressed", "supp", "confidential", "withheld", "masked", "redacted", "censored"}
_WITHHELD |= {"unreliable", "not published", "np", "n.p.", "n.p", "dsu"}
_WITHHELD |= {"x", "c", "s", "f", "/", "†", "‡", "~", "#", "^"}
_MARKS = ABSENT | _UNKNOWN | _NIL | _WITHHELD
_FLAGS = "[bcdefimnprsuz]{1,3}"  # Eurostat's, which others share
_MARK_PATTERN = rf"[(\[](?:na|low|[bcdnsuwxz])[)\]]|\*{{1,5}}|: ?@?{_FLAGS}"  # (x), [c], ***, ": u"
_WITHHELD_PATTERN = r"[(\[](?:low|[cdsuw])[)\]]|\*{1,3}|: ?@?[a-z]*[cu][a-z]*"

# Bounds, such as <5, 250,000+ and 2,500-.
_BOUND = r"(?:[<>≤≥]=? ?[$€£]?[\d.,]+%?|[$€£]?[\d.,]+%? ?\+|[$€£]?\d{1,3}(?:,\d{3})+-|\d+\.\d+-)"
_MINUS_LAST = r"\d[\d.,]*-"  # a negative number in accounts, but "or less" in the ACS
_MOST_LOWER_BOUNDS = 2  # different ones in a column. More are negative numbers.

# What may stand beside a figure.
_CAUTION = r"^(?:\*{1,3}|[#^†‡~]) ?"  # *12.5, as the Australian Bureau of Statistics writes it
_FLAG = rf" ?[*†‡!#^]{{1,3}}$| ?[(\[](?:{_FLAGS}|[A-Z]|[Uu]nreliable)[)\]]$"  # 12.5*, 12.5 (p)
_LETTER = rf" (?:{_FLAGS}|[A-F])$"  # 12.5 p
_SIGN = r"^(?:±|\+/-) ?|[$€£] ?| [$€£]$"  # ±12.5, $12.5
_PERCENT = r" ?%$"
_AFFIXES = (_CAUTION, _FLAG, _LETTER, _SIGN, _PERCENT)  # in the order in which they are removed
_ATTACHED_LETTER = r"([.,]\d+)([bepruE])$"  # 12.5p. After a whole number, a letter is more likely part of a code.
_ENGLISH_SIGN = r"[±$£]|\+/-"

SCREENED_CELLS = 20  # A pattern is tried on so many cells first, which rules out most columns of text at little cost.
_LIKE_A_FIGURE = r"[-+−±<>≤≥=$€£/ *#^†‡~]*[\d.,].{0,30}"

# What classes look like, such as ages or sizes of household. These are judgements.
_SMALL_NUMBER = r"\d\d?|1[01]\d"  # 0 to 119
_MOST_CLASSES = 12
_LEAST_ROWS_PER_CLASS = 5  # on average


def are_marks(lower: pd.Series) -> pd.Series:
    """Say of each cell, given in ``lower`` case, whether it is a mark."""
    return lower.isin(_MARKS) | lower.str.fullmatch(_MARK_PATTERN)


def are_withheld(marks: Iterable[str]) -> list[str]:
    """Return the marks that stand for a figure that exists, but is confidential or too weak to show."""
    return [mark for mark in marks if mark.lower() in _WITHHELD or re.fullmatch(_WITHHELD_PATTERN, mark.lower())]


def are_nil(marks: Iterable[str]) -> list[str]:
    """Return the marks that may stand for zero, such as a dash."""
    return [mark for mark in marks if mark.lower() in _NIL]


@dataclass
class Figures:
    """A column's distinct figures, still as text."""

    cells: pd.Series  # without what stood beside them
    bounds: list[str] = field(default_factory=list)  # which were set aside, and are not among the cells
    notes: list[str] = field(default_factory=list)  # an example of each change to the cells
    is_percent: bool = False
    has_english_sign: bool = False  # such as $, which shows that commas separate the thousands


def strip_figures(cells: pd.Series, row_count: int, has_marks: bool) -> Figures | None:
    """Strip a column's distinct ``cells`` of flags and signs, and set its bounds aside.

    Return None if the cells are as likely to be classes or codes. ``has_marks`` says whether the column has marks too,
    which suggests figures.
    """
    if not cells[:SCREENED_CELLS].str.fullmatch(_LIKE_A_FIGURE).all():
        return None
    notes = []
    is_negative = cells.str.fullmatch(_MINUS_LAST)
    is_negative &= is_negative.sum() > _MOST_LOWER_BOUNDS and cells.str.contains("[.,]").any()
    if is_negative.any():
        notes.append(f"cells such as {cells[is_negative.idxmax()]!r} read as negative")
    is_bound = cells.str.fullmatch(_BOUND) & ~is_negative
    stripped = cells.mask(is_negative, "-" + cells.str.removesuffix("-"))[~is_bound]
    stripped = stripped.str.replace(_ATTACHED_LETTER, r"\1 \2", regex=True)

    cells_with = {}  # for each affix that occurs, which cells had it
    for affix in _AFFIXES:
        has_affix = stripped.str.contains(affix)
        if has_affix.any():
            cells_with[affix] = has_affix
            stripped = stripped.str.replace(affix, "", regex=True)
            example = has_affix.idxmax()
            notes.append(f"cells such as {cells[example]!r} read as {stripped[example]}")

    figures = Figures(cells=stripped, bounds=cells[is_bound].tolist(), notes=notes, is_percent=_PERCENT in cells_with)
    if stripped.empty or _may_be_other_than_amounts(figures, cells_with, row_count, has_marks):
        return None
    figures.has_english_sign = bool(cells.str.match(_ENGLISH_SIGN).any())
    return figures


def _may_be_other_than_amounts(
    figures: Figures, cells_with: dict[str, pd.Series], row_count: int, has_marks: bool
) -> bool:
    """Say whether stripping a column may have changed its meaning. ``cells_with`` says which cells had each affix.

    ========  ===========  ==========================================================================================
    classes   1, 2, 3+     small numbers with bounds, where all the bounds end in +, or a few values fill many rows
    codes     12 A, 12 B   whole numbers with letters and no marks, where all are small or all have a letter
    ranks     #1, #2       whole numbers that all follow a symbol
    mixed     12%, 0.3     percentages among other numbers than 0
    ========  ===========  ==========================================================================================
    """
    cells = figures.cells
    all_small = bool(cells.str.fullmatch(_SMALL_NUMBER).all()) and not figures.is_percent
    all_whole = not cells.str.contains("[.,]").any()

    only_open_above = all(bound.endswith("+") for bound in figures.bounds)
    distinct_count = len(cells) + len(figures.bounds)
    has_few_values = distinct_count <= min(_MOST_CLASSES, row_count / _LEAST_ROWS_PER_CLASS)
    are_classes = bool(figures.bounds) and all_small and (only_open_above or has_few_values)

    are_codes = _LETTER in cells_with and not has_marks and all_whole and (all_small or cells_with[_LETTER].all())
    are_ranks = _CAUTION in cells_with and all_whole and cells_with[_CAUTION].all()
    are_mixed = figures.is_percent and (~cells_with[_PERCENT] & (cells != "0")).any()
    return bool(are_classes or are_codes or are_ranks or are_mixed)


def bound_warning(bounds: list[str]) -> str:
    """Return the warning on a column whose ``bounds`` were read as missing. It follows the column's name."""
    return (
        f"has {listing(map(repr, bounds), 4)}: a bound, and not an exact value, so it is read as missing. The model "
        "does not know that the value lies beyond that bound, and may predict one that does not."
    )
