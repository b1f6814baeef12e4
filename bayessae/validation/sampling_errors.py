"""What the area-level models say of the direct estimates' sampling errors.

The errors belong to the survey, not to a model. So what any one model knows of them is used for all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from bayessae.area.assembly import AreaModel
from bayessae.effects.base import Layout
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array
from bayessae.observations.count import Count
from bayessae.observations.counted import Counted
from bayessae.observations.proportion import Proportion
from bayessae.observations.smoothed import SmoothedGaussian

type Kind = Literal["count", "share", "fraction", "positive", "normal"]
"""What a direct estimate is taken for, which decides how it is split.

A "count" is a rate of events. A "share" of trials may be 0 or 1, and a "fraction", which has a logit, may not.
"""

type Pilot = Callable[[AreaModel, str], float]
"""Fits a model to the whole of its data, and returns the estimate of the named parameter."""

_STRICTEST_FIRST: tuple[Kind, ...] = ("count", "fraction", "share", "positive", "normal")
_LEAST_TRIALS = 1.5  # Fewer round to one trial, which cannot be split.


class SharedReadings(NamedTuple):
    """Covariates whose errors are correlated with the direct estimates', and so must be split along with those."""

    names: tuple[str, ...]
    variance: Array  # of their errors, in the user's units, (covariates, areas)
    correlation: Array  # of the errors, with the direct estimate's first, (areas, 1 + covariates, 1 + covariates)


@dataclass(frozen=True)
class ErrorModel:
    """The sampling distribution of the direct estimates.

    The arrays run over the cells of the ``layout`` (areas, periods and outcomes), in the working order.
    """

    kind: Kind
    layout: Layout
    direct: Array
    variance: Array  # an estimate of the sampling variance; NaN for a cell that cannot be split
    size: Array  # the exposure of a count, or the effective trials of a share
    dispersion: float = 0.0  # φ: a count with the mean μ has the variance μ + φ μ²
    correlation: Array | None = None  # of the sampling errors between an area's slots, (slots, slots)
    readings: SharedReadings | None = None
    assumed: str = ""  # what was estimated or smoothed for the split, in words for the verdict


