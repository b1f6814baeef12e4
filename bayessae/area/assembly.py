"""What the area-level classes share: from their arguments to a statement of parts."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from bayessae.area import methods
from bayessae.area.assumptions import contradictions
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.formula import split
from bayessae.data.neighbours import edge_list
from bayessae.data.periods import steps
from bayessae.data.reading import as_frame
from bayessae.data.table import Table, key_of
from bayessae.effects.base import Layout
from bayessae.effects.from_formula import TERMS, Equation, Kinds, read_linking, refuse_namesakes
from bayessae.effects.linking import Linking
from bayessae.effects.terms import separate
from bayessae.effects.time import Series
from bayessae.engines.area import graph
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.area.priors import resolve
from bayessae.errors import InputError, listing
from bayessae.model import Estimators, Model
from bayessae.numerics.arrays import Array
from bayessae.observations.base import Observation, ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.known import read_known
from bayessae.observations.scaled import stacked
from bayessae.observations.survey import SamplingErrors, Survey, read_survey
from bayessae.results.parts import Combination
from bayessae.targets import area_values

type Arguments = Mapping[str, Any]

_OWN = ("variance", "se", "moe")  # Each outcome needs a column of its own.
_MAY_SHARE = ("n", "df", "deff", "exposure", "variance_formula")


class AreaModel(Model):
    """A subclass passes its arguments to `_assemble`, and says in `_read` how the data see one outcome."""

    _estimators: ClassVar[Estimators] = methods.WITH_EFFECTS
    _statement: AreaSpec

    @abstractmethod
    def _read(self, survey: Survey, given: Arguments) -> ObservedOutcome: ...

    def _surveys(self, surveys: list[Survey], given: Arguments) -> list[Survey]:
        """Return the outcomes as they are to be modelled."""
        return surveys

    def _observed(self, observation: Observation, readings: list[ObservedOutcome], linking: Linking) -> Observation:
        """Return the observation as these effects need it. Unless a preset says otherwise, normal errors persist."""
        long = any(isinstance(effect, Series) and effect.periods > 2 for effect in linking.effects)
        return replace(observation, persist=True) if long and isinstance(observation, Gaussian) else observation

    def _assemble(self, arguments: Arguments, kinds: Kinds = Kinds()) -> None:  # noqa: B008
        """``arguments`` are the constructor's ``locals()``."""
        given = self._arguments = {name: value for name, value in arguments.items() if name not in ("self", "formula")}
        given["area"], given["data"], time = key_of(given["area"]), as_frame(given["data"]), given["time"]
        texts = _formulas(arguments["formula"])
        regressions, terms = zip(*(separate(text, TERMS) for text in texts), strict=True)
        names = [split(regression)[0] for regression in regressions]
        if len(set(names)) < len(names):
            raise InputError(
                "Give a list of formulas, one for each of two or more outcomes, as in ['y1 ~ x', 'y2 ~ x']."
            )
        each = _by_outcome(given, names)
        surveys = [
            read_survey(regression, given["data"], given["area"], own.get("n"), time, own.get("exposure"))
            for regression, own in zip(regressions, each, strict=True)
        ]
        readings = list(map(self._read, self._surveys(surveys, given), each))
        layout, doubts = _layout(readings[0].survey, time, len(names))
        if given["neighbours"] is not None:
            keys = layout.table.frame.index.get_level_values(0).unique()
            given["neighbours"] = edge_list(given["neighbours"], given["area"], keys)
        equations = [
            Equation(r.survey.outcome, r.survey.design, r.cells.x, r.cells.sampled, t)
            for r, t in zip(readings, terms, strict=True)
        ]
        noisy = given["covariate_variance"]
        linking = read_linking(layout, equations, given["neighbours"], time is not None, given["parent"], noisy, kinds)
        given["covariate_variance"], self._required = (
            noisy and dict(noisy),
            linking.noisy.readings.names if linking.noisy else (),
        )
        observation = readings[0].observation.joined([one.observation for one in readings], names)
        form = AreaForm(linking, self._observed(observation, readings, linking))
        refuse_namesakes(form.parameters)
        cells = stacked([one.cells for one in readings], names, kinds.outcomes == "ar1")
        self.formula, self._areas = "; ".join(texts), area_values.by_outcome([one.areas for one in readings])
        if given.get("size") is not None:
            self._areas = replace(self._areas, size=np.repeat(layout.table.positive(given["size"]), len(names)))
        sums, described = self._combinations(layout, names)
        self._data = self._statement = AreaSpec(
            form,
            replace(
                cells, warnings=(*cells.warnings, *doubts, *_apart(readings, kinds), *contradictions(form, readings))
            ),
            self._areas,
            {one.survey.outcome: one.cells.terms for one in readings},
            sums,
            described | ({"Effects": kinds.outcomes} if len(names) > 1 else {}),
            max(one.survey.shortage for one in readings),
        )

    def _combinations(self, layout: Layout, names: list[str]) -> tuple[dict[str, Combination], dict[str, str]]:
        """Return the sums and differences that the parts call for, and any line for the summary on them."""
        given, labels, size, found, described = self._arguments, self._areas.labels, self._areas.size, {}, {}
        if given["time"] is not None:
            found["changes"] = area_values.changes(labels, len(names))
        if len(names) > 1:
            found["differences"] = area_values.differences(layout.table.frame.index, names)
        if given["parent"] is not None:
            weights: Array = np.ones(len(labels)) if size is None or not np.isfinite(size).all() else size
            slots = replace(layout, outcomes=len(names))
            found["parents"] = area_values.parents(
                labels, layout.table, given["parent"], slots.places % slots.shape[1], weights
            )
            how = f"by {given.get('size') or 'exposure'}" if weights is size else "equally"
            described["Parents"] = f"{len(found['parents'].index.unique(0)):,}, as means weighted {how}"
        return found, described

    def _unsplittable(self) -> str:
        """Name the data, if `validate` cannot split them into independent parts."""
        return ""

    def _methods(self) -> Estimators:
        return methods.applicable(self._statement, self._estimators)

    def _remedies(self) -> Mapping[str, str]:
        remedies = dict(self._statement.observation.remedies(self._statement.cells))
        if self._statement.observation.normal and "transform" not in self._arguments:
            remedies.pop("shape", None)
        if self._arguments["neighbours"] is None:
            remedies["spatial"] = "Give the model neighbours=, or a covariate that follows the map."
        if self._required:
            remedies["curve"] = "Add a squared term or an interaction of the covariates without error."
        return remedies

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return graph.blueprint(*resolve(self._statement, prior), None)

    def _extended(self, prior: PriorLike, extra: graph.Extra) -> Blueprint:
        return graph.blueprint(*resolve(self._statement, prior), extra)


