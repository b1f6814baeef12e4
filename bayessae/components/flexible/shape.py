"""The update of the errors' shape and scales, given the errors, in all chains at once."""

import numpy as np
from scipy import special

from bayessae.components.flexible import common, priors
from bayessae.components.flexible.conditional import Conditional, Coordinates, FixedQuantities, scale_sharpening
from bayessae.components.flexible.jumps import Jumps
from bayessae.components.flexible.likelihood import SortedRecords
from bayessae.components.steps import ErrorMoments, Setting
from bayessae.numerics.arrays import Array
from bayessae.numerics.chain_diagnostics import r_hat_and_effective_draws
from bayessae.numerics.hamiltonian import Hamiltonian, HamiltonianTarget
from bayessae.numerics.metropolis import accepted

# These tune the sampler, and change no posterior. All are judgements, unless they say otherwise.
_RECORDS_PER_JUMP = 80  # in the mean area: the more they are, the fewer jumps are accepted
_MOST_JUMPS = 3
_FIRST_LEAPFROGS = 8
_LEAST_LEAPFROGS = 8  # in a sweep
_MOST_LEAPFROGS = 16
_WANTED_AUTOCORRELATION = 3.5  # in sweeps: about the other parameters', which longer trajectories would not shorten
_GAIN_OF_PERSISTENCE = 2.0  # by which that time falls once the momentum is kept, as measured
_ERROR_INFORMATION = 2.0  # roughly what a record says of its area's effect: the mass matrix makes up the difference
_PRIOR_MASS = 10.0  # a first guess at the prior's curvature in a common coordinate
_AREA_MASS = 2.0  # and at the posterior's in one of an area's


