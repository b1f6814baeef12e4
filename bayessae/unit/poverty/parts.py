"""A poverty map with clusters, other effects or flexible errors: from their draws to the welfare of each group."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.likelihood import Plugged
from bayessae.engines.unit.statement import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.numerics.population_sums import Predictor
from bayessae.unit.flexible.estimators import FlexiblePosterior
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.inputs import clusters
from bayessae.unit.poverty.census import BINS
from bayessae.unit.poverty.data import Prepared
from bayessae.unit.poverty.households import Welfare

_REACH = 3  # SDs of the residuals. Past that, and past 1 above the sample's greatest, a fitted tail says nothing.


def with_parts(prepared: Prepared, zeros: bool = False) -> Multilevel:
    """Return the model of the transformed welfare, or of the ``zeros``, with the areas' means for its population."""
    data, units = prepared.data, None if zeros else prepared.units
    records = prepared.units.records
    if zeros:
        records = replace(data.records, y=1.0 - prepared.kept)
    parts = replace(data.parts, family="binomial" if zeros else "normal")
    result = read_multilevel(records, prepared.moments[0] + records.basis.centre, parts, units)
    if prepared.lump is None:
        return result
    hierarchy = result.hierarchy
    census = replace(hierarchy.census, clusters=len(hierarchy.powers) + hierarchy.census.cells)
    return replace(
        result, hierarchy=replace(hierarchy, census=census, described=clusters.described(records, True, True))
    )


class Placed:
    """One model's linear predictor in the groups of households. ``cluster`` has each one's sampled cluster, or −1."""

    def __init__(self, prepared: Prepared, hierarchy: Hierarchy, exact: bool = False) -> None:
        self.hierarchy, self.households, self.units = hierarchy, prepared.households(exact), prepared.units
        records, numbers = prepared.data.records, np.full(len(prepared.place_areas), -1)
        if prepared.lump is not None:
            kept = prepared.kept if hierarchy.outcomes[0].normal else slice(None)
            numbers[len(records.n) + records.groups[0][kept]] = hierarchy.clusters
        self.cluster = numbers[self.households.groups.keys // BINS]
        self.lump = hierarchy.population.lump if prepared.lump is None else prepared.lump

    def linear(self, one: Predictor, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the mean and variance within each group. Without ``rng``, unsampled clusters add no mean."""
        groups, population, loose = self.households.groups, self.hierarchy.population, self.cluster < 0
        coefficients, unit = one.dense[:, : groups.x.shape[1]], self.units.unit
        by_area = one.shift + (population.census.z @ one.units.T).T
        if self.hierarchy.outcomes[0].normal:
            variance = unit**2 * groups.spread(coefficients / unit, self.households.bin_width)
        else:
            variance = ((coefficients @ groups.within) * coefficients).sum(axis=1)[:, None]
        mean = coefficients @ groups.x.T + by_area[:, groups.area]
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

    def flexible(
        self, posterior: FlexiblePosterior, sample: Sample, one: Predictor, rng: np.random.Generator
    ) -> Welfare:
        groups, functions, units = self.households.groups, posterior.model.functions, self.units
        (mean, variance), to_slopes, terms = self.linear(one, rng), functions.to_slopes, groups.x.shape[1]
        slopes = one.units[:, one.units.shape[1] - to_slopes.shape[1] * units.areas :].reshape(
            len(mean), -1, units.areas
        )
        mean += one.dense[:, terms:] @ functions.bends(groups.x).T
        for own, column in zip(slopes.swapaxes(0, 1), functions.within(groups.x, groups.area).T, strict=True):
            mean += own[:, groups.area] * column
        links = groups.within @ to_slopes
        more = (slopes * (2 * (one.dense[:, :terms] @ links)[..., None] + to_slopes.T @ links @ slopes)).sum(axis=1)
        variance = np.maximum(variance + more[:, groups.area], 0)
        scale = units.unit * posterior.scales(sample, groups.area, functions.step(groups.x))
        means, sds = (sample[f"scaled_{name}"].T[..., None] for name in ("means", "sds"))
        shares = sample["scaled_area_shares"].swapaxes(0, 1)[..., groups.area]
        mean -= sample["error_mean"][:, groups.area]
        cap = np.maximum(units.centre + units.unit * (units.y.max() + 1), mean + _REACH * units.unit)
        cap += np.inf if self.households.transform.power is None else 0
        return Welfare(mean + scale * means, variance + (scale * sds) ** 2, shares, cap=cap)

    def plugged(self, fit: Plugged) -> tuple[Welfare, Array]:
        """Return the welfare at a likelihood's peak, and the variance that each area's households have in common."""
        (one,), solution, hierarchy = (
            fit.prediction.predictors(fit.sample, None),
            fit.maxima[0].fitted.solution,
            self.hierarchy,
        )
        welfare, rows, square = self.normal(one, None), hierarchy.population.census, self.units.unit**2
        common = square * solution.moments(rows.x, rows.z, hierarchy.census.own)[1][:, 0]
        if hierarchy.clusters is not None:
            own = np.append(square * solution.gain[:, 0] * solution.spreads.noise, 0)[self.cluster]
            welfare = replace(welfare, variance=welfare.variance + own)
        return welfare, common + self.lump * one.cluster_variance[0]
