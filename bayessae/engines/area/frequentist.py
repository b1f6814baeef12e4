"""The empirical best predictor of any area-level model, by REML or by maximum likelihood, as a fit's results.

likelihood.py finds the predictor, and prediction_errors.py its MSE.
"""

import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import linalg, sparse

from bayessae.effects.time import CommonLevel
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.area.likelihood import AreaBlup, direct_and_blup
from bayessae.engines.area.prediction_errors import PredictionErrors, draw_errors, prediction_errors, rival_warnings
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose, listing
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, clipped
from bayessae.observations.base import LeftOutCells, Tables
from bayessae.results.parts import (
    NOT_CONVERGED,
    Adjusting,
    Checking,
    Combination,
    Estimation,
    Regression,
    Shrinkage,
    error_root_from_coefficients,
    error_root_of,
    zero_variance_warning,
)

# The sizes below are judgements.
_SEPARATED_VARIANCE = 1e4  # of a scaled coefficient. Only the ridge then keeps it finite.
_NOTABLE_TERM = 0.1  # of the largest term's part in the direction that is separated
_DERIVATIVE_STEP = 1e-7  # in a scaled parameter

# Simulated errors: about so many numbers in all, within the least and the most draws.
_CORRELATION_NUMBERS = 2e6
_CORRELATION_DRAWS = (300, 2000)
_COMBINATION_NUMBERS = 2e7
_COMBINATION_DRAWS = (1000, 10_000)


