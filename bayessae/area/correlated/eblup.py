"""The EBLUP of the correlated models, by REML or by maximum likelihood."""

import re
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from bayessae.area.correlated.accuracy import Accuracy, Parts
from bayessae.area.correlated.cells import Cells
from bayessae.errors import InputError, choose
from bayessae.model import Call
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.joint import Joint, Panel
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, clipped
from bayessae.numerics.maximisation import newton_peak
from bayessae.results.parts import UNSETTLED, Adjusting, Checking, Estimation, Shrinkage, zero_variance

_MOST_CORRELATION = 0.999


class Blup:
    """The search runs over SDs and angles, which have no bounds. A bound is then a peak like any other."""

    def __init__(self, cells: Cells, panel: Panel, restricted: bool, starts: Array | None = None) -> None:
        self.cells, self.panel, self.restricted = cells, panel, restricted
        self.kinds = np.array([parameter.kind for parameter in cells.effects.parameters])
        if starts is None:
            starts = np.array(
                [np.where(self.kinds == "variance", sd, angle) for sd in (0.2, 0.7) for angle in (-0.5, 0.3, 1)]
            )
        self.peak = newton_peak(self._log_likelihood, starts)
        self.unseen = self._unseen()
        values = self._values(np.where(self.unseen, 0, self.peak.point)[None])[0]
        self.values = np.where((self.kinds != "correlation") & (values < 1e-9), 0, values)
        self.joint = Joint(panel, cells.spread(self.values[None]))
        self.gls = self.joint.gls()
        self.coefficients, self.residuals = self.gls.coefficients[0], self.joint.residuals(self.gls.coefficients)
        self.estimate = cells.x @ self.coefficients + cells.flat(self.joint.effects(self.residuals))[0, :, 0]

    def _values(self, points: Array) -> Array:
        bounded = np.where(self.kinds == "share", np.sin(points) ** 2, _MOST_CORRELATION * np.sin(points))
        return np.where(self.kinds == "variance", points**2, bounded)

    def _log_likelihood(self, points: Array) -> Array:
        parts = (
            Joint(self.panel, self.cells.spread(self._values(points[rows])))
            for rows in blocks(len(points), self.panel.cost)
        )
        return np.concatenate([joint.gls().log_likelihood(self.restricted) for joint in parts])

    def _unseen(self) -> Array:
        """Find the parameters in which the likelihood is flat, where the search stays wherever it began."""
        point, one_at_a_time = self.peak.point, np.eye(len(self.kinds), dtype=bool)
        heights = self._log_likelihood(np.vstack([point, *(np.where(one_at_a_time, to, point) for to in (0.0, 0.9))]))
        return (np.abs(heights[1:] - heights[0]) < 1e-7).reshape(2, -1).all(axis=0)

    @property
    def held(self) -> Array:
        """The parameters whose errors have no normal approximation: unseen ones, and correlations at their bound."""
        return self.unseen | ((self.kinds == "correlation") & (np.abs(self.values) > _MOST_CORRELATION - 1e-6))

    @cached_property
    def precision(self) -> Array:
        return self.cells.flat(self.joint.precision(self.joint.field.diagonal()))[0]

    def replicate(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Refit data drawn from the fit. Return the estimates, the truth and the parameters."""
        cells, panel = self.cells, self.panel
        theta = Joint(panel.blind, cells.spread(self.values[None])).draw(self.coefficients[None], rng)
        y = theta[0] * panel.seen + (panel.sampling_root @ rng.standard_normal((*panel.y.shape, 1)))[..., 0]
        start = self.peak.point + 0.1 * (np.abs(self.peak.point) < 0.05)
        refit = Blup(cells, replace(panel, y=y), self.restricted, np.array([start, 0.7 * start]))
        return refit.estimate, cells.flat(theta)[0], refit.values


def fit(
    cells: Cells, call: Call, *, mse: str | None = "analytic", replicates: int | None = None, n_jobs: int | None = None
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, len(cells.y))
    parts, restricted, link = Parts(cells), call.method == "reml", cells.link
    if mse == "analytic" and not parts.affordable:
        raise InputError(
            f"The analytic MSE would need dense matrices over {parts.shape[1]:,} estimates. Use mse='bootstrap', "
            "mse=None or fit('hb')."
        )
    blup = Blup(cells, cells.panel, restricted)
    matrices = [sparse.eye_array(len(cells.y), format="csr"), *(c.matrix for c in cells.combinations.values())]
    matrices = [sparse.csr_array(matrix * cells.unit) for matrix in matrices]
    errors = [np.full(matrix.shape[0], np.nan) for matrix in matrices]
    covariance = np.full((len(blup.values),) * 2, np.nan)
    if mse == "analytic":
        accuracy = Accuracy(parts, blup.values, restricted, blup.held)
        errors, covariance = [accuracy.mse(matrix) for matrix in matrices], accuracy.covariance
    elif mse == "bootstrap":
        estimates, truths, values = map(np.array, zip(*plan.simulate(blup.replicate), strict=True))
        errors, covariance = [((m @ (estimates - truths).T) ** 2).mean(axis=1) for m in matrices], np.cov(values.T)
    linear = Normal(cells.centre + cells.unit * blup.estimate, np.sqrt(errors[0]))
    g1 = cells.unit**2 * cells.flat(blup.joint.variances())[0]
    theta, combinations = link.predictor(linear, g1), {}
    for (name, part), error in zip(cells.combinations.items(), errors[1:], strict=True):
        estimate = part.matrix @ theta.estimate
        if link.name == "identity" or mse is None:
            combinations[name] = replace(part, values=partial(Normal, estimate, np.sqrt(error)))
        else:
            combinations[name] = replace(part, values=cache(partial(_simulated, blup, linear, part.matrix, estimate)))
    coefficient_se = np.sqrt(blup.gls.prediction_variance(cells.to_terms)[0])
    constant = np.log(np.sqrt(2 * np.pi) * cells.unit[cells.sampled]).sum()
    return Estimation(
        title=f"EBLUP by {'REML' if restricted else 'maximum likelihood'}",
        theta=theta,
        shrinkage=Shrinkage(cells.shrinkage(blup.precision)),
        parameters=[
            (cells.terms, Normal(cells.offset + cells.to_terms @ blup.coefficients, coefficient_se)),
            *_parameters(cells, blup.values, covariance),
        ],
        checking=Checking(
            lambda: cells.regression(cells.flat(blup.joint.solve(blup.residuals)[0])[0, :, 0], blup.precision),
            shrunk=partial(cells.shrunk, blup.values),
        ),
        details={**cells.details, **call.describe(mse, plan)},
        warnings=[*cells.doubts, *_doubts(blup)],
        log_likelihood=float(blup.gls.log_likelihood(restricted=False)[0] - constant),
        adjusting=Adjusting(ensemble=link.moments(linear.estimate, g1)),
        combinations=combinations,
    )


def _simulated(blup: Blup, linear: Normal, matrix: sparse.csr_array, estimate: Array) -> Marginals:
    """Carry a sum back from a transform, by drawing the estimates' errors jointly, each with its own MSE."""
    cells, rng, parts = blup.cells, np.random.default_rng(0), []
    root = np.linalg.cholesky(blup.gls.covariance[0])
    for rows in blocks(int(np.clip(2e7 // len(cells.y), 1000, 10_000)), cells.panel.cost):
        count = rows.stop - rows.start
        coefficients = blup.coefficients + rng.standard_normal((count, len(root))) @ root.T
        parts.append(cells.flat(cells.joint(np.tile(blup.values, (count, 1))).draw(coefficients, rng)))
    draws = np.concatenate(parts)
    draws = linear.estimate + linear.se * (draws - draws.mean(axis=0)) / draws.std(axis=0)
    sums = Empirical((matrix @ cells.link.inverse(draws).T).T)
    return Custom(estimate, np.hypot(sums.se, sums.estimate - estimate), sums.interval)


def _parameters(cells: Cells, values: Array, covariance: Array) -> list[tuple[list[str], Marginals]]:
    """Give each a Wald interval, by the delta method."""
    steps, result = 1e-7 * np.eye(len(values)), []
    for name, points in cells.reported(values + np.vstack([0 * values, steps])).items():
        points = points.reshape(len(points), -1)
        slopes = (points[1:] - points[0]) / 1e-7
        se = np.sqrt(np.maximum(((covariance @ slopes) * slopes).sum(axis=0), 0))
        names = [f"{name}[{label}]" for dim in cells.dims[name] for label in cells.coords[dim]] or [name]
        ends = (0, np.inf) if name.endswith("variance") else (0 if name.endswith("share") else -1, 1)
        result.append((names, clipped(Normal(points[0], np.where(se == 0, np.nan, se)), *ends)))
    return result


def _doubts(blup: Blup) -> list[str]:
    cells, doubts = blup.cells, [UNSETTLED] * (not blup.peak.converged)
    zero = (blup.kinds == "variance") & (blup.values == 0) & ~blup.unseen
    for parameter, value, unseen in zip(cells.effects.parameters, blup.values, blup.unseen, strict=True):
        name, _, place = parameter.name.partition("_")
        name = f"{name} variance" + f" of {cells.outcomes[int(place)]!r}" if place.isdigit() else f"{name} variance"
        if unseen and not zero.any():
            name = name if parameter.kind == "variance" else re.sub(r"partial.*", "correlation", parameter.name)
            doubts.append(
                f"These data say nothing of the {name}, so it is held at zero. What rests on it, such as the error of "
                "an unsampled area or of a difference, is then too sure. Use fit('hb'), which allows for that."
            )
        elif parameter.kind == "variance" and value == 0 and not unseen:
            doubts.append(zero_variance(cells.shrinkage(blup.precision)[cells.sampled], name))
        elif parameter.kind == "correlation" and abs(value) > _MOST_CORRELATION - 1e-6:
            doubts.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return list(dict.fromkeys(doubts))


def reml_shrinkage(cells: Cells) -> Array:
    return cells.shrinkage(Blup(cells, cells.panel, restricted=True).precision)
