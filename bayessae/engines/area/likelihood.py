"""The maximum of an area-level model's likelihood, and its best predictions there.

Normal data have the likelihood in closed form. Shares and counts have its Laplace approximation, which is that of
normal pseudo-observations at the effects' mode, with an adjustment.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.parameters import from_roots
from bayessae.effects.noisy_covariates import NO_TERMS, CovariateTerms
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

# The sizes below are judgements, on the scaled outcome.
_RIDGE = 1e-8  # keeps a coefficient finite where its covariate separates the cases from the rest
_HIGHER = 0.01  # in log-likelihood: more than the error of a search
_ZERO = 1e-9  # A variance or a share below this is zero.
_AT_BOUND = 1e-6  # from a correlation's limit
_LEAST_POSITIVE = 1e-12  # for a weight or a variance that is divided by

# Where the search starts.
_STARTING_SDS = (0.2, 0.7)
_STARTING_ANGLES = (-0.5, 0.3, 1)
_SECOND_START = 0.7  # times a start that was given

# Zero is a stationary point of every SD, so a search that restarts near it is moved off it: (how near, how far).
_RESTART_NUDGE = (0.01, 0.05)
_REPLICATE_NUDGE = (0.05, 0.1)

# Searches and updates in turn.
_MOST_ROUNDS = 40
_UPDATES_PER_ROUND = 3
_POINT_TOLERANCE = 1e-5
_COEFFICIENT_TOLERANCE = 1e-6
_SHORT_MOVE = 0.03  # from the last full search
_WEIGHT_STEP = 1e-4  # for the derivative of the working weights

# Newton's method for the effects' mode.
_MOST_NEWTON_STEPS = 60
_LONGEST_STEP = 2  # on the link's scale
_MODE_TOLERANCE = 1e-9

# A parameter is not identified if the log-likelihood is the same with it at both these SDs or angles.
_FLATNESS_PROBES = (0.0, 0.9)
_FLAT = 1e-7


@dataclass(frozen=True)
class Solved:
    """The fit at several cases of the parameters, on the scaled linear predictor."""

    joint: Joint
    gls: Gls  # of the pseudo-observations
    coefficients: Array  # (cases, terms): those of the GLS, moved for the Laplace approximation's determinant
    estimate: Array  # (cases, cells): the BLUP, or the mode
    y: Array  # (cases or 1, sampled cells): the pseudo-observations
    noise: Array  # their variances
    adjustment: Array | float = 0  # (cases,): from the GLS's log-likelihood to the data's


class AreaReplicate(NamedTuple):
    """One replicate of the parametric bootstrap. All is scaled."""

    estimate: Array  # (cells,): the refitted linear predictor
    truth: Array  # (cells,): the one that was drawn
    values: Array  # (parameters,): as refitted


class CalibrationMoves(NamedTuple):
    """What a standard error along each axis of Γ̂, the noisy covariates' regression, does to a fit. All is scaled."""

    estimate: Array  # (axes, cells)
    coefficients: Array  # (axes, terms)


