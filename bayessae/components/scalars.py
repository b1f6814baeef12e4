"""A component's scalar parameters. Each states its prior once, for PyMC and for the Gibbs sampler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Scalar(ABC):
    """A parameter with its prior. The Gibbs sampler moves it as a point on the real line."""

    name: str

    @property
    @abstractmethod
    def start(self) -> float:
        """The middle of the prior, on the real line."""

    @abstractmethod
    def from_real_line(self, point: Array) -> tuple[Array, Array]:
        """Return the parameter's value at each ``point``, and the point's log density but for a constant."""

    @abstractmethod
    def variable(self) -> Any:
        """Add the parameter to the current PyMC model."""


@dataclass(frozen=True)
class BetaScalar(Scalar):
    """p ~ Beta(alpha, beta), at the point logit p. With the Jacobian, the point's density is p^alpha (1 − p)^beta."""

    alpha: float
    beta: float

    @property
    def start(self) -> float:
        return float(np.log(self.alpha / self.beta))

    def from_real_line(self, point: Array) -> tuple[Array, Array]:
        return special.expit(point), self.alpha * special.log_expit(point) + self.beta * special.log_expit(-point)

    def variable(self) -> Any:
        import pymc as pm

        return pm.Beta(self.name, self.alpha, self.beta)


@dataclass(frozen=True)
class NormalScalar(Scalar):
    """A parameter that is N(mean, sd²), and is its own point."""

    mean: float
    sd: float

    @property
    def start(self) -> float:
        return self.mean

    def from_real_line(self, point: Array) -> tuple[Array, Array]:
        return point, -(((point - self.mean) / self.sd) ** 2) / 2

    def variable(self) -> Any:
        import pymc as pm

        return pm.Normal(self.name, self.mean, self.sd)


class LogNormalScalar(NormalScalar):
    """A parameter whose logarithm, the point, is N(mean, sd²)."""

    def from_real_line(self, point: Array) -> tuple[Array, Array]:
        _, log_density = super().from_real_line(point)
        return np.exp(point), log_density

    def variable(self) -> Any:
        import pymc as pm

        return pm.LogNormal(self.name, self.mean, self.sd)


def values_and_log_prior(scalars: list[Scalar], points: Array) -> tuple[dict[str, Array], Array]:
    """Return the values at ``points``, whose last axis runs over the ``scalars``, and the points' log prior."""
    values = {}
    log_prior = np.zeros(points.shape[:-1])
    for k, scalar in enumerate(scalars):
        values[scalar.name], term = scalar.from_real_line(points[..., k])
        log_prior += term
    return values, log_prior
