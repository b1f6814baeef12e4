"""How one unit's outcome y depends on its linear predictor η.

A ``size`` n is a unit's trials or exposure, or its precision beside the others'. The log-likelihood is a kernel, which
depends on η, plus a remainder. Up to terms without η, every kernel is linear in y and n. So units with one predictor
can be added up, and a survey weight multiplies both. The arguments of a method broadcast against each other.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from bayessae.bayes.parameters import Parameter
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.backends import Operations

LARGEST_LOG_MEAN = 300  # The square of its exponential is still a float.
LARGEST_POISSON_MEAN = 1e15  # A weak prior can draw more than a Poisson generator takes.
LEAST_SHARE = 1e-15  # keeps a probability, and one minus it, clear of rounding to 0


class KernelDerivatives(NamedTuple):
    """The first three derivatives of a kernel k in the linear predictor."""

    gradient: Array  # k'
    curvature: Array  # −k'', which is positive
    curvature_gradient: Array  # −k'''


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the outcome, with its link. The ``dispersion`` is the value of its parameter, if it has one."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()

    @abstractmethod
    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        """Return the part of the log-likelihood that depends on the ``linear`` predictor."""

    @abstractmethod
    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        """Return the terms of a record's log-likelihood that do not depend on the predictor, such as log C(n, y)."""

    @abstractmethod
    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> KernelDerivatives:
        """Return the kernel's derivatives in the ``linear`` predictor."""

    @abstractmethod
    def mean(self, linear: Array) -> Array:
        """Return the expected outcome for a size of 1."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return the linear predictor that gives this expected outcome."""

    @abstractmethod
    def starting_predictor(self, y: Array, size: Array) -> Array:
        """Return a starting value for each predictor: near the kernel's maximum, but always finite."""

    @abstractmethod
    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y > y)."""

    @abstractmethod
    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        """Draw outcomes, as floats."""

    @abstractmethod
    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        """Return the outcome's PyMC distribution, and its parameters."""


class NormalFamily(Family):
    """The outcome is N(η, σ² / n), with the unit variance σ² as the dispersion.

    Its ``y`` is the outcome times n, so is N(n η, n σ²). The density is that of the outcome itself.
    """

    name = "normal"
    parameters = (Parameter("unit", proper=False),)

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return -((y - size * linear) ** 2) / (2 * size * dispersion)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return -ops.log(2 * np.pi * dispersion / size) / 2

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> KernelDerivatives:
        zeros = np.zeros_like(linear)
        return KernelDerivatives(
            gradient=(y - size * linear) / dispersion, curvature=size / dispersion + zeros, curvature_gradient=zeros
        )

    def mean(self, linear: Array) -> Array:
        return linear

    def link(self, mean: Array) -> Array:
        return mean

    def starting_predictor(self, y: Array, size: Array) -> Array:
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
    """y ~ Binomial(n, p), with logit p = η."""

    name = "binomial"

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        """Return y η − n log(1 + exp η)."""
        return y * linear - size * ops.softplus(linear)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return ops.gammaln(size + 1) - ops.gammaln(y + 1) - ops.gammaln(size - y + 1)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> KernelDerivatives:
        chance = special.expit(linear)
        curvature = size * chance * (1 - chance)
        return KernelDerivatives(
            gradient=y - size * chance, curvature=curvature, curvature_gradient=curvature * (1 - 2 * chance)
        )

    def mean(self, linear: Array) -> Array:
        return special.expit(linear)

    def link(self, mean: Array) -> Array:
        return special.logit(np.clip(mean, LEAST_SHARE, 1 - LEAST_SHARE))

    def starting_predictor(self, y: Array, size: Array) -> Array:
        """Return the empirical logit, with half a case added to each side."""
        return np.log((y + 0.5) / (size - y + 0.5))

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        """By the incomplete beta function, P(Y < y) = I_1−p(n − y + 1, y) and P(Y > y) = I_p(y + 1, n − y)."""
        success = special.expit(linear)
        failure = special.expit(-linear)
        if (size == 1).all():
            return y * failure, (1 - y) * success
        lower = (y > 0) * special.betainc(size - y + 1, np.maximum(y, 1), failure)
        upper = (y < size) * special.betainc(y + 1, np.maximum(size - y, 1), success)
        return lower, upper

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return 1.0 * rng.binomial(size.astype(np.int64), special.expit(linear))

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Binomial, {"n": size, "logit_p": linear}


