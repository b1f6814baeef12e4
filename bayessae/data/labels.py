"""Value labels: one table's codes are brought to another's by what they mean.

A survey may have 1 for "Urban" and 2 for "Rural" where the census has them the other way round, or has the words.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from bayessae.data import attributes
from bayessae.data.column_names import caseless
from bayessae.data.remarks import value_labels
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, note, warn


class _CodedColumn(NamedTuple):
    """One table's version of a column."""

    values: pd.Series
    labels: dict[Any, str]  # by code; empty if the column has none
    table_name: str

    def codes_in_use(self) -> list[Any]:
        return self.values.dropna().unique().tolist()


def aligned(table: Table, other: Table, names: Iterable[str]) -> Table:
    """Recode the columns ``names`` of ``table`` as ``other`` has them, where either has labels."""
    if not attributes.column_remarks(table.frame) and not attributes.column_remarks(other.frame):
        return table
    changes: dict[str, pd.Series] = {}
    for name in names:
        ours = _coded_column(table, name)
        theirs = _coded_column(other, name)
        if ours is None or theirs is None:
            continue
        recoded = _recoded(ours, theirs)
        if recoded is not None:
            changes[name] = recoded
    if not changes:
        return table
    return replace(table, frame=table.named(changes).frame.assign(**changes))


def _coded_column(table: Table, name: str) -> _CodedColumn | None:
    values = table.named([name]).frame.get(name)
    if values is None:
        return None
    return _CodedColumn(values=values, labels=value_labels(table.frame, values), table_name=table.name)


def _has_words(column: pd.Series) -> bool:
    """Say whether the column is text, of which no value reads as a number."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    distinct = pd.Series(column.dropna().unique(), dtype=object)
    return pd.to_numeric(distinct, errors="coerce").isna().all()


def _recoded(ours: _CodedColumn, theirs: _CodedColumn) -> pd.Series | None:
    """Return our column in their coding, or None if it stays as it is. The rule depends on which side has labels."""
    if not theirs.labels:
        if ours.labels and _has_words(theirs.values):
            return _as_their_words(ours, theirs)
        return None
    if not ours.labels:
        if not _has_words(ours.values):  # Bare numbers are taken for their codes.
            note(f"{ours.values.name!r} is a category, as its labels in {theirs.table_name} show")
            return ours.values.astype("category")
        if set(ours.codes_in_use()) <= set(theirs.labels):  # Our words are their codes already, such as "M" and "F".
            return None
    return _as_their_codes(ours, theirs)


def _as_their_words(ours: _CodedColumn, theirs: _CodedColumn) -> pd.Series | None:
    """Replace our codes by their labels, spelt as the other table does, unless its words are the codes themselves."""
    their_words = {caseless(word): word for word in theirs.codes_in_use()}
    if any(caseless(code) in their_words for code in ours.codes_in_use()):
        return None
    note(f"{ours.values.name!r} matched by its labels in {ours.table_name}")
    words = {code: their_words.get(caseless(label), label) for code, label in ours.labels.items()}
    return ours.values.astype(object).map(words)


def _as_their_codes(ours: _CodedColumn, theirs: _CodedColumn) -> pd.Series | None:
    """Give each of our values the code that its meaning has in the other table, if some meaning has another there.

    A value means its label, or itself if it has none. Labels that merely differ, as "Urban" and "Town" do, may be one
    meaning in other words: the codes then stay, with a warning. Recoding needs a one-to-one match of all meanings.
    """
    name = ours.values.name
    tables = f"{ours.table_name} and {theirs.table_name}"
    meanings = {code: ours.labels.get(code, code) for code in ours.codes_in_use()}
    their_codes = {caseless(label): code for code, label in theirs.labels.items()}
    differing = [
        code for code, meaning in meanings.items() if caseless(theirs.labels.get(code, "")) != caseless(meaning)
    ]
    conflicts = [
        f"{code} is {meanings[code]!r} and {theirs.labels[code]!r}" for code in differing if code in theirs.labels
    ]

    some_moved = any(caseless(meanings[code]) in their_codes for code in differing)
    if not some_moved:
        if conflicts:
            warn(
                f"The labels of {name!r} differ between {tables}: {listing(conflicts, 5)}. The codes are matched as "
                "they stand. If they mean different things, recode one table."
            )
        return None

    lost = [meaning for meaning in meanings.values() if caseless(meaning) not in their_codes]
    theirs_repeat = len(their_codes) < len(theirs.labels)
    ours_repeat = len(set(map(caseless, meanings.values()))) < len(meanings)
    if lost or theirs_repeat or ours_repeat:
        examples = f" ({listing(conflicts, 5)})" if conflicts else ""
        reason = f"{theirs.table_name} has no label {listing(map(repr, lost))}" if lost else "some labels are repeated"
        raise InputError(
            f"{tables} code {name!r} differently{examples}, and cannot be matched by label, since {reason}. Recode "
            "one table."
        )
    note(f"{name!r} matched by label, since {tables} code it differently")
    recoding = {code: their_codes[caseless(meaning)] for code, meaning in meanings.items()}
    return ours.values.astype(object).map(recoding).astype("category")
