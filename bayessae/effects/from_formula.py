"""From a model's formulas and keywords to its effects. Those that the data cannot tell apart are refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessae.bayes.parameters import Parameter
from bayessae.data import formula as formulas
from bayessae.data.readings import refuse_unless_linear
from bayessae.data.table import Table
from bayessae.effects.area import Area
from bayessae.effects.base import Effect, Layout, RowEffect
from bayessae.effects.covariate_errors import CovariateError
from bayessae.effects.grouped import Grouped, GroupedTerm, Parent
from bayessae.effects.linking import Linking
from bayessae.effects.neighbours import Neighbours
from bayessae.effects.noisy_covariates import NoisyCovariates
from bayessae.effects.outcomes import Outcomes
from bayessae.effects.spline import Spline
from bayessae.effects.terms import Term
from bayessae.effects.time import Series, Shock, common_level
from bayessae.errors import InputError, note
from bayessae.numerics.arrays import Array

TERMS: tuple[type[Term], ...] = (GroupedTerm, Spline)

_PROBE_SEED = 0
_NO_RESIDUAL = 1e-7  # of a vector's length. A judgement: far above the rounding error of least squares.


@dataclass(frozen=True)
class Kinds:
    """The forms of effects that a preset may fix. None leaves the choice to the data or the method."""

    spatial: str | None = None  # see `Neighbours`
    time: str | None = None  # see `Series`
    outcomes: str = "unstructured"  # see `Outcomes`
    structural: bool = True  # see `NoisyCovariates`


@dataclass(frozen=True)
class Equation:
    """One outcome's formula, evaluated on the table."""

    outcome: str
    design: formulas.Design  # of the regression
    x: Array  # (rows, columns): a well-conditioned basis of that design
    sampled: Array  # (rows,): whether the outcome was observed
    terms: Sequence[Term]  # those that stand for effects


def read_linking(
    layout: Layout,
    equations: Sequence[Equation],
    edges: pd.DataFrame | None,
    timed: bool,
    parent: str | None,
    covariate_errors: Mapping[str, CovariateError],
    kinds: Kinds,
) -> Linking:
    """Return a model's effects: the parent's, the area's, those over time, the formulas', and last the periods'."""
    sampled = np.any([equation.sampled for equation in equations], axis=0)
    effects: list[Effect] = []
    if parent is not None:
        effects.append(Parent.read(layout, sampled, parent))
    effects.append(Area() if edges is None else Neighbours.read(edges, layout, kinds.spatial))
    if parent is not None and any(_absorbed(effects[0], equation) for equation in equations):
        raise InputError(f"The formula has a coefficient for each {parent!r} already. Remove that term, or parent=.")
    if timed:
        series = Series.read(layout, sampled, kinds.time)
        effects.append(series)
        if kinds.time is None and series.periods > 2:  # Two periods cannot tell a shock from the series.
            effects.append(Shock())
    taken = [layout.area, *(effect.codes for effect in effects if isinstance(effect, Parent))]
    effects += _formula_effects(equations, layout.table, taken)
    if timed and kinds.time is None and not _has_period_intercepts(effects, layout):
        effects += _period_effects(layout, equations)
    noisy = None
    if covariate_errors:
        noisy = _noisy_covariates(covariate_errors, layout, equations, kinds.structural)
    return Linking(
        effects=tuple(effects),
        outcomes=Outcomes(len(equations), kinds.outcomes),
        noisy=noisy,
        one_slot=layout.shape[1] == 1,
        layout=layout,
    )


def _formula_effects(equations: Sequence[Equation], table: Table, taken: list[Array]) -> list[RowEffect]:
    """Return the effects of all the formulas. With several outcomes, each is named for its own and serves it alone."""
    if len(equations) == 1:
        return effects_of_terms(equations[0], table, taken)
    return [
        replace(effect, name=f"{equation.outcome}:{effect.name}", only=k)
        for k, equation in enumerate(equations)
        for effect in effects_of_terms(equation, table, taken)
    ]


def _has_period_intercepts(effects: Sequence[Effect], layout: Layout) -> bool:
    return any(
        isinstance(effect, Grouped) and effect.intercept and same_groups(effect.codes, layout.period)
        for effect in effects
    )


