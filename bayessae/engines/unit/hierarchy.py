"""A model of units as the engines see it: a regression, its effects, one or two outcomes, and a population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.priors import CoefficientPrior, PriorChoice, PriorLike, VariancePrior
from bayessae.bayes.regression import refuse_flat_with_few_areas
from bayessae.components.base import Component
from bayessae.components.candidates import Candidates
from bayessae.effects.base import Values
from bayessae.effects.linking import Linking
from bayessae.effects.stacked import RandomEffectsPrior, Stacked
from bayessae.engines.priors import Priors
from bayessae.engines.unit.sources import Sources
from bayessae.engines.unit.working import Displaced, Unread
from bayessae.numerics.arrays import Array, distinct_rows
from bayessae.numerics.gls import NormalPrior
from bayessae.numerics.mixed_sums import MixedDesign
from bayessae.numerics.population_sums import FinitePopulation, Pieces, Rows
from bayessae.observations.families import Family
from bayessae.results.parts import Areas, Combination
from bayessae.targets.finite import Census


@dataclass(frozen=True)
class Outcome:
    """What some ``records`` show of one linear predictor, which on the link's scale is centre + unit × the scaled one.

    A record's likelihood is raised to its ``weight``. The user's coefficients are offset + to_terms @ the scaled ones.
    """

    prefix: str  # of its parameters' names
    family: Family
    records: Array | slice
    y: Array
    size: Array
    weight: Array
    centre: float
    scale: float
    offset: Array
    to_terms: Array
    dispersion_scale: float = 1.0  # of the reported SD, where the sizes were scaled
    freed: Array | float = 0.0  # by area: degrees of freedom that the weights' scale takes from the unit variance
    shifts: Array | None = None  # a known term on the link's scale, for every record of the sample
    x: Array | None = None  # a working design for every record of the sample, in place of the regression's

    @property
    def normal(self) -> bool:
        return self.family.name == "normal"

    @cached_property
    def scaled(self) -> Array:
        """A normal outcome, on the scale of the scaled predictor."""
        return (self.y / self.size - self.centre) / self.scale


@dataclass(frozen=True)
class Hierarchy:
    """``cells`` are the records' areas and periods. Effects ``by_row`` have the records' rows, then the census's."""

    linking: Linking
    by_row: frozenset[str]
    terms: Sequence[str]
    x: Array
    cells: Array
    clusters: Array | None
    powers: Array  # of the clusters' likelihoods
    outcomes: Sequence[Outcome]
    census: Census
    areas: Areas
    combinations: Mapping[str, Combination] = field(default_factory=dict)
    described: Mapping[str, str] = field(default_factory=dict)
    components: tuple[Component, ...] = ()
    separate: int = 0  # how many of the last effects the Gibbs sampler updates one at a time
    flat_ratio: bool = False  # whether prior="flat" means what it does in the model with area effects alone
    displaced: Displaced | None = None
    unread: Unread | None = None

    def for_method(self, by_likelihood: bool) -> "Hierarchy":
        linking = self.linking.for_method(by_likelihood and self.outcomes[0].normal)
        return self if linking == self.linking else replace(self, linking=linking)

    @property
    def details(self) -> dict[str, str]:
        details = dict(self.described)
        for component in self.components:
            details |= component.details
        for effect in self.linking.effects:
            details |= effect.details
        return details

    @cached_property
    def additions(self) -> Additions:
        """Those of all the components together."""
        whole = Additions()
        for component in self.components:
            own = component.additions
            scalars = (*component.error_parameters, *component.effect_parameters)
            whole = Additions(
                data=whole.data | own.data,
                keep=(*whole.keep, *own.keep, *(one.name for one in scalars)),
                shown=whole.shown | own.shown,
                coords=whole.coords | own.coords,
                start=whole.start | own.start | {one.name: np.array(one.start) for one in scalars},
            )
        return whole

    @property
    def data(self) -> dict[str, Any]:
        return self.additions.data

    @cached_property
    def links(self) -> Component | None:
        """The component that gives records other rows than their own."""
        return next((component for component in self.components if component.candidates is not None), None)

    @property
    def candidates(self) -> Candidates | None:
        return None if self.links is None else self.links.candidates

    @cached_property
    def mixed(self) -> bool:
        """Whether a record's likelihood is a mixture, or has other errors than its family's."""
        return self.links is not None or any(component.changes_errors for component in self.components)

    @cached_property
    def stacked(self) -> Stacked:
        return Stacked(self.linking, self.by_row)

    @cached_property
    def designs(self) -> tuple[Array, sparse.csr_array]:
        return self.stacked.designs(self.x, self.cells, slice(len(self.x)))

    @cached_property
    def parts(self) -> list["Part"]:
        return [Part(self, outcome) for outcome in self.outcomes]

    @property
    def all_terms(self) -> list[str]:
        return [outcome.prefix + term for outcome in self.outcomes for term in self.terms]

    @property
    def offset(self) -> Array:
        return np.concatenate([outcome.offset for outcome in self.outcomes])

    @property
    def to_terms(self) -> Array:
        return linalg.block_diag(*(outcome.to_terms for outcome in self.outcomes))

    @cached_property
    def population(self) -> FinitePopulation:
        census_x, sample_rows = self.census.x, self.designs
        if self.displaced is not None:
            own_x, by_area = self.displaced.own_x, self.displaced.by_area
            census_x = census_x + by_area[self.census.cells]
            sample_rows = self.stacked.designs(own_x + by_area[self.cells], self.cells, slice(len(self.x)))
        rows = self.stacked.designs(census_x, self.census.cells, slice(len(self.x), None))
        return self.census.population(rows, sample_rows)

    def observing(self, drawn: Sequence[Array]) -> "Hierarchy":
        """Return the same model of other data: each outcome's value for every record."""
        outcomes = [replace(outcome, y=y) for outcome, y in zip(self.outcomes, drawn, strict=True)]
        y = drawn[0] / (outcomes[0].size if outcomes[0].normal else 1)
        if len(outcomes) > 1:
            rows, y = np.flatnonzero(drawn[1]), y * drawn[1]
            own: dict[str, Any] = {"y": y[rows], "size": np.ones(len(rows)), "weight": outcomes[1].weight[rows]}
            outcomes[0] = replace(outcomes[0], records=rows, **own)
        return replace(self, outcomes=outcomes, census=replace(self.census, y=self.census.counts * y))

    def pieces(self, typical: Sequence[Array] | None) -> Pieces:
        return Pieces(self.population, self.census.cells, self.cells, typical)

    def sample(self, values: Sequence[Array], dense: Sequence[Array], units: Sequence[Array]) -> Sample:
        """Return draws as NUTS keeps them, from each part's scaled ones."""
        scaled = np.hstack([own[:, : len(self.terms)] for own in dense])
        result = {"coefficients": self.offset + scaled @ self.to_terms.T}
        for k, part in enumerate(self.parts):
            result |= {
                f"scaled_parameters_{k}": values[k],
                f"scaled_dense_{k}": dense[k],
                f"scaled_units_{k}": units[k],
            }
            result |= dict(zip(part.labels, (values[k] * part.squared_scales).T, strict=True))
        return result


