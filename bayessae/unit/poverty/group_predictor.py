"""From the draws or the estimates of a general unit-level model to the welfare of each group of households.

It serves a poverty map with clusters, further effects or components. `Households.normal` serves the plain model.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from bayessae.components.base import Values, error_kinds
from bayessae.components.flexible.component import FlexibleErrors
from bayessae.effects.base import indicator_design
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.population_sums import Predictor
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.tally import KEYS_PER_PLACE
from bayessae.unit.poverty.terms import effect_columns
from bayessae.unit.poverty.welfare import Welfare

# Past both of these, a fitted tail says nothing, so T(y) is capped. They are judgements, in SDs of the residuals.
_CAP_ABOVE_SAMPLE = 1  # above the sample's greatest
_CAP_ABOVE_MEAN = 3  # above the household's own mean
_LOGIT_ATTENUATION = 0.346  # (16√3 / 15π)², from the likeness of the logistic and the normal distribution functions
_LEAST_SHARE = 1e-6  # a guard, where an area has no unsampled cluster

# Draws of the effects' errors, for their variance. Both numbers are judgements.
_ERROR_DRAWS = 400  # in the estimates
_REPLICATE_ERROR_DRAWS = 25  # in a replicate of the bootstrap
_EFFECT_ERRORS_STREAM = 0  # Whatever the fit's seed, the best predictor is the same function of the data.


class GroupPredictor:
    """One model's linear predictor η in the groups of unsampled households.

    For a household of area i, η = x'β + t'u + a_i + c. Here t'u is what the formula's effects add, a_i is all that the
    area's households share, and c is the cluster's effect. η is on the scale of T(y), or of the logit of a zero.

    Attributes
    ----------
    cluster
        (groups,): each group's cluster in the model, or −1 if that is not known or has no record there.
    lump
        (areas,): the share of the cluster variance that the households of unsampled clusters have in common.
    """

    def __init__(self, prepared: Prepared, hierarchy: Hierarchy, exact: bool = False) -> None:
        self.hierarchy = hierarchy
        self.households = prepared.households(exact)
        self.units = prepared.units
        self.cluster = _place_clusters(prepared, hierarchy)[self.households.groups.keys // KEYS_PER_PLACE]
        self.lump = hierarchy.population.common_share if prepared.lump is None else prepared.lump
        self._columns = effect_columns(hierarchy)
        terms = prepared.data.terms
        self._term_names = [] if terms is None else [effect.name for effect in terms.effects]

        # The areas' sparse design, without the effects that vary between an area's households.
        census = hierarchy.population.census
        is_by_area = np.ones(census.x.shape[1] + census.z.shape[1])
        for name in hierarchy.by_row:
            is_by_area[self._columns[name]] = 0
        self._area_design = census.z @ sparse.diags_array(is_by_area[census.x.shape[1] :])
        # (areas, terms): what calibration adds to the readings of other surveys, with which the census was tallied
        self._calibration = hierarchy.census.x - prepared.data.records.basis(prepared.means)

    def linear(self, predictor: Predictor, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the mean and variance of η within each group, each shaped (draws, groups).

        Without an ``rng``, the unsampled clusters add no mean, and the caller must allow for its variance.
        """
        groups = self.households.groups
        coefficients = predictor.dense[:, : groups.x.shape[1]]
        area_effects = (self._area_design @ predictor.random_effects.T).T
        by_area = predictor.shift + coefficients @ self._calibration.T + area_effects
        mean = coefficients @ groups.x.T + by_area[:, groups.area]
        if self.hierarchy.outcomes[0].normal:
            scale = self.units.scale
            variance = scale**2 * groups.regression_variance(coefficients / scale, self.households.bin_width)
        else:  # The bins are not along this model's coefficients.
            variance = groups.pooled_variance(coefficients)

        if groups.terms is not None:
            effects = self._term_effects(predictor.dense, predictor.random_effects)
            mean += groups.terms.mean(effects)
            variance = variance + groups.terms.variance(coefficients, effects)
        if self.hierarchy.clusters is not None:
            variance = variance + self._add_clusters(mean, predictor, rng)
        return mean, np.maximum(variance, 0) + np.zeros_like(mean)

    def _add_clusters(self, mean: Array, predictor: Predictor, rng: np.random.Generator | None) -> Array:
        """Add the clusters' effects to ``mean``, in place, and return the variance that they add within each group.

        A group in a sampled cluster gets its effect. For the others, the cluster variance σ_c² has three shares: the
        `FinitePopulation.seen` one is in the predictor's shift, ``lump`` is common to the area, and the rest is spread.

        An area has only about K = 1 / (lump + seen) clusters, whose own mean and variance are not the model's. So a
        draw adds N(0, lump × σ_c²) to the mean, and multiplies the spread by χ²(K − 1) / (K − 1).
        """
        area = self.households.groups.area
        seen = self.hierarchy.population.shift_share
        unsampled = self.cluster < 0
        mean[:, ~unsampled] += predictor.clusters[:, self.cluster[~unsampled]]
        spread = predictor.cluster_variance * np.maximum(1 - seen - self.lump, 0)
        if rng is not None:
            mean += unsampled * rng.normal(0, np.sqrt(self.lump * predictor.cluster_variance))[:, area]
            df = np.maximum(1 / np.maximum(self.lump + seen, _LEAST_SHARE) - 1, 1)
            spread = spread * rng.chisquare(df, spread.shape) / df
        return unsampled * spread[:, area]

    def _term_effects(self, dense: Array, random_effects: Array) -> Array:
        """Pick out u, the formula's effects end to end, shaped (draws, effects)."""
        columns = np.concatenate([self._columns[name] for name in self._term_names])
        return np.hstack([dense, random_effects])[:, columns]

    def normal(self, predictor: Predictor, rng: np.random.Generator | None) -> Welfare:
        """Return the welfare under normal errors: T(y) ~ N(E η, Var η + σ²) in each group."""
        mean, variance = self.linear(predictor, rng)
        return Welfare(mean=mean[None], variance=(variance + predictor.dispersion)[None])

    def chance(self, predictor: Predictor, rng: np.random.Generator) -> Array:
        """Return each group's chance under a logistic model: E expit(η) ≈ expit(E η / √(1 + 0.346 Var η))."""
        mean, variance = self.linear(predictor, rng)
        return special.expit(mean / np.sqrt(1 + _LOGIT_ATTENUATION * variance))

    def mixture(self, values: Values, predictor: Predictor, rng: np.random.Generator) -> Welfare:
        """Return the welfare under errors Σ_c π_c N(m_c, v_c): T(y) ~ Σ_c π_c N(E η + m_c, Var η + v_c), with a cap.

        ``values`` are the components' parameters. The ``predictor`` must leave out the errors' mean and scale.
        """
        groups = self.households.groups
        units = self.units
        mean, variance = self.linear(predictor, rng)
        data = {}
        for component in self.hierarchy.components:
            if isinstance(component, FlexibleErrors):
                data = component.unit_data(component.places[groups.area], component.functions.step(groups.x))
                mean, variance = self._with_curve_and_slopes(component, predictor, mean, variance)
        kinds = error_kinds(self.hierarchy.components, data, values, np.ones(1), ARRAYS)

        if self.households.transform.power is None:  # No inverse transform inflates the tail.
            cap = np.full_like(mean, np.inf)
        else:
            above_sample = units.centre + units.scale * (units.y.max() + _CAP_ABOVE_SAMPLE)
            cap = np.maximum(above_sample, mean + _CAP_ABOVE_MEAN * units.scale)
        return Welfare(
            mean=np.array([mean + units.scale * kind.mean for kind in kinds]),
            variance=np.array([variance + units.scale**2 * kind.variance for kind in kinds]),
            share=np.array([np.broadcast_to(kind.share, mean.shape) for kind in kinds]),
            cap=cap,
        )

    def _with_curve_and_slopes(
        self, errors: FlexibleErrors, predictor: Predictor, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Add what flexible errors put in η, at each group's mean x: a curve, and each area's own slopes b_i.

        The curve's coefficients are the last of the dense ones, and the slopes the last random effects. With S the
        matrix `to_slopes`, an area's coefficients are β + S b_i. So Var η gains 2 β'W S b_i + b_i'S'W S b_i, where W is
        the covariance of x within groups.
        """
        groups = self.households.groups
        functions = errors.functions
        to_slopes = functions.to_slopes
        area = errors.places[groups.area]  # whatever the period
        area_count = len(functions.means)

        bends = functions.bends(groups.x)
        first_bend = predictor.dense.shape[1] - bends.shape[1]
        mean = mean + predictor.dense[:, first_bend:] @ bends.T

        first_slope = predictor.random_effects.shape[1] - to_slopes.shape[1] * area_count
        slopes = predictor.random_effects[:, first_slope:].reshape(len(mean), -1, area_count)  # (draws, slopes, areas)
        for slope, covariate in zip(slopes.swapaxes(0, 1), functions.within(groups.x, area).T, strict=True):
            mean += slope[:, area] * covariate

        coefficients = predictor.dense[:, : groups.x.shape[1]]
        covariance = groups.within @ to_slopes  # W S
        cross_term = 2 * (coefficients @ covariance)[..., None]
        added = (slopes * (cross_term + to_slopes.T @ covariance @ slopes)).sum(axis=1)
        return mean, np.maximum(variance + added[:, area], 0)

    def plugged_in(self, fit: PlugInFit, shift: Array | float, replicate: bool = False) -> tuple[Welfare, Array]:
        """Return the welfare given the sample, at the estimated variances, and the variance that each area shares.

        The shared variance, shaped (areas,), is the conditional one of the area's mean η, and that of its unsampled
        clusters' mean effect. Each group's own variance gains the conditional one of its sampled cluster's effect, and
        `_effect_error_variance`. ``shift`` is added to each area's scaled predictor.
        """
        hierarchy = self.hierarchy
        solution = fit.maxima[0].fitted.solution
        squared_scale = self.units.scale**2
        (predictor,) = fit.prediction.predictors(fit.sample, None)
        predictor = replace(predictor, shift=predictor.shift + self.units.scale * shift)
        welfare = self.normal(predictor, None)

        if hierarchy.clusters is not None:
            by_cluster = squared_scale * solution.gain[:, 0] * solution.prior.row_variance
            by_group = np.append(by_cluster, 0)[self.cluster]  # The cluster −1 gets the 0.
            welfare = replace(welfare, variance=welfare.variance + by_group)
        if self._term_names:
            by_group = self._effect_error_variance(fit, _REPLICATE_ERROR_DRAWS if replicate else _ERROR_DRAWS)
            welfare = replace(welfare, variance=welfare.variance + squared_scale * by_group)

        areas = hierarchy.population.census
        _, area_variance = solution.moments(areas.x, areas.z, hierarchy.census.cluster_shares)
        return welfare, squared_scale * area_variance[:, 0] + self.lump * predictor.cluster_variance[0]

    def _effect_error_variance(self, fit: PlugInFit, draws: int) -> Array:
        """Return the scaled variance that a group's households have, beyond their area's, since effects are estimates.

        For errors δβ and δu, it is the mean of [(x − x̄)'δβ + (t − t̄)'δu]², with the area's means x̄ and t̄. So a level
        without a sample adds its whole variance. The mean is over so many ``draws``, and is shaped (groups,).
        """
        groups = self.households.groups
        assert groups.terms is not None
        solution = fit.maxima[0].fitted.solution
        rng = np.random.default_rng(_EFFECT_ERRORS_STREAM)
        to_area_means = indicator_design(
            groups.area, groups.people / np.bincount(groups.area, groups.people)[groups.area]
        )
        total = np.zeros(len(groups.area))
        for block in blocks(draws, len(groups.area) + len(groups.terms.within.keys)):
            dense_errors, sparse_errors = solution.deviations(len(range(draws)[block]), rng)
            coefficients = dense_errors[0].T[:, : groups.x.shape[1]]
            effects = self._term_effects(dense_errors[0].T, sparse_errors[0].T)
            between = coefficients @ groups.x.T + groups.terms.mean(effects)
            between -= (between @ to_area_means)[:, groups.area]
            within = groups.pooled_variance(coefficients) + groups.terms.variance(coefficients, effects)
            total += (between**2 + np.maximum(within, 0)).sum(axis=0)
        return total / draws


def _place_clusters(prepared: Prepared, hierarchy: Hierarchy) -> Array:
    """Return each place's cluster as the ``hierarchy`` numbers it, or −1. One with only zeros is in no linear model."""
    clusters = np.full(len(prepared.place_areas), -1)
    if prepared.lump is None:
        return clusters
    records = prepared.data.records
    assert records.clusters is not None
    in_model = prepared.kept if hierarchy.outcomes[0].normal else slice(None)
    renumbered = np.full(records.clusters.max() + 1, -1)
    renumbered[records.clusters[in_model]] = hierarchy.clusters
    clusters[len(records.n) :] = renumbered[prepared.data.cluster_places.clusters]
    return clusters
