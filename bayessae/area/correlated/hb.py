"""Hierarchical Bayes for the correlated models. Given the parameters, the true values are drawn exactly."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from bayessae.area.correlated import builder
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.eblup import reml_shrinkage
from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.bayes.priors import PriorLike
from bayessae.errors import choose
from bayessae.model import Call
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.joint import Joint
from bayessae.numerics.marginals import Empirical, pooled_score
from bayessae.numerics.quadrature_2d import Plane, integrate_plane
from bayessae.results.parts import UNSETTLED_INTEGRAL, Checking, Estimation, Regression, Shrinkage

_MOST_WORK = 1e9  # for the field's variances at every draw; past it they are interpolated


def fit(
    cells: Cells,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
) -> Estimation:
    cells, priors = builder.resolve(cells, prior)
    two = len(cells.effects.parameters) == 2
    if two and choose("engine", engine or "exact", ("exact", "nuts")) == "exact":
        sampling, plane = call.sampling(draws, chains), _integrate(cells, priors)
        posterior = CorrelatedPosterior(cells, partial(_draw, cells, priors, plane, sampling.progress), sampling)
        doubts = [UNSETTLED_INTEGRAL] * (not plane.converged)
    else:
        sampling = call.nuts_only(engine or "nuts", draws, chains)
        run = run_nuts(builder.blueprint(cells, priors), sampling)
        posterior, doubts = CorrelatedPosterior(cells, run, sampling), run.convergence.problems()
    shrinkage = posterior.areas["shrinkage"]
    return Estimation(
        title="hierarchical Bayes",
        theta=Empirical(posterior.areas["theta"]),
        shrinkage=Shrinkage(
            shrinkage.mean(axis=0), posterior=partial(Empirical, shrinkage), plug_in=partial(reml_shrinkage, cells)
        ),
        parameters=posterior.parameters(),
        checking=Checking(
            posterior.regression,
            left_out_scores=posterior.left_out_scores,
            shrunk=partial(cells.shrunk, np.median(posterior.sample["scaled_parameters"], axis=0)),
        ),
        details={**cells.details, "Priors": str(priors), "Engine": posterior.engine},
        warnings=[*cells.doubts, *doubts],
        posterior=posterior,
        combinations=cells.combinations,
    )


def _joints(cells: Cells, values: Array, progress: bool = False) -> Iterator[tuple[slice, Joint]]:
    from tqdm.auto import tqdm

    for rows in tqdm(list(blocks(len(values), cells.panel.cost)), "Drawing", leave=False, disable=not progress):
        yield rows, cells.joint(values[rows])


def _integrate(cells: Cells, priors: builder.Priors) -> Plane:
    def log_density(points: Array) -> Array:
        values, result = priors.from_real_line(points)
        for rows, joint in _joints(cells, values):
            result[rows] += joint.gls(priors.coefficients.independent).log_likelihood(restricted=True)
        return result

    start = np.array([-1.0 if parameter.kind == "variance" else 0.3 for parameter in cells.effects.parameters])
    return integrate_plane(log_density, start, tolerance=2e-3)  # well inside the Monte Carlo error of the draws


def _draw(
    cells: Cells, priors: builder.Priors, plane: Plane, progress: bool, count: int, rng: np.random.Generator
) -> Sample:
    values, scaled = priors.from_real_line(plane.draw(count, rng))[0], np.empty((count, len(cells.terms)))
    for rows, joint in _joints(cells, values, progress):
        scaled[rows] = joint.gls(priors.coefficients.independent).draw(rng)
    coefficients = cells.offset + scaled @ cells.to_terms.T
    return {"scaled_coefficients": scaled, "coefficients": coefficients, "scaled_parameters": values} | cells.reported(
        values
    )


class CorrelatedPosterior(Posterior):
    """Its checks rest on each direct estimate's distribution given all the others."""

    def __init__(
        self, cells: Cells, source: Run | Callable[[int, np.random.Generator], Sample], sampling: Sampling
    ) -> None:
        super().__init__(source, sampling, {"term": list(cells.terms), **cells.coords})
        self.cells, self.dims = cells, {"coefficients": ("term",), **cells.dims}

    @cached_property
    def _interpolated(self) -> Callable[[Array], Array] | None:
        """The field's variances as a quadratic in the parameters, whose posterior is tight on a large map."""
        values, panel = self.sample["scaled_parameters"], self.cells.panel
        if len(values) * len(panel.upper) * panel.field.width**2 < _MOST_WORK or len(values) < 100:
            return None
        logged, centre = [p.kind == "variance" for p in self.cells.effects.parameters], values.mean(axis=0)

        def terms(points: Array) -> Array:
            linear = [np.ones(len(points)), *np.where(logged, np.log(np.abs(points / centre)), points - centre).T]
            return np.column_stack([a * b for a, b in combinations_with_replacement(linear, 2)])

        anchors = values[
            np.unique([*range(0, len(values), len(values) // 30), *values.argmin(axis=0), *values.argmax(axis=0)])
        ]
        logs = np.log(np.concatenate([joint.field.diagonal() for _, joint in _joints(self.cells, anchors)]) + 1e-300)
        weights = np.linalg.lstsq(terms(anchors), logs)[0]
        return lambda points: np.exp(terms(points) @ weights)

    def _passes(self, sample: Sample, progress: bool = False) -> Iterator[tuple[Joint, Array, Array]]:
        """Yield blocks of draws: their algebra, their coefficients, and the field's conditional variances."""
        values = sample["scaled_parameters"]
        for rows, joint in _joints(self.cells, values, progress):
            variances = joint.field.diagonal() if self._interpolated is None else self._interpolated(values[rows])
            yield joint, sample["scaled_coefficients"][rows], variances

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        cells, theta, shrinkage = self.cells, [], []
        for joint, coefficients, variances in self._passes(sample, self.sampling.progress):
            theta.append(cells.centre + cells.unit * cells.flat(joint.draw(coefficients, rng)))
            shrinkage.append(cells.shrinkage(cells.flat(joint.precision(variances))))
        return {"theta": cells.link.draws(np.concatenate(theta)), "shrinkage": np.concatenate(shrinkage)}

    def _conditionals(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Return V⁻¹ times the residuals, the diagonal of V⁻¹, and each group's log density given the others."""
        parts = []
        for joint, coefficients, variances in self._passes(sample):
            solved = joint.solve(joint.residuals(coefficients))[0]
            precision = self.cells.flat(joint.precision(variances))
            parts.append((self.cells.flat(solved)[..., 0], precision, joint.group_log_densities(solved, variances)))
        solved, precision, densities = map(np.concatenate, zip(*parts, strict=True))
        return solved, precision, densities

    @cached_property
    def _thinned(self) -> tuple[Array, Array, Array]:
        step = max(1, len(self.sample["coefficients"]) // 400)
        return self._conditionals({name: value[::step] for name, value in self.sample.items()})

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        cells, rows, (solved, precision, densities) = self.cells, self.cells.sampled, self._conditionals(sample)
        sd = precision[:, rows] ** -0.5
        residuals = solved[:, rows] * sd
        replicated = cells.centre[rows] + cells.unit[rows] * (
            cells.y[rows] + sd * (rng.standard_normal(sd.shape) - residuals)
        )
        unit, groups = cells.unit[rows], np.unique(cells.group[rows])
        jacobian = cells.link.log_jacobian(
            cells.areas.direct[rows], unit * np.sqrt(cells.variance[rows]), residuals, unit * sd
        )
        starts = np.searchsorted(cells.group[rows], groups)
        densities = densities[:, groups] + np.add.reduceat(jacobian - np.log(unit), starts, axis=1)
        return Predictive(cells.link.inverse(replicated), lambda: densities, residuals)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        axes, values, _ = super().observed(labels, direct, sampled, order)
        areas = labels[sampled].get_level_values(0).unique()
        return axes, values, Axes(areas, areas.get_indexer(axes.coords["area"]))

    def left_out_scores(self) -> Array:
        solved, precision = (part[:, self.cells.sampled] for part in self._thinned[:2])
        z = solved / np.sqrt(precision)
        log_weights = (z**2 - np.log(precision)) / 2
        return pooled_score(np.minimum(log_weights, np.quantile(log_weights, 0.99, axis=0)), z)

    def regression(self) -> Regression:
        return self.cells.regression(self._thinned[0].mean(axis=0), self._thinned[1].mean(axis=0))
