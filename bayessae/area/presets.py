"""`FayHerriot` with one part required, and the further options of that part."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, ClassVar, cast

from bayessae.area import methods
from bayessae.area.arguments import AreaArguments
from bayessae.area.assembly import NOT_SEVERAL_OUTCOMES, KnownVariances
from bayessae.area.models import Columns, Formulas
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.effects.from_formula import Kinds
from bayessae.effects.linking import Linking
from bayessae.errors import InputError, choose
from bayessae.method import Methods
from bayessae.observations.base import Observation, ObservedOutcome
from bayessae.observations.gaussian import correlated_in_time, correlated_outcomes

_SPATIAL = ("bym2", "sar", None)

_NOT_WITH_TIME = "With time=, this model takes neither covariance= of two outcomes nor effects='ar1'. Leave them out."


def _require(name: str, value: Any) -> None:
    if value is None:
        raise InputError(f"This model needs {name}=. Without it, use FayHerriot.")


class MeasurementErrorFayHerriot(KnownVariances):
    """The Fay-Herriot model for covariates that are themselves estimates, such as those from another survey.

    θ_i ~ N(x_i'β, A) holds for the true covariates, and some of them are read as X_i ~ N(x_i, C_i) with known C_i.

    The methods of `fit` are ``"hb"``, ``"moment"`` (Ybarra and Lohr, valid for either ``kind``), ``"ml"`` and
    ``"reml"`` (structural only). ``"moment"`` and ``"ml"`` take ``mse="jackknife"``. Each gives ``table("covariates")``
    and its plot. The other arguments are as in `FayHerriot`.

    Parameters
    ----------
    covariate_variance, covariate_se, covariate_moe
        As in `FayHerriot`. Give at least one.
    kind
        "structural": the true covariates are normal around a regression on the error-free ones, so that noisy readings
        are shrunk. "functional": nothing is assumed of them.
    """

    _all_methods: ClassVar[Methods] = methods.NOISY

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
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
        super().__init__(
            formula,
            data=data,
            area=area,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            kind=kind,
            neighbours=neighbours,
            time=time,
            parent=parent,
        )

    def _kinds(self, given: AreaArguments) -> Kinds:
        if not given.covariate_errors():
            raise InputError(
                "This model needs covariate_variance=, covariate_se= or covariate_moe=. Without one, use FayHerriot."
            )
        return Kinds(structural=choose("kind", given.kind, ("structural", "functional")) == "structural")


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
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            neighbours=neighbours,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            effects=effects,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )

    def _kinds(self, given: AreaArguments) -> Kinds:
        _require("neighbours", given.neighbours)
        return Kinds(spatial=choose("effects", given.effects, _SPATIAL))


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
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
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
            neighbours=neighbours,
            spatial=spatial,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )

    def _kinds(self, given: AreaArguments) -> Kinds:
        _require("time", given.time)
        if given.neighbours is None and given.spatial is not None:
            raise InputError("spatial= needs neighbours=.")
        series = choose("effects", given.effects, ("ar1", "random_walk", "independent"))
        return Kinds(spatial=choose("spatial", given.spatial, _SPATIAL), time=series)

    def _under_effects(
        self, observation: Observation, outcomes: list[ObservedOutcome], linking: Linking
    ) -> Observation:
        given = self._given.sampling_correlation
        if given is None:
            return observation
        return replace(observation, given_correlation=correlated_in_time(given, linking.layout.slots))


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
        A pair may also name a covariate with error, as in `FayHerriot`.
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
        n: Columns = None,
        transform: str | None = None,
        effects: str = "unstructured",
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            effects=effects,
            neighbours=neighbours,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )

    def _read(self, formula: Any, keywords: Mapping[str, Any]) -> None:
        if isinstance(formula, str | Mapping) or not isinstance(formula, Sized) or len(formula) < 2:
            raise InputError(NOT_SEVERAL_OUTCOMES)
        super()._read(formula, keywords)

    def _kinds(self, given: AreaArguments) -> Kinds:
        if given.time is not None and given.effects == "ar1":
            raise InputError(_NOT_WITH_TIME)
        return Kinds(outcomes=choose("effects", cast(str, given.effects), ("unstructured", "diagonal", "ar1")))

    def _under_effects(
        self, observation: Observation, outcomes: list[ObservedOutcome], linking: Linking
    ) -> Observation:
        covariance = self._pairs.of_outcomes
        if not covariance:
            return super()._under_effects(observation, outcomes, linking)
        if self._given.time is not None:
            raise InputError(_NOT_WITH_TIME)
        return replace(observation, given_correlation=correlated_outcomes(covariance, outcomes))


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
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            parent=parent,
            size=size,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            neighbours=neighbours,
            time=time,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )

    def _kinds(self, given: AreaArguments) -> Kinds:
        _require("parent", given.parent)
        return Kinds()
