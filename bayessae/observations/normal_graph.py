"""Normal direct estimates in PyMC, with the local effects integrated out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums


def one_by_one(data: Mapping[str, Any], mean: Any, variance: Any, noise: Any, dims: str) -> None:
    """Add the likelihood of y ~ N(θ, noise), θ ~ N(mean, variance), and θ's distribution given y."""
    import pymc as pm

    centre, unit, sampled = data["centre"], data["unit"], data["sampled"]
    shrinkage = pm.Deterministic("shrinkage", 1 / (1 + variance * sums(sampled, 1 / noise, mean)), dims="area")
    best = shrinkage * mean + (1 - shrinkage) * sums(sampled, (data["direct"] - centre) / unit, mean)
    pm.Deterministic("theta_mean", centre + unit * best, dims="area")
    pm.Deterministic("theta_sd", unit * pm.math.sqrt(shrinkage * variance), dims="area")
    total = seen(data, variance) + noise
    pm.Normal("y", centre + unit * mean[sampled], unit * pm.math.sqrt(total), observed=data["direct"], dims=dims)


def seen(data: Mapping[str, Any], values: Any) -> Any:
    """Pick the sampled cells. One number serves them all."""
    return values[data["sampled"]] if values.ndim else values


def _observe(
    data: Mapping[str, Any], mean: Any, more: list[Any], shapes: str, density: Callable, noise: Callable
) -> None:
    """Add the direct estimates, whose scaled residuals have this log ``density`` and are drawn as ``noise``."""
    import pymc as pm

    def log_density(value: Any, centre: Any, unit: Any, *more: Any) -> Any:
        return density((value - centre) / unit, *more) - pm.math.log(unit).sum()

    def simulate(centre: Any, unit: Any, *more: Any, rng: Any, size: Any) -> Array:
        return centre + unit * noise(rng, *more)

    options = {"signature": f"(n),(n),{shapes}->(n)", "observed": data["direct"], "dims": "sampled_cell"}
    unit, centre = (
        seen(data, data["unit"]) * data["direct"].ones_like(),
        seen(data, (data["centre"] + data["unit"] * mean)),
    )
    pm.CustomDist("y", centre, unit, *more, logp=log_density, random=simulate, **options)


def in_blocks(data: Mapping[str, Any], mean: Any, block: Any, noise: Any, correlation: Any) -> None:
    from bayessae.bayes.blocks import BlockNormal

    def density(residuals: Any, covariance: Any, place: Any, seen: Any) -> Any:
        padded = residuals[place.ravel()].reshape(place.shape) * seen
        return BlockNormal()(covariance, padded)[0].sum() + (1 - seen).sum() * np.log(2 * np.pi) / 2

    def draw(rng: Any, covariance: Array, place: Array, seen: Array) -> Array:
        return (np.linalg.cholesky(covariance) @ rng.standard_normal((*seen.shape, 1)))[seen > 0, 0]

    present, sd = data["seen"], noise[data["place"]] ** 0.5
    errors = sd[:, :, None] * sd[:, None, :] * correlation * data["pairs"] + data["padding"]
    covariance = block * data["pairs"] + data.get("fixed_noise", errors)
    _observe(data, mean, [covariance, data["place"], present], "(g,t,t),(g,t),(g,t)", density, draw)


def with_parents(data: Mapping[str, Any], mean: Any, own: Any, shared: Any, upper: Any) -> None:
    import pymc as pm

    def density(residuals: Any, own: Any, shared: Any, upper: Any) -> Any:
        slots = pm.math.zeros((upper.max() + 1,))
        inflation, totals = 1 + shared * sums(upper, 1 / own, slots), sums(upper, residuals / own, slots)
        between = pm.math.log(inflation) - shared * totals**2 / inflation
        return -((residuals**2 / own + pm.math.log(2 * np.pi * own)).sum() + between.sum()) / 2

    def noise(rng: Any, own: Array, shared: Array, upper: Array) -> Array:
        return rng.normal(rng.normal(0, np.sqrt(shared), upper.max() + 1)[upper], np.sqrt(own))

    _observe(data, mean, [own, shared, upper], "(n),(),(n)", density, noise)
