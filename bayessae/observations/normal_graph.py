"""Normal direct estimates in PyMC, with the local effects integrated out.

Means and variances are scaled. A ``mean`` is shaped (cells,), and a ``sampling_variance`` (sampled cells,). Of the
``data``, "direct" is unscaled, "centre" and "unit" are the cells' centre and scale, and "sampled" holds the positions
of the sampled cells.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums
from bayessae.numerics.normal_shrinkage import CorrelatedLevels, ErrorGivenReadings
from bayessae.observations.base import AreaPredictor


def of_sampled(data: Mapping[str, Any], values: Any) -> Any:
    """Pick the sampled cells from a tensor. One number serves them all."""
    return values[data["sampled"]] if values.ndim else values


def moments_of_direct(data: Mapping[str, Any], linear: AreaPredictor, sampling_variance: Any) -> tuple[Any, Any]:
    """Return the mean of y = θ + e, shaped (cells,), and its variance, shaped (sampled cells,)."""
    if linear.error is None:
        return linear.mean, of_sampled(data, linear.variance) + sampling_variance
    variance = of_sampled(data, linear.variance + linear.error.added_total) + sampling_variance
    return linear.mean + linear.error.mean, variance


def independent_cells(data: Mapping[str, Any], linear: AreaPredictor, sampling_variance: Any) -> None:
    """Add y ~ N(mean, A + D), which follows from y ~ N(θ, D) and the ``linear`` predictor θ ~ N(mean, A).

    Also record B = D / (A + D), and θ given y, which is N(B mean + (1 − B) y, A B). `CorrelatedLevels` has the formulas
    for a sampling error that is correlated with θ.
    """
    import pymc as pm

    centre = data["centre"]
    scale = data["unit"]
    sampled = data["sampled"]
    mean = linear.mean
    # These two run over all areas, and are zero without a sample.
    precision = sums(sampled, 1 / sampling_variance, mean)
    y = sums(sampled, (data["direct"] - centre) / scale, mean)

    levels = CorrelatedLevels(mean, linear.variance, precision, linear.error or ErrorGivenReadings())
    pm.Deterministic("shrinkage", levels.shrinkage, dims="area")
    best_predictor, variance = levels.moments(y)
    pm.Deterministic("theta_mean", centre + scale * best_predictor, dims="area")
    pm.Deterministic("theta_sd", scale * pm.math.sqrt(variance), dims="area")
    direct_mean, total = moments_of_direct(data, linear, sampling_variance)
    location = centre + scale * direct_mean[sampled]
    pm.Normal("y", location, scale * pm.math.sqrt(total), observed=data["direct"], dims=linear.dims)


def correlated_slots(data: Mapping[str, Any], mean: Any, block: Any, sampling_variance: Any, correlation: Any) -> None:
    """Add each area's estimates as N(mean, block + S R S), for the sampling SDs S and their ``correlation`` R.

    All areas have the same slots, so the covariances are shaped (areas, slots, slots). A slot without a sample is
    padded with an independent standard normal that is observed at zero, whose density is taken out again.
    """
    from bayessae.bayes.blocks import BlockNormal

    def log_density(residuals: Any, covariance: Any, cell: Any, has_sample: Any) -> Any:
        """Return the joint log density of the ``residuals``, (sampled cells,)."""
        padded = residuals[cell.ravel()].reshape(cell.shape) * has_sample
        by_area = BlockNormal()(covariance, padded)[0]
        return by_area.sum() + (1 - has_sample).sum() * np.log(2 * np.pi) / 2

    def draw(rng: Any, covariance: Array, cell: Array, has_sample: Array) -> Array:
        padded = np.linalg.cholesky(covariance) @ rng.standard_normal((*has_sample.shape, 1))
        return padded[has_sample > 0, 0]

    cell = data["place"]  # each slot's position among the sampled cells, (areas, slots)
    both_sampled = data["pairs"]
    if "fixed_noise" in data:  # It depends on no parameter, and was worked out beforehand.
        error_covariance = data["fixed_noise"]
    else:
        sd = sampling_variance[cell] ** 0.5
        error_covariance = sd[:, :, None] * sd[:, None, :] * correlation * both_sampled + data["padding"]
    covariance = block * both_sampled + error_covariance
    _observe(data, mean, [covariance, cell, data["seen"]], "(g,t,t),(g,t),(g,t)", log_density, draw)


def grouped_cells(data: Mapping[str, Any], mean: Any, cell_variance: Any, group_variance: Any, group: Any) -> None:
    """Add the estimates of each ``group`` as N(mean, diag(v) + s 11'), with the group's intercept integrated out.

    ``cell_variance`` v and ``group`` are shaped (sampled cells,), and ``group_variance`` s is a number.
    """
    import pymc as pm

    def log_density(residuals: Any, cell_variance: Any, group_variance: Any, group: Any) -> Any:
        """Return the joint log density, by the Sherman-Morrison formula.

        With c = 1 + s Σ 1 / v, a group adds log c − s (Σ r / v)² / c to the deviance of independent cells.
        """
        groups = pm.math.zeros((group.max() + 1,))
        inflation = 1 + group_variance * sums(group, 1 / cell_variance, groups)
        totals = sums(group, residuals / cell_variance, groups)
        within = residuals**2 / cell_variance + pm.math.log(2 * np.pi * cell_variance)
        between = pm.math.log(inflation) - group_variance * totals**2 / inflation
        return -(within.sum() + between.sum()) / 2

    def draw(rng: Any, cell_variance: Array, group_variance: Array, group: Array) -> Array:
        intercepts = rng.normal(0, np.sqrt(group_variance), group.max() + 1)
        return rng.normal(intercepts[group], np.sqrt(cell_variance))

    _observe(data, mean, [cell_variance, group_variance, group], "(n),(),(n)", log_density, draw)


def _observe(
    data: Mapping[str, Any], mean: Any, arguments: list[Any], shapes: str, log_density: Callable, draw: Callable
) -> None:
    """Add the direct estimates as one vector, from the distribution of their scaled residuals around ``mean``.

    That has ``log_density(residuals, *arguments)`` and ``draw(rng, *arguments)``. ``shapes`` is the arguments' part of
    the signature, in which n counts the sampled cells.
    """
    import pymc as pm

    def unscaled_log_density(value: Any, location: Any, scale: Any, *arguments: Any) -> Any:
        return log_density((value - location) / scale, *arguments) - pm.math.log(scale).sum()

    def unscaled_draw(location: Any, scale: Any, *arguments: Any, rng: Any, size: Any) -> Array:
        return location + scale * draw(rng, *arguments)

    scale = of_sampled(data, data["unit"]) * data["direct"].ones_like()
    location = of_sampled(data, data["centre"] + data["unit"] * mean)
    pm.CustomDist(
        "y",
        location,
        scale,
        *arguments,
        logp=unscaled_log_density,
        random=unscaled_draw,
        signature=f"(n),(n),{shapes}->(n)",
        observed=data["direct"],
        dims="sampled_cell",
    )
