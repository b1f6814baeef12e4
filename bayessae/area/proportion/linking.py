"""How a true proportion θ scatters around the regression: normal on the logit scale, or truncated normal."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations


def working_values(y: Any, size: Any, logit: bool, ops: Operations) -> tuple[Any, Any]:
    """Return a normal stand-in for a direct estimate on the link's scale, and its precision, finite also at 0 and 1."""
    share = (size * y + 0.5) / (size + 1)
    if logit:
        return ops.log(share) - ops.log1p(-share), size * share * (1 - share)
    return share, size / (share * (1 - share))


def place(mean: Any, sd: Any, y: Any, size: Any, logit: bool, ops: Operations) -> tuple[Any, Any]:
    """Approximate the centre and scale of logit θ, given the regression's ``mean`` and ``sd`` and the area's data."""
    value, precision = working_values(y, size, logit, ops)
    variance = 1 / (sd**-2 + precision)
    centre = variance * (mean * sd**-2 + precision * value)
    if logit:  # One Newton step on the binomial posterior.
        theta = ops.expit(centre)
        variance = 1 / (sd**-2 + size * theta * (1 - theta))
        return centre + variance * (size * (y - theta) + (mean - centre) * sd**-2), ops.sqrt(variance)
    low, high = ((gap + ops.sqrt(gap**2 + 4 * variance)) / 2 for gap in (centre, 1 - centre))  # modes in log distance
    return ops.log(low / high), ops.sqrt(variance / (variance + low**2)) + ops.sqrt(variance / (variance + high**2))


def log_density(effect: Array, mean: Array, sd: Array, logit: bool) -> Array:
    """Return the log density of ``effect`` = logit θ, less `log_mass`."""
    value = effect if logit else special.expit(effect)
    density = -0.5 * ((value - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
    return density if logit else density + special.log_expit(effect) + special.log_expit(-effect)


def log_mass(mean: Array, sd: Array, logit: bool) -> Array:
    """Return the log of the normal's probability of (0, 1)."""
    if logit:
        return np.zeros(1)
    nearer = np.minimum(mean, 1 - mean)
    upper = special.log_ndtr(nearer / sd)
    return upper + np.log(-np.expm1(special.log_ndtr((nearer - 1) / sd) - upper))


def score(theta: Array, mean: Array, sd: Array, logit: bool) -> Array:
    """Return θ as a standard normal score."""
    if logit:
        return (special.logit(theta) - mean) / sd
    sign, nearer = np.where(mean < 0.5, 1, -1), np.minimum(mean, 1 - mean)
    mass, distance = log_mass(mean, sd, logit), np.where(mean < 0.5, theta, 1 - theta)
    beyond = np.exp(special.log_ndtr((nearer - distance) / sd) - mass) - np.exp(
        special.log_ndtr((nearer - 1) / sd) - mass
    )
    return -sign * special.ndtri(np.clip(beyond, 1e-300, 1 - 1e-16))


def draw(mean: Array, sd: Array, logit: bool, rng: np.random.Generator) -> Array:
    if logit:
        return special.expit(rng.normal(mean, sd))
    values = rng.normal(mean, sd)
    outside = (values <= 0) | (values >= 1)
    mean, sd = mean[outside], np.broadcast_to(sd, values.shape)[outside]
    values[outside] = stats.truncnorm.ppf(rng.random(len(mean)), -mean / sd, (1 - mean) / sd, mean, sd)
    return values
