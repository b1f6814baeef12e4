"""A model of units with any effects and family, read into the `Hierarchy` that the engines fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.effects.from_formula import refuse_namesakes
from bayessae.effects.linking import Linking
from bayessae.effects.terms import Term
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.numerics.arrays import TINY, Array
from bayessae.observations.families import NormalFamily
from bayessae.results.parts import Areas, Combination
from bayessae.targets import area_values
from bayessae.targets.finite import Census, Surveyed
from bayessae.unit.inputs import clusters, outcomes
from bayessae.unit.inputs.direct import read_areas
from bayessae.unit.inputs.effects import read_effects
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import Units
from bayessae.unit.inputs.weighting import Weighting, cluster_multiples, read_weighting

_FAMILY_DETAILS: dict[str, dict[str, str]] = {
    "normal": {},
    "binomial": {"Family": "binomial; the parameters are on the logit scale"},
    "poisson": {"Family": "Poisson; the parameters are on the log scale"},
    "zero_inflated": {
        "Family": "zero-inflated: gamma amounts on the log scale, and (nonzero:) the chance of one on the logit scale"
    },
}


@dataclass(frozen=True)
class UnitFeatures:
    """What a model has beyond a regression, area effects and normal errors.

    ``terms`` are the formula's effects, such as (1 | g) and s(x). The others are the public arguments of those names.
    """

    terms: Sequence[Term] = ()
    cluster: str | None = None
    neighbours: pd.DataFrame | None = field(default=None, compare=False)
    time: str | None = None
    parent: str | None = None
    family: str = "normal"
    amount: str | None = None  # the column of trials or exposure
    count: str | None = None
    errors: str = "normal"

    @property
    def flexible(self) -> bool:
        return self.errors == "flexible"

    @property
    def plain(self) -> bool:
        """Whether it has none of these."""
        has_structure = any(value is not None for value in (self.cluster, self.neighbours, self.time, self.parent))
        return self.family == "normal" and not (self.terms or self.flexible or has_structure)

    @property
    def each_may_be_a_cluster(self) -> bool:
        """Whether the family fixes a record's variance, so that an effect of its own can be told from its error."""
        return self.family == "poisson" or self.amount is not None

    @property
    def columns(self) -> list[str]:
        """Those that the ``terms`` use."""
        return [name for term in self.terms for name in (*term.groups, *term.columns)]


@dataclass(frozen=True)
class Multilevel:
    """A model without components, and the sample that it was read from.

    A normal outcome also has its ``units``, as the models with area effects alone see it.
    """

    hierarchy: Hierarchy
    records: Records
    units: Units | None
    warnings: Sequence[str]
    heavy_tails: bool = False  # whether false links give the residuals tails that the fit does not describe

    @property
    def normal(self) -> Units:
        assert self.units is not None
        return self.units

    @cached_property
    def for_bayes(self) -> Hierarchy:
        """The hierarchy with its effects as hierarchical Bayes has them."""
        return self.hierarchy.for_method(False)


def read_multilevel(
    records: Records, rows: Array, features: UnitFeatures, units: Units | None, warnings: Sequence[str] = ()
) -> Multilevel:
    """Check the sample, and state its model.

    ``rows`` is the user's design over the population's table. A normal outcome comes with its scaled ``units``, which
    have been checked and carry their own warnings. Any other family has None, and these ``warnings``.
    """
    family = features.family
    normal = units is not None
    rows = records.basis(rows)
    if units is None:
        x = records.basis(records.matrix)
        outcomes.refuse_outcomes(records, family, features.amount)
        outcomes.refuse_too_few(records, x)
    else:
        x = units.x
    clusters.refuse_unidentified(records, features.each_may_be_a_cluster)
    amounts = records.amounts
    weighting = read_weighting(records, x, family == "binomial")
    area_x = records.population.by_area(records.population.cell_means(rows))
    linking, by_row = read_effects(records, x, area_x, features.terms, features.neighbours, features.parent, normal)

    if units is None:
        observed = outcomes.read_outcomes(records, family, amounts.sample, weighting.within)
        areas = read_areas(records, family, features.amount)
    else:
        observed = [_normal_outcome(units, weighting)]
        areas = records.areas
        warnings = units.warnings
    refuse_namesakes([*linking.parameters, *observed[0].family.parameters])

    census = _census(records, rows, family, units, weighting)
    hierarchy = Hierarchy(
        linking=linking,
        by_row=by_row,
        terms=records.design.names,
        x=x,
        cells=records.codes,
        clusters=records.clusters,
        cluster_powers=weighting.powers,
        outcomes=observed,
        census=census,
        areas=areas,
        combinations=_combinations(linking, areas, features),
        described=_FAMILY_DETAILS[family] | clusters.summary_line(records, census.clusters is not None, amounts.finite),
    )
    return Multilevel(hierarchy=hierarchy, records=records, units=units, warnings=warnings)


