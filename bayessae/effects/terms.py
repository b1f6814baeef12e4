"""Effects that are written as terms of a formula."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.syntax import summands
from bayessae.data.table import Table
from bayessae.data.tokens import depths, tokenise
from bayessae.effects.base import RowEffect
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Covariate:
    """An expression in columns of numbers. Any centre or scale in it is that of the table where it was first read."""

    terms: Any
    like: formulas.Design  # without rows

    def values(self, table: Table) -> Array:
        numbers = {name: table.complete(name) for name in formulas.columns_of(self.terms)}
        frame = pd.DataFrame(numbers, table.frame.index)
        return formulas.design(self.terms, Table(frame, table.name), self.like).matrix[:, 0]


class Term(ABC):
    """A term whose text has this ``form``. The ``parts`` are its match."""

    form: ClassVar[re.Pattern[str]]

    def __init__(self, parts: re.Match[str]) -> None:
        self.parts, self.text = parts, parts[0]

    @property
    @abstractmethod
    def covariates(self) -> list[str]:
        """The expressions of which the effect is a function."""

    @property
    def groups(self) -> list[str]:
        """The columns whose levels have effects."""
        return []

    @property
    def columns(self) -> list[str]:
        """Those that the covariates read."""
        return [name for text in self.covariates for name in formulas.columns_of(formulas.right_side(text, self.text))]

    @property
    def fixed(self) -> list[str]:
        """The terms that it adds to the regression."""
        return []

    @abstractmethod
    def effects(self, table: Table, sampled: Array) -> list[RowEffect]: ...

    @abstractmethod
    def for_category(self, name: str) -> str:
        """Say what to write in place of this term, given that the column ``name`` is a category."""

    def covariate(self, expression: str, table: Table) -> tuple[Covariate, Array]:
        """Read one of the `covariates`, which must give one number for each row. Also return those numbers."""
        terms = formulas.right_side(f"0 + {expression}", self.text)
        design = formulas.design(terms, table)
        if categories := formulas.categories(design):
            raise self._not_numbers(categories[0])
        if len(design.names) > 1 or not np.ptp(design.matrix) > 0:
            raise InputError(f"In {self.text}, {expression!r} must be one covariate of numbers that vary.")
        return Covariate(terms, replace(design, matrix=design.matrix[:0].copy())), design.matrix[:, 0]

    def refuse_text(self, table: Table) -> None:
        """Refuse a column of labels. Where most cells are numbers, the fault is in the others and not in the term."""
        for name in self.columns:
            column = table.column(name)
            if pd.api.types.is_numeric_dtype(column):
                continue
            if pd.to_numeric(column.dropna().astype(object), errors="coerce").isna().mean() > 0.5:
                raise self._not_numbers(name)

    def _not_numbers(self, name: str) -> InputError:
        return InputError(
            f"In {self.text}, {name!r} must be one covariate of numbers, but is a category. {self.for_category(name)}"
        )


def separate(formula: str, kinds: Sequence[type[Term]]) -> tuple[str, list[Term]]:
    """Return the formula of the regression, and the terms of these ``kinds``."""
    (left, parts), rest, terms = summands(formula), [], []
    for part in parts:
        text = part.strip().removeprefix("+").strip()
        found = [kind(match) for kind in kinds if (match := kind.form.fullmatch(text)) and _closes_last(text)]
        terms += found[:1]
        rest += [f"+ {fixed}" for fixed in found[0].fixed] if found else [text if text[:1] == "-" else f"+ {text}"]
    return " ".join([f"{left}~ 1", *rest]) if terms else formula, terms


def _closes_last(text: str) -> bool:
    """Say whether the first bracket encloses the rest, unlike in "s(x):s(z)", and any bar stands directly in it."""
    tokens = tokenise(text)
    texts, depth = [token.text for token in tokens], depths(tokens)
    if "(" not in texts or not all(depth[texts.index("(") : -1]):
        return False
    return texts[0] != "(" or any(own in ("|", "||") and level == 1 for own, level in zip(texts, depth, strict=True))
