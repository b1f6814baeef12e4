"""The model for proportions in PyMC. The true proportions of the sampled areas are parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayessae.area import graph
from bayessae.area.proportion import linking
from bayessae.area.proportion.data import Proportions
from bayessae.area.proportion.likelihoods import LIKELIHOODS
from bayessae.area.scaled import Scaled
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorChoice, PriorLike
from bayessae.bayes.regression import Structure, parameters
from bayessae.errors import InputError
from bayessae.numerics.backends import tensors


def blueprint(data: Proportions, prior: PriorLike) -> tuple[Blueprint, Scaled, str]:
    """Return the blueprint, the working data in the prior's basis, and the priors in words."""
    working = data.working()
    scaled, coefficients, variance = graph.resolve(working, PriorChoice(prior, working.terms, ["area"]))
    y, size = data.observed
    inside = scaled.x[scaled.sampled][(y > 0) & (y < 1)]
    determined = len(inside) >= inside.shape[1] + 5 and np.linalg.matrix_rank(inside) == inside.shape[1]
    if variance.flat and not (data.logit and determined):
        raise InputError(
            "A flat prior gives no proper posterior with link='identity', or with too few areas whose estimate is "
            "neither 0 nor 1. Use prior='default'."
        )
    arrays, structure = {"direct": y, "effective_size": size}, (data.likelihood, data.logit)
    result = graph.blueprint(_define, scaled, coefficients, variance, arrays, structure, keep=("sampled_theta",))
    return result, scaled, f"{coefficients}; {variance}"


def _define(data: Mapping[str, Any], structure: Structure) -> None:
    import pymc as pm

    from bayessae.bayes.recentring import Recentred

    (name, logit), ops = structure.extra, tensors()
    coefficients, area_variance = parameters(data, structure)
    mean = pm.Deterministic("linear_predictor", data["centre"] + data["unit"] * (data["x"] @ coefficients), dims="area")
    y, size, likelihood = data["direct"], data["effective_size"], LIKELIHOODS[name]
    prior = {"mu": mean[data["sampled"]], "sigma": data["unit"] * ops.sqrt(area_variance), "dims": "sampled_area"}
    prior["default_transform"] = Recentred(lambda mu, sigma: linking.place(mu, sigma, y, size, logit, ops), not logit)
    if logit:
        theta = pm.Deterministic("sampled_theta", ops.expit(pm.Normal("logit_theta", **prior)), dims="sampled_area")
    else:
        theta = pm.TruncatedNormal("sampled_theta", lower=0, upper=1, **prior)

    def simulate(theta: Any, trials: Any, rng: np.random.Generator, size: Any) -> Any:
        return likelihood.simulate(np.broadcast_to(np.clip(theta, 1e-12, 1 - 1e-12), size), trials, rng)

    def log_density(value: Any, theta: Any, trials: Any) -> Any:
        return likelihood.log_density(value, theta, trials, ops)

    pm.CustomDist("y", theta, size, logp=log_density, random=simulate, observed=y, dims="sampled_area")
