"""Shares and rates: direct estimates that count cases in a sample of known size, so that they are not normal."""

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
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS, Operations, tensors
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.base import AreaPredictor, LeftOutCells, Observation
from bayessae.observations.normal_graph import seen
from bayessae.observations.scaled import Scaled, interleaved


@dataclass(frozen=True)
class CountLikelihood:
    """Functions of a direct estimate y, its mean θ, its sample's size, and then any parameters of their own.

    ``below`` returns P(Y < y) and P(Y ≤ y). ``log_density`` ends with the `Operations`, and ``simulate`` a generator.
    If the likelihood is natural for its link, ``cumulant`` of the linear predictor gives a faster form of the density.
    """

    log_density: Callable[..., Any]
    below: Callable[..., tuple[Array, Array]]
    simulate: Callable[..., Array]
    cumulant: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Counted(Observation):
    """Its readings are the draws of the linear predictor itself. Its methods work on the link's own scale.

    ``given`` is always the size of each sample, and then the likelihood's parameters.
    """

    normal: ClassVar[bool] = False
    link_name: ClassVar[str]
    likelihood: CountLikelihood
    size: Array = field(compare=False)  # of every cell

    @abstractmethod
    def theta(self, linear: Any, ops: Operations) -> Any:
        """Return the true value."""

    @abstractmethod
    def information(self, theta: Any, *given: Any) -> Any:
        """Return the precision that a direct estimate has on the link's scale."""

    @abstractmethod
    def stand_in(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        """Return a normal stand-in for a direct estimate and its precision, which are finite also without cases."""

    def slopes(self, y: Any, theta: Any, size: Any, *more: Any) -> tuple[Any, Any]:
        """Return the slope of the log-likelihood and minus its curvature, under the link's natural likelihood."""
        return size * (y - theta), self.information(theta, size)

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        return replace(self, size=interleaved([part.size for part in parts], len(self.size)))

    def given(self, cells: Scaled, sample: Sample) -> list[Array]:
        return [cells.seen(self.size), *(sample[p.label][:, None] for p in self.parameters)]

    def per_unit(self, size: Any) -> Any:
        """Return what the user's outcome is to the direct estimate."""
        return 1

    def outcome(self, direct: Array, size: Array) -> Array:
        """Return direct estimates as the user gave them."""
        return direct

    def place(self, mean: Any, sd: Any, y: Any, given: Sequence[Any], ops: Operations) -> tuple[Any, Any]:
        """Approximate the centre and scale of the linear predictor, given its ``mean``, ``sd`` and its own data."""
        value, precision = self.stand_in(y, given[0], ops)
        for dispersion in given[1:]:
            precision = precision / (1 + dispersion * precision)
        centre = (mean * sd**-2 + precision * value) / (sd**-2 + precision)
        slope, curvature = self.slopes(y, self.theta(centre, ops), *given)
        variance = 1 / (sd**-2 + curvature)
        return centre + variance * (slope + (mean - centre) * sd**-2), ops.sqrt(variance)

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        size = cells.seen(self.size)
        direct = self.outcome(cells.seen(cells.direct), size)
        return Additions({"direct": direct, "effective_size": size}, keep=("sampled_linear",))

    def define(self, data: Mapping[str, Any], values: Mapping[str, Any], linear: AreaPredictor) -> None:
        import pymc as pm

        ops, given = tensors(), [data["effective_size"], *(values[p.name] for p in self.parameters)]
        y, dims = data["direct"] / self.per_unit(given[0]), "area" if linear.variance.ndim < 2 else "cell"
        mean = pm.Deterministic("linear_predictor", data["centre"] + data["unit"] * linear.mean, dims=dims)
        if linear.variance.ndim < 2:
            sd = data["unit"] * ops.sqrt(seen(data, linear.variance))
            effect = self._one_by_one(seen(data, mean), sd, y, given, linear.dims)
        else:
            effect = self._in_blocks(data, seen(data, mean), linear.variance, y, given)
        theta = self.theta(pm.Deterministic("sampled_linear", effect, dims=linear.dims), ops)
        if "sampled_theta" not in pm.modelcontext(None).named_vars:
            pm.Deterministic("sampled_theta", theta, dims=linear.dims)

        def simulate(theta: Any, *given: Any, rng: np.random.Generator, size: Any) -> Array:
            return self.outcome(self.simulate(np.broadcast_to(theta, size), given, rng), given[0])

        def log_density(value: Any, theta: Any, *given: Any) -> Any:
            return self.likelihood.log_density(value / self.per_unit(given[0]), theta, *given, ops)

        pm.CustomDist("y", theta, *given, logp=log_density, random=simulate, observed=data["direct"], dims=linear.dims)

    def _one_by_one(self, mean: Any, sd: Any, y: Any, given: list[Any], dims: str) -> Any:
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        transform = Recentred(lambda mu, sigma: self.place(mu, sigma, y, given[:1], tensors()))
        return pm.Normal(f"{self.link_name}_theta", mean, sd, dims=dims, default_transform=transform)

    def _in_blocks(self, data: Mapping[str, Any], mean: Any, block: Any, y: Any, given: list[Any]) -> Any:
        """Sample the whole grid, in which places without a sample follow the prior."""
        from bayessae.bayes.recentring import correlated_effects

        ops, unit, place = tensors(), data["slot_unit"], data["place"]
        covariance = block * (unit[:, None] * unit)
        typical = covariance.mean(axis=0) if covariance.ndim > 2 else covariance
        centre = self.place(mean, ops.sqrt(typical.diagonal())[data["sampled_slot"]], y, given, ops)[0]
        slope, curvature = self.slopes(y, self.theta(centre, ops), *given)
        precision, pull = (part[place] * data["seen"] for part in (curvature, slope + curvature * (centre - mean)))
        grid = correlated_effects("scaled_effects", mean[place], covariance, typical, precision, pull)
        return grid.ravel()[data["sampled_place"]]

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        y = (sample["sampled_linear"] - cells.seen(cells.centre)) / cells.seen(cells.scale)
        return y, np.zeros((1, y.shape[1]))

    def ceiling(self, upper: Callable[[], Array]) -> Array | float:
        """Return the most that a draw of the linear predictor may be, given the ``upper`` end of its 95% interval."""
        return np.inf

    def inside(self, theta: Array) -> Array:
        """Keep a true value off the bounds, where rounding may have put it."""
        return np.maximum(theta, 1e-300)

    def simulate(self, theta: Array, given: Sequence[Array], rng: np.random.Generator) -> Array:
        return self.likelihood.simulate(self.inside(theta), *given, rng)

    def draw(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        """Draw the linear predictor from its prior."""
        return mean + sd * rng.standard_normal(mean.shape)

    def typical(self, mean: Array, sd: Array) -> Array:
        return self.inside(self.theta(mean, ARRAYS))

    def noise(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, linear: Array | None = None) -> Array:
        theta = (
            self.typical(*self._prior(cells, left_out)) if linear is None else self.inside(self.theta(linear, ARRAYS))
        )
        return 1 / (self.information(theta, *self.given(cells, sample)) * cells.seen(cells.scale) ** 2)

    def _prior(self, cells: Scaled, left_out: LeftOutCells) -> tuple[Array, Array]:
        return cells.unscaled(left_out.mean), cells.seen(cells.scale) * np.sqrt(left_out.total - left_out.noise)

    def log_likelihood(self, y: Array, given: Sequence[Array]) -> Callable[[Array], Array]:
        """Return it as a function of the linear predictor."""

        def general(linear: Array) -> Array:
            return self.likelihood.log_density(y, self.inside(self.theta(linear, ARRAYS)), *given, ARRAYS)

        if (cumulant := self.likelihood.cumulant) is None or self.link_name == "identity":
            return general
        cases, constant = y * given[0], general(np.zeros(1)) + given[0] * cumulant(np.zeros(1))
        return lambda linear: cases * linear - given[0] * cumulant(linear) + constant

    def posterior(self, y: Array, given: Sequence[Array], mean: Array, sd: Array, nodes: int = 21) -> Densities:
        """Return the linear predictor given its prior and its own data, on the scale of `place`."""

        own, (centre, scale) = self.log_likelihood(y, given), self.place(mean, sd, y, given, ARRAYS)

        def log_density(placed: Array) -> Array:
            return own(self.from_place(placed)) + self._log_prior(placed, mean, sd)

        # A wide density without cases ends abruptly, and needs a finer grid.
        count = max(nodes, int(min(4, np.nan_to_num(scale).max()) * nodes**2 / 22))
        found = Densities.of(log_density, centre, scale, count)
        return replace(found, log_total=found.log_total - np.log(np.sqrt(2 * np.pi) * sd))

    def from_place(self, placed: Array) -> Array:
        return np.minimum(placed, 300)

    def _log_prior(self, placed: Array, mean: Array, sd: Array) -> Array:
        """Without the normal's constant."""
        return -0.5 * ((placed - mean) / sd) ** 2

    def _score(self, linear: Array, mean: Array, sd: Array) -> Array:
        return (linear - mean) / sd

    def residuals(
        self, y: Array, given: Sequence[Array], linear: Array, mean: Array, sd: Array, rng: np.random.Generator
    ) -> Array:
        """Join the normal scores of θ given its prior and of y given θ, which are independent.

        They are weighted so that a normal model would give (y − x'β) / √(A + D). Ties are broken at random, once each.
        """
        lower, upper = self.likelihood.below(y, self.inside(self.theta(linear, ARRAYS)), *given)
        own = special.ndtri(np.clip(lower + rng.random(len(y)) * (upper - lower), 1e-300, 1 - 1e-16))
        shrinkage = 1 / (1 + sd**2 * self.information(self.typical(mean, sd), *given))
        return np.sqrt(1 - shrinkage) * self._score(linear, mean, sd) + np.sqrt(shrinkage) * own

    def mean_residuals(self, y: Array, given: Sequence[Array], mean: Array, sd: Array) -> Array:
        """Average the `residuals` over the posterior of θ."""
        own = self.posterior(y, given, mean, sd)
        return (
            own.weights * self.residuals(y, given, self.from_place(own.nodes), mean, sd, np.random.default_rng(0))
        ).sum(axis=0)[0]

    def predict(self, cells: Scaled, sample: Sample, left_out: LeftOutCells, rng: np.random.Generator) -> Predictive:
        y, given, (mean, sd) = cells.seen(cells.direct), self.given(cells, sample), self._prior(cells, left_out)
        residuals = partial(self.residuals, y, given, sample["sampled_linear"], mean, sd, rng)
        replicated = self.simulate(self.theta(self.draw(mean, sd, rng), ARRAYS), given, rng)

        def log_likelihood() -> Array:
            parts = (
                self.posterior(y, [given[0], *(more[k] for more in given[1:])], mean[k], sd[k], 13).log_total
                for k in blocks(len(sd), 20 * len(y))
            )
            return np.concatenate(list(parts))

        return Predictive(replicated, log_likelihood, residuals)
