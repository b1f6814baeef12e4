"""A Gibbs sampler for flexible errors, which compiles nothing.

Given each unit's component the model is normal. The coefficients and effects are then drawn in one block, and their
variances with them integrated out. The areas' slopes follow one direction at a time.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayessae.bayes.nuts import Convergence, Run, Sample, Sampling, diagnose
from bayessae.bayes.priors import VariancePrior
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import Closed
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import rough_peak
from bayessae.numerics.mixed_solution import Solution
from bayessae.numerics.mixed_sums import MixedDesign, Sums, gathering
from bayessae.unit.flexible.parts import STRETCH_DF, Flexible
from bayessae.unit.flexible.shape import Errors, accepted, walked

_MANY_UNITS, _CHAINS, _DF = 2500, 4, 4


class Chains:
    """``points`` are the core's parameters on the real line, and ``slope_points`` the slopes' variances."""

    def __init__(self, model: Flexible, priors: Priors, chains: int, rng: np.random.Generator) -> None:
        (part,), self.model, self.rng, self.count = model.core.parts, model, rng, len(model.core.linking.parameters)
        outcome, design, slopes = part.outcome, part.design, model.within.shape[1]
        self.priors = replace(priors, each=priors.each[: self.count], parameters=priors.parameters[: self.count])
        *self.slope_priors, unit = (one for one in priors.each[self.count :] if isinstance(one, VariancePrior))
        self.area = [parameter.name for parameter in priors.parameters].index("area")
        self.fitter, self.weight = Closed(part, (priors.coefficients, 0)), outcome.weight[:, None]
        x = np.hstack([design.x, model.within])  # The slopes' means over the areas are drawn with the coefficients.
        self.design = MixedDesign(x, design.z, part.stacked.entries[:2], design.cluster, design.power)
        self._prior = np.pad(self.fitter.mean, (0, slopes)), linalg.block_diag(self.fitter.precision, np.eye(slopes))
        self.y = ((outcome.y / outcome.size - outcome.centre) / outcome.unit)[:, None]
        self._sums = [
            [gathering(model.area, model.count, part.record_power * own**k) for k in (1, 2)] for own in model.within.T
        ]
        self.slopes, self.slope_points = np.zeros((slopes, model.count, chains)), rng.normal(1, 0.5, (slopes, chains))
        self.sloped, self.points = np.zeros((len(x), chains)), np.full((chains, self.count), -1.5)
        self.errors = Errors(model, part.record_power, unit, 0.7, chains)
        self.mean, self.precision = 0 * self.sloped, outcome.size[:, None] / 0.7 + 0 * self.sloped
        self.left, self._x = self.y + self.sloped, np.ascontiguousarray(design.x)
        self.stretch = np.ones((chains, model.count))  # of each area's variance, which gives the effects long tails
        self.cluster_stretch, self._clusters = (
            self.stretch.copy(),
            gathering(model.cluster_area, model.count, design.power),
        )
        self.centre, self.root = self.points[0], np.eye(self.count)

    @property
    def slope_variances(self) -> Array:
        each = [
            prior.from_log_scale(point)[0] for prior, point in zip(self.slope_priors, self.slope_points, strict=True)
        ]
        return np.reshape(each, self.slope_points.shape).T

    def _solved(self, sums: Sums, points: Array, chains: slice = slice(None)) -> tuple[Solution, Array]:
        values, log_prior = self.priors.from_real_line(points)
        spreads, variances = (
            self.fitter.spreads(np.column_stack([values, np.ones(len(values))])),
            self._variances[chains],
        )
        more = np.broadcast_to(np.sqrt(variances / self.model.count), (len(values), variances.shape[1]))
        dense = {"dense_sd": np.hstack([spreads.dense_sd, more]), "dense_mean": self._prior[0]}
        spreads.sd[:, : self.model.count] *= np.sqrt(self.stretch[chains])
        solution = Solution(sums, replace(spreads, dense_precision=self._prior[1], **dense))
        return solution, log_prior + solution.log_evidence

    def _readings(self, chains: slice = slice(None)) -> Sums:
        """An area's scale is a reading of its effect too."""
        precision, shift = (self.weight * self.precision)[:, chains], self.model.within @ self.slopes.mean(axis=1)
        sums = Sums(self.design, precision, precision * (self.y - self.mean - self.sloped + shift)[:, chains])
        if self.model.flat:
            errors, areas = self.errors, np.arange(self.model.count)
            sums.entries[self.design.pattern.places(areas, areas)] += ((errors.link / errors.spread) ** 2)[chains]
            sums.border[areas, :, -1] += (errors.areas * errors.link / errors.spread**2)[:, chains]
        if self.design.cluster is not None:  # Stretching a cluster's effect is stretching its rows' design.
            stretch = self.cluster_stretch[chains].T[self.model.cluster_area]
            sums.size *= stretch
            sums.by_cluster *= np.sqrt(stretch)[..., None]
            sums.by_link *= np.sqrt(stretch)[self.design.link_cluster]
        self._variances = self.slope_variances
        return sums

    def aim(self) -> None:
        """Centre the proposals of the core's parameters on their peak in the first chain."""
        self.stretch[0], self.cluster_stretch[0], self.errors.link[0] = 1, 1, 0
        sums = self._readings(slice(1))
        self.centre, curvature = rough_peak(lambda points: self._solved(sums, points, slice(1))[1], self.centre)
        spreads, directions = np.linalg.eigh(curvature)
        self.root = 1.3 * directions / np.sqrt(np.maximum(spreads, 0.3))

    def _proposed(self) -> tuple[Array, Array]:
        """Move so as to keep a t distribution: now afresh and now by a short step. Also return that one's log ratio."""
        rng, kept = self.rng, self.rng.choice([0.0 if self.count <= 4 else 0.6, 0.8])
        old = np.linalg.solve(self.root, (self.points - self.centre).T).T
        spread = np.sqrt((_DF + (old**2).sum(axis=1)) / rng.chisquare(_DF + self.count, len(old)))
        new = kept * old + np.sqrt(1 - kept**2) * spread[:, None] * rng.standard_normal(old.shape)
        ratio = (_DF + (new**2).sum(axis=1)) / (_DF + (old**2).sum(axis=1))
        return self.centre + new @ self.root.T, (_DF + self.count) / 2 * np.log(ratio)

    def sweep(self, draws: int = 1, warming: bool = False) -> Sample:
        """Return ``draws`` of the coefficients and effects, shaped (chains, draws, ...), with the rest as it stood."""
        rng, design, sums = self.rng, self.design, self._readings()
        (proposed, correction), (solution, height) = self._proposed(), self._solved(sums, self.points)
        other, other_height = self._solved(sums, proposed)
        moved = accepted(other_height - height + correction, rng)
        self.points = np.where(moved[:, None], proposed, self.points)
        pairs = zip(_drawn(solution, draws, rng), _drawn(other, draws, rng), strict=True)
        dense, units, clusters = (np.where(moved[:, None, None], new, old) for old, new in pairs)
        clusters *= np.sqrt(self.cluster_stretch[:, None, self.model.cluster_area])
        width, state = len(self.fitter.mean), self.errors.state()
        dense, shifts = dense[..., :width], dense[..., width:] - self.slopes.mean(axis=1).T[:, None]
        state["values"] = np.column_stack(
            [self.priors.from_real_line(self.points)[0], self._variances, state.pop("unit")]
        )
        slopes = (self.slopes.transpose(2, 0, 1)[:, None] + shifts[..., None]).reshape(*units.shape[:2], -1)
        drawn = {"dense": dense, "units": np.concatenate([units, slopes], axis=2), "scaled_clusters_0": clusters}
        self.sloped += self.model.within @ shifts[:, 0].T
        self.slopes += shifts[:, 0].T[:, None]
        errors = self.y - self._x @ dense[:, 0].T - design.z @ units[:, 0].T
        errors -= 0 if design.cluster is None else clusters[:, 0].T.take(design.cluster, axis=0)
        self._update_slopes(errors - self.mean)
        self.left = errors - self.sloped
        effects = units[:, 0, : self.model.count] * self.model.flat
        self.mean, self.precision = self.errors.update(self.left, effects.T, rng, warming)
        if self.model.flat:
            local = np.where(moved, other.spreads.sd[:, 0], solution.spreads.sd[:, 0]) ** 2 / self.stretch[:, 0]
            self._update_stretch(effects, local)
        state["scaled_cluster_stretch"] = self.cluster_stretch
        if design.cluster is not None:
            variance = np.where(moved, other.spreads.cluster, solution.spreads.cluster)
            squares, count = (self._clusters @ (clusters[:, 0].T ** 2 / variance)).T, self._clusters.sum(axis=1)
            self.cluster_stretch = (STRETCH_DF - 2 + squares) / rng.chisquare(STRETCH_DF + count, squares.shape)
        return drawn | {name: value[:, None] for name, value in state.items()}

    def _update_stretch(self, effects: Array, variance: Array) -> None:
        """Without a map, first move the area variance with the stretches integrated out, which would hold it back."""
        prior, squares = self.priors.each[self.area], effects**2
        if isinstance(prior, VariancePrior) and "spatial_share" not in (p.name for p in self.priors.parameters):

            def log_density(point: Array) -> Array:
                value, height = prior.from_log_scale(point)
                spread = (STRETCH_DF + 1) * np.log(STRETCH_DF - 2 + squares / value[:, None]).sum(axis=1)
                return height - (spread + squares.shape[1] * np.log(value)) / 2

            for _ in range(3):
                self.points[:, self.area] = walked(
                    log_density, self.points[:, self.area], 4 / squares.shape[1] ** 0.5, self.rng
                )
            variance = prior.from_log_scale(self.points[:, self.area])[0]
        self.stretch = (STRETCH_DF - 2 + squares / variance[:, None]) / self.rng.chisquare(
            STRETCH_DF + 1, squares.shape
        )

    def _update_slopes(self, errors: Array) -> None:
        left = errors - self.sloped
        for k, (prior, (first, second)) in enumerate(zip(self.slope_priors, self._sums, strict=True)):
            information = second @ self.precision
            pull = first @ (self.precision * left) + information * self.slopes[k]

            def log_density(
                point: Array, prior: VariancePrior = prior, data: tuple[Array, Array] = (information, pull**2)
            ) -> Array:
                variance, height = prior.from_log_scale(point)
                inflation = 1 + variance * data[0]
                return height + (data[1] * variance / inflation - np.log(inflation)).sum(axis=0) / 2

            self.slope_points[k] = walked(log_density, self.slope_points[k], 1.2, self.rng)
            variance = 1 / (information + 1 / prior.from_log_scale(self.slope_points[k])[0])
            drawn = variance * pull + np.sqrt(variance) * self.rng.standard_normal(pull.shape)
            left -= self.model.within[:, k, None] * (drawn - self.slopes[k]).take(self.model.area, axis=0)
            self.slopes[k] = drawn
        self.sloped = errors - left


