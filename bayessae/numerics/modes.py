"""Find the other modes of a posterior or a likelihood over variance parameters.

Two variances can often explain the same spread in the data, so that a density has one mode where the first is large and
another where the second is. A search from one start finds one of them, and nothing near it hints at the other.

So each parameter in turn is held at a value far from the known mode, and the density is maximised over the others.
That is a point of the profile density. Where a valley parts it from the known mode, a full search starts there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import approximate_mode

type LogDensity = Callable[[Array], Array]
"""Maps points, shaped (count, parameters), to values, shaped (count,)."""

# These are all judgements.
_NEAR = 2.5  # in SDs of a mode's normal approximation. A sampler or a Wald interval reaches this far unaided.
_NEGLIGIBLE = 9.0  # A mode this much lower in log density has about 1e-4 of the mass.
_WAYPOINTS = np.array([0.2, 0.4, 0.6, 0.8])  # where to look for a valley, on the way from a probe to a mode
_FLAT = 0.1  # A smaller dip in log density is no valley.
_PROFILE_STEPS = 5
_LEAST_GAIN = 0.5  # in log density. After a step that gains less, a point is near enough to the profile.
_STEP_LENGTHS = np.array([0.3, 1.0, 4.0])  # multiples of Newton's step, whose curvature is that of the known mode
_LONGEST_STEP = 4.0  # in any one coordinate: a factor of 55 in a variance
_DIFFERENCE = 0.01  # the step of the finite differences


class Probe(NamedTuple):
    """A far value at which to hold one coordinate."""

    coordinate: int
    value: float


@dataclass(frozen=True)
class Mode:
    """A local maximum m of a log density, with ``curvature`` H, which is minus the Hessian there."""

    point: Array  # (parameters,)
    curvature: Array  # (parameters, parameters)
    log_density: float

    @classmethod
    def reached_from(cls, start: Array, log_density: LogDensity) -> Self:
        """Find the mode that Newton's method reaches from ``start``."""
        point, curvature = approximate_mode(log_density, start)
        return cls(point, curvature, float(_finite(log_density(point[None]))[0]))

    @property
    def sd(self) -> Array:
        """The SDs of the normal approximation N(m, H⁻¹), shaped (parameters,)."""
        return np.sqrt(np.diag(np.linalg.inv(self.curvature)))

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the mass around the mode, up to a constant: log p(m) − ½ log |H|."""
        return self.log_density - np.linalg.slogdet(self.curvature)[1] / 2

    def squared_distance(self, points: Array) -> Array:
        """Return (x − m)' H (x − m) for each of the ``points``."""
        gaps = points - self.point
        return ((gaps @ self.curvature) * gaps).sum(axis=-1)


def all_modes(log_density: LogDensity, known: Mode, probes: Sequence[Probe]) -> list[Mode]:
    """Return the ``known`` mode and any others that the ``probes`` lead to, but for negligible ones."""
    sd = known.sd
    far = [probe for probe in probes if abs(probe.value - known.point[probe.coordinate]) > _NEAR * sd[probe.coordinate]]
    if not far:
        return [known]
    log_density = partial(_where_solvable, log_density)
    points, values = profile(log_density, known, far)
    high = values > known.log_density - _NEGLIGIBLE
    points = points[high]
    values = values[high]
    modes = [known]
    for index in np.argsort(-values):
        if any(_uphill(log_density, points[index], values[index], mode) for mode in modes):
            continue
        found = Mode.reached_from(points[index], log_density)
        if all(_distinct(found, mode) for mode in modes):
            modes.append(found)
    highest = max(mode.log_density for mode in modes)
    if len(modes) == 1 or not np.isfinite(highest):
        return [known]
    return [mode for mode in modes if mode.log_density > highest - _NEGLIGIBLE]


def _where_solvable(log_density: LogDensity, points: Array) -> Array:
    """Take the density to be zero at a point so far out that its equations are singular."""
    try:
        return log_density(points)
    except np.linalg.LinAlgError:
        if len(points) == 1:
            return np.array([-np.inf])
        return np.concatenate([_where_solvable(log_density, point[None]) for point in points])


def _uphill(log_density: LogDensity, point: Array, value: float, mode: Mode) -> bool:
    """Say whether the density rises all the way from the ``point``, where it has this ``value``, to the ``mode``."""
    between = _finite(log_density(point + _WAYPOINTS[:, None] * (mode.point - point)))
    return bool((np.diff([value, *between, mode.log_density]) > -_FLAT).all())


def _distinct(first: Mode, second: Mode) -> bool:
    """Say whether either mode lies far from the other, in the SDs of that other's normal approximation."""
    return bool(max(first.squared_distance(second.point), second.squared_distance(first.point)) > _NEAR**2)


def profile(log_density: LogDensity, known: Mode, probes: Sequence[Probe]) -> tuple[Array, Array]:
    """Maximise roughly over all but each probe's own coordinate. Return the points and their log densities.

    Those are shaped (probes, parameters) and (probes,).

    All probes take their steps together. One is given up when it could not come near the mode at its present pace.
    """
    held = np.array([probe.coordinate for probe in probes])
    points = np.tile(known.point, (len(probes), 1))
    points[np.arange(len(probes)), held] = [probe.value for probe in probes]
    values = _finite(log_density(points))
    active = np.flatnonzero(np.isfinite(values))
    for steps_left in range(_PROFILE_STEPS - 1, -1, -1):
        if len(known.point) == 1 or len(active) == 0:
            break
        directions = _newton_directions(log_density, known.curvature, points[active], values[active], held[active])
        trials, trial_values = _line_search(log_density, points[active], directions)
        gain = trial_values - values[active]
        improved = gain > 0
        points[active[improved]] = trials[improved]
        values[active[improved]] = trial_values[improved]
        promising = values[active] + steps_left * np.maximum(gain, 0) > known.log_density - _NEGLIGIBLE
        active = active[promising & (gain > _LEAST_GAIN)]
    return points, values


def _newton_directions(log_density: LogDensity, curvature: Array, points: Array, values: Array, held: Array) -> Array:
    """Return H⁻¹ g in each point's free coordinates, and zero in its ``held`` one. g is the gradient there."""
    count, size = points.shape
    free = np.array([np.delete(np.arange(size), coordinate) for coordinate in held])
    shifted = points[:, None] + _DIFFERENCE * np.eye(size)[free]
    rises = log_density(shifted.reshape(-1, size)).reshape(count, size - 1) - values[:, None]
    gradients = np.where(np.isfinite(rises), rises / _DIFFERENCE, 0)
    free_curvature = curvature[free[:, :, None], free[:, None, :]]
    directions = np.zeros((count, size))
    np.put_along_axis(directions, free, np.linalg.solve(free_curvature, gradients[..., None])[..., 0], axis=1)
    return directions


def _line_search(log_density: LogDensity, points: Array, directions: Array) -> tuple[Array, Array]:
    """Return the best of a few steps from each of the ``points``, and its log density."""
    longest = np.abs(directions).max(axis=1, keepdims=True)
    directions = directions / np.maximum(1, longest * _STEP_LENGTHS[-1] / _LONGEST_STEP)
    trials = points[:, None] + _STEP_LENGTHS[:, None] * directions[:, None]
    values = _finite(log_density(trials.reshape(-1, points.shape[1]))).reshape(len(points), -1)
    rows = np.arange(len(points))
    best = values.argmax(axis=1)
    return trials[rows, best], values[rows, best]


def _finite(values: Array) -> Array:
    """Take a density that cannot be evaluated to be zero."""
    return np.where(np.isfinite(values), values, -np.inf)