class Shape:
    """The sampler of the errors' parameters: two exact moves, some `Jumps`, and a step of Hamiltonian Monte Carlo.

    Attributes:
        common: the current values of the common parameters.
        log_scale: each area's current s, shaped (chains, areas).
    """

    def __init__(self, records: SortedRecords, setting: Setting) -> None:
        self._records = records
        self._unit_prior = setting.unit_prior
        self._rng = setting.rng
        zeros = np.zeros((setting.chains, len(records.sizes)))
        self._coordinates = Coordinates(
            common=common.start(setting.chains), effect=zeros, scale=zeros, share=zeros, share_tail=zeros
        )
        self.common = common.at(self._coordinates.common, setting.unit_prior)
        self.log_scale = zeros
        self._wide_share = zeros + common.wide_share(self._coordinates.common)

        mass = np.full(self._coordinates.point.shape[1], _AREA_MASS)
        mass[: common.SIZE] = _PRIOR_MASS + records.sizes.sum() / 2
        self._hamiltonian = Hamiltonian(mass, common.SIZE, setting.chains, setting.rng)
        self._leapfrogs = _FIRST_LEAPFROGS
        self._jumps = min(1 + int(records.sizes.mean() / _RECORDS_PER_JUMP), _MOST_JUMPS)
        self._warming = True
        self._watched: list[Array] = []

    def update(self, errors: Array, effects: Array, effect_variance: Array) -> ErrorMoments:
        """Move the parameters with the records' normals summed out, and then draw those normals.

        The areas' ``effects`` move too, under their normal prior, since the link ties them to the scales. The next
        sweep draws them anew, so they are not returned. With an ``effect_variance`` of zero they stay out.
        """
        if self._warming:  # In a large sample, a chain whose wide normal became a narrow one would never come back.
            self._coordinates = self._coordinates._replace(common=common.in_order(self._coordinates.common))
        self._update_link(effects)
        self._update_level(effects)
        given = self._fixed_quantities(errors, effects, effect_variance)

        def density(point: Array) -> tuple[Array, Array]:
            conditional = Conditional(given, point)
            return conditional.log_density(), conditional.gradient()

        target = HamiltonianTarget(density, lambda point: Conditional(given, point).gradient())
        jumps = Jumps(given, self._start(given, effects))
        for _ in range(self._jumps):
            jumps.jump(self._rng)
        point = self._hamiltonian.step(target, jumps.point, self._leapfrogs, tune=self._warming)
        conditional = Conditional(given, point)
        self._coordinates = Coordinates.of(point)
        self.common = conditional.common
        self.log_scale = conditional.local.log_scale
        self._wide_share = special.expit(conditional.local.wide_logit)
        self._watch()
        return conditional.likelihood.draw_normals(self._rng)

    def _fixed_quantities(self, errors: Array, effects: Array, effect_variance: Array) -> FixedQuantities:
        """Scale each effect by its rough posterior SD √(V B), where B = 1 / (1 + information × V) for its prior's V."""
        records = self._records
        shrinkage = 1 / (1 + _ERROR_INFORMATION * records.sizes * effect_variance)
        return FixedQuantities(
            records=records,
            errors=records.sorted(errors) + records.of_areas(effects),
            effect_sd=np.sqrt(effect_variance * shrinkage),
            effect_precision=shrinkage,
            unit_prior=self._unit_prior,
        )

    def _start(self, given: FixedQuantities, effects: Array) -> Array:
        """Return the current point. The other updates have moved the effects and the log scales since the last one."""
        spread = self.common.spread
        standard = (self.log_scale - self._link * effects) / spread
        scale = standard * scale_sharpening(spread, self._records.sizes)
        effect = np.divide(effects, given.effect_sd, out=self._coordinates.effect.copy(), where=given.effect_sd > 0)
        return self._coordinates._replace(effect=effect, scale=scale).point

    @property
    def _link(self) -> Array:
        return self._coordinates.common[:, common.LINK]

    def _update_link(self, effects: Array) -> None:
        """Draw the link given the log scales s and the effects v: N(Σ v s / (τ² P), 1 / P), P = Σ v² / τ² + 1 / SD²."""
        variance = self.common.spread**2
        precision = (effects**2).sum(axis=1, keepdims=True) / variance + priors.LINK_SD**-2
        mean = (effects * self.log_scale).sum(axis=1, keepdims=True) / (variance * precision)
        self._coordinates.common[:, common.LINK] = self._rng.normal(mean, precision**-0.5)

    def _update_level(self, effects: Array) -> None:
        """Move δ from every area's log scale to log σ, which leaves the likelihood as it is.

        Under the m areas' prior, δ is N(mean(s − link v), τ² / m). That is proposed, and σ's prior accepts it.
        """
        residuals = self.log_scale - self._link * effects
        shift = self._rng.normal(residuals.mean(axis=1, keepdims=True), self.common.spread / residuals.shape[1] ** 0.5)
        log_variance = self._coordinates.common[:, common.UNIT]
        _, proposed_log_prior = self._unit_prior(log_variance + 2 * shift)
        _, log_prior = self._unit_prior(log_variance)
        shift *= accepted(proposed_log_prior - log_prior, self._rng)
        self._coordinates.common[:, common.UNIT] += 2 * shift
        self.log_scale = self.log_scale - shift

    def _watch(self) -> None:
        """Note the parameters that users see, for `adapt`."""
        values = self.common
        moments = common.skewness_and_kurtosis(self._common_shares, values.means, values.sds)
        self._watched.append(np.array([values.log_scale[:, 0], values.spread[:, 0], *moments]))

    def adapt(self) -> None:
        """Stop tuning the mass, and fit the trajectories' length to the slowest of the parameters that users see.

        Along a ridge, the autocorrelation time falls with the square of that length.
        """
        first_kept = len(self._watched) // 2 if self._warming else 0
        watched = np.stack(self._watched[first_kept:], axis=-1)  # (parameters, chains, sweeps)
        _, effective_draws = r_hat_and_effective_draws(watched)
        effective = np.nan_to_num(effective_draws, nan=1).min()
        autocorrelation = watched[0].size / effective
        if self._warming:
            autocorrelation /= _GAIN_OF_PERSISTENCE
        wanted = self._leapfrogs * np.sqrt(autocorrelation / _WANTED_AUTOCORRELATION)
        self._leapfrogs = round(np.clip(wanted, _LEAST_LEAPFROGS, _MOST_LEAPFROGS))
        self._warming = False
        self._watched = []

    @property
    def _common_shares(self) -> Array:
        return common.shares(common.first_share(self._coordinates.common), common.wide_share(self._coordinates.common))

    def values(self) -> dict[str, Array]:
        """Return the current values under PyMC's names. The areas' shares are shaped (chains, normals, areas)."""
        values = self.common
        first = np.broadcast_to(common.first_share(self._coordinates.common), self._wide_share.shape)
        return {
            "unit": np.exp(2 * values.log_scale[:, 0]),
            "scale_variance": values.spread[:, 0] ** 2,
            "scaled_scale_link": values.link[:, 0],
            "scaled_area_scales": self.log_scale,
            "scaled_trends": values.trends,
            "scaled_shares": self._common_shares,
            "scaled_area_shares": common.shares(first[..., None], self._wide_share[..., None]).mT,
            "scaled_means": values.means,
            "scaled_sds": values.sds,
        }
