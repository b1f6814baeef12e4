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


@dataclass(frozen=True)
class Priors:
    """``each`` has a prior for every parameter. That of a correlation is of its place between −1 and 1."""

    coefficients: CoefficientPrior
    each: list[VariancePrior | Distribution]
    parameters: Sequence[Parameter]
    hidden: Collection[Parameter] = ()  # the parts of a matrix of correlations
    flat_ratio: bool = False  # whether flat priors on the area and unit variances give way to 1 / σ⁴

    def __str__(self) -> str:
        words = [str(self.coefficients)]
        if self.flat_ratio:
            return f"{self.coefficients}; 1 / unit_variance, flat on the variance ratio"
        for parameter, prior in zip(self.parameters, self.each, strict=True):
            if isinstance(prior, VariancePrior):
                words.append(str(prior))
            elif parameter not in self.hidden:
                words.append(f"{parameter.name} {'uniform' if prior.values == (1, 1) else f'~ {prior}'}")
            else:
                words.append("correlations ~ LKJ(2)")
        return "; ".join(dict.fromkeys(words))

    def from_real_line(self, points: Array) -> tuple[Array, Array]:
        """Map points, shaped (count, parameters), to the parameters' values, and return the points' log density."""
        values, log_density = np.empty(points.shape), np.zeros(len(points))
        for k, (prior, u) in enumerate(zip(self.each, np.clip(points.T, -40, 40), strict=True)):
            if isinstance(prior, VariancePrior):
                values[:, k], term = prior.from_log_scale(u)
            else:
                share = np.clip(special.expit(u), 1e-7, 1 - 1e-7)
                values[:, k] = share if self.parameters[k].kind == "share" else 2 * share - 1
                term = prior.values[0] * special.log_expit(u) + prior.values[1] * special.log_expit(-u)
            log_density += term - np.abs(points[:, k] - u)
        return values, log_density
