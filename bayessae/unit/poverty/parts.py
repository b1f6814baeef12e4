"""A poverty map with clusters, other effects or flexible errors: from their draws to the welfare of each group."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse, special

from bayessae.components.base import Values, error_kinds
from bayessae.components.flexible.component import FlexibleErrors
from bayessae.effects.base import members
from bayessae.engines.routes import Option, Options
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.population_sums import Predictor
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.inputs import clusters
from bayessae.unit.poverty.census import BINS, PEOPLE
from bayessae.unit.poverty.data import Prepared
from bayessae.unit.poverty.households import Welfare
from bayessae.unit.poverty.terms import unit_columns
from bayessae.unit.spec import UnitSpec

_REACH = 3  # SDs of the residuals. Past that, and past 1 above the sample's greatest, a fitted tail says nothing.
_DEVIATIONS, _REPLICATE_DEVIATIONS = 400, 25  # draws for the effects' variance: in the estimates, and in a replicate


def linear_spec(prepared: Prepared, options: Options) -> UnitSpec:
    """Return the model of the transformed welfare, which has these ``options``."""
    units, links = prepared.units, prepared.links
    if links is not None and prepared.apart:
        links = links.above_zero(_general(prepared, zeros=True).sampled, units.records, prepared.kept)
    return UnitSpec(
        options=options,
        records=units.records,
        rows=prepared.means,
        parts=replace(prepared.data.parts, errors="flexible") if Option.FLEXIBLE in options else prepared.data.parts,
        units=units,
        read_general=partial(_general, prepared),
        has_units=True,
        links=links,
        surveys=prepared.surveys,
    )


def zero_spec(prepared: Prepared, options: Options) -> UnitSpec:
    """Return the logistic model of having nothing."""
    general = _general(prepared, zeros=True)
    return replace(
        linear_spec(prepared, options),
        options=options - {Option.FLEXIBLE, Option.POVERTY} | {Option.BINOMIAL},
        records=general.records,
        units=None,
        read_general=lambda: general,
        links=prepared.links,
    )


def _general(prepared: Prepared, zeros: bool = False) -> Multilevel:
    """Return the model of the transformed welfare, or of the ``zeros``, with the areas' means for its population."""
    data, units = prepared.data, None if zeros else prepared.units
    records = prepared.units.records
    if zeros:
        records = replace(data.records, y=1.0 - prepared.kept)
    parts = replace(data.parts, family="binomial" if zeros else "normal", terms=())
    result = read_multilevel(records, prepared.means, parts, units)
    result = replace(result, hierarchy=_with_terms(prepared, result.hierarchy, zeros))
    if prepared.lump is None:
        return result
    hierarchy = result.hierarchy
    census = replace(hierarchy.census, clusters=len(hierarchy.powers) + hierarchy.census.cells)
    return replace(
        result, hierarchy=replace(hierarchy, census=census, described=clusters.described(records, True, True))
    )


def _with_terms(prepared: Prepared, hierarchy: Hierarchy, zeros: bool) -> Hierarchy:
    """The areas' mean designs give their means of a linear model. No rows would give their share of zeros."""
    terms, sums, records = prepared.data.terms, prepared.tally.terms, prepared.data.records
    if terms is None or sums is None:
        return hierarchy
    if zeros:
        rows = [terms.design, terms.design[np.zeros(len(records.n), dtype=int)]]
    else:
        rows = [terms.design[prepared.kept], sparse.diags_array(1 / prepared.complete) @ sums.by_area]
    return terms.added_to(hierarchy, records.codes, sparse.vstack(rows, format="csr"))


