"""One part's coefficients and effects at given values of its parameters, and the likelihood of those values.

Normal records need no approximation. For any other family, each row's likelihood is replaced by a normal *site*,
exp(h η − W η² / 2). That is a pseudo-observation h / W of the predictor η, with the precision W. HB chooses the sites
by expectation propagation (EP), which matches the mean and variance of η. Maximum likelihood matches the derivatives at
the mode, which is the Laplace approximation, as in lme4.

``values`` are scaled parameters, shaped (cases, parameters). Arrays over the rows broadcast to (rows, cases).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.priors import CoefficientPrior
from bayessae.engines.unit.hierarchy import Part
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.links import normal_nodes
from bayessae.numerics.mixed_solution import MixedPrior, MixedSolution
from bayessae.numerics.mixed_sums import CrossProducts

# All these constants are judgements. A tolerance is of Σ W Δη² over the rows, for the last iteration's change Δη.
_RIDGE = 1e-7  # a prior precision, which keeps a coefficient finite where its covariate separates the outcome
_LEAST_PRECISION = 1e-14  # of a site
_START_PRIOR_PRECISION = 4  # of a prior on η, which shrinks each row's own estimate into a starting value

_MOST_NEWTON_STEPS = 80
_FULL_NEWTON_STEPS = 15  # Later ones are halved.
_LONGEST_STEP = 2  # on the link's scale
_LAPLACE_TOLERANCE = 1e-15
_NEWTON_CONVERGED = 1e-6  # A search that stops short of a finer tolerance still counts below this.

MOST_EP_SWEEPS = 40
_FULL_EP_SWEEPS = 6  # Later ones are damped by half.
_EP_START_TOLERANCE = 0.1  # of the mode from which a cold start takes its sites
_EP_TOLERANCE = 0.02
_EP_CONVERGED = 0.1
_MOST_PRECISION_LOST = 0.9  # by a site in one sweep, as a share, so that it stays positive
_LEAST_VARIANCE_RATIO = 0.05  # of a tilted distribution to the approximation
_MOST_LOG_RATIO = 50  # of the likelihood to the site, at a node beside the mean. It guards against overflow.
_CENTRAL_NODE = 1e-9  # A node nearer to zero is the mean itself.

_WARM_START_TOLERANCE = 1e-4  # of the fits from which later sites are extrapolated
_WARM_START_STEP = 0.03  # in a parameter's signed root, for the finite differences
_WARM_START_REACH = 0.7  # in those roots. The extrapolation goes no further.

_PILOT_UNIT_VARIANCE = 0.7  # Scaled data have a residual variance of 1.
_PILOT_OTHER_VALUE = 0.3
_PILOT_RIDGE = 0.01  # a prior SD of 10 for each scaled coefficient


@dataclass(frozen=True)
class ConditionalFit:
    """The normal distribution of a part's coefficients and effects, given each case's parameters.

    It takes a row's log-likelihood as site_constant + (h η − W η² / 2) / σ², where σ² is 1 outside the normal family.

    Attributes:
        solution: The distribution, with its means and covariances.
        log_likelihood: Of the parameters, with the effects integrated out. Shaped (cases,), and NaN where the
            iterations did not converge.
        precision: W, by row.
        weighted_response: h, which is W times the working response, by row.
        site_constant: By row. It is zero for a normal outcome, whose constants go straight into ``log_likelihood``.
        third_derivative: Of each row's log-likelihood in η, which the site leaves out. Only EP gives it.
    """

    solution: MixedSolution
    log_likelihood: Array
    precision: Array
    weighted_response: Array
    site_constant: Array
    third_derivative: Array | None = None


class Fitter(ABC):
    """Fits one part at any values of its parameters.

    ``prior`` is the joint prior of all parts' coefficients, with this part's number. Without it the coefficients are
    integrated out under a flat prior if ``restricted``, as in REML, and are otherwise maximised over.

    Attributes:
        fixed: How many of the first dense coefficients are maximised over.
        total, size: Each row's weighted outcome and size, shaped (rows, 1).
        prior_mean, prior_precision: Of the dense coefficients, shaped (dense,) and (dense, dense). Dense effects are
            divided by their SDs, and so are standard normal.
    """

    #: Whether each case has sites of its own, and so needs its own sums over the rows.
    sites_vary = True

    def __init__(self, part: Part, prior: tuple[CoefficientPrior, int] | None, restricted: bool = True) -> None:
        self.part = part
        self.outcome = part.outcome
        self.family = part.family
        self.design = part.design
        self.fixed = 0 if restricted else part.term_count
        self.total, self.size = part.totals(self.outcome.y)

        terms = part.term_count
        self.prior_mean = np.zeros(part.design.x.shape[1])
        self.prior_precision = np.eye(part.design.x.shape[1])
        self.prior_precision[:terms] *= 0.0 if self.outcome.normal else _RIDGE
        if prior is not None:
            joint, number = prior
            rotation = np.eye(len(joint.rotation)) if joint.horseshoe else joint.rotation
            rotation = rotation[number * terms : (number + 1) * terms]
            self.prior_mean[:terms] = rotation @ joint.independent.mean
            self.prior_precision[:terms, :terms] += rotation * joint.independent.precision @ rotation.T

    def prior_at(self, values: Array) -> MixedPrior:
        """Return each case's normal prior of the coefficients and effects."""
        part = self.part
        named = part.named(values)
        sd, precision, log_det = part.prior.at(named)
        return MixedPrior(
            dense_sd=part.stacked.dense_sd(named, part.term_count),
            dense_mean=self.prior_mean,
            dense_precision=self.prior_precision,
            sd=sd,
            precision=precision,
            log_det=log_det,
            constraints=part.stacked.constraints,
            cluster_variance=part.parameter(values, "cluster", 0.0),
            row_variance=part.site_variance(values),
        )

    @abstractmethod
    def at(self, values: Array) -> ConditionalFit:
        """Fit every case."""

    @property
    def cost(self) -> int:
        """About how many numbers one case keeps in memory."""
        return self.design.cost(self.sites_vary)

    def log_likelihood(self, values: Array) -> Array:
        """Return `ConditionalFit.log_likelihood` for any number of cases, a block at a time."""
        return np.concatenate([self.at(values[cases]).log_likelihood for cases in blocks(len(values), self.cost)])


