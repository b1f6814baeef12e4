"""Normal direct estimates whose variances are estimates too, which scatter around a log-linear function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg

from bayessae.bayes.blueprint import Additions
from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.posterior import Posterior
from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.data.tokens import quoted
from bayessae.errors import InputError
from bayessae.numerics import variance_search
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums
from bayessae.numerics.marginals import Empirical, Marginals, Normal
from bayessae.observations.base import ObservedOutcome, Tables
from bayessae.observations.gaussian import VARIANCE_REMEDIES, Gaussian
from bayessae.observations.moderation import moderated
from bayessae.observations.normal_graph import seen
from bayessae.observations.scaled import Scaled, blocked, interleaved, scale
from bayessae.observations.survey import SamplingErrors, Survey
from bayessae.results.parts import Areas

FUNCTION_SD = 3.0  # of the prior on each direction of the function
_LEVEL = "fitted"  # what a variance formula calls the regression's value


@dataclass(frozen=True)
class VarianceFunction:
    """The log of the function, in the user's units, is ``offset`` + z @ g. The first four arrays run over all cells.

    Its coefficients on the ``terms`` are ``term_offset`` + to_terms @ g.
    """

    raw: Array
    df: Array  # zero where the raw variance says nothing
    offset: Array
    z: Array
    fitted: Array  # g
    terms: tuple[str, ...]
    term_offset: Array
    to_terms: Array


@dataclass(frozen=True, kw_only=True)
class Smoothed(Gaussian):
    """The cells hold the variances that the EBLUP takes as known."""

    function: VarianceFunction = field(compare=False)

    @property
    def parameters(self) -> list[Parameter]:
        """The unit puts the true variances within a factor of 2.7 of the function."""
        return [*super().parameters, Parameter("dispersion", outcome=None, scale=0.5)]

    def joined(self, parts: Sequence[Self], names: Sequence[str]) -> Self:
        own = [part.function for part in parts]
        raw, df, offset = (interleaved([getattr(f, k) for f in own], len(own[0].df)) for k in ("raw", "df", "offset"))
        fitted, term_offset = (np.concatenate([getattr(f, k) for f in own]) for k in ("fitted", "term_offset"))
        terms = tuple(f"{name}:{term}" for name, f in zip(names, own, strict=True) for term in f.terms)
        z, to_terms = blocked([f.z for f in own]), linalg.block_diag(*(f.to_terms for f in own))
        return replace(self, function=VarianceFunction(raw, df, offset, z, fitted, terms, term_offset, to_terms))

    def additions(self, cells: Scaled, labels: pd.Index) -> Additions:
        function, estimated = self.function, np.flatnonzero(cells.seen(self.function.df))
        arrays = {
            "variance_design": function.z[cells.sampled],
            "variance_offset": cells.seen(function.offset),
            "variance_term_offset": function.term_offset,
            "variance_to_terms": function.to_terms,
            "half_df": cells.seen(function.df) / 2,
            "estimated": estimated,
            "raw_variance": cells.seen(function.raw)[estimated],
        }
        return Additions(
            super().additions(cells, labels).data | arrays,
            keep=("scaled_variance_coefficients", "log_sampling_variance"),
            shown={"variance_coefficients": ("variance_term",)},
            coords={"variance_term": list(function.terms), "estimated_area": labels[estimated]},
            start={"scaled_variance_coefficients": function.fitted},
        )

    def sampling_variance(self, data: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
        import pymc as pm

        from bayessae.bayes.recentring import Recentred

        function = pm.Normal("scaled_variance_coefficients", 0, FUNCTION_SD, dims="variance_term")
        terms = data["variance_term_offset"] + data["variance_to_terms"] @ function
        pm.Deterministic("variance_coefficients", terms, dims="variance_term")
        half_df, estimated = data["half_df"], data["estimated"]

        def place(mu: Any, sigma: Any) -> tuple[Any, Any]:
            """As if the prior were the conjugate inverse gamma."""
            shape, raw = sigma**-2 + half_df, sums(estimated, data["raw_variance"], half_df)
            return pm.math.log((pm.math.exp(mu) * sigma**-2 + half_df * raw) / shape), shape**-0.5

        mean, sd = data["variance_offset"] + data["variance_design"] @ function, values["dispersion"] ** 0.5
        dims = pm.modelcontext(None).named_vars_to_dims["sampled"]
        logs = pm.Normal("log_sampling_variance", mean, sd, dims=dims, default_transform=Recentred(place))
        variance, shape = pm.math.exp(logs), half_df[estimated]
        pm.Gamma(
            "estimated_variance",
            shape,
            shape / variance[estimated],
            observed=data["raw_variance"],
            dims="estimated_area",
        )
        return variance / seen(data, data["unit"]) ** 2

    @property
    def start(self) -> Array:
        return self.function.fitted

    def from_real_line(self, points: Array) -> tuple[Sample, Array]:
        terms = self.function.term_offset + points @ self.function.to_terms.T
        named = {"scaled_variance_coefficients": points, "variance_coefficients": terms}
        return named, -(points**2).sum(axis=1) / (2 * FUNCTION_SD**2)

    def before_estimates(self, cells: Scaled, sample: Sample) -> tuple[Callable[[Array], Array], Array, Array]:
        """Return the joint log density of each log variance and its raw one, with about its peak and width."""
        own, variance = self.function, sample["dispersion_variance"][:, None]
        mean = cells.seen(own.offset + sample["scaled_variance_coefficients"] @ own.z.T)
        half_df, raw = cells.seen(own.df) / 2, cells.seen(np.where(own.df > 0, own.raw, 1))
        log_raw, total = np.log(raw), 1 / variance + half_df
        peak = (mean / variance + half_df * log_raw) / total
        for _ in range(3):
            ratio = half_df * np.exp(log_raw - peak)
            peak = peak + ((mean - peak) / variance + ratio - half_df) / (1 / variance + ratio)

        def log_density(logs: Array) -> Array:
            gap = log_raw - logs
            return half_df * (gap - np.exp(gap)) - (logs - mean) ** 2 * (0.5 / variance) - np.log(variance) / 2

        return log_density, peak, (1 / variance + ratio) ** -0.5

    def pseudo_observations(self, cells: Scaled, sample: Sample) -> tuple[Array, Array]:
        return cells.seen(cells.y)[None], np.exp(sample["log_sampling_variance"]) / cells.seen(cells.scale) ** 2

    def tables(self, cells: Scaled, areas: Areas, posterior: Posterior | None) -> Tables:
        def variances() -> pd.DataFrame:
            own, used = self.function, cells.seen(cells.scale**2 * cells.variance)
            centre, offset = own.fitted[None] @ own.z.T, own.offset
            smoothed: Marginals = Normal(used, np.nan * used)
            if posterior is not None:
                sample = posterior.sample
                centre = sample["scaled_variance_coefficients"] @ own.z.T + sample["dispersion_variance"][:, None] / 2
                smoothed = Empirical(np.exp(sample["log_sampling_variance"]))
            given = {"raw": own.raw, "df": own.df, "function": np.median(np.exp(offset + centre), axis=0)}
            (lower, upper), columns = smoothed.interval(0.95), {k: cells.seen(v) for k, v in given.items()}
            return areas.frame(columns | {"smoothed": smoothed.estimate, "lower": lower, "upper": upper}, True)

        return {"variances": variances}

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return VARIANCE_REMEDIES


def read_smoothed(
    survey: Survey, errors: SamplingErrors, n: str | None, df: str | None, formula: str | None
) -> ObservedOutcome:
    if n is None and df is None:
        raise InputError("Say how precise the variances are: name the sample sizes with n=, or give df=.")
    raw, freedom = survey.sampling_variance(errors), np.maximum(survey.n - 1, 0)
    if df is not None:
        freedom = survey.table.numbers(df)
        bad = survey.sampled & ((freedom < 0) | (np.isnan(freedom) & ((raw > 0) | (n is None))))
        survey.table.refuse(bad, df, "is negative or missing", "Give 0 where a variance could not be estimated.")
    if formula is None:
        sizes = (freedom if n is None else survey.n)[(raw > 0) & (freedom > 0)]
        name = quoted(str(n or df))
        formula = "1" if len(set(sizes)) < 2 else f"log({name}{' + 1' * (n is None)})"
    read, frame = formulas.columns_of(formulas.right_side(formula, "variance_formula")), survey.table.frame
    own = _LEVEL in {str(name).strip().casefold() for name in (*frame.columns, *frame.index.names)}
    smooth = _with_the_regression if _LEVEL in read and not own else _smoothed
    function, used = smooth(survey, raw, np.where(raw > 0, freedom, 0), formula)
    unknown = int((function.df[survey.sampled] == 0).sum())
    rest = f"; {unknown:,} areas have no usable variance of their own" if unknown else ""
    observation = Smoothed(function=function, details={"Variances": f"log-linear in {', '.join(function.terms)}{rest}"})
    return ObservedOutcome(survey, scale(survey, survey.direct, used), survey.areas(raw), observation)


def _smoothed(survey: Survey, raw: Array, df: Array, formula: str) -> tuple[VarianceFunction, Array]:
    """Return the function, and the variances moved towards it."""
    function, rows, used = _function(survey, raw, df, formula), survey.sampled, np.full(len(raw), np.nan)
    used[rows] = moderated(raw[rows], df[rows], np.exp(function.offset + function.z @ function.fitted)[rows])
    return function, used


def _with_the_regression(survey: Survey, raw: Array, df: Array, formula: str) -> tuple[VarianceFunction, Array]:
    """Fit a function of the regression's values, and that regression, in turn, as Otto and Bell did.

    The values stay within those of the direct estimates that have a variance, which keeps a rate off 0 and 1.
    """
    if survey.shortage:
        raise InputError(f"There are too few areas for so many covariates to give {_LEVEL} in variance_formula.")
    used, level = _smoothed(survey, raw, df, "1")[1], np.zeros(len(raw))
    low, high = survey.direct[df > 0].min(), survey.direct[df > 0].max()
    for step in range(200):
        new = np.clip(_regression_values(scale(survey, survey.direct, used)), low, high)
        move = new - level
        level = level + move / 2 if step > 10 else new
        table = replace(survey.table, frame=survey.table.frame.assign(**{_LEVEL: level}))
        function, used = _smoothed(replace(survey, table=table), raw, df, formula)
        if np.abs(move).max() <= 1e-7 * (high - low):
            return function, used
    raise InputError(f"The variance function and the regression do not settle. Leave {_LEVEL} out of variance_formula.")


def _regression_values(cells: Scaled) -> Array:
    """Return x'β by maximum likelihood, with the areas' own effects alone."""
    model, noise = cells.regression, cells.regression.sampling_variance
    area_variance = variance_search.maximise(
        lambda values: model.at(values).log_likelihood(restricted=False),
        lambda values: model.score(values, restricted=False),
        variance_search.variance_grid(noise.min(), 2 + np.sqrt(noise.max())),
    )
    return cells.centre + cells.scale * (cells.x @ model.at(area_variance).coefficients[0])


def _function(survey: Survey, raw: Array, df: Array, formula: str) -> VarianceFunction:
    """Fit by gamma regression, which unlike least squares on logarithms is unbiased for any ``df``."""
    sampled, known = survey.sampled, df > 0
    table, informative = Table(survey.table.frame[sampled], survey.table.name, "area"), known[sampled]
    design = formulas.design(formulas.right_side(formula, "variance_formula"), table)
    needed = len(design.names) + 2
    if informative.sum() < needed:
        raise InputError(
            f"Too few areas: the variance function needs at least {needed} areas with a positive variance and degrees "
            f"of freedom, and there are {informative.sum()}. Use a shorter variance_formula, or more areas."
        )
    formulas.refuse_unseen_levels(design, table, informative, "area with an estimated variance")
    basis = formulas.full_rank_basis(design.matrix[informative], design.names)
    if basis.constant is None:
        raise InputError("variance_formula needs an intercept, since the variances would otherwise depend on units.")
    z, offset = np.zeros((len(df), len(design.names))), float(np.log(np.average(raw[known], weights=df[known])))
    z[sampled] = basis(design.matrix)
    fitted, offsets = _gamma_regression(z[known], raw[known] / np.exp(offset), df[known]), np.full(len(df), offset)
    return VarianceFunction(raw, df, offsets, z, fitted, design.names, offset * basis.constant, basis.to_terms)


def _gamma_regression(z: Array, y: Array, weight: Array) -> Array:
    """Minimise the convex Σ weight (y exp(−z'g) + z'g) by Newton steps of bounded length."""
    g = np.linalg.lstsq(z, np.log(y))[0]
    for _ in range(500):
        ratio = y * np.exp(-z @ g)
        step = np.linalg.solve(z.T * (weight * ratio) @ z, z.T @ (weight * (ratio - 1)))
        length = np.abs(z @ step).max()
        g += step / max(1, length)
        if length < 1e-10:
            return g
    raise InputError("The variance function cannot be fitted. Use a shorter variance_formula.")
