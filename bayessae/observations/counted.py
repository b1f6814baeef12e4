"""Shares and rates: direct estimates that count cases in a sample of known size, so that they are not normal.

Given the other cells, a cell's linear predictor η has the prior N(mean, sd²). Its posterior is then a density of one
variable, which is integrated on a grid.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import Predictive
from bayessae.numerics.arrays import TINY, Array, blocks
from bayessae.numerics.backends import ARRAYS, Operations, tensors
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.base import AreaPredictor, LeftOutCells, Observation
from bayessae.observations.families import LARGEST_LOG_MEAN
from bayessae.observations.normal_graph import of_sampled
from bayessae.observations.scaled import Scaled, interleaved

# The grids of the posteriors. These are judgements.
_NODES = 21
_LIKELIHOOD_NODES = 13  # where only the integral is wanted
_NUMBERS_PER_CELL = 20  # that those take, for the size of a block of draws
_REFINEMENT = 22  # A grid of k nodes gets s k² / this, if that is more, where the widest posterior has the SD s.
_WIDEST_SD = 4  # beyond which it is refined no further

_SPARE_CELLS = 5  # beyond the number of coefficients, that a flat prior needs
_BELOW_ONE = 1 - 1e-16  # the largest float below 1
_TIE_BREAKING_SEED = 0


def normal_score(probability: Array) -> Array:
    """Return Φ⁻¹(``probability``), kept finite."""
    return special.ndtri(np.clip(probability, TINY, _BELOW_ONE))


def determines_coefficients(x: Array) -> bool:
    """Say whether the cells with these rows of the design give a proper posterior under flat priors.

    They are the cells whose likelihood falls off on both sides. They must have full rank, and some to spare.
    """
    rows, terms = x.shape
    return rows >= terms + _SPARE_CELLS and np.linalg.matrix_rank(x) == terms


@dataclass(frozen=True)
class CountLikelihood:
    """The sampling distribution of a direct estimate y, with the mean θ, from a sample of some size.

    If it is an exponential family with η as its natural parameter, it has a ``cumulant`` b. Its log density is then
    size × (y η − b(η)) plus a constant, which is faster to work out.
    """

    log_density: Callable[..., Any]  # of (y, θ, size, any dispersion, `Operations`)
    distribution_function: Callable[..., tuple[Array, Array]]  # of (y, θ, size, any dispersion): P(Y < y) and P(Y ≤ y)
    simulate: Callable[..., Array]  # of (θ, size, any dispersion, generator)
    cumulant: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Counted(Observation):
    """A likelihood under which η cannot be integrated out. Its pseudo-observations are draws of η, without noise.

    Its own methods take η, ``mean`` and ``sd`` on the link's scale, not scaled, in arrays that broadcast to
    (draws, sampled cells). Their ``arguments`` are the likelihood's after θ: the sizes, and then any dispersion. Those
    with ``ops`` serve both NumPy and PyTensor.

    Posteriors are approximated and integrated on a working scale, which has no bounds. It is that of η, unless η has
    bounds itself.
    """

    normal: ClassVar[bool] = False
    link_name: ClassVar[str]
    likelihood: CountLikelihood
    size: Array = field(compare=False)  # (cells,), and NaN without a sample

    # The link and the likelihood

    @abstractmethod
    def theta(self, linear: Any, ops: Operations) -> Any:
        """Return the true value: the inverse link of η."""

    @abstractmethod
    def information(self, theta: Any, size: Any, dispersion: Any = 0) -> Any:
        """Return Fisher's information on η in one direct estimate: (dθ / dη)² / var(y)."""

    @abstractmethod
    def empirical_link(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        """Return an estimate of η from y alone, and its precision. Half a case is added, so both are finite at 0."""

    def derivatives(self, y: Any, theta: Any, size: Any, dispersion: Any = 0) -> tuple[Any, Any]:
        """Return the log-likelihood's gradient in η, and minus its second derivative.

        These are of the likelihood that is natural for the link: size × (y − θ), and the information.
        """
        return size * (y - theta), self.information(theta, size)

    def likelihood_arguments(self, cells: Scaled, sample: Sample) -> list[Array]:
        """Return the likelihood's ``arguments``: the sizes, (sampled cells,), and any dispersion, (draws, 1)."""
        dispersions = [sample[parameter.label][:, None] for parameter in self.parameters]
        return [cells.of_sampled(self.size), *dispersions]

    def outcome_factor(self, size: Any) -> Any:
        """Return the factor that turns a direct estimate into the user's outcome, such as a rate into a count."""
        return 1

    def outcome(self, direct: Array, size: Array) -> Array:
        """Return direct estimates as the user gave them."""
        return direct

    def off_bounds(self, theta: Array) -> Array:
        """Keep a true value off the bounds, where rounding may have put it."""
        return np.maximum(theta, TINY)

    def _theta_inside(self, linear: Array) -> Array:
        return self.off_bounds(self.theta(linear, ARRAYS))

    def simulate(self, theta: Array, arguments: Sequence[Array], rng: np.random.Generator) -> Array:
        """Draw direct estimates of ``theta``."""
        return self.likelihood.simulate(self.off_bounds(theta), *arguments, rng)

    def log_likelihood(self, y: Array, arguments: Sequence[Array]) -> Callable[[Array], Array]:
        """Return log p(y | η), cell by cell, as a function of η."""

        def general(linear: Array) -> Array:
            return self.likelihood.log_density(y, self._theta_inside(linear), *arguments, ARRAYS)

        cumulant = self.likelihood.cumulant
        if cumulant is None or self.link_name == "identity":
            return general
        size, *_ = arguments
        cases = y * size
        origin = np.zeros(1)
        constant = general(origin) + size * cumulant(origin)  # The two forms agree at η = 0.
        return lambda linear: cases * linear - size * cumulant(linear) + constant

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        return replace(self, size=interleaved([part.size for part in parts], len(self.size)))

    # One cell's prior

    def _prior(self, cells: Scaled, left_out: LeftOutCells) -> tuple[Array, Array]:
        """Return the mean and SD of each cell's η, given the other cells."""
        mean = cells.unscaled(left_out.mean)
        sd = cells.of_sampled(cells.scale) * np.sqrt(left_out.total - left_out.noise)
        return mean, sd

    def draw_from_prior(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        """Draw η from its prior."""
        return mean + sd * rng.standard_normal(mean.shape)

    def typical(self, mean: Array, sd: Array) -> Array:
        """Return a central value of θ under the prior, at which to take the information."""
        return self._theta_inside(mean)

    def from_working_scale(self, working: Array) -> Array:
        """Return η from a value on the working scale."""
        return np.minimum(working, LARGEST_LOG_MEAN)

    def _log_prior(self, working: Array, mean: Array, sd: Array) -> Array:
        """Return the log prior density on the working scale, without the normal's constant −log(√(2π) sd)."""
        return -0.5 * ((working - mean) / sd) ** 2

    def _prior_score(self, linear: Array, mean: Array, sd: Array) -> Array:
        """Return Φ⁻¹(F(η)), for the prior's distribution function F."""
        return (linear - mean) / sd

    # One cell's posterior

    def approximate_posterior(
        self, mean: Any, sd: Any, y: Any, arguments: Sequence[Any], ops: Operations
    ) -> tuple[Any, Any]:
        """Return the mean and SD of a normal approximation to η given y, on the working scale.

        It starts at the precision-weighted mean of the prior and the `empirical_link`, and takes one Newton step.
        """
        size, *dispersions = arguments
        estimate, precision = self.empirical_link(y, size, ops)
        for dispersion in dispersions:  # It adds to the estimate's variance.
            precision = precision / (1 + dispersion * precision)
        prior_precision = sd**-2
        start = (mean * prior_precision + precision * estimate) / (prior_precision + precision)
        gradient, curvature = self.derivatives(y, self.theta(start, ops), *arguments)
        variance = 1 / (prior_precision + curvature)
        posterior_gradient = gradient + (mean - start) * prior_precision
        return start + variance * posterior_gradient, ops.sqrt(variance)

    def posterior(self, y: Array, arguments: Sequence[Array], mean: Array, sd: Array, nodes: int = _NODES) -> Densities:
        """Return η given its prior and its own y, on grids on the working scale.

        Their ``log_total`` is the log of the marginal likelihood, ∫ p(y | η) p(η) dη.
        """
        log_likelihood = self.log_likelihood(y, arguments)
        centre, scale = self.approximate_posterior(mean, sd, y, arguments, ARRAYS)

        def log_density(working: Array) -> Array:
            return log_likelihood(self.from_working_scale(working)) + self._log_prior(working, mean, sd)

        # A wide density without cases ends abruptly, and needs a finer grid.
        widest = min(_WIDEST_SD, np.nan_to_num(scale).max())
        densities = Densities.of(log_density, centre, scale, max(nodes, int(widest * nodes**2 / _REFINEMENT)))
        return replace(densities, log_total=densities.log_total - np.log(np.sqrt(2 * np.pi) * sd))

    def ceiling(self, upper: Callable[[], Array]) -> Array | float:
        """Return the most that a draw of η may be, given the ``upper`` end of its 95% interval."""
        return np.inf

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        scaled_linear = (sample["sampled_linear"] - cells.of_sampled(cells.centre)) / cells.of_sampled(cells.scale)
        return scaled_linear, np.zeros((1, scaled_linear.shape[1]))

    # Checks

    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        """Return the inverse of the information, scaled."""
        if linear is None:
            mean, sd = self._prior(cells, left_out)
            theta = self.typical(mean, sd)
        else:
            theta = self._theta_inside(linear)
        information = self.information(theta, *self.likelihood_arguments(cells, sample))
        return 1 / (information * cells.of_sampled(cells.scale) ** 2)

    def residuals(
        self, y: Array, arguments: Sequence[Array], linear: Array, mean: Array, sd: Array, rng: np.random.Generator
    ) -> Array:
        """Return √(1 − B) z_η + √B z_y, which is standard normal if the model is right.

        z_η is the normal score of η under its prior, and z_y that of y given η, so they are independent. With
        B = 1 / (1 + sd² × information), a normal model would give (y − x'β) / √(A + D). Ties in y are broken at random,
        once for each cell.
        """
        below, at_most = self.likelihood.distribution_function(y, self._theta_inside(linear), *arguments)
        sampling_score = normal_score(below + rng.random(len(y)) * (at_most - below))
        shrinkage = 1 / (1 + sd**2 * self.information(self.typical(mean, sd), *arguments))
        return np.sqrt(1 - shrinkage) * self._prior_score(linear, mean, sd) + np.sqrt(shrinkage) * sampling_score

    def mean_residuals(self, y: Array, arguments: Sequence[Array], mean: Array, sd: Array) -> Array:
        """Average the `residuals` over the posterior of η, for one prior, (1, sampled cells). The result is flat."""
        posterior = self.posterior(y, arguments, mean, sd)
        rng = np.random.default_rng(_TIE_BREAKING_SEED)
        at_nodes = self.residuals(y, arguments, self.from_working_scale(posterior.nodes), mean, sd, rng)
        return (posterior.weights * at_nodes).sum(axis=0)[0]

    def predict(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator) -> Predictive:
        """A replicate draws a new η from its prior, and the log-likelihood integrates η out."""
        y = cells.of_sampled(cells.direct)
        arguments = self.likelihood_arguments(cells, sample)
        mean, sd = self._prior(cells, left_out)
        new_theta = self.theta(self.draw_from_prior(mean, sd, rng), ARRAYS)
        replicated = self.simulate(new_theta, arguments, rng)

        def log_likelihood() -> Array:
            """Return it shaped (draws, sampled cells), worked out in blocks of draws."""
            size, *dispersions = arguments
            by_block = []
            for draws in blocks(len(sd), _NUMBERS_PER_CELL * len(y)):
                of_block = [size, *(dispersion[draws] for dispersion in dispersions)]
                by_block.append(self.posterior(y, of_block, mean[draws], sd[draws], _LIKELIHOOD_NODES).log_total)
            return np.concatenate(by_block)

        residuals = partial(self.residuals, y, arguments, sample["sampled_linear"], mean, sd, rng)
        return Predictive(replicated=replicated, log_likelihood=log_likelihood, scores=residuals)

    # PyMC

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        size = cells.of_sampled(self.size)
        direct = self.outcome(cells.of_sampled(cells.direct), size)
        return Additions(data={"direct": direct, "effective_size": size}, keep=("sampled_linear",))

    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        """Add the sampled cells' η as parameters, and the outcome as the user gave it. "unit" is the cells' scale."""
        import pymc as pm

        ops = tensors()
        size = data["effective_size"]
        arguments = [size, *(values[parameter.name] for parameter in self.parameters)]
        y = data["direct"] / self.outcome_factor(size)
        one_cell_per_area = linear.variance.ndim < 2
        mean = pm.Deterministic(
            "linear_predictor",
            data["centre"] + data["unit"] * linear.mean,
            dims="area" if one_cell_per_area else "cell",
        )
        if one_cell_per_area:
            sd = data["unit"] * ops.sqrt(of_sampled(data, linear.variance))
            sampled_linear = self._independent_cells(of_sampled(data, mean), sd, y, size, linear.dims)
        else:
            sampled_linear = self._correlated_slots(data, of_sampled(data, mean), linear.variance, y, arguments)
        theta = self.theta(pm.Deterministic("sampled_linear", sampled_linear, dims=linear.dims), ops)
        if "sampled_theta" not in pm.modelcontext(None).named_vars:  # Under the identity link it is the parameter.
            pm.Deterministic("sampled_theta", theta, dims=linear.dims)

        def simulate(theta: Any, sample_size: Any, *dispersions: Any, rng: np.random.Generator, size: Any) -> Array:
            """``size`` is PyMC's: the shape to draw."""
            direct = self.simulate(np.broadcast_to(theta, size), [sample_size, *dispersions], rng)
            return self.outcome(direct, sample_size)

        def log_density(value: Any, theta: Any, sample_size: Any, *dispersions: Any) -> Any:
            direct = value / self.outcome_factor(sample_size)
            return self.likelihood.log_density(direct, theta, sample_size, *dispersions, ops)

        pm.CustomDist(
            "y", theta, *arguments, logp=log_density, random=simulate, observed=data["direct"], dims=linear.dims
        )

    def _independent_cells(self, mean: Any, sd: Any, y: Any, size: Any, dims: str) -> Any:
        """Add η ~ N(mean, sd²). NUTS samples it standardised by its approximate posterior, without any dispersion."""
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        transform = Recentred(lambda mu, sigma: self.approximate_posterior(mu, sigma, y, [size], tensors()))
        return pm.Normal(f"{self.link_name}_theta", mean, sd, dims=dims, default_transform=transform)

    def _correlated_slots(self, data: Mapping[str, Any], mean: Any, block: Any, y: Any, arguments: list[Any]) -> Any:
        """Add η on the whole grid of areas by slots, and return the sampled cells'. ``block`` is its scaled covariance.

        Slots without a sample follow the prior. A quadratic expansion of the log-likelihood, around each cell's
        approximate posterior mean, lets NUTS sample the grid whitened. That affects speed alone.
        """
        from bayessae.bayes.recentring import correlated_effects

        ops = tensors()
        scale = data["slot_unit"]  # (slots,)
        cell = data["place"]  # each slot's position among the sampled cells, (areas, slots)
        covariance = block * (scale[:, None] * scale)
        typical_covariance = covariance.mean(axis=0) if covariance.ndim > 2 else covariance
        sd = ops.sqrt(typical_covariance.diagonal())[data["sampled_slot"]]
        centre, _ = self.approximate_posterior(mean, sd, y, arguments, ops)
        gradient, curvature = self.derivatives(y, self.theta(centre, ops), *arguments)
        gradient_at_mean = gradient + curvature * (centre - mean)
        grid = correlated_effects(
            "scaled_effects",
            mean[cell],
            covariance,
            typical_covariance,
            curvature[cell] * data["seen"],
            gradient_at_mean[cell] * data["seen"],
        )
        return grid.ravel()[data["sampled_place"]]
