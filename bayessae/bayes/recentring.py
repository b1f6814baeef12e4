"""A parametrisation for area effects that cannot be integrated out. Importing this imports PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayessae.bayes.blocks import BlockNormal, inverse_root


@dataclass(eq=False)
class Recentred(Transform):
    """Let NUTS sample (effect − centre) / scale, where ``place(mu, sigma)`` approximates the effect's posterior.

    That is close to standard normal whether the prior or the data dominate, so neither makes a funnel. The
    approximation affects speed alone. An effect in (0, 1) is placed on the ``logit`` scale. ``place`` may read
    only data that some distribution of the model reads too.
    """

    place: Callable[[Any, Any], tuple[Any, Any]]
    logit: bool = False
    name = "recentred"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        return ((pt.log(value) - pt.log1p(-value) if self.logit else value) - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        return pt.sigmoid(centre + scale * value) if self.logit else centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        effect = centre + scale * value
        return pt.log(scale) + (-pt.softplus(effect) - pt.softplus(-effect) if self.logit else pt.zeros_like(value))


class _Whitened(Transform):
    """The same for the rows of `correlated_effects`, each of which is made uncorrelated too."""

    name = "recentred"
    ndim_supp = 2

    @staticmethod
    def _parts(inputs: Any) -> tuple[Any, Any, Any, Any]:
        mean, _, typical, precision, pull = inputs[-5:]
        prior = inverse_root(typical[None])[0]
        joint = prior.T @ prior + precision[:, :, None] * pt.eye(typical.shape[0])
        return mean, joint, inverse_root(joint), pull

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, joint, root, pull = self._parts(inputs)
        return _times(root, _times(joint, value - mean) - pull)

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, _, root, pull = self._parts(inputs)
        return mean + (root * (_times(root, pull) + value)[:, :, None]).sum(axis=1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        root = self._parts(inputs)[2]
        return pt.log((root * pt.eye(root.shape[1])).sum(axis=2)).sum()


def _times(matrices: Any, vectors: Any) -> Any:
    return (matrices * vectors[:, None, :]).sum(axis=2)


def correlated_effects(name: str, mean: Any, covariance: Any, typical: Any, precision: Any, pull: Any) -> Any:
    """Add rows that are normal with this ``mean`` and ``covariance``. The other arguments affect speed alone.

    They say that the covariance is about ``typical``, and that the data's log density has about this curvature, and
    this slope at the mean.
    """

    def log_density(value: Any, mean: Any, covariance: Any, *_: Any) -> Any:
        return BlockNormal()(covariance, value - mean)[0].sum()

    def simulate(mean: Any, covariance: Any, *_: Any, rng: Any, size: Any) -> Any:
        return mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((*mean.shape, 1)))[..., 0]

    covariance, signature = covariance + 0 * mean[:, :, None], "(g,t),(g,t,t),(t,t),(g,t),(g,t)->(g,t)"
    options = {"logp": log_density, "random": simulate, "signature": signature, "default_transform": _Whitened()}
    return pm.CustomDist(
        name, mean, covariance, typical, precision, pull, support_point=lambda *given: given[2], **options
    )
