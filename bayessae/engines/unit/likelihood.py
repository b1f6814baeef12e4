"""REML and ML for a unit-level model: the maximum, the predictions there, and their errors."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import from_roots
from bayessae.engines.unit.conditional_draws import draw_effects
from bayessae.engines.unit.draws import CollapsedDraws, as_sample, select_draws
from bayessae.engines.unit.fitting import ConditionalFit, LaplaceFitter, likelihood_fitter
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.prediction import Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import linear_moments, own_variance
from bayessae.engines.unit.working import coupling
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.maximisation import Optimum, approximate_mode, newton_maximum

_DRAWS = 2000  # of the prediction errors

# A fit by likelihood takes no seed, so its simulations have fixed ones.
_ERRORS_SEED = 0
_CLUSTERS_SEED = 0
_TRUTHS_SEED = 1
_REPLICATES_SEED = 2

# The rest are judgements, on the scale of a residual SD of 1.
_START_UNIT_SD = 0.9
_START_OTHER_ROOT = 0.4
_LEAST_START_SD = 0.03  # The likelihood is even in an SD, so that a search from zero could not leave it.
_REFIT_NUDGE = 0.1  # the same for a refit: it is added to any smaller root
_ZERO_VARIANCE = 1e-9  # A smaller estimate is on its bound.
_DIFFERENCE_STEP = 1e-6  # in a root, for the delta method
_LEAST_DERIVATIVE = 1e-4  # of a value in its root. With a smaller one, the value is on its bound.

_LEAST_CURVATURE = 1.0  # so that no step of one standard error is longer than 1
_QUADRATIC_FALL = 0.5  # of a quadratic log-likelihood, at one standard error from its maximum
_MOST_FALL = 0.7
_FAILED_FALL = 10  # stands for a fit that did not converge
_SHORTENING_POWER = 0.35  # It would be ½ for a quadratic, and ¼ for a quartic, as near a bound.
_MOST_SHORTENINGS = 5

_SEPARATION_PARAMETERS = 0.1  # the value of every parameter in the fit that looks for separation
_SEPARATED_VARIANCE = 1e4  # of a direction of the scaled coefficients: only the ridge then holds it
_LEAST_SEPARATED_SHARE = 0.1  # of a term in such a direction, for the message to name it


class ScaledEffects(NamedTuple):
    """One value of β, u and the clusters' effects, each shaped (1, ...). ``dense`` starts with the regression."""

    dense: Array
    random_effects: Array
    clusters: Array


