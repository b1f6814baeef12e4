"""Area-level covariates that other surveys read with error (Datta, Torabi, Rao and Liu).

The design holds each area's mean reading X̄. The true covariates x add γ'(x − X̄) to the area's predictor, where γ are
the coefficients of X̄. All are standardised as in `Readings`.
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

_READING_SD_PRIOR = (1.5, 0.5)  # a gamma, for one reading's SD over its estimate within areas


@dataclass(frozen=True)
class LatentCovariates(Component):
    """x ~ N(Z μ, Σ) across areas, for the error-free covariates' area means Z. A reading is N(x, σ²), by survey."""

    count: int
    readings: Readings = field(compare=False)
    per_reading: Array = field(compare=False)  # (covariates, areas): 1 / the number of readings
    reading_df: Array = field(compare=False)  # of each survey's variance within areas
    reading_scale: Array = field(compare=False)  # that variance
    to_slopes: Sequence[Array] = field(compare=False)  # by part: from the scaled coefficients to γ
    to_shares: Array = field(compare=False)  # the same for covariates whose population shares were estimated
    share_variances: Array = field(compare=False)  # (such covariates, areas)
    described: dict[str, str] = field(compare=False)

    @property
    def details(self) -> dict[str, str]:
        return self.described

    @property
    def additions(self) -> Additions:
        data = latent.arrays(self.readings) | {f"to_slopes_{k}": rows for k, rows in enumerate(self.to_slopes)}
        data |= {"per_reading": self.per_reading, "reading_df": self.reading_df, "reading_scale": self.reading_scale}
        return Additions(
            data
            | {
                "reading_squares": self.reading_df,
                "to_shares": self.to_shares,
                "share_variances": self.share_variances,
            },
            keep=(*latent.KEEP, "scaled_reading_sd", "scaled_true_covariates"),
            shown={"covariate_variance": ("covariate",), "reading_variance": ("covariate",)},
            coords={"covariate": list(self.readings.names)},
        )

    def variables(self, data: Data) -> dict[str, Any]:
        import pymc as pm

        sd = pm.Gamma("scaled_reading_sd", *_READING_SD_PRIOR, dims="covariate")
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
        given = latent.drawn(dict(values), self.readings, self.errors(values["scaled_reading_sd"]), slice(None))
        return self.term(coefficients @ self.to_slopes[part].T, given)

    def share_variance(self, coefficients: Array) -> Array:
        """Return the variance that not knowing a 0/1 covariate's population share adds to the areas' means."""
        return (coefficients @ self.to_shares.T) ** 2 @ self.share_variances

    def adjust(self, adjustment: Adjustment, values: Values, unseen: Unseen) -> Adjustment:
        if unseen.rng is None or unseen.replicate or not len(self.to_shares):
            return adjustment
        error = unseen.rng.normal(0, np.sqrt(self.share_variance(unseen.coefficients[0])))
        # The share is the whole area's, and the sample's part is known, so the unseen units carry all of its error.
        of_unseen = error / np.where(unseen.share > 0, unseen.share, np.inf)
        return replace(adjustment, shifts=[adjustment.shifts[0] + of_unseen])

    def step(self, setting: Setting) -> Step:
        return _TrueCovariates(self, setting)


class _Parameters(NamedTuple):
    """Each is shaped (cases, ...). ``factor`` is Σ's Cholesky factor."""

    slopes: Array
    factor: Array
    reading_sd: Array
    log_prior: Array


class _TrueCovariates(Step):
    """Given x, its slopes and the area variance could hardly move. So they move with x integrated out.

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
        self.typical_error = model.reading_scale * (model.per_reading * seen).sum(axis=1) / seen.sum(axis=1)
        self.regression = np.zeros((setting.chains, model.count, model.readings.basis.shape[1]))  # μ
        self.current: dict[str, Array] = {}

    def values(self) -> dict[str, Array]:
        return self.current

    def _parameters(self, point: Array) -> _Parameters:
        count = self.model.count
        tilted, log_sd, log_reading_sd, logits = np.split(
            np.clip(point, -30, 30), [count, 2 * count, 3 * count], axis=1
        )
        sd = np.exp(log_sd)
        reading_sd = np.exp(log_reading_sd)
        reliability = sd**2 / (sd**2 + self.typical_error)

        partials = {one.name: np.tanh(u / 2) for one, u in zip(self.correlations.parameters, logits.T, strict=True)}
        factor = np.zeros((len(point), count, count))
        for k, row in enumerate(self.correlations.factor(partials)):
            for j, entry in enumerate(row):
                factor[:, k, j] = sd[:, k] * entry

        terms = latent.SD_PRIOR[0] * log_sd - latent.SD_PRIOR[1] * sd
        terms += _READING_SD_PRIOR[0] * log_reading_sd - _READING_SD_PRIOR[1] * reading_sd
        terms -= self.model.reading_df * (log_reading_sd + 0.5 / reading_sd**2)  # the readings' spread within areas
        terms -= np.log(reliability) / 2  # the Jacobian of γ
        lkj = (logits - 2 * np.logaddexp(0, logits)) @ np.array([one.shape for one in self.correlations.parameters])
        return _Parameters(tilted / np.sqrt(reliability), factor, reading_sd, terms.sum(axis=1) + lkj)

    def _given_readings(self, parameters: _Parameters, chain: Array) -> tuple[Latent, Array]:
        """Return x given the readings, and the readings' log density."""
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
        return prior.plus(self.layout.grid(term.mean, 1), self.layout.grid(term.variance, 1))

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        parameters = self._parameters(point)
        given, log_likelihood = self._given_readings(parameters, chain)
        prior = self._with_term(prior, self.model.term(parameters.slopes, given))
        log_density = prior.log_density + parameters.log_prior + log_likelihood
        return replace(prior, log_density=log_density, pinned=parameters.slopes)

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        """Split each total t = v + γ'(x − X̄): draw v and x from their priors, and move x by its regression on t."""
        model, layout = self.model, self.layout
        parameters = self._parameters(point)
        given, _ = self._given_readings(parameters, np.arange(len(point)))
        slopes = list(parameters.slopes.T[..., None])

        def term_of(true: list[Array]) -> Array:
            return layout.grid(dot(slopes, true) - dot(slopes, list(model.readings.values)), 1)

        true = given.at(list(self.rng.standard_normal((model.count, *given.mean[0].shape))))
        gap = effects.local - prior.draw(self.rng) - term_of(true)
        pull = layout.cells(self._with_term(prior, model.term(parameters.slopes, given)).solve(gap))
        true = [value + dot(slopes, row) * pull for value, row in zip(true, given.covariance, strict=True)]

        stacked = np.stack(true, axis=1)
        self._update_regression(stacked, parameters.factor)
        self.current = {
            "scaled_covariate_coefficients": self.regression,
            "scaled_covariate_factor": parameters.factor,
            "scaled_reading_sd": parameters.reading_sd,
            "scaled_true_covariates": stacked,
            "covariate_variance": model.readings.unit**2 * (parameters.factor**2).sum(axis=2),
        }
        return effects._replace(local=effects.local - term_of(true))

    def _update_regression(self, true: Array, factor: Array) -> None:
        """Z'Z is m I for m areas, so the columns of μ are independent, each with the precision m Σ⁻¹ + I / 5²."""
        basis = self.model.readings.basis
        inverse = np.linalg.inv(factor @ factor.mT + 1e-12 * np.eye(self.model.count))
        precision = len(basis) * inverse + np.eye(self.model.count) / latent.COEFFICIENT_SD**2
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(self.regression.shape)
        self.regression = np.linalg.solve(precision, inverse @ true @ basis + noise)