def read_errors(models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    """Describe the errors by the strictest kind that any model has, so that every model can take the split data."""
    for model in models:
        _refuse_unsplittable(model)
    kind = min(map(_kind, models), key=_STRICTEST_FIRST.index)
    readings = _shared_readings(models, kind)
    if kind == "count":
        return _of_counts(models, pilot)
    errors = _of_shares(models) if kind == "share" else _of_estimates(models, kind)
    return _with_correlation(replace(errors, readings=readings), models, pilot)


def _shared_readings(models: Sequence[AreaModel], kind: Kind) -> SharedReadings | None:
    """Return the noisy covariates of the model that has most, among those where they share the sampling error."""
    sharing = [model._spec.linking.noisy for model in models if model._spec.shares_sampling_error]
    by_count = sorted((noisy for noisy in sharing if noisy is not None), key=lambda noisy: -noisy.count)
    if not by_count:
        return None
    if kind in ("count", "share"):
        raise InputError(
            "validate cannot split counts or shares of trials together with a covariate that shares their sampling "
            "error. Leave out the models of those, and the arcsine transform, or compare the fits by their criteria()."
        )
    fullest = by_count[0]
    names = fullest.readings.names
    if any(not set(noisy.readings.names) <= set(names) for noisy in by_count):
        raise InputError(
            "validate must split the direct estimates together with every covariate that shares their sampling error. "
            "Add a model that has all those covariates, with their covariance=."
        )
    variance = fullest.readings.scale[:, None] ** 2 * fullest.errors
    return SharedReadings(names=names, variance=variance, correlation=fullest.error_correlation)


def _refuse_unsplittable(model: AreaModel) -> None:
    """Refuse data that have no split into independent parts here."""
    if model._pairs.of_outcomes:
        raise InputError(
            "validate cannot split outcomes whose sampling errors are correlated with each other. Leave out "
            "covariance=, or compare such fits by their criteria()."
        )
    unsplittable = model._unsplittable()
    if unsplittable:
        raise InputError(f"validate cannot split {unsplittable}. Compare such fits by their criteria().")


def _kind(model: AreaModel) -> Kind:
    """Return what one model takes its direct estimates for. The links that are not named here need positive ones."""
    observation = model._spec.observation
    link = model._spec.cells.link.name
    if isinstance(observation, Count):
        return "count"
    if isinstance(observation, Proportion) or link == "arcsine":
        return "share"
    if link == "logit":
        return "fraction"
    return "normal" if link == "identity" else "positive"


def _observation_parameters(model: AreaModel) -> list[str]:
    return [parameter.name for parameter in model._spec.observation.parameters]


def _of_counts(models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    """Describe rates r = c / E, of counts c over exposures E. If a model has a dispersion φ, a pilot fit estimates it.

    A count of mean μ has the variance μ + φ μ², of which (c + φ c²) / (1 + φ) is an unbiased estimate. For the rate,
    that is (r / E + φ r²) / (1 + φ).
    """
    counted = [model for model in models if _kind(model) == "count"]
    clumped = [model for model in counted if "dispersion" in _observation_parameters(model)]
    dispersion = pilot(_fullest(clumped), "dispersion_variance") if clumped else 0.0
    if clumped and len(clumped) < len(counted):
        warn(
            "A count's clumping and its area's own effect can hardly be told apart, so held-out data cannot choose "
            "between 'poisson' and 'negative_binomial'. The counts were split with the negative binomial's "
            f"dispersion_variance, {dispersion:.3g}, and the scores hold only if that is right. Choose the likelihood "
            "by whether events come in clumps, and validate models that share it."
        )
    spec = counted[0]._spec
    rate = spec.areas.direct
    exposure = _effective_sizes(spec)
    return ErrorModel(
        kind="count",
        layout=spec.linking.layout,
        direct=rate,
        variance=(rate / exposure + dispersion * rate**2) / (1 + dispersion),
        size=exposure,
        dispersion=dispersion,
        assumed=f"a dispersion_variance of {dispersion:.3g}" if clumped else "",
    )


def _of_shares(models: Sequence[AreaModel]) -> ErrorModel:
    """Describe shares p of m = n / deff effective trials, with the unbiased variance p (1 − p) / (m − 1).

    Design effects that some model smooths or pools are nearer the true ones, so that model's trials are used.
    """

    def preference(model: AreaModel) -> tuple[bool, ...]:
        return tuple(model._arguments.get(name) is not None for name in ("df", "deff_by", "deff"))

    of_shares = [model for model in models if _kind(model) == "share"]
    spec = max(of_shares, key=preference)._spec
    share = spec.areas.direct
    trials = _effective_sizes(spec)
    variance = share * (1 - share) / np.where(trials > _LEAST_TRIALS, trials - 1, np.nan)
    return ErrorModel(kind="share", layout=spec.linking.layout, direct=share, variance=variance, size=trials)


def _of_estimates(models: Sequence[AreaModel], kind: Kind) -> ErrorModel:
    """Describe estimates that come with their variances. If some model smooths those, its smoothed ones are used.

    A variance that is small by chance would add too little noise, and so reward the fit that trusts it.
    """
    spec = next(model._spec for model in models if _kind(model) == kind)
    smoothed = [model._spec.cells for model in models if isinstance(model._spec.observation, SmoothedGaussian)]
    direct = spec.areas.direct
    variance = smoothed[0].scale ** 2 * smoothed[0].variance if smoothed else spec.areas.direct_se**2
    return ErrorModel(
        kind=kind,
        layout=spec.linking.layout,
        direct=direct,
        variance=np.where(variance > 0, variance, np.nan),
        size=np.full(len(direct), np.nan),
        assumed="the smoothed variances" if smoothed else "",
    )


def _effective_sizes(spec: AreaSpec) -> Array:
    """Return each cell's exposure or effective trials.

    A model on the arcsine's scale has only variances. There, a share of m trials has the variance 1 / 4m.
    """
    if isinstance(spec.observation, Counted):
        return spec.observation.size
    arcsine_variance = spec.cells.scale**2 * spec.cells.variance
    return 0.25 / arcsine_variance


def _with_correlation(errors: ErrorModel, models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    """Take a stated correlation between periods, or else an estimated one.

    Independent parts of correlated errors would reward a fit for borrowing its other periods' errors.
    """
    given = [model._spec.observation.given_correlation for model in models]
    stated = [by_area for by_area in given if by_area is not None]
    estimating = [model for model in models if "sampling_correlation" in _observation_parameters(model)]
    if stated:
        correlation = stated[0][0]  # the first such model's, for its first area; all areas have the same
        assumed = "the stated sampling_correlation"
    elif estimating:
        model = _fullest(estimating)
        value = pilot(model, "sampling_correlation")
        correlation = model._spec.observation.correlation({"sampling_correlation": value}, errors.layout.slots)
        assumed = f"a sampling_correlation of {value:.2f}"
    else:
        return errors
    if errors.assumed:
        assumed = f"{errors.assumed} and {assumed}"
    return replace(errors, correlation=correlation, assumed=assumed)


def _fullest(models: Sequence[AreaModel]) -> AreaModel:
    """Return the model that leaves least to be mistaken for sampling error: that with most terms and effects."""

    def terms_and_effects(model: AreaModel) -> int:
        spec = model._spec
        return spec.cells.x.shape[1] + len(spec.linking.effects)

    return max(models, key=terms_and_effects)