class LikelihoodMaximum:
    """The maximum of one part's likelihood, or if ``restricted`` of its restricted likelihood.

    The search runs over the parameters' *roots*: SDs for variances, and angles for shares and correlations. A maximum
    on a bound is then a stationary point like any other. ``start`` has the roots of an earlier fit to like data.

    Attributes:
        optimum: The roots at the maximum, with the negative Hessian there.
        values: The scaled parameters' estimates, shaped (1, parameters).
        fitted: The coefficients and effects at those.
        variances: Which of the parameters are variances.
    """

    def __init__(self, part: Part, restricted: bool, start: Array | None = None) -> None:
        self.part = part
        self.fitter = likelihood_fitter(part, restricted)
        self.is_variance = np.array([parameter.kind == "variance" for parameter in part.parameters])
        with np.errstate(all="ignore"):
            self.optimum = self._search() if start is None else self._search_near(start)
            self.values = from_roots(part.parameters, self.optimum.point[None])
            self.values[:, self.is_variance & (self.values[0] < _ZERO_VARIANCE)] = 0
            self.fitted = self.fitter.at(self.values)

    def _objective(self, roots: Array) -> Array:
        """Return the log-likelihood that is maximised, at ``roots`` shaped (cases, parameters)."""
        return self.fitter.log_likelihood(from_roots(self.part.parameters, roots))

    def _search(self) -> Optimum:
        """Maximise roughly over the log SDs, and then finely over the SDs, by Newton's method."""

        def on_logs(points: Array) -> Array:
            return self._objective(np.where(self.is_variance, np.exp(points), points))

        is_unit_variance = [parameter.name == "unit" for parameter in self.part.parameters]
        start = np.where(is_unit_variance, _START_UNIT_SD, _START_OTHER_ROOT)
        rough, _ = approximate_mode(on_logs, np.where(self.is_variance, np.log(start), start))
        roots = np.where(self.is_variance, np.maximum(np.exp(rough), _LEAST_START_SD), rough)
        return newton_maximum(self._objective, roots[None], far_start=False)

    def _search_near(self, start: Array) -> Optimum:
        """Maximise roughly, which is enough for a refit."""
        start = np.where(np.abs(start) < _REFIT_NUDGE, start + _REFIT_NUDGE, start)
        point, curvature = approximate_mode(self._objective, start)
        return Optimum(point=point, converged=True, curvature=curvature)

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood at the estimates, also where the restricted one was maximised."""
        full = self.fitted if self.fitter.fixed else likelihood_fitter(self.part, restricted=False).at(self.values)
        return float(full.log_likelihood[0])

    @property
    def effects(self) -> ScaledEffects:
        """The estimated coefficients, and the effects' conditional modes. For a normal outcome those are the EBLUPs."""
        solution = self.fitted.solution
        clusters = np.zeros((1, 0))
        if self.part.design.cluster is not None:
            clusters = solution.clusters(solution.dense, solution.random_effects)[..., 0].T
        return ScaledEffects(
            dense=solution.dense[..., 0], random_effects=solution.random_effects[..., 0], clusters=clusters
        )

    @property
    def coefficient_se(self) -> Array:
        """The standard errors of the user's coefficients, with the variances taken as known. Shaped (terms,)."""
        to_terms = self.part.outcome.to_terms
        terms = self.part.term_count
        covariance = self.fitted.solution.covariance[0, :terms, :terms]
        return np.sqrt(((to_terms @ covariance) * to_terms).sum(axis=1))

    @property
    def parameter_se(self) -> Array:
        """The scaled parameters' standard errors, by the delta method from their roots. One on its bound has NaN."""
        roots = self.optimum.point[None]
        below = from_roots(self.part.parameters, roots - _DIFFERENCE_STEP)[0]
        above = from_roots(self.part.parameters, roots + _DIFFERENCE_STEP)[0]
        derivative = np.abs(above - below) / (2 * _DIFFERENCE_STEP)
        root_variance = np.diag(np.linalg.pinv(self.optimum.curvature, hermitian=True))
        interior = (derivative > _LEAST_DERIVATIVE) & (root_variance > 0)
        return np.where(interior, derivative * np.sqrt(np.abs(root_variance)), np.nan)

    @cached_property
    def steps(self) -> Array:
        """Moves of the roots by one standard error along each eigenvector of the Hessian, one move in each row.

        A move is shortened where the log-likelihood falls by much more than the ½ that the Hessian predicts.
        """
        point = self.optimum.point
        eigenvalues, directions = np.linalg.eigh(self.optimum.curvature)
        steps = (directions / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))).T
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SHORTENINGS):
                log_likelihoods = self._objective(np.vstack([point, point + steps, point - steps]))
                to_either_side = log_likelihoods[1:].reshape(2, -1).mean(axis=0)
                fall = np.nan_to_num(log_likelihoods[0] - to_either_side, nan=_FAILED_FALL)
                if (fall < _MOST_FALL).all():
                    break
                steps = steps * np.where(fall < _MOST_FALL, 1, (_QUADRATIC_FALL / fall) ** _SHORTENING_POWER)[:, None]
        return steps

    @cached_property
    def nearby(self) -> Array:
        """The parameters' values at one of the `steps` to either side, shaped (2 × parameters, parameters)."""
        return from_roots(self.part.parameters, self.optimum.point + np.vstack([self.steps, -self.steps]))

    def each_nearby(self) -> Iterator[tuple[Array, ConditionalFit]]:
        """Yield a block of the `nearby` values at a time, with their fit."""
        for cases in blocks(len(self.nearby), self.fitter.cost + len(self.part.design.power)):
            yield self.nearby[cases], self.fitter.at(self.nearby[cases])

    def errors(self, rng: np.random.Generator) -> CollapsedDraws:
        """Draw β and u around their estimates, so that they vary as the errors of prediction do.

        A draw comes from their conditional distribution at the estimated parameters, which gives g1 + g2. To it is
        added Σ_j ε_j Δ_j, for standard normal ε_j, and the change Δ_j in the estimates at each of the `nearby` values.
        Those lie to both sides, so this gives 2 g3. The parameters themselves stay at their estimates.
        """
        solution = self.fitted.solution
        nearby_dense = []
        nearby_effects = []
        for _, fitted in self.each_nearby():
            nearby_dense.append(fitted.solution.dense[..., 0])
            nearby_effects.append(fitted.solution.random_effects[..., 0])
        dense_changes = np.vstack(nearby_dense) - solution.dense[..., 0]
        effects_changes = np.vstack(nearby_effects) - solution.random_effects[..., 0]

        noise = rng.standard_normal((_DRAWS, len(self.nearby)))
        dense, random_effects = draw_effects(self.fitted, _DRAWS, rng)
        if isinstance(self.fitter, LaplaceFitter):
            dense_shift, effects_shift = self.fitter.mean_less_mode(self.fitted, self.values)
            dense = dense + dense_shift
            random_effects = random_effects + effects_shift
        return CollapsedDraws(
            parameters=np.repeat(self.values, _DRAWS, axis=0),
            dense=dense[0].T + noise @ dense_changes,
            random_effects=random_effects[0].T + noise @ effects_changes,
        )


