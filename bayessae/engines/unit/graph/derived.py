"""Functions of the effects that `build` names for users' programs. No sampler reads them."""

from typing import Any

from bayessae.components.latent_covariates import LatentCovariates
from bayessae.engines.unit.graph.form import Tensors


def name_own_effects(data: Tensors, values: Tensors, coefficients: Any, scaled: Any) -> None:
    """Name the sampled areas' ``scaled`` effects v, in a model with a normal outcome and no other effect.

    ``recentred_effect`` is (v − (1 − B)(ȳ − x̄'β)) / √(A B), with B = σ² / (σ² + n A). It would be standard normal given
    the data and the parameters, were the errors normal and the links right.
    """
    import pymc as pm

    sampled = data["sampled"]
    shrinkage = values["unit"] / (values["unit"] + values["area"] * data["sample_size"][sampled])
    residual = (data["y_means"] - data["x_means"] @ coefficients)[sampled]
    recentred = (scaled - (1 - shrinkage) * residual) / pm.math.sqrt(values["area"] * shrinkage)
    pm.Deterministic("scaled_effect", scaled, dims="sampled_area")
    pm.Deterministic("recentred_effect", recentred, dims="sampled_area")


def name_covariates_term(data: Tensors, values: Tensors, coefficients: Any, surveys: LatentCovariates) -> None:
    """Name the term γ'(x − X̄) that each area's true covariates x add to the regression on its mean readings X̄.

    ``own_term`` is in the user's units. ``scaled_unread`` is standardised by its mean and SD given the readings.
    """
    import pymc as pm

    term = surveys.area_term(data, values, coefficients, 0)
    given_readings, _ = surveys.given_parameters(data, values, coefficients)
    pm.Deterministic("own_term", data["unit_0"] * term)
    pm.Deterministic("scaled_unread", (term - given_readings.mean) / pm.math.sqrt(given_readings.variance))