class GaussianFitter(Fitter):
    """The exact fit of a normal outcome. W is the row's weighted size, and h is W times its scaled outcome."""

    sites_vary = False

    @cached_property
    def _weighted_response(self) -> Array:
        return (self.total - self.part.centre * self.size) / self.outcome.scale

    @cached_property
    def sums(self) -> CrossProducts:
        """The cross-products of the design and the outcome, which serve every case."""
        squares = self.design.row_power @ (self._weighted_response**2 / self.size)
        return CrossProducts(self.design, self.size, self._weighted_response, squares)

    @cached_property
    def _effective_records(self) -> float:
        return self.part.record_power.sum() + np.sum(self.outcome.restored_df)

    @cached_property
    def _log_sizes(self) -> float:
        return float(self.part.record_power @ np.log(self.outcome.size))

    @property
    def cost(self) -> int:
        # Clusters of equal precision are added up once. With unequal weights or sizes, few are equal.
        unequal = (self.outcome.weight != 1).any() or self._log_sizes != 0
        return super().cost + (len(self.design.power) if unequal else 0)

    def at(self, values: Array) -> ConditionalFit:
        """Solve the mixed model equations, and add the errors' constant, −½ Σ power × log(2π σ² / size)."""
        solution = MixedSolution(self.sums, self.prior_at(values), self.fixed)
        constant = (self._log_sizes - self._effective_records * np.log(2 * np.pi * self.part.dispersion(values))) / 2
        return ConditionalFit(
            solution=solution,
            log_likelihood=solution.log_evidence + constant,
            precision=self.size,
            weighted_response=self._weighted_response,
            site_constant=np.zeros((1, 1)),
        )


class _TaylorSites(NamedTuple):
    """The sites that match a log-likelihood ℓ at η: W = −ℓ″, and h = W η + ℓ′. Also dW / dη = −ℓ‴."""

    precision: Array
    weighted_response: Array
    precision_gradient: Array


