"""A model of units with all its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayessae.effects.from_formula import refuse_namesakes
from bayessae.effects.linking import Linking
from bayessae.effects.terms import Term
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.numerics.arrays import Array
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


@dataclass(frozen=True)
class UnitFeatures:
    """What a model has beyond a regression, area effects and normal errors."""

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
        keywords: list[Any] = [self.cluster, self.neighbours, self.time, self.parent]
        return (
            self.family == "normal" and not (self.terms or self.flexible) and all(value is None for value in keywords)
        )

    @property
    def each_may_be_a_cluster(self) -> bool:
        """Whether the family fixes a record's variance, so that an effect of its own can be told from its error."""
        return self.family == "poisson" or self.amount is not None

    @property
    def columns(self) -> list[str]:
        return [name for term in self.terms for name in (*term.groups, *term.columns)]


@dataclass(frozen=True)
class Multilevel:
    """A normal outcome also has its ``units``, as the models with area effects alone see it."""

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
    def sampled(self) -> Hierarchy:
        """With its effects as hierarchical Bayes has them."""
        return self.hierarchy.for_method(False)


def read_multilevel(
    records: Records, rows: Array, parts: UnitFeatures, units: Units | None, doubts: Sequence[str] = ()
) -> Multilevel:
    """``rows`` is the design of the population's table."""
    rows = records.basis(rows)
    population, family = records.population, parts.family
    x = records.basis(records.matrix) if units is None else units.x
    if units is None:
        outcomes.refuse_outcomes(records, family, parts.amount)
        outcomes.refuse_too_few(records, x)
    clusters.refuse_unseen(records, parts.each_may_be_a_cluster)
    amounts, weighting = records.amounts, read_weighting(records, x, family == "binomial")
    means = population.by_area(population.cell_means(rows))
    linking, by_row = read_effects(records, x, means, parts.terms, parts.neighbours, parts.parent, units is not None)
    if units is None:
        own = outcomes.read_outcomes(records, family, amounts.sample, weighting.within)
        areas = read_areas(records, family, parts.amount)
    else:
        own, areas = [_normal(units, weighting)], records.areas
    refuse_namesakes([*linking.parameters, *own[0].family.parameters])
    census = _census(records, rows, family, units, weighting)
    hierarchy = Hierarchy(
        linking,
        by_row,
        records.design.names,
        x,
        records.codes,
        records.clusters,
        weighting.powers,
        own,
        census,
        areas,
        _combinations(linking, areas, parts),
        _FAMILIES[family] | clusters.described(records, census.clusters is not None, amounts.finite),
    )
    return Multilevel(hierarchy, records, units, doubts if units is None else units.warnings)


def _census(records: Records, rows: Array, family: str, units: Units | None, weighting: Weighting) -> Census:
    """Return the population, with the part of it that the sample makes known."""
    population, amounts, count = records.population, records.amounts, len(records.n)
    areas = population.area[population.row_cells]
    noise, multiplier = np.ones(count), np.ones(len(records.y))
    if units is not None and units.multipliers is not None:
        noise, multiplier = units.multipliers.of_rest(units.power), units.multiplier
    squares = np.bincount(records.codes, weighting.overall**2 * multiplier, count)
    sums = np.bincount(records.codes, weighting.overall, count)
    named = clusters.census_clusters(records, amounts.sample, amounts.population if amounts.finite else None)
    multiples, cluster_sizes = np.ones(len(records.y)), None
    if records.clusters is not None and records.weights is not None:
        if named is not None:
            cluster_sizes = clusters.sampled_cluster_sizes(records, named)
        area_sizes = records.total_amount if named is None else np.bincount(areas, amounts.population)
        multiples = cluster_multiples(records, cluster_sizes, area_sizes)[records.groups[0]]
    sample = Surveyed(
        cells=records.codes,
        clusters=records.clusters,
        size=amounts.sample,
        weights=weighting.overall,
        noise=weighting.effect * squares / np.maximum(sums, 1e-300),
        multiples=multiples,
        cluster_sizes=cluster_sizes,
    )
    counts = weighting.within * multiples
    return Census(
        family=family,
        x=rows,
        cells=areas,
        clusters=named,
        weight=amounts.population,
        finite=amounts.finite,
        noise=noise,
        sample=sample,
        counts=counts,
        y=counts * records.y,
    )


_FAMILIES: dict[str, dict[str, str]] = {
    "normal": {},
    "binomial": {"Family": "binomial; the parameters are on the logit scale"},
    "poisson": {"Family": "Poisson; the parameters are on the log scale"},
    "zero_inflated": {
        "Family": "zero-inflated: gamma amounts on the log scale, and (nonzero:) the chance of one on the logit scale"
    },
}


def _normal(units: Units, weighting: Weighting) -> Outcome:
    size, scale = 1 / units.multiplier, np.sqrt(units.unit_variance_scale) / units.scale
    y = (units.centre + units.scale * units.y) * size
    scaling = units.centre, units.scale, units.offset, units.to_terms
    return Outcome("", NormalFamily(), slice(None), y, size, weighting.within, *scaling, scale, weighting.freed)


def _combinations(linking: Linking, areas: Areas, parts: UnitFeatures) -> dict[str, Combination]:
    found, layout, size = {}, linking.layout, np.nan_to_num(np.asarray(areas.size), posinf=1)
    if parts.time is not None:
        found["changes"] = area_values.changes(areas.labels, 1)
    if parts.parent is not None:
        found["parents"] = area_values.parents(areas.labels, layout.table, parts.parent, layout.period, size)
    return found
