"""The parameters that importance sampling runs over, and the normal algebra at given values of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.effects.noisy_covariates import NO_TERMS
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.conditioning import side_by_side
from bayessae.engines.exploration import EngineFailure, sample_parameters
from bayessae.engines.priors import Priors
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import Gls, from_cross_products
from bayessae.numerics.importance_sampling import WeightedSample
from bayessae.numerics.mixed_solution import roots

_IMPORTANCE_STREAM = 0
CHECK_STREAM = 9  # for an engine's test of its own accuracy, and for its summary

# The search for the modes starts at an SD of about half the data's scale, and at shares a little over a half.
_STARTING_LOG_VARIANCE = -1.5
_STARTING_LOGIT = 0.3

# Effective points for each draw: factor / cells^power, within limits. These are judgements of accuracy against time.
_SHARE_POWER = 0.4
_SEPARATE_FACTOR = 1.2  # Independent areas are cheap, and get more.
_JOINED_FACTOR = 0.7
_MOST_SHARE = 0.25
_LEAST_SHARE = 0.06
_LEAST_JOINED_SHARE = 0.1  # below so many cells:
_LARGE_JOINED_MODEL = 1500
_LEAST_POINTS = 200
_GAIN_ON_A_LINE = 3  # Evenly spread points in one dimension are worth so many random ones.

# The points of a summary without draws. These are judgements too.
_MANY_CELLS = 300
_SUMMARY_POINTS_PER_DIMENSION = 12
_SUMMARY_VALUES = 100_000  # points × cells, which are cheap whatever the dimensions

_NUMBERS_PER_CELL = 8  # about those that a point needs besides the design
_LEAST_PRECISION_SHARE = 1e-12  # This and the next keep differences above zero, in spite of rounding.
_LEAST_CAVITY_SHARE = 1e-14


def picked(sample: Sample, rows: Array | slice) -> Sample:
    """Return some of the draws."""
    return {name: values[rows] for name, values in sample.items()}


class PointParts(NamedTuple):
    """The unbounded coordinates of a point, in their order. Any part but the first may be empty."""

    parameters: Array  # see `Priors.from_real_line`
    pinned: Array  # pins @ the scaled coefficients
    observation: Array  # its own coefficients, such as those of a variance function
    covariates: Array  # the model of noisy covariates


@dataclass(frozen=True)
class Space:
    """The points over which importance sampling runs. Each is laid out as `PointParts`.

    A point fixes the combinations ``pins`` @ β of the scaled coefficients, and the rest of β is integrated out. Slopes
    on noisy covariates are always pinned, since they enter a variance.
    """

    spec: AreaSpec
    priors: Priors
    pins: Array  # (pinned, terms), with orthonormal rows

    @classmethod
    def of(cls, spec: AreaSpec, priors: Priors, pin_all: bool = False) -> "Space":
        """Pin all the coefficients, or else as few as can be."""
        terms = len(spec.cells.terms)
        if pin_all:
            return cls(spec, priors, pins=np.eye(terms))
        if spec.linking.noisy is None:
            return cls(spec, priors, pins=np.zeros((0, terms)))
        to_slopes = spec.to_slopes.reshape(-1, terms)
        present = to_slopes[to_slopes.any(axis=1)]
        return cls(spec, priors, pins=np.linalg.qr(present.T).Q.T)

    @property
    def separable(self) -> bool:
        """Whether the areas are independent given a point, so that nothing is approximated."""
        pinned, terms = self.pins.shape
        return self.spec.linking.separate and pinned == terms

    @cached_property
    def _start_parts(self) -> PointParts:
        """The start, whose parts' lengths also say how to split a point."""
        spec = self.spec
        is_variance = [parameter.kind == "variance" for parameter in spec.form.parameters]
        rough_fit = spec.cells.regression.at(1.0, self.priors.coefficients.independent)  # at a scaled variance of 1
        return PointParts(
            parameters=np.where(is_variance, _STARTING_LOG_VARIANCE, _STARTING_LOGIT),
            pinned=self.pins @ rough_fit.coefficients[0],
            observation=spec.observation.start,
            covariates=np.zeros(0) if spec.linking.noisy is None else spec.linking.noisy.start,
        )

    @property
    def start(self) -> Array:
        """The point at which the search for the modes begins."""
        return np.concatenate(self._start_parts)

    def at(self, points: Array) -> tuple[Sample, Array]:
        """Name the values at ``points``, and return the log density of their prior and of any covariates' readings.

        The pinned coefficients' prior is not in that density, but in `ConditionalEffects.log_likelihood`.
        """
        ends = np.cumsum([len(part) for part in self._start_parts])
        parts = PointParts(*np.split(points, ends[:-1], axis=1))
        values, log_density = self.priors.from_real_line(parts.parameters)
        sample = {"scaled_parameters": values, "scaled_coefficients": parts.pinned @ self.pins}
        for model, columns in ((self.spec.observation, parts.observation), (self.spec.linking.noisy, parts.covariates)):
            if model is not None and columns.size:
                named, term = model.from_real_line(columns)
                sample = sample | named
                log_density = log_density + term
        return sample | self.spec.reported(values), log_density

    def sample_at(self, points: Array) -> Sample:
        """Return the named values alone."""
        sample, _ = self.at(points)
        return sample

    def explore(self, log_density: Callable[[Array], Array], sampling: Sampling) -> WeightedSample | EngineFailure:
        """Sample the points' posterior, with enough of them for the draws that were asked for."""
        start = self.start
        wanted = max(_LEAST_POINTS, sampling.draws * sampling.chains * self._points_per_draw)
        if len(start) == 1:
            wanted /= _GAIN_ON_A_LINE
        rng = np.random.default_rng([sampling.seed, _IMPORTANCE_STREAM])
        return sample_parameters(log_density, start, self.spec.form.parameters, wanted, rng)

    @property
    def _points_per_draw(self) -> float:
        """Fewer where there are more cells, since the parameters then add little to a cell's uncertainty."""
        cells = len(self.spec.cells.y)
        if self.spec.linking.separate:
            return float(np.clip(_SEPARATE_FACTOR / cells**_SHARE_POWER, _LEAST_SHARE, _MOST_SHARE))
        least = _LEAST_JOINED_SHARE if cells < _LARGE_JOINED_MODEL else _LEAST_SHARE
        return float(np.clip(_JOINED_FACTOR / cells**_SHARE_POWER, least, _MOST_SHARE))

    def summarising(self, weighted: WeightedSample) -> WeightedSample | None:
        """Return a few points from which to summarise the cells, if those are so many that draws would be slow."""
        cells = len(self.spec.cells.y)
        if cells <= _MANY_CELLS:
            return None
        dimensions = weighted.points.shape[1]
        return weighted.strata(max(_SUMMARY_POINTS_PER_DIMENSION * (1 + dimensions), _SUMMARY_VALUES // cells))

    def completed(self, sample: Sample, coefficients: Array, picks: Array) -> Sample:
        """Return draws as NUTS keeps them. Draw d has the point ``picks[d]`` and the scaled ``coefficients[d]``."""
        drawn = picked(sample, picks)
        return drawn | self.spec.sample(drawn["scaled_parameters"], coefficients) | {"point": picks}

    @property
    def cost(self) -> int:
        """About the numbers that one point needs, by which points are split into blocks."""
        panel = self.spec.panel
        x = self.spec.cells.x
        return panel.cost + (x.size + _NUMBERS_PER_CELL * len(x)) // panel.batching


class ConditionalEffects:
    """The normal posterior of the coefficients β and the effects at some points, given pseudo-observations.

    ``y`` has the pseudo-observations and ``noise`` their variances, each shaped (points or 1, sampled cells). They
    follow y ~ N(Xβ + shift, V), where V is that of ``joint``. Noisy covariates shift the linear predictor, and the
    noise too if their errors are correlated with it.

    - ``gls`` has the posterior N(β̂, Σ) of β, given also what the point pins.
    - ``solved_x`` is V⁻¹X, shaped (points, cells, terms).
    - ``solved`` is V⁻¹(y − shift − Xβ̂), shaped (points, cells).
    """

    def __init__(self, space: Space, sample: Sample, y: Array, noise: Array) -> None:
        spec = space.spec
        self.spec = spec
        self.x = spec.cells.x
        self.y = y
        self.noise = noise
        added = NO_TERMS
        if spec.linking.noisy is not None:
            true = spec.linking.noisy.drawn(sample)
            added = spec.covariate_errors(sample["scaled_coefficients"], true)
        self._shift = added.shift
        self.added = added
        self.joint = spec.joint(sample["scaled_parameters"], noise, added)
        self._response = spec.on_all_cells(y) - added.shift - added.error_mean

        columns = side_by_side(self.x, self._response)
        solved = self.joint.solve(columns)
        gls = from_cross_products(columns.mT @ solved, self.joint.log_det, space.priors.coefficients.independent)
        self.gls = _pinned(gls, space.pins, sample["scaled_coefficients"]) if len(space.pins) else gls
        self.solved_x = solved[..., :-1]
        self.solved = solved[..., -1] - (self.solved_x @ self.gls.coefficients[..., None])[..., 0]

    @property
    def log_likelihood(self) -> Array:
        """The log density of y and of the pinned coefficients, with the others integrated out, shaped (points,)."""
        return self.gls.log_likelihood(restricted=True)

    @cached_property
    def precision(self) -> Array:
        """The inverse variance of each pseudo-observation given the others, shaped (points, sampled cells).

        With β integrated out, it is the diagonal of V⁻¹ − V⁻¹X Σ X'V⁻¹.
        """
        of_coefficients = np.einsum("kij,kij->ki", self.solved_x @ self.gls.covariance, self.solved_x)
        precision = np.maximum(self.joint.precision - of_coefficients, _LEAST_PRECISION_SHARE * self.joint.precision)
        return self.spec.cells.of_sampled(precision)

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        """The mean and variance of each sampled cell's linear predictor, given the others' pseudo-observations.

        They are y − solved / precision and 1 / precision − noise, each shaped (points, sampled cells).
        """
        total = 1 / self.precision
        mean = self.y - self.spec.cells.of_sampled(self.solved) * total
        return mean, np.maximum(total - self.noise, _LEAST_CAVITY_SHARE * total)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and variance of every cell's linear predictor, each shaped (points, cells).

        The mean is the BLUP. The variance is g1 + d'Σ d, where d is the BLUP's gradient in β.
        """
        regression = self.gls.coefficients @ self.x.T
        gradient = self.x - self.joint.effects(self.x[None])
        mean = regression + self._shift + self.joint.effects((self._response - regression)[..., None])[..., 0]
        g2 = np.einsum("kij,kij->ki", gradient @ self.gls.covariance, gradient)
        return mean, self.joint.variances() + g2

    def response_to(self, changes: Array) -> tuple[Array, Array]:
        """Return how far the posterior means of β and of the sampled cells move, if y moves by the ``changes``.

        Those and the second result are shaped (points, sampled cells, columns), and the first (points, terms, columns).
        """
        changes = self.spec.on_all_cells(changes.mT).mT
        coefficients = self.gls.covariance @ (self.solved_x.mT @ changes)
        regression = self.x @ coefficients
        linear = regression + self.joint.effects(changes - regression)
        return coefficients, self.spec.cells.of_sampled(linear.mT).mT

    def draw(self, columns: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw β and then the sampled cells' linear predictors, in the shapes of `response_to`."""
        normals = rng.standard_normal((*self.gls.coefficients.shape, columns))
        coefficients = self.gls.coefficients[..., None] + roots(self.gls.covariance) @ normals
        regression = self.x @ coefficients
        linear = regression + self._shift[..., None] + self.joint.draw(self._response[..., None] - regression, rng)
        return coefficients, self.spec.cells.of_sampled(linear.mT).mT


def _pinned(gls: Gls, pins: Array, at: Array) -> Gls:
    """Condition β ~ N(β̂, Σ) on A β = A ``at``, where A is ``pins``, and multiply the likelihood by the density of that.

    With the gap g = A (at − β̂) and W = (A Σ A')⁻¹, β has the mean β̂ + Σ A'W g and the covariance Σ − Σ A'W A Σ. The
    log-likelihood gains (log |W| − g'W g) / 2.
    """
    cross_covariance = gls.covariance @ pins.T
    gap = (at - gls.coefficients) @ pins.T
    weight = np.linalg.inv(pins @ cross_covariance)
    weighted_gap = (weight @ gap[..., None])[..., 0]
    free = np.eye(pins.shape[1]) - pins.T @ pins  # projects away the rounding error in the pinned directions
    return replace(
        gls,
        coefficients=gls.coefficients + (cross_covariance @ weighted_gap[..., None])[..., 0],
        covariance=free @ (gls.covariance - cross_covariance @ weight @ cross_covariance.mT) @ free,
        quadratic=gls.quadratic + (gap * weighted_gap).sum(axis=1),
        log_det_information=gls.log_det_information - np.linalg.slogdet(weight).logabsdet,
    )
