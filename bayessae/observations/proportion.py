"""Direct proportions, whose sampling variance θ (1 − θ) deff / n moves with the true one.

The normal likelihood with the identity link is the integrated model of Liu (2009): equations (13) and (14) of
Erciulescu, Franco and Lahiri, here censored and truncated so that y and θ stay within 0 and 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from bayessae.bayes.posterior import Posterior
from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS, Operations, tensors
from bayessae.numerics.links import IDENTITY, LINKS
from bayessae.numerics.marginals import Empirical
from bayessae.observations.base import TABLE_LEVEL, ObservedOutcome, Tables
from bayessae.observations.counted import Counted, determines_coefficients, normal_score
from bayessae.observations.design_effects import DesignEffects, effective_sizes
from bayessae.observations.families import LEAST_SHARE
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.known import on_arcsine_scale
from bayessae.observations.scaled import Scaled, interleaved, scaled_cells, stacked
from bayessae.observations.share_likelihoods import LIKELIHOODS
from bayessae.observations.share_variances import synthetic_variance, with_half_records
from bayessae.observations.survey import Survey
from bayessae.results.parts import Areas
from bayessae.results.quantity import SHARE, Quantity

_NO_FLAT = (
    "A flat prior gives no proper posterior with link='identity', or with too few areas whose estimate is neither 0 "
    "nor 1. Use prior='default'."
)


@dataclass(frozen=True)
class Proportion(Counted):
    """A share, with logit θ as the linear predictor. ``size`` is n / deff."""

    link_name: ClassVar[str] = "logit"
    surveys: tuple[Survey, ...] = field(compare=False)  # one for each outcome

    def theta(self, linear: Any, ops: Operations) -> Any:
        return ops.expit(linear)

    def off_bounds(self, theta: Array) -> Array:
        return np.clip(theta, LEAST_SHARE, 1 - LEAST_SHARE)

    def information(self, theta: Any, size: Any, dispersion: Any = 0) -> Any:
        return size * theta * (1 - theta)

    def empirical_link(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        share = with_half_records(y, size)
        return ops.log(share) - ops.log1p(-share), self.information(share, size)

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        return replace(super().joined(parts, names), surveys=tuple(part.surveys[0] for part in parts))

    def _synthetic_variances(self) -> list[Array]:
        """Return each outcome's `synthetic_variance`, shaped (rows,)."""
        sizes_by_outcome = self.size.reshape(-1, len(self.surveys)).T
        return [synthetic_variance(survey, size) for survey, size in zip(self.surveys, sizes_by_outcome, strict=True)]

    def linear_cells(self) -> Scaled:
        """Return the cells for the linear EBLUP: the proportions on their own scale, with synthetic variances."""
        by_outcome = [
            scaled_cells(survey, survey.direct, variance)
            for survey, variance in zip(self.surveys, self._synthetic_variances(), strict=True)
        ]
        return stacked(by_outcome, [survey.outcome for survey in self.surveys], common_scale=False)

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        return {"variances": lambda: self._variances_table(cells, areas, posterior)}

    def _variances_table(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> pd.DataFrame:
        """Tabulate p (1 − p) / size, with p the direct estimate, the synthetic one, and θ over any posterior."""
        y = cells.of_sampled(cells.direct)
        size = cells.of_sampled(self.size)
        synthetic = cells.of_sampled(interleaved(self._synthetic_variances(), len(cells.labels)))
        if posterior is None:
            smoothed = synthetic
            lower = np.full(len(y), np.nan)
            upper = np.full(len(y), np.nan)
        else:
            theta = posterior.areas["theta"]
            drawn = Empirical(cells.of_sampled(theta * (1 - theta)) / size)
            smoothed = drawn.estimate
            lower, upper = drawn.interval(TABLE_LEVEL)
        raw = y * (1 - y) / size
        columns = {"raw": raw, "function": synthetic, "smoothed": smoothed, "lower": lower, "upper": upper}
        return areas.frame(columns, only_sampled=True)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return {
            "noisier": "Look for outliers, or a deff that is too small.",
            "calmer": "Look for a deff that is too large, or an n that is too small.",
            "range": "Try fit('hb').",
        }

    def proper_when_flat(self, cells: Scaled) -> bool:
        """Say whether flat priors give a proper posterior. Estimates of 0 or 1 bound a logit on one side alone."""
        interior = (cells.direct > 0) & (cells.direct < 1)
        return self.link_name == "logit" and determines_coefficients(cells.x[interior])

    def refuse_flat(self, cells: Scaled) -> None:
        if not self.proper_when_flat(cells):
            raise InputError(_NO_FLAT)


class TruncatedProportion(Proportion):
    """A share that is its own linear predictor: θ ~ N(mean, sd²), truncated to (0, 1).

    Its working scale, on which it is sampled and integrated, is logit θ.
    """

    link_name: ClassVar[str] = "identity"

    def theta(self, linear: Any, ops: Operations) -> Any:
        return linear

    def information(self, theta: Any, size: Any, dispersion: Any = 0) -> Any:
        return size / (theta * (1 - theta))

    def empirical_link(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        share = with_half_records(y, size)
        return share, self.information(share, size)

    def approximate_posterior(
        self, mean: Any, sd: Any, y: Any, arguments: Sequence[Any], ops: Operations
    ) -> tuple[Any, Any]:
        """Approximate θ given y as N(c, v), and carry that to logit θ = log θ − log(1 − θ).

        If a distance d > 0 from a bound is N(c, v), then log d has its mode where d = (c + √(c² + 4 v)) / 2, and about
        the SD √(v / (v + d²)). The two distances move in opposite ways, so their SDs add up.
        """
        size, *_ = arguments
        estimate, precision = self.empirical_link(y, size, ops)
        prior_precision = sd**-2
        variance = 1 / (prior_precision + precision)
        centre = variance * (mean * prior_precision + precision * estimate)

        def modal_distance(mean_distance: Any) -> Any:
            return (mean_distance + ops.sqrt(mean_distance**2 + 4 * variance)) / 2

        def sd_of_log(distance: Any) -> Any:
            return ops.sqrt(variance / (variance + distance**2))

        from_zero = modal_distance(centre)
        from_one = modal_distance(1 - centre)
        return ops.log(from_zero / from_one), sd_of_log(from_zero) + sd_of_log(from_one)

    def _independent_cells(self, mean: Any, sd: Any, y: Any, size: Any, dims: str) -> Any:
        """Add θ itself. NUTS samples its logit, standardised by the approximate posterior."""
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        transform = Recentred(lambda mu, sigma: self.approximate_posterior(mu, sigma, y, [size], tensors()), logit=True)
        return pm.TruncatedNormal("sampled_theta", mean, sd, lower=0, upper=1, dims=dims, default_transform=transform)

    def typical(self, mean: Array, sd: Array) -> Array:
        """Keep the mean off the bounds, by a margin that is about sd where that is small, and never reaches ½."""
        margin = sd / (1 + 2 * sd)
        return self.off_bounds(np.clip(mean, margin, 1 - margin))

    def from_working_scale(self, working: Array) -> Array:
        return special.expit(working)

    def _log_prior(self, working: Array, mean: Array, sd: Array) -> Array:
        """The truncated normal's density, times the Jacobian dθ / d logit θ = θ (1 − θ)."""
        of_theta = super()._log_prior(special.expit(working), mean, sd) - _log_mass(mean, sd)
        return of_theta + special.log_expit(working) + special.log_expit(-working)

    def _prior_score(self, linear: Array, mean: Array, sd: Array) -> Array:
        """Work from the truncated normal's upper tail, after reflecting a mean above ½, so that nothing underflows."""
        sign = np.where(mean < 0.5, 1, -1)
        reflected_mean = np.minimum(mean, 1 - mean)
        reflected_theta = 0.5 + sign * (linear - 0.5)
        log_mass = _log_mass(mean, sd)

        def mass_above(value: Array | float) -> Array:
            """Return the normal's probability above ``value``, over that of (0, 1)."""
            return np.exp(special.log_ndtr((reflected_mean - value) / sd) - log_mass)

        return -sign * normal_score(mass_above(reflected_theta) - mass_above(1))

    def draw_from_prior(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        """Draw from the normal, and replace the values outside (0, 1) by inverting the truncated distribution."""
        from scipy import stats

        theta = rng.normal(mean, sd)
        outside = (theta <= 0) | (theta >= 1)
        mean = mean[outside]
        sd = np.broadcast_to(sd, theta.shape)[outside]
        theta[outside] = stats.truncnorm.ppf(rng.random(len(mean)), -mean / sd, (1 - mean) / sd, mean, sd)
        return theta


def _log_mass(mean: Array, sd: Array) -> Array:
    """Return the normal's log probability of (0, 1), log[Φ(m / sd) − Φ((m − 1) / sd)].

    That is the same for m = mean and m = 1 − mean, and the smaller loses fewer digits.
    """
    reflected_mean = np.minimum(mean, 1 - mean)
    log_above_zero = special.log_ndtr(reflected_mean / sd)
    log_above_one = special.log_ndtr((reflected_mean - 1) / sd)
    return log_above_zero + np.log(-np.expm1(log_above_one - log_above_zero))


def as_proportions(survey: Survey) -> Survey:
    """Read the outcome as shares, also from a file's percentages. Refuse values outside 0 to 1."""
    survey = survey.from_percent().as_shares()
    outside = (survey.direct < 0) | (survey.direct > 1)
    remedy = "Give proportions: divide percentages by 100, and counts by the sample size."
    survey.table.refuse(outside, survey.outcome, "is outside 0 to 1", remedy)
    return survey


def read_proportion(survey: Survey, effects: DesignEffects, likelihood: str, link: str) -> ObservedOutcome:
    """Give shares their effective sizes, likelihood and link. The ``survey`` has been through `as_proportions`."""
    choose("link", link, ("logit", "identity", "arcsine"))
    y = survey.direct
    effective = effective_sizes(survey, effects, shares=True)
    areas = survey.areas(sampling_variance=np.abs(y * (1 - y)) / effective.sizes)

    if link == "arcsine":
        if likelihood != "binomial":
            raise InputError("link='arcsine' is a normal approximation to the binomial. Leave out likelihood=.")
        return ObservedOutcome(
            survey=survey,
            cells=on_arcsine_scale(survey, effective.sizes, effective.warnings),
            areas=replace(areas, quantities=(Quantity(mean=True, lower=0, upper=1, scale=link),)),
            observation=Gaussian(details=effective.details),
        )

    choose("likelihood", likelihood, LIKELIHOODS)
    kind = Proportion if link == "logit" else TruncatedProportion
    link_title = "logit" if link == "logit" else "truncated identity"
    observation = kind(
        likelihood=LIKELIHOODS[likelihood],
        size=effective.sizes,
        surveys=(survey,),
        details={"Model": f"{likelihood} likelihood, {link_title} link", **effective.details},
    )
    linked, precision = observation.empirical_link(y, effective.sizes, ARRAYS)
    cells = scaled_cells(survey, linked, 1 / precision, LINKS.get(link, IDENTITY))
    return ObservedOutcome(
        survey=survey,
        cells=replace(cells, warnings=(*effective.warnings, *cells.warnings)),
        areas=replace(areas, quantities=(SHARE,)),
        observation=observation,
    )
