"""The N2 predictor of Gershunskaya and Lahiri (2018): unit errors from two normals with mean zero, fitted by EM.

Equation numbers are those of its account in Erciulescu, Franco and Lahiri, "Use of Administrative Records in Small Area
Estimation". The errors (24) are (1 − π) N(0, k σ²) + π N(0, ρ k σ²), with the outliers' share π and variance ratio ρ.
That account gives neither the steps of EM nor an MSE, so those are our own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayessae.engines.call import Call
from bayessae.errors import choose, positive_number
from bayessae.numerics import huber, resampling
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.estimating_equations import Covariance, bounded_step
from bayessae.numerics.marginals import Normal
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import Estimation
from bayessae.results.shared_errors import with_shared_bias
from bayessae.unit.checks import UnitResiduals
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution, Report, estimation
from bayessae.unit.inputs.units import Units

# All of these are judgements.
_START_SHARE = 0.05
_START_RATIO = 10.0
_MOST_SHARE = 0.5  # Outliers are the minority.
_LEAST_RATIO = 4.0  # Two components of like variance cannot be told apart, and EM would never converge.
_LEAST_UNIT_VARIANCE = 1e-10
_DAMPING = 0.7  # of the area variance's scoring step
_MOST_STEPS = 3000
_TOLERANCE = 1e-7  # for the change of a unit's error, in SDs
_NEGLIGIBLE_AREA_VARIANCE = 1e-6  # beside σ². Damped steps only approach zero, so one below this is reported as zero.
_LEAST_RESIDUAL_VARIANCE = 0.1  # beside the error's own, for the checks
_LARGEST_CONSTANT = 1e100  # stands for an infinite one, whose product with a scale of zero would be NaN


def fit(
    data: Units,
    call: Call,
    *,
    mse: str | None = "analytic",
    bias_correction: float | None = 5.0,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit `N2`. The default ``bias_correction`` is the paper's b = 5."""
    choose("mse", mse, ("analytic", "bootstrap", None))
    plan = call.resampling(mse, replicates, n_jobs, data.areas)
    correction = None if bias_correction is None else positive_number("bias_correction", bias_correction)
    n2 = N2(data, data.y, correction)
    mixture = n2.mixture

    if mse is None:
        area_mse = None
    elif mse == "bootstrap":
        area_mse = resampling.bootstrap(n2.solution.prediction, n2.replicate, plan)
    else:
        area_mse = n2.mse()

    def unit_table() -> pd.DataFrame:
        return UnitResiduals(data, n2.scores).table(outlier_probability=mixture.outlier_chance)

    share_and_ratio = Normal(np.array([mixture.share, mixture.ratio]), np.full(2, np.nan))
    report = Report(
        title="N2 mixture predictor by EM" + ("" if correction is None else ", bias-corrected"),
        mse=area_mse,
        coefficient_covariance=mixture.coefficient_covariance,
        variance_covariance=2 * np.linalg.inv(mixture.v.information),
        details=call.describe(mse, plan),
        more_parameters=[(["unit_outlier_share", "unit_outlier_ratio"], share_and_ratio)],
        residuals=n2.scores,
        error_variances=mixture.unit_variance * data.multiplier * (1 + mixture.outlier_chance * (mixture.ratio - 1)),
        tables={"units": unit_table},
    )
    return with_shared_bias(
        estimation(n2.solution, report), data.scale * data.unsampled_share * np.sqrt(n2.squared_bias)
    )


@dataclass(frozen=True)
class MixtureEstimate:
    """Where EM ends.

    Attributes:
        coefficients, coefficient_covariance: β̂ of (26), and (X'V⁻¹X)⁻¹.
        area_variance, unit_variance, share, ratio: A, σ², π and ρ.
        outlier_chance: ẑ, each unit's chance of the wide component given the data, shaped (units,).
        v: the covariance V in which a unit's precision is its expectation, w = (1 − ẑ + ẑ / ρ) / (k σ²).
        effects: û of (27), shaped (areas,).
        errors: y − x'β̂ − û, shaped (units,).
    """

    coefficients: Array
    coefficient_covariance: Array
    area_variance: float
    unit_variance: float
    share: float
    ratio: float
    outlier_chance: Array
    v: Covariance
    effects: Array
    errors: Array
    warnings: tuple[str, ...]


