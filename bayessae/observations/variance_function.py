"""A log-linear generalised variance function, fitted to estimated sampling variances d ~ D χ²(df) / df.

Arrays are shaped (rows of the table,), unless they say otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics import variance_search
from bayessae.numerics.arrays import Array
from bayessae.observations.moderation import moderated
from bayessae.observations.scaled import Scaled, blocked, interleaved, scaled_cells
from bayessae.observations.survey import Survey

_FITTED = "fitted"  # what a variance formula calls the regression's value

# The settings of the two iterations, which are judgements.
_MOST_NEWTON_STEPS = 500
_NEWTON_TOLERANCE = 1e-10  # of the change in any log variance
_MOST_ROUNDS = 200
_LAST_UNDAMPED_ROUND = 10  # Later rounds go half of the way, which ends an oscillation.
_ROUND_TOLERANCE = 1e-7  # of the change in any regression value, over the range of the direct estimates


@dataclass(frozen=True)
class VarianceFunction:
    """The function f, with log f = ``offset`` + ``z`` @ g in the user's units, and the variances that it describes.

    The coefficients of the formula's ``terms`` are ``term_offset`` + ``to_terms`` @ g.
    """

    raw: Array  # d, (cells,)
    df: Array  # (cells,), and zero where the raw variance says nothing
    offset: Array  # the log of the outcome's mean d, weighted by df, (cells,)
    z: Array  # the design in an orthonormal basis, (cells, terms), and zero without a sample
    coefficients: Array  # the estimate of g by gamma regression, (terms,)
    terms: tuple[str, ...]
    term_offset: Array  # (terms,)
    to_terms: Array  # (terms, terms)


def joined_functions(functions: Sequence[VarianceFunction], names: Sequence[str]) -> VarianceFunction:
    """Join the functions of the outcomes with these ``names``. Each keeps its own coefficients."""
    rows = len(functions[0].df)
    named = zip(names, functions, strict=True)
    return VarianceFunction(
        raw=interleaved([function.raw for function in functions], rows),
        df=interleaved([function.df for function in functions], rows),
        offset=interleaved([function.offset for function in functions], rows),
        z=blocked([function.z for function in functions]),
        coefficients=np.concatenate([function.coefficients for function in functions]),
        terms=tuple(f"{name}:{term}" for name, function in named for term in function.terms),
        term_offset=np.concatenate([function.term_offset for function in functions]),
        to_terms=linalg.block_diag(*(function.to_terms for function in functions)),
    )


def smooth_variances(survey: Survey, raw: Array, df: Array, formula: str) -> tuple[VarianceFunction, Array]:
    """Return the function of this ``formula``, and the ``raw`` variances `moderated` towards it.

    In the formula, "fitted" is the regression's value, unless the table has a column of that name.
    """
    columns_read = formulas.columns_of(formulas.right_side(formula, "variance_formula"))
    frame = survey.table.frame
    table_names = {str(name).strip().casefold() for name in (*frame.columns, *frame.index.names)}
    if _FITTED in columns_read and _FITTED not in table_names:
        return _smooth_with_the_regression(survey, raw, df, formula)
    return _smooth(survey, raw, df, formula)


def _smooth(survey: Survey, raw: Array, df: Array, formula: str) -> tuple[VarianceFunction, Array]:
    """Do the same for a formula of the table's own columns. Unsampled rows get NaN."""
    function = _fit_function(survey, raw, df, formula)
    values = np.exp(function.offset + function.z @ function.coefficients)
    rows = survey.sampled
    smoothed = np.full(len(raw), np.nan)
    smoothed[rows] = moderated(raw[rows], df[rows], values[rows])
    return function, smoothed


