"""Whether the covariates mean the same in the survey as in the census."""

import numpy as np
import pandas as pd
from scipy import special

from bayessae.errors import listing
from bayessae.numerics.arrays import Array, group_sums
from bayessae.results.verdicts import Check, judge
from bayessae.unit.inputs.records import Records


def distributions(records: Records, moments: Array) -> pd.DataFrame:
    """Compare each term's mean and SD in the survey with those in the same areas of the census, area by area."""
    weights = np.ones(len(records.y)) if records.weights is None else records.weights
    weights, centred, count = (
        weights / weights.sum(),
        records.matrix - records.basis.centre,
        np.count_nonzero(records.n),
    )
    shares, chances = np.bincount(records.codes, weights, len(records.n)), []
    survey, census = np.array([weights @ centred, weights @ centred**2]), shares @ moments
    for power, expected in enumerate(moments, 1):
        gaps = group_sums(records.codes, weights[:, None] * (centred**power - expected[records.codes]), len(shares))
        se = np.sqrt(((gaps - np.outer(shares, gaps.sum(axis=0))) ** 2).sum(axis=0) * count / (count - 1))
        chances.append(
            2 * special.stdtr(count - 1, -np.abs(gaps.sum(axis=0)) / (se + 1e-9 * survey[1] ** (power / 2) + 1e-300))
        )
    columns: dict[str, Array] = {}
    for name, (first, second) in (("survey", survey), ("census", census)):
        columns |= {
            f"{name}_mean": first + records.basis.centre,
            f"{name}_sd": np.sqrt(np.maximum(second - first**2, 0)),
        }
    table = pd.DataFrame(
        columns | {"p_value": np.minimum(2 * np.min(chances, axis=0), 1)},
        pd.Index(records.design.names, name="term"),
    )
    return table[np.ptp(records.matrix, axis=0) > 0]


def distribution_checks(table: pd.DataFrame) -> list[Check]:
    """A difference counts where it is both beyond chance and over a twentieth of an SD."""
    if table.empty:
        return []
    gaps = (
        np.maximum(*((table[f"survey_{k}"] - table[f"census_{k}"]).abs() for k in ("mean", "sd"))) / table["survey_sd"]
    )
    chances = (len(table) * table["p_value"]).clip(upper=1).where(gaps > 0.05, 1)
    return [
        judge("census covariates", gaps.max(), chances.min(), detail=listing(map(repr, table.index[chances < 0.01])))
    ]
