"""Direct estimates whose sampling variances are taken as known, perhaps on a transformed scale."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayessae.errors import choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import IDENTITY, LINKS
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.moderation import unbiased_logs
from bayessae.observations.scaled import Scaled, scaled_cells
from bayessae.observations.survey import SamplingErrors, Survey
from bayessae.results.quantity import Quantity

# The limits of the warnings, which are all judgements.
_NOTABLE_DEFF = 1.25  # implied by the given sampling errors, which the arcsine ignores
_MANY_EDGES = 0.1  # the share of the direct estimates that may be exactly 0 or 1, under the arcsine
_FEW_DF = 7  # of a variance that is too noisy to be taken as known
_LEAST_NOISY_AREAS = 8
_LEAST_NOISY_SHARE = 0.25  # of the sampled areas
_LEAST_SCATTER = 0.5  # of what estimated log variances would have
_LEAST_RANGE = 15  # the ratio of the largest of those variances to the smallest

_FOR_SHARES = "For proportions, use AreaProportion, which needs the sample sizes and no variances."


def read_known(survey: Survey, errors: SamplingErrors, transform: str | None) -> ObservedOutcome:
    """Read normal direct estimates with known variances, and take them to the scale of any ``transform``."""
    choose("transform", transform, (*LINKS, None))
    if transform in ("logit", "arcsine"):
        survey = survey.as_shares()
    has_sizes = not np.isnan(survey.n).any()
    if transform == "arcsine" and has_sizes:
        cells, sampling_variance = _arcsine_by_size(survey, errors)
    else:
        cells, sampling_variance = _by_delta_method(survey, errors, transform)
    lower, upper = cells.link.support
    quantity = Quantity(mean=True, lower=lower, upper=upper, scale=cells.link.name)
    areas = replace(survey.areas(sampling_variance), quantities=(quantity,))
    return ObservedOutcome(survey=survey, cells=cells, areas=areas, observation=Gaussian())


def _by_delta_method(survey: Survey, errors: SamplingErrors, transform: str | None) -> tuple[Scaled, Array]:
    """Return the cells of g(y), with the variances D g'(y)², and also D. Without a ``transform``, g is the identity."""
    sampling_variance = survey.sampling_variance(errors)
    link = IDENTITY
    if transform is not None:
        _refuse_outside(survey, transform)
        link = LINKS[transform]
    _refuse_zeros(survey, sampling_variance, errors.column)
    y = survey.direct
    cells = scaled_cells(survey, link.forward(y), sampling_variance * link.derivative(y) ** 2, link)
    warnings = (*cells.warnings, *_noisy_variances(survey, cells.variance))
    return replace(cells, warnings=warnings), sampling_variance


def _refuse_outside(survey: Survey, transform: str) -> None:
    """Refuse direct estimates at which the transform, or its derivative, is not finite."""
    y = survey.direct
    if transform == "log":
        outside = y <= 0
        remedy = (
            f"Use no transform: leaving such areas out would raise the others' estimates. {_FOR_SHARES} For estimated "
            "counts, AreaCount with n= is log-linear too, and takes zeros."
        )
    else:
        outside = (y <= 0) | (y >= 1)
        remedy = f"Divide percentages by 100. Estimates of 0 and 1 are data too. {_FOR_SHARES}"
    survey.table.refuse(outside, survey.outcome, f"is outside the range of the {transform} transform", remedy)


def _refuse_zeros(survey: Survey, variance: Array, column: str) -> None:
    """Refuse a sampling variance that is zero or missing, with a remedy for shares if they seem to be the cause."""
    unknown = survey.sampled & ~(variance > 0)
    y = survey.direct[survey.sampled]
    look_like_shares = y.min() >= 0 and y.max() <= 1
    if look_like_shares and np.isin(survey.direct[unknown], (0, 1)).any():
        remedy = f"{_FOR_SHARES} To stay with this model, give transform='arcsine' and n=, if the model takes them."
    else:
        remedy = "Use SmoothedFayHerriot, or give it a smoothed variance, such as that model's table('variances') has."
    survey.table.refuse(unknown, column, "is zero or missing", f"Such a direct estimate is not exact. {remedy}")


