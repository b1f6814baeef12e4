"""Intercepts and slopes that differ by group: (1 | g), (x | g), and the effect of a parent area."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayessae.bayes.parameters import Parameter
from bayessae.data import formula as formulas
from bayessae.data.keys import encode
from bayessae.data.table import Table, key_of
from bayessae.data.tokens import quoted
from bayessae.effects.base import Effect, Layout, Shared, members
from bayessae.effects.structures import Independent
from bayessae.effects.terms import Term
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_NAME = r"\s*(`[^`]+`|[\w.]+)\s*"


@dataclass(frozen=True, kw_only=True)
class Grouped(Effect):
    codes: Array = field(compare=False)
    intercept: bool = True
    implied: bool = False  # by a slope, and so left out where the model has it already

    @classmethod
    def of(cls, name: str, codes: Array, slope: Array | None = None, implied: bool = False) -> Self:
        """A slope is of the centred covariate, so that the covariate's origin does not matter."""
        unit = 1.0 if slope is None else float(1 / slope.std())
        design = members(codes, 1.0 if slope is None else unit * (slope - slope.mean()))
        shared = Shared(design, Independent(design.shape[1]))
        return cls(name, shared, unit, codes=codes, intercept=slope is None, implied=implied)


class Parent(Grouped):
    @classmethod
    def read(cls, layout: Layout, sampled: Array, column: str) -> Self:
        codes = encode(layout.table, column)[0]
        first = codes[np.searchsorted(layout.area, layout.area)]
        remedy = f"Give each area one parent, or write (1 | {column}) in the formula."
        layout.table.refuse(codes != first, column, "changes between periods", remedy)
        counts = np.bincount(codes[sampled][np.unique(layout.area[sampled], return_index=True)[1]])
        if np.count_nonzero(counts) < 3 or counts.max() < 2:
            raise InputError(
                f"Too few areas: column {column!r} needs at least 3 parents with a sample, and 2 sampled sub-areas in "
                f"some. With fewer, use FayHerriot, or this model without parent=, with C({column}) in the formula."
            )
        return cls.of("parent", codes)

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("parent", proper=False)]


class GroupedTerm(Term):
    """As in lme4, a slope comes with an intercept unless it is written (0 + x | g). The two are independent."""

    form = re.compile(r"\((.+?)\|\|?((?:`[^`]*`|[^|`])+)\)", re.S)

    @property
    def covariates(self) -> list[str]:
        return [formulas.written(term) for term in formulas.right_side(self.parts[1], self.text) if term.degree]

    @property
    def groups(self) -> list[str]:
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

    def effects(self, table: Table, sampled: Array) -> list[Effect]:
        codes = encode(table, key_of(self.groups))[0]
        name, slopes = ":".join(self.groups), self.covariates
        counts = np.bincount(codes, sampled)
        if np.count_nonzero(counts) < 2 or counts.max() < 2:
            raise InputError(
                f"{self.text} needs at least 2 groups with a sample, and 2 direct estimates in some (or units). Every "
                "area has an effect of its own already. Remove the term, or use other groups."
            )
        intercept = any(not term.degree for term in formulas.right_side(self.parts[1], self.text))
        if not intercept and not slopes:
            raise InputError(f"{self.text} has neither an intercept nor a slope. Write (1 | {self._written_groups}).")
        effects: list[Effect] = [Grouped.of(name, codes, implied=bool(slopes))] if intercept else []
        return effects + [Grouped.of(f"{x.strip('`')}|{name}", codes, self.covariate(x, table)) for x in slopes]
