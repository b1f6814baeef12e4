"""The distributions that the correlated models add to PyMC: two fields, and two kinds of direct estimates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bayessae.numerics.arrays import Array


def _sums(codes: Any, values: Any, like: Any) -> Any:
    return like.zeros_like()[codes].inc(values)


def autoregressive_field(data: Mapping[str, Any], rho: Any) -> Any:
    import pymc as pm

    def log_density(value: Any, rho: Any, real: Any, imaginary: Any, first: Any, second: Any, weight: Any) -> Any:
        noise = value - rho * _sums(first, weight * value[second], value)
        return (pm.math.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2) - noise**2 - np.log(2 * np.pi)).sum() / 2

    def simulate(rho: Any, real: Any, _: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any) -> Array:
        matrix = sparse.eye_array(len(real)) - rho * sparse.csr_array((weight, (first, second)), (len(real),) * 2)
        return spsolve(matrix, rng.standard_normal(len(real)))

    arrays = (data[f"field_{name}"] for name in ("real", "imaginary", "from", "to", "weight"))
    signature = "(),(m),(m),(e),(e),(e)->(m)"
    return pm.CustomDist(
        "scaled_field", rho, *arrays, logp=log_density, random=simulate, signature=signature, dims="area"
    )


def intrinsic_field(data: Mapping[str, Any]) -> Any:
    """Sample a field whose parts have free means with a harmless prior, and return it without those means."""
    import pymc as pm

    def means(value: Any, part: Any, share: Any) -> Any:
        return _sums(part, share * value, value)[part]

    def log_density(value: Any, part: Any, share: Any, first: Any, second: Any, weight: Any) -> Any:
        mean = means(value, part, share)
        return -((weight * (value - mean)[first] * (value - mean)[second]).sum() + (mean**2).sum()) / 2

    def simulate(part: Any, share: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any) -> Array:
        root = np.linalg.cholesky(sparse.coo_array((weight, (first, second))).toarray())
        value = np.linalg.solve(root.T, rng.standard_normal(len(part)))
        return value + np.bincount(part, share * (rng.standard_normal(len(part)) - value))[part]

    arrays = [data[f"field_{name}"] for name in ("part", "share", "from", "to", "weight")]
    signature = "(m),(m),(e),(e),(e)->(m)"
    free = pm.CustomDist("scaled_field", *arrays, logp=log_density, random=simulate, signature=signature, dims="area")
    return free - means(free, *arrays[:2])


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
    pm.CustomDist(
        "y", data["centre"] + data["unit"] * mean, data["unit"], *more, logp=log_density, random=simulate, **options
    )


def in_blocks(data: Mapping[str, Any], mean: Any, block: Any) -> None:
    from bayessae.bayes.blocks import BlockNormal

    def density(residuals: Any, covariance: Any, place: Any, seen: Any) -> Any:
        padded = residuals[place.ravel()].reshape(place.shape) * seen
        return BlockNormal()(covariance, padded)[0].sum() + (1 - seen).sum() * np.log(2 * np.pi) / 2

    def noise(rng: Any, covariance: Array, place: Array, seen: Array) -> Array:
        return (np.linalg.cholesky(covariance) @ rng.standard_normal((*seen.shape, 1)))[seen > 0, 0]

    seen = data["seen"]
    covariance = block * seen[:, :, None] * seen[:, None, :] + data["padded_sampling"]
    _observe(data, mean, [covariance, data["place"], seen], "(g,t,t),(g,t),(g,t)", density, noise)


def with_parents(data: Mapping[str, Any], mean: Any, own: Any, shared: Any) -> None:
    import pymc as pm

    def density(residuals: Any, own: Any, shared: Any, upper: Any) -> Any:
        slots = pm.math.zeros((upper.max() + 1,))
        inflation, sums = 1 + shared * _sums(upper, 1 / own, slots), _sums(upper, residuals / own, slots)
        between = pm.math.log(inflation) - shared * sums**2 / inflation
        return -((residuals**2 / own + pm.math.log(2 * np.pi * own)).sum() + between.sum()) / 2

    def noise(rng: Any, own: Array, shared: Array, upper: Array) -> Array:
        return rng.normal(rng.normal(0, np.sqrt(shared), upper.max() + 1)[upper], np.sqrt(own))

    _observe(data, mean, [own, shared, data["upper"]], "(n),(),(n)", density, noise)
