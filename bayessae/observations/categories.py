"""Shares that add up to one, read as a chain of proportions: each category among those that are not in an earlier one.

For shares p_1, ..., p_K, step k is the proportion q_k = p_k / (p_k + ... + p_K) of the n (p_k + ... + p_K) records that
are left. The multinomial likelihood is exactly the product of the binomial ones of these K − 1 steps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayessae.errors import InputError, listing, note
from bayessae.numerics.arrays import Array
from bayessae.observations.proportion import as_proportions
from bayessae.observations.survey import Survey, basis_of

_ROUNDING = 0.005  # the most by which a share in whole percentages is off
_FLOAT_SLACK = 1e-9  # lets a total pass that is off by just that much
_NOTABLE_GAP = 1e-6  # between the total and 1, for the summary to mention the rescaling. A judgement.


def with_rest(surveys: Sequence[Survey], rest: str) -> list[Survey]:
    """Add the last category, whose column is ``rest``, and make the shares add up exactly."""
    table = surveys[0].table
    names = [survey.outcome for survey in surveys]
    last = replace(surveys[-1], outcome=rest, direct=table.outcome(rest))
    if rest in names:
        raise InputError(f"rest names the one category that has no formula, but {rest!r} has one. Leave that out.")

    has_any_share = np.any([survey.sampled for survey in (*surveys, last)], axis=0)
    remedy = "Give 0 where the sample has none, or empty the shares of every category."
    for survey in (*surveys, last):
        table.refuse(has_any_share & ~survey.sampled, survey.outcome, "is missing", remedy)

    categories = [*surveys, as_proportions(last)]
    total = np.sum([category.direct for category in categories], axis=0)
    gap = np.abs(total - 1)
    wrong = gap > _ROUNDING * len(categories) + _FLOAT_SLACK
    listed = listing(map(repr, [*names, rest]))
    if wrong.any():
        raise InputError(
            f"The shares {listed} add up to {total[wrong][0]:.4g}, and not to 1, in {table.rows(wrong)}. Give every "
            "category, each as a share of the same units."
        )
    if (gap > _NOTABLE_GAP).any():
        note(f"{listed} scaled to add up to 1")
    return [replace(category, direct=category.direct / total) for category in categories]


def steps(categories: Sequence[Survey]) -> list[Survey]:
    """Return the proportion q_k for each category but the last. Where no record is left for it, it has no sample."""
    result = []
    for k, category in enumerate(categories[:-1]):
        share_left = np.sum([later.direct for later in categories[k:]], axis=0)
        sampled = share_left > 0
        direct = category.direct / np.where(sampled, share_left, np.nan)
        records_left = category.n * np.nan_to_num(share_left)
        basis, shortage = basis_of(category.design, category.table, category.outcome, sampled)
        result.append(replace(category, direct=direct, n=records_left, basis=basis, shortage=shortage))
    return result


def from_steps(steps: Array) -> Array:
    """Return the shares p_k = q_k (1 − q_1) ... (1 − q_k−1), with q_K = 1. The last axis grows from K − 1 to K."""
    ones = np.ones((*steps.shape[:-1], 1))
    share_left = np.concatenate([ones, np.cumprod(1 - steps, axis=-1)], axis=-1)
    return np.concatenate([steps, ones], axis=-1) * share_left
