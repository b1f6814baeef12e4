"""Adjust a fit so that its estimates add up to published figures, and perhaps have the true values' spread."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessae.errors import InputError, choose, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Empirical, Marginals, clipped
from bayessae.results.parts import Areas, Estimation
from bayessae.results.targets import Column, Figures, Groups, read_groups, read_targets

METHODS = ("difference", "ratio", "uncertainty", "constrained")


@dataclass(frozen=True)
class Adjustment:
    """Moves estimates or draws onto the ``targets``. Areas that are known without error stay, as do groups at NaN."""

    groups: Groups
    targets: Array
    method: str
    se: Array

    @property
    def free(self) -> Array:
        return (self.se != 0) & ~np.isnan(self.targets)[self.groups.codes]

    def __call__(self, values: Array) -> Array:
        groups = self.groups
        direction = {"ratio": values, "uncertainty": groups.weights * self.se**2}.get(self.method, 1.0)
        direction = np.where(self.free, direction, 0)
        reach, gap = groups.means(direction), np.nan_to_num(self.targets - groups.means(values))
        return values + direction * (gap / np.where(reach == 0, np.inf, reach))[..., groups.codes]

    def stretched(self, values: Array, variance: Array) -> Array:
        """Scale the free areas about their mean, until each group has this weighted ``variance``."""
        groups, codes = self.groups, self.groups.codes
        centre = (groups.means(values * self.free) / np.maximum(groups.means(self.free * 1.0), 1e-300))[codes]
        own = groups.means((self.free * (values - centre)) ** 2)
        flat = own <= 1e-20 * variance
        if (flat & (groups.sums(self.free * 1.0) > 1)).any():
            raise InputError("spread=True cannot stretch estimates that are all alike. Use fit('hb').")
        factor = np.sqrt(np.maximum(1 + (variance - _variance(groups, values)) / np.where(flat, np.inf, own), 0))
        return np.where(self.free, centre + factor[codes] * (values - centre), values)


def benchmark(
    areas: Areas,
    fit: Estimation,
    mean: Figures | None,
    total: Figures | None,
    weights: Column,
    by: Column,
    method: str,
    spread: bool,
) -> tuple[Estimation, list[str]]:
    """Return the adjusted result, and the warnings that adjusting added."""
    groups, old = read_groups(areas, by, weights), fit.theta
    figures, name = (total, "total") if mean is None else (mean, "mean")
    if (mean is not None and total is not None) or (figures is None and not spread):
        raise InputError("Give the published figure as either mean= or total=.")
    targets = groups.means(old.estimate)
    if figures is not None:
        optional = areas.labels.names[1] if isinstance(areas.labels, pd.MultiIndex) else None
        targets = read_targets(groups, figures, name, optional) / (groups.sizes if name == "total" else 1)
    adjust = Adjustment(groups, targets, choose("method", method, METHODS), old.se)
    _refuse(areas, fit, adjust)

    posterior = fit.posterior
    if posterior is None:
        theta = _frequentist(fit, adjust, spread)
    else:
        posterior = copy.copy(posterior)
        posterior.areas = {**posterior.areas, "theta": _bayesian(posterior.areas["theta"], adjust, spread)}
        theta = Empirical(posterior.areas["theta"])
    outside = (theta.estimate < areas.support[0]) | (theta.estimate > areas.support[1])
    if outside.any():
        lower, upper = (np.broadcast_to(end, outside.shape)[outside][0] for end in areas.support)
        raise InputError(
            f"The adjusted estimates of {naming('area', areas.labels[outside])} would leave the range from "
            f"{lower:g} to {upper:g}. Check the {name}, or try method='ratio'{' without spread' * bool(spread)}."
        )
    doubts, moved = _doubts(old, adjust, name), theta.estimate - old.estimate
    words = [] if figures is None else [f"to the {name}{'s' * (len(targets) > 1)}, by {method}"]
    described = ", ".join([*words, *["with the spread restored"] * bool(spread), groups.described])
    combinations = {
        key: part if part.se is None else replace(part, se=np.hypot(part.se, part.matrix @ moved))
        for key, part in fit.combinations.items()
    }
    return replace(
        fit,
        title=fit.title.removesuffix(", benchmarked") + ", benchmarked",
        theta=clipped(theta, *areas.support) if np.isfinite(areas.support).any() else theta,
        posterior=posterior,
        details={**fit.details, "Benchmark": "; then ".join(filter(None, [fit.details.get("Benchmark"), described]))},
        warnings=[*fit.warnings, *doubts],
        ensemble=fit.ensemble or (old.estimate, old.se**2),
        constrained_fit=None,
        combinations=combinations,
    ), doubts


def _refuse(areas: Areas, fit: Estimation, adjust: Adjustment) -> None:
    groups, estimate = adjust.groups, fit.theta.estimate
    if adjust.method == "constrained" and fit.constrained_fit is None:
        raise InputError("method='constrained' refits M-quantile regressions, so it needs a fresh fit('mquantile').")
    if adjust.method == "uncertainty" and np.isnan(adjust.se).any():
        raise InputError("method='uncertainty' needs standard errors. Fit again with an mse.")
    if adjust.method == "ratio" and ((estimate < 0) & adjust.free).any():
        negative = naming("area", areas.labels[(estimate < 0) & adjust.free])
        raise InputError(f"method='ratio' needs estimates that are not negative, unlike those of {negative}.")
    stuck = (groups.means(adjust.free * 1.0) == 0) & (
        np.abs(adjust.targets - groups.means(estimate)) > 1e-9 * np.abs(adjust.targets)
    )
    if stuck.any():
        raise InputError(
            f"Every area of {listing(groups.labels[stuck])} is known without error, and misses the figure."
        )


def _variance(groups: Groups, values: Array) -> Array:
    return groups.means((values - groups.means(values)[..., groups.codes]) ** 2)


def _frequentist(fit: Estimation, adjust: Adjustment, spread: bool) -> Marginals:
    """Add the squared adjustment to the MSE, and widen the intervals to match."""
    groups, old = adjust.groups, fit.theta
    estimate = old.estimate
    if adjust.method == "constrained" and fit.constrained_fit is not None:
        estimate = fit.constrained_fit(groups.weights, groups.codes, adjust.targets)
    estimate = adjust(estimate)
    if spread:
        centres, variances = fit.ensemble or (old.estimate, old.se**2)
        if np.isnan(variances).any():
            raise InputError("spread=True needs standard errors. Fit again with an mse.")
        estimate = adjust.stretched(
            estimate, _variance(groups, centres) + groups.means((1 - groups.weights) * variances)
        )
    se = np.hypot(old.se, estimate - old.estimate)
    widening = se / np.where(old.se == 0, 1, old.se)

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = old.interval(level)
        return estimate + widening * (lower - old.estimate), estimate + widening * (upper - old.estimate)

    return Custom(estimate, se, bounds)


def _bayesian(draws: Array, adjust: Adjustment, spread: bool) -> Array:
    """Adjust each draw. Restoring the spread moves the draws off the posterior mean, and widens them by as much."""
    draws = adjust(draws)
    if not spread:
        return draws
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    estimate = adjust.stretched(mean, _variance(adjust.groups, draws).mean(axis=0))
    widened = estimate + (draws - mean) * np.hypot(sd, estimate - mean) / np.where(sd > 0, sd, 1)
    return replace(adjust, method="difference")(widened)


def _doubts(old: Marginals, adjust: Adjustment, name: str) -> list[str]:
    groups, doubts = adjust.groups, []
    current, typical = groups.means(old.estimate), groups.means(old.se)
    typical = np.where(np.isnan(typical), np.std(old.estimate) / 2, typical)
    large = np.abs(adjust.targets - current) > 2 * typical + 1e-9 * np.abs(current)
    if large.any():
        first, scale = int(np.argmax(large)), groups.sizes if name == "total" else np.ones(len(current))
        where = "" if len(current) == 1 else f" in {naming('group', groups.labels[large])}"
        doubts.append(
            f"The adjustment is large{where}: the {name} goes from {(scale * current)[first]:,.6g} to "
            f"{(scale * adjust.targets)[first]:,.6g}, which moves a typical area by over two standard errors. Check "
            f"the weights and the units, and that a total was not given as a mean, or a mean as a total."
        )
    alone = groups.sums(adjust.free * 1.0) == 1
    if alone.any():
        doubts.append(
            f"The published figure alone fixes the only uncertain area of {naming('group', groups.labels[alone])}, so "
            "its interval does not show that figure's own error. Try larger groups."
        )
    return doubts
