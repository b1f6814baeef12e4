"""The EBLUP of the correlated models, by REML or by maximum likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.area.correlated.accuracy import Accuracy, Parts
from bayessae.area.correlated.cells import Cells
from bayessae.errors import InputError, choose
from bayessae.model import Call
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.ascent import newton_peak
from bayessae.numerics.joint import Joint, Panel
from bayessae.numerics.marginals import Custom, Marginals, Normal, clipped
from bayessae.results.parts import UNSETTLED, ZERO_VARIANCE, Estimation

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
        values = self._values(self.peak.point[None])[0]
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

    @cached_property
    def precision(self) -> Array:
        return self.cells.flat(self.joint.precision(self.joint.field.diagonal()))[0]

    def replicate(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Refit data drawn from the fit. Return the estimates, the truth and the parameters."""
        cells, panel = self.cells, self.panel
        blind = replace(panel, seen=np.zeros_like(panel.seen), sampling=0 * panel.sampling)
        theta = Joint(blind, cells.spread(self.values[None])).draw(self.coefficients[None], rng)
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
    linear = cells.centre + cells.unit * blup.estimate
    slope = (
        cells.unit * (link.inverse(linear + 1e-4) - link.inverse(linear - 1e-4)) / 2e-4
        if link.name != "identity"
        else cells.unit
    )
    matrices = [
        sparse.eye_array(len(linear), format="csr"),
        *(sparse.csr_array(c.matrix * slope) for c in cells.combinations.values()),
    ]
    errors, g1 = [np.full(matrix.shape[0], np.nan) for matrix in matrices], None
    covariance = np.full((len(blup.values),) * 2, np.nan)
    if mse == "analytic":
        accuracy = Accuracy(parts, blup.values, restricted)
        errors, covariance, g1 = [accuracy.mse(matrix) for matrix in matrices], accuracy.covariance, accuracy.g1
    elif mse == "bootstrap":
        estimates, truths, values = map(np.array, zip(*plan.simulate(blup.replicate), strict=True))
        errors, covariance = [((m @ (estimates - truths).T) ** 2).mean(axis=1) for m in matrices], np.cov(values.T)

    theta: Marginals = Normal(linear, cells.unit * np.sqrt(errors[0]))
    if link.name != "identity":
        known = np.nan_to_num(errors[0]) if g1 is None else g1
        se = np.sqrt(link.moments(linear, theta.se**2)[1])
        theta = Custom(link.moments(linear, cells.unit**2 * known)[0], se, link.bounds(theta))
    coefficient_se = np.sqrt(blup.gls.prediction_variance(cells.to_terms)[0])
    constant = np.log(np.sqrt(2 * np.pi) * cells.unit[cells.sampled]).sum()
    return Estimation(
        title=f"EBLUP by {'REML' if restricted else 'maximum likelihood'}",
        theta=theta,
        shrinkage=cells.shrinkage(blup.precision),
        parameters=[
            (cells.terms, Normal(cells.offset + cells.to_terms @ blup.coefficients, coefficient_se)),
            *_parameters(cells, blup.values, covariance),
        ],
        regression=lambda: cells.regression(cells.flat(blup.joint.solve(blup.residuals)[0])[0, :, 0], blup.precision),
        details={**cells.details, **call.describe(mse, plan)},
        warnings=[*cells.doubts, *_doubts(blup)],
        log_likelihood=float(blup.gls.log_likelihood(restricted=False)[0] - constant),
        ensemble=None if g1 is None else (theta.estimate, slope**2 * g1),
        combinations={
            k: replace(c, se=np.sqrt(e)) for (k, c), e in zip(cells.combinations.items(), errors[1:], strict=True)
        },
    )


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
    doubts = [UNSETTLED] * (not blup.peak.converged)
    for parameter, value in zip(blup.cells.effects.parameters, blup.values, strict=True):
        name = parameter.name.split("_")[0]
        if parameter.kind == "variance" and value == 0:
            doubts.append(ZERO_VARIANCE.replace("area variance", f"{name} variance"))
        elif parameter.kind == "correlation" and abs(value) > _MOST_CORRELATION - 1e-6:
            doubts.append("A correlation is estimated at its bound, so the intervals may be too narrow. Try fit('hb').")
    return list(dict.fromkeys(doubts))


def reml_shrinkage(cells: Cells) -> Array:
    return cells.shrinkage(Blup(cells, cells.panel, restricted=True).precision)
