"""What the area-level models say of the direct estimates' sampling errors.

The errors belong to the survey, not to a model. So what any one model knows of them is used for all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayessae.area.assembly import AreaModel
from bayessae.effects.base import Layout
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array
from bayessae.observations.count import Count
from bayessae.observations.counted import Counted
from bayessae.observations.proportion import Proportion
from bayessae.observations.smoothed import Smoothed

type Kind = Literal["count", "share", "fraction", "positive", "normal"]
"""A share may be 0 or 1, and a fraction may not."""

type Pilot = Callable[[AreaModel, str], float]
"""Fits a model to the whole of its data, and returns the estimate of the named parameter."""

_STRICTEST_FIRST: tuple[Kind, ...] = ("count", "fraction", "share", "positive", "normal")
_LEAST_TRIALS = 1.5  # Fewer round to one trial, which cannot be split.


@dataclass(frozen=True)
class ErrorModel:
    """The arrays run over the cells of the ``layout``, in the working order."""

    kind: Kind
    layout: Layout
    direct: Array
    variance: Array  # an estimate of the sampling variance; NaN for a cell that cannot be split
    size: Array  # the exposure of a count, or the effective trials of a share
    dispersion: float = 0.0  # φ: a count with the mean μ has the variance μ + φ μ²
    correlation: Array | None = None  # between an area's slots
    assumed: str = ""  # for the verdict


def read_errors(models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    for model in models:
        _refuse_unsplittable(model)
    kind = min(map(_kind, models), key=_STRICTEST_FIRST.index)
    if kind == "count":
        return _of_counts(models, pilot)
    errors = _of_shares(models) if kind == "share" else _of_estimates(models, kind)
    return _with_correlation(errors, models, pilot)


def _refuse_unsplittable(model: AreaModel) -> None:
    if model._arguments.get("covariance"):
        raise InputError(
            "validate cannot split outcomes whose sampling errors are correlated with each other. Leave out "
            "covariance=, or compare such fits by their criteria()."
        )
    if data := model._unsplittable():
        raise InputError(f"validate cannot split {data}. Compare such fits by their criteria().")


def _kind(model: AreaModel) -> Kind:
    observation, link = model._statement.observation, model._statement.cells.link.name
    if isinstance(observation, Count):
        return "count"
    if isinstance(observation, Proportion) or link == "arcsine":
        return "share"
    if link == "logit":
        return "fraction"
    return "normal" if link == "identity" else "positive"


def _parameters(model: AreaModel) -> list[str]:
    return [parameter.name for parameter in model._statement.observation.parameters]


def _of_counts(models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    """A count c has the variance μ + φ μ², of which (c + φ c²) / (1 + φ) is an unbiased estimate."""
    counted = [model for model in models if _kind(model) == "count"]
    clumped = [model for model in counted if "dispersion" in _parameters(model)]
    dispersion = pilot(_fullest(clumped), "dispersion_variance") if clumped else 0.0
    if clumped and len(clumped) < len(counted):
        warn(
            "A count's clumping and its area's own effect can hardly be told apart, so held-out data cannot choose "
            "between 'poisson' and 'negative_binomial'. The counts were split with the negative binomial's "
            f"dispersion_variance, {dispersion:.3g}, and the scores hold only if that is right. Choose the likelihood "
            "by whether events come in clumps, and validate models that share it."
        )
    statement = counted[0]._statement
    rate, exposure = statement.areas.direct, _effective_sizes(statement)
    variance = (rate / exposure + dispersion * rate**2) / (1 + dispersion)
    assumed = f"a dispersion_variance of {dispersion:.3g}" if clumped else ""
    return ErrorModel("count", statement.linking.layout, rate, variance, exposure, dispersion, assumed=assumed)


def _of_shares(models: Sequence[AreaModel]) -> ErrorModel:
    """The trials are n / deff. Design effects that some model smooths or pools are nearer the true ones."""

    def detail(model: AreaModel) -> tuple[bool, ...]:
        return tuple(model._arguments.get(name) is not None for name in ("df", "deff_by", "deff"))

    statement = max((model for model in models if _kind(model) == "share"), key=detail)._statement
    share, trials = statement.areas.direct, _effective_sizes(statement)
    variance = share * (1 - share) / np.where(trials > _LEAST_TRIALS, trials - 1, np.nan)
    return ErrorModel("share", statement.linking.layout, share, variance, trials)


def _of_estimates(models: Sequence[AreaModel], kind: Kind) -> ErrorModel:
    """Smoothed variances are preferred.

    A variance that is small by chance would add too little noise, and so reward the fit that trusts it.
    """
    statements = [model._statement for model in models]
    smoothed = [one.cells for one in statements if isinstance(one.observation, Smoothed)]
    statement = next(model._statement for model in models if _kind(model) == kind)
    direct = statement.areas.direct
    variance = smoothed[0].scale ** 2 * smoothed[0].variance if smoothed else statement.areas.direct_se**2
    return ErrorModel(
        kind=kind,
        layout=statement.linking.layout,
        direct=direct,
        variance=np.where(variance > 0, variance, np.nan),
        size=np.full(len(direct), np.nan),
        assumed="the smoothed variances" if smoothed else "",
    )


def _effective_sizes(statement: AreaSpec) -> Array:
    """On the arcsine's scale, a share of m trials has the variance 1 / 4m."""
    if isinstance(statement.observation, Counted):
        return statement.observation.size
    return 0.25 / (statement.cells.scale**2 * statement.cells.variance)


def _with_correlation(errors: ErrorModel, models: Sequence[AreaModel], pilot: Pilot) -> ErrorModel:
    """Take a stated correlation between periods, or else an estimated one.

    Independent parts of correlated errors would reward a fit for borrowing its other periods' errors.
    """
    stated = [matrix for model in models if (matrix := model._statement.observation.given_correlation) is not None]
    estimating = [model for model in models if "sampling_correlation" in _parameters(model)]
    if stated:
        correlation, words = stated[0][0], "the stated sampling_correlation"
    elif estimating:
        model = _fullest(estimating)
        value = pilot(model, "sampling_correlation")
        correlation = model._statement.observation.correlation({"sampling_correlation": value}, errors.layout.slots)
        words = f"a sampling_correlation of {value:.2f}"
    else:
        return errors
    return replace(errors, correlation=correlation, assumed=" and ".join(filter(None, [errors.assumed, words])))


def _fullest(models: Sequence[AreaModel]) -> AreaModel:
    """Return the model that leaves least to be mistaken for sampling error: that with most terms and effects."""
    return max(models, key=lambda model: model._statement.cells.x.shape[1] + len(model._statement.linking.effects))