def _drawn(solution: Solution, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    dense, units = solution.deviations(draws, rng)
    dense, units, clusters = dense + solution.dense, units + solution.units, np.zeros((len(dense), draws, 0))
    if solution.design.cluster is not None:
        clusters = rng.normal(solution.clusters(dense, units), np.sqrt(solution.gain)[..., None]).transpose(1, 2, 0)
    return dense.mT, units.mT, clusters


def _warmed(model: Flexible, priors: Priors, sampling: Sampling, sweeps: int) -> Chains:
    chains = Chains(model, priors, max(sampling.chains, _CHAINS), np.random.default_rng([sampling.seed, 0]))
    for count in range(sweeps):
        if count in (0, 10, 25):
            chains.aim()
        chains.sweep(warming=count < 15)
        if count in (6, 12, 18):
            chains.errors.settle(chains.left)
    return chains


def run(model: Flexible, priors: Priors, sampling: Sampling) -> Run:
    """Sample, and go on for longer if the chains disagree on a coefficient or on the area or unit variance.

    Many units make a sweep dear, and leave less in doubt about their errors. Each sweep then gives several draws.
    """
    from tqdm.auto import trange

    pace, draws = min(1, _MANY_UNITS / len(model.area)), sampling.draws
    with np.errstate(all="ignore"):
        chains = _warmed(model, priors, sampling, round(max(35, 100 * pace)))
        for effort in (1, 3):
            sweeps, kept, watched = effort * round(max(draws * pace, 150 * pace, 60)), dict[str, Array](), []
            for count in trange(sweeps, desc="Sampling", leave=False, disable=not sampling.progress):
                rows = slice(count * draws // sweeps, (count + 1) * draws // sweeps)
                state = chains.sweep(max(rows.stop - rows.start, 1))
                watched.append(
                    np.hstack([state["dense"][:, 0, : len(model.core.terms)], state["values"][:, 0, [chains.area, -1]]])
                )
                kept = kept or {k: np.empty((sampling.chains, draws, *v.shape[2:])) for k, v in state.items()}
                for name, value in state.items():
                    kept[name][:, rows] = value[: sampling.chains]
            judged = diagnose({"watched": np.swapaxes(watched, 0, 1)}, 0)
            convergence = Convergence(judged.r_hat, judged.effective_draws, 0, 1.2, 15)
            if not convergence.problems():
                break
    sample = {name: value.reshape(sampling.chains * draws, *value.shape[2:]) for name, value in kept.items()}
    own = model.hierarchy.sample(*([sample.pop(name)] for name in ("values", "dense", "units")))
    return Run(sample | own, {}, convergence, {}, {})
