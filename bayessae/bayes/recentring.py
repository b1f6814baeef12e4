"""A parametrisation for area effects that cannot be integrated out. Importing this imports PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayessae.bayes.blocks import BlockNormal, inverse_root


@dataclass(eq=False)
class Recentred(Transform):
    """A transform under which NUTS samples (effect − centre) / scale.

    ``place`` maps the two parameters of the effect's prior, such as mu and sigma, to a centre and a scale that
    approximate its posterior. The result is close to standard normal whether the prior or the data dominate, so neither
    makes a funnel. The approximation affects speed alone. An effect in (0, 1) is placed on the ``logit`` scale.
    ``place`` may read only data that some distribution of the model reads too.
    """

    place: Callable[[Any, Any], tuple[Any, Any]]
    logit: bool = False
    name = "recentred"
    ndim_supp = 0

    def _centre_and_scale(self, inputs: Any) -> tuple[Any, Any]:
        """Apply ``place`` to the prior's parameters, which follow the random variable's generator and size."""
        return self.place(*inputs[2:4])

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._centre_and_scale(inputs)
        linear = pt.log(value) - pt.log1p(-value) if self.logit else value
        return (linear - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._centre_and_scale(inputs)
        linear = centre + scale * value
        return pt.sigmoid(linear) if self.logit else linear

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log derivative of `backward`: log scale, and for a share p also log p + log(1 − p)."""
        centre, scale = self._centre_and_scale(inputs)
        linear = centre + scale * value
        of_link = -pt.softplus(linear) - pt.softplus(-linear) if self.logit else pt.zeros_like(value)
        return pt.log(scale) + of_link


class _RowApproximation(NamedTuple):
    """A normal approximation N(mean + J⁻¹g, J⁻¹) of each row's posterior."""

    mean: Any  # the prior's, (rows, size)
    gradient: Any  # g, of the data's log density at that mean, (rows, size)
    precision: Any  # J = typical⁻¹ + diag(the data's curvature), (rows, size, size)
    root: Any  # R, lower triangular with R'R = J⁻¹, (rows, size, size)

    @classmethod
    def from_inputs(cls, inputs: Any) -> "_RowApproximation":
        """Read the inputs of the random variable in `correlated_effects`, whose last five are its parameters."""
        mean, _, typical, curvature, gradient = inputs[-5:]
        prior_root = inverse_root(typical[None])[0]
        precision = prior_root.T @ prior_root + curvature[:, :, None] * pt.eye(typical.shape[0])
        return cls(mean=mean, gradient=gradient, precision=precision, root=inverse_root(precision))


class _Whitened(Transform):
    """The same as `Recentred` for the rows of `correlated_effects`, each of which is made uncorrelated too.

    In the symbols of `_RowApproximation`, NUTS samples w, and the row is mean + R'(R g + w).
    """

    name = "recentred"
    ndim_supp = 2

    def forward(self, value: Any, *inputs: Any) -> Any:
        normal = _RowApproximation.from_inputs(inputs)
        return _times(normal.root, _times(normal.precision, value - normal.mean) - normal.gradient)

    def backward(self, value: Any, *inputs: Any) -> Any:
        normal = _RowApproximation.from_inputs(inputs)
        shifted = _times(normal.root, normal.gradient) + value
        return normal.mean + (normal.root * shifted[:, :, None]).sum(axis=1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        root = _RowApproximation.from_inputs(inputs).root
        diagonals = (root * pt.eye(root.shape[1])).sum(axis=2)
        return pt.log(diagonals).sum()


def _times(matrices: Any, vectors: Any) -> Any:
    """Multiply each of the ``matrices`` (rows, size, size) by its vector (rows, size)."""
    return (matrices * vectors[:, None, :]).sum(axis=2)


def correlated_effects(name: str, mean: Any, covariance: Any, typical: Any, precision: Any, gradient: Any) -> Any:
    """Add independent rows that are normal with this ``mean`` (rows, size) and ``covariance``.

    The covariance broadcasts to (rows, size, size). The other arguments affect speed alone. They say that it is about
    ``typical`` (size, size), and that the data's log density has about the diagonal curvature ``precision`` and this
    ``gradient`` at the mean, both (rows, size).
    """

    def log_density(value: Any, mean: Any, covariance: Any, *_: Any) -> Any:
        by_row, *_gradients = BlockNormal()(covariance, value - mean)
        return by_row.sum()

    def simulate(mean: Any, covariance: Any, *_: Any, rng: Any, size: Any) -> Any:
        return mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((*mean.shape, 1)))[..., 0]

    def support_point(variable: Any, size: Any, mean: Any, *_: Any) -> Any:
        return mean

    covariance_by_row = covariance + pt.zeros_like(mean)[:, :, None]
    return pm.CustomDist(
        name,
        mean,
        covariance_by_row,
        typical,
        precision,
        gradient,
        logp=log_density,
        random=simulate,
        support_point=support_point,
        signature="(g,t),(g,t,t),(t,t),(g,t),(g,t)->(g,t)",
        default_transform=_Whitened(),
    )