class AreaBlup:
    """A fit by maximum likelihood or REML. ``cells`` and ``start`` are for a bootstrap's refits.

    The search runs over points of SDs and angles, which have no bounds (see `from_roots`). A maximum at a bound of the
    parameters is then a stationary point like any other. The coefficients are profiled out.

    Two things depend on the coefficients, and are held fixed in each search and updated between searches: the variance
    that noisy covariates add, and the gradient in the coefficients of the Laplace approximation's determinant.

    The results are the ``point``, the parameters' scaled ``values`` there, and the fit ``at`` those. ``unidentified``
    marks the parameters that are held at zero since the data say nothing of them. ``rivals`` are other values that the
    data allow.
    """

    def __init__(
        self, spec: AreaSpec, restricted: bool, cells: Scaled | None = None, start: Array | None = None
    ) -> None:
        self.spec = spec
        self.restricted = restricted
        self.cells = cells or spec.cells
        self.kinds = np.array([parameter.kind for parameter in spec.form.parameters])
        self.counted = spec.observation if isinstance(spec.observation, Counted) else None
        self.x = self._calibrated_design()
        self._needs_updates = spec.linking.noisy is not None or self.counted is not None
        self._added = self._first_covariate_terms()
        self._determinant_gradient = np.zeros(self.x.shape[1])
        self._last_mode = self.cells.of_sampled(self.cells.y)[None]  # from which Newton's method starts

        starts = self._default_starts() if start is None else np.array([start, _SECOND_START * start])
        if self._needs_updates:
            self._update_fixed_terms(starts[1])
        self._maximise(starts)
        self.rivals = self._move_to_highest_maximum() if start is None else []
        self.unidentified = self._flat_parameters()
        self.point = np.where(self.unidentified, 0, self.optimum.point)
        self.values = self.to_values(self.point[None])[0]
        self.values[(self.kinds != "correlation") & (self.values < _ZERO)] = 0
        self.at = self.solve(self.values[None])

    def _first_covariate_terms(self) -> CovariateTerms:
        """Return those at slopes of zero. The sampling errors' mean and variance are the same at any slopes."""
        noisy = self.spec.linking.noisy
        if noisy is None:
            return NO_TERMS
        return self.spec.covariate_errors(np.zeros((1, self.x.shape[1])), noisy.calibrated.true)

    def _response(self, y: Array) -> Array:
        """Spread pseudo-observations over all the cells, less their errors' mean given any covariates' readings."""
        return self.spec.on_all_cells(y) - self._added.error_mean

    def _calibrated_design(self) -> Array:
        """Return X with each noisy covariate replaced by its mean given the readings: regression calibration.

        What that adds to Xβ is linear in β, so each column's change is found with that coefficient at 1.
        """
        x = self.cells.x
        noisy = self.spec.linking.noisy
        if noisy is None:
            return x
        changes = []
        for coefficients in np.eye(x.shape[1]):
            changes.append(self.spec.covariate_errors(coefficients[None], noisy.calibrated.true).shift)
        return x + np.vstack(changes).T

    def _default_starts(self) -> Array:
        is_variance = self.kinds == "variance"
        return np.array([np.where(is_variance, sd, angle) for sd in _STARTING_SDS for angle in _STARTING_ANGLES])

    def _maximise(self, starts: Array) -> None:
        """Set the ``optimum``, and whether the terms that are held fixed have ``converged``."""
        self.optimum = newton_maximum(self.log_likelihood, starts)
        self.converged = not self._needs_updates or self._alternate()

    def _alternate(self) -> bool:
        """Update the fixed terms and search in turn. Say whether that converged. A short move needs no full search."""
        searched = self.optimum.point
        for _ in range(_MOST_ROUNDS):
            last = self.optimum.point
            coefficients_converged = self._update_fixed_terms(last)
            self.optimum = follow_maximum(self.log_likelihood, self.optimum)
            if coefficients_converged and np.abs(self.optimum.point - last).max() < _POINT_TOLERANCE:
                return True
            if not np.abs(self.optimum.point - searched).max() < _SHORT_MOVE:
                self.optimum = newton_maximum(self.log_likelihood, _off_zero(last, *_RESTART_NUDGE)[None])
                searched = self.optimum.point
        return False

    def _move_to_highest_maximum(self) -> list[Array]:
        """Move to a higher maximum, if there is one. Return other values of the parameters that the data allow."""
        parameters = self.spec.form.parameters
        rivals = plausible_rivals(self.log_likelihood, self.optimum, parameters)
        if rivals and rivals[0].log_ratio > _HIGHER:
            self._maximise(rivals[0].point[None])
            rivals = plausible_rivals(self.log_likelihood, self.optimum, parameters)
        return [self.to_values(rival.point[None])[0] for rival in rivals]

    def _flat_parameters(self) -> Array:
        """Mark the parameters in which the likelihood is flat, where the search stays wherever it began."""
        point = self.optimum.point
        one_at_a_time = np.eye(len(point), dtype=bool)
        probes = [np.where(one_at_a_time, probe, point) for probe in _FLATNESS_PROBES]
        log_likelihoods = self.log_likelihood(np.vstack([point, *probes]))
        unchanged = np.abs(log_likelihoods[1:] - log_likelihoods[0]) < _FLAT
        return unchanged.reshape(len(probes), -1).all(axis=0)

    def to_values(self, points: Array) -> Array:
        """Take SDs and angles to the parameters' scaled values."""
        return from_roots(self.spec.form.parameters, points)

    def given(self, values: Array) -> list[Array]:
        """Return what a share's or a count's likelihood takes besides the truth: the sizes, and any dispersion."""
        assert self.counted is not None
        return self.counted.likelihood_arguments(self.cells, self.spec.reported(values))

    def _theta(self, linear: Array) -> Array:
        """Take the sampled cells' scaled linear predictor to shares or rates, off their bounds."""
        assert self.counted is not None
        return self.counted.off_bounds(self.counted.theta(self.cells.unscaled(linear), ARRAYS))

    def _working(self, linear: Array, given: list[Array]) -> tuple[Array, Array]:
        """Return the working response η + ℓ' / w and its variance 1 / w, at the scaled ``linear`` predictor η.

        Here ℓ is a cell's log-likelihood, and w = −ℓ''. That normal pseudo-observation matches both derivatives.
        """
        assert self.counted is not None
        scale = self.cells.of_sampled(self.cells.scale)
        gradient, weight = self.counted.derivatives(
            self.cells.of_sampled(self.cells.direct), self._theta(linear), *given
        )
        weight = np.maximum(weight, _LEAST_POSITIVE)
        return linear + gradient / (weight * scale), 1 / (weight * scale**2)

    def _fit_normal(self, values: Array, y: Array, noise: Array) -> Solved:
        """Return the BLUP from pseudo-observations. The determinant's gradient g moves β̂ by Σ g, with Σ = Var β̂."""
        joint = self.spec.joint(values, noise, self._added)
        response = self._response(y)
        terms = self.x.shape[1]
        ridge = 0.0 if self.counted is None else _RIDGE
        gls = joint.gls(self.x, response, NormalPrior(np.zeros(terms), np.full(terms, ridge)))
        coefficients = gls.coefficients + gls.covariance @ self._determinant_gradient
        regression = coefficients @ self.x.T
        estimate = regression + joint.effects((response - regression)[..., None])[..., 0]
        return Solved(joint=joint, gls=gls, coefficients=coefficients, estimate=estimate, y=y, noise=noise)

    def solve(self, values: Array) -> Solved:
        """Fit the coefficients and the effects at scaled ``values``, shaped (cases, parameters)."""
        if self.counted is None:
            y, noise = self.spec.observation.pseudo_observations(self.cells, {})
            return self._fit_normal(values, y, noise)
        return self._fit_laplace(values)

    def _fit_laplace(self, values: Array) -> Solved:
        """Find the mode η̂ by Newton's method, which is penalised iteratively reweighted least squares.

        The Laplace approximation is the pseudo-observations' likelihood, times p(y_i | η̂_i) / N(ỹ_i; η̂_i, 1 / w_i)
        for each cell. Moving β̂ from the GLS's maximum by Σ g costs g'Σ g / 2 more.
        """
        assert self.counted is not None
        cells = self.cells
        given = self.given(values)
        longest = _LONGEST_STEP / cells.of_sampled(cells.scale)
        linear = self._last_mode
        for _ in range(_MOST_NEWTON_STEPS):
            y, noise = self._working(linear, given)
            solved = self._fit_normal(values, y, noise)
            step = cells.of_sampled(solved.estimate) - linear
            linear = linear + np.clip(step, -longest, longest)
            if np.abs(step).max() < _MODE_TOLERANCE:
                break
        if np.isfinite(linear[0]).all():
            self._last_mode = linear[:1]

        of_data = self.counted.likelihood.log_density(
            cells.of_sampled(cells.direct), self._theta(linear), *given, ARRAYS
        )
        log_ratios = of_data + ((solved.y - linear) ** 2 / solved.noise + np.log(solved.noise)) / 2
        gradient = self._determinant_gradient
        return replace(solved, adjustment=log_ratios.sum(axis=1) - gradient @ solved.gls.covariance @ gradient / 2)

    def log_likelihood(self, points: Array) -> Array:
        """Return the profile or restricted log-likelihood, but for a constant, at points of SDs and angles.

        Shares and counts have only the first.
        """
        by_block = []
        for rows in blocks(len(points), self.spec.panel.cost + self.x.size):
            values = self.to_values(points[rows])
            if self.counted is None:  # The predictions are not needed.
                y, noise = self.spec.observation.pseudo_observations(self.cells, {})
                gls = self.spec.joint(values, noise, self._added).gls(self.x, self._response(y))
                by_block.append(gls.log_likelihood(self.restricted))
            else:
                solved = self.solve(values)
                by_block.append(solved.gls.log_likelihood(restricted=False) + solved.adjustment)
        return np.concatenate(by_block)

    def _update_fixed_terms(self, point: Array) -> bool:
        """Update what is held fixed in a search, and say whether the coefficients then stay put."""
        values = self.to_values(point[None])
        noisy = self.spec.linking.noisy
        solved = self.solve(values)
        before = solved.coefficients
        for _ in range(_UPDATES_PER_ROUND):
            if noisy is not None:
                self._added = self.spec.covariate_errors(solved.coefficients, noisy.calibrated.true)
            if self.counted is not None:
                self._determinant_gradient = self._gradient_of_determinant(solved, self.given(values))
            solved = self.solve(values)
        return bool(np.abs(solved.coefficients - before).max() < _COEFFICIENT_TOLERANCE)

    def _gradient_of_determinant(self, solved: Solved, given: list[Array]) -> Array:
        """Return the gradient in β of the Laplace approximation's term −log |H| / 2, shaped (terms,).

        H is the effects' precision at their mode, and depends on β through the working weights w. So the gradient is
        −Σ_i g1_i (dw_i / dη_i) (dη̂_i / dβ) / 2. The derivative of w is a central difference.
        """
        cells = self.cells
        mode = cells.of_sampled(solved.estimate)
        _, variance_above = self._working(mode + _WEIGHT_STEP, given)
        _, variance_below = self._working(mode - _WEIGHT_STEP, given)
        weight_derivative = (1 / variance_above - 1 / variance_below)[0] / (2 * _WEIGHT_STEP)
        by_cell = weight_derivative * cells.of_sampled(solved.joint.variances()[0])
        return -by_cell @ self.contrast(solved)[cells.sampled] / 2

    def contrast(self, solved: Solved) -> Array:
        """Return each prediction's gradient in the coefficients, X less its own BLUP, shaped (cells, terms)."""
        return self.x - solved.joint.effects(self.x[None])[0]

    @cached_property
    def calibration_moves(self) -> CalibrationMoves:
        """The effect of Γ̂'s error, which all areas share. There are no axes where it does not matter.

        A step in Γ moves the regression by δ and the sampling errors' mean by ε. The residuals lose δ + ε, so the
        predictions move by δ − BLUP(δ + ε), with the coefficients fitted again. Γ̂ depends on the readings alone, so
        this is uncorrelated with the error that the predictions have given the readings.
        """
        noisy = self.spec.linking.noisy
        if noisy is None or not noisy.regression_error_matters:
            return CalibrationMoves(np.zeros((0, len(self.x))), np.zeros((0, self.x.shape[1])))
        at = self.at
        fitted = self.spec.covariate_errors(at.coefficients, noisy.calibrated.true)
        moved = self.spec.covariate_errors(at.coefficients, noisy.calibrated_one_error_away())
        shift = moved.shift - fitted.shift
        residuals = -(shift + moved.error_mean - fitted.error_mean).T[None]  # (1, cells, axes)
        coefficients = at.gls.covariance @ (self.x.T @ at.joint.solve(residuals))
        regression = self.x @ coefficients
        blup = regression + at.joint.effects(residuals - regression)
        return CalibrationMoves(estimate=shift + blup[0].T, coefficients=coefficients[0].T)

    @property
    def at_bound(self) -> Array:
        """Which parameters are correlations at their limits."""
        limits = np.array([parameter.limit for parameter in self.spec.form.parameters])
        return (self.kinds == "correlation") & (np.abs(self.values) > limits - _AT_BOUND)

    @cached_property
    def g1(self) -> Array:
        """Each cell's scaled MSE, were the coefficients and the parameters known."""
        return self.at.joint.variances()[0]

    @cached_property
    def left_out(self) -> LeftOutCells:
        """Each pseudo-observation given the others, at β̂.

        With the residuals r, it has the variance T_i = 1 / (V⁻¹)_ii and the mean y_i − T_i (V⁻¹r)_i.
        """
        at = self.at
        residuals = self._response(at.y) - at.coefficients @ self.x.T
        total = 1 / self.cells.of_sampled(at.joint.precision)
        solved = self.cells.of_sampled(at.joint.solve(residuals[..., None])[..., 0])
        return LeftOutCells(y=at.y, mean=at.y - solved * total, total=total, noise=at.noise)

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        """The mean and SD of each sampled cell's linear predictor given the other cells, on the link's own scale.

        That is N(η̂, g1) divided by the cell's own pseudo-observation N(ỹ, ṽ). So 1 / variance = 1 / g1 − 1 / ṽ, and
        the mean is η̂ − variance (ỹ − η̂) / ṽ. Both are shaped (1, sampled cells).
        """
        cells = self.cells
        mode = cells.of_sampled(self.at.estimate)
        g1 = np.maximum(cells.of_sampled(self.g1), _LEAST_POSITIVE)
        variance = g1 / np.maximum(1 - g1 / self.at.noise, _LEAST_POSITIVE)
        mean = mode - variance * (self.at.y - mode) / self.at.noise
        return cells.unscaled(mean), cells.of_sampled(cells.scale) * np.sqrt(variance)

    @cached_property
    def estimate(self) -> Array:
        """The scaled linear predictor by cell. A share's or a count's is the mean, not the mode, given its own data."""
        cells = self.cells
        estimate = self.at.estimate[0].copy()
        if self.counted is not None:
            prior_mean, prior_sd = self.cavity
            given = self.given(self.values[None])
            mean, _ = self.counted.posterior(cells.of_sampled(cells.direct), given, prior_mean, prior_sd).moments
            estimate[cells.sampled] = (mean[0] - cells.of_sampled(cells.centre)) / cells.of_sampled(cells.scale)
        return estimate

    def replicate(self, rng: np.random.Generator) -> AreaReplicate:
        """Draw new effects and direct estimates from the fit, and refit them. Any covariates' readings stay fixed."""
        cells = self.cells
        values = self.values[None]
        added = self._added
        noise = self.at.joint.noise
        cross = self.at.joint.cross
        if cross is not None:  # The local effects are K e / N, for the sampling error e, plus an independent rest.
            on_error = np.divide(cross, noise, out=np.zeros_like(cross), where=noise > 0)
            added = added._replace(covariance=np.maximum(added.covariance - on_error * cross, 0))
        effects = self.spec.joint(values, None, added).draw(np.zeros((1, len(cells.y), 1)), rng)
        truth = (self.at.coefficients @ self.x.T + effects[..., 0])[0]
        if self.counted is None:
            errors = self.at.joint.errors(1, rng).ravel()
            if cross is not None:
                truth = truth + on_error.ravel() * errors
            y = truth + np.ravel(added.error_mean) + errors
            cells = replace(cells, y=np.where(cells.sampled, y, np.nan))
        else:
            theta = self.counted.theta(cells.unscaled(cells.of_sampled(truth))[None], ARRAYS)
            direct = self.counted.simulate(theta, self.given(values), rng)
            cells = replace(cells, direct=self.spec.on_all_cells(direct)[0])
        refit = AreaBlup(self.spec, self.restricted, cells, start=_off_zero(self.optimum.point, *_REPLICATE_NUDGE))
        return AreaReplicate(estimate=refit.estimate, truth=truth, values=refit.values)


