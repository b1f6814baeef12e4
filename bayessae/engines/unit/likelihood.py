"""The peak of the likelihood of a model of units, the predictions there, and their errors."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import from_roots
from bayessae.engines.unit.fitting import ConditionalFit, GaussianFitter, LaplaceFitter, drawn
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.prediction import Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import linear_moments, own_variance
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.maximisation import Optimum, approximate_mode, newton_maximum

_DRAWS = 2000


class ScaledEffects(NamedTuple):
    """Each has one row. ``dense`` starts with the regression's coefficients."""

    dense: Array
    random_effects: Array
    clusters: Array


class LikelihoodMaximum:
    """One part's. The search runs over SDs and angles, so that a bound is a peak like any other."""

    def __init__(self, part: Part, restricted: bool, start: Array | None = None) -> None:
        self.part, self.fitter = (
            part,
            (GaussianFitter if part.outcome.normal else LaplaceFitter)(part, None, restricted),
        )
        self.variances = np.array([parameter.kind == "variance" for parameter in part.parameters])
        with np.errstate(all="ignore"):
            self.optimum = self._search(np.array([0.9 if p.name == "unit" else 0.4 for p in part.parameters]), start)
            self.values = from_roots(part.parameters, self.optimum.point[None])
            self.values[:, self.variances & (self.values[0] < 1e-9)] = 0
            self.fitted = self.fitter.at(self.values)

    def _height(self, points: Array) -> Array:
        return self.fitter.log_likelihood(from_roots(self.part.parameters, points))

    def _search(self, start: Array, known: Array | None) -> Optimum:
        if known is not None:  # A refit need not be found as finely.
            point, curvature = approximate_mode(self._height, known + 0.1 * (np.abs(known) < 0.1))
            return Optimum(point, True, curvature)

        def on_logs(points: Array) -> Array:
            return self._height(np.where(self.variances, np.exp(points), points))

        rough = approximate_mode(on_logs, np.where(self.variances, np.log(start), start))[0]
        rough = np.where(self.variances, np.maximum(np.exp(rough), 0.03), rough)
        return newton_maximum(self._height, rough[None], climb=False)

    @property
    def log_likelihood(self) -> float:
        """The full one, also where the restricted one was maximised."""
        own = self.fitted if self.fitter.fixed else type(self.fitter)(self.part, None, False).at(self.values)
        return float(own.log_likelihood[0])

    @property
    def effects(self) -> ScaledEffects:
        solution = self.fitted.solution
        clusters = np.zeros((1, 0))
        if self.part.design.cluster is not None:
            clusters = solution.clusters(solution.dense, solution.random_effects)[..., 0].T
        return ScaledEffects(solution.dense[..., 0], solution.random_effects[..., 0], clusters)

    @property
    def coefficient_se(self) -> Array:
        to_terms, terms = self.part.outcome.to_terms, self.part.terms
        return np.sqrt(((to_terms @ self.fitted.solution.covariance[0, :terms, :terms]) * to_terms).sum(axis=1))

    @property
    def value_se(self) -> Array:
        """By the delta method. A value on its bound has none."""
        ends = [from_roots(self.part.parameters, self.optimum.point[None] + step)[0] for step in (-1e-6, 1e-6)]
        slopes, variances = (
            np.abs(ends[1] - ends[0]) / 2e-6,
            np.diag(np.linalg.pinv(self.optimum.curvature, hermitian=True)),
        )
        return np.where((slopes > 1e-4) & (variances > 0), slopes * np.sqrt(np.abs(variances)), np.nan)

    @cached_property
    def steps(self) -> Array:
        """Moves of one standard error in independent directions, shortened where the likelihood falls faster."""
        spreads, directions = np.linalg.eigh(self.optimum.curvature)
        steps, point = (directions / np.sqrt(np.maximum(spreads, 1.0))).T, self.optimum.point
        with np.errstate(all="ignore"):
            for _ in range(5):
                heights = self._height(np.vstack([point, point + steps, point - steps]))
                fall = np.nan_to_num(heights[0] - heights[1:].reshape(2, -1).mean(axis=0), nan=10)
                if (fall < 0.7).all():
                    break
                steps = steps * np.where(fall < 0.7, 1, (0.5 / fall) ** 0.35)[:, None]
        return steps

    @cached_property
    def nearby(self) -> Array:
        """The parameters' values a step to either side, shaped (2 × directions, parameters)."""
        return from_roots(self.part.parameters, self.optimum.point + np.vstack([self.steps, -self.steps]))

    def each_nearby(self) -> Iterator[tuple[Array, ConditionalFit]]:
        parts = blocks(len(self.nearby), self.fitter.cost + len(self.part.design.power))
        return ((self.nearby[rows], self.fitter.at(self.nearby[rows])) for rows in parts)

    def errors(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw the parameters, the dense coefficients and the units, around their estimates.

        They vary as the errors of prediction do: at the estimated parameters, plus twice what estimating those adds.
        """
        solution, count = self.fitted.solution, len(self.nearby)
        nearby = [(own.solution.dense[..., 0], own.solution.random_effects[..., 0]) for _, own in self.each_nearby()]
        moves = [np.vstack(own) for own in zip(*nearby, strict=True)]
        noise, (dense, units) = rng.standard_normal((_DRAWS, count)), drawn(self.fitted, _DRAWS, rng)
        if isinstance(self.fitter, LaplaceFitter):
            dense_shift, units_shift = self.fitter.mean_less_mode(self.fitted, self.values)
            dense, units = dense + dense_shift, units + units_shift
        dense = dense[0].T + noise @ (moves[0] - solution.dense[..., 0])
        units = units[0].T + noise @ (moves[1] - solution.random_effects[..., 0])
        return np.repeat(self.values, _DRAWS, axis=0), dense, units


class PlugInFit:
    """The predictions with the estimated parameters and effects plugged in."""

    def __init__(self, hierarchy: Hierarchy, restricted: bool, like: "PlugInFit | None" = None) -> None:
        self.hierarchy, self.restricted = hierarchy, restricted
        for part in hierarchy.parts if like is None else ():
            _refuse_separation(part, hierarchy.terms)
        self.maxima: list[LikelihoodMaximum] = [
            LikelihoodMaximum(part, restricted, None if like is None else like.maxima[k].optimum.point)
            for k, part in enumerate(hierarchy.parts)
        ]
        self.prediction = Prediction(hierarchy, [one.fitted for one in self.maxima])
        each = (
            (one.values, one.fitted.solution.dense[..., 0], one.fitted.solution.random_effects[..., 0])
            for one in self.maxima
        )
        self.sample = hierarchy.sample(*zip(*each, strict=True))

    @cached_property
    def estimate(self) -> Array:
        return self.prediction.expected(self.sample)[0]

    @cached_property
    def draws(self) -> Sample:
        rng = np.random.default_rng(0)
        values, dense, units = zip(*(one.errors(rng) for one in self.maxima), strict=True)
        return self.hierarchy.sample(values, dense, self.coupled(units, from_prior=False))

    def coupled(self, units: Sequence[Array], from_prior: bool) -> Sequence[Array]:
        """Give two parts' independent draws of the ``units`` the correlation that unread covariates give them."""
        unread, places = self.hierarchy.unread, self.hierarchy.linking.layout.places
        if unread is None or len(units) == 1:
            return units
        errors = [own[:, places] + unread.of_areas(own) for own in units]
        priors = [own_variance(one.part, one.values)[0] + unread.sd**2 for one in self.maxima]
        variances = priors
        if not from_prior:
            errors = [own - own.mean(axis=0) for own in errors]
            variances = [own.var(axis=0) for own in errors]
        second = units[1].copy()
        second[:, places] += unread.coupling(errors, variances, priors)
        return [units[0], second]

    @cached_property
    def truths(self) -> Array:
        """Values of the areas' means that lie around the estimates as the true ones would."""
        return self.prediction.means(self.draws, 0, np.random.default_rng(1))

    def replicated(self) -> Replicated:
        return self.prediction.replicated({k: v[::2] for k, v in self.draws.items()}, np.random.default_rng(2))

    def linear_mse(self) -> Array:
        """Return g1 + g2 + 2 g3 of a normal outcome, with the last from the estimates a standard error away."""
        hierarchy, (maximum,), pieces = self.hierarchy, self.maxima, self.prediction.pieces
        means = [linear_moments(hierarchy, pieces, own, values)[0] for values, own in maximum.each_nearby()]
        known = linear_moments(hierarchy, pieces, maximum.fitted, maximum.values)[1][0]
        return known + ((np.vstack(means) - self.estimate) ** 2).sum(axis=0)


def _refuse_separation(part: Part, terms: Sequence[str]) -> None:
    if part.family.parameters:
        return
    with np.errstate(all="ignore"):
        solution = LaplaceFitter(part, None).at(np.full((1, len(part.parameters)), 0.1)).solution
    spreads, directions = np.linalg.eigh(solution.covariance[0, : part.terms, : part.terms])
    if not spreads[-1] < 1e4:
        to_terms = part.outcome.to_terms
        shares = np.abs(to_terms @ directions[:, spreads >= 1e4]).max(axis=1, initial=0) / np.linalg.norm(
            to_terms, axis=1
        )
        names = [repr(name) for name, share in zip(terms, shares, strict=True) if share > 0.1 and name != "Intercept"]
        raise InputError(
            f"The outcome is separated by {listing(names) or 'the covariates'}: on one side it is always zero, or "
            "never. The likelihood then has no peak. Merge levels, drop the covariate, or use fit('hb')."
        )
