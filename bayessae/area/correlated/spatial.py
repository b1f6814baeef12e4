"""The specification of the spatial Fay-Herriot model."""

from typing import Any

from bayessae.area.correlated.base import CorrelatedModel, on_map
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects
from bayessae.area.known import read_known
from bayessae.area.survey import read_survey
from bayessae.data.neighbours import edge_list
from bayessae.data.reading import TableLike


class SpatialFayHerriot(CorrelatedModel):
    """The Fay-Herriot model with area effects that are alike among neighbours.

    The methods of `fit` are ``"hb"``, and the EBLUP by ``"reml"`` or ``"ml"``, with ``mse`` "analytic" or "bootstrap".

    Parameters
    ----------
    formula, data, area, variance, se, n, transform
        As in `FayHerriot`.
    neighbours
        A table with the columns ``from``, ``to`` and perhaps ``weight``; a libpysal graph; or a GeoDataFrame that has
        the area keys. An area that it does not name is an island.
    effects
        "bym2": a ``spatial_share`` of the area variance is smooth over the map. "sar": a simultaneous autoregression
        with the ``spatial_correlation``. By default HB uses the first, and the EBLUP the second.
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: str,
        neighbours: Any,
        variance: str | None = None,
        se: str | None = None,
        n: str | None = None,
        transform: str | None = None,
        effects: str | None = None,
    ) -> None:
        survey, edges = read_survey(formula, data, area, n), edge_list(neighbours, area)
        scaled, self._areas = read_known(survey, variance, se, transform)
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
            n=n,
            transform=transform,
            effects=effects,
        )