def _off_zero(point: Array, near: float, nudge: float) -> Array:
    """Add the ``nudge`` to the coordinates that are ``near`` zero."""
    return np.where(np.abs(point) < near, point + nudge, point)


def direct_and_blup(spec: AreaSpec, values: Array, rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
    """Return normal direct estimates and their BLUPs at these scaled ``values``, each shaped (sets, sampled cells).

    With an ``rng`` there are ``count`` sets, simulated around the fitted regression. Without one there is the real set.
    The coefficients are fitted again to each. Both results are on the link's own scale.
    """
    cells = spec.cells
    y = np.nan_to_num(cells.y)[None, :, None]
    joint = spec.joint(values[None], cells.of_sampled(cells.variance)[None])
    gls = joint.gls(cells.x, y[..., 0])
    if rng is not None:
        effects = spec.joint(values[None], None).draw(np.zeros((1, len(cells.y), count)), rng)
        y = (gls.coefficients @ cells.x.T)[..., None] + effects + joint.errors(count, rng)
    regression = cells.x @ (gls.covariance @ (cells.x.T @ joint.solve(y)))
    blup = regression + joint.effects(y - regression)
    return cells.unscaled(cells.of_sampled(y[0].T)), cells.unscaled(cells.of_sampled(blup[0].T))