class Part:
    """One outcome with its design. Counts with the same predictor are added up into one row."""

    def __init__(self, hierarchy: Hierarchy, outcome: Outcome) -> None:
        self.outcome, self.family, self.stacked = outcome, outcome.family, hierarchy.stacked
        self.terms, self.parameters = len(hierarchy.terms), [*hierarchy.linking.parameters, *self.family.parameters]
        clusters = np.full(len(hierarchy.x), -1) if hierarchy.clusters is None else hierarchy.clusters
        x, z = hierarchy.designs
        if outcome.x is not None:
            x = np.hstack([outcome.x, x[:, self.terms :]])
        rows = Rows(hierarchy.cells, x, z, clusters, clusters)
        rows = rows if isinstance(outcome.records, slice) else rows.take(outcome.records)
        self.row: Array = np.arange(len(rows.area))  # of each record
        shifts = np.zeros(len(self.row)) if outcome.shifts is None else outcome.shifts[outcome.records]
        if not self.family.parameters:
            self.row, first = distinct_rows([*rows.keys(), *rows.values(), *([shifts] if shifts.any() else [])])
            shifts = shifts[np.sort(first)]
            self.row, rows = np.argsort(np.argsort(first))[self.row], rows.take(np.sort(first))
        self.cells, cluster = rows.area, None if hierarchy.clusters is None else rows.cluster
        self.design = MixedDesign(rows.x, rows.z, self.stacked.entries[:2], cluster, hierarchy.powers)
        self.prior = RandomEffectsPrior(self.stacked, self.design.pattern)
        #: What the link's scale adds to unit × a row's scaled predictor: one number, or a column.
        self.centre = outcome.centre + shifts[:, None] if shifts.any() else outcome.centre
        self._candidates = hierarchy.candidates
        self._number = [own is outcome for own in hierarchy.outcomes].index(True)

    @cached_property
    def sources(self) -> Sources:
        own = Sources.own(self.design, self.cells, self.row)
        if self._candidates is None:
            return own
        return own.with_candidates(self._candidates, self.outcome.records, self._number)

    @cached_property
    def slot_size(self) -> Array:
        """The precision of a normal error in each slot, beside the others'. It broadcasts to (slots, records)."""
        candidates = self._candidates
        if candidates is None or candidates.size_power == 0:
            return self.outcome.size[None]
        return np.vstack([self.outcome.size, 1 / candidates.multiplier[candidates.members]])

    def totals(self, y: Array) -> tuple[Array, Array]:
        """Return the rows' weighted outcomes and sizes, each in a column."""
        total, size = (np.bincount(self.row, self.outcome.weight * own)[:, None] for own in (y, self.outcome.size))
        return total, size

    @cached_property
    def record_power(self) -> Array:
        return self.outcome.weight * self.design.row_power[self.row]

    @property
    def labels(self) -> list[str]:
        return [self.outcome.prefix + parameter.label for parameter in self.parameters]

    @cached_property
    def scales(self) -> Array:
        """Of each parameter's root."""
        outcome = self.outcome
        own = [p.scale * (1 if p.outcome is None else outcome.scale) for p in self.parameters]
        return np.array(own) * [outcome.dispersion_scale if p.name == "unit" else 1 for p in self.parameters]

    @property
    def squared_scales(self) -> Array:
        return np.where([parameter.kind == "variance" for parameter in self.parameters], self.scales**2, 1)

    def named(self, values: Array) -> Values:
        return {p.key: column[:, None, None] for p, column in zip(self.parameters, values.T, strict=True)}

    def by_key(self, values: Array) -> dict[str, Array]:
        """Return each parameter's draws."""
        return {parameter.key: column for parameter, column in zip(self.parameters, values.T, strict=True)}

    def column(self, values: Array, name: str, otherwise: float) -> Array:
        keys = [parameter.key for parameter in self.parameters]
        return values[:, keys.index(name)] if name in keys else np.full(len(values), otherwise)

    def noise(self, values: Array) -> Array:
        """Return the scaled variance of a reading of precision 1."""
        return np.maximum(self.column(values, "unit", 1.0), 1e-12) if self.outcome.normal else np.ones(len(values))

    def dispersion(self, values: Array) -> Array:
        return np.maximum(self.column(values, "unit", 1.0), 1e-12) * (
            self.outcome.scale**2 if self.outcome.normal else 1
        )