def _arcsine_by_size(survey: Survey, errors: SamplingErrors) -> tuple[Scaled, Array]:
    """Return the cells of arcsin √y, whose variances follow from n. Also return those on the outcome's scale.

    The latter are the given ones, or else y (1 − y) / n. They are only shown, and compared with n.
    """
    y = survey.direct
    n = np.where(survey.sampled, survey.n, np.nan)
    remedy = "Give proportions: divide percentages by 100, and counts by the sample size."
    survey.table.refuse((y < 0) | (y > 1), survey.outcome, "is outside the range of the arcsine transform", remedy)
    sampling_variance = survey.sampling_variance(errors) if errors.given else y * (1 - y) / n

    warnings = []
    comparable = (y > 0) & (y < 1) & (sampling_variance > 0)
    if comparable.any():
        deff = np.median((sampling_variance * n)[comparable] / (y * (1 - y))[comparable])
        if deff > _NOTABLE_DEFF:
            warnings.append(
                f"The arcsine transform takes its variances from n, but the given sampling errors imply variances "
                f"{deff:.1f} times as large, so the intervals may be too narrow. Divide n by that, or use "
                "AreaProportion with link='arcsine' and deff=."
            )
    return on_arcsine_scale(survey, n, warnings), sampling_variance


def on_arcsine_scale(survey: Survey, size: Array, warnings: list[str]) -> Scaled:
    """Return the cells of arcsin √y, which has about the variance 1 / (4 × effective ``size``), whatever θ is."""
    link = LINKS["arcsine"]
    cells = scaled_cells(survey, link.forward(survey.direct), 0.25 / size, link)
    warnings = [*cells.warnings, *warnings]
    at_edges = int(np.isin(survey.direct, (0, 1)).sum())
    if at_edges > max(1, _MANY_EDGES * survey.sampled.sum()):
        warnings.append(
            f"{at_edges:,} of the {survey.sampled.sum():,} direct estimates are exactly 0 or 1. With so few cases the "
            "arcsine transform biases the estimates towards those ends. Use AreaProportion with link='logit', which is "
            "made for such zeros."
        )
    return replace(cells, warnings=tuple(warnings))


def _degrees_of_freedom(survey: Survey) -> Array:
    """Return those of the variances: the column ``df`` of a table that `direct` made, or else n − 1.

    In its table of several outcomes, each one's columns begin with its name.
    """
    frame = survey.table.frame
    for prefix in (f"{survey.outcome}_", ""):
        made_by_direct = all(prefix + name in frame.columns for name in ("df", "deff", "se", "variance"))
        if made_by_direct and frame[f"{prefix}df"].dtype.kind in "iuf":
            return frame[f"{prefix}df"].to_numpy(float, na_value=np.nan)
    return survey.n - 1


def _noisy_variances(survey: Survey, variance: Array) -> list[str]:
    """Warn where many variances come from a few sampling units, and scatter as much as such estimates do.

    The log of an estimated variance has the variance ψ'(df / 2). The scatter is measured around a line in log(df + 1),
    so smoothed variances pass.
    """
    df = _degrees_of_freedom(survey)
    few = survey.sampled & (df >= 1) & (df <= _FEW_DF)
    if few.sum() < max(_LEAST_NOISY_AREAS, _LEAST_NOISY_SHARE * survey.sampled.sum()):
        return []
    logs = unbiased_logs(variance[few], df[few])
    design = np.column_stack([np.ones(few.sum()), np.log(df[few] + 1)])
    scatter = np.var(logs - design @ np.linalg.lstsq(design, logs)[0], ddof=2)
    expected_scatter = special.polygamma(1, df[few] / 2).mean()
    if not (scatter > _LEAST_SCATTER * expected_scatter and np.ptp(logs) > np.log(_LEAST_RANGE)):
        return []
    has_covariances = any(str(name).endswith("_cov") for name in survey.table.frame.columns)
    pooling = " With covariance=, pool the variances and covariances alike over the areas instead."
    return [
        f"In {few.sum():,} areas the sampling variance seems to be estimated from {_FEW_DF + 1} sampling units or "
        "fewer, and is taken as known. Where it is small by chance, the interval is too narrow. Use "
        "SmoothedFayHerriot, or give this model the smoothed variances in that one's table('variances')."
        + (pooling if has_covariances else "")
    ]
