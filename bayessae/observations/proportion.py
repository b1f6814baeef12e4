"""Direct proportions, whose sampling variance moves with the true one."""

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
from bayessae.observations.base import ObservedOutcome, Tables
from bayessae.observations.counted import Counted
from bayessae.observations.design_effects import DesignEffects, effective_sizes
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.known import on_arcsine_scale
from bayessae.observations.scaled import Scaled, interleaved, scale, stacked
from bayessae.observations.share_likelihoods import LIKELIHOODS
from bayessae.observations.share_variances import synthetic_variance
from bayessae.observations.survey import Survey
from bayessae.results.parts import Areas
from bayessae.results.quantity import SHARE, Quantity

_NO_FLAT = (
    "A flat prior gives no proper posterior with link='identity', or with too few areas whose estimate is neither 0 "
    "nor 1. Use prior='default'."
)


@dataclass(frozen=True)
class Proportion(Counted):
    """``size`` is n / deff."""

    link_name: ClassVar[str] = "logit"
    surveys: tuple[Survey, ...] = field(compare=False)

    def theta(self, linear: Any, ops: Operations) -> Any:
        return ops.expit(linear)

    def inside(self, theta: Array) -> Array:
        return np.clip(theta, 1e-15, 1 - 1e-15)

    def information(self, theta: Any, *given: Any) -> Any:
        return given[0] * theta * (1 - theta)

    def stand_in(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        share = (size * y + 0.5) / (size + 1)
        return ops.log(share) - ops.log1p(-share), self.information(share, size)

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        return replace(super().joined(parts, names), surveys=tuple(part.surveys[0] for part in parts))

    def _synthetic(self) -> list[Array]:
        return list(map(synthetic_variance, self.surveys, self.size.reshape(-1, len(self.surveys)).T))

    def linear(self) -> Scaled:
        """Return the proportions on their own scale, with synthetic variances."""
        parts = [
            scale(one, one.direct, variance) for one, variance in zip(self.surveys, self._synthetic(), strict=True)
        ]
        return stacked(parts, [one.outcome for one in self.surveys], False)

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        def variances() -> pd.DataFrame:
            y, size, function = map(
                cells.seen, (cells.direct, self.size, interleaved(self._synthetic(), len(cells.labels)))
            )
            estimate, lower, upper = function, np.nan * y, np.nan * y
            if posterior is not None:
                theta = posterior.areas["theta"]
                variance = Empirical(cells.seen(theta * (1 - theta)) / size)
                estimate, (lower, upper) = variance.estimate, variance.interval(0.95)
            given = {"raw": y * (1 - y) / size, "function": function}
            return areas.frame(given | {"smoothed": estimate, "lower": lower, "upper": upper}, only_sampled=True)

        return {"variances": variances}

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return {
            "noisier": "Look for outliers, or a deff that is too small.",
            "calmer": "Look for a deff that is too large, or an n that is too small.",
            "range": "Try fit('hb').",
        }

    def proper_when_flat(self, cells: Scaled) -> bool:
        x = cells.x[(cells.direct > 0) & (cells.direct < 1)]
        return self.link_name == "logit" and len(x) >= x.shape[1] + 5 and np.linalg.matrix_rank(x) == x.shape[1]

    def refuse_flat(self, cells: Scaled) -> None:
        if not self.proper_when_flat(cells):
            raise InputError(_NO_FLAT)


class Truncated(Proportion):
    """The proportion itself is normal around the regression, but for being cut off at 0 and 1.

    It is sampled and integrated on the logit scale, to which `place` refers.
    """

    link_name: ClassVar[str] = "identity"

    def theta(self, linear: Any, ops: Operations) -> Any:
        return linear

    def information(self, theta: Any, *given: Any) -> Any:
        return given[0] / (theta * (1 - theta))

    def stand_in(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        share = (size * y + 0.5) / (size + 1)
        return share, self.information(share, size)

    def place(self, mean: Any, sd: Any, y: Any, given: Sequence[Any], ops: Operations) -> tuple[Any, Any]:
        value, precision = self.stand_in(y, given[0], ops)
        variance = 1 / (sd**-2 + precision)
        centre = variance * (mean * sd**-2 + precision * value)
        low, high = (
            (gap + ops.sqrt(gap**2 + 4 * variance)) / 2 for gap in (centre, 1 - centre)
        )  # modes in log distance
        return ops.log(low / high), ops.sqrt(variance / (variance + low**2)) + ops.sqrt(variance / (variance + high**2))

    def _one_by_one(self, mean: Any, sd: Any, y: Any, given: list[Any], dims: str) -> Any:
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        transform = Recentred(lambda mu, sigma: self.place(mu, sigma, y, given, tensors()), logit=True)
        return pm.TruncatedNormal("sampled_theta", mean, sd, lower=0, upper=1, dims=dims, default_transform=transform)

    def typical(self, mean: Array, sd: Array) -> Array:
        return self.inside(np.clip(mean, sd / (1 + 2 * sd), 1 - sd / (1 + 2 * sd)))

    def from_place(self, placed: Array) -> Array:
        return special.expit(placed)

    def _log_prior(self, placed: Array, mean: Array, sd: Array) -> Array:
        density = super()._log_prior(special.expit(placed), mean, sd) - _log_mass(mean, sd)
        return density + special.log_expit(placed) + special.log_expit(-placed)

    def _score(self, linear: Array, mean: Array, sd: Array) -> Array:
        sign, nearer, mass = np.where(mean < 0.5, 1, -1), np.minimum(mean, 1 - mean), _log_mass(mean, sd)
        own, end = (np.exp(special.log_ndtr((nearer - to) / sd) - mass) for to in (0.5 + sign * (linear - 0.5), 1))
        return -sign * special.ndtri(np.clip(own - end, 1e-300, 1 - 1e-16))

    def draw(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        from scipy import stats

        values = rng.normal(mean, sd)
        outside = (values <= 0) | (values >= 1)
        mean, sd = mean[outside], np.broadcast_to(sd, values.shape)[outside]
        values[outside] = stats.truncnorm.ppf(rng.random(len(mean)), -mean / sd, (1 - mean) / sd, mean, sd)
        return values


def _log_mass(mean: Array, sd: Array) -> Array:
    """Return the log of the normal's probability of (0, 1)."""
    nearer = np.minimum(mean, 1 - mean)
    upper = special.log_ndtr(nearer / sd)
    return upper + np.log(-np.expm1(special.log_ndtr((nearer - 1) / sd) - upper))


def as_proportions(survey: Survey) -> Survey:
    survey = survey.from_percent().as_shares()
    y, remedy = survey.direct, "Give proportions: divide percentages by 100, and counts by the sample size."
    survey.table.refuse((y < 0) | (y > 1), survey.outcome, "is outside 0 to 1", remedy)
    return survey


def read_proportion(survey: Survey, effects: DesignEffects, likelihood: str, link: str) -> ObservedOutcome:
    """The ``survey`` has been through `as_proportions`."""
    kind = Proportion if choose("link", link, ("logit", "identity", "arcsine")) == "logit" else Truncated
    y, (size, details, doubts) = survey.direct, effective_sizes(survey, effects, shares=True)
    areas = replace(survey.areas(np.abs(y * (1 - y)) / size), quantities=(SHARE,))
    if link == "arcsine":
        if likelihood != "binomial":
            raise InputError("link='arcsine' is a normal approximation to the binomial. Leave out likelihood=.")
        areas = replace(areas, quantities=(Quantity(True, 0, 1, link),))
        return ObservedOutcome(survey, on_arcsine_scale(survey, size, doubts), areas, Gaussian(details=details))
    form = f"{choose('likelihood', likelihood, LIKELIHOODS)} likelihood, {'truncated ' * (link != 'logit')}{link} link"
    observation = kind(LIKELIHOODS[likelihood], size, (survey,), details={"Model": form, **details})
    value, precision = observation.stand_in(y, size, ARRAYS)
    cells = scale(survey, value, 1 / precision, LINKS.get(link, IDENTITY))
    return ObservedOutcome(survey, replace(cells, warnings=(*doubts, *cells.warnings)), areas, observation)
