"""A unit-level model as the engines see it: a regression, its effects, one or two outcomes, and a population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.distributions import Distribution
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
from bayessae.engines.unit.working import CalibrationResidual, LinkDisplacement
from bayessae.numerics.arrays import Array, distinct_rows
from bayessae.numerics.gls import NormalPrior
from bayessae.numerics.mixed_sums import MixedDesign
from bayessae.numerics.population_sums import FinitePopulation, Pieces, Rows
from bayessae.observations.families import Family
from bayessae.results.parts import Areas, Combination
from bayessae.targets.finite import Census

_LEAST_DISPERSION = 1e-12  # scaled. It guards the divisions by the unit variance.
_NULL_EIGENVALUE = 1e-10  # of X'X / n, for a design with orthonormal columns: below it, a direction has no data
_UNIDENTIFIED_PRECISION = 100  # of the prior of a scaled coefficient along such a direction. A judgement.
_LEAST_PRECISION = 1e-6  # of that prior along the other directions, so that it is proper


@dataclass(frozen=True)
class Outcome:
    """The data of one linear predictor, which on the link's scale is centre + scale × η.

    Attributes:
        prefix: Starts the names of its parameters, such as "nonzero:".
        family: The distribution of a record's outcome, given its predictor.
        records: The sample's records that have this outcome. The next three fields are shaped (those records,).
        y: Successes, counts or amounts. For a normal outcome, the outcome times its ``size``.
        size: Trials or exposure. For a normal outcome, the unit variance over the record's error variance.
        weight: The power to which the record's likelihood is raised.
        centre, scale: Map η to the link's scale.
        offset, to_terms: The user's coefficients are offset + to_terms @ the scaled ones. (terms,) and (terms, terms).
        dispersion_scale: A factor on the reported unit SD, where the sizes were rescaled.
        restored_df: By area, the degrees of freedom d that scaling the weights down takes from the unit variance. They
            are given back by a factor σ^(−d) on the likelihood.
        shifts: A known term on the link's scale, for every record of the sample.
        x: A working design for every record of the sample, in place of the regression's.
    """

    prefix: str
    family: Family
    records: Array | slice
    y: Array
    size: Array
    weight: Array
    centre: float
    scale: float
    offset: Array
    to_terms: Array
    dispersion_scale: float = 1.0
    restored_df: Array | float = 0.0
    shifts: Array | None = None
    x: Array | None = None

    @property
    def normal(self) -> bool:
        return self.family.name == "normal"

    @cached_property
    def scaled(self) -> Array:
        """A normal outcome on the scale of η, shaped (records,)."""
        return (self.y / self.size - self.centre) / self.scale


@dataclass(frozen=True)
class Hierarchy:
    """A generalised linear mixed model of a sample's records, with the population whose means it predicts.

    Attributes:
        linking: The random effects and their parameters.
        by_row: The names of the effects whose designs have a row for each record, and then for each row of the census.
            The others' designs have a row for each area.
        terms: The names of the regression's coefficients.
        x: The regression's scaled design, shaped (records, terms).
        cells: Each record's area and period, as one code.
        clusters: Each record's cluster, or None.
        cluster_powers: The power to which survey weights raise each cluster's marginal likelihood, (clusters,).
        outcomes: One, or for a zero-inflated model two: the positive amounts, and then whether there is an amount.
        census: The population.
        areas: The areas' labels and direct estimates.
        combinations: Sums and differences of the areas that a fit also reports.
        described: Lines for the summary.
        components: Outliers, false links and whatever else the model adds.
        separate: How many of the last effects the Gibbs sampler updates one at a time.
        flat_ratio: Whether prior="flat" is 1 / σ² and flat on A / σ², as in the model with area effects alone.
        displaced, unread: What a frequentist working model adds for false links, and for other surveys.
    """

    linking: Linking
    by_row: frozenset[str]
    terms: Sequence[str]
    x: Array
    cells: Array
    clusters: Array | None
    cluster_powers: Array
    outcomes: Sequence[Outcome]
    census: Census
    areas: Areas
    combinations: Mapping[str, Combination] = field(default_factory=dict)
    described: Mapping[str, str] = field(default_factory=dict)
    components: tuple[Component, ...] = ()
    separate: int = 0
    flat_ratio: bool = False
    displaced: LinkDisplacement | None = None
    calibration_residual: CalibrationResidual | None = None

    def for_method(self, by_likelihood: bool) -> "Hierarchy":
        """Return the model with the form of its effects that HB, or a fit ``by_likelihood``, uses."""
        linking = self.linking.for_method(by_likelihood and self.outcomes[0].normal)
        return self if linking == self.linking else replace(self, linking=linking)

    @property
    def details(self) -> dict[str, str]:
        """The summary's lines on the model, its components and its effects."""
        details = dict(self.described)
        for component in self.components:
            details |= component.details
        for effect in self.linking.effects:
            details |= effect.details
        return details

    @cached_property
    def additions(self) -> Additions:
        """The data, variables and starting values that all the components add."""
        total = Additions()
        for component in self.components:
            added = component.additions
            scalars = (*component.error_parameters, *component.effect_parameters)
            scalar_starts = {scalar.name: np.array(scalar.start) for scalar in scalars}
            total = Additions(
                data=total.data | added.data,
                keep=(*total.keep, *added.keep, *scalar_starts),
                shown=total.shown | added.shown,
                coords=total.coords | added.coords,
                start=total.start | added.start | scalar_starts,
            )
        return total

    @property
    def data(self) -> dict[str, Any]:
        return self.additions.data

    @cached_property
    def links(self) -> Component | None:
        """The component under which a record's outcome may come from another row than its own."""
        return next((component for component in self.components if component.candidates is not None), None)

    @property
    def candidates(self) -> Candidates | None:
        return None if self.links is None else self.links.candidates

    @cached_property
    def has_mixture_likelihood(self) -> bool:
        """Whether a record's likelihood is a mixture, or has other errors than its family's."""
        return self.links is not None or any(component.changes_errors for component in self.components)

    @cached_property
    def stacked(self) -> Stacked:
        return Stacked(self.linking, self.by_row)

    @cached_property
    def designs(self) -> tuple[Array, sparse.csr_array]:
        """The sample's dense design X, shaped (records, dense), and its sparse design Z, (records, random effects)."""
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
        """The census and the sample with their designs, moved as `LinkDisplacement` says if the links may be false."""
        records = len(self.x)
        census_x = self.census.x
        sample_designs = self.designs
        if self.displaced is not None:
            by_area = self.displaced.by_area
            census_x = census_x + by_area[self.census.cells]
            sample_x = self.displaced.own_x + by_area[self.cells]
            sample_designs = self.stacked.designs(sample_x, self.cells, slice(records))
        census_designs = self.stacked.designs(census_x, self.census.cells, slice(records, None))
        return self.census.population(census_designs, sample_designs)

    def with_outcomes(self, drawn: Sequence[Array]) -> "Hierarchy":
        """Return the same model of other data. ``drawn`` has each outcome's `Outcome.y` for every record."""
        outcomes = [replace(outcome, y=y) for outcome, y in zip(self.outcomes, drawn, strict=True)]
        y = drawn[0] / (outcomes[0].size if outcomes[0].normal else 1)
        if len(outcomes) > 1:
            has_amount = drawn[1]
            y = y * has_amount
            positive = np.flatnonzero(has_amount)
            outcomes[0] = replace(
                outcomes[0],
                records=positive,
                y=y[positive],
                size=np.ones(len(positive)),
                weight=outcomes[1].weight[positive],
            )
        return replace(self, outcomes=outcomes, census=replace(self.census, y=self.census.counts * y))

    def pieces(self, typical: Sequence[Array] | None) -> Pieces:
        """Split the population by area. Rows are merged by their predictors at the ``typical`` dense coefficients."""
        return Pieces(self.population, self.census.cells, self.cells, typical)

    def sample(self, values: Sequence[Array], dense: Sequence[Array], random_effects: Sequence[Array]) -> Sample:
        """Name draws as NUTS does, and add the coefficients and parameters in the user's units.

        Each argument has one scaled array for each part, shaped (draws, ...). ``values`` are the parameters.
        """
        scaled_coefficients = np.hstack([of_part[:, : len(self.terms)] for of_part in dense])
        sample = {"coefficients": self.offset + scaled_coefficients @ self.to_terms.T}
        for k, part in enumerate(self.parts):
            sample[f"scaled_parameters_{k}"] = values[k]
            sample[f"scaled_dense_{k}"] = dense[k]
            sample[f"scaled_units_{k}"] = random_effects[k]
            reported = values[k] * part.squared_scales
            sample |= dict(zip(part.labels, reported.T, strict=True))
        return sample


