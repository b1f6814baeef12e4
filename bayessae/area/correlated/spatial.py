"""The specification of the spatial Fay-Herriot model."""

from typing import Any

from bayessae.area.correlated.base import CorrelatedModel, on_map
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects
from bayessae.area.known import read_known
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.data.neighbours import edge_list
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of


class SpatialFayHerriot(CorrelatedModel):
    """The Fay-Herriot model with area effects that are alike among neighbours.

    The methods of `fit` are ``"hb"``, and the EBLUP by ``"reml"`` or ``"ml"``, with ``mse`` "analytic" or "bootstrap".

    Parameters
    ----------
    formula, data, area, variance, se, moe, moe_level, n, transform
        As in `FayHerriot`.
    neighbours
        A table of pairs, perhaps with a ``weight``; a square table; a GAL file; a libpysal graph; or boundaries, as a
        file or a GeoDataFrame. An area that is in no pair is an island.
    effects
        "bym2": a ``spatial_share`` of the area variance is smooth over the map. "sar": a simultaneous autoregression
        with the ``spatial_correlation``. By default HB uses the first, and the EBLUP the second.
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        neighbours: Any,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        n: str | None = None,
        transform: str | None = None,
        effects: str | None = None,
    ) -> None:
        area = key_of(area)
        survey = read_survey(formula, data, area, n)
        edges = edge_list(neighbours, area, survey.table.frame.index)
        scaled, self._areas = read_known(survey, SamplingErrors(variance, se, moe, moe_level), transform)
        self.formula, self._data = (
            formula,
            on_map(Cells.of(scaled, self._areas, Effects(None, None)), edges, effects, "effects"),
        )
        self._remember(
            data=survey.source,
            area=area,
            neighbours=edges,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            effects=effects,
        )