def _expectation_maximisation(data: Units, y: Array) -> MixtureEstimate:
    """Alternate between the BLUP at the weights w, which solves (26) and (27) together, and the mixture's parameters.

    The E-step allows for the area effects' uncertainty, by the expected squares q = (ê² + var(u | y)) / k:

        logit ẑ = logit π + (q (1 − 1 / ρ) / σ² − log ρ) / 2.

    In the M-step π is the mean of ẑ, with half an outlier added to keep it off zero. ρ σ² is the mean of q weighted by
    ẑ, and σ² is the mean of q (1 − ẑ + ẑ / ρ). A takes a step of Fisher scoring.
    """
    area_variance, unit_variance = data.layout.summarise(y).variances(restricted=False)
    share = _START_SHARE
    ratio = _START_RATIO
    chance = np.zeros(len(y))
    errors = np.full(len(y), np.inf)
    warnings: tuple[str, ...] = ()

    for _ in range(_MOST_STEPS):
        multiplier = data.multiplier / (1 - chance + chance / ratio)
        v = Covariance(data.codes, np.full(data.areas, area_variance), unit_variance * multiplier, multiplier)
        weighted_design = v.solve(data.x).T
        coefficient_covariance = np.linalg.inv(weighted_design @ data.x)
        coefficients = coefficient_covariance @ (weighted_design @ y)
        residuals = y - data.x @ coefficients
        effects = v.effects(residuals)
        previous_errors = errors
        errors = residuals - effects[data.codes]
        change = np.abs(errors - previous_errors).max()
        if change < _TOLERANCE * np.sqrt(unit_variance):
            break

        squares = (errors**2 + v.g1[data.codes]) / data.multiplier
        log_density_ratio = (squares / unit_variance * (1 - 1 / ratio) - np.log(ratio)) / 2
        chance = special.expit(special.logit(share) + log_density_ratio)

        share = min((chance.sum() + 0.5) / (len(y) + 1), _MOST_SHARE)
        ratio = max(np.average(squares, weights=chance) / unit_variance, _LEAST_RATIO)
        score = v.quadratics(v.solve(residuals)) - v.traces
        area_step, _ = bounded_step(np.array([area_variance, unit_variance]), score, v.information, 1)
        area_variance += _DAMPING * area_step
        unit_variance = max(float(np.mean(squares * (1 - chance + chance / ratio))), _LEAST_UNIT_VARIANCE)
    else:
        warnings = (
            f"EM did not converge, so the estimates may be wrong: after {_MOST_STEPS:,} steps a residual still changed "
            f"by {change / np.sqrt(unit_variance):.2g} SDs, and the limit is {_TOLERANCE:g}. Try fit('hb').",
        )

    return MixtureEstimate(
        coefficients=coefficients,
        coefficient_covariance=coefficient_covariance,
        area_variance=area_variance if area_variance > _NEGLIGIBLE_AREA_VARIANCE * unit_variance else 0.0,
        unit_variance=unit_variance,
        share=share,
        ratio=ratio,
        outlier_chance=chance,
        v=v,
        effects=effects,
        errors=errors,
        warnings=warnings,
    )


class N2:
    """The predictor (25), and with a ``correction`` b the paper's overall bias correction, N2+OBC.

    That adds to every area's effect the sample's mean of the ``clipped_errors`` s φ(ê / s), shaped (units,). Here s is
    the errors' median absolute deviation over 0.6745.
    """

    def __init__(self, data: Units, y: Array, correction: float | None) -> None:
        self.data = data
        self.correction = correction
        mixture = _expectation_maximisation(data, y)
        self.mixture = mixture
        if correction is None:
            self.clipped_errors = np.zeros(len(y))
        else:
            bound = min(correction, _LARGEST_CONSTANT) * huber.median_deviation(mixture.errors)
            self.clipped_errors = np.clip(mixture.errors, -bound, bound)
        effects = mixture.effects + self.clipped_errors.mean()
        self.solution = NestedErrorSolution(
            data=data,
            coefficients=mixture.coefficients,
            variances=np.array([mixture.area_variance, mixture.unit_variance]),
            estimate=data.sampled_part(y) + data.unsampled_x @ mixture.coefficients + data.unsampled_share * effects,
            shrinkage=mixture.v.shrinkage,
            unit_extra=mixture.unit_variance * mixture.share * (mixture.ratio - 1) * data.multiplier,
            warnings=mixture.warnings,
        )

    @property
    def _inflation(self) -> float:
        """The mixture's variance over that of its narrow component, 1 + π (ρ − 1)."""
        return 1 + self.mixture.share * (self.mixture.ratio - 1)

    @property
    def squared_bias(self) -> float:
        """The squared mean of what the correction leaves of the errors, plus its variance. All areas share both."""
        clipped = self.clipped_errors
        return float(np.mean(self.mixture.errors - clipped) ** 2 + np.var(clipped) / len(clipped))

    def mse(self) -> Array:
        """Return r² (g1 + 2 g3 + bias²) + g2 + ν σ² (1 + π (ρ − 1)), shaped (areas,).

        That is Prasad and Rao's MSE with the final weights taken as known, and with outliers among the unsampled units.
        """
        data = self.data
        v = self.mixture.v
        blup_weights = v.g1[data.codes] * v.weight
        g2 = linear.quadratic_forms(linear.contrast(data, blup_weights), self.mixture.coefficient_covariance)
        g3 = linear.variance_term(v)
        unsampled_error = data.noise * self.mixture.unit_variance * self._inflation
        return data.unsampled_share**2 * (v.g1 + 2 * g3 + self.squared_bias) + g2 + unsampled_error

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        """Return the refit of a simulated sample, and its true area means.

        Each sampled unit draws its component. The unsampled units' mean error is normal, with the mixture's variance.
        """
        data = self.data
        mixture = self.mixture
        is_outlier = rng.random(len(data.y)) < mixture.share
        mean_variance = mixture.unit_variance * self._inflation
        drawn_variances = mixture.unit_variance * np.where(is_outlier, mixture.ratio, 1)
        source = replace(
            self.solution,
            variances=np.array([mixture.area_variance, mean_variance]),
            unit_extra=(drawn_variances - mean_variance) * data.multiplier,
        )
        y, truth = source.simulate(rng)
        return N2(data, y, self.correction).solution.prediction, truth

    def scores(self) -> tuple[Array, Array]:
        """Return the regression's values, and the errors as normal scores under the mixture, both shaped (units,).

        In the narrow component, a fitted error has the variance k σ² − var(u | y).
        """
        data = self.data
        mixture = self.mixture
        error_variances = mixture.unit_variance * data.multiplier
        fitted_variances = error_variances - mixture.v.g1[data.codes]
        z = -np.abs(mixture.errors) / np.sqrt(np.maximum(fitted_variances, _LEAST_RESIDUAL_VARIANCE * error_variances))
        tail = (1 - mixture.share) * special.ndtr(z) + mixture.share * special.ndtr(z / np.sqrt(mixture.ratio))
        return data.x @ mixture.coefficients, -np.sign(mixture.errors) * special.ndtri(np.maximum(tail, TINY))
