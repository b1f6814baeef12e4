"""The peak of a statement's likelihood, and its best predictions there.

Normal data have the likelihood in closed form. Shares and counts have its Laplace approximation, which is that of
normal readings at the effects' mode.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.bayes.parameters import from_roots
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.conditioning import Joint
from bayessae.engines.area.several_modes import plausible_rivals
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.gls import Gls, NormalPrior
from bayessae.numerics.maximisation import follow_maximum, newton_maximum
from bayessae.observations.base import LeftOutCells
from bayessae.observations.counted import Counted
from bayessae.observations.scaled import Scaled

_RIDGE = 1e-8  # keeps a coefficient finite where its covariate separates the cases from the rest
_HIGHER = 0.01  # in log-likelihood: more than the error of a search


@dataclass(frozen=True)
class Solved:
    """The fit at several values of the parameters. ``y`` and ``noise`` are the sampled cells' readings."""

    joint: Joint
    gls: Gls
    coefficients: Array
    estimate: Array
    y: Array
    noise: Array
    adjustment: Array | float = 0  # from the readings' log-likelihood to the data's


class AreaBlup:
    """The search runs over SDs and angles, which have no bounds. A bound is then a peak like any other.

    Two things depend on the coefficients, and are held fixed in each search and renewed between searches: the variance
    that noisy covariates add, and the slope in the coefficients of the Laplace approximation's determinant.
    """

    def __init__(
        self, statement: AreaSpec, restricted: bool, cells: Scaled | None = None, start: Array | None = None
    ) -> None:
        self.spec, self.restricted, self.cells = statement, restricted, cells or statement.cells
        self.kinds, self.limits = (
            np.array([getattr(p, k) for p in statement.form.parameters]) for k in ("kind", "limit")
        )
        self.counted = statement.observation if isinstance(statement.observation, Counted) else None
        self.x, self._mode, noisy = self.cells.x, self.cells.seen(self.cells.y)[None], statement.linking.noisy
        self.more, self._tilt = np.zeros(()), np.zeros(self.x.shape[1])
        if noisy is not None:  # Each covariate is replaced by what its reading predicts.
            self.x = (
                self.x
                + np.vstack(
                    [statement.covariate_errors(one[None], noisy.calibrated[0])[0] for one in np.eye(self.x.shape[1])]
                ).T
            )
        starts = np.array(
            [np.where(self.kinds == "variance", sd, angle) for sd in (0.2, 0.7) for angle in (-0.5, 0.3, 1)]
        )
        starts, renews = starts if start is None else np.array([start, 0.7 * start]), bool(noisy or self.counted)
        if renews:
            self._renew(starts[1])
        self.optimum = newton_maximum(self.log_likelihood, starts)
        self.converged = not renews or self._settle()
        self.rivals = self._highest_maximum(renews) if start is None else []
        self.unseen = self._unseen()
        self.point = np.where(self.unseen, 0, self.optimum.point)
        self.values = self.to_values(self.point[None])[0]
        self.values[(self.kinds != "correlation") & (self.values < 1e-9)] = 0
        self.at = self.solve(self.values[None])

    def _highest_maximum(self, renews: bool) -> list[Array]:
        """Move to a higher maximum, if there is one. Return other values of the parameters that the data allow."""
        parameters = self.spec.form.parameters
        rivals = plausible_rivals(self.log_likelihood, self.optimum, parameters)
        if rivals and rivals[0].log_ratio > _HIGHER:
            self.optimum = newton_maximum(self.log_likelihood, rivals[0].point[None])
            self.converged = not renews or self._settle()
            rivals = plausible_rivals(self.log_likelihood, self.optimum, parameters)
        return [self.to_values(rival.point[None])[0] for rival in rivals]

    def _settle(self) -> bool:
        """Renew and search in turn. A short move needs no full search."""
        searched = self.optimum.point
        for _ in range(40):
            last, still = self.optimum.point, self._renew(self.optimum.point)
            self.optimum = follow_maximum(self.log_likelihood, self.optimum)
            if still and np.abs(self.optimum.point - last).max() < 1e-5:
                return True
            if not np.abs(self.optimum.point - searched).max() < 0.03:
                self.optimum = newton_maximum(self.log_likelihood, last[None] + 0.05 * (np.abs(last) < 0.01))
                searched = self.optimum.point
        return False

    def to_values(self, points: Array) -> Array:
        return from_roots(self.spec.form.parameters, points)

    def given(self, values: Array) -> list[Array]:
        assert self.counted is not None
        return self.counted.given(self.cells, self.spec.reported(values))

    def _working(self, linear: Array, given: list[Array]) -> tuple[Array, Array]:
        """Return the readings and their variances that match the data's likelihood at the ``linear`` predictor."""
        assert self.counted is not None
        cells, unit = self.cells, self.cells.seen(self.cells.scale)
        theta = self.counted.inside(self.counted.theta(cells.unscaled(linear), ARRAYS))
        slope, curvature = self.counted.slopes(cells.seen(cells.direct), theta, *given)
        curvature = np.maximum(curvature, 1e-12)
        return linear + slope / (curvature * unit), 1 / (curvature * unit**2)

    def _fit(self, values: Array, y: Array, noise: Array) -> Solved:
        joint, full, size = (
            self.spec.joint(values, noise, self.more),
            self.spec.everywhere(y),
            len(self._tilt),
        )
        gls = joint.gls(self.x, full, NormalPrior(np.zeros(size), np.full(size, _RIDGE * bool(self.counted))))
        coefficients = gls.coefficients + gls.covariance @ self._tilt
        mean = coefficients @ self.x.T
        return Solved(joint, gls, coefficients, mean + joint.effects((full - mean)[..., None])[..., 0], y, noise)

    def solve(self, values: Array) -> Solved:
        cells = self.cells
        if self.counted is None:
            return self._fit(values, *self.spec.observation.pseudo_observations(cells, {}))
        linear, given = self._mode, self.given(values)
        for _ in range(60):
            solved = self._fit(values, *self._working(linear, given))
            step = cells.seen(solved.estimate) - linear
            linear = linear + np.clip(step, -2 / cells.seen(cells.scale), 2 / cells.seen(cells.scale))
            if np.abs(step).max() < 1e-9:
                break
        self._mode = linear[:1] if np.isfinite(linear[0]).all() else self._mode
        theta = self.counted.inside(self.counted.theta(cells.unscaled(linear), ARRAYS))
        terms = self.counted.likelihood.log_density(cells.seen(cells.direct), theta, *given, ARRAYS)
        terms = terms + ((solved.y - linear) ** 2 / solved.noise + np.log(solved.noise)) / 2
        return replace(solved, adjustment=terms.sum(axis=1) - self._tilt @ solved.gls.covariance @ self._tilt / 2)

    def log_likelihood(self, points: Array) -> Array:
        if self.counted is None:  # The predictions are not needed.
            y, noise = self.spec.observation.pseudo_observations(self.cells, {})
            joints = (self.spec.joint(v, noise, self.more) for v in self._blocks(points))
            return np.concatenate(
                [j.gls(self.x, self.spec.everywhere(y)).log_likelihood(self.restricted) for j in joints]
            )
        return np.concatenate(
            [one.gls.log_likelihood(False) + one.adjustment for one in map(self.solve, self._blocks(points))]
        )

    def _blocks(self, points: Array) -> list[Array]:
        return [self.to_values(points[rows]) for rows in blocks(len(points), self.spec.panel.cost + self.x.size)]

    def _renew(self, point: Array) -> bool:
        """Update what is held fixed, and say whether the coefficients then stay put."""
        values, noisy, cells = self.to_values(point[None]), self.spec.linking.noisy, self.cells
        solved = first = self.solve(values)
        for _ in range(3):
            if noisy is not None:
                self.more = self.spec.covariate_errors(solved.coefficients, noisy.calibrated[0])[1]
            if self.counted is not None:
                up, down = (
                    1 / self._working(cells.seen(solved.estimate) + h, self.given(values))[1] for h in (1e-4, -1e-4)
                )
                change = (up - down)[0] / 2e-4 * cells.seen(solved.joint.variances()[0])
                self._tilt = -change @ self.contrast(solved)[cells.sampled] / 2
            solved = self.solve(values)
        return bool(np.abs(solved.coefficients - first.coefficients).max() < 1e-6)

    def contrast(self, solved: Solved) -> Array:
        """Return the slope of each prediction in the coefficients."""
        return self.x - solved.joint.effects(self.x[None])[0]

    def _unseen(self) -> Array:
        """Find the parameters in which the likelihood is flat, where the search stays wherever it began."""
        point, one_at_a_time = self.optimum.point, np.eye(len(self.kinds), dtype=bool)
        heights = self.log_likelihood(np.vstack([point, *(np.where(one_at_a_time, to, point) for to in (0.0, 0.9))]))
        return (np.abs(heights[1:] - heights[0]) < 1e-7).reshape(2, -1).all(axis=0)

    @property
    def at_bound(self) -> Array:
        return (self.kinds == "correlation") & (np.abs(self.values) > self.limits - 1e-6)

    @cached_property
    def g1(self) -> Array:
        return self.at.joint.variances()[0]

    @cached_property
    def left_out(self) -> LeftOutCells:
        cells, at = self.cells, self.at
        residuals = self.spec.everywhere(at.y) - at.coefficients @ self.x.T
        total = 1 / cells.seen(at.joint.precision)
        return LeftOutCells(
            at.y, at.y - cells.seen(at.joint.solve(residuals[..., None])[..., 0]) * total, total, at.noise
        )

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """The mean and SD of each sampled cell's linear predictor given the other cells, on the link's own scale."""
        cells, mode, g1 = self.cells, self.cells.seen(self.at.estimate), np.maximum(self.cells.seen(self.g1), 1e-12)
        variance = g1 / np.maximum(1 - g1 / self.at.noise, 1e-12)
        return cells.unscaled(mode - variance * (self.at.y - mode) / self.at.noise), cells.seen(cells.scale) * np.sqrt(
            variance
        )

    @cached_property
    def estimate(self) -> Array:
        """The scaled linear predictor. A share's or a count's is the mean, not the mode, given its own data."""
        estimate, cells = self.at.estimate[0].copy(), self.cells
        if self.counted is not None:
            own = self.counted.posterior(cells.seen(cells.direct), self.given(self.values[None]), *self.prior)
            estimate[cells.sampled] = (own.moments[0][0] - cells.seen(cells.centre)) / cells.seen(cells.scale)
        return estimate

    def replicate(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Refit data drawn from the fit. Return the estimates, the truth and the parameters."""
        cells, values = self.cells, self.values[None]
        effects = self.spec.joint(values, None, self.more).draw(np.zeros((1, len(cells.y), 1)), rng)
        linear = (self.at.coefficients @ self.x.T + effects[..., 0])[0]
        if self.counted is None:
            cells = replace(cells, y=0 * cells.y + linear + self.at.joint.errors(1, rng).ravel())
        else:
            theta = self.counted.theta(cells.unscaled(cells.seen(linear))[None], ARRAYS)
            cells = replace(
                cells, direct=self.spec.everywhere(self.counted.simulate(theta, self.given(values), rng))[0]
            )
        refit = AreaBlup(
            self.spec, self.restricted, cells, self.optimum.point + 0.1 * (np.abs(self.optimum.point) < 0.05)
        )
        return refit.estimate, linear, refit.values


def shrunk(statement: AreaSpec, values: Array, rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
    """Return normal direct estimates that are simulated under these parameters, or the real ones, and their BLUPs."""
    cells, y = statement.cells, np.nan_to_num(statement.cells.y)[None, :, None]
    joint = statement.joint(values[None], cells.seen(cells.variance)[None])
    gls = joint.gls(cells.x, y[..., 0])
    if rng is not None:
        effects = statement.joint(values[None], None).draw(np.zeros((1, len(cells.y), count)), rng)
        y = (gls.coefficients @ cells.x.T)[..., None] + effects + joint.errors(count, rng)
    fitted = cells.x @ (gls.covariance @ (cells.x.T @ joint.solve(y)))
    return cells.unscaled(cells.seen(y[0].T)), cells.unscaled(cells.seen((fitted + joint.effects(y - fitted))[0].T))
