"""`validate`: refit each model without a part of the data, and score it against that part."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayessae.area.assembly import AreaModel
from bayessae.data import attributes
from bayessae.errors import InputError, collected, warn, whole_number
from bayessae.model import Model, chosen_seed, interactive
from bayessae.numerics.arrays import Array
from bayessae.report.validation import Validation
from bayessae.validation.folds import folds
from bayessae.validation.sampling_errors import Pilot
from bayessae.validation.splits import FOLDS, Splitting
from bayessae.validation.thinning import thinning

_LEAST_AREAS = 5
_MOST_ROUNDS = 1000


def validate(
    *models: Model,
    methods: Sequence[str] = ("hb",),
    names: Sequence[str] | None = None,
    repeats: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Find which fit is really closer to the truth, whatever standard errors each claims.

    Each is refitted on four fifths of the data, and scored against the direct estimates from the other fifth.

    Parameters
    ----------
    models
        Models of the same outcome and the same data, all at area level or all at unit level.
    methods
        Those by which each model is fitted.
    repeats
        Rounds of five refits. The default is 4 at area level, and 2 at unit level.

    Returns
    -------
    A frame by model and method: ``rmse``, the ``coverage`` of 95% intervals, and the ``difference`` in MSE from the
    best with its ``difference_se``. It prints its verdict, and ``plot()`` draws it.

    Examples
    --------
    >>> import bayessae as sae
    >>> milk = sae.datasets.load("milk")
    >>> models = [sae.FayHerriot(f, milk, area="area", se="se") for f in ("spending ~ 1", "spending ~ C(region)")]
    >>> table = sae.validate(*models, methods=["reml"], seed=1)
    >>> table["rmse"].idxmin()
    ('spending ~ C(region)', 'reml')
    """
    from tqdm.auto import tqdm

    methods, labels = [methods] if isinstance(methods, str) else list(methods), _names(models, names)
    if not methods or len(set(methods)) < len(methods):
        raise InputError("methods must list one or more different methods, such as ['hb', 'reml'].")
    fits = [(model, method, _options(model, method)) for model in models for method in methods]
    seed, by_units = chosen_seed(seed), "sample" in models[0]._arguments
    rounds = whole_number("repeats", (2 if by_units else 4) if repeats is None else repeats, 1, _MOST_ROUNDS)
    splitting = _splitting(models, partial(_pilot, "hb" if "hb" in methods else methods[0], seed))
    if (scored := np.isfinite(splitting.variance)).sum() < _LEAST_AREAS:
        raise InputError(
            f"validate needs at least {_LEAST_AREAS} areas whose direct estimates have a standard error, and there are "
            f"{scored.sum()}. With records, such an area has two units, or two clusters."
        )
    rng, sums, counts, failures = (
        np.random.default_rng([seed, 9]),
        np.zeros((2, len(fits), len(scored))),
        0 * splitting.direct,
        [],
    )
    splits = (split for _ in range(rounds) for split in splitting.round(rng))
    for split in tqdm(splits, "Validating", FOLDS * rounds, leave=False, disable=not interactive()):
        try:
            with collected():
                refits = {id(model): split.without(model) for model in models}
                own = int(rng.integers(2**31))
                tables = [
                    _estimates(refits[id(m)], method, options, own, splitting.labels) for m, method, options in fits
                ]
        except InputError as error:
            failures.append(str(error))
            continue
        (estimate, half), seen = np.swapaxes(tables, 0, 1), np.isfinite(split.held_out)
        gaps = estimate - splitting.direct
        sums += np.where(seen, [gaps**2 - 2 * gaps * split.held_out - splitting.variance, (half / 1.96) ** 2], 0)
        counts += seen
    if failures:
        doubt = f"{len(failures)} of {FOLDS * rounds} refits on a part of the data failed. {failures[0]}"
        if 2 * len(failures) > FOLDS * rounds:
            raise InputError(doubt)
        warn(f"{doubt} The scores leave those out.")
    scored &= counts > 0
    errors, claimed = sums[..., scored] / counts[scored]
    area = pd.factorize(splitting.labels.get_level_values(0)[scored])[0]
    table = Validation(
        _scores(errors, claimed, area), pd.MultiIndex.from_product([labels, methods], names=["model", "method"])
    )
    counted = "1 round" if rounds == 1 else f"{rounds} rounds"
    method = f"In {counted} over {area.max() + 1:,} areas, with seed {seed}, {splitting.described}."
    attributes.set_validation_method(table, method)
    return table