def fit(
    spec: AreaSpec,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Estimate the parameters by ``call.method``, "reml" or "ml", and predict as if they were known."""
    spec = spec.for_method(by_likelihood=True)
    cells = spec.cells
    noisy = spec.linking.noisy
    if noisy is not None and not noisy.structural:
        raise InputError(f"Method {call.method!r} needs kind='structural'. Use that, or fit('hb').")
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, len(cells.y))
    blup = AreaBlup(spec, restricted=call.method == "reml")
    _refuse_separated(blup)
    errors = prediction_errors(blup, mse, plan)

    linear = Normal(cells.centre + cells.scale * blup.estimate, errors.mse**0.5)
    g1 = cells.scale**2 * blup.g1
    theta = cells.link.predictor(linear, g1)
    coefficients = Normal(cells.offset + cells.to_terms @ blup.at.coefficients[0], np.sqrt(errors.coefficient_variance))
    shrinkage = blup.at.joint.shrinkage[0]

    of_covariates = [] if noisy is None else noisy.calibrated.warnings
    of_parameters = _parameter_warnings(blup, shrinkage[cells.sampled])
    if mse and not of_parameters:
        of_parameters = rival_warnings(blup, errors)
    predictor = "EBLUP" if blup.counted is None else "empirical best predictor"
    method = "REML" if blup.restricted else "maximum likelihood"
    is_plain_blup = blup.counted is None and noisy is None
    return Estimation(
        title=f"{predictor} by {method}",
        theta=theta,
        parameters=[(cells.terms, coefficients), *_parameters(spec, blup.values, errors.parameter_covariance)],
        shrinkage=Shrinkage(shrinkage),
        checking=Checking(
            cache(partial(regression, blup)),
            shrunk=partial(direct_and_blup, spec, blup.values) if is_plain_blup else None,
        ),
        details={**spec.details, **call.describe(mse, plan)},
        warnings=[*cells.warnings, *of_covariates, *of_parameters],
        log_likelihood=_log_likelihood(blup),
        adjusting=Adjusting(
            cells.link.moments(linear.estimate, g1), error_root=partial(_shared_errors, blup, errors, linear)
        ),
        combinations=_combinations(blup, errors, linear, theta.estimate, has_mse=mse is not None),
        tables=_tables(blup),
    )


def _refuse_separated(blup: AreaBlup) -> None:
    """Refuse shares or counts if some combination of the coefficients has run off to infinity, and name its terms."""
    variances, directions = np.linalg.eigh(blup.at.gls.covariance[0])
    if blup.counted is not None and variances[-1] > _SEPARATED_VARIANCE:
        cells = blup.cells
        sizes = np.abs(cells.to_terms @ directions[:, -1]) * cells.design.std(axis=0)
        terms = [
            repr(term) for term, size in zip(cells.terms, sizes, strict=True) if size >= _NOTABLE_TERM * sizes.max()
        ]
        raise InputError(
            f"The areas without any case, or with nothing else, are separated from the rest by {listing(terms)}, so "
            "maximum likelihood has no finite answer. Use fit('hb'), or merge those levels with others."
        )


def _log_likelihood(blup: AreaBlup) -> float:
    """Return the full log-likelihood at the estimates, also under REML. Normal data get back 2π and their scale."""
    log_likelihood = (blup.at.gls.log_likelihood(restricted=False) + blup.at.adjustment)[0]
    if blup.counted is None:
        cells = blup.cells
        scales = np.broadcast_to(cells.scale, cells.y.shape)[cells.sampled]
        log_likelihood -= np.log(np.sqrt(2 * np.pi) * scales).sum()
    return float(log_likelihood)


def _tables(blup: AreaBlup) -> Tables:
    """Return the observation's tables, and that of the true covariates if each reading enters one cell."""
    spec = blup.spec
    noisy = spec.linking.noisy
    tables = spec.observation.tables(spec.cells, spec.areas, None)
    if noisy is not None and noisy.traceable(spec.linking.layout):
        tables["covariates"] = partial(
            true_covariates, spec, blup.at.coefficients, noisy.calibrated.true, blup.left_out
        )
    return tables


def regression(blup: AreaBlup) -> Regression:
    """Describe each direct estimate given all the others.

    A share or a count is described as the normal estimate that would have the same normal score.
    """
    cells = blup.cells
    if blup.counted is None:
        left_out = blup.left_out
        return cells.for_checks(left_out.y[0], left_out.mean[0], left_out.total[0], left_out.noise[0])
    prior_mean, prior_sd = blup.cavity
    values = blup.values[None]
    scores = blup.counted.mean_residuals(cells.of_sampled(cells.direct), blup.given(values), prior_mean, prior_sd)
    scale = cells.of_sampled(cells.scale)
    mean = (prior_mean[0] - cells.of_sampled(cells.centre)) / scale
    variance = (prior_sd[0] / scale) ** 2
    noiseless = LeftOutCells(y=mean, mean=mean, total=variance, noise=np.zeros_like(mean))
    noise = blup.counted.noise(cells, blup.spec.reported(values), noiseless).ravel()
    total = variance + noise
    return cells.for_checks(mean + scores * np.sqrt(total), mean, total, noise)


def _shared_errors(blup: AreaBlup, errors: PredictionErrors, linear: Normal) -> Array:
    """Return how the cells' errors go together, for `Adjusting`.

    Independent areas share only those of the coefficients, and of any noisy covariates' regression.
    """
    if errors.bootstrap_errors is not None:
        return error_root_of(errors.bootstrap_errors)
    if blup.spec.linking.separate:
        moves = blup.calibration_moves.estimate  # These are the slopes on independent errors of variance 1.
        slopes = np.hstack([blup.contrast(blup.at), moves.T])
        covariance = linalg.block_diag(blup.at.gls.covariance[0], np.eye(len(moves)))
        return error_root_from_coefficients(slopes, covariance, linear.se / blup.cells.scale)
    count = int(np.clip(_CORRELATION_NUMBERS // len(blup.cells.y), *_CORRELATION_DRAWS))
    return error_root_of(draw_errors(blup, errors.moves, count))


def _combinations(
    blup: AreaBlup, errors: PredictionErrors, linear: Normal, cell_estimates: Array, has_mse: bool
) -> dict[str, Combination]:
    """Return the sums and differences. Their errors are simulated if they have no MSE yet, or there is a link."""
    is_linear = blup.cells.link.name == "identity"
    combinations = {}
    for (name, combination), mse in zip(blup.spec.combinations.items(), errors.combination_mse, strict=True):
        estimate = combination.matrix @ cell_estimates
        if mse is not None and (is_linear or not has_mse):
            combinations[name] = replace(combination, values=partial(Normal, estimate, np.sqrt(mse)))
        else:
            simulate = partial(_simulated, blup, linear, errors.moves, combination.matrix, estimate)
            combinations[name] = replace(combination, values=cache(simulate))
    return combinations


def _simulated(blup: AreaBlup, linear: Normal, moves: Array, matrix: sparse.csr_array, estimate: Array) -> Marginals:
    """Carry joint draws of the cells' errors through the link to a sum or a difference.

    Each cell's draws are rescaled to its own MSE. Under a link, the standard error also counts the gap between the
    draws' mean and the ``estimate``.
    """
    cells = blup.cells
    count = int(np.clip(_COMBINATION_NUMBERS // len(cells.y), *_COMBINATION_DRAWS))
    draws = draw_errors(blup, moves, count)
    draws = linear.estimate + linear.se * (draws - draws.mean(axis=0)) / draws.std(axis=0)
    sums = Empirical((matrix @ cells.link.inverse(draws).T).T)
    if cells.link.name == "identity":
        return Normal(estimate, sums.se)
    return Custom(estimate, np.hypot(sums.se, sums.estimate - estimate), sums.interval)


def _parameters(spec: AreaSpec, values: Array, covariance: Array) -> list[tuple[list[str], Marginals]]:
    """Give each reported parameter a Wald interval, by the delta method from the scaled ``values``' covariance.

    It is cut off at the parameter's bounds. One that was taken as known has no standard error.
    """
    shares = {parameter.label for parameter in spec.form.parameters if parameter.kind == "share"}
    variances = {parameter.label for parameter in spec.form.parameters if parameter.kind == "variance"}
    steps = np.vstack([np.zeros(len(values)), _DERIVATIVE_STEP * np.eye(len(values))])
    result = []
    for name, reported in spec.reported(values + steps).items():
        reported = reported.reshape(len(steps), -1)
        jacobian = (reported[1:] - reported[0]) / _DERIVATIVE_STEP  # (parameters, elements)
        se = np.sqrt(np.maximum(((covariance @ jacobian) * jacobian).sum(axis=0), 0))
        lower = 0 if name in shares | variances else -1
        upper = np.inf if name in variances else 1
        labels = [f"{name}[{label}]" for dim in spec.form.dims[name] for label in spec.coords[dim]] or [name]
        result.append((labels, clipped(Normal(reported[0], np.where(se == 0, np.nan, se)), lower, upper)))
    return result


def _parameter_warnings(blup: AreaBlup, shrinkage: Array) -> list[str]:
    """Warn of a search that did not converge, and of parameters that are not identified or are at a bound."""
    warnings = []
    if not (blup.optimum.converged and blup.converged):
        warnings.append(NOT_CONVERGED)
    if blup.counted is not None and blup.counted.parameters:
        warnings.append(
            "Maximum likelihood can hardly tell clumped events from true differences between the areas, and takes its "
            "split as known, so the intervals may be too narrow. Use fit('hb'), which allows for that."
        )
    outcomes = list(blup.spec.terms)
    unasked = {effect.name for effect in blup.spec.linking.effects if isinstance(effect, CommonLevel)}
    is_zero = (blup.kinds == "variance") & (blup.values == 0) & ~blup.unidentified
    for k, parameter in enumerate(blup.spec.form.parameters):
        if parameter.kind != "variance":
            name = re.sub(r"partial.*", "correlation", parameter.name)
        elif parameter.each:
            name = f"{parameter.name} variance of {outcomes[parameter.outcome or 0]!r}"
        else:
            name = f"{parameter.name} variance"
        if blup.unidentified[k] and not is_zero.any():  # A variance of zero leaves its correlations unidentified.
            warnings.append(
                f"These data say nothing of the {name}, so it is held at zero. What rests on it, such as the error of "
                "an unsampled area or of a difference, is then too sure. Use fit('hb'), which allows for that."
            )
        elif is_zero[k] and parameter.name not in unasked:
            warnings.append(zero_variance_warning(shrinkage, name))
        elif blup.at_bound[k]:
            warnings.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return list(dict.fromkeys(warnings))
