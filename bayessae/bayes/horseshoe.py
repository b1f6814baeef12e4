"""The regularised horseshoe (Piironen and Vehtari, 2017): most slopes are near zero, and a few are hardly shrunk."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array


def resolve(x: Array, to_terms: Array, terms: Sequence[str], spread: float) -> tuple[Array, dict[str, Array]]:
    """Return the rotation that turns ``x`` into the standardised covariates, and the numbers of the prior.

    A tenth of the slopes are expected to matter. Those that do have a t prior at twice the outcome's ``spread``.
    """
    free = np.array([term.rpartition(":")[2] == "Intercept" for term in terms])
    if free.all() or not free.any():
        raise InputError("The horseshoe prior needs a formula with an intercept and covariates.")
    rotation = np.linalg.inv(to_terms)
    rotation[:, ~free] -= rotation[:, free] @ np.linalg.lstsq(x @ rotation[:, free], x @ rotation[:, ~free])[0]
    rotation /= np.sqrt(((x @ rotation) ** 2).mean(axis=0))
    expected = max(1, (~free).sum() / 10)
    scale = expected / max(1, (~free).sum() - expected) / np.sqrt(len(x))
    return rotation, {
        "horseshoe_scale": np.array([scale, 2 * spread, len(x)]),
        "horseshoe_slopes": np.flatnonzero(~free),
    }


def variable(data: Mapping[str, Any]) -> Any:
    """Add the prior to the current PyMC model, and return the coefficients."""
    import pymc as pm

    from bayessae.bayes.recentring import Recentred

    (scale, slab, count), slopes = (data["horseshoe_scale"][k] for k in range(3)), data["horseshoe_slopes"]
    local = pm.HalfCauchy("horseshoe_local", 1, shape=slopes.shape) * pm.HalfCauchy("horseshoe_global", 1) * scale
    sd = data["coefficient_sd"][slopes].set((local**-2 + slab**-2 / pm.InverseGamma("horseshoe_slab", 2, 2)) ** -0.5)
    transform = Recentred(lambda mu, sigma: (0, (sigma**-2 + count) ** -0.5))
    return pm.Normal("scaled_coefficients", 0, sd, dims="direction", default_transform=transform)