class _IterativeFitter(Fitter):
    """What the Laplace approximation and EP share: the rows' likelihood, and the search for its posterior mode."""

    def _log_ratio(self, linear: Array, precision: Array, weighted_response: Array, dispersion: Array) -> Array:
        """Return the log of each row's likelihood kernel over its site, at the predictor ``linear``."""
        on_link = self.part.centre + self.outcome.scale * linear
        kernel = self.family.kernel(self.total, self.size, on_link, dispersion, ARRAYS)
        return kernel - linear * (weighted_response - precision * linear / 2)

    @cached_property
    def _remainders_without_dispersion(self) -> Array:
        by_record = self.family.remainder(self.outcome.y, self.outcome.size, 1.0, ARRAYS)
        return np.bincount(self.part.row, self.outcome.weight * by_record)[:, None]

    def _remainders(self, dispersion: Array) -> Array:
        """Return the terms of each row's log-likelihood that do not depend on η, such as log C(n, y)."""
        if not self.family.parameters:
            return self._remainders_without_dispersion
        outcome = self.outcome  # In a family with a dispersion, each record is a row.
        by_record = self.family.remainder(outcome.y[:, None], outcome.size[:, None], dispersion, ARRAYS)
        return outcome.weight[:, None] * by_record

    def _taylor_sites(self, linear: Array, dispersion: Array) -> _TaylorSites:
        """Expand each row's log-likelihood around the scaled predictor ``linear``."""
        scale = self.outcome.scale
        on_link = self.part.centre + scale * linear
        gradient, curvature, curvature_gradient = self.family.derivatives(self.total, self.size, on_link, dispersion)
        precision = np.maximum(scale**2 * curvature, _LEAST_PRECISION)
        return _TaylorSites(
            precision=precision,
            weighted_response=precision * linear + scale * gradient,
            precision_gradient=scale**3 * curvature_gradient,
        )

    def _at_mode(self, start: Array, values: Array, tolerance: float) -> ConditionalFit:
        """Find the mode by penalised iteratively reweighted least squares, from predictors ``start`` shaped (rows, 1).

        The Laplace approximation has the term −½ log det(Z'WZ + prior precision), whose gradient in a row's η is
        −½ Var(η) dW / dη. Coefficients that are maximised over follow that gradient too.
        """
        prior = self.prior_at(values)
        dispersion = self.part.dispersion(values)
        power = self.design.row_power
        longest_step = _LONGEST_STEP / self.outcome.scale
        linear = np.broadcast_to(start, (len(start), len(values)))
        for iteration in range(_MOST_NEWTON_STEPS):
            sites = self._taylor_sites(linear, dispersion)
            sums = CrossProducts(self.design, sites.precision, sites.weighted_response)
            solution = MixedSolution(sums, prior, self.fixed)
            if self.fixed:
                determinant_gradient = -sites.precision_gradient * solution.variance / 2
                solution.tilt(solution.on_fixed(determinant_gradient[..., None]))
            step = solution.mean - linear
            change = power @ (sites.precision * step**2)
            if not change.max() > tolerance:  # NaN stops it too.
                break
            damping = 1 if iteration < _FULL_NEWTON_STEPS else 0.5
            linear = linear + np.clip(step, -longest_step, longest_step) * damping

        log_ratio = self._log_ratio(solution.mean, sites.precision, sites.weighted_response, dispersion)
        site_constant = log_ratio + self._remainders(dispersion)
        converged = change < max(tolerance, _NEWTON_CONVERGED)
        return ConditionalFit(
            solution=solution,
            log_likelihood=np.where(converged, solution.log_evidence + power @ site_constant, np.nan),
            precision=sites.precision,
            weighted_response=sites.weighted_response,
            site_constant=site_constant,
        )

    @property
    def _cold_start(self) -> Array:
        """Each row's own estimate of η, shrunk towards zero. Shaped (rows, 1)."""
        estimate = (self.family.starting_predictor(self.total, self.size) - self.part.centre) / self.outcome.scale
        precision = self._taylor_sites(estimate, np.ones(1)).precision
        shrinkage = 1 / (1 + precision / _START_PRIOR_PRECISION)
        return estimate * (1 - shrinkage)


class LaplaceFitter(_IterativeFitter):
    """The Laplace approximation. Each search starts from the last mode that was found."""

    _last_mode: Array | None = None

    def at(self, values: Array) -> ConditionalFit:
        start = self._cold_start if self._last_mode is None else self._last_mode
        fitted = self._at_mode(start, values, _LAPLACE_TOLERANCE)
        if np.isfinite(fitted.log_likelihood[0]):
            self._last_mode = fitted.solution.mean[:, :1]
        return fitted

    def mean_less_mode(self, fitted: ConditionalFit, values: Array) -> tuple[Array, Array]:
        """Return E(u | y) − û = ½ Var(u | y) Z' [ℓ‴(η̂) Var(η | y)], for the dense coefficients and the random effects.

        Each is shaped (cases, those, 1). The difference is small beside one area's error, but has the same sign in all
        areas, and so does not average out.
        """
        solution = fitted.solution
        third_derivative = -self._taylor_sites(solution.mean, self.part.dispersion(values)).precision_gradient
        return solution.response_given_fixed((third_derivative * solution.variance / 2)[..., None])


