"""From draws of the parameters, by any engine, to those of the areas and of what the checks need."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import Drawn, IndependentDraws, Posterior, Predictive, shrinkage_of
from bayessae.effects.noisy_covariates import NO_TERMS
from bayessae.engines.area import likelihood
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.conditioning import Joint
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.area.graph import additions
from bayessae.engines.area.points import picked
from bayessae.numerics.arrays import Array, repeats
from bayessae.numerics.marginals import Empirical, Marginals, NormalMixture, pooled_score
from bayessae.numerics.normal_shrinkage import CorrelatedLevels, TwoLevels
from bayessae.observations.base import LeftOutCells
from bayessae.observations.counted import Counted
from bayessae.observations.gaussian import Gaussian
from bayessae.results.parts import Regression, Shrinkage

_CHECK_NUMBERS_PER_CELL = 5  # about those that one draw needs in the checks, by which the draws are thinned
_WEIGHT_CAP = 0.99  # the quantile at which importance weights are truncated. A judgement.


class _DrawsAtPoints(NamedTuple):
    """A block of draws, in which each of some points of the parameters has the same number of repeats."""

    rows: Array  # (points, repeats): their places in the sample
    joint: Joint  # at the points
    mean: Array  # (points, cells, repeats): the prior mean of the scaled linear predictor
    residuals: Array  # (points, cells, repeats): the pseudo-observations less their own mean


class AreaPosterior(Posterior):
    """Given a draw's coefficients, parameters and pseudo-observations, the effects are normal and are drawn exactly.

    For shares and counts the engine has drawn the sampled cells' linear predictors already. Those then serve as
    pseudo-observations without noise. The checks rest on each direct estimate's distribution given all the others.
    """

    def __init__(self, spec: AreaSpec, source: Run | IndependentDraws, sampling: Sampling) -> None:
        added = additions(spec)
        coords = spec.coords | {dim: added.coords[dim] for dims in added.shown.values() for dim in dims}
        if isinstance(source, Run):
            coords |= dict(source.coords)
        super().__init__(source, sampling, coords)
        self.spec = spec
        self.cells = spec.cells
        self.observation = spec.observation

        # The order of the parameters' table: the effects', those that parts add, the observation's, and the user's.
        effect_labels = {parameter.label for parameter in spec.linking.parameters} | {"correlation"}
        of_effects = {name: dims for name, dims in spec.form.dims.items() if name in effect_labels}
        users = source.dims if isinstance(source, Run) else {}
        users_scalars = {name: dims for name, dims in users.items() if not dims}
        self.dims = {"coefficients": ("term",), **of_effects, **added.shown, **spec.form.dims, **users_scalars}
        self.unsummarised = {name: dims for name, dims in users.items() if dims and name != "extra"}
        self.width = len(self.cells.y) if spec.linking.separate else 0
        self.bounded = not self.observation.normal
        if spec.plain and type(self.observation) is Gaussian:
            self.precision = self.cells.precision / self.cells.scale**2

    def _regression(self, sample: Sample, rows: slice = slice(None)) -> Array:
        """Return the scaled Xβ, with any term of the user's, shaped (draws, cells in ``rows``)."""
        mean = sample["scaled_coefficients"] @ self.cells.x[rows].T
        return mean + sample["extra"][:, rows] / self.cells.scale if "extra" in sample else mean

    def _separate_prior(self, sample: Sample, rows: slice = slice(None)) -> tuple[Array, Array]:
        """Return the prior mean x'β and variance A of independent areas, with what noisy covariates add to each.

        They broadcast to (draws, cells in ``rows``).
        """
        mean = self._regression(sample, rows)
        variance = sample["scaled_parameters"][:, :1]
        noisy = self.spec.linking.noisy
        if noisy is None:
            return mean, variance
        (slopes,) = self.spec.slopes(sample["scaled_coefficients"])
        shift, added_variance = noisy.added_moments(slopes, noisy.drawn(sample, rows), noisy.readings.values[:, rows])
        return mean + shift, variance + added_variance

    def _separate_levels(self, sample: Sample, precision: Array, rows: slice = slice(None)) -> TwoLevels:
        """Return independent areas with normal direct estimates, whose sampling errors have this ``precision``."""
        mean, variance = self._separate_prior(sample, rows)
        noisy = self.spec.linking.noisy
        if noisy is None or not noisy.shares_sampling_error:
            return TwoLevels(mean, variance, precision)
        (slopes,) = self.spec.slopes(sample["scaled_coefficients"])
        error = noisy.sampling_error(slopes, noisy.drawn(sample, rows), noisy.numbers_of(rows))
        assert error is not None
        return CorrelatedLevels(mean, variance, precision, error)

    def _at_points(self, sample: Sample, progress: bool = False) -> Iterator[_DrawsAtPoints]:
        """Yield the draws in blocks. Those that share a point of the parameters share one factorisation."""
        from tqdm.auto import tqdm

        spec = self.spec
        noisy = spec.linking.noisy
        points = sample.get("point", np.arange(len(sample["coefficients"])))  # Under NUTS each draw has its own.
        row_blocks = repeats(points, spec.panel.cost, len(self.cells.y) // spec.panel.batching)
        for rows in tqdm(row_blocks, "Drawing", leave=False) if progress else row_blocks:
            by_point = picked(sample, rows[:, 0])
            by_draw = picked(sample, rows.ravel())
            mean = self._regression(by_draw).reshape(*rows.shape, -1)
            added = NO_TERMS
            if noisy is not None:
                added = spec.covariate_errors(by_point["scaled_coefficients"], noisy.drawn(by_point))
                mean += added.shift[:, None]
            y, _ = self.observation.pseudo_observations(self.cells, by_draw)
            _, noise = self.observation.pseudo_observations(self.cells, by_point)
            y = spec.on_all_cells(y)
            residuals = (y.reshape(mean.shape) if len(y) > 1 else y) - mean
            if added.error is not None:
                residuals -= added.error.mean[:, None]
            joint = spec.joint(by_point["scaled_parameters"], noise, added)
            yield _DrawsAtPoints(rows=rows, joint=joint, mean=mean.mT, residuals=residuals.mT)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Draw every cell's true value, and give its shrinkage, each shaped (draws, cells).

        The shrinkage is D / (D + v), for the sampling variance D and the variance v of the cell's linear predictor
        given the other cells. It is 1 without a sample.
        """
        cells = self.cells
        observation = self.observation
        y, noise = observation.pseudo_observations(cells, sample)
        if not self.spec.linking.separate:
            if self.spec.shares_sampling_error:
                return self._draw_joined_correlated(sample, rng)
            linear, variance = self._draw_joined(sample, noise, rng)
        elif isinstance(observation, Counted):
            linear, variance = self._draw_unsampled(sample, observation, rng)
        else:
            return self._draw_separate_normal(sample, noise, rng)
        # Normal data have their noise here, and shares and counts get theirs from the drawn linear predictor.
        left_out = LeftOutCells(y=y, mean=y, total=noise, noise=noise)
        sampling_variance = observation.noise(cells, sample, left_out, sample.get("sampled_linear"))
        shrinkage = np.ones(linear.shape)
        shrinkage[:, cells.sampled] = sampling_variance / (sampling_variance + variance)
        if isinstance(observation, Counted):
            np.minimum(linear, observation.ceiling(lambda: Empirical(linear).interval(0.95)[1]), out=linear)
        return {"theta": cells.link.draws(linear), "shrinkage": shrinkage}

    def _draw_joined(self, sample: Sample, noise: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw dependent cells on the link's own scale. Also return the scaled v of the sampled ones: see `recover`."""
        cells = self.cells
        count = len(sample["coefficients"])
        linear = np.empty((count, len(cells.y)))
        total = np.empty((count, cells.sampled.sum()))
        for block in self._at_points(sample, self.sampling.progress):
            linear[block.rows] = (block.mean + block.joint.draw(block.residuals, rng)).mT
            total[block.rows] = 1 / cells.of_sampled(block.joint.precision)[:, None]
        return cells.centre + cells.scale * linear, np.maximum(total - noise, 0)

    def _draw_joined_correlated(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Draw dependent cells whose sampling errors are correlated with the readings', and give their shrinkage."""
        cells = self.cells
        linear = np.empty((len(sample["coefficients"]), len(cells.y)))
        shrinkage = np.empty(linear.shape)
        for block in self._at_points(sample, self.sampling.progress):
            linear[block.rows] = (block.mean + block.joint.draw(block.residuals, rng)).mT
            shrinkage[block.rows] = block.joint.shrinkage[:, None]
        return {"theta": cells.link.draws(cells.centre + cells.scale * linear), "shrinkage": shrinkage}

    def _draw_unsampled(self, sample: Sample, counted: Counted, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the same for independent shares or counts, of which only the unsampled are left to draw."""
        cells = self.cells
        unsampled = ~cells.sampled
        mean, variance = self._separate_prior(sample)
        variance = np.broadcast_to(variance, mean.shape)
        linear = self.spec.on_all_cells(sample["sampled_linear"]).copy()
        sd = cells.scale * np.sqrt(variance[:, unsampled])
        linear[:, unsampled] = counted.draw_from_prior(cells.centre + cells.scale * mean[:, unsampled], sd, rng)
        return linear, cells.of_sampled(variance)

    def _draw_separate_normal(self, sample: Sample, noise: Array, rng: np.random.Generator) -> Sample:
        """Draw θ ~ N(B x'β + (1 − B) y, A B) in each independent area, where B = D / (A + D) is its shrinkage."""
        cells = self.cells
        levels = self._separate_levels(sample, self.spec.on_all_cells(1 / noise))
        mean, variance = levels.given(cells.y)
        linear = cells.centre + cells.scale * (mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
        if self.precision is None:
            shrinkage = levels.shrinkage
        else:
            shrinkage = shrinkage_of(sample["area_variance"], self.precision)
        return {"theta": cells.link.draws(linear), "shrinkage": shrinkage}

    @property
    def _summary(self) -> tuple[Marginals, Array] | None:
        """The cells' posterior and mean shrinkage, if the engine worked those out without draws."""
        return self.source.summary if isinstance(self.source, IndependentDraws) else None

    def shrinkage(self) -> Shrinkage:
        """Return its posterior mean, and its draws when they are asked for."""
        draws = Drawn(self, "shrinkage")
        if self._summary is None:
            return Shrinkage(draws.estimate, lambda: draws)
        _, mean = self._summary
        return Shrinkage(mean, lambda: draws)

    @cached_property
    def theta(self) -> Marginals:
        """Each cell's posterior.

        For independent normal areas it averages each draw's normal distribution (Rao-Blackwellisation), which removes
        much of the Monte Carlo error.
        """
        if self._summary is not None:
            marginals, _ = self._summary
            return marginals
        if not (self.spec.linking.separate and self.observation.normal):
            return Drawn(self, "theta")
        cells = self.cells
        sample = self.sample
        count = len(sample["coefficients"])
        _, noise = self.observation.pseudo_observations(cells, sample)
        precision = self.spec.on_all_cells(1 / noise)

        def components(rows: slice) -> tuple[Array, Array]:
            mean, variance = self._separate_levels(sample, precision[:, rows], rows).given(cells.y[rows])
            return cells.centre + cells.scale * mean, cells.scale**2 * variance

        return cells.link.posterior(NormalMixture(np.full(count, 1 / count), components, len(cells.y)))

    @property
    def _by_area(self) -> bool:
        """Whether the log-likelihood is of each area's estimates together."""
        return self.observation.normal and not self.spec.linking.one_slot

    def _left_out(self, sample: Sample) -> tuple[LeftOutCells, Array]:
        """Return each pseudo-observation's distribution given the others, for each draw.

        With the residuals r, it has the variance T_i = 1 / (V⁻¹)_ii and the mean y_i − T_i (V⁻¹r)_i. Also return each
        area's log density given the other areas, shaped (draws, areas). That has no columns unless it is `_by_area`.
        """
        cells = self.cells
        count = len(sample["coefficients"])
        y, noise = self.observation.pseudo_observations(cells, sample)
        areas = self.spec.linking.layout.shape[0] if self._by_area else 0
        area_densities = np.empty((count, areas))
        if self.spec.linking.separate:
            levels = self._separate_levels(sample, cells.precision)
            mean, variance = np.broadcast_arrays(levels.mean, levels.variance)
            if isinstance(levels, CorrelatedLevels):
                mean = mean + levels.error.mean
                variance = variance + levels.error.added_total
            left_out = LeftOutCells(
                y=y, mean=cells.of_sampled(mean), total=cells.of_sampled(variance) + noise, noise=noise
            )
            return left_out, area_densities
        residuals = np.empty((count, y.shape[1]))
        total = np.empty((count, y.shape[1]))
        for block in self._at_points(sample):
            solved = block.joint.solve(block.residuals)
            variance = 1 / cells.of_sampled(block.joint.precision)[:, None]
            residuals[block.rows] = cells.of_sampled(solved.mT) * variance
            total[block.rows] = variance
            if self._by_area:
                area_densities[block.rows] = block.joint.area_log_densities(solved).mT
        return LeftOutCells(y=y, mean=y - residuals, total=total, noise=noise), area_densities

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """Return replicates, residuals and the log-likelihood of the direct estimates, each given the others."""
        cells = self.cells
        layout = self.spec.linking.layout
        left_out, area_densities = self._left_out(sample)
        by_cell = self.observation.predict(cells, sample, left_out, rng)
        if not self._by_area:
            return by_cell

        def log_likelihood() -> Array:
            """Take each area's density to the outcome's scale.

            A cell's log Jacobian is its log-likelihood on that scale, less its scaled normal one.
            """
            log_jacobians = by_cell.log_likelihood() + (by_cell.residuals**2 + np.log(2 * np.pi * left_out.total)) / 2
            areas, starts = np.unique(layout.places[cells.sampled] // layout.shape[1], return_index=True)
            return area_densities[:, areas] + np.add.reduceat(log_jacobians, starts, axis=1)

        return Predictive(by_cell.replicated, log_likelihood, by_cell.residuals)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        """Return the observed data with their axes, and the log-likelihood's axes, which may be over whole areas."""
        axes, values, _ = super().observed(labels, direct, sampled, order)
        if not self._by_area:
            return axes, values, axes
        areas = labels[sampled].get_level_values(0).unique()
        return axes, values, Axes(areas, areas.get_indexer(axes.coords["area"]))

    def as_given(self, direct: Array) -> Array:
        if isinstance(self.observation, Counted):
            return self.observation.outcome(direct, self.cells.of_sampled(self.observation.size))
        return direct

    @cached_property
    def _thinned_sample(self) -> Sample:
        return self.thinned(_CHECK_NUMBERS_PER_CELL * len(self.cells.y))

    @cached_property
    def _thinned_left_out(self) -> LeftOutCells:
        left_out, _ = self._left_out(self._thinned_sample)
        return left_out

    def left_out_scores(self) -> Array:
        """Return each direct estimate's normal score given all the others, shaped (sampled cells,).

        Each draw gives a score z. Weighting the draws by 1 / p(y_i | the others, the draw) takes y_i out of the
        posterior (Gelfand, Dey and Chang, 1992). The largest weights are truncated.
        """
        left_out = self._thinned_left_out
        z = (left_out.y - left_out.mean) / np.sqrt(left_out.total)
        log_weights = (z**2 + np.log(left_out.total)) / 2
        return pooled_score(np.minimum(log_weights, np.quantile(log_weights, _WEIGHT_CAP, axis=0)), z)

    def shrunk(self, rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
        """Return `likelihood.direct_and_blup` at the parameters' posterior medians."""
        return likelihood.direct_and_blup(self.spec, np.median(self.sample["scaled_parameters"], axis=0), rng, count)

    def regression(self) -> Regression:
        """Describe each direct estimate given all the others, by the posterior means of that mean and variance."""
        left_out = self._thinned_left_out
        mean = left_out.mean.mean(axis=0)
        variance = (left_out.total - left_out.noise).mean(axis=0)
        noise = left_out.noise.mean(axis=0)
        typical = {name: value.mean(axis=0)[None] for name, value in self._thinned_sample.items()}
        typical_left_out = LeftOutCells(y=mean, mean=mean, total=variance + noise, noise=noise)
        sampling_variance = self.observation.noise(self.cells, typical, typical_left_out).ravel()
        return self.cells.for_checks(
            self.cells.of_sampled(self.cells.y), mean, variance + sampling_variance, sampling_variance
        )

    def tables(self) -> dict[str, Any]:
        """Return the observation's tables, and that of the true covariates if each reading enters one cell."""
        linking = self.spec.linking
        tables = self.observation.tables(self.cells, self.spec.areas, self)
        if linking.noisy is not None and linking.noisy.traceable(linking.layout):
            return tables | {"covariates": self._covariates}
        return tables

    def _covariates(self) -> pd.DataFrame:
        noisy = self.spec.linking.noisy
        assert noisy is not None
        sample = self._thinned_sample
        return true_covariates(self.spec, sample["scaled_coefficients"], noisy.drawn(sample), self._thinned_left_out)
