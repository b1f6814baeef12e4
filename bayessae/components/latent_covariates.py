"""Area-level covariates that other surveys read with error (Datta, Torabi, Rao and Liu).

The design holds each area's mean reading X̄. The true covariates x add γ'(x − X̄) to the area's predictor, where γ are
the coefficients of X̄. All are standardised as in `Readings`. This is the structural model (1) and (2) of their "Small
area estimation with multiple covariates measured with errors", in which γ is β₂, and x has a constant mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes import latent
from bayessae.bayes.blueprint import Additions
from bayessae.components.base import Adjustment, AreaTerm, Component, Data, Unseen, Values
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, Setting, Step
from bayessae.data.readings import Readings
from bayessae.effects.outcomes import Outcomes
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations
from bayessae.numerics.true_covariates import Latent, dot

# A gamma prior, for one reading's SD over its estimate within areas. Its mode is 1, and its width a judgement.
_READING_SD_SHAPE = 1.5
_READING_SD_RATE = 0.5
_LARGEST_COORDINATE = 30  # of a point, so that its exponential and the square of that stay finite
_JITTER = 1e-12  # so that Σ can be inverted


@dataclass(frozen=True)
class LatentCovariates(Component):
    """x ~ N(Z μ, Σ) across areas, for the error-free covariates' area means Z. A reading is N(x, σ²), by survey."""

    count: int  # of the covariates
    readings: Readings = field(compare=False)
    per_reading: Array = field(compare=False)  # (covariates, areas): 1 / the number of readings
    reading_df: Array = field(compare=False)  # of each survey's variance within areas
    reading_scale: Array = field(compare=False)  # that variance, s²
    to_slopes: Sequence[Array] = field(compare=False)  # by part: from the scaled coefficients to γ
    to_shares: Array = field(compare=False)  # the same for covariates whose population shares were estimated
    share_variances: Array = field(compare=False)  # (such covariates, areas)
    described: dict[str, str] = field(compare=False)  # lines for the summary

    @property
    def details(self) -> dict[str, str]:
        return self.described

    @property
    def additions(self) -> Additions:
        """The readings, and the maps to each part's γ. The sum of squares within areas, over s², is its own df."""
        data = latent.arrays(self.readings) | {f"to_slopes_{k}": rows for k, rows in enumerate(self.to_slopes)}
        data |= {
            "per_reading": self.per_reading,
            "reading_df": self.reading_df,
            "reading_scale": self.reading_scale,
            "reading_squares": self.reading_df,
            "to_shares": self.to_shares,
            "share_variances": self.share_variances,
        }
        return Additions(
            data=data,
            keep=(*latent.KEEP, "scaled_reading_sd", "scaled_true_covariates"),
            shown={"covariate_variance": ("covariate",), "reading_variance": ("covariate",)},
            coords={"covariate": list(self.readings.names)},
        )

    def variables(self, data: Data) -> dict[str, Any]:
        """Add each survey's σ / s, and the true covariates, non-centred around their distribution given the readings.

        Within areas the readings' sum of squares is σ² χ²(df). An area's mean of t readings has the error variance σ² /
        t.
        """
        import pymc as pm

        sd = pm.Gamma("scaled_reading_sd", _READING_SD_SHAPE, _READING_SD_RATE, dims="covariate")
        pm.Gamma("scaled_reading_squares", data["reading_df"] / 2, 0.5 / sd**2, observed=data["reading_squares"])
        errors = (sd**2 * data["reading_scale"])[:, None] * data["per_reading"]
        given = latent.true_covariates(data, [errors[k] for k in range(self.count)])
        noise = pm.Normal("scaled_covariate_noise", shape=data["readings"].shape)
        true = pm.math.stack(given.at([noise[k] for k in range(self.count)]))
        pm.Deterministic("scaled_true_covariates", true)
        return {"scaled_reading_sd": sd, "scaled_true_covariates": true, "covariates_given_readings": given}

    def given_parameters(self, data: Data, values: Values, coefficients: Any) -> tuple[AreaTerm, Any]:
        """Return `new_area_term` and `share_variance` as PyTensor has them."""
        slopes = [(data["to_slopes_0"] @ coefficients)[k] for k in range(self.count)]
        mean, variance = values["covariates_given_readings"].linear(slopes)
        term = AreaTerm(mean - dot(slopes, [data["readings"][k] for k in range(self.count)]), variance)
        return term, (data["to_shares"] @ coefficients) ** 2 @ data["share_variances"]

    def area_term(self, data: Data, values: Values, coefficients: Any, part: int) -> Any:
        """Return γ'(x − X̄), shaped (..., areas)."""
        slopes = coefficients @ data[f"to_slopes_{part}"].T
        return (slopes[..., None] * (values["scaled_true_covariates"] - data["readings"])).sum(axis=-2)

    def reported(self, reported: dict[str, Any], data: Data, values: Values, ops: Operations) -> dict[str, Any]:
        variance = values["scaled_reading_sd"] ** 2 * data["reading_scale"]
        return reported | {"reading_variance": data["covariate_unit"] ** 2 * variance}

    def errors(self, reading_sd: Array) -> list[Array]:
        """Return the variance of each survey's area means, shaped (draws, areas), given draws of the relative SDs."""
        return list((reading_sd**2 * self.reading_scale).T[..., None] * self.per_reading[:, None])

    def term(self, slopes: Array, true: Latent) -> AreaTerm:
        """Return the distribution of γ'(x − X̄), for ``slopes`` shaped (draws, covariates)."""
        columns = list(slopes.T[..., None])
        mean, variance = true.linear(columns)
        return AreaTerm(mean - dot(columns, list(self.readings.values)), np.maximum(variance, 0))

    def new_area_term(self, values: Values, coefficients: Array, part: int) -> AreaTerm:
        """Return the distribution of γ'(x − X̄) given the readings alone, for each draw."""
        given = latent.drawn(dict(values), self.readings, self.errors(values["scaled_reading_sd"]), slice(None))
        return self.term(coefficients @ self.to_slopes[part].T, given)

    def share_variance(self, coefficients: Array) -> Array:
        """Return Σ β² var(share) over the 0/1 covariates whose population shares were estimated, by draw and area."""
        return (coefficients @ self.to_shares.T) ** 2 @ self.share_variances

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        """Draw the error of any estimated shares. Only a normal outcome has them, so there is one part."""
        if unseen.rng is None or unseen.replicate or not len(self.to_shares):
            return adjustment
        error = unseen.rng.normal(0, np.sqrt(self.share_variance(unseen.coefficients[0])))
        # The share is the whole area's, and the sample's part is known, so the unseen units carry all of its error.
        of_unseen = error / np.where(unseen.share > 0, unseen.share, np.inf)
        return replace(adjustment, shifts=[adjustment.shifts[0] + of_unseen])

    def step(self, setting: Setting) -> Step:
        return _TrueCovariates(self, setting)