class KnownVariances(AreaModel):
    def _read(self, survey: Survey, given: Arguments) -> ObservedOutcome:
        return read_known(survey, sampling_errors(given), given.get("transform"))


def sampling_errors(given: Arguments) -> SamplingErrors:
    return SamplingErrors(given["variance"], given["se"], given["moe"], given["moe_level"])


def _formulas(formula: Any) -> list[Any]:
    several = isinstance(formula, Collection) and not isinstance(formula, str | Mapping) and len(formula)
    return list(formula) if several else [formula]


def _by_outcome(given: Arguments, names: list[str]) -> list[Arguments]:
    """Give each outcome its own value of the arguments that may be lists or mappings."""
    result = [dict(given) for _ in names]
    for argument in (*_OWN, *_MAY_SHARE):
        value = given.get(argument)
        one = isinstance(value, str) or not isinstance(value, Collection)
        if value is None or (one and (len(names) == 1 or argument in _MAY_SHARE)):
            continue
        if one or len(value) != len(names) or (isinstance(value, Mapping) and set(value) != set(names)):
            raise InputError(f"{argument} must name one column for each of {listing(names)}, as a mapping or a list.")
        for own, part in zip(result, map(value.get, names) if isinstance(value, Mapping) else value, strict=True):
            own[argument] = part
    return list(result)


def _layout(survey: Survey, time: str | None, outcomes: int) -> tuple[Layout, list[str]]:
    labels = survey.table.frame.index
    if time is None:
        return Layout(
            survey.table, np.arange(len(labels)), np.zeros(len(labels), int), np.zeros(1, np.int64), outcomes
        ), []
    distances, doubts = steps(labels.levels[1], Table(survey.source).column(time))
    area, period = (np.asarray(codes, dtype=np.int64) for codes in labels.codes)
    return Layout(survey.table, area, period, distances, outcomes), doubts


def _apart(readings: list[ObservedOutcome], kinds: Kinds) -> list[str]:
    return [
        f"Fewer than 3 areas have both {one.survey.outcome!r} and {other.survey.outcome!r}, so the data say next to "
        "nothing of their correlation, and neither outcome can borrow from the other. Fit each alone, or use "
        "MultivariateFayHerriot with effects='diagonal'."
        for one, other in combinations(readings, 2)
        if kinds.outcomes == "unstructured" and (one.cells.sampled & other.cells.sampled).sum() < 3
    ]
