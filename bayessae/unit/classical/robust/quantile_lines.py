"""M-quantile regression (Breckling and Chambers, 1988) at many orders at once, by reweighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array, blocks, interpolate

# All of these are judgements. A tolerance is for the change of a scaled coefficient, or of the scale, in one step.
_MOST_STEPS = 600
_TOLERANCE = 1e-11
_LARGE_SAMPLE = 5000  # units
_LARGE_SAMPLE_TOLERANCE = 1e-6
_WARNING_TOLERANCE = 1e-3  # for a fit that has used all its steps
_UNDAMPED_STEPS = 100  # A median is not smooth, so the scale can cycle. After these steps its changes are damped.
_DAMPING = 0.3
_LEAST_SCALE = 1e-6


@dataclass(frozen=True)
class Lines:
    """One M-quantile regression for each of some orders.

    Attributes:
        orders: q, shaped (orders,).
        coefficients: β_q, shaped (orders, terms).
        scale: s_q, the robust scale of the residuals, shaped (orders,).
        last_change: the largest change in the last step, for a fit that used all its steps. Otherwise zero.
    """

    orders: Array
    coefficients: Array
    scale: Array
    last_change: float = 0.0

    def __getitem__(self, rows: slice | Array) -> "Lines":
        return Lines(self.orders[rows], self.coefficients[rows], self.scale[rows], self.last_change)

    def at(self, orders: Array) -> "Lines":
        """Interpolate linearly between these lines, whose orders must increase."""
        values = interpolate(self.orders, np.column_stack([self.coefficients, self.scale]), orders)
        return Lines(orders=orders, coefficients=values[:, :-1], scale=values[:, -1], last_change=self.last_change)


def convergence_warnings(*fits: Lines) -> tuple[str, ...]:
    """Return a warning if any of these ``fits`` did not converge."""
    change = np.max([lines.last_change for lines in fits])
    if change < _WARNING_TOLERANCE:
        return ()
    return (
        f"The M-quantile regressions did not converge, so the estimates may be wrong: after {_MOST_STEPS} steps a "
        f"scaled parameter still changed by {change:.2g}, and the limit is {_WARNING_TOLERANCE:g}. Try fit('hb').",
    )


@dataclass(frozen=True)
class MQuantile:
    """The M-quantile regression (17) of ``y`` on ``x``, whose coefficients solve Σ_j x_j ψ_q(e_j / ω_j) / ω_j = 0.

    e is the residual, and ψ_q(z) is q ψ(z) above zero and (1 − q) ψ(z) below. A unit's variance is ω² = s² k + extra,
    where s makes the median of |e| / ω that of a standard normal. With false links this is (47) of Chambers, Fabrizi
    and Salvati. Their (49) takes s from a weighted mean square, but we keep the median, so that right links give the
    usual fit.

    Attributes:
        multiplier: k, shaped (units,).
        extra: takes coefficients (orders, terms) to the variances (orders, units) that false links add.
        constant: of ψ.
    """

    x: Array
    y: Array
    multiplier: Array
    extra: Callable[[Array], Array] | None
    constant: float

    def residuals(self, lines: Lines) -> tuple[Array, Array]:
        """Return the residuals e and their variances ω², both shaped (orders, units)."""
        variances = lines.scale[:, None] ** 2 * self.multiplier
        if self.extra is not None:
            variances = variances + self.extra(lines.coefficients)
        return self.y - lines.coefficients @ self.x.T, variances

    def weights(self, orders: Array, residuals: Array, variances: Array) -> Array:
        """Return the weights ψ_q(z) / (z ω²) at z = e / ω, which make the equations those of least squares."""
        tilt = np.where(residuals > 0, orders, 1 - orders)
        return tilt * huber.weight(residuals / np.sqrt(variances), self.constant) / variances

    def cross(self, weights: Array) -> Array:
        """Return X'WX, shaped (orders, terms, terms), for ``weights`` shaped (orders, units)."""
        return (self.x.T * weights[:, None, :]) @ self.x

    def fit(self, orders: Array, start: Lines | None = None) -> Lines:
        """Fit at these ``orders``, starting between the lines of ``start``, or else from least squares."""
        if start is None:
            least_squares = np.linalg.lstsq(self.x, self.y)[0]
            sd = np.std(self.y - self.x @ least_squares)
            start = Lines(orders=np.array([0.5]), coefficients=least_squares[None], scale=np.array([sd]))
        start = start.at(orders)
        batches = [self._reweight(start[rows]) for rows in blocks(len(orders), 2 * self.x.size)]
        return Lines(
            orders=orders,
            coefficients=np.vstack([batch.coefficients for batch in batches]),
            scale=np.concatenate([batch.scale for batch in batches]),
            last_change=np.max([batch.last_change for batch in batches]),
        )

    def _reweight(self, lines: Lines) -> Lines:
        """Update each line's scale and then its coefficients, in place, until they converge."""
        tolerance = _TOLERANCE if len(self.y) < _LARGE_SAMPLE else _LARGE_SAMPLE_TOLERANCE
        active = np.arange(len(lines.orders))
        for step in range(_MOST_STEPS):
            current = lines[active]
            residuals, variances = self.residuals(current)
            scale_ratio = np.median(np.abs(residuals) / np.sqrt(variances), axis=1) / huber.NORMAL_MEDIAN
            damping = 1 if step < _UNDAMPED_STEPS else _DAMPING
            scale = np.maximum(current.scale * scale_ratio**damping, _LEAST_SCALE)
            variances += (scale**2 - current.scale**2)[:, None] * self.multiplier

            weights = self.weights(current.orders[:, None], residuals, variances)
            score = (weights * residuals) @ self.x
            move = np.linalg.solve(self.cross(weights), score[..., None])[..., 0]
            lines.coefficients[active] = current.coefficients + move
            lines.scale[active] = scale

            change = np.maximum(np.abs(move).max(axis=1), np.abs(scale - current.scale))
            active = active[change > tolerance]
            if not len(active):
                return lines
        return replace(lines, last_change=change.max())


def unit_orders(lines: Lines, x: Array, y: Array) -> Array:
    """Return each unit's M-quantile coefficient, the order q at which y = x'β_q, shaped (units,).

    It is interpolated between the nearest of the ``lines`` below the unit and the nearest above, which allows for lines
    that cross. A unit beyond them all gets the first or the last order.
    """
    orders = np.empty(len(y))
    for rows in blocks(len(y), len(lines.orders)):
        residuals = y[rows, None] - x[rows] @ lines.coefficients.T
        to_lines_below = np.where(residuals >= 0, residuals, np.inf)
        to_lines_above = np.where(residuals < 0, -residuals, np.inf)
        order_below = lines.orders[to_lines_below.argmin(axis=1)]
        order_above = lines.orders[to_lines_above.argmin(axis=1)]
        gap_below = to_lines_below.min(axis=1)
        gap_above = to_lines_above.min(axis=1)
        with np.errstate(invalid="ignore"):
            found = order_below + (order_above - order_below) * gap_below / (gap_below + gap_above)
        found[np.isinf(gap_below)] = lines.orders[0]
        found[np.isinf(gap_above)] = lines.orders[-1]
        orders[rows] = found
    return orders
