"""What the area-level classes share: from their arguments to an `AreaSpec`."""

import itertools
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayessae.area import methods
from bayessae.area.arguments import AreaArguments
from bayessae.area.assumptions import contradictions
from bayessae.area.covariances import CovariancePairs, read_pairs, with_covariances
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.formula import split
from bayessae.data.neighbours import edge_list
from bayessae.data.periods import period_distances
from bayessae.data.reading import as_frame
from bayessae.data.table import Table, key_of
from bayessae.effects.base import Layout
from bayessae.effects.from_formula import TERMS, Equation, Kinds, read_linking, refuse_namesakes
from bayessae.effects.linking import Linking
from bayessae.effects.terms import Term, split_terms
from bayessae.effects.time import Series
from bayessae.engines.area import graph
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.area.priors import resolve
from bayessae.errors import InputError
from bayessae.method import Methods
from bayessae.model import Model
from bayessae.observations.base import Observation, ObservedOutcome
from bayessae.observations.gaussian import Gaussian
from bayessae.observations.known import read_known
from bayessae.observations.scaled import stacked
from bayessae.observations.survey import Survey, read_survey
from bayessae.results.parts import Combination
from bayessae.targets import area_values

NOT_SEVERAL_OUTCOMES = "Give a list of formulas, one for each of two or more outcomes, as in ['y1 ~ x', 'y2 ~ x']."
_LEAST_PAIRS = 3  # of areas with both outcomes. Any two lie on a line, whatever the correlation.


class _Formula(NamedTuple):
    """One outcome's formula, parted into its regression and its ``terms`` such as (1 | g) and s(x)."""

    text: str
    outcome: str
    regression: str
    terms: Sequence[Term]


class AreaModel(Model):
    """A model of direct estimates. A subclass says in `_observe` how the data see one outcome."""

    _all_methods: ClassVar[Methods] = methods.WITH_EFFECTS
    _given: AreaArguments
    _pairs: CovariancePairs
    _spec: AreaSpec

    @abstractmethod
    def _observe(self, survey: Survey, given: AreaArguments) -> ObservedOutcome: ...

    def _kinds(self, given: AreaArguments) -> Kinds:
        """A preset checks its own arguments here, and returns the forms of effects that they fix."""
        return Kinds()

    def _surveys(self, surveys: list[Survey]) -> list[Survey]:
        """Return the outcomes as they are to be modelled."""
        return surveys

    def _under_effects(
        self, observation: Observation, outcomes: list[ObservedOutcome], linking: Linking
    ) -> Observation:
        """Return the observation as these effects need it.

        Unless a preset says otherwise, normal sampling errors are correlated over three periods or more.
        """
        has_series = any(isinstance(effect, Series) and effect.periods > 2 for effect in linking.effects)
        if has_series and isinstance(observation, Gaussian):
            return replace(observation, persist=True)
        return observation

    def _read(self, formula: Any, keywords: Mapping[str, Any]) -> None:
        """Read each outcome, then the effects that join them, and put both in an `AreaSpec`."""
        given = AreaArguments(**keywords)
        kinds = self._kinds(given)
        given = replace(given, area=key_of(given.area), data=as_frame(given.data))
        self._given = given
        formulas = _read_formulas(formula)
        names = [each.outcome for each in formulas]
        self._pairs = read_pairs(given.covariance, names, given.covariate_errors())
        outcomes = self._read_outcomes(formulas)

        layout, period_warnings = _layout(outcomes[0].survey, given.time, len(names))
        edges = None
        if given.neighbours is not None:
            keys = layout.table.frame.index.get_level_values(0).unique()
            edges = edge_list(given.neighbours, given.area, keys)
        equations = list(map(_equation, outcomes, formulas))
        has_time = given.time is not None
        linking = read_linking(layout, equations, edges, has_time, given.parent, given.covariate_errors(), kinds)
        linking = with_covariances(linking, self._pairs.with_covariates, outcomes)

        observation = outcomes[0].observation.joined([outcome.observation for outcome in outcomes], names)
        form = AreaForm(linking, self._under_effects(observation, outcomes, linking))
        refuse_namesakes(form.parameters)
        cells = stacked([outcome.cells for outcome in outcomes], names, kinds.outcomes == "ar1")

        self._areas = area_values.by_outcome([outcome.areas for outcome in outcomes])
        if given.size is not None:
            self._areas = replace(self._areas, size=np.repeat(layout.table.positive(given.size), len(names)))
        combinations, details = self._combinations(layout, names)
        if len(names) > 1:
            details["Effects"] = kinds.outcomes
        warnings = (*cells.warnings, *period_warnings, *_few_pairs(outcomes, kinds), *contradictions(form, outcomes))
        self._spec = AreaSpec(
            form=form,
            cells=replace(cells, warnings=warnings),
            areas=self._areas,
            terms={outcome.survey.outcome: outcome.cells.terms for outcome in outcomes},
            combinations=combinations,
            described=details,
            shortage=max(outcome.survey.shortage for outcome in outcomes),
        )
        self._data = self._spec
        self.formula = "; ".join(each.text for each in formulas)
        self._remember(data=given.data, area=given.area, neighbours=edges)
        self._remember(**{argument: dict(columns) for argument, columns in given.covariate_columns.items()})
        if given.covariance:
            self._remember(covariance=self._pairs.of_outcomes | self._pairs.with_covariates)
        if linking.noisy is not None:
            self._required = linking.noisy.readings.names

    def _read_outcomes(self, formulas: Sequence[_Formula]) -> list[ObservedOutcome]:
        """Validate each formula's columns, and read them as the class's observation."""
        names = [formula.outcome for formula in formulas]
        by_outcome = [self._given.for_outcome(name, names) for name in names]
        noisy = self._given.covariate_errors()
        surveys = [
            read_survey(formula.regression, given.data, given.area, given.n, given.time, given.exposure, noisy)
            for formula, given in zip(formulas, by_outcome, strict=True)
        ]
        return list(map(self._observe, self._surveys(surveys), by_outcome))

    def _combinations(self, layout: Layout, names: list[str]) -> tuple[dict[str, Combination], dict[str, str]]:
        """Return the changes, differences and parents' means that the model calls for, and lines for the summary."""
        given = self._given
        labels = self._areas.labels
        combinations = {}
        if given.time is not None:
            combinations["changes"] = area_values.changes(labels, len(names))
        if len(names) > 1:
            combinations["differences"] = area_values.differences(layout.table.frame.index, names)
        if given.parent is None:
            return combinations, {}

        weights = self._areas.size
        weighted = f"by {given.size or 'exposure'}"
        if weights is None or not np.isfinite(weights).all():
            weights = np.ones(len(labels))
            weighted = "equally"
        grid = replace(layout, outcomes=len(names))
        slots = grid.places % grid.shape[1]
        parents = area_values.parents(labels, layout.table, given.parent, slots, weights)
        combinations["parents"] = parents
        return combinations, {"Parents": f"{len(parents.index.unique(0)):,}, as means weighted {weighted}"}

    def _unsplittable(self) -> str:
        """Name the data, if `validate` cannot split them into independent parts."""
        return ""

    def _methods(self) -> Methods:
        return methods.applicable(self._spec, self._all_methods)

    def _remedies(self) -> Mapping[str, str]:
        observation = self._spec.observation
        remedies = dict(observation.remedies(self._spec.cells))
        takes_transform = "transform" in self._arguments
        if observation.normal and not takes_transform:
            remedies.pop("shape", None)
        if self._given.neighbours is None:
            remedies["spatial"] = "Give the model neighbours=, or a covariate that follows the map."
        if self._required:
            remedies["curve"] = "Add a squared term or an interaction of the covariates without error."
        return remedies

    def _blueprint(self, prior: PriorLike, extra: graph.Extra | None = None) -> Blueprint:
        spec, priors = resolve(self._spec, prior)
        return graph.blueprint(spec, priors, extra)


