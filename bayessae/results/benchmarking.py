"""Adjust a fit so that its estimates add up to published figures, and perhaps have the true values' spread."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import special

from bayessae.errors import InputError, choose, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.figures import are_the_surveys, benchmarked_variance, undone
from bayessae.results.parts import Areas, Benchmarked, BenchmarkStep, Estimation
from bayessae.results.ranges import moved_to, with_draws
from bayessae.results.targets import BenchmarkGroups, Column, Figures, read_groups, read_targets, unknown_sizes
from bayessae.results.verdicts import ALARM

METHODS = ("difference", "ratio", "uncertainty", "constrained")
_STREAM = 20_011  # of random numbers, apart from those of any fit; each further benchmark has its own
_MOST_PASSES = 50  # to bring back the mean of draws that a bound has stopped


@dataclass(frozen=True)
class BenchmarkAdjustment:
    """Moves estimates or draws onto the ``targets``. Areas that are known without error stay, as do groups at NaN."""

    groups: BenchmarkGroups
    targets: Array
    method: str
    original: Marginals
    support: tuple[Array, Array]
    pull: Array | float = 1.0  # the share of the way to an uncertain target
    se: Array | float = 0.0  # of the targets
    same_survey: bool = False  # whether the targets come from the data that the fit has used
    earlier_steps: int = 0

    @property
    def free(self) -> Array:
        return (self.original.se != 0) & ~np.isnan(self.targets)[self.groups.codes]

    def __call__(self, values: Array) -> Array:
        gap = self.targets - self.groups.means(values)
        if values.ndim == 1:
            return self._moved(values, self.pull * gap)
        rng = np.random.default_rng([_STREAM, self.earlier_steps])
        if self.same_survey:
            return self._shifted(values, self.pull * gap.mean(axis=0), rng)
        if np.any(self.se):
            noise = rng.standard_normal(gap.shape)
            gap = gap + self.se * (noise - noise.mean(axis=0))
        return self._moved(values, self.pull * gap)

    def _shifted(self, draws: Array, shift: Array, rng: np.random.Generator) -> Array:
        """Move the groups' posterior means by ``shift``, without taking the figures for new information.

        The posterior MSE of a moved estimate is its posterior variance plus the square of its move. So each draw
        moves by (1 + z) × shift, where z has mean 0 and variance 1, and is the same in all groups.
        """
        wanted = self.groups.means(draws.mean(axis=0)) + shift
        z = rng.standard_normal((len(draws), 1))
        z = (z - z.mean()) / max(z.std(), 1e-300)
        draws = self._moved(draws, (1 + z) * shift)
        for _ in range(_MOST_PASSES):
            short = wanted - self.groups.means(draws.mean(axis=0))
            if not (np.abs(short) > 1e-12 * np.abs(wanted)).any():
                break
            draws = self._moved(draws, np.broadcast_to(short, (len(draws), len(short))))
        return draws

    def _direction(self, values: Array) -> Array:
        """Return each area's move, when its group's mean moves by one."""
        groups, direction = self.groups, np.ones(1)
        if self.method == "uncertainty":
            direction = groups.weights * self.original.se**2
        elif self.method == "ratio":  # A draw that can be negative may have a group mean near zero to divide by.
            direction = np.where(self.support[0] >= 0, values, values.mean(axis=0) if values.ndim > 1 else values)
        direction = np.where(self.free, direction, 0)
        reach = groups.means(direction)
        return direction / np.where(reach == 0, np.inf, reach)[..., groups.codes]

    def _moved(self, values: Array, gap: Array) -> Array:
        return self.inside(values, values + self._direction(values) * np.nan_to_num(gap)[..., self.groups.codes])

    def step(self, estimate: Array) -> BenchmarkStep:
        """Describe what this does to the ``estimate``."""
        groups, shape = self.groups, self.targets.shape
        pull = np.broadcast_to(0.0 if self.same_survey else self.pull, shape)
        se = np.broadcast_to(self.se, shape)
        return BenchmarkStep(
            means=groups.matrix(groups.weights),
            moves=groups.matrix(pull[groups.codes] * self._direction(estimate)),
            targets=self.targets,
            se=se,
            exact=se == 0,
        )

    def inside(self, start: Array, end: Array) -> Array:
        """Return ``end``, but for groups in which it leaves the range. They keep their means.

        There a move of over half the way to a bound slows down so as never to reach it, and the areas make up the
        difference in proportion to the room that they have left.
        """
        (lower, upper), groups = self.support, self.groups
        if not (outside := (end < lower) | (end > upper)).any():
            return end
        move = np.where(self.free, end - start, 0)
        room = np.minimum(np.where(move > 0, upper - start, start - lower), 2 * np.abs(move))
        slowed = start + np.sign(move) * (room - room**2 / np.maximum(4 * np.abs(move), 1e-300))
        short = groups.means(end - slowed)[..., groups.codes]
        room = np.where(short > 0, upper - slowed, slowed - lower)
        room = self.free * np.where(np.isinf(room), 1, room)
        slowed += room * short / np.maximum(groups.means(room), 1e-300)[..., groups.codes]
        return np.where(groups.sums(1.0 * outside)[..., groups.codes] > 0, np.clip(slowed, lower, upper), end)

    def stretched(self, values: Array, variance: Array) -> Array:
        """Scale the free areas about their mean, until each group has this weighted ``variance``."""
        groups, codes, centre = self.groups, self.groups.codes, self.centre(values)
        own = groups.means((self.free * (values - centre)) ** 2)
        flat = own <= 1e-20 * variance
        if (flat & (groups.sums(self.free * 1.0) > 1)).any():
            raise InputError("spread=True cannot stretch estimates that are all alike. Use fit('hb').")
        factor = np.sqrt(np.maximum(1 + (variance - _variance(groups, values)) / np.where(flat, np.inf, own), 0))
        return self.inside(values, np.where(self.free, centre + factor[codes] * (values - centre), values))

    def centre(self, values: Array) -> Array:
        """Return, for each area, the mean of the free areas in its group."""
        groups = self.groups
        return (groups.means(values * self.free) / np.maximum(groups.means(self.free * 1.0), 1e-300))[..., groups.codes]


def benchmark(
    areas: Areas,
    fit: Estimation,
    mean: Figures | None,
    total: Figures | None,
    weights: Column,
    by: Column,
    method: str,
    spread: bool,
    se: Figures | None = None,
) -> tuple[Estimation, list[str]]:
    """Return the adjusted result, and the warnings that adjusting added."""
    groups, earlier = read_groups(areas, by, weights), fit.adjusting.benchmarked or Benchmarked(fit.theta)
    figures, name = (total, "total") if mean is None else (mean, "mean")
    if (mean is not None and total is not None) or (figures is None and not spread):
        raise InputError("Give the published figure as either mean= or total=.")
    targets = np.where(groups.sums(1.0 * np.isnan(fit.theta.estimate)) > 0, np.nan, groups.means(fit.theta.estimate))
    if figures is not None:
        optional = areas.labels.names[1:]
        targets = read_targets(groups, figures, name, optional) / (groups.sizes if name == "total" else 1)
        if (wrong := ~areas.are_means & ~np.isnan(targets)[groups.codes]).any():
            raise InputError(areas.not_means("A benchmark", wrong))
    adjust = BenchmarkAdjustment(groups, targets, choose("method", method, METHODS), earlier.original, areas.support)
    _refuse(areas, fit, adjust, name)
    scale = groups.sizes if name == "total" else 1.0
    same_survey = figures is not None and are_the_surveys(areas, groups, targets, scale)
    adjust = replace(adjust, same_survey=same_survey, earlier_steps=len(earlier.steps))
    if se is not None:
        adjust = _uncertain(adjust, areas, fit, se, None if figures is None else name)

    def adjusted(values: Array) -> Array:
        return values if figures is None else adjust(values)

    current = fit.theta.estimate if fit.posterior is None else fit.posterior.areas["theta"]
    if method == "constrained" and fit.adjusting.constrained_fit is not None:
        current = fit.adjusting.constrained_fit(groups.weights, groups.codes, groups.means(adjust(current)))
    values = current if method == "constrained" and se is not None else adjusted(current)
    unstretched = None if earlier.unstretched is None else adjusted(earlier.unstretched)
    if spread:
        unstretched = values if unstretched is None else unstretched
        stretched = _spread(fit, adjust, unstretched) if values.ndim == 1 else _spread_draws(adjust, unstretched)
        values = np.where(adjust.free, stretched, values)
    latest = adjust.step(fit.theta.estimate)
    if figures is None:
        latest = replace(latest, targets=np.full(len(targets), np.nan))
    steps, doubts = undone(earlier.steps, latest, np.atleast_2d(values).mean(axis=0), areas)
    described = _described(adjust, None if figures is None else name, spread)
    if any(
        np.isnan(new.targets).sum() > np.isnan(old.targets).sum() for old, new in zip(earlier.steps, steps, strict=True)
    ):
        described += ", in place of earlier figures"
    doubts += unknown_sizes(areas, weights)
    if figures is not None:
        steps.append(latest)
        doubts += _doubts(fit, adjust, name)
    result = replace(
        fit,
        title=fit.title.removesuffix(", benchmarked") + ", benchmarked",
        details={**fit.details, "Benchmark": "; then ".join(filter(None, [fit.details.get("Benchmark"), described]))},
        warnings=list(dict.fromkeys([*fit.warnings, *doubts])),
        adjusting=replace(
            fit.adjusting, constrained_fit=None, benchmarked=Benchmarked(earlier.original, unstretched, steps)
        ),
    )
    if fit.posterior is not None:
        return with_draws(result, values), doubts
    combinations = {key: replace(part, fixed=None) for key, part in fit.combinations.items()}
    return replace(result, theta=charged(earlier.original, values, areas.support), combinations=combinations), doubts


def _described(adjust: BenchmarkAdjustment, name: str | None, spread: bool) -> str:
    """Return the summary's words for a benchmark to the figure of this ``name``, or to none."""
    words = []
    if name is not None:
        words.append(f"to the {name}{'s' if len(adjust.targets) > 1 else ''}, by {adjust.method}")
    if np.any(adjust.se):
        words.append("allowing for a standard error")
    if spread:
        words.append("with the spread restored")
    words.append(adjust.groups.described)
    if adjust.same_survey:
        words.append("taken for the survey's own direct estimates, which narrow no interval")
    return ", ".join(words)


