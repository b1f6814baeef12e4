"""Warnings where the table contradicts what an area-level model assumes, in ways that its fit would not show."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayessae.effects.base import Layout
from bayessae.effects.reliability import CLEAR_Z, lasting_covariates
from bayessae.engines.area.area_spec import AreaForm
from bayessae.errors import listing, naming
from bayessae.numerics.separation import separation
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.scaled import Scaled

_NOTABLE_BIAS = 0.25  # of a typical estimate's standard error
_LEAST_CASES = 3.0  # expected in a cell, for its share or rate to be roughly normal
_TOO_STEADY = 0.7  # of the variance of a change that sampling alone would give


def contradictions(form: AreaForm, readings: Sequence[ObservedOutcome]) -> list[str]:
    """Return a warning for each assumption that the ``readings`` of the outcomes clearly break."""
    observation, layout = form.observation, form.linking.layout
    errors_persist = isinstance(observation, Gaussian) and observation.persist
    independent_errors = not errors_persist and observation.given_correlation is None
    found = []
    for reading in readings:
        if reading.survey.shortage:
            continue
        if observation.normal:
            found += _variances_follow_estimates(reading, layout)
        else:
            found += _separated_areas(reading)
        if independent_errors and len(layout.steps) > 1:
            found += _steady_series(reading, layout, observation.normal)
    noisy = form.linking.noisy
    if noisy is not None and not noisy.by_area:
        found += lasting_covariates(layout, form.linking.effects, noisy.readings, noisy.errors, _ONE_READING)
    return found


def _variances_follow_estimates(reading: ObservedOutcome, layout: Layout) -> list[str]:
    """Test whether shrinkage moves the estimates one way, as it does if high estimates have the large variances.

    The mean move is −Σ B_i r_i / m, for shrinkages B_i = D_i / (A + D_i) and GLS residuals r. If the D_i are
    independent of the errors, it has the mean zero and the variance c'(V − X (X'V⁻¹X)⁻¹ X') c, with c = B / m. Periods
    of one area may all be alike, so they count as one.
    """
    cells, regression = reading.cells, reading.cells.regression
    x, y, sampling_variance = regression.x, regression.y, regression.sampling_variance
    area_variance = _area_variance(cells)
    total = area_variance + sampling_variance
    gls = regression.at(area_variance)
    residuals = y - x @ gls.coefficients[0]
    shrinkage = sampling_variance / total
    contrast = shrinkage / len(y)
    move = -contrast @ residuals
    move_variance = contrast**2 @ total - gls.prediction_variance((contrast @ x)[None])[0, 0]
    rows_per_area = len(y) / len(np.unique(layout.area[cells.sampled]))
    typical_se = np.sqrt(np.mean(area_variance * shrinkage) + gls.prediction_variance(x).mean())
    is_clear = move**2 > CLEAR_Z**2 * rows_per_area * move_variance
    if not (is_clear and abs(move) > _NOTABLE_BIAS * typical_se):
        return []
    high, low = ("high", "low") if move < 0 else ("low", "high")
    return [
        f"The {high} direct estimates of {reading.survey.outcome!r} have the larger sampling variances, so they get "
        f"less weight, and the estimates are too {low} by about {abs(move) / typical_se:.1f} standard errors on "
        "average. For shares use AreaProportion, and for amounts try transform='log'. Or give variances that depend "
        "on the sample size alone."
    ]


def _area_variance(cells: Scaled) -> float:
    """Solve Σ r_i² / (A + D_i) = m − p roughly for A, on a grid (Fay and Herriot, 1979)."""
    regression = cells.regression
    grid = np.geomspace(1e-3, 2, 12)
    excess = regression.at(grid).quadratic - (len(regression.y) - regression.x.shape[1])
    return float(np.exp(np.interp(0, -excess, np.log(grid))))


def _separated_areas(reading: ObservedOutcome) -> list[str]:
    """Name the areas without cases that the formula sets apart. The likelihood then bounds their value on one side."""
    cells = reading.cells
    direct = cells.seen(cells.direct)
    is_share = reading.areas.quantities[0].upper == 1
    found = separation(cells.x[cells.sampled], at_lower=direct == 0, at_upper=(direct == 1) & is_share)
    if found is None:
        return []
    sizes = np.abs(cells.to_terms @ found.direction) * cells.design.std(axis=0)
    terms = [repr(term) for term, size in zip(cells.terms, sizes, strict=True) if size >= 0.1 * sizes.max()]
    return [
        f"The formula separates {naming('area', cells.labels[cells.sampled][found.rows])}, where "
        f"{reading.survey.outcome!r} has no case{', or nothing else' if is_share else ''}, from the rest by "
        f"{listing(terms)}. Their estimates then rest on the prior, and their intervals are too narrow. Merge that "
        "category with another, or drop the term."
    ]


def _steady_series(reading: ObservedOutcome, layout: Layout, normal: bool) -> list[str]:
    """Test whether successive direct estimates differ by less than independent sampling errors would make them.

    With independent errors, (y_t − y_t−1)² / (D_t + D_t−1) has a mean of one or more, whatever the true series.
    """
    cells = reading.cells
    usable = cells.sampled[1:] & cells.sampled[:-1] & (np.diff(layout.area) == 0)
    if not normal:
        information = cells.precision / cells.scale**2
        usable &= information[1:] + information[:-1] > 2 * _LEAST_CASES
    if not usable.any():
        return []
    ratio = np.mean((np.diff(cells.y) ** 2 / (cells.variance[1:] + cells.variance[:-1]))[usable])
    df = usable.sum() / 1.5  # Successive differences are correlated by −½.
    if ratio > _TOO_STEADY or special.chdtr(df, df * ratio) > special.ndtr(-CLEAR_Z):
        return []
    return [
        f"From one period to the next, {reading.survey.outcome!r} changes by only {np.sqrt(ratio):.0%} of what "
        "independent sampling errors would give. The periods seem to share their samples, as in a panel or in "
        "multi-year averages, so the intervals are too narrow. Use periods that do not overlap, or TemporalFayHerriot "
        "with sampling_correlation=. From three periods on, FayHerriot and link='arcsine' estimate it."
    ]


_ONE_READING = (
    "Repeat one reading in all of an area's periods: their mean, with that mean's variance. If the covariate really "
    "changes, fit each period alone."
)