class Part:
    """One outcome with its design. Binomial or Poisson records with the same predictor are added up into one row.

    The methods take the scaled parameters' ``values``, shaped (cases, parameters).

    Attributes:
        terms: The number of the regression's coefficients.
        parameters: Those of the effects, and then any of the family.
        row: Each record's row of the design, shaped (records,).
        cells: Each row's area, shaped (rows,).
        design: X, Z and the clusters of the rows.
        prior: That of the random effects u.
        centre: What the link's scale adds to scale × η. It is one number, or shaped (rows, 1).
    """

    def __init__(self, hierarchy: Hierarchy, outcome: Outcome) -> None:
        self.outcome = outcome
        self.family = outcome.family
        self.stacked = hierarchy.stacked
        self.term_count = len(hierarchy.terms)
        self.parameters = [*hierarchy.linking.parameters, *self.family.parameters]
        self._candidates = hierarchy.candidates
        self._number = next(k for k, other in enumerate(hierarchy.outcomes) if other is outcome)

        rows = _record_rows(hierarchy, outcome)
        self.row: Array = np.arange(len(rows.area))
        shifts = np.zeros(len(self.row)) if outcome.shifts is None else outcome.shifts[outcome.records]
        if not self.family.parameters:
            self.row, first_records = _merged_records(rows, shifts)
            rows = rows.take(first_records)
            shifts = shifts[first_records]

        self.cells = rows.area
        cluster = None if hierarchy.clusters is None else rows.cluster
        self.design = MixedDesign(rows.x, rows.z, self.stacked.entries[:2], cluster, hierarchy.cluster_powers)
        self.prior = RandomEffectsPrior(self.stacked, self.design.pattern)
        self.centre = outcome.centre + shifts[:, None] if shifts.any() else outcome.centre

    @cached_property
    def sources(self) -> Sources:
        """The rows from which each record's outcome may come."""
        own_rows = Sources.without_candidates(self.design, self.cells, self.row)
        if self._candidates is None:
            return own_rows
        return own_rows.with_candidates(self._candidates, self.outcome.records, self._number)

    @cached_property
    def slot_size(self) -> Array:
        """The unit variance over the variance of a normal error in each slot. It broadcasts to (slots, records)."""
        candidates = self._candidates
        if candidates is None or candidates.size_power == 0:
            return self.outcome.size[None]
        return np.vstack([self.outcome.size, 1 / candidates.multiplier[candidates.members]])

    def totals(self, y: Array) -> tuple[Array, Array]:
        """Return Σ weight × y and Σ weight × size over each row's records, both shaped (rows, 1)."""
        weight = self.outcome.weight
        total = np.bincount(self.row, weight * y)
        size = np.bincount(self.row, weight * self.outcome.size)
        return total[:, None], size[:, None]

    @cached_property
    def record_power(self) -> Array:
        """Each record's weight times its cluster's power, shaped (records,)."""
        return self.outcome.weight * self.design.row_power[self.row]

    @property
    def labels(self) -> list[str]:
        return [self.outcome.prefix + parameter.label for parameter in self.parameters]

    @cached_property
    def scales(self) -> Array:
        """For each variance, its SD in the user's units over the scaled SD, shaped (parameters,)."""
        scales = []
        for parameter in self.parameters:
            scale = parameter.scale
            if parameter.outcome is not None:
                scale = scale * self.outcome.scale
            if parameter.name == "unit":
                scale = scale * self.outcome.dispersion_scale
            scales.append(scale)
        return np.array(scales)

    @property
    def squared_scales(self) -> Array:
        """The factors that take the scaled parameters to the user's units. Shares and correlations have 1."""
        return np.where([parameter.kind == "variance" for parameter in self.parameters], self.scales**2, 1)

    def named(self, values: Array) -> Values:
        """Return each parameter by its key, shaped (cases, 1, 1), as the effects take it."""
        return {key: column[:, None, None] for key, column in self.by_key(values).items()}

    def by_key(self, values: Array) -> dict[str, Array]:
        """Return each parameter by its key, shaped (cases,), as the components take it."""
        return {parameter.key: column for parameter, column in zip(self.parameters, values.T, strict=True)}

    def parameter(self, values: Array, name: str, otherwise: float) -> Array:
        """Return one parameter, shaped (cases,), or ``otherwise`` if the model has no such parameter."""
        keys = [parameter.key for parameter in self.parameters]
        return values[:, keys.index(name)] if name in keys else np.full(len(values), otherwise)

    def site_variance(self, values: Array) -> Array:
        """Return the scaled variance of a pseudo-observation of precision 1: σ² for a normal outcome, and else 1."""
        if not self.outcome.normal:
            return np.ones(len(values))
        return np.maximum(self.parameter(values, "unit", 1.0), _LEAST_DISPERSION)

    def dispersion(self, values: Array) -> Array:
        """Return the family's dispersion, shaped (cases,). That of a normal outcome is its unscaled unit variance."""
        dispersion = np.maximum(self.parameter(values, "unit", 1.0), _LEAST_DISPERSION)
        return dispersion * self.outcome.scale**2 if self.outcome.normal else dispersion