def _smooth_with_the_regression(survey: Survey, raw: Array, df: Array, formula: str) -> tuple[VarianceFunction, Array]:
    """Fit a function of the regression's values x'β, and that regression, in turn (Otto and Bell, 1995).

    The first regression has variances smoothed towards a constant. Its values stay within those of the direct estimates
    that have a variance, which keeps a rate off 0 and 1.
    """
    if survey.shortage:
        raise InputError(f"There are too few areas for so many covariates to give {_FITTED} in variance_formula.")
    _, smoothed = _smooth(survey, raw, df, "1")
    lowest = survey.direct[df > 0].min()
    highest = survey.direct[df > 0].max()
    tolerance = _ROUND_TOLERANCE * (highest - lowest)
    fitted = np.zeros(len(raw))
    for round_number in range(_MOST_ROUNDS):
        refitted = np.clip(_regression_values(scaled_cells(survey, survey.direct, smoothed)), lowest, highest)
        change = refitted - fitted
        fitted = refitted if round_number <= _LAST_UNDAMPED_ROUND else fitted + change / 2
        table = replace(survey.table, frame=survey.table.frame.assign(**{_FITTED: fitted}))
        function, smoothed = _smooth(replace(survey, table=table), raw, df, formula)
        largest_change = np.abs(change).max()
        if largest_change <= tolerance:
            return function, smoothed
    raise InputError(
        f"The variance function and the regression do not converge: after {_MOST_ROUNDS} rounds, a fitted value still "
        f"changes by {largest_change:.2g}, and the limit is {tolerance:.2g}. Leave {_FITTED} out of variance_formula."
    )


def _regression_values(cells: Scaled) -> Array:
    """Return x'β̂ in the user's units, from the plain Fay-Herriot model by maximum likelihood."""
    regression = cells.regression
    sampling_variance = regression.sampling_variance
    # The scaled residual mean square s² is at most 1, and the score is negative beyond the root of A² = s²(A + max D).
    beyond_any_maximum = 2 + np.sqrt(sampling_variance.max())
    area_variance = variance_search.maximise(
        lambda values: regression.at(values).log_likelihood(restricted=False),
        lambda values: regression.score(values, restricted=False),
        variance_search.variance_grid(sampling_variance.min(), beyond_any_maximum),
    )
    return cells.centre + cells.scale * (cells.x @ regression.at(area_variance).coefficients[0])


def _fit_function(survey: Survey, raw: Array, df: Array, formula: str) -> VarianceFunction:
    """Fit E d = f by gamma regression, which unlike least squares on logarithms is unbiased for any ``df``."""
    sampled = survey.sampled
    known = df > 0
    table = Table(survey.table.frame[sampled], survey.table.name, "area")
    known_among_sampled = known[sampled]
    design = formulas.design(formulas.right_side(formula, "variance_formula"), table)
    needed = len(design.names) + 2
    if known_among_sampled.sum() < needed:
        raise InputError(
            f"Too few areas: the variance function needs at least {needed} areas with a positive variance and degrees "
            f"of freedom, and there are {known_among_sampled.sum()}. Use a shorter variance_formula, or more areas."
        )
    formulas.refuse_unseen_levels(design, table, known_among_sampled, "area with an estimated variance")
    basis = formulas.full_rank_basis(design.matrix[known_among_sampled], design.names)
    if basis.constant is None:
        raise InputError("variance_formula needs an intercept, since the variances would otherwise depend on units.")

    z = np.zeros((len(df), len(design.names)))
    z[sampled] = basis(design.matrix)
    offset = float(np.log(np.average(raw[known], weights=df[known])))
    return VarianceFunction(
        raw=raw,
        df=df,
        offset=np.full(len(df), offset),
        z=z,
        coefficients=_gamma_regression(z[known], raw[known] / np.exp(offset), df[known]),
        terms=design.names,
        term_offset=offset * basis.constant,
        to_terms=basis.to_terms,
    )


def _gamma_regression(z: Array, y: Array, weight: Array) -> Array:
    """Minimise the convex Σ weight (y exp(−z'g) + z'g) over g, for ``z`` shaped (rows, terms).

    With df as the weight, that is −2 times the log-likelihood of y ~ exp(z'g) χ²(df) / df, less a constant. Newton's
    method starts from least squares on log y, and no step changes any z'g by more than 1.
    """
    coefficients = np.linalg.lstsq(z, np.log(y))[0]
    for _ in range(_MOST_NEWTON_STEPS):
        ratio = y * np.exp(-z @ coefficients)
        hessian = z.T * (weight * ratio) @ z
        minus_gradient = z.T @ (weight * (ratio - 1))
        step = np.linalg.solve(hessian, minus_gradient)
        length = np.abs(z @ step).max()
        coefficients += step / max(1, length)
        if length < _NEWTON_TOLERANCE:
            return coefficients
    raise InputError(
        f"The variance function cannot be fitted: after {_MOST_NEWTON_STEPS} Newton steps, a log variance still "
        f"changes by {length:.2g}, and the limit is {_NEWTON_TOLERANCE:g}. Use a shorter variance_formula."
    )
