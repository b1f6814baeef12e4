"""The terms (1 | g), (x | g) and s(x) of a poverty map. The sample fixes them, and the census adds its levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayessae.data.table import Table
from bayessae.effects.base import RowEffect, Shared, indicator_design
from bayessae.effects.from_formula import refuse_namesakes
from bayessae.effects.grouped import Grouped
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.effects import keyword_effects, note_new_levels, term_effects, with_terms
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import Units

# Both are judgements.
_COEFFICIENT_SD = 100  # in a pilot fit, relative to the effects' and the errors': next to no shrinkage
_LEAST_SD = 0.1  # of a pilot fit's errors, relative to those without the terms. It bounds the number of bins.
_SOLVER_TOLERANCE = 1e-10  # far below the width of a bin


@dataclass(frozen=True)
class WelfarePilot:
    """A rough fit to the scaled T(y), by which like households are grouped."""

    coefficients: Array  # (terms,): β
    effects: Array  # (effects,): u, which is empty if the formula has none
    sd: float  # of the unit errors


@dataclass(frozen=True)
class FormulaTerms:
    """The formula's ``effects``, with the sample's rows. Their random effects, end to end, are the vector u."""

    effects: Sequence[RowEffect]

    @classmethod
    def read(cls, records: Records, features: UnitFeatures, levels: Mapping[str, pd.Index]) -> "FormulaTerms":
        """Read the terms from the sample. ``levels`` are the census's, by the key of each term's groups."""
        sample = records.table
        for term in features.terms:
            term.refuse_text(sample)
        columns = {name: sample.column(name) for term in features.terms for name in term.groups}
        columns |= {name: sample.complete(name) for term in features.terms for name in term.columns}
        table = Table(pd.DataFrame(columns, sample.frame.index).iloc[records.rows], sample.name)

        # The areas' means are not known yet. Those of the sample show as well what the regression absorbs.
        x = records.basis(records.matrix)
        means = indicator_design(records.codes, records.shares, len(records.n)).T @ x
        linking = keyword_effects(records, means, features.neighbours, features.parent)
        effects = term_effects(records, x, features.terms, linking, table, records.codes)
        refuse_namesakes(with_terms(linking, effects, records.codes).parameters)

        sampled_levels = {effect.key: effect.levels for effect in effects if isinstance(effect, Grouped)}
        for key, sampled in sampled_levels.items():
            note_new_levels(records, key, sampled, levels[key])
        with_census_levels = [
            effect.among(levels[effect.key], "sample", "census") if isinstance(effect, Grouped) else effect
            for effect in effects
        ]
        return cls(with_census_levels)

    @property
    def designs(self) -> list[sparse.csr_array]:
        return [_shared(effect).design for effect in self.effects]

    @cached_property
    def design(self) -> sparse.csr_array:
        """The sample's rows t, shaped (records, effects)."""
        return sparse.hstack(self.designs, format="csr")

    def pilot(self, units: Units, kept: Array, plain_sd: float) -> WelfarePilot:
        """Fit the ``units``, which are the records ``kept``, by ridge regression: all variances are taken as equal.

        It minimises Q = ‖y − Xβ − Tu − Zv‖² + ‖β / 100‖² + ‖u‖² + ‖v‖², with the area effects v. The unit variance is
        Q / (records − terms), but its root is at most ``plain_sd``, that of a fit without the terms.
        """
        design = self.design[kept]
        term_count = units.x.shape[1]
        areas = indicator_design(units.codes, columns=units.areas)
        matrix = sparse.hstack([sparse.csr_array(_COEFFICIENT_SD * units.x), design, areas], format="csr")
        solution, *_ = lsqr(matrix, units.y, damp=1.0, atol=_SOLVER_TOLERANCE, btol=_SOLVER_TOLERANCE)
        penalised_squares = np.sum((units.y - matrix @ solution) ** 2) + solution @ solution
        sd = np.sqrt(penalised_squares / (len(units.y) - term_count))
        return WelfarePilot(
            coefficients=_COEFFICIENT_SD * solution[:term_count],
            effects=solution[term_count : term_count + design.shape[1]],
            sd=float(np.clip(sd, _LEAST_SD * plain_sd, plain_sd)),
        )

    def added_to(self, hierarchy: Hierarchy, cells: Array, rows: sparse.csr_array) -> Hierarchy:
        """Add the effects to a model whose records and census have these ``rows``. ``cells`` are the sample's."""
        effects = []
        start = 0
        for effect in self.effects:
            end = start + _shared(effect).design.shape[1]
            effects.append(replace(effect, shared=replace(_shared(effect), design=rows[:, start:end])))
            start = end
        linking = with_terms(hierarchy.linking, effects, cells)
        refuse_namesakes([*linking.parameters, *hierarchy.outcomes[0].family.parameters])
        return replace(hierarchy, linking=linking, by_row=hierarchy.by_row | {effect.name for effect in effects})


def _shared(effect: RowEffect) -> Shared:
    assert effect.shared is not None
    return effect.shared


def effect_columns(hierarchy: Hierarchy) -> dict[str, Array]:
    """Return each shared effect's columns, by its name, in the dense design followed by the sparse one."""
    stacked = hierarchy.stacked
    start = len(hierarchy.terms)
    columns = {}
    for piece in stacked.dense_pieces:
        columns[piece.effect.name] = start + np.arange(piece.shared.design.shape[1])
        start += piece.shared.design.shape[1]
    for piece, first in zip(stacked.sparse_pieces, stacked.starts, strict=False):
        columns[piece.effect.name] = start + first + np.arange(piece.shared.design.shape[1])
    return columns
