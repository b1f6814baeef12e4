"""One part's coefficients and effects at given values of its parameters, and the likelihood of those values.

Normal units need no approximation. Any other row is replaced by a normal reading of its linear predictor: for Bayes by
expectation propagation, which matches its mean and variance, and for maximum likelihood at its mode, as lme4 does.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.bayes.priors import CoefficientPrior
from bayessae.engines.unit.hierarchy import Part
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.links import normal_nodes
from bayessae.numerics.mixed_solution import MixedPrior, MixedSolution
from bayessae.numerics.mixed_sums import CrossProducts

_RIDGE = 1e-7  # keeps a coefficient finite where its covariate separates the cases from the rest


@dataclass(frozen=True)
class ConditionalFit:
    """A row's log-likelihood in its scaled predictor η is about rest + (pull η − precision η² / 2) / noise."""

    solution: MixedSolution
    log_likelihood: Array  # NaN where the approximation did not settle
    precision: Array
    weighted_response: Array
    rest: Array
    third: Array | None = None  # its third derivative, where the fit leaves that out


class Fitter(ABC):
    """Without a ``prior`` the coefficients are maximised over, or if ``restricted``, integrated out."""

    by_row = True

    def __init__(self, part: Part, prior: tuple[CoefficientPrior, int] | None, restricted: bool = True) -> None:
        self.part, self.outcome, self.family, self.design = part, part.outcome, part.family, part.design
        self.y, self.fixed = part.outcome.y, part.terms * (not restricted)
        self.total, self.size = part.totals(self.y)
        self.mean, self.precision = np.zeros(part.design.x.shape[1]), np.eye(part.design.x.shape[1])
        self.precision[: part.terms] *= _RIDGE * (not self.outcome.normal)
        if prior is not None:
            (whole, k), terms = prior, part.terms
            own = np.eye(len(whole.rotation)) if whole.horseshoe else whole.rotation
            own = own[k * terms : (k + 1) * terms]
            self.mean[:terms] = own @ whole.independent.mean
            self.precision[:terms, :terms] += own * whole.independent.precision @ own.T

    def spreads(self, values: Array) -> MixedPrior:
        part, named = self.part, self.part.named(values)
        dense = part.stacked.dense_sd(named, part.terms), self.mean, self.precision
        variances = part.column(values, "cluster", 0.0), part.noise(values)
        return MixedPrior(*dense, *part.prior.at(named), part.stacked.constraints, *variances)

    @abstractmethod
    def at(self, values: Array) -> ConditionalFit: ...

    @property
    def cost(self) -> int:
        return self.design.cost(self.by_row)

    def log_likelihood(self, values: Array) -> Array:
        return np.concatenate([self.at(values[rows]).log_likelihood for rows in blocks(len(values), self.cost)])


class GaussianFitter(Fitter):
    by_row = False

    @cached_property
    def _pull(self) -> Array:
        return (self.total - self.part.centre * self.size) / self.outcome.scale

    @cached_property
    def sums(self) -> CrossProducts:
        return CrossProducts(self.design, self.size, self._pull, self.design.row_power @ (self._pull**2 / self.size))

    @cached_property
    def _counts(self) -> tuple[float, float]:
        power = self.part.record_power
        return power.sum() + np.sum(self.outcome.freed), float(power @ np.log(self.outcome.size))

    @property
    def cost(self) -> int:
        return super().cost + len(self.design.power) * bool((self.outcome.weight != 1).any() or self._counts[1])

    def at(self, values: Array) -> ConditionalFit:
        solution, (count, sizes) = MixedSolution(self.sums, self.spreads(values), self.fixed), self._counts
        constant = (sizes - count * np.log(2 * np.pi * self.part.dispersion(values))) / 2
        return ConditionalFit(solution, solution.log_evidence + constant, self.size, self._pull, np.zeros((1, 1)))