def _uncertain(
    adjust: BenchmarkAdjustment, areas: Areas, fit: Estimation, se: Figures, name: str | None
) -> BenchmarkAdjustment:
    """Weigh each figure against the fit's own, as two independent readings of one mean."""
    if name is None:
        raise InputError("se= goes with mean= or total=.")
    groups, optional = adjust.groups, areas.labels.names[1:]
    given = dict.fromkeys(groups.labels, se) if isinstance(se, Real) and len(groups.labels) > 1 else se
    errors = read_targets(groups, given, "se", optional) / (groups.sizes if name == "total" else 1)
    if not (errors[~np.isnan(adjust.targets)] >= 0).all():
        raise InputError(f"se must give each {name} a standard error that is not negative.")
    variance = _variance_of_means(fit, groups)
    if np.isnan(variance[errors > 0]).any():
        raise InputError("se= needs the fit's own standard errors. Fit again with an mse.")
    errors = np.nan_to_num(errors)
    pull = np.where(errors > 0, variance / np.maximum(variance + errors**2, 1e-300), 1)
    return replace(adjust, pull=pull, se=errors)


def _variance_of_means(fit: Estimation, groups: BenchmarkGroups) -> Array:
    """Return the variance of the groups' means, given any earlier figures."""
    if fit.posterior is None:
        return benchmarked_variance(fit, groups.matrix(groups.weights))
    return groups.means(fit.posterior.areas["theta"]).var(axis=0)