def _names(models: Sequence[Model], names: Sequence[str] | None) -> list[str]:
    if not models or not all(isinstance(model, Model) for model in models):
        raise InputError("validate takes one or more models, not fits, as in validate(plain, spatial).")
    if names is None:
        for own in ([model.formula for model in models], [type(model).__name__ for model in models]):
            if len(set(own)) == len(models):
                return own
        return [f"model {k}" for k in range(1, len(models) + 1)]
    if isinstance(names, str) or not len(names) == len(set(names)) == len(models):
        raise InputError(f"names must be a list of {len(models)} different labels, one for each model.")
    return list(names)


def _options(model: Model, method: str) -> dict[str, Any]:
    """Scores average over many areas and refits, so each needs fewer draws than a fit to publish."""
    accepted = model._method(method).options
    return {"draws": 150} if "draws" in accepted else {"replicates": 50} if "line" in model._arguments else {}


def _pilot(method: str, seed: int, model: Model, parameter: str) -> float:
    with collected():
        fit = model.fit(method, seed=seed, progress=False, **_options(model, method))
    return float(fit.parameters().loc[parameter, "estimate"])


def _splitting(models: Sequence[Model], pilot: Pilot) -> Splitting:
    if len({"sample" in model._arguments for model in models}) > 1:
        raise InputError("Area-level and unit-level models cannot leave out the same data. Validate each kind apart.")
    if "sample" in models[0]._arguments:
        return folds(models)
    first = models[0]._areas
    for areas in (model._areas for model in models):
        same = first.labels.map(str).equals(areas.labels.map(str))
        if not same or not np.allclose(first.direct, areas.direct, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError("The models must have the same areas, with the same keys and the same direct estimates.")
    return thinning([model for model in models if isinstance(model, AreaModel)], pilot)


def _estimates(model: Model, method: str, options: dict[str, Any], seed: int, labels: pd.Index) -> Array:
    """Return the estimates and half the widths of their intervals."""
    theta = model.fit(method, seed=seed, progress=False, **options)._estimation.theta
    if len(theta.estimate) != len(labels):
        raise InputError("Some area or period is known from the sample alone. Give a population that lists them all.")
    lower, upper = theta.interval(0.95)
    return np.array([theta.estimate, (upper - lower) / 2])


def _scores(errors: Array, claimed: Array, area: Array) -> dict[str, Array]:
    """``errors`` has an unbiased estimate of each fit's squared error in each area, and ``claimed`` its own."""

    def mean_and_se(values: Array) -> tuple[Array, Array]:
        mean, count = values.mean(axis=1), area.max() + 1
        sums = np.array([np.bincount(area, own) for own in values - mean[:, None]])
        return mean, np.sqrt((sums**2).sum(axis=1) * count / max(count - 1, 1)) / len(area)

    mse, se = mean_and_se(errors)
    best = int(np.argmin(mse))
    difference, difference_se = mean_and_se(errors - errors[best])
    z = mse[best] / max(se[best], 1e-300)  # Noise can take an estimate below zero, where no MSE lies.
    least = mse[best] + se[best] * np.sqrt(2 / np.pi) / special.erfcx(-min(z, 25) / np.sqrt(2))
    ratios = np.exp(np.linspace(-4, 6, 2001))[:, None]  # of the real MSE to the claimed one, with a lognormal prior
    own = claimed.mean(axis=1)
    weights = special.softmax(
        -(((ratios * own - mse) / np.maximum(se, 0.01 * own)) ** 2 + np.log(ratios) ** 2) / 2, axis=0
    )
    coverage = (weights * special.erf(1.96 / np.sqrt(2 * ratios))).sum(axis=0)
    return {
        "rmse": np.sqrt(least + difference),
        "coverage": coverage,
        "difference": difference,
        "difference_se": difference_se,
    }