class _SiteUpdate(NamedTuple):
    """What matching the moments of each row's tilted distribution gives, by row.

    Attributes:
        log_mass: The log of the tilted distribution's normalising constant.
        added_precision: What to add to W.
        added_gradient: What to add to the log site's gradient, at the current mean of η.
        third_derivative: The ℓ‴ that would give the same skewness.
    """

    log_mass: Array
    added_precision: Array
    added_gradient: Array
    third_derivative: Array


class _WarmStart(NamedTuple):
    """log W and h as linear functions of the parameters' signed roots, around the roots at the ``origin``.

    Both are shaped (rows, 1 + parameters): the value at the origin, and then the derivatives.
    """

    origin: Array
    log_precision: Array
    weighted_response: Array

    def sites(self, values: Array) -> tuple[Array, Array]:
        """Return the extrapolated W and h."""
        gaps = np.clip(_signed_root(values) - self.origin, -_WARM_START_REACH, _WARM_START_REACH)
        features = np.column_stack([np.ones(len(values)), gaps])
        return np.exp(self.log_precision @ features.T), self.weighted_response @ features.T


def _signed_root(values: Array) -> Array:
    return np.sqrt(np.abs(values)) * np.sign(values)


class EPFitter(_IterativeFitter):
    """Expectation propagation (Minka, 2001), with all sites updated at once.

    The sites start from an extrapolation of earlier ones in the parameters, so that one sweep is often enough.
    """

    _warm_start: _WarmStart | None = None

    def start_from(self, fitted: ConditionalFit, values: Array) -> None:
        """Start later fits from the sites of this one, whose ``values`` are shaped (parameters,)."""
        first_column = np.eye(1 + len(values))[0]
        self._warm_start = _WarmStart(
            origin=_signed_root(values),
            log_precision=np.log(fitted.precision) * first_column,
            weighted_response=fitted.weighted_response * first_column,
        )

    def linearise_at(self, values: Array) -> None:
        """Start later fits from the sites at these ``values``, and from their finite differences in each parameter."""
        fitted = self.at(values[None], _WARM_START_TOLERANCE)
        if not np.isfinite(fitted.log_likelihood[0]):
            return
        self.start_from(fitted, values)
        start = self._warm_start
        assert start is not None
        directions = np.where(start.origin > 0.5, -1, 1)  # so that a share or a correlation stays below 1
        for k, step in enumerate(_WARM_START_STEP * directions * np.eye(len(values))):
            roots = start.origin + step
            nearby = self.at((roots * np.abs(roots))[None], _WARM_START_TOLERANCE)
            if np.isfinite(nearby.log_likelihood[0]):
                precision_change = np.log(nearby.precision)[:, 0] - start.log_precision[:, 0]
                response_change = nearby.weighted_response[:, 0] - start.weighted_response[:, 0]
                start.log_precision[:, k + 1] = precision_change / step[k]
                start.weighted_response[:, k + 1] = response_change / step[k]

    def _starting_sites(self, values: Array) -> tuple[Array, Array]:
        """Return W and h for the first sweep."""
        if self._warm_start is not None:
            return self._warm_start.sites(values)
        at_mode = self._at_mode(self._cold_start, values, _EP_START_TOLERANCE)
        return at_mode.precision, at_mode.weighted_response

    def at(self, values: Array, tolerance: float = _EP_TOLERANCE) -> ConditionalFit:
        """Update the sites until the means of η stop moving.

        The likelihood is the normal model's evidence times each row's tilted mass. Both are taken before the last
        update, so that they belong to the same sites.
        """
        prior = self.prior_at(values)
        dispersion = self.part.dispersion(values)
        power = self.design.row_power
        precision, weighted_response = self._starting_sites(values)
        solution = MixedSolution(CrossProducts(self.design, precision, weighted_response), prior)
        for sweep in range(MOST_EP_SWEEPS):
            mean = solution.mean
            log_evidence = solution.log_evidence
            update = self._match_moments(mean, solution.variance, precision, weighted_response, dispersion)
            damping = 1 if sweep < _FULL_EP_SWEEPS else 0.5
            added_precision = np.maximum(update.added_precision, -_MOST_PRECISION_LOST * precision)
            precision = precision + damping * added_precision
            weighted_response = weighted_response + damping * (update.added_gradient + added_precision * mean)
            solution = MixedSolution(CrossProducts(self.design, precision, weighted_response), prior)
            change = power @ (precision * (solution.mean - mean) ** 2)
            if not change.max() > tolerance:  # NaN stops it too.
                break

        site_constant = update.log_mass
        site_constant += self._remainders(dispersion)
        return ConditionalFit(
            solution=solution,
            log_likelihood=np.where(change < _EP_CONVERGED, log_evidence + power @ site_constant, np.nan),
            precision=precision,
            weighted_response=weighted_response,
            site_constant=site_constant,
            third_derivative=update.third_derivative,
        )

    def _match_moments(
        self, mean: Array, variance: Array, precision: Array, weighted_response: Array, dispersion: Array
    ) -> _SiteUpdate:
        """Integrate each row's tilted density, N(η; mean, s²) × likelihood / site, by Gauss-Hermite quadrature.

        Under it, let t = (η − mean) / s have the mean m, the variance v and the third central moment κ. A site matches
        the first two if its precision rises by (1 / v − 1) / s², and its gradient at the mean by m / (v s). A third
        derivative of κ / (v s)³ would match the skewness.
        """
        nodes, weights = normal_nodes(_node_count(self.outcome.scale**2 * variance.mean()))
        sd = np.sqrt(variance)
        at_mean = self._log_ratio(mean, precision, weighted_response, dispersion)
        integrals = np.zeros((4, *mean.shape))  # of t⁰ to t³
        for node, weight in zip(nodes, weights, strict=True):
            ratio: Array | float = 1.0
            if abs(node) > _CENTRAL_NODE:
                log_ratio = self._log_ratio(mean + node * sd, precision, weighted_response, dispersion) - at_mean
                ratio = np.exp(np.minimum(log_ratio, _MOST_LOG_RATIO))
            for order, integral in enumerate(integrals):
                integral += weight * node**order * ratio

        mass = integrals[0]
        first, second, third = integrals[1:] / mass
        variance_ratio = np.maximum(second - first**2, _LEAST_VARIANCE_RATIO)
        third_central = third - 3 * first * second + 2 * first**3
        return _SiteUpdate(
            log_mass=at_mean + np.log(mass),
            added_precision=(1 / variance_ratio - 1) / variance,
            added_gradient=first / (variance_ratio * sd),
            third_derivative=third_central / (variance_ratio * sd) ** 3,
        )


