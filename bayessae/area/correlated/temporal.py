"""The specification of the Fay-Herriot model over time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bayessae.area.correlated.base import CorrelatedModel, on_map
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects
from bayessae.area.known import read_known
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.data.neighbours import edge_list
from bayessae.data.periods import steps
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, Table, key_of
from bayessae.errors import InputError, choose, listing
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Combination


class TemporalFayHerriot(CorrelatedModel):
    """The model of Rao and Yu (1994): θ_it = x_it'β + v_i + u_it, where u is a time series in each area.

    The methods of `fit` are as in `SpatialFayHerriot`. Estimates are indexed by area and period, and
    ``table("changes")`` has the change from each area's previous period.

    Parameters
    ----------
    formula, area, variance, se, moe, moe_level, n, transform
        As in `FayHerriot`.
    data
        One row per area and period. Rows may be absent; one with covariates but no outcome is predicted.
    time
        The column of periods: numbers, dates, codes such as 202409, "2024 Sep" or "2024Q3", or an ordered category.
    effects
        "ar1", "random_walk" or "independent". The ``time_variance`` is that of one step's innovation.
    sampling_correlation
        The correlation of an area's sampling errors: a list by lag, or one number that decays as its power.
    neighbours, spatial
        Make v_i spatial, as ``neighbours`` and ``effects`` do in `SpatialFayHerriot`.
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        time: str,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        n: str | None = None,
        transform: str | None = None,
        effects: str = "ar1",
        sampling_correlation: float | Sequence[float] | None = None,
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        area = key_of(area)
        choose("effects", effects, ("ar1", "random_walk", "independent"))
        survey = read_survey(formula, data, area, n, time)
        scaled, self._areas = read_known(survey, SamplingErrors(variance, se, moe, moe_level), transform)
        labels = self._areas.labels
        group, slot = (np.asarray(codes, dtype=np.int64) for codes in labels.codes)
        distances, doubts = steps(labels.levels[1], Table(survey.source).column(time))
        placed = f", at steps {listing(distances, 12)}" * bool((np.diff(distances) > 1).any())
        counts, needed = np.bincount(group, survey.sampled), 3 if effects == "ar1" else 2
        if np.count_nonzero(counts) < 3 or counts.max() < needed:
            raise InputError(
                f"Too few areas or periods: effects={effects!r} needs at least 3 sampled areas, and {needed} sampled "
                "periods in some. With one period, use FayHerriot."
            )
        later = np.flatnonzero(np.diff(group) == 0) + 1
        identity = sparse.eye_array(len(group), format="csr")
        cells = replace(
            Cells.of(scaled, self._areas, Effects("independent", effects)),
            group=group,
            slot=slot,
            steps=distances,
            correlation=_correlation(sampling_correlation, distances),
            combinations={"changes": Combination(labels[later], identity[later] - identity[later - 1])},
            details={**scaled.details, "Periods": f"{listing(labels.levels[1], 12)}{placed}; {effects} effects"},
            doubts=(*scaled.doubts, *doubts),
        )
        if neighbours is None and spatial is not None:
            raise InputError("spatial= needs neighbours=.")
        edges = None if neighbours is None else edge_list(neighbours, area, labels.levels[0])
        self.formula, self._data = formula, cells if edges is None else on_map(cells, edges, spatial, "spatial")
        self._remember(
            data=survey.source,
            area=area,
            time=time,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            effects=effects,
            sampling_correlation=sampling_correlation,
            neighbours=edges,
            spatial=spatial,
        )


def _correlation(given: float | Sequence[float] | None, distances: Array) -> Array | None:
    if given is None:
        return None
    values, lags = np.asarray(given), np.abs(distances[:, None] - distances)
    if values.dtype.kind in "iuf" and values.ndim < 2 and (np.abs(values) < 1).all():
        matrix = values**lags if values.ndim == 0 else np.array([1, *values, 0])[np.minimum(lags, len(values) + 1)]
        if np.linalg.eigvalsh(matrix)[0] > 1e-8:
            return matrix
    raise InputError(
        f"sampling_correlation={given!r} gives no valid correlation matrix. Give one number between -1 and 1, or the "
        "correlations at lags 1, 2 and so on."
    )
