"""One label in several spellings, such as "north" among "North", which would pass for several groups."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayessae.errors import listing, warn

_ACCENTS = "[\u0300-\u036f]"  # as separate characters, after Unicode's decomposition
_REWRITINGS = (  # Signs and the marks between digits stay: "A+" is not "A-", and "1.1" is not "11".
    ("[\u2010-\u2015\u2212]", "-"),  # any dash is a hyphen
    (r"\s+", " "),
    (r" ?([-/+<>=,]) ?", r"\1"),  # "15 - 24" is "15-24"
    (r"([a-z])[-_.'’ ]+([a-z0-9])", r"\1\2"),  # "de kalb" is "dekalb"
    (r"([a-z])\.$", r"\1"),  # "co." is "co"
    (r"^0*(\d+?)(?:\.0+)?$", r"\1"),  # "007" and "7.0" are "7"
)


def spelling_variants(labels: Iterable[Any]) -> list[list[Any]]:
    """Group the distinct ``labels`` that differ only in case, spacing, accents, punctuation or padding with zeros."""
    labels = list(labels)
    folded = pd.Series(list(map(str, labels)), dtype=str)
    if folded.str.contains(r"[^ -~]").any():  # Plain ASCII skips these slower steps.
        folded = folded.str.normalize("NFKD").str.replace(_ACCENTS, "", regex=True).str.casefold()
    folded = folded.str.strip().str.lower()
    for pattern, replacement in _REWRITINGS:
        folded = folded.str.replace(pattern, replacement, regex=True)
    groups: dict[str, list[Any]] = {}
    for place, form in folded[folded.duplicated(keep=False)].items():
        groups.setdefault(form, []).append(labels[place])
    return list(groups.values())


def warn_of_spellings(labels: Iterable[Any], column: str, table: str) -> None:
    """Warn if the distinct ``labels`` of a column have variants. They stay apart, as codes may differ by case."""
    if variants := spelling_variants(labels):
        shown = listing((" and ".join(map(repr, group)) for group in variants), 5)
        warn(
            f"Column {column!r} of {table} seems to spell one label in several ways: {shown}. They are taken as "
            "different. If they are the same, make them alike."
        )