def _record_rows(hierarchy: Hierarchy, outcome: Outcome) -> Rows:
    """Return the designs with one row for each of the ``outcome``'s records. Their weights are never read."""
    clusters = np.full(len(hierarchy.x), -1) if hierarchy.clusters is None else hierarchy.clusters
    x, z = hierarchy.designs
    if outcome.x is not None:
        x = np.hstack([outcome.x, x[:, len(hierarchy.terms) :]])
    rows = Rows(area=hierarchy.cells, x=x, z=z, cluster=clusters, weight=clusters)
    return rows if isinstance(outcome.records, slice) else rows.take(outcome.records)


def _merged_records(rows: Rows, shifts: Array) -> tuple[Array, Array]:
    """Group records with equal predictors, in order of appearance. Return their groups, and each group's first one."""
    columns = [*rows.keys(), *rows.values()]
    if shifts.any():
        columns.append(shifts)
    codes, first = distinct_rows(columns)
    rank_of_first = np.argsort(np.argsort(first))
    return rank_of_first[codes], np.sort(first)


def resolve_priors(hierarchy: Hierarchy, prior: PriorLike) -> list[Priors]:
    """Turn the user's ``prior`` into each part's priors. All hold the one joint prior of every part's coefficients."""
    prefixed = [
        [replace(parameter, name=part.outcome.prefix + parameter.name) for parameter in part.parameters]
        for part in hierarchy.parts
    ]
    all_parameters = [parameter for of_part in prefixed for parameter in of_part]
    variances = [parameter.name for parameter in all_parameters if parameter.kind == "variance"]
    shares = [parameter.name for parameter in all_parameters if parameter.kind == "share"]
    choice = PriorChoice(prior, hierarchy.all_terms, variances, [*shares, "coefficients"])
    coefficients = _coefficient_prior(hierarchy, choice)
    flat_ratio = choice.flat and hierarchy.flat_ratio

    priors = []
    for part, parameters in zip(hierarchy.parts, prefixed, strict=True):
        each: list[VariancePrior | Distribution] = []
        for parameter, scale in zip(parameters, part.scales, strict=True):
            if parameter.kind == "variance":
                each.append(choice.variance(parameter.name, scale, parameter.proper))
            else:
                each.append(choice.share(parameter.name, parameter.shape))
        sampled_areas = len(np.unique(hierarchy.linking.layout.area[part.cells]))
        for of_parameter in each:
            if isinstance(of_parameter, VariancePrior):
                refuse_flat_with_few_areas(of_parameter, 1, sampled_areas)
        priors.append(Priors(coefficients=coefficients, each=each, parameters=parameters, flat_ratio=flat_ratio))
    return priors


