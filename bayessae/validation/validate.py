"""`validate`: refit each model without a part of the data, and score it against that part."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.area.assembly import AreaModel
from bayessae.data import attributes
from bayessae.errors import InputError, collected, warn, whole_number
from bayessae.model import Model, chosen_seed, interactive
from bayessae.numerics.arrays import Array
from bayessae.report.validation import Validation
from bayessae.validation.folds import folds
from bayessae.validation.sampling_errors import Pilot
from bayessae.validation.scores import Z_95, scores
from bayessae.validation.splits import FOLDS, Split, Splitting
from bayessae.validation.thinning import thinning

_LEAST_AREAS = 5
_MOST_ROUNDS = 1000
_AREA_ROUNDS = 4
_UNIT_ROUNDS = 2
_DRAWS = 150  # in each chain. Scores average over many areas and refits, so these need fewer than a fit to publish.
_REPLICATES = 50  # of a poverty map's bootstrap
_SPLITS_STREAM = 9


class _Contender(NamedTuple):
    """A model, and how it is fitted."""

    model: Model
    method: str
    options: dict[str, Any]


class _Errors(NamedTuple):
    """Sums over the splits, shaped (fits, rows), and the number of splits in which each row was held out."""

    squared: Array
    claimed: Array
    counts: Array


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
    labels = _names(models, names)
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods or len(set(methods)) < len(methods):
        raise InputError("methods must list one or more different methods, such as ['hb', 'reml'].")
    contenders = [_Contender(model, method, _options(model, method)) for model in models for method in methods]
    seed = chosen_seed(seed)
    if repeats is None:
        repeats = _UNIT_ROUNDS if _is_of_units(models[0]) else _AREA_ROUNDS
    rounds = whole_number("repeats", repeats, 1, _MOST_ROUNDS)
    splitting = _splitting(models, partial(_pilot, "hb" if "hb" in methods else methods[0], seed))
    scored = np.isfinite(splitting.variance)
    if scored.sum() < _LEAST_AREAS:
        raise InputError(
            f"validate needs at least {_LEAST_AREAS} areas whose direct estimates have a standard error, and there are "
            f"{scored.sum()}. With records, such an area has two units, or two clusters."
        )

    errors = _held_out_errors(contenders, splitting, rounds, np.random.default_rng([seed, _SPLITS_STREAM]))
    scored &= errors.counts > 0
    counts = errors.counts[scored]
    area, _ = pd.factorize(splitting.labels.get_level_values(0)[scored])
    columns = scores(errors.squared[:, scored] / counts, errors.claimed[:, scored] / counts, area)
    table = Validation(columns, pd.MultiIndex.from_product([labels, methods], names=["model", "method"]))
    counted = "1 round" if rounds == 1 else f"{rounds} rounds"
    method = f"In {counted} over {area.max() + 1:,} areas, with seed {seed}, {splitting.described}."
    attributes.set_validation_method(table, method)
    return table


def _held_out_errors(
    contenders: Sequence[_Contender], splitting: Splitting, rounds: int, rng: np.random.Generator
) -> _Errors:
    """Refit on each split, and add up unbiased estimates of the squared errors.

    The direct estimate y has the variance D, and the held-out part's is y + h, which is independent of the refit θ̂.
    So E (θ̂ − y − h)² = MSE + D + E h², and (θ̂ − y)² − 2 (θ̂ − y) h − D has the mean MSE.
    """
    from tqdm.auto import tqdm

    rows = len(splitting.direct)
    squared = np.zeros((len(contenders), rows))
    claimed = np.zeros((len(contenders), rows))
    counts = np.zeros(rows)
    failures = []
    total = FOLDS * rounds
    splits = (split for _ in range(rounds) for split in splitting.round(rng))
    for split in tqdm(splits, "Validating", total, leave=False, disable=not interactive()):
        try:
            estimate, half_width = _refitted(contenders, split, rows, rng)
        except InputError as error:
            failures.append(str(error))
            continue
        seen = np.isfinite(split.held_out)
        gaps = estimate - splitting.direct
        squared += np.where(seen, gaps**2 - 2 * gaps * split.held_out - splitting.variance, 0)
        claimed += np.where(seen, (half_width / Z_95) ** 2, 0)
        counts += seen
    if failures:
        message = f"{len(failures)} of {total} refits on a part of the data failed. {failures[0]}"
        if 2 * len(failures) > total:
            raise InputError(message)
        warn(f"{message} The scores leave those out.")
    return _Errors(squared=squared, claimed=claimed, counts=counts)


def _refitted(
    contenders: Sequence[_Contender], split: Split, rows: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the estimates, and half the widths of their 95% intervals, each shaped (fits, rows)."""
    estimates = []
    half_widths = []
    with collected():
        models = dict.fromkeys(contender.model for contender in contenders)
        reduced = {model: split.without(model) for model in models}
        seed = int(rng.integers(2**31))
        for model, method, options in contenders:
            theta = reduced[model].fit(method, seed=seed, progress=False, **options)._estimation.theta
            if len(theta.estimate) != rows:
                raise InputError(
                    "Some area or period is known from the sample alone. Give a population that lists them all."
                )
            lower, upper = theta.interval(0.95)
            estimates.append(theta.estimate)
            half_widths.append((upper - lower) / 2)
    return np.array(estimates), np.array(half_widths)


def _is_of_units(model: Model) -> bool:
    return not isinstance(model, AreaModel)


def _names(models: Sequence[Model], names: Sequence[str] | None) -> list[str]:
    """Label the models: as the caller does, or else by their formulas or their classes, if those differ."""
    if not models or not all(isinstance(model, Model) for model in models):
        raise InputError("validate takes one or more models, not fits, as in validate(plain, spatial).")
    if names is None:
        for labels in ([model.formula for model in models], [type(model).__name__ for model in models]):
            if len(set(labels)) == len(models):
                return labels
        return [f"model {k}" for k in range(1, len(models) + 1)]
    if isinstance(names, str) or not len(names) == len(set(names)) == len(models):
        raise InputError(f"names must be a list of {len(models)} different labels, one for each model.")
    return list(names)


def _options(model: Model, method: str) -> dict[str, Any]:
    if "draws" in model._method(method).options:
        return {"draws": _DRAWS}
    is_poverty_map = "line" in model._arguments
    return {"replicates": _REPLICATES} if is_poverty_map else {}


def _pilot(method: str, seed: int, model: Model, parameter: str) -> float:
    """Estimate from the whole data a ``parameter`` of the sampling errors, which the splits need."""
    with collected():
        fit = model.fit(method, seed=seed, progress=False, **_options(model, method))
    return float(fit.parameters().loc[parameter, "estimate"])


def _splitting(models: Sequence[Model], pilot: Pilot) -> Splitting:
    """Deal units into folds, or thin direct estimates. The models must have the same data."""
    if len(set(map(_is_of_units, models))) > 1:
        raise InputError("Area-level and unit-level models cannot leave out the same data. Validate each kind apart.")
    if _is_of_units(models[0]):
        return folds(models)
    first = models[0]._areas
    for areas in (model._areas for model in models):
        same = first.labels.map(str).equals(areas.labels.map(str))
        if not same or not np.allclose(first.direct, areas.direct, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError("The models must have the same areas, with the same keys and the same direct estimates.")
    return thinning([model for model in models if isinstance(model, AreaModel)], pilot)