class Placed:
    """One model's linear predictor in the groups of households. ``cluster`` has each one's sampled cluster, or −1."""

    def __init__(self, prepared: Prepared, hierarchy: Hierarchy, exact: bool = False) -> None:
        self.hierarchy, self.households, self.units = hierarchy, prepared.households(exact), prepared.units
        records, numbers = prepared.data.records, np.full(len(prepared.place_areas), -1)
        if prepared.lump is not None:
            kept = prepared.kept if hierarchy.outcomes[0].normal else slice(None)
            assert records.clusters is not None
            renumbered = np.full(records.clusters.max() + 1, -1)
            renumbered[records.clusters[kept]] = hierarchy.clusters
            numbers[len(records.n) :] = renumbered[prepared.data.cluster_places.clusters]
        self.cluster = numbers[self.households.groups.keys // BINS]
        self.lump = hierarchy.population.lump if prepared.lump is None else prepared.lump
        terms, self.columns = prepared.data.terms, unit_columns(hierarchy)
        self._term_names = [] if terms is None else [effect.name for effect in terms.effects]
        census = hierarchy.population.census
        by_area = np.ones(census.x.shape[1] + census.z.shape[1])
        for name in hierarchy.by_row:
            by_area[self.columns[name]] = 0
        self._area_design = census.z @ sparse.diags_array(by_area[census.x.shape[1] :])
        self._calibration = hierarchy.census.x - records.basis(prepared.means)  # what it adds to the areas' readings

    def _term_effects(self, dense: Array, units: Array) -> Array:
        """Return the units of the formula's effects, end to end."""
        return np.hstack([dense, units])[:, np.concatenate([self.columns[name] for name in self._term_names])]

    def linear(self, one: Predictor, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the mean and variance within each group. Without ``rng``, unsampled clusters add no mean."""
        groups, population, loose = self.households.groups, self.hierarchy.population, self.cluster < 0
        coefficients, unit = one.dense[:, : groups.x.shape[1]], self.units.scale
        by_area = one.shift + coefficients @ self._calibration.T + (self._area_design @ one.random_effects.T).T
        if self.hierarchy.outcomes[0].normal:
            variance = unit**2 * groups.spread(coefficients / unit, self.households.bin_width)
        else:
            variance = ((coefficients @ groups.within) * coefficients).sum(axis=1)[:, None]
        mean = coefficients @ groups.x.T + by_area[:, groups.area]
        if groups.terms is not None:
            effects = self._term_effects(one.dense, one.random_effects)
            mean += groups.terms.mean(effects)
            variance = variance + groups.terms.variance(coefficients, effects)
        if self.hierarchy.clusters is not None:
            mean[:, ~loose] += one.clusters[:, self.cluster[~loose]]
            left = one.cluster_variance * np.maximum(1 - population.seen - self.lump, 0)
            if rng is not None:  # An area has only so many clusters, whose own mean and variance are not the model's.
                mean += loose * rng.normal(0, np.sqrt(self.lump * one.cluster_variance))[:, groups.area]
                df = np.maximum(1 / np.maximum(self.lump + population.seen, 1e-6) - 1, 1)
                left = left * rng.chisquare(df, left.shape) / df
            variance = variance + loose * left[:, groups.area]
        return mean, np.maximum(variance, 0) + 0 * mean

    def normal(self, one: Predictor, rng: np.random.Generator | None) -> Welfare:
        mean, variance = self.linear(one, rng)
        return Welfare(mean[None], (variance + one.dispersion)[None])

    def chance(self, one: Predictor, rng: np.random.Generator) -> Array:
        mean, variance = self.linear(one, rng)
        return special.expit(mean / np.sqrt(1 + 0.346 * variance))

    def mixed(self, values: Values, one: Predictor, rng: np.random.Generator) -> Welfare:
        """Return the welfare under errors that are a mixture of normals. ``one`` leaves their mean and scale out."""
        groups, units = self.households.groups, self.units
        mean, variance = self.linear(one, rng)
        data = {}
        for component in self.hierarchy.components:
            if isinstance(component, FlexibleErrors):
                place = component.places[groups.area]
                data = component.units(place, component.functions.step(groups.x))
                mean, variance = self._with_curve_and_slopes(component, one, mean, variance)
        kinds = error_kinds(self.hierarchy.components, data, values, np.ones(1), ARRAYS)
        cap = np.maximum(units.centre + units.scale * (units.y.max() + 1), mean + _REACH * units.scale)
        return Welfare(
            mean=np.array([mean + units.scale * kind.mean for kind in kinds]),
            variance=np.array([variance + units.scale**2 * kind.variance for kind in kinds]),
            share=np.array([np.broadcast_to(kind.share, mean.shape) for kind in kinds]),
            cap=cap + np.inf if self.households.transform.power is None else cap,
        )

    def _with_curve_and_slopes(
        self, errors: FlexibleErrors, one: Predictor, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        groups, functions = self.households.groups, errors.functions
        areas, place, to_slopes = len(functions.means), errors.places[groups.area], functions.to_slopes
        slopes = one.random_effects[:, one.random_effects.shape[1] - to_slopes.shape[1] * areas :].reshape(
            len(mean), -1, areas
        )
        bends = functions.bends(groups.x)
        mean = mean + one.dense[:, one.dense.shape[1] - bends.shape[1] :] @ bends.T
        for own, column in zip(slopes.swapaxes(0, 1), functions.within(groups.x, place).T, strict=True):
            mean += own[:, place] * column
        links = groups.within @ to_slopes
        coefficients = one.dense[:, : groups.x.shape[1]]
        added = (slopes * (2 * (coefficients @ links)[..., None] + to_slopes.T @ links @ slopes)).sum(axis=1)
        return mean, np.maximum(variance + added[:, place], 0)

    def plugged(self, fit: PlugInFit, shift: Array | float, replicate: bool = False) -> tuple[Welfare, Array]:
        """Return the welfare at the likelihood's maximum, and the variance that an area's households have in common.

        ``shift`` is added to each area's scaled predictor.
        """
        (one,), solution, hierarchy = (
            fit.prediction.predictors(fit.sample, None),
            fit.maxima[0].fitted.solution,
            self.hierarchy,
        )
        one = replace(one, shift=one.shift + self.units.scale * shift)
        welfare, rows, square = self.normal(one, None), hierarchy.population.census, self.units.scale**2
        common = square * solution.moments(rows.x, rows.z, hierarchy.census.own)[1][:, 0]
        if hierarchy.clusters is not None:
            own = np.append(square * solution.gain[:, 0] * solution.spreads.noise, 0)[self.cluster]
            welfare = replace(welfare, variance=welfare.variance + own)
        if self._term_names:
            spread = self._unknown_effects(fit, _REPLICATE_DEVIATIONS if replicate else _DEVIATIONS)
            welfare = replace(welfare, variance=welfare.variance + square * spread)
        return welfare, common + self.lump * one.cluster_variance[0]

    def _unknown_effects(self, fit: PlugInFit, draws: int) -> Array:
        """Return the scaled variance that a group's households have, beyond their area's, since effects are estimates.

        For errors δβ and δu, it is the mean of [(x − x̄)'δβ + (t − t̄)'δu]², with the area's means x̄ and t̄. So a level
        without a sample adds its whole variance. The errors are drawn, always with the same random numbers.
        """
        groups, solution, rng = self.households.groups, fit.maxima[0].fitted.solution, np.random.default_rng(0)
        assert groups.terms is not None
        people, total = groups.sums[:, PEOPLE], np.zeros(len(groups.area))
        to_means = members(groups.area, people / np.bincount(groups.area, people)[groups.area])
        for rows in blocks(draws, len(groups.area) + len(groups.terms.within.keys)):
            dense, units = (part[0].T for part in solution.deviations(len(range(draws)[rows]), rng))
            coefficients, effects = dense[:, : groups.x.shape[1]], self._term_effects(dense, units)
            between = coefficients @ groups.x.T + groups.terms.mean(effects)
            between -= (between @ to_means)[:, groups.area]
            within = ((coefficients @ groups.within) * coefficients).sum(axis=1, keepdims=True)
            within = within + groups.terms.variance(coefficients, effects)
            total += (between**2 + np.maximum(within, 0)).sum(axis=0)
        return total / draws