def _census(records: Records, rows: Array, family: str, units: Units | None, weighting: Weighting) -> Census:
    """Return the population, with the part of it that the sample makes known."""
    population = records.population
    amounts = records.amounts
    row_area = population.area[population.row_cells]
    if units is not None and units.multipliers is not None:
        record_multiplier = units.multiplier
        unsampled_multiplier = units.multipliers.of_unsampled(units.power)
    else:
        record_multiplier = np.ones(len(records.y))
        unsampled_multiplier = np.ones(len(records.n))

    row_cluster = clusters.census_clusters(records, amounts.sample, amounts.population if amounts.finite else None)
    multiples = np.ones(len(records.y))  # of its own cluster, that each record's weights make known
    cluster_sizes = None
    if records.clusters is not None and records.weights is not None:
        if row_cluster is None:
            area_sizes = records.total_amount
        else:
            cluster_sizes = clusters.sampled_cluster_sizes(records, row_cluster)
            area_sizes = np.bincount(row_area, amounts.population)
        record_group, _ = records.groups
        multiples = cluster_multiples(records, cluster_sizes, area_sizes)[record_group]

    sample = Surveyed(
        cells=records.codes,
        clusters=records.clusters,
        size=amounts.sample,
        weights=weighting.overall,
        noise=_weighted_noise(records, weighting, record_multiplier),
        multiples=multiples,
        cluster_sizes=cluster_sizes,
    )
    counts = weighting.within * multiples
    return Census(
        family=family,
        x=rows,
        cells=row_area,
        clusters=row_cluster,
        weight=amounts.population,
        finite=amounts.finite,
        noise=unsampled_multiplier,
        sample=sample,
        counts=counts,
        y=counts * records.y,
    )


def _weighted_noise(records: Records, weighting: Weighting, multiplier: Array) -> Array:
    """Return var(Σ w e) / (σ² Σ w) in each area: Σ w² k / Σ w for the multipliers k, times the weights' effect."""
    areas = len(records.n)
    squares = np.bincount(records.codes, weighting.overall**2 * multiplier, areas)
    sums = np.bincount(records.codes, weighting.overall, areas)
    return weighting.weight_effect * squares / np.maximum(sums, TINY)


def _normal_outcome(units: Units, weighting: Weighting) -> Outcome:
    """State a normal outcome as the families do: a record's size is 1 / its multiplier, and y is kept times that."""
    size = 1 / units.multiplier
    return Outcome(
        prefix="",
        family=NormalFamily(),
        records=slice(None),
        y=(units.centre + units.scale * units.y) * size,
        size=size,
        weight=weighting.within,
        centre=units.centre,
        scale=units.scale,
        offset=units.offset,
        to_terms=units.to_terms,
        dispersion_scale=np.sqrt(units.unit_variance_scale) / units.scale,
        restored_df=weighting.freed,
    )


def _combinations(linking: Linking, areas: Areas, features: UnitFeatures) -> dict[str, Combination]:
    """Return the changes over time and the parents' means, where the model has them. Unknown sizes count alike."""
    combinations = {}
    if features.time is not None:
        combinations["changes"] = area_values.changes(areas.labels, 1)
    if features.parent is not None:
        layout = linking.layout
        size = np.nan_to_num(np.asarray(areas.size), posinf=1)
        combinations["parents"] = area_values.parents(areas.labels, layout.table, features.parent, layout.period, size)
    return combinations
