"""The regularised horseshoe (Piironen and Vehtari, 2017): most slopes are near zero, and a few are hardly shrunk.

On standardised covariates and the scaled outcome, slope j has the prior

    β_j ~ N(0, 1 / (1 / (τ λ_j)² + 1 / c²)),
    λ_j ~ HalfCauchy(1),    τ ~ HalfCauchy(τ₀),    c² ~ InverseGamma(ν / 2, ν s² / 2).

With n rows, and p₀ of the D slopes expected to matter, τ₀ = p₀ / (D − p₀) / √n. A large slope has about the prior of
the slab: a t with ν degrees of freedom and the scale s.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

# Judgements.
_SLOPES_PER_RELEVANT_SLOPE = 10  # D / p₀
_SLAB_SPREADS = 2  # s, in spreads of the outcome
_SLAB_DF = 4  # ν


def resolve(x: Array, to_terms: Array, terms: Sequence[str], spread: float) -> tuple[Array, dict[str, Array]]:
    """Return the rotation (terms, terms) that turns ``x`` into the standardised covariates, and the prior's numbers.

    ``x`` (rows, terms) is the design in an orthonormal basis, whose coefficients ``to_terms`` turns into the user's.
    Each covariate is centred on the intercepts, of which there is one for each outcome, and gets a mean square of one.
    """
    intercepts = np.array([term.rpartition(":")[2] == "Intercept" for term in terms])
    slopes = ~intercepts
    if not slopes.any() or not intercepts.any():
        raise InputError("The horseshoe prior needs a formula with an intercept and covariates.")
    rotation = np.linalg.inv(to_terms)  # x @ rotation is the user's design.
    means, *_ = np.linalg.lstsq(x @ rotation[:, intercepts], x @ rotation[:, slopes])
    rotation[:, slopes] -= rotation[:, intercepts] @ means
    rotation /= np.sqrt(((x @ rotation) ** 2).mean(axis=0))

    relevant = max(1, slopes.sum() / _SLOPES_PER_RELEVANT_SLOPE)
    global_scale = relevant / max(1, slopes.sum() - relevant) / np.sqrt(len(x))
    return rotation, {
        "horseshoe_scale": np.array([global_scale, _SLAB_SPREADS * spread, len(x)]),  # τ₀, s and n
        "horseshoe_slopes": np.flatnonzero(slopes),
    }


def variable(data: Mapping[str, Any]) -> Any:
    """Add the prior to the current PyMC model, and return the coefficients. The intercepts keep their normal prior."""
    import pymc as pm

    from bayessae.bayes.recentring import Recentred

    global_scale, slab_scale, rows = [data["horseshoe_scale"][k] for k in range(3)]
    slopes = data["horseshoe_slopes"]
    local = pm.HalfCauchy("horseshoe_local", 1, shape=slopes.shape)
    unregularised_sd = local * pm.HalfCauchy("horseshoe_global", 1) * global_scale  # τ λ
    slab_factor = pm.InverseGamma("horseshoe_slab", _SLAB_DF // 2, _SLAB_DF // 2)  # c² / s²
    slope_sd = (unregularised_sd**-2 + slab_scale**-2 / slab_factor) ** -0.5
    sd = data["coefficient_sd"][slopes].set(slope_sd)

    # The data give a standardised slope a precision of about n.
    transform = Recentred(lambda mu, sigma: (0, (sigma**-2 + rows) ** -0.5))
    return pm.Normal("scaled_coefficients", 0, sd, dims="direction", default_transform=transform)