def charged(original: Marginals, estimate: Array, support: tuple[Array | float, Array | float]) -> Marginals:
    """Add the square of the whole adjustment to the MSE, and widen the intervals to match."""
    widening = np.hypot(1, (estimate - original.estimate) / np.where(original.se == 0, np.inf, original.se))
    return moved_to(original, estimate, widening, support)


def _refuse(areas: Areas, fit: Estimation, adjust: BenchmarkAdjustment, name: str) -> None:
    groups, estimate = adjust.groups, fit.theta.estimate
    if adjust.method == "constrained" and fit.adjusting.constrained_fit is None:
        raise InputError(
            "method='constrained' refits M-quantile regressions, so it needs a fresh fit('mquantile'). For this fit, "
            "use method='difference'."
        )
    if (unknown := np.isnan(estimate) & adjust.free).any():
        raise InputError(f"There is no estimate for {naming('area', areas.labels[unknown])}, so nothing can be added.")
    if adjust.method == "uncertainty" and np.isnan(adjust.original.se[adjust.free]).any():
        raise InputError("method='uncertainty' needs standard errors. Fit again with an mse.")
    if adjust.method == "ratio" and ((estimate < 0) & adjust.free).any():
        raise InputError(
            f"method='ratio' needs estimates that are not negative, unlike those of "
            f"{naming('area', areas.labels[(estimate < 0) & adjust.free])}. Use method='difference'."
        )
    missed = np.abs(adjust.targets - groups.means(estimate)) > 1e-9 * np.abs(adjust.targets)
    if (stuck := (groups.means(adjust.free * 1.0) == 0) & missed).any():
        raise InputError(
            f"Every area of {listing(groups.labels[stuck])} is known without error, and misses the figure."
        )
    if adjust.method == "ratio" and (stuck := (groups.means(estimate * adjust.free) == 0) & missed).any():
        raise InputError(f"The estimates of {listing(groups.labels[stuck])} are all zero. Use method='difference'.")
    movable = adjust.free & (groups.weights > 0)
    lowest, highest = (groups.means(np.where(movable, end, estimate)) for end in adjust.support)
    if (beyond := missed & ((adjust.targets < lowest) | (adjust.targets > highest))).any():
        first, scale = int(np.argmax(beyond)), groups.sizes if name == "total" else np.ones(len(beyond))
        raise InputError(
            f"The {name} of {listing(groups.labels[beyond])} cannot be met: it must lie between "
            f"{(scale * lowest)[first]:.6g} and {(scale * highest)[first]:.6g}. Check its units and the weights."
        )