def _period_effects(layout: Layout, equations: Sequence[Equation]) -> list[Effect]:
    """Return the level that all areas share, for the outcomes whose regressions cannot follow any trend already."""
    level = common_level(layout)
    lacking = [k for k, equation in enumerate(equations) if not _absorbed(level, equation)]
    if len(lacking) == len(equations):
        return [level]
    return [replace(level, name=f"{equations[k].outcome}:period", only=k) for k in lacking]


def effects_of_terms(equation: Equation, table: Table, taken: list[Array]) -> list[RowEffect]:
    """Return the effects of a formula's terms. The model has intercepts for the groups ``taken`` already.

    An effect that repeats another is refused, unless a slope only implied it. Then it is left out.
    """
    found = [(term, effect) for term in equation.terms for effect in term.effects(table, equation.sampled)]
    explicit_first = sorted(found, key=lambda pair: _is_implied(pair[1]))
    kept: dict[str, RowEffect] = {}
    for term, effect in explicit_first:
        groupings = [effect.codes] if isinstance(effect, Grouped) and effect.intercept else []
        repeats = effect.name in kept or any(same_groups(codes, other) for codes in groupings for other in taken)
        if not (repeats or _absorbed(effect, equation)):
            kept[effect.name] = replace(effect, name=effect.name.replace("/", "÷"))  # A DataTree's names have no "/".
            taken = [*taken, *groupings]
        elif not _is_implied(effect):
            raise InputError(
                f"The term {term.text} repeats the area effect, a keyword's or another term of the formula, so the "
                "data cannot tell them apart. Keep one."
            )
        elif effect.name not in kept:
            note(f"{term.text} adds no intercepts, since the model has them")
    return list(kept.values())


def _is_implied(effect: Effect) -> bool:
    return isinstance(effect, Grouped) and effect.implied


def same_groups(codes: Array, other: Array) -> bool:
    """Say whether two sets of codes make the same groups: each then has as many values as their pairs have."""
    pairs = codes * (np.int64(other.max()) + 1) + other
    return len(np.unique(codes)) == len(np.unique(other)) == len(np.unique(pairs))


def _absorbed(effect: Effect, equation: Equation) -> bool:
    """Say whether the regression can take any value that the effect can, in the sampled rows.

    That is so if the columns of Z lie in the span of X. One random combination Z u shows it, with probability 1.
    """
    if effect.shared is None or equation.x.shape[1] >= equation.sampled.sum():
        return False
    z = effect.shared.design[equation.sampled]
    x = equation.x[equation.sampled]
    probe = z @ np.random.default_rng(_PROBE_SEED).standard_normal(z.shape[1])
    residual = probe - x @ np.linalg.lstsq(x, probe)[0]
    return bool(np.linalg.norm(residual) <= _NO_RESIDUAL * np.linalg.norm(probe))


def _noisy_covariates(
    columns: Mapping[str, CovariateError], layout: Layout, equations: Sequence[Equation], structural: bool
) -> NoisyCovariates:
    """Read the covariates with error. They must enter every formula linearly, and no effect."""
    regression_terms = [term for equation in equations for term in equation.design.columns]
    for name, error in columns.items():
        refuse_unless_linear(regression_terms, [name], error.argument)
    effect_terms = [term for equation in equations for term in equation.terms]
    for term in effect_terms:
        noisy = [name for name in term.columns if name in columns]
        if noisy:
            raise InputError(
                f"{noisy[0]!r} is measured with error, so it may enter the formula only as itself, not in {term.text}."
            )
    return NoisyCovariates.read(columns, layout, [equation.design for equation in equations], structural)


def refuse_namesakes(parameters: Sequence[Parameter]) -> None:
    """Refuse two parameters of one name, as when a column of groups is called "time" in a model with time=."""
    keys = [parameter.key for parameter in parameters]
    repeated = [key for key in keys if keys.count(key) > 1]
    if repeated:
        raise InputError(
            f"Two parts of the model would both have a parameter named {repeated[0]!r}. Rename that column, or leave "
            "one of the parts out."
        )
