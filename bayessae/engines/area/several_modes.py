"""Guard the two methods that look at one mode of the variances: a search for the likelihood's maximum, and NUTS.

Importance sampling needs no guard, as it gives every mode its own proposal.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.engines.area.points import Space
from bayessae.engines.exploration import warp_of
from bayessae.errors import listing
from bayessae.numerics.arrays import Array
from bayessae.numerics.importance_sampling import posterior_modes
from bayessae.numerics.maximisation import Optimum
from bayessae.numerics.modes import LogDensity, Mode, Probe, profile

_SMALL_ROOT = 0.02  # an SD or an angle that is as good as zero, on the scale of the data
_WIDE_ANGLE = 1.2  # whose sine is 0.93
_MIDDLE_ANGLES = (0.7, 1.0)  # whose squared sines are 0.42 and 0.71
_LEAST_CURVATURE = 1.0  # A flat likelihood says no more than the data's scale.
_NOT_REJECTED = 3.0  # half the 95% point of χ²(2): two parameters at least are traded against each other
_NOTABLE_MASS = 0.1  # This and the next two are judgements.
_REACH = 3.0  # in SDs of a mode's normal approximation
_NO_VISIT = 0.005  # of the draws


class Rival(NamedTuple):
    """A point of SDs and angles, with its log-likelihood less that at the maximum."""

    point: Array
    log_ratio: float


def plausible_rivals(log_likelihood: LogDensity, maximum: Optimum, parameters: Sequence[Parameter]) -> list[Rival]:
    """Return far points of the profile likelihood that a likelihood ratio test would not reject, highest first.

    They lie near other maxima, or along a ridge from this one. The curvature at the ``maximum`` knows of neither.
    """
    if len(parameters) < 2:
        return []
    eigenvalues, axes = np.linalg.eigh(maximum.curvature)
    curvature = axes * np.maximum(eigenvalues, _LEAST_CURVATURE) @ axes.T
    point = _folded(maximum.point, parameters)
    mirror = np.where(np.isclose(point, maximum.point), 1, -1)  # A folded coordinate runs the other way.
    known = Mode(point, curvature * np.outer(mirror, mirror), float(log_likelihood(point[None])[0]))
    with np.errstate(all="ignore"):
        points, values = profile(log_likelihood, known, _probes(point, parameters))
    rivals = map(Rival, points, values - known.log_density)
    plausible = [rival for rival in rivals if rival.log_ratio > -_NOT_REJECTED]
    return sorted(plausible, key=lambda rival: -rival.log_ratio)


def _folded(point: Array, parameters: Sequence[Parameter]) -> Array:
    """Return the equivalent point whose SDs are positive, and whose angles are within a quarter turn."""
    kinds = np.array([parameter.kind for parameter in parameters])
    reduced = np.where(kinds == "variance", point, np.arcsin(np.sin(point)))
    return np.where(kinds == "correlation", reduced, np.abs(reduced))


def _probes(point: Array, parameters: Sequence[Parameter]) -> list[Probe]:
    """Let each variance vanish, and let it equal the sum of all. Take each share and correlation near to both ends.

    The MSE of a change is about proportional to 1 − the sampling correlation, so values between its ends matter too.
    """
    total_sd = float(np.linalg.norm(point[[parameter.kind == "variance" for parameter in parameters]]))
    far_values = {
        "variance": (_SMALL_ROOT, total_sd),
        "share": (_SMALL_ROOT, _WIDE_ANGLE),
        "correlation": (-_WIDE_ANGLE, _WIDE_ANGLE),
    }
    probes = [Probe(k, value) for k, parameter in enumerate(parameters) for value in far_values[parameter.kind]]
    for k, parameter in enumerate(parameters):
        if parameter.name == "sampling_correlation":
            probes += [Probe(k, angle) for angle in _MIDDLE_ANGLES]
    return probes


def rival_warning(parameters: Sequence[Parameter], best: Array, rival: Array, mse_ratio: float) -> str:
    """Return the warning that a ``rival`` to the ``best`` scaled values would raise the MSE by ``mse_ratio``.

    It names the parameters that differ most: variances by their relative gap, and the others by their plain one.
    """
    is_variance = np.array([parameter.kind == "variance" for parameter in parameters])
    scale = np.where(is_variance, np.maximum(best, rival) + _SMALL_ROOT**2, 1)
    gaps = np.abs(best - rival) / scale
    differs = gaps > gaps.max() / 2
    names = dict.fromkeys(parameter.label for parameter in compress(parameters, differs))
    return (
        f"The data fit nearly as well with other values of {listing(names)}, and the errors would then be "
        f"{np.sqrt(mse_ratio):.1f} times the standard errors shown. Use fit('hb'), which weighs all such values."
    )


def unvisited_mode_warnings(space: Space, log_density: LogDensity, draws: Sample) -> list[str]:
    """Warn if the posterior has a mode with a tenth of the mass or more, near which NUTS has next to no ``draws``."""
    parameters = space.spec.form.parameters
    start = space.start
    with np.errstate(all="ignore"):
        try:
            modes = posterior_modes(log_density, start, warp_of(parameters, len(start)))
        except np.linalg.LinAlgError:
            return []
    if len(modes) == 1:
        return []
    values = draws["scaled_parameters"]
    for mode, mass in zip(modes, special.softmax([mode.log_mass for mode in modes]), strict=True):
        corners = mode.point + _REACH * np.array([-mode.sd, mode.sd])
        (lower, upper), _ = space.priors.from_real_line(corners[:, : len(parameters)])
        visits = ((lower <= values) & (values <= upper)).all(axis=1).mean()
        if mass > _NOTABLE_MASS and visits < _NO_VISIT:
            return [
                f"The variances' posterior has {len(modes)} modes, and NUTS missed one that holds about {mass:.0%} of "
                "it, so the intervals may be far too narrow. Leave out engine=, or run more chains."
            ]
    return []
