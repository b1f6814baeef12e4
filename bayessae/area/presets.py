"""`FayHerriot` with one part required, and the further options of that part."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from bayessae.area import methods
from bayessae.area.assembly import KnownVariances
from bayessae.area.models import Columns, Formulas
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.effects.from_formula import Kinds
from bayessae.effects.linking import Linking
from bayessae.errors import InputError, choose
from bayessae.model import Estimators
from bayessae.observations.base import Observation, ObservedOutcome
from bayessae.observations.gaussian import correlated_in_time, correlated_outcomes

_SPATIAL = ("bym2", "sar", None)


def _require(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is None):
        raise InputError(f"This model needs {name}=. Without it, use FayHerriot.")


class MeasurementErrorFayHerriot(KnownVariances):
    """The Fay-Herriot model for covariates that are themselves estimates, such as those from another survey.

    θ_i ~ N(x_i'β, A) holds for the true covariates, and some of them are read as X_i ~ N(x_i, C_i) with known C_i.

    The methods of `fit` are ``"hb"``, ``"moment"`` (Ybarra and Lohr, valid for either ``kind``), ``"ml"`` and
    ``"reml"`` (structural only). ``"moment"`` and ``"ml"`` take ``mse="jackknife"``. Each gives ``table("covariates")``
    and its plot. The other arguments are as in `FayHerriot`.

    Parameters
    ----------
    kind
        "structural": the true covariates are normal around a regression on the error-free ones, so that noisy readings
        are shrunk. "functional": nothing is assumed of them.
    """

    _estimators: ClassVar[Estimators] = methods.NOISY

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        covariate_variance: Mapping[str, str],
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        kind: str = "structural",
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
    ) -> None:
        _require(covariate_variance=covariate_variance)
        self._assemble(locals(), Kinds(structural=choose("kind", kind, ("structural", "functional")) == "structural"))


class SpatialFayHerriot(KnownVariances):
    """The Fay-Herriot model with area effects that are alike among neighbours.

    The methods of `fit` are ``"hb"``, and the EBLUP by ``"reml"`` or ``"ml"``, with ``mse`` "analytic" or "bootstrap".
    The other arguments are as in `FayHerriot`.

    Parameters
    ----------
    effects
        "bym2": a ``spatial_share`` of the area variance is smooth over the map. "sar": a simultaneous autoregression
        with the ``spatial_correlation``. By default HB uses the first, and the EBLUP the second.
    """

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        neighbours: Any,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        transform: str | None = None,
        effects: str | None = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        _require(neighbours=neighbours)
        self._assemble(locals(), Kinds(spatial=choose("effects", effects, _SPATIAL)))


class TemporalFayHerriot(KnownVariances):
    """The model of Rao and Yu (1994): θ_it = x_it'β + v_i + u_it, where u is a time series in each area.

    Unlike ``FayHerriot(time=)``, it has no level that the areas share, and takes the correlation of the sampling errors
    as known. The methods of `fit` are as in `SpatialFayHerriot`, and the other arguments as in `FayHerriot`.

    Parameters
    ----------
    effects
        "ar1", "random_walk" or "independent". The ``time_variance`` is that of one step's innovation.
    sampling_correlation
        The correlation of an area's sampling errors: a list by lag, or one number that decays as its power.
    spatial
        With ``neighbours``, as ``effects`` in `SpatialFayHerriot`.
    """

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        time: str,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        transform: str | None = None,
        effects: str = "ar1",
        sampling_correlation: float | Sequence[float] | None = None,
        neighbours: Any = None,
        spatial: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        _require(time=time)
        if neighbours is None and spatial is not None:
            raise InputError("spatial= needs neighbours=.")
        choose("effects", effects, ("ar1", "random_walk", "independent"))
        self._assemble(locals(), Kinds(choose("spatial", spatial, _SPATIAL), effects))

    def _observed(self, observation: Observation, readings: list[ObservedOutcome], linking: Linking) -> Observation:
        given, slots = self._arguments["sampling_correlation"], linking.layout.slots
        return (
            observation if given is None else replace(observation, given_correlation=correlated_in_time(given, slots))
        )


class MultivariateFayHerriot(KnownVariances):
    """Several outcomes per area, whose sampling errors and area effects may be correlated.

    Estimates are indexed by area and outcome, coefficients are named "outcome:term", and ``table("differences")`` has
    the difference of each pair of outcomes. The methods of `fit` are as in `SpatialFayHerriot`, and the other arguments
    as in `FayHerriot`.

    Parameters
    ----------
    formula
        A list with one formula per outcome. An area may lack any of the outcomes.
    covariance
        The columns of sampling covariances, as ``{("y1", "y2"): "v12"}`` or ``{"y1": {"y2": "v12"}}``. Others are zero.
    effects
        "unstructured", "diagonal", or "ar1" over the outcomes in their order, which must then share their units.
    """

    def __init__(
        self,
        formula: Sequence[str],
        data: TableLike,
        *,
        area: Key,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        covariance: Mapping[Any, Any] | None = None,
        n: Columns = None,
        transform: str | None = None,
        effects: str = "unstructured",
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(formula, str | Mapping) or not hasattr(formula, "__len__") or len(formula) < 2:
            raise InputError(
                "Give a list of formulas, one for each of two or more outcomes, as in ['y1 ~ x', 'y2 ~ x']."
            )
        if time is not None and (covariance or effects == "ar1"):
            raise InputError("With time=, this model takes neither covariance= nor effects='ar1'. Leave them out.")
        self._assemble(locals(), Kinds(outcomes=choose("effects", effects, ("unstructured", "diagonal", "ar1"))))

    def _observed(self, observation: Observation, readings: list[ObservedOutcome], linking: Linking) -> Observation:
        if not (given := self._arguments["covariance"]):
            return super()._observed(observation, readings, linking)
        return replace(observation, given_correlation=correlated_outcomes(given, readings))


class SubAreaFayHerriot(KnownVariances):
    """The two-level model of Torabi and Rao (2014): sub-areas share an effect of their parent, and have their own.

    ``table("parents")`` has the parents' estimates, which are the weighted means of their sub-areas'. The methods of
    `fit` are as in `SpatialFayHerriot`, and the other arguments as in `FayHerriot`.

    Parameters
    ----------
    area, parent
        The columns of the sub-areas' keys, which must differ across parents too, and of their parents' keys.
    size
        The column of the sub-areas' weights in their parents, such as their populations. By default they are equal.
    """

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        parent: str,
        size: str | None = None,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        transform: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        _require(parent=parent)
        self._assemble(locals())
