"""How one unit's outcome depends on its linear predictor.

A ``size`` is a unit's trials or exposure, or its precision beside the others'. Every kernel is linear in the outcome
and the size, so that units with one predictor can be added up, and a survey weight multiplies both.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayessae.bayes.parameters import Parameter
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations


@dataclass(frozen=True)
class Family(ABC):
    """The ``dispersion`` is the value of its parameter, if it has one."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    @abstractmethod
    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        """Return the part of the log-likelihood that depends on the ``linear`` predictor."""

    @abstractmethod
    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        """Return the terms of a record's log-likelihood that do not depend on the predictor, such as log C(n, y)."""

    @abstractmethod
    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array, Array]:
        """Return the kernel's slope, its curvature as a positive number, and the slope of that."""

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """Return the expected outcome for a size of 1."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return the linear predictor that gives this expected outcome."""

    @abstractmethod
    def guess(self, y: Array, size: Array) -> Array:
        """Return a finite predictor near the best for these data."""

    @abstractmethod
    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        """Return the probabilities of a lower and of a higher outcome."""

    @abstractmethod
    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        """Return the outcome's PyMC distribution, and its parameters."""


class NormalFamily(Family):
    """Its ``y`` is the outcome times the size."""

    name, parameters = "normal", (Parameter("unit", proper=False),)

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return -((y - size * linear) ** 2) / (2 * size * dispersion)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return -ops.log(2 * np.pi * dispersion / size) / 2

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array, Array]:
        return (y - size * linear) / dispersion, size / dispersion + 0 * linear, 0 * linear

    def mean(self, linear: Array) -> Array:
        return linear

    def link(self, mean: Array) -> Array:
        return mean

    def guess(self, y: Array, size: Array) -> Array:
        return y / size

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        z = (y - size * linear) / np.sqrt(size * dispersion)
        return special.ndtr(z), special.ndtr(-z)

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return rng.normal(size * linear, np.sqrt(size * dispersion))

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Normal, {"mu": linear, "sigma": pm.math.sqrt(dispersion / size)}


class BinomialFamily(Family):
    name = "binomial"

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return y * linear - size * ops.softplus(linear)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return ops.gammaln(size + 1) - ops.gammaln(y + 1) - ops.gammaln(size - y + 1)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array, Array]:
        share = special.expit(linear)
        curvature = size * share * (1 - share)
        return y - size * share, curvature, curvature * (1 - 2 * share)

    def mean(self, linear: Array) -> Array:
        return special.expit(linear)

    def link(self, mean: Array) -> Array:
        return special.logit(np.clip(mean, 1e-15, 1 - 1e-15))

    def guess(self, y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size - y + 0.5))

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        share, other = special.expit(linear), special.expit(-linear)
        if (size == 1).all():
            return y * other, (1 - y) * share
        lower = special.betainc(size - y + 1, np.maximum(y, 1), other)
        return (y > 0) * lower, (y < size) * special.betainc(y + 1, np.maximum(size - y, 1), share)

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return 1.0 * rng.binomial(size.astype(np.int64), special.expit(linear))

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Binomial, {"n": size, "logit_p": linear}


class _Logarithmic(Family):
    def mean(self, linear: Array) -> Array:
        return np.exp(np.minimum(linear, 300))

    def link(self, mean: Array) -> Array:
        return np.log(np.maximum(mean, 1e-300))


class PoissonFamily(_Logarithmic):
    name = "poisson"

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return y * linear - size * ops.exp(linear)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return y * ops.log(size) - ops.gammaln(y + 1)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array, Array]:
        mean = size * self.mean(linear)
        return y - mean, mean, mean

    def guess(self, y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size + 0.5 * size.sum() / y.sum()))

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        mean = size * self.mean(linear)
        return (y > 0) * special.gammaincc(np.maximum(y, 1), mean), special.gammainc(y + 1, mean)

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return 1.0 * rng.poisson(np.minimum(size * self.mean(linear), 1e15))

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Poisson, {"mu": size * pm.math.exp(linear)}


class GammaFamily(_Logarithmic):
    """Positive amounts whose SD grows with their mean. The unit variance is that of an amount over its mean."""

    name, parameters = "gamma", (Parameter("unit", outcome=None),)

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return -(y * ops.exp(-linear) + size * linear) / dispersion

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return ops.log(y / dispersion) / dispersion - ops.log(y) - ops.gammaln(1 / dispersion)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array, Array]:
        curvature = y * self.mean(-linear) / dispersion
        return curvature - size / dispersion, curvature, -curvature

    def guess(self, y: Array, size: Array) -> Array:
        return np.log((y / size + y.sum() / size.sum()) / 2)

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        scaled = y * self.mean(-linear) / dispersion
        return special.gammainc(1 / dispersion, scaled), special.gammaincc(1 / dispersion, scaled)

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return np.maximum(rng.gamma(1 / dispersion, dispersion * self.mean(linear)), 1e-300)

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Gamma, {"alpha": 1 / dispersion, "beta": pm.math.exp(-linear) / dispersion}