class KnownVariances(AreaModel):
    """Direct estimates are normal, with known sampling variances."""

    def _observe(self, survey: Survey, given: AreaArguments) -> ObservedOutcome:
        return read_known(survey, given.sampling_errors, given.transform)


def _read_formulas(formula: Any) -> list[_Formula]:
    """Take one formula, or a collection with one for each outcome."""
    is_collection = isinstance(formula, Collection) and not isinstance(formula, str | Mapping)
    texts = list(formula) if is_collection and len(formula) else [formula]
    formulas = []
    for text in texts:
        regression, terms = split_terms(text, TERMS)
        outcome, _ = split(regression)
        formulas.append(_Formula(text=text, outcome=outcome, regression=regression, terms=terms))
    if len({each.outcome for each in formulas}) < len(formulas):
        raise InputError(NOT_SEVERAL_OUTCOMES)
    return formulas


def _equation(outcome: ObservedOutcome, formula: _Formula) -> Equation:
    return Equation(
        outcome=outcome.survey.outcome,
        design=outcome.survey.design,
        x=outcome.cells.x,
        sampled=outcome.cells.sampled,
        terms=formula.terms,
    )


def _layout(survey: Survey, time: str | None, outcomes: int) -> tuple[Layout, list[str]]:
    """Place the table's rows among the areas and periods. Also return any warnings about the periods' spacing."""
    labels = survey.table.frame.index
    if time is None:
        area = np.arange(len(labels))
        period = np.zeros(len(labels), dtype=np.int64)
        distances = np.zeros(1, dtype=np.int64)
        warnings: list[str] = []
    else:
        area = np.asarray(labels.codes[0], dtype=np.int64)
        period = np.asarray(labels.codes[1], dtype=np.int64)
        distances, warnings = period_distances(labels.levels[1], Table(survey.source).column(time))
    return Layout(table=survey.table, area=area, period=period, steps=distances, outcomes=outcomes), warnings


def _few_pairs(outcomes: list[ObservedOutcome], kinds: Kinds) -> list[str]:
    """Warn of two outcomes whose correlation is to be estimated, though hardly any area has both."""
    if kinds.outcomes != "unstructured":
        return []
    return [
        f"Fewer than {_LEAST_PAIRS} areas have both {first.survey.outcome!r} and {second.survey.outcome!r}, so the "
        "data say next to nothing of their correlation, and neither outcome can borrow from the other. Fit each alone, "
        "or use MultivariateFayHerriot with effects='diagonal'."
        for first, second in itertools.combinations(outcomes, 2)
        if (first.cells.sampled & second.cells.sampled).sum() < _LEAST_PAIRS
    ]
