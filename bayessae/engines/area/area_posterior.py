"""From draws of the parameters, by any engine, to those of the areas and of what the checks need."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import Drawn, IndependentDraws, Posterior, Predictive, shrinkage_of
from bayessae.engines.area import likelihood
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.conditioning import Joint
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.area.graph import additions
from bayessae.numerics.arrays import Array, repeats
from bayessae.numerics.marginals import Empirical, Marginals, NormalMixture, pooled_score
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.observations.base import LeftOutCells
from bayessae.observations.counted import Counted
from bayessae.observations.gaussian import Gaussian
from bayessae.results.parts import Regression, Shrinkage


class AreaPosterior(Posterior):
    """Given a draw's parameters and readings, the effects are drawn exactly.

    The checks rest on each direct estimate's distribution given all the others.
    """

    def __init__(self, statement: AreaSpec, source: Run | IndependentDraws, sampling: Sampling) -> None:
        own, users = additions(statement), source.dims if isinstance(source, Run) else {}
        coords = statement.coords | {dim: own.coords[dim] for dims in own.shown.values() for dim in dims}
        super().__init__(source, sampling, coords | (dict(source.coords) if isinstance(source, Run) else {}))
        self.spec, self.cells, self.observation = statement, statement.cells, statement.observation
        effects = {p.label for p in statement.linking.parameters} | {"correlation"}
        first = {name: dims for name, dims in statement.form.dims.items() if name in effects}
        scalars = {name: dims for name, dims in users.items() if not dims}
        self.dims = {"coefficients": ("term",), **first, **own.shown, **statement.form.dims, **scalars}
        self.unsummarised = {name: dims for name, dims in users.items() if dims and name != "extra"}
        self.width, self.bounded = len(self.cells.y) * statement.linking.separate, not self.observation.normal
        if statement.plain and type(self.observation) is Gaussian:
            self.precision = self.cells.precision / self.cells.scale**2

    def _regression(self, sample: Sample, rows: slice = slice(None)) -> Array:
        mean = sample["scaled_coefficients"] @ self.cells.x[rows].T
        return mean + sample["extra"][:, rows] / self.cells.scale if "extra" in sample else mean

    def _alone(self, sample: Sample, rows: slice = slice(None)) -> tuple[Array, Array]:
        """Return the prior mean and variance of areas that are independent given the parameters."""
        mean, variance = self._regression(sample, rows), sample["scaled_parameters"][:, :1]
        if (noisy := self.spec.linking.noisy) is None:
            return mean, variance
        slopes = self.spec.slopes(sample["scaled_coefficients"])[0]
        shift, more = noisy.alone(slopes, noisy.drawn(sample, rows), noisy.readings.values[:, rows])
        return mean + shift, variance + more

    def _together(self, sample: Sample, progress: bool = False) -> Iterator[tuple[Array, Joint, Array, Array]]:
        """Yield draws by the values of the parameters that they share, shaped (values, repeats), with the algebra for
        those values. Then come the cells' prior means and their readings' residuals, shaped (values, cells, repeats).
        """
        from tqdm.auto import tqdm

        statement, noisy = self.spec, self.spec.linking.noisy
        points = sample.get("point", np.arange(len(sample["coefficients"])))
        parts = repeats(points, statement.panel.cost, len(self.cells.y) // statement.panel.batching)
        for rows in tqdm(parts, "Drawing", leave=False) if progress else parts:
            first, every = (
                {name: value[chosen] for name, value in sample.items()} for chosen in (rows[:, 0], rows.ravel())
            )
            mean, more = self._regression(every).reshape(*rows.shape, -1), np.zeros(())
            if noisy is not None:
                shift, more = statement.covariate_errors(first["scaled_coefficients"], noisy.drawn(first))
                mean += shift[:, None]
            y = statement.everywhere(self.observation.pseudo_observations(self.cells, every)[0])
            joint = statement.joint(
                first["scaled_parameters"], self.observation.pseudo_observations(self.cells, first)[1], more
            )
            residuals = (y.reshape(mean.shape) if len(y) > 1 else y) - mean
            yield rows, joint, np.swapaxes(mean, 1, 2), np.swapaxes(residuals, 1, 2)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        cells, observation, count = self.cells, self.observation, len(sample["coefficients"])
        (y, noise), shrinkage = observation.pseudo_observations(cells, sample), np.ones((count, len(cells.y)))
        if not self.spec.linking.separate:
            linear, total = np.empty(shrinkage.shape), np.empty((count, y.shape[1]))
            for rows, joint, mean, residuals in self._together(sample, self.sampling.progress):
                linear[rows] = np.swapaxes(mean + joint.draw(residuals, rng), 1, 2)
                total[rows] = 1 / cells.seen(joint.precision)[:, None]
            linear, variance = cells.centre + cells.scale * linear, np.maximum(total - noise, 0)
        elif isinstance(observation, Counted):
            (mean, variance), linear = self._alone(sample), self.spec.everywhere(sample["sampled_linear"]).copy()
            sd, rest = cells.scale * np.sqrt(np.broadcast_to(variance, mean.shape)[:, ~cells.sampled]), ~cells.sampled
            linear[:, rest] = observation.draw(cells.centre + cells.scale * mean[:, rest], sd, rng)
            variance = cells.seen(np.broadcast_to(variance, mean.shape))
        else:
            levels = TwoLevels(*self._alone(sample), self.spec.everywhere(1 / noise))
            mean, variance = levels.given(cells.y)
            linear = cells.centre + cells.scale * (mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
            shrinkage = (
                levels.shrinkage if self.precision is None else shrinkage_of(sample["area_variance"], self.precision)
            )
            return {"theta": cells.link.draws(linear), "shrinkage": shrinkage}
        noise = observation.noise(cells, sample, LeftOutCells(y, y, noise, noise), sample.get("sampled_linear"))
        shrinkage[:, cells.sampled] = noise / (noise + variance)
        if isinstance(observation, Counted):
            np.minimum(linear, observation.ceiling(lambda: Empirical(linear).interval(0.95)[1]), out=linear)
        return {"theta": cells.link.draws(linear), "shrinkage": shrinkage}

    @property
    def _summary(self) -> tuple[Marginals, Array] | None:
        return self.source.summary if isinstance(self.source, IndependentDraws) else None

    def shrinkage(self) -> Shrinkage:
        draws = Drawn(self, "shrinkage")
        return Shrinkage(draws.estimate if self._summary is None else self._summary[1], lambda: draws)

    @cached_property
    def theta(self) -> Marginals:
        """Where it can, this averages each draw's normal distribution, which removes much of the Monte Carlo error."""
        if self._summary is not None:
            return self._summary[0]
        cells, sample = self.cells, self.sample
        if not (self.spec.linking.separate and self.observation.normal):
            return Drawn(self, "theta")
        precision, count = (
            self.spec.everywhere(1 / self.observation.pseudo_observations(cells, sample)[1]),
            len(sample["coefficients"]),
        )

        def components(rows: slice) -> tuple[Array, Array]:
            mean, variance = TwoLevels(*self._alone(sample, rows), precision[:, rows]).given(cells.y[rows])
            return cells.centre + cells.scale * mean, cells.scale**2 * variance

        return cells.link.posterior(NormalMixture(np.full(count, 1 / count), components, len(cells.y)))

    @property
    def _by_area(self) -> bool:
        """Whether the log-likelihood is of each area's estimates together."""
        return self.observation.normal and not self.spec.linking.flat

    def _left_out(self, sample: Sample) -> tuple[LeftOutCells, Array]:
        """Also return each area's log density given the others, if that is `_by_area`."""
        cells, (y, noise), count = (
            self.cells,
            self.observation.pseudo_observations(self.cells, sample),
            len(sample["coefficients"]),
        )
        densities = np.empty((count, self.spec.linking.layout.shape[0] * self._by_area))
        if self.spec.linking.separate:
            mean, variance = map(cells.seen, np.broadcast_arrays(*self._alone(sample)))
            return LeftOutCells(y, mean, variance + noise, noise), densities
        gap, total = np.empty((2, count, y.shape[1]))
        for rows, joint, _, residuals in self._together(sample):
            solved, variance = joint.solve(residuals), 1 / cells.seen(joint.precision)[:, None]
            gap[rows], total[rows] = cells.seen(np.swapaxes(solved, 1, 2)) * variance, variance
            if self._by_area:
                densities[rows] = np.swapaxes(joint.area_log_densities(solved), 1, 2)
        return LeftOutCells(y, y - gap, total, noise), densities

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        cells, layout, (left_out, densities) = self.cells, self.spec.linking.layout, self._left_out(sample)
        each = self.observation.predict(cells, sample, left_out, rng)
        if not self._by_area:
            return each

        def log_likelihood() -> Array:
            """Add to each area's density what takes its cells' own to the outcome's scale."""
            scaling = each.log_likelihood() + (each.residuals**2 + np.log(2 * np.pi * left_out.total)) / 2
            areas, starts = np.unique(layout.places[cells.sampled] // layout.shape[1], return_index=True)
            return densities[:, areas] + np.add.reduceat(scaling, starts, axis=1)

        return Predictive(each.replicated, log_likelihood, each.residuals)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        axes, values, _ = super().observed(labels, direct, sampled, order)
        areas = labels[sampled].get_level_values(0).unique()
        return axes, values, Axes(areas, areas.get_indexer(axes.coords["area"])) if self._by_area else axes

    def as_given(self, direct: Array) -> Array:
        counted = self.observation if isinstance(self.observation, Counted) else None
        return direct if counted is None else counted.outcome(direct, self.cells.seen(counted.size))

    @cached_property
    def _thinned(self) -> tuple[Sample, LeftOutCells]:
        sample = self.thinned(5 * len(self.cells.y))
        return sample, self._left_out(sample)[0]

    def left_out_scores(self) -> Array:
        left_out = self._thinned[1]
        z = (left_out.y - left_out.mean) / np.sqrt(left_out.total)
        log_weights = (z**2 + np.log(left_out.total)) / 2
        return pooled_score(np.minimum(log_weights, np.quantile(log_weights, 0.99, axis=0)), z)

    def shrunk(self, rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
        return likelihood.shrunk(self.spec, np.median(self.sample["scaled_parameters"], axis=0), rng, count)

    def regression(self) -> Regression:
        sample, left_out = self._thinned
        mean, variance, noise = (
            part.mean(axis=0) for part in (left_out.mean, left_out.total - left_out.noise, left_out.noise)
        )
        typical = {name: value.mean(axis=0)[None] for name, value in sample.items()}
        noise = self.observation.noise(self.cells, typical, LeftOutCells(mean, mean, variance + noise, noise)).ravel()
        return self.cells.described(self.cells.seen(self.cells.y), mean, variance + noise, noise)

    def tables(self) -> dict[str, Any]:
        statement, noisy = self.spec, self.spec.linking.noisy
        tables = self.observation.tables(self.cells, statement.areas, self)
        return tables | (
            {"covariates": self._covariates} if noisy and noisy.traceable(statement.linking.layout) else {}
        )

    def _covariates(self) -> pd.DataFrame:
        (sample, left_out), noisy = self._thinned, self.spec.linking.noisy
        assert noisy is not None
        return true_covariates(self.spec, sample["scaled_coefficients"], noisy.drawn(sample), left_out)
