"""Normal direct estimates whose variances are estimates too, which scatter around a log-linear function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.posterior import Posterior
from bayessae.data.tokens import quoted
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums
from bayessae.numerics.marginals import Empirical
from bayessae.observations.base import TABLE_LEVEL, ObservedOutcome, Tables
from bayessae.observations.gaussian import VARIANCE_REMEDIES, Gaussian
from bayessae.observations.normal_graph import of_sampled
from bayessae.observations.scaled import Scaled, scaled_cells
from bayessae.observations.survey import SamplingErrors, Survey
from bayessae.observations.variance_function import VarianceFunction, joined_functions, smooth_variances
from bayessae.results.parts import Areas

# These are judgements.
_FUNCTION_SD = 3.0  # of the normal prior on each element of g
_DISPERSION_SCALE = 0.5  # the unit of the prior on ω. There, 95% of the D lie within a factor of 2.7 of the function.
_NEWTON_STEPS = 3  # towards the mode of a log variance


class LogVariancePosterior(NamedTuple):
    """Each log D given its raw variance, but not y. The arrays are shaped (draws, sampled cells)."""

    log_density: Callable[[Array], Array]  # log p(log D, d), less a constant, as a function of log D
    mode: Array  # roughly
    sd: Array  # from the curvature near there


@dataclass(frozen=True, kw_only=True)
class SmoothedGaussian(Gaussian):
    """y ~ N(θ, D), with an independent estimate d ~ D χ²(df) / df, and log D ~ N(offset + z'g, ω²).

    The parameter "dispersion" is ω². The cells hold the smoothed variances, which the EBLUP takes as known.
    """

    function: VarianceFunction = field(compare=False)

    @property
    def parameters(self) -> list[Parameter]:
        return [*super().parameters, Parameter("dispersion", outcome=None, scale=_DISPERSION_SCALE)]

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        return replace(self, function=joined_functions([part.function for part in parts], names))

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        """Add the function's arrays over the sampled cells. "estimated" has the positions of those with a usable d."""
        function = self.function
        df = cells.of_sampled(function.df)
        estimated = np.flatnonzero(df)
        arrays = {
            "variance_design": function.z[cells.sampled],
            "variance_offset": cells.of_sampled(function.offset),
            "variance_term_offset": function.term_offset,
            "variance_to_terms": function.to_terms,
            "half_df": df / 2,
            "estimated": estimated,
            "raw_variance": cells.of_sampled(function.raw)[estimated],
        }
        return Additions(
            data=super().additions(cells, labels).data | arrays,
            keep=("scaled_variance_coefficients", "log_sampling_variance"),
            shown={"variance_coefficients": ("variance_term",)},
            coords={"variance_term": list(function.terms), "estimated_area": labels[estimated]},
            start={"scaled_variance_coefficients": function.coefficients},
        )

    def sampling_variance(self, data: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        """Add g, log D and d ~ Gamma(df / 2, rate df / (2 D)) to the current PyMC model. Return the scaled D."""
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        coefficients = pm.Normal("scaled_variance_coefficients", 0, _FUNCTION_SD, dims="variance_term")
        of_terms = data["variance_term_offset"] + data["variance_to_terms"] @ coefficients
        pm.Deterministic("variance_coefficients", of_terms, dims="variance_term")
        half_df = data["half_df"]
        estimated = data["estimated"]

        def approximate_posterior(mu: Any, sigma: Any) -> tuple[Any, Any]:
            """Return the mode and SD of log D given d, as if its prior were the conjugate inverse gamma."""
            raw = sums(estimated, data["raw_variance"], half_df)  # zero where there is none
            prior_shape = sigma**-2
            shape = prior_shape + half_df
            scale = pm.math.exp(mu) * prior_shape + half_df * raw
            return pm.math.log(scale / shape), shape**-0.5

        log_variance = pm.Normal(
            "log_sampling_variance",
            data["variance_offset"] + data["variance_design"] @ coefficients,
            values["dispersion"] ** 0.5,
            dims=pm.modelcontext(None).named_vars_to_dims["sampled"],
            default_transform=Recentred(approximate_posterior),
        )
        variance = pm.math.exp(log_variance)
        shape = half_df[estimated]
        rate = shape / variance[estimated]
        pm.Gamma("estimated_variance", shape, rate, observed=data["raw_variance"], dims="estimated_area")
        return variance / of_sampled(data, data["unit"]) ** 2

    @property
    def start(self) -> Array:
        return self.function.coefficients

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        of_terms = self.function.term_offset + points @ self.function.to_terms.T
        log_prior = -(points**2).sum(axis=1) / (2 * _FUNCTION_SD**2)
        return {"scaled_variance_coefficients": points, "variance_coefficients": of_terms}, log_prior

    def log_variance_posterior(self, cells: Scaled, sample: Sample) -> LogVariancePosterior:
        """Return each u = log D, in the user's units, given d and each draw of g and ω.

        With μ = offset + z'g and h = df / 2, the joint log density of u and d is, less a constant,

            h (log d − u − d exp(−u)) − (u − μ)² / (2 ω²) − log ω.

        Newton's method starts from the mean of μ and log d, weighted by 1 / ω² and h.
        """
        function = self.function
        dispersion = sample["dispersion_variance"][:, None]
        prior_mean = cells.of_sampled(function.offset + sample["scaled_variance_coefficients"] @ function.z.T)
        half_df = cells.of_sampled(function.df) / 2
        log_raw = np.log(cells.of_sampled(np.where(function.df > 0, function.raw, 1)))

        mode = (prior_mean / dispersion + half_df * log_raw) / (1 / dispersion + half_df)
        for _ in range(_NEWTON_STEPS):
            likelihood_curvature = half_df * np.exp(log_raw - mode)
            gradient = (prior_mean - mode) / dispersion + likelihood_curvature - half_df
            curvature = 1 / dispersion + likelihood_curvature
            mode = mode + gradient / curvature

        def log_density(log_variance: Array) -> Array:
            """Take values of u with any leading axes."""
            log_ratio = log_raw - log_variance
            return (
                half_df * (log_ratio - np.exp(log_ratio))
                - (log_variance - prior_mean) ** 2 * (0.5 / dispersion)
                - np.log(dispersion) / 2
            )

        return LogVariancePosterior(log_density=log_density, mode=mode, sd=curvature**-0.5)

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        drawn_variance = np.exp(sample["log_sampling_variance"]) / cells.of_sampled(cells.scale) ** 2
        return cells.of_sampled(cells.y)[None], drawn_variance

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        return {"variances": lambda: self._variances_table(cells, areas, posterior)}

    def _variances_table(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> pd.DataFrame:
        """Tabulate the raw variances, the function, and the estimates of D.

        Under a ``posterior`` the function is the median, over the draws, of the lognormal's mean
        exp(offset + z'g + ω² / 2).
        """
        function = self.function
        if posterior is None:
            log_function = function.coefficients[None] @ function.z.T
            smoothed = cells.of_sampled(cells.scale**2 * cells.variance)
            lower = np.full(len(smoothed), np.nan)
            upper = np.full(len(smoothed), np.nan)
        else:
            sample = posterior.sample
            log_median = sample["scaled_variance_coefficients"] @ function.z.T
            log_function = log_median + sample["dispersion_variance"][:, None] / 2
            drawn = Empirical(np.exp(sample["log_sampling_variance"]))
            smoothed = drawn.estimate
            lower, upper = drawn.interval(TABLE_LEVEL)
        columns = {
            "raw": cells.of_sampled(function.raw),
            "df": cells.of_sampled(function.df),
            "function": cells.of_sampled(np.median(np.exp(function.offset + log_function), axis=0)),
            "smoothed": smoothed,
            "lower": lower,
            "upper": upper,
        }
        return areas.frame(columns, only_sampled=True)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return VARIANCE_REMEDIES


def read_smoothed(
    survey: Survey, errors: SamplingErrors, n: str | None, df: str | None, formula: str | None
) -> ObservedOutcome:
    """Read estimated variances and smooth them. ``n`` and ``df`` name columns, and ``formula`` is the function's."""
    if n is None and df is None:
        raise InputError("Say how precise the variances are: name the sample sizes with n=, or give df=.")
    raw = survey.sampling_variance(errors)
    degrees = np.where(raw > 0, _read_df(survey, raw, n, df), 0)
    if formula is None:
        formula = _default_formula(survey, degrees, n, df)
    function, smoothed = smooth_variances(survey, raw, degrees, formula)

    line = f"log-linear in {', '.join(function.terms)}"
    unusable = int((function.df[survey.sampled] == 0).sum())
    if unusable:
        line += f"; {unusable:,} areas have no usable variance of their own"
    return ObservedOutcome(
        survey=survey,
        cells=scaled_cells(survey, survey.direct, smoothed),
        areas=survey.areas(raw),
        observation=SmoothedGaussian(function=function, details={"Variances": line}),
    )


def _read_df(survey: Survey, raw: Array, n: str | None, df: str | None) -> Array:
    """Return the column ``df``, or else n − 1. It may be missing where neither a variance nor the function needs it."""
    if df is None:
        return np.maximum(survey.n - 1, 0)
    degrees = survey.table.numbers(df)
    needed = (raw > 0) | (n is None)
    wrong = survey.sampled & ((degrees < 0) | (np.isnan(degrees) & needed))
    survey.table.refuse(wrong, df, "is negative or missing", "Give 0 where a variance could not be estimated.")
    return degrees


def _default_formula(survey: Survey, degrees: Array, n: str | None, df: str | None) -> str:
    """Return log(n), or without n log(df + 1). It is a constant where that is the same for all usable variances."""
    sizes = degrees if n is None else survey.n
    if len(set(sizes[degrees > 0])) < 2:
        return "1"
    column = quoted(str(n or df))
    return f"log({column} + 1)" if n is None else f"log({column})"
