"""The parameters that importance sampling runs over, and the normal algebra at given values of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.exploration import explored
from bayessae.engines.priors import Priors
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import Gls, from_cross_products
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.mixed_solution import roots

_MANY_CELLS = 300


def picked(sample: Sample, rows: Array | slice) -> Sample:
    return {name: values[rows] for name, values in sample.items()}


@dataclass(frozen=True)
class Space:
    """A point holds, without bounds: the parameters; ``pins`` @ the coefficients; and what any parts add.

    The coefficients are otherwise integrated out. Slopes on noisy covariates cannot be, since they enter a variance.
    """

    spec: AreaSpec
    priors: Priors
    pins: Array  # orthonormal rows

    @classmethod
    def of(cls, statement: AreaSpec, priors: Priors, pin_all: bool = False) -> "Space":
        pins = np.eye(len(statement.cells.terms))
        if pin_all or statement.linking.noisy is None:
            return cls(statement, priors, pins[: len(pins) * pin_all])
        slopes = statement.to_slopes.reshape(-1, len(pins))
        return cls(statement, priors, np.linalg.qr(slopes[slopes.any(axis=1)].T)[0].T)

    @property
    def separable(self) -> bool:
        """Whether a point leaves the areas independent, so that nothing is approximated."""
        return self.spec.linking.separate and len(self.pins) == self.pins.shape[1]

    @cached_property
    def starts(self) -> list[Array]:
        statement, noisy = self.spec, self.spec.linking.noisy
        return [
            np.array([-1.5 if parameter.kind == "variance" else 0.3 for parameter in statement.form.parameters]),
            self.pins @ statement.cells.regression.at(1.0, self.priors.coefficients.independent).coefficients[0],
            statement.observation.start,
            np.zeros(0) if noisy is None else noisy.start,
        ]

    def at(self, points: Array) -> tuple[Sample, Array]:
        """Return the named values, and the log density of their prior and of any covariates' readings."""
        own, pinned, observed, covariates = np.split(points, np.cumsum([len(s) for s in self.starts[:-1]]), axis=1)
        values, log_density = self.priors.from_real_line(own)
        sample = {"scaled_parameters": values, "scaled_coefficients": pinned @ self.pins}
        for part, columns in ((self.spec.observation, observed), (self.spec.linking.noisy, covariates)):
            if part is not None and columns.size:
                named, term = part.from_real_line(columns)
                sample, log_density = sample | named, log_density + term
        return sample | self.spec.reported(values), log_density

    def explore(self, log_density: Callable[[Array], Array], sampling: Sampling) -> Weighted | None:
        """Return None if the points cannot be sampled well.

        Several draws share each point, the more so the more areas there are: the parameters then add little to an
        area's uncertainty. Evenly spread points go further on a line.
        """
        start, size = np.concatenate(self.starts), len(self.spec.cells.y)
        share = (
            np.clip(1.2 / size**0.4, 0.06, 0.25)
            if self.spec.linking.separate
            else np.clip(0.7 / size**0.4, 0.1 if size < 1500 else 0.06, 0.25)
        )
        wanted = max(200, sampling.draws * sampling.chains * share) / (3 if len(start) == 1 else 1)
        rng = np.random.default_rng([sampling.seed, 0])
        return explored(log_density, start, self.spec.form.parameters, wanted, rng)

    def summarising(self, weighted: Weighted) -> Weighted | None:
        """Return the few points from which to summarise the cells, if they are so many that draws would be slow."""
        size, dimensions = len(self.spec.cells.y), weighted.points.shape[1]
        return weighted.strata(max(12 + 12 * dimensions, 100_000 // size)) if size > _MANY_CELLS else None

    def completed(self, sample: Sample, coefficients: Array, picks: Array) -> Sample:
        """Return draws as NUTS keeps them, from the points that they pick and their own scaled ``coefficients``."""
        drawn = picked(sample, picks)
        return drawn | self.spec.sample(drawn["scaled_parameters"], coefficients) | {"point": picks}

    @property
    def cost(self) -> int:
        """About the numbers that one point needs."""
        panel, x = self.spec.panel, self.spec.cells.x
        return panel.cost + (x.size + 8 * len(x)) // panel.batching


class ConditionalEffects:
    """The coefficients and effects at some points, given normal readings ``y`` of the sampled cells."""

    def __init__(self, space: Space, sample: Sample, y: Array, noise: Array) -> None:
        statement, noisy, x = space.spec, space.spec.linking.noisy, space.spec.cells.x
        self.spec, self.x, self.y, self.noise = statement, x, y, noise
        self.shift, self.more = np.zeros((1, len(x))), np.zeros(())
        if noisy is not None:
            self.shift, self.more = statement.covariate_errors(sample["scaled_coefficients"], noisy.drawn(sample))
        self.joint, self.left = (
            statement.joint(sample["scaled_parameters"], noise, self.more),
            statement.everywhere(y) - self.shift,
        )
        columns = np.concatenate([np.broadcast_to(x, (len(self.left), *x.shape)), self.left[..., None]], axis=-1)
        solved = self.joint.solve(columns)
        gls = from_cross_products(columns.mT @ solved, self.joint.log_det, space.priors.coefficients.independent)
        self.gls = _pinned(gls, space.pins, sample["scaled_coefficients"]) if len(space.pins) else gls
        self.solved_x = solved[..., :-1]
        self.solved = solved[..., -1] - (self.solved_x @ self.gls.coefficients[..., None])[..., 0]  # V⁻¹ residuals

    @property
    def log_likelihood(self) -> Array:
        return self.gls.log_likelihood(restricted=True)

    @cached_property
    def precision(self) -> Array:
        """The inverse variance of each reading given the others, with the coefficients integrated out."""
        through = np.einsum("kij,kij->ki", self.solved_x @ self.gls.covariance, self.solved_x)
        return self.spec.cells.seen(np.maximum(self.joint.precision - through, 1e-12 * self.joint.precision))

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        """The mean and variance of each sampled cell's linear predictor, given the others' readings."""
        total = 1 / self.precision
        return self.y - self.spec.cells.seen(self.solved) * total, np.maximum(total - self.noise, 1e-14 * total)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of every cell's linear predictor."""
        mean, contrast = self.gls.coefficients @ self.x.T, self.x - self.joint.effects(self.x[None])
        mean = mean + self.shift + self.joint.effects((self.left - mean)[..., None])[..., 0]
        return mean, self.joint.variances() + np.einsum("kij,kij->ki", contrast @ self.gls.covariance, contrast)

    def response(self, readings: Array) -> tuple[Array, Array]:
        """Return how far the coefficients and the sampled cells move, if the readings do. Each has columns."""
        readings = self.spec.everywhere(readings.mT).mT
        coefficients = self.gls.covariance @ (self.solved_x.mT @ readings)
        mean = self.x @ coefficients
        return coefficients, self.spec.cells.seen((mean + self.joint.effects(readings - mean)).mT).mT

    def draw(self, columns: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the coefficients and the sampled cells."""
        coefficients = self.gls.coefficients[..., None] + roots(self.gls.covariance) @ rng.standard_normal(
            (*self.gls.coefficients.shape, columns)
        )
        mean = self.x @ coefficients
        linear = mean + self.shift[..., None] + self.joint.draw(self.left[..., None] - mean, rng)
        return coefficients, self.spec.cells.seen(linear.mT).mT


def _pinned(gls: Gls, pins: Array, at: Array) -> Gls:
    """Condition on pins @ coefficients = pins @ ``at``, and count the density of that."""
    links, gap = gls.covariance @ pins.T, (at - gls.coefficients) @ pins.T
    inverse = np.linalg.inv(pins @ links)
    solved, free = (inverse @ gap[..., None])[..., 0], np.eye(pins.shape[1]) - pins.T @ pins
    return replace(
        gls,
        coefficients=gls.coefficients + (links @ solved[..., None])[..., 0],
        covariance=free @ (gls.covariance - links @ inverse @ links.mT) @ free,
        quadratic=gls.quadratic + (gap * solved).sum(axis=1),
        log_det_information=gls.log_det_information - np.linalg.slogdet(inverse)[1],
    )