def _node_count(variance: float) -> int:
    """Return how many nodes to use for predictors with this mean ``variance`` on the link's scale. A judgement."""
    if variance < 0.05:
        return 5
    return 9 if variance < 1.5 else 15


class FixedSitesFitter(Fitter):
    """Keeps the sites of one fit for all values of the parameters. A case then costs the same for any number of rows.

    The model is then a normal one, whose log-likelihood is its log evidence plus the sum of the sites' constants.
    """

    sites_vary = False

    def __init__(self, original: Fitter, fitted: ConditionalFit) -> None:
        vars(self).update(vars(original))  # the same part and prior
        self.fitted = fitted
        self._constant = fitted.log_likelihood - fitted.solution.log_evidence

    @property
    def cost(self) -> int:
        return super().cost + len(self.design.power)

    def at(self, values: Array) -> ConditionalFit:
        solution = MixedSolution(self.fitted.solution.sums, self.prior_at(values))
        return replace(self.fitted, solution=solution, log_likelihood=solution.log_evidence + self._constant)


def fitter(part: Part, prior: tuple[CoefficientPrior, int]) -> Fitter:
    """Return the fitter for HB: exact for a normal outcome, and otherwise by EP."""
    return GaussianFitter(part, prior) if part.outcome.normal else EPFitter(part, prior)


def likelihood_fitter(part: Part, restricted: bool) -> Fitter:
    """Return the fitter for REML or ML: exact for a normal outcome, and otherwise by the Laplace approximation."""
    return GaussianFitter(part, None, restricted) if part.outcome.normal else LaplaceFitter(part, None, restricted)


def pilot(part: Part) -> ConditionalFit:
    """Return a rough fit of one case, at variances that are typical of scaled data."""
    values = [_PILOT_UNIT_VARIANCE if parameter.name == "unit" else _PILOT_OTHER_VALUE for parameter in part.parameters]
    rough = likelihood_fitter(part, restricted=True)
    rough.prior_precision[: part.term_count, : part.term_count] += _PILOT_RIDGE * np.eye(part.term_count)
    return rough.at(np.array([values]))
