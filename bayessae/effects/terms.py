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

    terms: Any  # the parsed expression
    like: formulas.Design  # its design in that table, without the rows

    def values(self, table: Table) -> Array:
        """Evaluate it in any table, shaped (rows,)."""
        numbers = {name: table.complete(name) for name in formulas.columns_of(self.terms)}
        frame = pd.DataFrame(numbers, table.frame.index)
        return formulas.design(self.terms, Table(frame, table.name), self.like).matrix[:, 0]


class Term(ABC):
    """A term of a formula that stands for effects, such as s(x). `Spline` is the shortest example.

    A subclass sets ``form``, a pattern that must match the term's whole ``text``, and finds the match in ``parts``. The
    text must end with the bracket that closes its first one. It writes `covariates`, `effects` and `for_category`, and
    overrides `groups` and `fixed` if it has any.
    """

    form: ClassVar[re.Pattern[str]]

    def __init__(self, parts: re.Match[str]) -> None:
        self.parts = parts
        self.text = parts[0]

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
        """The columns that the covariates read."""
        return [name for text in self.covariates for name in formulas.columns_of(formulas.right_side(text, self.text))]

    @property
    def fixed(self) -> list[str]:
        """The terms that it adds to the regression."""
        return []

    @abstractmethod
    def effects(self, table: Table, sampled: Array) -> list[RowEffect]:
        """Return the term's effects, each with its design over all the rows. ``sampled`` marks those with data."""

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


def split_terms(formula: str, kinds: Sequence[type[Term]]) -> tuple[str, list[Term]]:
    """Return the formula of the regression, and the terms of these ``kinds`` that were taken out of it."""
    left_side, parts = summands(formula)
    regression = []
    terms = []
    for part in parts:
        text = part.strip().removeprefix("+").strip()
        term = _as_term(text, kinds)
        if term is None:
            regression.append(text if text.startswith("-") else f"+ {text}")
        else:
            terms.append(term)
            regression += [f"+ {fixed}" for fixed in term.fixed]
    if not terms:
        return formula, terms
    return " ".join([f"{left_side}~ 1", *regression]), terms


def _as_term(text: str, kinds: Sequence[type[Term]]) -> Term | None:
    """Read the text as the first of the ``kinds`` whose form it has, if any."""
    for kind in kinds:
        match = kind.form.fullmatch(text)
        if match and _is_one_bracket(text):
            return kind(match)
    return None


def _is_one_bracket(text: str) -> bool:
    """Say whether the first bracket encloses the rest, unlike in "s(x):s(z)".

    A bracket with no name before it must also have a bar directly in it, unlike "(a + (1 | g))".
    """
    tokens = tokenise(text)
    texts = [token.text for token in tokens]
    levels = depths(tokens)
    if "(" not in texts or not all(levels[texts.index("(") : -1]):
        return False
    if texts[0] != "(":
        return True
    return any(token in ("|", "||") and level == 1 for token, level in zip(texts, levels, strict=True))