def resolve(hierarchy: Hierarchy, prior: PriorLike) -> list[Priors]:
    """Return each part's priors. That of the coefficients is of all parts' together."""
    named = [[replace(p, name=part.outcome.prefix + p.name) for p in part.parameters] for part in hierarchy.parts]
    stems, shares = ([p.name for own in named for p in own if p.kind == kind] for kind in ("variance", "share"))
    choice, first = PriorChoice(prior, hierarchy.all_terms, stems, [*shares, "coefficients"]), hierarchy.outcomes[0]
    spread = np.sqrt(np.mean((first.y / first.size - first.centre) ** 2)) / first.scale if first.normal else 1.0
    x = linalg.block_diag(*[hierarchy.x] * len(named)) if choice.horseshoe else None
    coefficients = choice.coefficients(hierarchy.offset, hierarchy.to_terms, max(1.0, spread), x)
    if len(named) > 1 and (coefficients.rotation == np.eye(len(coefficients.rotation))).all():
        coefficients = _pinned(coefficients, hierarchy.x[first.records])
    result = []
    for part, parameters in zip(hierarchy.parts, named, strict=True):
        each = [
            choice.variance(p.name, unit, p.proper) if p.kind == "variance" else choice.share(p.name, p.shape)
            for p, unit in zip(parameters, part.scales, strict=True)
        ]
        for flat in (one for one in each if isinstance(one, VariancePrior)):
            refuse_flat_with_few_areas(flat, 1, len(np.unique(hierarchy.linking.layout.area[part.cells])))
        result.append(Priors(coefficients, each, parameters, flat_ratio=choice.flat and hierarchy.flat_ratio))
    return result


def _pinned(prior: CoefficientPrior, x: Array) -> CoefficientPrior:
    """A level that is always zero shows no amount. It gets the usual one: a vague one's mean would be enormous."""
    spreads, directions = np.linalg.eigh(x.T @ x / len(x))
    if spreads[0] > 1e-10:
        return prior
    precision = np.maximum(prior.independent.precision, np.append(100 * (spreads <= 1e-10), 0 * spreads) + 1e-6)
    words = f"{prior}; terms that no positive unit has get the usual amount"
    return CoefficientPrior(
        linalg.block_diag(directions, np.eye(len(x.T))), NormalPrior(0 * precision, precision), words
    )
