"""Read columns with errors that name the column, the rows and the remedy."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayessae.data.codes import as_written, suspected_codes, without_census_codes, yes_or_no
from bayessae.data.column_names import caseless, find_column, has_namesake, normalised
from bayessae.data.files.marks import are_marks
from bayessae.data.remarks import remarks_on, value_labels
from bayessae.data.spellings import warn_of_spellings
from bayessae.errors import InputError, listing, naming, note, suggestion, warn
from bayessae.numerics.arrays import Array, group_codes

JOIN = " / "  # between the parts of a key in several columns
_FIGURE = r"[-+−]?\d+(?:[., ]\d+)*"  # with any decimal mark and thousands separator
_SINGLE_EXACT = 2**24  # Single precision holds every whole number up to this,
_DOUBLE_EXACT = 2**53  # and double precision up to this.

_ANSWER_CODES = (1, 2, 7, 8, 9)  # in many surveys: yes, no, and three kinds of no answer
_FEWEST_ANSWERS = 50  # Fewer rows may have only those values by chance. A judgement.
_TOO_MANY_WORDS = 50  # distinct values, for all to be ways to write yes, no and no answer; a judgement


class Joined(str):
    """The name of a key in several columns. Inside the package such a key is one text, as in "01 / 003"."""

    parts: tuple[str, ...]


type Key = str | Sequence[str]


def key_of(columns: Key, argument: str = "area") -> str:
    """Return one name for the column, or the list of columns, that the caller gave as ``argument``."""
    if isinstance(columns, str):
        return columns
    names = list(columns) if isinstance(columns, list | tuple | pd.Index) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} must be the name of a column, or a list of different ones, not {columns!r:.80}.")
    if len(names) == 1:
        return names[0]
    key = Joined(JOIN.join(names))
    key.parts = tuple(names)
    return key


def parts_of(key: str) -> tuple[str, ...]:
    return key.parts if isinstance(key, Joined) else (key,)


def plain_keys(values: pd.Series | pd.Index) -> pd.Index:
    """Return keys as integers or text: categories give their labels, and 7.0 becomes 7."""
    index = pd.Index(np.asarray(values), name=values.name).infer_objects()
    if index.dtype.kind == "f" and (index == np.round(index)).all():
        return index.astype(np.int64)
    return index


@dataclass(frozen=True)
class Table:
    """A frame with a ``name`` for messages. Its index labels the rows, each of which is one ``noun``."""

    frame: pd.DataFrame
    name: str = "data"
    noun: str = "row"

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, mask: Array) -> str:
        """Name the rows where ``mask`` is true, as in "areas 3, 7"."""
        return naming(self.noun, self.frame.index[np.asarray(mask)])

    def has(self, name: str) -> bool:
        """Say whether `column` would find ``name``."""
        return name in self.frame.index.names or find_column(name, self.frame.columns) is not None

    def has_amounts(self, name: str) -> bool:
        """Say whether the table has an optional column of amounts, which must agree with ``name`` in case too.

        A wrong column of keys would fail to join. Nothing would show that a wrong column of amounts had been taken.
        """
        alike = [column for column in self.frame.columns if caseless(column) == caseless(name)]
        if normalised(name) in map(normalised, alike):
            return True
        if alike and not has_namesake(name):
            warn(
                f"{self.name} has no column {name!r}, and its {alike[0]!r} is not taken for it. If they are the same "
                f"thing, rename it to {name!r}. If not, give it another name."
            )
        return False

    def named(self, names: Iterable[str]) -> "Table":
        """Give the columns that ``names`` stand for those very names, as when "AGE" was found for "age"."""
        names = list(names)
        columns = self.frame.columns
        changes = {}
        for name in names:
            if name in columns or name in self.frame.index.names:
                continue
            spelled = find_column(name, columns, names)
            if spelled is not None:
                changes[spelled] = name
        return replace(self, frame=self.frame.rename(columns=changes)) if changes else self

    def column(self, name: Any) -> pd.Series:
        """Return a column, or the index level of that name, and note how its file was read.

        Failing those, it is a column whose name differs only in case or padding, or a key in several columns.
        """
        if not isinstance(name, str):
            raise InputError(f"Give the name of a column of {self.name}, not a {type(name).__name__}.")
        remarks = remarks_on(self.frame, name)
        if "note" in remarks:
            note(remarks["note"])
        if name in self.frame.columns:
            return self.frame[name]
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name), index=self.frame.index, name=name)
        spelled = find_column(name, self.frame.columns)
        if spelled is not None:
            return self.frame[spelled].rename(name)
        if isinstance(name, Joined):
            return self._joined(name)
        self._refuse_absent(name)

    def _refuse_absent(self, name: str) -> NoReturn:
        """Say that there is no such column. A heading that a file repeats was numbered, as "x (1)" and "x (2)"."""
        columns = self.frame.columns
        repeats = [column for column in columns if re.fullmatch(rf"{re.escape(name)} \(\d+\)", str(column))]
        if len(repeats) > 1:
            raise InputError(
                f"{self.name} has more than one column named {name!r}. From left to right they are called "
                f"{listing(map(repr, repeats))}: name one of those."
            )
        raise InputError(
            f"{self.name} has no column {name!r}.{suggestion(name, columns)} Its columns are {listing(columns, 25)}."
        )

    def _joined(self, key: Joined) -> pd.Series:
        """Return a key in several columns as one category of texts. A row that lacks a part has no key.

        The parts are added one at a time. Text is made only for the distinct combinations, and not for every row.
        """
        codes = np.zeros(len(self), dtype=np.intp)  # each row's combination of the parts so far
        texts = [""]  # of each combination
        blank = np.zeros(len(self), dtype=bool)
        for place, name in enumerate(key.parts):
            part_codes, distinct = pd.factorize(self.keys(name))
            words = [normalised(value) for value in plain_keys(pd.Index(np.asarray(distinct))).tolist()]
            words.append("")  # for a missing value, whose code is −1
            if place == 0:  # Later parts are told apart by the first, as two states' De Kalb and DeKalb are.
                warn_of_spellings({word: None for word in words if not word.isdigit()}, name, self.name)
            blank |= (np.array(words) == "")[part_codes]

            longer_codes, first_rows = group_codes(codes, part_codes + 1)
            separator = JOIN if place > 0 else ""
            texts = [
                texts[earlier] + separator + words[part]
                for earlier, part in zip(codes[first_rows], part_codes[first_rows], strict=True)
            ]
            codes = longer_codes
        # Values that differed only in padding now have the same text.
        merged_codes, distinct_texts = pd.factorize(np.array(texts, dtype=object))
        values = pd.Categorical.from_codes(np.where(blank, -1, merged_codes[codes]), distinct_texts)
        return pd.Series(values, self.frame.index, name=key)

    def keys(self, name: str) -> pd.Series:
        """Return a column of codes, with a warning if they may have been rounded."""
        column = self.column(name)
        problem = remarks_on(self.frame, name).get("key_warning")
        if column.dtype.kind == "f":
            largest_exact = _SINGLE_EXACT if column.dtype.itemsize == 4 else _DOUBLE_EXACT
            if column.abs().max() > largest_exact:
                problem = "is stored as a float, which cannot hold so many digits"
        if problem:
            warn(
                f"Column {name!r} of {self.name} {problem}. Different codes may have been rounded to one, which merges "
                "their rows. Export it again as text or as long integers."
            )
        return column

    def outcome(self, name: str) -> Array:
        """Return `numbers`, in which yes and no count as 1 and 0, whether they are text or the labels of codes.

        Numbers that seem to be the codes of a category are kept, with a warning: their mean is not a share.
        """
        column = self.column(name)
        labels = value_labels(self.frame, column)
        if not pd.api.types.is_numeric_dtype(column):
            answers = _yes_and_no_as_numbers(name, column, labels)
            if answers is not None:
                return answers
        values = self.numbers(name)
        if labels and not set(labels) <= {0, 1}:
            shown = listing(f"{code} is {label!r}" for code, label in labels.items())
            warn(
                f"Column {name!r} of {self.name} is a category ({shown}), and its codes are averaged. For the share of "
                f"one level, make a column of 0 and 1."
            )
        elif _are_answer_codes(values):
            warn(
                f"Column {name!r} of {self.name} looks like codes for yes and no, 1 and 2, which are averaged as they "
                f"stand. For a share, recode it to 1 and 0, and any 7, 8 or 9 to missing."
            )
        self.warn_unless_amounts(name, values)
        return values

    def warn_unless_amounts(self, name: str, values: Array) -> None:
        """Warn where a column that is taken for amounts may hold something else.

        Either its file gave a reason to think so, or the ``values`` have a likely code for no answer, such as 999.
        """
        problem = remarks_on(self.frame, name).get("warning")
        if problem:
            warn(f"Column {name!r} of {self.name} {problem}")
            return
        codes = suspected_codes(values)
        if len(codes):
            shown = listing(map(as_written, codes))
            warn(
                f"Column {name!r} of {self.name} has {shown} in {self.rows(np.isin(values, codes))}, far from its "
                f"other values. If that stands for no answer, read the file with missing={{{name!r}: [{shown}]}}."
            )

    def numbers(self, name: str) -> Array:
        """Return a copy of a column as floats, with NaN where it is missing. Text and infinities are errors."""
        column = self.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            is_text = (parsed.isna() & column.notna()).to_numpy()
            if is_text.any():
                self._refuse_text(name, column, is_text)
            column = parsed
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        self.refuse(np.isinf(values), name, "is infinite", "Correct those cells.")
        values, codes = without_census_codes(values)
        if codes:
            note(f"{listing(codes)} in {name!r} read as missing")
        return values

    def _refuse_text(self, name: str, column: pd.Series, is_text: Array) -> NoReturn:
        """Refuse a column that is not numbers, and quote a cell that is to blame.

        Among "1,5", ".." and "about 3" that is the last: reading a file converts decimal commas and marks for no
        figure, unless such a cell keeps the whole column as text.
        """
        cells = column.astype(str).str.strip()
        readable = (cells.str.fullmatch(_FIGURE) | are_marks(cells.str.lower())).to_numpy(bool)
        unreadable = is_text & ~readable
        blamed = unreadable if unreadable.any() else is_text
        remedy = "Correct those cells, or empty them if the value is missing."
        if re.fullmatch(rf"\(\s*{_FIGURE}\s*\)", cells[blamed].iloc[0]):
            remedy = "Brackets may mark a weak figure, or a negative one. Remove them, or write a minus sign."
        raise InputError(
            f"Column {name!r} of {self.name} must hold numbers, but has {column[blamed].iloc[0]!r} "
            f"({self.rows(blamed)}). {remedy}"
        )

    def complete(self, name: str) -> Array:
        """Return a column of numbers in which none is missing."""
        values = self.numbers(name)
        self.refuse(np.isnan(values), name, "is missing", "Fill it in, or remove those rows.")
        return values

    def positive(self, name: str) -> Array:
        """Return a column of numbers that are all above zero, such as weights."""
        values = self.complete(name)
        self.refuse(values <= 0, name, "is not positive", "Correct it, or remove those rows.")
        return values

    def refuse(self, mask: Array, name: str, problem: str, remedy: str) -> None:
        """Raise an error if column ``name`` has the ``problem`` in any row of ``mask``."""
        if not mask.any():
            return
        where = self.rows(mask)
        if "missing" in problem or "empty" in problem:  # The way that the file was read may have emptied the cells.
            cause = remarks_on(self.frame, name).get("note")
            if cause:
                where += f" ({cause})"
        raise InputError(f"Column {name!r} of {self.name} {problem} in {where}. {remedy}")


def _yes_and_no_as_numbers(name: str, column: pd.Series, labels: dict[Any, str]) -> Array | None:
    """Return 1, 0 or NaN for each row, if every value, or its label, is a yes, a no or no answer."""
    codes, distinct = pd.factorize(column)
    if len(distinct) >= _TOO_MANY_WORDS:
        return None
    words = [labels.get(value, value) for value in distinct.tolist()]
    answers = yes_or_no(words)
    if answers is None:
        return None
    meanings = [
        f"{word!r} as {'missing' if np.isnan(answer) else int(answer)}"
        for word, answer in sorted(zip(map(str, words), answers, strict=True))
    ]
    note(f"in {name!r}, {listing(meanings)}")
    return np.append(answers, np.nan)[codes]  # A missing value has the code −1.


def _are_answer_codes(values: Array) -> bool:
    """Say whether the values include 1 and 2, and are all among the `_ANSWER_CODES`."""
    if len(values) < _FEWEST_ANSWERS:
        return False
    first = values[:_FEWEST_ANSWERS]
    if not (np.isin(first, _ANSWER_CODES) | np.isnan(first)).all():  # Most columns end here, unsorted.
        return False
    distinct = set(np.unique(values[~np.isnan(values)]).tolist())
    return {1, 2} <= distinct <= set(_ANSWER_CODES)
