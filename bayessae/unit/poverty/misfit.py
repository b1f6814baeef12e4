"""Whether normal errors, after the transform, give back the sample's own mean welfare and poverty rate."""

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.right_links import RightLinks

# A gap counts where it passes all that apply of these limits, which are judgements.
_STANDARD_ERRORS = 2.5
_RELATIVE_GAP = 0.05
_RATE_GAP = 0.01  # one point of a poverty rate
_NEAR_ZERO = 0.02  # of the median: the welfare that the warning calls near zero


def misfit_warnings(prepared: Prepared) -> list[str]:
    """Warn where the model's mean welfare or poverty rate for the sampled households is not the one that they have.

    Both are means over households, with the survey weights. Every record must be in the model of transformed welfare.
    """
    data = prepared.data
    records = data.records
    transform = prepared.transform
    weights = np.ones(len(records.y)) if records.weights is None else records.weights
    shares = weights / weights.sum()
    scaled_mean, scaled_variance = _predictive(prepared)
    mean = prepared.units.centre + prepared.units.scale * scaled_mean
    variance = prepared.units.scale**2 * scaled_variance

    expected_welfare, _ = transform.moments(mean, variance)
    gaps = _gap("mean welfare", shares, records.y, expected_welfare, is_rate=False)
    if any(indicator.kind == "shortfall" for indicator in data.indicators):
        poor = (records.y < data.sample_line).astype(float)
        (chance_of_poverty,) = transform.shortfalls(mean, variance, data.sample_line, highest=0)
        gaps += _gap("poverty rate", shares, poor, chance_of_poverty, is_rate=True)
    if not gaps:
        return []

    near_zero = np.mean(records.y < _NEAR_ZERO * np.median(records.y))
    cause = f" {near_zero:.1%} of them have welfare at or near zero." if near_zero else ""
    if transform.unknown == "shift":
        remedy = "For a poverty rate, use sae.direct and AreaProportion; for the mean, NestedError."
    else:
        remedy = "Try transform='shifted_log' without shift=, which is then estimated."
    return [
        f"The transform does not suit these data: the model gives the sampled households "
        f"{' and '.join(gaps)}.{cause} {remedy}"
    ]


def _gap(name: str, shares: Array, observed: Array, expected: Array, is_rate: bool) -> list[str]:
    """Describe the gap between two weighted means over the records, if it counts. The ``shares`` a add up to 1.

    The observed mean has the variance Σ a² (y − ȳ)². For a rate, that is at least Σ a² p (1 − p) at the model's rate p,
    since a sample with no poor household has no spread.
    """
    sample_mean = float(shares @ observed)
    model_mean = float(shares @ expected)
    variance = float(shares**2 @ (observed - sample_mean) ** 2)
    least_gap = _RELATIVE_GAP * abs(sample_mean)
    if is_rate:
        variance = max(variance, float(shares @ shares) * model_mean * (1 - model_mean))
        least_gap = max(least_gap, _RATE_GAP)
    if abs(model_mean - sample_mean) <= max(_STANDARD_ERRORS * np.sqrt(variance), least_gap):
        return []
    return [f"a {name} of {model_mean:,.4g}, where they have {sample_mean:,.4g}"]


def _predictive(prepared: Prepared) -> tuple[Array, Array]:
    """Return the mean and variance of the scaled T(y) of a new household like each sampled one, under a quick fit.

    They are x'β + t'u + v̂_i and σ² + σ_v² (1 − γ_i), by REML with the formula's effects u held at the pilot's.
    """
    terms = prepared.data.terms
    units = prepared.units
    effects = prepared.pilot.effects
    if prepared.links is not None:
        effects = effects / prepared.links.flattening  # The pilot trusts the links, which shrinks its effects.
    offsets = 0.0 if terms is None else terms.design @ effects
    if prepared.links is not None:
        fit = RightLinks(units, prepared.links, prepared.pilot.coefficients).predictive(offsets, effects)
        return fit.mean, fit.variance

    blup = NestedErrorBlup(units, restricted=True) if terms is None else NestedErrorBlup(units, True, units.y - offsets)
    area_variance, unit_variance = blup.variances
    mean = units.x @ blup.coefficients + blup.effects[units.codes] + offsets
    return mean, unit_variance + (area_variance * blup.shrinkage)[units.codes]
