"""The argument ``covariance``: which pairs of errors it names, and which models can take them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayessae.effects.linking import Linking
from bayessae.errors import InputError, listing
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.gaussian import Gaussian

type _Columns = dict[tuple[str, str], str]


class CovariancePairs(NamedTuple):
    """The columns of covariances, by pair."""

    of_outcomes: _Columns
    with_covariates: _Columns  # of two noisy covariates, or of an outcome and one


def read_pairs(covariance: Any, outcomes: Sequence[str], covariates: Collection[str]) -> CovariancePairs:
    """Read {(first, second): column} or {first: {second: column}}. Each names ``outcomes`` or noisy ``covariates``."""
    pairs = CovariancePairs(of_outcomes={}, with_covariates={})
    if covariance is None:
        return pairs
    if not isinstance(covariance, Mapping):
        raise InputError(
            "covariance must map pairs of outcomes or of covariates with error to columns, as in {('y', 'x'): 'cov'}."
        )
    entries = []
    for key, value in covariance.items():
        if isinstance(value, Mapping):
            entries += [((key, second), column) for second, column in value.items()]
        else:
            entries.append((key, value))

    names = [*outcomes, *covariates]
    taken = []
    for pair, column in entries:
        is_pair = isinstance(pair, tuple) and len(pair) == 2 and len(set(pair) & set(names)) == 2
        if not is_pair or set(pair) in taken:
            raise InputError(
                f"Each key of covariance must be another pair of the outcomes and covariates with error, which are "
                f"{listing(names)}, unlike {pair!r}. A covariate has error if covariate_variance, covariate_se or "
                "covariate_moe names it."
            )
        taken.append(set(pair))
        columns = pairs.of_outcomes if set(pair) <= set(outcomes) else pairs.with_covariates
        columns[pair] = column
    return pairs


def with_covariances(linking: Linking, pairs: _Columns, outcomes: Sequence[ObservedOutcome]) -> Linking:
    """Give the noisy covariates the covariances of these ``pairs``, each of which names at least one of them."""
    if not pairs:
        return linking
    assert linking.noisy is not None
    names = {outcome.survey.outcome for outcome in outcomes}
    first = outcomes[0]
    for pair in pairs:
        if names.intersection(pair):
            _refuse_unless_known_and_single(pair, linking, first)
    cells = first.cells
    noisy = linking.noisy.with_covariances(
        linking.layout.table, pairs, first.survey.outcome, first.areas.direct_se, np.sqrt(cells.variance)
    )
    return replace(linking, noisy=noisy)


def _refuse_unless_known_and_single(pair: tuple[str, str], linking: Linking, outcome: ObservedOutcome) -> None:
    """An outcome's covariance with a covariate needs a normal error of known variance, and one estimate per area."""
    if not outcome.observation.normal:
        reason = (
            "the error of a share or a count is not normal here, and its variance follows the true value, so a fixed "
            "covariance does not describe it. Use FayHerriot on the shares or rates, with their variances"
        )
    elif type(outcome.observation) is not Gaussian:
        reason = (
            "this model smooths the variances, and a raw covariance need not fit a smoothed variance. Pool the "
            "variances and covariances over the areas, as one matrix divided by each sample size, and use FayHerriot"
        )
    elif not linking.one_slot:
        reason = (
            "an area's direct estimates may have correlated errors, and a reading's error would then be correlated "
            "with all of them. Fit one outcome and one period at a time, or model the covariate as another outcome "
            "in MultivariateFayHerriot"
        )
    else:
        return
    raise InputError(f"covariance cannot take {pair!r}, an outcome and a covariate: {reason}.")