def _coefficient_prior(hierarchy: Hierarchy, choice: PriorChoice) -> CoefficientPrior:
    """Return the joint prior of all parts' coefficients. By default it scales with the spread of a normal outcome."""
    first = hierarchy.outcomes[0]
    parts = len(hierarchy.outcomes)
    spread = 1.0
    if first.normal:
        spread = np.sqrt(np.mean((first.y / first.size - first.centre) ** 2)) / first.scale
    x = linalg.block_diag(*[hierarchy.x] * parts) if choice.horseshoe else None
    prior = choice.coefficients(hierarchy.offset, hierarchy.to_terms, max(1.0, spread), x)
    if parts > 1 and (prior.rotation == np.eye(len(prior.rotation))).all():
        return _with_unidentified_amounts_fixed(prior, hierarchy.x[first.records])
    return prior


def _with_unidentified_amounts_fixed(prior: CoefficientPrior, x: Array) -> CoefficientPrior:
    """Hold near zero the amounts' coefficients along the null space of ``x``, the design of the positive records.

    A level whose outcomes are all zero says nothing of its amounts. Under the log link, a vague prior would give them
    an enormous mean. This prior gives them the usual amount.
    """
    eigenvalues, directions = np.linalg.eigh(x.T @ x / len(x))
    if eigenvalues[0] > _NULL_EIGENVALUE:
        return prior
    terms = len(eigenvalues)
    of_amounts = np.where(eigenvalues <= _NULL_EIGENVALUE, _UNIDENTIFIED_PRECISION, 0)
    least_precision = np.append(of_amounts, np.zeros(terms)) + _LEAST_PRECISION
    precision = np.maximum(prior.independent.precision, least_precision)
    rotation = linalg.block_diag(directions, np.eye(terms))
    words = f"{prior}; terms that no positive unit has get the usual amount"
    return CoefficientPrior(rotation, NormalPrior(np.zeros_like(precision), precision), words)
