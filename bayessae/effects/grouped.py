"""Intercepts and slopes that differ by group: (1 | g), (x | g), and the effect of a parent area."""

import re
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.data import formula as formulas
from bayessae.data.keys import encode, locate
from bayessae.data.table import Table, key_of, parts_of
from bayessae.data.tokens import quoted
from bayessae.effects.base import Layout, RowEffect, Shared, indicator_design
from bayessae.effects.structures import Independent
from bayessae.effects.terms import Covariate, Term
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_NAME = r"\s*(`[^`]+`|[\w.]+)\s*"  # a column, bare or in backticks


@dataclass(frozen=True, kw_only=True)
class Grouped(RowEffect):
    """Independent effects u_g ~ N(0, σ²), one for each of the ``levels`` of the column ``key``.

    A row of group g gets u_g from an intercept, and u_g × scale × (covariate − centre) from a slope.
    """

    key: str = field(compare=False)
    levels: pd.Index = field(compare=False)
    codes: Array = field(compare=False)  # (rows,): the level of each row that it was read from
    covariate: Covariate | None = field(default=None, compare=False)
    centre: float = field(default=0.0, compare=False)
    intercept: bool = True
    implied: bool = False  # by a slope, and so left out where the model has it already

    @classmethod
    def of(cls, name: str, table: Table, key: str, implied: bool = False) -> Self:
        """Return the intercepts of the groups in the column ``key``."""
        codes, levels = encode(table, key)
        shared = Shared(indicator_design(codes), Independent(len(levels)))
        return cls(name, shared, key=key, levels=levels, codes=codes, implied=implied)

    def slope(self, name: str, covariate: Covariate, values: Array) -> Self:
        """Return the same groups' slopes on the standardised ``values``, whose origin then does not matter."""
        scale = float(1 / values.std())
        centre = float(values.mean())
        shared = Shared(indicator_design(self.codes, scale * (values - centre)), Independent(len(self.levels)))
        return replace(
            self,
            name=name,
            shared=shared,
            scale=scale,
            covariate=covariate,
            centre=centre,
            intercept=False,
            implied=False,
        )

    def among(self, levels: pd.Index, source: str, target: str) -> Self:
        """Return the effect with the ``levels`` of the table ``target``, which must include those of ``source``."""
        assert self.shared is not None
        new_codes = locate(self.levels, levels, source, target, f"levels of {self._groups!r}")
        codes = new_codes[self.codes]
        shared = Shared(indicator_design(codes, self.shared.design.data, len(levels)), Independent(len(levels)))
        return replace(self, shared=shared, levels=levels, codes=codes)

    def design(self, table: Table) -> sparse.csr_array:
        table_codes, table_levels = encode(table, self.key)
        model_codes = locate(table_levels, self.levels, table.name, "the model", f"levels of {self._groups!r}")
        values = 1.0 if self.covariate is None else self.scale * (self.covariate.values(table) - self.centre)
        return indicator_design(model_codes[table_codes], values, len(self.levels))

    def without_rows(self) -> Self:
        return replace(self, shared=None, codes=self.codes[:0].copy())

    @property
    def _groups(self) -> str:
        return ":".join(parts_of(self.key))


class Parent(Grouped):
    """The intercept of the larger area in which each area lies: the two-fold model of Torabi and Rao (2014)."""

    @classmethod
    def read(cls, layout: Layout, sampled: Array, column: str) -> Self:
        """Read the parents from a ``column``. Refuse an area with two, and too few to estimate their variance."""
        effect = cls.of("parent", layout.table, column)
        codes = effect.codes
        in_first_period = codes[np.searchsorted(layout.area, layout.area)]
        remedy = f"Give each area one parent, or write (1 | {column}) in the formula."
        layout.table.refuse(codes != in_first_period, column, "changes between periods", remedy)
        _, row_of_area = np.unique(layout.area[sampled], return_index=True)
        sampled_areas = np.bincount(codes[sampled][row_of_area])  # by parent
        if np.count_nonzero(sampled_areas) < 3 or sampled_areas.max() < 2:
            raise InputError(
                f"Too few areas: column {column!r} needs at least 3 parents with a sample, and 2 sampled sub-areas in "
                f"some. With fewer, use FayHerriot, or this model without parent=, with C({column}) in the formula."
            )
        return effect

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("parent", proper=False)]


class GroupedTerm(Term):
    """The terms (1 | g) and (x | g). The match has what stands before the bar in group 1, and the rest in group 2.

    As in lme4, a slope comes with an intercept unless it is written (0 + x | g). Here the two are independent.
    """

    form = re.compile(r"\((.+?)\|\|?((?:`[^`]*`|[^|`])+)\)", re.S)

    @property
    def covariates(self) -> list[str]:
        return [formulas.written(term) for term in formulas.right_side(self.parts[1], self.text) if term.degree]

    @property
    def groups(self) -> list[str]:
        """The columns after the bar. With several, a group is one combination of their values."""
        if not re.fullmatch(rf"{_NAME}(:{_NAME})*", self.parts[2]):
            raise InputError(
                f"In {self.text}, the group must be a column, or columns joined by ':'. For b within a, write "
                "(1 | a) + (1 | a:b)."
            )
        return [name.strip("`") for name in re.findall(_NAME, self.parts[2])]

    @property
    def _written_groups(self) -> str:
        return ":".join(map(quoted, self.groups))

    def for_category(self, name: str) -> str:
        groups = self._written_groups
        return (
            f"To let its effect differ by group, write (1 | {groups}) + (1 | {quoted(name)}:{groups}). For a slope on "
            "one level, store that level as a column of 0 and 1."
        )

    def effects(self, table: Table, sampled: Array) -> list[RowEffect]:
        """Return any intercepts, and then an effect for each slope. Refuse too few groups to estimate a variance."""
        name = ":".join(self.groups)
        slopes = self.covariates
        grouped = Grouped.of(name, table, key_of(self.groups), implied=bool(slopes))
        counts = np.bincount(grouped.codes, sampled)
        if np.count_nonzero(counts) < 2 or counts.max() < 2:
            raise InputError(
                f"{self.text} needs at least 2 groups with a sample, and 2 direct estimates in some (or units). Every "
                "area has an effect of its own already. Remove the term, or use other groups."
            )
        intercept = any(not term.degree for term in formulas.right_side(self.parts[1], self.text))
        if not intercept and not slopes:
            raise InputError(f"{self.text} has neither an intercept nor a slope. Write (1 | {self._written_groups}).")
        effects: list[RowEffect] = [grouped] if intercept else []
        for expression in slopes:
            covariate, values = self.covariate(expression, table)
            effects.append(grouped.slope(f"{expression.strip('`')}|{name}", covariate, values))
        return effects