class PlugInFit:
    """Predictions with the estimated parameters and effects plugged in. A refit starts from a fit ``like`` it.

    Attributes:
        maxima: Each part's.
        sample: The estimates, as a sample of one draw.
    """

    def __init__(self, hierarchy: Hierarchy, restricted: bool, like: "PlugInFit | None" = None) -> None:
        self.hierarchy = hierarchy
        self.restricted = restricted
        if like is None:
            for part in hierarchy.parts:
                _refuse_separation(part, hierarchy.terms)
        self.maxima: list[LikelihoodMaximum] = []
        for k, part in enumerate(hierarchy.parts):
            start = None if like is None else like.maxima[k].optimum.point
            self.maxima.append(LikelihoodMaximum(part, restricted, start))
        self.prediction = Prediction(hierarchy, [maximum.fitted for maximum in self.maxima])
        self.sample = hierarchy.sample(
            values=[maximum.values for maximum in self.maxima],
            dense=[maximum.fitted.solution.dense[..., 0] for maximum in self.maxima],
            random_effects=[maximum.fitted.solution.random_effects[..., 0] for maximum in self.maxima],
        )

    @cached_property
    def estimate(self) -> Array:
        """The areas' predicted means, shaped (areas,)."""
        return self.prediction.expected(self.sample)[0]

    @cached_property
    def draws(self) -> Sample:
        """Every part's `LikelihoodMaximum.errors`."""
        rng = np.random.default_rng(_ERRORS_SEED)
        independent = [maximum.errors(rng) for maximum in self.maxima]
        coupled = self.coupled([part.random_effects for part in independent], from_prior=False)
        parts = [part._replace(random_effects=effects) for part, effects in zip(independent, coupled, strict=True)]
        return as_sample(self.hierarchy, parts)

    def coupled(self, random_effects: Sequence[Array], from_prior: bool) -> Sequence[Array]:
        """Correlate two parts' independent draws, as their shared unknown covariates do: see `coupling`.

        Each is shaped (draws, random effects), and was drawn ``from_prior`` or else given the data.
        """
        unread = self.hierarchy.calibration_residual
        if unread is None or len(random_effects) == 1:
            return random_effects
        places = self.hierarchy.linking.layout.places
        errors = [of_part[:, places] + unread.of_areas(of_part) for of_part in random_effects]
        prior_variances = [own_variance(maximum.part, maximum.values)[0] + unread.sd**2 for maximum in self.maxima]
        variances = prior_variances
        if not from_prior:
            errors = [of_part - of_part.mean(axis=0) for of_part in errors]
            variances = [of_part.var(axis=0) for of_part in errors]
        second = random_effects[1].copy()
        second[:, places] += coupling(unread.covariance, errors, variances, prior_variances)
        return [random_effects[0], second]

    @cached_property
    def simulated_means(self) -> Array:
        """Values of the areas' means that lie around the estimates as the true ones would, shaped (draws, areas)."""
        return self.prediction.means(self.draws, _CLUSTERS_SEED, np.random.default_rng(_TRUTHS_SEED))

    def replicated(self) -> Replicated:
        """Replicate the direct estimates, from every second one of the `draws`."""
        half = select_draws(self.draws, slice(None, None, 2))
        return self.prediction.replicated(half, np.random.default_rng(_REPLICATES_SEED))

    def linear_mse(self) -> Array:
        """Return the Prasad-Rao MSE g1 + g2 + 2 g3 of a normal outcome, shaped (areas,).

        g1 + g2 is the prediction variance with the parameters known. 2 g3 is taken by finite differences: it is the sum
        of the squared changes in the estimate, over the `LikelihoodMaximum.nearby` values to both sides.
        """
        hierarchy = self.hierarchy
        (maximum,) = self.maxima
        pieces = self.prediction.pieces
        nearby = [linear_moments(hierarchy, pieces, fitted, values).mean for values, fitted in maximum.each_nearby()]
        g1_plus_g2 = linear_moments(hierarchy, pieces, maximum.fitted, maximum.values).variance[0]
        twice_g3 = ((np.vstack(nearby) - self.estimate) ** 2).sum(axis=0)
        return g1_plus_g2 + twice_g3


def _refuse_separation(part: Part, terms: Sequence[str]) -> None:
    """Refuse a binomial or Poisson outcome whose coefficients have a direction with next to no information."""
    if part.family.parameters:
        return
    values = np.full((1, len(part.parameters)), _SEPARATION_PARAMETERS)
    with np.errstate(all="ignore"):
        solution = LaplaceFitter(part, None).at(values).solution
    variances, directions = np.linalg.eigh(solution.covariance[0, : part.term_count, : part.term_count])
    if variances[-1] < _SEPARATED_VARIANCE:
        return
    to_terms = part.outcome.to_terms
    loadings = np.abs(to_terms @ directions[:, variances >= _SEPARATED_VARIANCE])
    shares = loadings.max(axis=1, initial=0) / np.linalg.norm(to_terms, axis=1)
    names = [
        repr(name)
        for name, share in zip(terms, shares, strict=True)
        if share > _LEAST_SEPARATED_SHARE and name != "Intercept"
    ]
    raise InputError(
        f"The outcome is separated by {listing(names) or 'the covariates'}: on one side it is always zero, or "
        "never. The likelihood then has no maximum. Merge levels, drop the covariate, or use fit('hb')."
    )
