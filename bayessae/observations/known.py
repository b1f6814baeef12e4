"""Direct estimates whose sampling variances are taken as known, perhaps on a transformed scale."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayessae.errors import choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import IDENTITY, LINKS
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.scaled import Scaled, scale
from bayessae.observations.survey import SamplingErrors, Survey
from bayessae.results.quantity import Quantity

_FOR_SHARES = "For proportions, use AreaProportion, which needs the sample sizes and no variances."


def read_known(survey: Survey, errors: SamplingErrors, transform: str | None) -> ObservedOutcome:
    choose("transform", transform, (*LINKS, None))
    survey = survey.as_shares() if transform in ("logit", "arcsine") else survey
    if transform == "arcsine" and not np.isnan(survey.n).any():
        data, sampling_variance = _by_size(survey, errors)
    else:
        sampling_variance = survey.sampling_variance(errors)
        if transform is not None:
            _refuse_outside(survey, transform)
        _refuse_zeros(survey, sampling_variance, errors.column)
        link, y = LINKS.get(transform or "", IDENTITY), survey.direct
        data = scale(survey, link.forward(y), sampling_variance * link.slope(y) ** 2, link)
        data = replace(data, warnings=(*data.warnings, *_noisy_variances(survey, data.variance)))
    quantity = Quantity(True, *data.link.support, data.link.name)
    return ObservedOutcome(survey, data, replace(survey.areas(sampling_variance), quantities=(quantity,)), Gaussian())


def _refuse_outside(survey: Survey, transform: str) -> None:
    y, remedy = survey.direct, f"Divide percentages by 100. Estimates of 0 and 1 are data too. {_FOR_SHARES}"
    if transform == "log":
        remedy = f"Use no transform: leaving such areas out would raise the others' estimates. {_FOR_SHARES}"
        remedy += " For estimated counts, AreaCount with n= is log-linear too, and takes zeros."
    outside = (y <= 0) | ((y >= 1) & (transform != "log"))
    survey.table.refuse(outside, survey.outcome, f"is outside the range of the {transform} transform", remedy)


def _refuse_zeros(survey: Survey, variance: Array, name: str) -> None:
    unknown, y = survey.sampled & ~(variance > 0), survey.direct[survey.sampled]
    remedy = "Use SmoothedFayHerriot, or give it a smoothed variance, such as that model's table('variances') has."
    if y.min() >= 0 and y.max() <= 1 and np.isin(survey.direct[unknown], (0, 1)).any():
        remedy = f"{_FOR_SHARES} To stay with this model, give transform='arcsine' and n=, if the model takes them."
    survey.table.refuse(unknown, name, "is zero or missing", f"Such a direct estimate is not exact. {remedy}")


def _by_size(survey: Survey, errors: SamplingErrors) -> tuple[Scaled, Array]:
    """With sample sizes, the arcsine's variance is known. Also return the variances on the outcome's scale."""
    y, n = survey.direct, np.where(survey.sampled, survey.n, np.nan)
    remedy = "Give proportions: divide percentages by 100, and counts by the sample size."
    survey.table.refuse((y < 0) | (y > 1), survey.outcome, "is outside the range of the arcsine transform", remedy)
    given = y * (1 - y) / n if not errors.given else survey.sampling_variance(errors)
    known, doubts = (y > 0) & (y < 1) & (given > 0), []
    if known.any() and (deff := np.median((given * n)[known] / (y * (1 - y))[known])) > 1.25:
        doubts.append(
            f"The arcsine transform takes its variances from n, but the given sampling errors imply variances "
            f"{deff:.1f} times as large, so the intervals may be too narrow. Divide n by that, or use "
            "AreaProportion with link='arcsine' and deff=."
        )
    return on_arcsine_scale(survey, n, doubts), given


def on_arcsine_scale(survey: Survey, size: Array, doubts: list[str]) -> Scaled:
    """Transform proportions, whose variance is then 1 / (4 × effective ``size``), whatever their true values."""
    link, y, doubts = LINKS["arcsine"], survey.direct, list(doubts)
    data = scale(survey, link.forward(y), 0.25 / size, link)
    if (edges := int(np.isin(y, (0, 1)).sum())) > max(1, 0.1 * survey.sampled.sum()):
        doubts.append(
            f"{edges:,} of the {survey.sampled.sum():,} direct estimates are exactly 0 or 1. With so few cases the "
            "arcsine transform pulls the estimates towards those ends. Use AreaProportion with link='logit', which is "
            "made for such zeros."
        )
    return replace(data, warnings=(*data.warnings, *doubts))


def _noisy_variances(survey: Survey, variance: Array) -> list[str]:
    """Warn where many variances come from a few units, and scatter as much as such estimates do."""
    frame = survey.table.frame
    from_direct = {"df", "deff", "se", "variance"} <= set(frame.columns) and frame["df"].dtype.kind in "iuf"
    df = frame["df"].to_numpy(float, na_value=np.nan) if from_direct else survey.n - 1
    few = survey.sampled & (df >= 1) & (df <= 7)
    if few.sum() < max(8, survey.sampled.sum() / 4):
        return []
    logs = np.log(variance[few]) - special.digamma(df[few] / 2) + np.log(df[few] / 2)
    sizes = np.column_stack([np.ones(few.sum()), np.log(df[few] + 1)])
    scatter = np.var(logs - sizes @ np.linalg.lstsq(sizes, logs)[0], ddof=2)
    doubt = (
        f"In {few.sum():,} areas the sampling variance seems to be estimated from 8 sampling units or fewer, and is "
        "taken as known. Where it is small by chance, the interval is too narrow. Use SmoothedFayHerriot, or give this "
        "model the smoothed variances in that one's table('variances')."
    )
    return [doubt] * bool(scatter > 0.5 * special.polygamma(1, df[few] / 2).mean() and np.ptp(logs) > np.log(15))
