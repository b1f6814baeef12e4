"""Value labels: one table's codes are brought to another's by what they mean."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from bayessae.data import attributes
from bayessae.data.column_names import caseless
from bayessae.data.remarks import value_labels
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, note, warn


def aligned(table: Table, other: Table, names: Iterable[str]) -> Table:
    """Recode the columns ``names`` of ``table`` as ``other`` has them, where either has labels."""
    changes: dict[str, pd.Series] = {}
    has_remarks = attributes.column_remarks(table.frame) or attributes.column_remarks(other.frame)
    for name in names if has_remarks else ():
        ours, theirs = (side.named([name]).frame.get(name) for side in (table, other))
        if ours is not None and theirs is not None:
            recoded = _recoded(
                ours, value_labels(table.frame, ours), theirs, value_labels(other.frame, theirs), table.name, other.name
            )
            changes |= {} if recoded is None else {name: recoded}
    return replace(table, frame=table.named(changes).frame.assign(**changes)) if changes else table


def _has_words(column: pd.Series) -> bool:
    return (
        not pd.api.types.is_numeric_dtype(column)
        and pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce").isna().all()
    )


def _recoded(
    ours: pd.Series, labels: dict[Any, str], theirs: pd.Series, their_labels: dict[Any, str], source: str, target: str
) -> pd.Series | None:
    name, used = ours.name, ours.dropna().unique().tolist() if labels or their_labels else []
    if their_labels and not labels and not _has_words(ours):
        note(f"{name!r} is a category, as its labels in {target} show")
        return ours.astype("category")
    if labels and not their_labels and _has_words(theirs):
        known = {caseless(word): word for word in theirs.dropna().unique().tolist()}
        if any(caseless(code) in known for code in used):
            return None
        note(f"{name!r} matched by its labels in {source}")
        return ours.astype(object).map({code: known.get(caseless(label), label) for code, label in labels.items()})
    if not their_labels or (not labels and set(used) <= set(their_labels)):
        return None
    meant = {code: labels.get(code, code) for code in used}
    differ = [code for code in used if caseless(their_labels.get(code, "")) != caseless(meant[code])]
    codes = {caseless(label): code for code, label in their_labels.items()}
    moved = [code for code in differ if caseless(meant[code]) in codes]
    shown = listing(
        (f"{code} is {meant[code]!r} and {their_labels[code]!r}" for code in differ if code in their_labels), 5
    )
    if not moved:
        warn(
            *[
                f"The labels of {name!r} differ between {source} and {target}: {shown}. The codes are matched as they "
                f"stand. If they mean different things, recode one table."
            ]
            * bool(shown)
        )
        return None
    lost = [meant[code] for code in used if caseless(meant[code]) not in codes]
    if lost or len(codes) < len(their_labels) or len(set(map(caseless, meant.values()))) < len(meant):
        reason = f"{target} has no label {listing(map(repr, lost))}" if lost else "some labels are repeated"
        raise InputError(
            f"{source} and {target} code {name!r} differently{f' ({shown})' * bool(shown)}, and cannot be matched by "
            f"label, since {reason}. Recode one table."
        )
    note(f"{name!r} matched by label, since {source} and {target} code it differently")
    return ours.astype(object).map({code: codes[caseless(meant[code])] for code in used}).astype("category")
