"""How areas are shown: a key in several columns as several levels, and a code beside the area's name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import attributes
from bayessae.data.keys import encode, matches
from bayessae.data.remarks import value_labels
from bayessae.data.table import Joined, Table, parts_of, plain_keys
from bayessae.errors import collected, note
from bayessae.numerics.arrays import Array

PLACE = (
    "county|district|municipality|municipio|commune|comuna|gemeinde|kreis|town|city|parish|ward|tract|area|geography"
    "|department|departamento|province|state|region|country"
)
_NAME_HEADING = re.compile(  # such as "NAME", "county_name", "LAD21NM" and "nombre"
    rf"((geographic )?({PLACE}|geo|cty|nuts|lau|la|lad\d*|adm\d)[ _.]?)?(name|nm|label)(lsad|[ _]?(en|latn|\d+))?"
    r"|nom|nombre|nome|naam|bezeichnung|libgeo|geopolitical entity.*",
    re.IGNORECASE,
)
_PLACE_HEADING = re.compile(rf"({PLACE})([ _.]?name)?|stname|stusps", re.IGNORECASE)  # such as "county" and "state"
_CODE_SUFFIX = re.compile(r"[ _.]?(code|id|cd|fips)$", re.IGNORECASE)
_LETTER = r"[^\W\d]|[^ -~]"  # Arrow's \w knows only ASCII, so any other character counts.

# The first few values show what a column holds. Both numbers are judgements.
_KEYS_INSPECTED = 20
_ROWS_INSPECTED = 100


@dataclass(frozen=True)
class Naming:
    """What turns the package's keys into those that the user sees."""

    key: str = ""  # the name of the key's column, or the `Joined` name of several
    parts: pd.DataFrame | None = None  # (areas, columns of the key), indexed by key; None for a key in one column
    names: pd.Series | None = None  # (areas,), indexed by key; None if the tables have no names

    def public(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each column of the key a level of the index, or a column where the key is one."""
        if self.parts is None:
            return frame
        if self.key in frame.columns:
            key_columns = self.parts.loc[frame[self.key]].set_axis(frame.index)
            return pd.concat([key_columns, frame.drop(columns=self.key)], axis=1)
        if self.key not in frame.index.names:
            return frame
        levels: list[pd.Index] = []
        for place, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(place)
            if name == self.key:
                levels.extend(pd.Index(part) for _, part in self.parts.loc[values].items())
            else:
                levels.append(values)
        return frame.set_axis(pd.MultiIndex.from_arrays(levels))

    def named(self, frame: pd.DataFrame, first: bool = False) -> pd.DataFrame:
        """Add the column ``name``, as the ``first`` or the last, and make the frame `public`."""
        if self.names is not None and self.key in frame.index.names and "name" not in frame.index.names:
            row_names = self.names.loc[frame.index.get_level_values(self.key)]
            frame = frame.copy(deep=False)
            frame.insert(0 if first else frame.shape[1], "name", row_names.array)
        return self.public(frame)

    @cached_property
    def _titles(self) -> dict[object, str]:
        """Each key's name, followed by the key where areas share a name: "Washington (41067)"."""
        if self.names is None:
            return {}
        repeated = self.names.duplicated(keep=False)
        return {
            key: f"{name} ({key})" if is_repeated else name
            for key, name, is_repeated in zip(self.names.index, self.names, repeated, strict=True)
        }

    def titled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Index by name in place of key, for plots."""
        index = frame.index
        if self.names is None or self.key not in index.names:
            return frame
        if index.nlevels == 1:
            return frame.set_axis(self._titles_of(index))
        keys = index.levels[index.names.index(self.key)]
        return frame.set_axis(index.set_levels(self._titles_of(keys), level=self.key))

    def _titles_of(self, keys: pd.Index) -> pd.Index:
        return pd.Index([self._titles[key] for key in keys], name="area")


def read_naming(area: str, labels: pd.Index, tables: Sequence[Table]) -> Naming:
    """Find the parts of the areas' keys, ``labels``, and their names, which come from the first table that has any.

    The ``tables`` have the key ``area`` in each row. The first has every area.
    """
    parts = None
    names = None
    with collected():  # The keys have been read before, and their warnings given.
        if isinstance(area, Joined):
            rows = _first_rows(tables[0], area, labels).by_area
            columns = {name: plain_keys(tables[0].column(name).take(rows)) for name in area.parts}
            parts = pd.DataFrame(columns).set_axis(labels)
        for table in tables:
            names = _names(table, area, labels)
            if names is not None:
                break
    return Naming(key=area, parts=parts, names=names)


class _FirstRows(NamedTuple):
    """The position in a table of each area's first row."""

    by_row: Array  # (rows,): that of the row's area
    by_area: Array  # (areas,): −1 for an area that the table lacks


def _first_rows(table: Table, area: str, labels: pd.Index) -> _FirstRows:
    codes, keys = encode(table, area)
    _, first = np.unique(codes, return_index=True)
    # A label without a match has the position −1, which picks the appended −1.
    return _FirstRows(by_row=first[codes], by_area=np.append(first, -1)[matches(labels, keys)])


def _possible_names(table: Table, area: str, labels: pd.Index) -> Iterator[tuple[str, pd.Series]]:
    """Yield the columns that may hold the areas' names, the likeliest first, each after its description.

    These are the key's value labels; a heading like the key's, as "district_name" is like "district_id"; a usual
    heading for names; and a heading such as "county". The last counts only if the keys are codes: beside keys that
    are names already, it would be a larger area.
    """
    frame = table.frame
    last_part = parts_of(area)[-1]
    if attributes.column_remarks(frame):
        meanings = value_labels(frame, table.column(last_part))
        if meanings:
            yield f"the labels of {last_part!r}", table.column(last_part).astype(object).map(meanings)

    stem = _CODE_SUFFIX.sub("", last_part)
    headings = [re.compile(rf"{re.escape(stem)}[ _.]?(name|nm|label)", re.IGNORECASE), _NAME_HEADING]
    keys_are_codes = labels.dtype.kind in "iuf" or all(re.search(r"\d", str(key)) for key in labels[:_KEYS_INSPECTED])
    if keys_are_codes:
        headings.append(_PLACE_HEADING)
    for heading in headings:
        for name in frame.columns:
            fits = isinstance(name, str) and heading.fullmatch(name) and name not in parts_of(area)
            if fits and frame[name].dtype.kind == "O":
                yield repr(name), frame[name]


def _names(table: Table, area: str, labels: pd.Index) -> pd.Series | None:
    """Take the first column of words that has one value per area, and over half as many distinct values as areas.

    An area without a name is called by its key.
    """
    for description, column in _possible_names(table, area, labels):
        rows = _first_rows(table, area, labels)
        in_table = rows.by_area >= 0
        names = _words_by_area(column, rows)
        if names is None or names[in_table].nunique() <= in_table.sum() / 2:
            continue
        if names[in_table].duplicated().any():
            names, description = _with_larger_place(names, description, table, rows)
        note(f"areas named by {description}")
        return names.where(in_table & names.notna(), list(map(str, labels))).astype(str).set_axis(labels)
    return None


def _with_larger_place(names: pd.Series, description: str, table: Table, rows: _FirstRows) -> tuple[pd.Series, str]:
    """Add to the names, and to their description, the first place that tells more apart: "Washington, Ohio"."""
    in_table = rows.by_area >= 0
    for heading in table.frame.columns:
        if not _PLACE_HEADING.fullmatch(str(heading)):
            continue
        places = _words_by_area(table.frame[heading], rows)
        if places is None:
            continue
        longer = names + ", " + places
        if longer[in_table].nunique() > names[in_table].nunique():
            return longer.fillna(names), f"{description} and {heading!r}"
    return names, description


def _words_by_area(column: pd.Series, rows: _FirstRows) -> pd.Series | None:
    """Return each area's value, or None unless the column is text with letters, and is constant within areas."""
    if column.dtype.kind != "O":
        return None
    if pd.api.types.infer_dtype(np.asarray(column.iloc[:_ROWS_INSPECTED].dropna())) != "string":
        return None
    codes, _ = pd.factorize(column)
    words = pd.Series(np.asarray(column.take(rows.by_area)), dtype=str)
    constant_within_areas = (codes == codes[rows.by_row]).all()
    return words if constant_within_areas and words.str.contains(_LETTER).any() else None
