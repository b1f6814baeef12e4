"""What an audit's own sampling error adds to a frequentist fit of linked records."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Normal, clipped
from bayessae.results.parts import Estimation
from bayessae.results.ranges import moved_to
from bayessae.unit.inputs.link_quality import Quality

_STEP = 0.03  # in a probability, for the estimates' slopes


def with_audit_error(result: Estimation, quality: Quality, refit: Callable[[Array], Estimation] | None) -> Estimation:
    """Add Σ_q (∂ estimate / ∂ λ_q)² Var(λ̂_q) to each MSE. ``refit`` gives point estimates at other probabilities."""
    (terms, coefficients), *others = result.parameters
    theta = result.theta
    theta_variance, coefficient_variance = (0.0, 0.0) if refit is None else _added_variances(result, quality, refit)
    if isinstance(theta, Normal):
        theta = Normal(theta.estimate, np.sqrt(theta.se**2 + theta_variance))
    else:
        widening = np.sqrt(1 + theta_variance / np.maximum(theta.se**2, 1e-300))
        theta = moved_to(theta, theta.estimate, widening, (0, np.inf))
    coefficients = Normal(coefficients.estimate, np.sqrt(coefficients.se**2 + coefficient_variance))
    audited = clipped(Normal(quality.probability, np.sqrt(quality.variance)), 0, 1)
    names = [f"correct_link[{block}]" for block in quality.blocks]
    return replace(result, theta=theta, parameters=[(terms, coefficients), *others, (names, audited)])


def _added_variances(result: Estimation, quality: Quality, refit: Callable[[Array], Estimation]) -> tuple[Array, Array]:
    """Return those of the areas' estimates and of the coefficients. The slopes are backward differences."""
    theta = result.theta.estimate
    coefficients = _coefficients(result)
    theta_variance = np.zeros_like(theta)
    coefficient_variance = np.zeros_like(coefficients)
    for block in np.flatnonzero(quality.variance > 0):
        step = min(_STEP, quality.probability[block] / 2)
        probability = quality.probability.copy()
        probability[block] -= step
        lower = refit(probability)
        theta_variance += quality.variance[block] * ((theta - lower.theta.estimate) / step) ** 2
        coefficient_variance += quality.variance[block] * ((coefficients - _coefficients(lower)) / step) ** 2
    return theta_variance, coefficient_variance


def _coefficients(result: Estimation) -> Array:
    _, coefficients = result.parameters[0]
    return coefficients.estimate
