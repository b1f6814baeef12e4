"""Warnings where the table contradicts what an area-level model assumes, in ways that its fit would not show."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayessae.effects.base import Layout
from bayessae.effects.reliability import CLEAR_Z, clustered_with_gaps, lasting_covariates
from bayessae.engines.area.area_spec import AreaForm
from bayessae.errors import listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.separation import separation
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.scaled import Scaled

# These limits are judgements.
_NOTABLE_BIAS = 0.25  # of a typical estimate's standard error
_LEAST_CASES = 3.0  # expected in a cell, for its share or rate to be roughly normal
_TOO_STEADY = 0.7  # of the variance of a change that sampling alone would give
_NOTABLE_TERM = 0.1  # of the largest term's part in a separating direction, for a term to be named

# Values of the scaled A, for a rough estimate. The scaled residuals have a variance of at most 1.
_AREA_VARIANCE_GRID = np.geomspace(1e-3, 2, 12)
# Successive differences are correlated by −½, so a sum of their squares has 1 + 2 (½)² times the variance of χ².
_DIFFERENCES_PER_DF = 1.5

_SINGULAR = 1e-3  # the least eigenvalue of a correlation matrix. This and the next are judgements.
_MANY_SINGULAR = 0.25  # of the sampled areas
_ONE_READING = (
    "Repeat one reading in all of an area's periods: their mean, with that mean's variance. If the covariate really "
    "changes, fit each period alone."
)


def contradictions(form: AreaForm, outcomes: Sequence[ObservedOutcome]) -> list[str]:
    """Return a warning for each assumption that the data of the ``outcomes`` clearly break."""
    observation = form.observation
    layout = form.linking.layout
    errors_persist = isinstance(observation, Gaussian) and observation.persist
    independent_errors = not errors_persist and observation.given_correlation is None
    warnings = []
    for outcome in outcomes:
        if outcome.survey.shortage:
            continue
        if observation.normal:
            warnings += _variances_follow_estimates(outcome, layout)
        else:
            warnings += _separated_areas(outcome)
        if independent_errors and len(layout.steps) > 1:
            warnings += _steady_series(outcome, layout, observation.normal)
    noisy = form.linking.noisy
    if noisy is not None and not noisy.by_area:
        warnings += lasting_covariates(layout, form.linking.effects, noisy.readings, noisy.errors, _ONE_READING)
    if noisy is not None:
        warnings += clustered_with_gaps(layout, form.linking.effects, noisy.readings, noisy.source)
    if noisy is not None and noisy.shares_sampling_error:
        warnings += _singular_errors(noisy.error_correlation[outcomes[0].cells.sampled])
    return warnings


def _singular_errors(correlation: Array) -> list[str]:
    """Warn if many of the sampled areas' errors have a singular ``correlation`` matrix, as tiny samples give."""
    singular = np.linalg.eigvalsh(correlation)[:, 0] < _SINGULAR
    if singular.mean() < _MANY_SINGULAR:
        return []
    return [
        f"In {singular.sum():,} areas the errors of the direct estimate and the covariates are perfectly correlated, "
        "as they seem to be in a sample of two or three units. That is taken as known, so the intervals may be too "
        "narrow. Pool the variances and covariances over the areas, as one matrix divided by each sample size."
    ]