class _Parameters(NamedTuple):
    """The parameters at some points.

    Attributes:
        slopes: γ, shaped (cases, covariates).
        factor: Σ's Cholesky factor, shaped (cases, covariates, covariates).
        reading_sd: σ / s, shaped (cases, covariates).
        log_prior: of each point, with the likelihood of the readings' spread within areas. The sampler adds γ's prior.
    """

    slopes: Array
    factor: Array
    reading_sd: Array
    log_prior: Array


class _TrueCovariates(Step):
    """The Gibbs step of the true covariates x, and of their parameters.

    Given x, its slopes and the area variance could hardly move. So they move with x integrated out.

    A point holds: γ √λ, for each covariate's reliability λ, which straightens the ridge along which γ grows as Σ
    shrinks; the log SDs of x; those of the readings; and the logits of the partial correlations of x.
    """

    def __init__(self, model: LatentCovariates, setting: Setting) -> None:
        self.model = model
        self.rng = setting.rng
        self.layout = setting.layout
        self.correlations = Outcomes(model.count)
        self.start = np.zeros(3 * model.count + len(self.correlations.pairs))
        self.pins = model.to_slopes[0]
        seen = model.readings.seen
        # Each survey's s² / t, averaged over the areas that it reads.
        self.typical_error = model.reading_scale * (model.per_reading * seen).sum(axis=1) / seen.sum(axis=1)
        self.regression = np.zeros((setting.chains, model.count, model.readings.basis.shape[1]))  # μ
        self.current: dict[str, Array] = {}

    def values(self) -> dict[str, Array]:
        return self.current

    def _parameters(self, point: Array) -> _Parameters:
        """Read points shaped (cases, coordinates). The SDs have gamma priors, and the correlations an LKJ prior."""
        count = self.model.count
        point = np.clip(point, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        attenuated_slopes = point[:, :count]  # γ √λ
        log_sd = point[:, count : 2 * count]
        log_reading_sd = point[:, 2 * count : 3 * count]
        logits = point[:, 3 * count :]  # of (1 + ρ) / 2, for each partial correlation ρ
        sd = np.exp(log_sd)
        reading_sd = np.exp(log_reading_sd)
        reliability = sd**2 / (sd**2 + self.typical_error)

        correlations = self.correlations.parameters
        partials = {partial.name: np.tanh(logit / 2) for partial, logit in zip(correlations, logits.T, strict=True)}
        factor = np.zeros((len(point), count, count))
        for k, row in enumerate(self.correlations.factor(partials)):
            for j, entry in enumerate(row):
                factor[:, k, j] = sd[:, k] * entry

        # On the log scale a Gamma(a, b) has the log density a log t − b t, and on the logit scale a Beta(a, a) has
        # a log(p (1 − p)).
        sd_shape, sd_rate = latent.SD_PRIOR
        by_covariate = sd_shape * log_sd - sd_rate * sd
        by_covariate += _READING_SD_SHAPE * log_reading_sd - _READING_SD_RATE * reading_sd
        by_covariate -= self.model.reading_df * (log_reading_sd + 0.5 / reading_sd**2)  # the spread within areas
        by_covariate -= np.log(reliability) / 2  # the Jacobian of γ
        lkj = (logits - 2 * np.logaddexp(0, logits)) @ np.array([partial.shape for partial in correlations])
        return _Parameters(
            slopes=attenuated_slopes / np.sqrt(reliability),
            factor=factor,
            reading_sd=reading_sd,
            log_prior=by_covariate.sum(axis=1) + lkj,
        )

    def _given_readings(self, parameters: _Parameters, chain: Array) -> tuple[Latent, Array]:
        """Return x given the mean readings, and their log density: the product of each one's given those before it."""
        readings = self.model.readings
        means = list((self.regression[chain] @ readings.basis.T).swapaxes(0, 1))
        prior = Latent.from_factor(means, list(parameters.factor.transpose(1, 2, 0)[..., None]))
        errors = self.model.errors(parameters.reading_sd)
        given, centres, variances = prior.read(list(readings.values), errors, list(readings.seen))
        deviance = np.zeros(len(chain))
        for value, seen, centre, variance in zip(readings.values, readings.seen, centres, variances, strict=True):
            deviance += ((value - centre) ** 2 / variance + np.log(variance)) @ seen
        return given, -deviance / 2

    def _with_term(self, prior: LocalPrior, term: AreaTerm) -> LocalPrior:
        """Add an independent normal ``term`` to the areas' own effects."""
        return prior.plus(self.layout.grid(term.mean, 1), self.layout.grid(term.variance, 1))

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        """Integrate x out: the sampler's effect is the total t = v + γ'(x − X̄), for the area's own effect v."""
        parameters = self._parameters(point)
        given, log_likelihood = self._given_readings(parameters, chain)
        prior = self._with_term(prior, self.model.term(parameters.slopes, given))
        log_density = prior.log_density + parameters.log_prior + log_likelihood
        return replace(prior, log_density=log_density, pinned=parameters.slopes)

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        """Split each total t = v + γ'(x − X̄) by drawing x given t, and then draw μ given x. Return v.

        Draw v* and x* from their priors, which gives a total t*. Then x = x* + cov(x) γ var(t)⁻¹ (t − t*) has the right
        conditional distribution (Matheron's rule).
        """
        model = self.model
        layout = self.layout
        parameters = self._parameters(point)
        given, _ = self._given_readings(parameters, np.arange(len(point)))
        slopes = list(parameters.slopes.T[..., None])

        def term_of(true: list[Array]) -> Array:
            return layout.grid(dot(slopes, true) - dot(slopes, list(model.readings.values)), 1)

        true = given.at(list(self.rng.standard_normal((model.count, *given.mean[0].shape))))
        gap = effects.local - prior.draw(self.rng) - term_of(true)
        total_prior = self._with_term(prior, model.term(parameters.slopes, given))
        weighted_gap = layout.cells(total_prior.solve(gap))
        true = [value + dot(slopes, row) * weighted_gap for value, row in zip(true, given.covariance, strict=True)]

        stacked = np.stack(true, axis=1)
        self._update_regression(stacked, parameters.factor)
        self.current = {
            "scaled_covariate_coefficients": self.regression,
            "scaled_covariate_factor": parameters.factor,
            "scaled_reading_sd": parameters.reading_sd,
            "scaled_true_covariates": stacked,
            "covariate_variance": model.readings.scale**2 * (parameters.factor**2).sum(axis=2),
        }
        return effects._replace(local=effects.local - term_of(true))

    def _update_regression(self, true: Array, factor: Array) -> None:
        """Draw μ given the ``true`` covariates x, shaped (chains, covariates, areas), and the ``factor`` of Σ.

        Z'Z is m I for m areas, so the columns of μ are independent. Each has the precision P = m Σ⁻¹ + I / SD², for its
        prior SD, and the mean P⁻¹ Σ⁻¹ x z, for its column z of Z.
        """
        basis = self.model.readings.basis
        inverse = np.linalg.inv(factor @ factor.mT + _JITTER * np.eye(self.model.count))
        precision = len(basis) * inverse + np.eye(self.model.count) / latent.COEFFICIENT_SD**2
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(self.regression.shape)
        self.regression = np.linalg.solve(precision, inverse @ true @ basis + noise)
