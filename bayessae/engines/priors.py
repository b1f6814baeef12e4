"""The priors of a model's coefficients and parameters, as the engines take them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessae.bayes.distributions import Distribution
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.priors import CoefficientPrior, VariancePrior
from bayessae.numerics.arrays import Array

FLAT_RATIO_POWER = 2  # 1 / σ², and flat on A / σ², is the density 1 / σ⁴ on the two variances.
_MOST_COORDINATE = 40  # of a logarithm or a logit. Beyond it the values stay put, so that nothing overflows.
_LEAST_SHARE = 1e-7  # keeps shares and correlations off their bounds, where covariances are singular


@dataclass(frozen=True)
class Priors:
    """Independent priors on the coefficients, and on each of the ``parameters``.

    A variance has a `VariancePrior`. A share s has a beta distribution, and a correlation ρ has one for (ρ + 1) / 2.
    """

    coefficients: CoefficientPrior
    each: list[VariancePrior | Distribution]  # in the order of the parameters
    parameters: Sequence[Parameter]
    hidden: Collection[Parameter] = ()  # partial correlations, which users see only as a matrix of correlations
    flat_ratio: bool = False  # whether flat priors on the area and unit variances give way to 1 / σ⁴

    def __str__(self) -> str:
        """Return the summary's line."""
        if self.flat_ratio:
            return f"{self.coefficients}; 1 / unit_variance, flat on the variance ratio"
        words = [str(self.coefficients)]
        for parameter, prior in zip(self.parameters, self.each, strict=True):
            if isinstance(prior, VariancePrior):
                words.append(str(prior))
            elif parameter in self.hidden:
                words.append("correlations ~ LKJ(2)")
            elif prior.values == (1, 1):
                words.append(f"{parameter.name} uniform")
            else:
                words.append(f"{parameter.name} ~ {prior}")
        return "; ".join(dict.fromkeys(words))

    def from_real_line(self, points: Array) -> tuple[Array, Array]:
        """Map points, shaped (count, parameters), to the parameters' values, and return the points' log density.

        A variance has its own map, `VariancePrior.from_log_scale`. Otherwise the coordinate u is the logit of a
        Beta(a, b) variable s. With the Jacobian s (1 − s), its log density is a log s + b log(1 − s) and a constant.
        Past the coordinates' limit the log density falls with a gradient of 1, which leads a search back.
        """
        values = np.empty(points.shape)
        log_density = np.zeros(len(points))
        clipped = np.clip(points.T, -_MOST_COORDINATE, _MOST_COORDINATE)
        for k, (prior, u) in enumerate(zip(self.each, clipped, strict=True)):
            if isinstance(prior, VariancePrior):
                values[:, k], term = prior.from_log_scale(u)
            else:
                share = np.clip(special.expit(u), _LEAST_SHARE, 1 - _LEAST_SHARE)
                values[:, k] = share if self.parameters[k].kind == "share" else 2 * share - 1
                a, b = prior.values
                term = a * special.log_expit(u) + b * special.log_expit(-u)
            log_density += term - np.abs(points[:, k] - u)
        return values, log_density