def _variances_follow_estimates(outcome: ObservedOutcome, layout: Layout) -> list[str]:
    """Test whether shrinkage moves the estimates one way, as it does if high estimates have the large variances.

    The mean move is −Σ B_i r_i / m, for shrinkages B_i = D_i / (A + D_i) and GLS residuals r. If the D_i are
    independent of the errors, it has the mean zero and the variance c'(V − X (X'V⁻¹X)⁻¹ X') c, with c = B / m. Periods
    of one area may all be alike, so they count as one.
    """
    cells = outcome.cells
    regression = cells.regression
    x = regression.x
    y = regression.y
    area_variance = _area_variance(cells)
    total_variance = area_variance + regression.sampling_variance
    gls = regression.at(area_variance)
    residuals = y - x @ gls.coefficients[0]
    shrinkage = regression.sampling_variance / total_variance

    contrast = shrinkage / len(y)
    move = -contrast @ residuals
    move_variance = contrast**2 @ total_variance - gls.prediction_variance((contrast @ x)[None])[0, 0]
    rows_per_area = len(y) / len(np.unique(layout.area[cells.sampled]))
    is_clear = move**2 > CLEAR_Z**2 * rows_per_area * move_variance

    # The root of the mean of g1 + var(x'β̂).
    typical_se = np.sqrt(np.mean(area_variance * shrinkage) + gls.prediction_variance(x).mean())
    if not (is_clear and abs(move) > _NOTABLE_BIAS * typical_se):
        return []
    noisier = "high" if move < 0 else "low"
    bias = "low" if move < 0 else "high"
    return [
        f"The {noisier} direct estimates of {outcome.survey.outcome!r} have the larger sampling variances, so they get "
        f"less weight, and the estimates are too {bias} by about {abs(move) / typical_se:.1f} standard errors on "
        "average. For shares use AreaProportion, and for amounts try transform='log'. Or give variances that depend "
        "on the sample size alone."
    ]


def _area_variance(cells: Scaled) -> float:
    """Solve Σ r_i² / (A + D_i) = m − p roughly for A, by interpolation in log A (Fay and Herriot, 1979)."""
    areas, terms = cells.regression.x.shape
    excess = cells.regression.at(_AREA_VARIANCE_GRID).quadratic - (areas - terms)  # falls as A grows
    return float(np.exp(np.interp(0, -excess, np.log(_AREA_VARIANCE_GRID))))


def _separated_areas(outcome: ObservedOutcome) -> list[str]:
    """Name the areas without cases that the formula sets apart. The likelihood then bounds their value on one side."""
    cells = outcome.cells
    direct = cells.of_sampled(cells.direct)
    is_share = outcome.areas.quantities[0].upper == 1
    separated = separation(cells.x[cells.sampled], at_lower=direct == 0, at_upper=(direct == 1) & is_share)
    if separated is None:
        return []
    # The SD over the areas of what each term adds to the separating direction.
    sizes = np.abs(cells.to_terms @ separated.direction) * cells.design.std(axis=0)
    terms = [repr(term) for term, size in zip(cells.terms, sizes, strict=True) if size >= _NOTABLE_TERM * sizes.max()]
    areas = naming("area", cells.labels[cells.sampled][separated.rows])
    extreme = "no case, or nothing else" if is_share else "no case"
    return [
        f"The formula separates {areas}, where {outcome.survey.outcome!r} has {extreme}, from the rest by "
        f"{listing(terms)}. Their estimates then rest on the prior, and their intervals are too narrow. Merge that "
        "category with another, or drop the term."
    ]


def _steady_series(outcome: ObservedOutcome, layout: Layout, normal: bool) -> list[str]:
    """Test whether successive direct estimates differ by less than independent sampling errors would make them.

    With independent errors, (y_t − y_t−1)² / (D_t + D_t−1) has a mean of one or more, whatever the true series. Its
    mean over the pairs is referred to the lower tail of χ²(df) / df.
    """
    cells = outcome.cells
    same_area = np.diff(layout.area) == 0
    usable = cells.sampled[1:] & cells.sampled[:-1] & same_area
    if not normal:
        cases = cells.precision / cells.scale**2  # The information on a log or logit is about the number of cases.
        usable &= cases[1:] + cases[:-1] > 2 * _LEAST_CASES
    if not usable.any():
        return []
    squared_changes = np.diff(cells.y) ** 2 / (cells.variance[1:] + cells.variance[:-1])
    ratio = np.mean(squared_changes[usable])
    df = usable.sum() / _DIFFERENCES_PER_DF
    p_value = special.chdtr(df, df * ratio)
    if ratio > _TOO_STEADY or p_value > special.ndtr(-CLEAR_Z):
        return []
    return [
        f"From one period to the next, {outcome.survey.outcome!r} changes by only {np.sqrt(ratio):.0%} of what "
        "independent sampling errors would give. The periods seem to share their samples, as in a panel or in "
        "multi-year averages, so the intervals are too narrow. Use periods that do not overlap, or TemporalFayHerriot "
        "with sampling_correlation=. From three periods on, FayHerriot and link='arcsine' estimate it."
    ]