class _Iterated(Fitter):
    def _kernel(self, linear: Array, dispersion: Array) -> Array:
        on_link = self.part.centre + self.outcome.scale * linear
        return self.family.kernel(self.total, self.size, on_link, dispersion, ARRAYS)

    @cached_property
    def _fixed_remainders(self) -> Array:
        own = self.family.remainder(self.y, self.outcome.size, 1.0, ARRAYS)
        return np.bincount(self.part.row, self.outcome.weight * own)[:, None]

    def _remainders(self, dispersion: Array) -> Array:
        if not self.family.parameters:
            return self._fixed_remainders
        y, size, weight = (column[:, None] for column in (self.y, self.outcome.size, self.outcome.weight))
        return weight * self.family.remainder(y, size, dispersion, ARRAYS)

    def _working(self, linear: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        """Return the precision and pull that match the likelihood at this predictor, and the former's slope."""
        centre, unit = self.part.centre, self.outcome.scale
        slope, curvature, change = self.family.derivatives(self.total, self.size, centre + unit * linear, dispersion)
        precision = np.maximum(unit**2 * curvature, 1e-14)
        return precision, precision * linear + unit * slope, unit**3 * change

    def _mode(self, linear: Array, values: Array, tolerance: float) -> ConditionalFit:
        """Climb by Newton steps. Fixed coefficients also feel the slope of the Laplace approximation's determinant."""
        spreads, dispersion, reach = self.spreads(values), self.part.dispersion(values), 2 / self.outcome.scale
        linear = np.broadcast_to(linear, (len(linear), len(values)))
        for count in range(80):
            precision, pull, change = self._working(linear, dispersion)
            solution = MixedSolution(CrossProducts(self.design, precision, pull), spreads, self.fixed)
            if self.fixed:
                solution.tilt(solution.on_fixed((-change * solution.variance / 2)[..., None]))
            step = solution.mean - linear
            if not (moved := self.design.row_power @ (precision * step**2)).max() > tolerance:
                break
            linear = linear + np.clip(step, -reach, reach) * (1 if count < 15 else 0.5)
        linear = solution.mean
        rest = (
            self._kernel(linear, dispersion) - linear * (pull - precision * linear / 2) + self._remainders(dispersion)
        )
        height = np.where(moved < max(tolerance, 1e-6), solution.log_evidence + self.design.row_power @ rest, np.nan)
        return ConditionalFit(solution, height, precision, pull, rest)

    @property
    def _guess(self) -> Array:
        own = (self.family.guess(self.total, self.size) - self.part.centre) / self.outcome.scale
        return own * (1 - 1 / (1 + self._working(own, np.ones(1))[0] / 4))


class LaplaceFitter(_Iterated):
    _last: Array | None = None

    def at(self, values: Array) -> ConditionalFit:
        fitted = self._mode(self._guess if self._last is None else self._last, values, 1e-15)
        if np.isfinite(fitted.log_likelihood[0]):
            self._last = fitted.solution.mean[:, :1]
        return fitted

    def mean_less_mode(self, fitted: ConditionalFit, values: Array) -> tuple[Array, Array]:
        """Return E(u | y) − û = ½ Var(u | y) Z' [ℓ‴(η̂) Var(η | y)], for the dense coefficients and the units.

        It is small beside one area's error, but has the same sign in all areas, and so does not average out.
        """
        solution = fitted.solution
        third = -self._working(solution.mean, self.part.dispersion(values))[2]
        return solution.response_given_fixed((third * solution.variance / 2)[..., None])


class EPFitter(_Iterated):
    """The readings start from a regression of earlier ones on the parameters, so that one sweep is often enough."""

    _memory: tuple[Array, Array] | None = None
    _origin: Array

    def _features(self, values: Array) -> Array:
        gaps = np.sqrt(np.abs(values)) * np.sign(values) - self._origin
        return np.column_stack([np.ones(len(values)), np.clip(gaps, -0.7, 0.7)])

    def remember(self, fitted: ConditionalFit, values: Array) -> None:
        """Start later fits from this one, at one vector of ``values``."""
        self._origin = np.sqrt(np.abs(values)) * np.sign(values)
        precision, pull = (own * np.eye(1 + len(values))[0] for own in _logs(fitted))
        self._memory = precision, pull

    def centre_on(self, values: Array) -> None:
        """Start them from the fit at these ``values``, and at a step from it in each parameter."""
        if not np.isfinite((fitted := self.at(values[None], 1e-4)).log_likelihood[0]):
            return
        self.remember(fitted, values)
        assert self._memory is not None
        for k, step in enumerate(0.03 * np.where(self._origin > 0.5, -1, 1) * np.eye(len(values))):
            moved = self._origin + step
            other = self.at((moved * np.abs(moved))[None], 1e-4)
            if np.isfinite(other.log_likelihood[0]):
                for store, own in zip(self._memory, _logs(other), strict=True):
                    store[:, k + 1] = (own[:, 0] - store[:, 0]) / step[k]

    def at(self, values: Array, tolerance: float = 0.02) -> ConditionalFit:
        spreads, dispersion, power = self.spreads(values), self.part.dispersion(values), self.design.row_power
        if self._memory is None:
            start = self._mode(self._guess, values, 0.1)
            precision, pull = start.precision, start.weighted_response
        else:
            logs, slope = (own @ self._features(values).T for own in self._memory)
            precision, pull = np.exp(logs), slope
        solution = MixedSolution(CrossProducts(self.design, precision, pull), spreads)
        for count in range(40):
            mean, evidence = solution.mean, solution.log_evidence
            rest, more_precision, more_pull, third = self._tilted(mean, solution.variance, precision, pull, dispersion)
            step = 1 if count < 6 else 0.5
            more_precision = np.maximum(more_precision, -0.9 * precision)
            precision, pull = precision + step * more_precision, pull + step * (more_pull + more_precision * mean)
            solution = MixedSolution(CrossProducts(self.design, precision, pull), spreads)
            if not (moved := power @ (precision * (solution.mean - mean) ** 2)).max() > tolerance:
                break
        rest += self._remainders(dispersion)
        return ConditionalFit(
            solution, np.where(moved < 0.1, evidence + power @ rest, np.nan), precision, pull, rest, third
        )

    def _tilted(self, mean: Array, variance: Array, precision: Array, pull: Array, dispersion: Array) -> list[Array]:
        """Put each row's own likelihood in place of its reading.

        Return the log of the mass that this leaves, what to add to the reading's precision and to its slope at the
        ``mean``, and the third derivative that would give the same skew.
        """
        typical = self.outcome.scale**2 * variance.mean()
        nodes, weights = normal_nodes(5 if typical < 0.05 else 9 if typical < 1.5 else 15)
        sd, moments = np.sqrt(variance), np.zeros((4, *mean.shape))

        def excess(linear: Array) -> Array:
            return self._kernel(linear, dispersion) - linear * (pull - precision * linear / 2)

        middle = excess(mean)
        for node, weight in zip(nodes, weights, strict=True):
            term = np.exp(np.minimum(excess(mean + node * sd) - middle, 50)) if abs(node) > 1e-9 else 1.0
            for k, moment in enumerate(moments):
                moment += weight * node**k * term
        first, second, third = moments[1:] / moments[0]
        spread = np.maximum(second - first**2, 0.05)
        skew = (third - 3 * first * second + 2 * first**3) / (spread * sd) ** 3
        return [middle + np.log(moments[0]), (1 / spread - 1) / variance, first / (spread * sd), skew]


class FixedSitesFitter(Fitter):
    """Keeps one point's readings for all others, which then cost the same however many rows there are."""

    by_row = False

    def __init__(self, whole: Fitter, fitted: ConditionalFit) -> None:
        vars(self).update(vars(whole))
        self.fitted, self._constant = fitted, fitted.log_likelihood - fitted.solution.log_evidence

    @property
    def cost(self) -> int:
        return super().cost + len(self.design.power)

    def at(self, values: Array) -> ConditionalFit:
        solution = MixedSolution(self.fitted.solution.sums, self.spreads(values))
        return replace(self.fitted, solution=solution, log_likelihood=solution.log_evidence + self._constant)


def _logs(fitted: ConditionalFit) -> tuple[Array, Array]:
    return np.log(fitted.precision), fitted.weighted_response


def fitter(part: Part, prior: tuple[CoefficientPrior, int]) -> Fitter:
    return (GaussianFitter if part.outcome.normal else EPFitter)(part, prior)


def drawn(fitted: ConditionalFit, columns: int, rng: np.random.Generator, skewed: bool = True) -> tuple[Array, Array]:
    """Draw the dense coefficients and the units, each shaped (cases, those, columns)."""
    solution = fitted.solution
    dense, units = solution.deviations(columns, rng)
    if skewed and fitted.third is not None:
        more_dense, more_units = skew(fitted, dense, units)
        dense, units = dense + more_dense, units + more_units
    return solution.dense + dense, solution.random_effects + units


def skew(fitted: ConditionalFit, dense: Array, units: Array) -> tuple[Array, Array]:
    """Return what gives normal deviations the posterior's third moments."""
    solution, third = fitted.solution, np.asarray(fitted.third)[..., None] / 6
    parts = []
    for own in blocks(dense.shape[2], third.size // 4):
        squares = solution.rows(dense[..., own], units[..., own], moved=True) ** 2
        parts.append(solution.response(third * (squares - solution.outer_variance[..., None])))
    more_dense, more_units = (np.concatenate(own, axis=2) for own in zip(*parts, strict=True))
    return more_dense, more_units


def pilot(part: Part) -> ConditionalFit:
    """Return a rough fit, at variances that are typical of scaled data."""
    values = np.array([[0.7 if parameter.name == "unit" else 0.3 for parameter in part.parameters]])
    rough = (GaussianFitter if part.outcome.normal else LaplaceFitter)(part, None)
    rough.precision[: part.terms, : part.terms] += 0.01 * np.eye(part.terms)
    return rough.at(values)