class _LogLinkFamily(Family):
    """A family whose mean is exp η."""

    def mean(self, linear: Array) -> Array:
        return np.exp(np.minimum(linear, LARGEST_LOG_MEAN))

    def link(self, mean: Array) -> Array:
        return np.log(np.maximum(mean, TINY))


class PoissonFamily(_LogLinkFamily):
    """y ~ Poisson(n exp η), for the exposure n."""

    name = "poisson"

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return y * linear - size * ops.exp(linear)

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return y * ops.log(size) - ops.gammaln(y + 1)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> KernelDerivatives:
        expected = size * self.mean(linear)
        return KernelDerivatives(gradient=y - expected, curvature=expected, curvature_gradient=expected)

    def starting_predictor(self, y: Array, size: Array) -> Array:
        """Return the log rate, after adding half an event and the exposure that gives it at the overall rate."""
        added_exposure = 0.5 * size.sum() / y.sum()
        return np.log((y + 0.5) / (size + added_exposure))

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        """By the incomplete gamma functions, P(Y < y) = Q(y, μ) and P(Y > y) = P(y + 1, μ), for the mean μ."""
        expected = size * self.mean(linear)
        lower = (y > 0) * special.gammaincc(np.maximum(y, 1), expected)
        upper = special.gammainc(y + 1, expected)
        return lower, upper

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return 1.0 * rng.poisson(np.minimum(size * self.mean(linear), LARGEST_POISSON_MEAN))

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Poisson, {"mu": size * pm.math.exp(linear)}


class GammaFamily(_LogLinkFamily):
    """Positive amounts whose SD grows with their mean: y is gamma, with the mean exp η and the shape 1 / φ.

    The dispersion φ, which is reported as the unit variance, is the variance of an amount over its mean. One record has
    n = 1, and only the kernel and its derivatives take sums of several.
    """

    name = "gamma"
    parameters = (Parameter("unit", outcome=None),)

    def kernel(self, y: Any, size: Any, linear: Any, dispersion: Any, ops: Operations) -> Any:
        return -(y * ops.exp(-linear) + size * linear) / dispersion

    def remainder(self, y: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
        return ops.log(y / dispersion) / dispersion - ops.log(y) - ops.gammaln(1 / dispersion)

    def derivatives(self, y: Array, size: Array, linear: Array, dispersion: Any) -> KernelDerivatives:
        curvature = y * self.mean(-linear) / dispersion
        return KernelDerivatives(
            gradient=curvature - size / dispersion, curvature=curvature, curvature_gradient=-curvature
        )

    def starting_predictor(self, y: Array, size: Array) -> Array:
        """Return the log of the amount halfway between each one's own mean and the overall mean."""
        return np.log((y / size + y.sum() / size.sum()) / 2)

    def tails(self, y: Array, size: Array, linear: Array, dispersion: Any) -> tuple[Array, Array]:
        shape = 1 / dispersion
        standardised = y * self.mean(-linear) / dispersion  # gamma with the scale 1
        return special.gammainc(shape, standardised), special.gammaincc(shape, standardised)

    def simulate(self, size: Array, linear: Array, dispersion: Any, rng: np.random.Generator) -> Array:
        return np.maximum(rng.gamma(1 / dispersion, dispersion * self.mean(linear)), TINY)

    def distribution(self, size: Any, linear: Any, dispersion: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Gamma, {"alpha": 1 / dispersion, "beta": pm.math.exp(-linear) / dispersion}