def _variance(groups: BenchmarkGroups, values: Array) -> Array:
    return groups.means((values - groups.means(values)[..., groups.codes]) ** 2)


def _spread(fit: Estimation, adjust: BenchmarkAdjustment, estimate: Array) -> Array:
    groups, (centres, variances) = (
        adjust.groups,
        fit.adjusting.ensemble or (adjust.original.estimate, adjust.original.se**2),
    )
    if np.isnan(variances[adjust.free]).any():
        raise InputError("spread=True needs standard errors. Fit again with an mse.")
    return adjust.stretched(estimate, _variance(groups, centres) + groups.means((1 - groups.weights) * variances))


def _spread_draws(adjust: BenchmarkAdjustment, draws: Array) -> Array:
    """Move the draws off the posterior mean, and widen them by as much. Each draw keeps its own group means."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    estimate = adjust.stretched(mean, _variance(adjust.groups, draws).mean(axis=0))
    move = estimate - mean + (draws - mean) * (np.hypot(sd, estimate - mean) / np.where(sd > 0, sd, 1) - 1)
    return adjust.inside(draws, draws + adjust.free * (move - adjust.centre(move)))


def _doubts(fit: Estimation, adjust: BenchmarkAdjustment, name: str) -> list[str]:
    """A gap is large if it is over twice a typical area's standard error, and too wide to be chance."""
    old, groups, doubts = fit.theta, adjust.groups, []
    current, typical = groups.means(old.estimate), groups.means(old.se)
    typical = np.where(np.isnan(typical), np.std(old.estimate) / 2, typical)
    gaps = np.abs(adjust.targets - current)
    critical = -special.ndtri(ALARM / 2 / max(int(np.isfinite(gaps).sum()), 1))  # Bonferroni
    large = gaps > 2 * typical + 1e-9 * np.abs(current)
    if large.any():
        known = fit.posterior is not None or fit.adjusting.errors is not None
        variance = np.nan_to_num(_variance_of_means(fit, groups)) if known else 0
        large &= gaps > critical * np.sqrt(variance + adjust.se**2)
    if large.any():
        first, scale = int(np.argmax(large)), groups.sizes if name == "total" else np.ones(len(current))
        where = "" if len(current) == 1 else f" in {naming('group', groups.labels[large])}"
        doubts.append(
            f"The adjustment is large{where}: the {name} goes from {(scale * current)[first]:,.6g} to "
            f"{(scale * adjust.targets)[first]:,.6g}, a gap of over twice a typical area's standard error. Check "
            f"the weights and the units, and that a total was not given as a mean, or a mean as a total."
        )
    alone = (groups.sums(adjust.free * 1.0) == 1) & (adjust.se == 0)
    if alone.any() and not adjust.same_survey:
        doubts.append(
            f"The published figure alone fixes the only uncertain area of {naming('group', groups.labels[alone])}, so "
            "its interval does not show that figure's own error. Give se=, or try larger groups."
        )
    return doubts
