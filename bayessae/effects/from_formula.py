"""From a model's formulas and keywords to its effects. Those that the data cannot tell apart are refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.parameters import Parameter
from bayessae.data import formula as formulas
from bayessae.data.readings import refuse_unless_linear
from bayessae.data.table import Table
from bayessae.effects.area import Area
from bayessae.effects.base import Effect, Layout, RowEffect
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


@dataclass(frozen=True)
class Kinds:
    """The forms of effects that a preset may fix. None leaves the choice to the data or the method."""

    spatial: str | None = None
    time: str | None = None
    outcomes: str = "unstructured"
    structural: bool = True


@dataclass(frozen=True)
class Equation:
    """One outcome's formula, evaluated. ``x`` spans its design, and is well conditioned."""

    outcome: str
    design: formulas.Design
    x: Array
    sampled: Array
    terms: Sequence[Term]


def read_linking(
    layout: Layout,
    equations: Sequence[Equation],
    edges: pd.DataFrame | None,
    timed: bool,
    parent: str | None,
    covariate_variance: Mapping[str, str] | None,
    kinds: Kinds,
) -> Linking:
    sampled = np.any([one.sampled for one in equations], axis=0)
    effects: list[Effect] = [] if parent is None else [Parent.read(layout, sampled, parent)]
    effects.append(Area() if edges is None else Neighbours.read(edges, layout, kinds.spatial))
    if parent is not None and any(_absorbed(effects[0], one) for one in equations):
        raise InputError(f"The formula has a coefficient for each {parent!r} already. Remove that term, or parent=.")
    if timed:
        series = Series.read(layout, sampled, kinds.time)
        effects += [series, *[Shock()] * (kinds.time is None and series.periods > 2)]
    taken = [layout.area, *(effect.codes for effect in effects if isinstance(effect, Parent))]
    for k, equation in enumerate(equations):
        own = written(equation, layout.table, taken)
        effects += (
            own if len(equations) == 1 else [replace(e, name=f"{equation.outcome}:{e.name}", only=k) for e in own]
        )
    by_period = any(isinstance(e, Grouped) and e.intercept and alike(e.codes, layout.period) for e in effects)
    if timed and kinds.time is None and not by_period:
        level = common_level(layout)
        lacking = [k for k, one in enumerate(equations) if not _absorbed(level, one)]
        named = [replace(level, name=f"{equations[k].outcome}:period", only=k) for k in lacking]
        effects += [level] if len(lacking) == len(equations) else named
    noisy = None if covariate_variance is None else _noisy(covariate_variance, layout, equations, kinds.structural)
    return Linking(tuple(effects), Outcomes(len(equations), kinds.outcomes), noisy, layout.shape[1] == 1, layout)


def written(equation: Equation, table: Table, taken: list[Array]) -> list[RowEffect]:
    """Return the effects of a formula's terms. The model has intercepts for the groups ``taken`` already."""
    found = [(term, effect) for term in equation.terms for effect in term.effects(table, equation.sampled)]
    kept: dict[str, RowEffect] = {}
    for term, effect in sorted(found, key=lambda pair: getattr(pair[1], "implied", False)):
        groups = [effect.codes] if isinstance(effect, Grouped) and effect.intercept else []
        repeats = effect.name in kept or any(alike(own, other) for own in groups for other in taken)
        if not (repeats or _absorbed(effect, equation)):
            kept[effect.name], taken = replace(effect, name=effect.name.replace("/", "÷")), [*taken, *groups]
        elif getattr(effect, "implied", False):
            note(*[f"{term.text} adds no intercepts, since the model has them"] * (effect.name not in kept))
        else:
            raise InputError(
                f"The term {term.text} repeats the area effect, a keyword's or another term of the formula, so the "
                "data cannot tell them apart. Keep one."
            )
    return list(kept.values())


def alike(one: Array, other: Array) -> bool:
    """Say whether two sets of codes make the same groups."""
    return len(np.unique(one)) == len(np.unique(other)) == len(np.unique(one * (np.int64(other.max()) + 1) + other))


def _absorbed(effect: Effect, equation: Equation) -> bool:
    """Say whether the regression can take any value that the effect can, in the sampled rows."""
    if effect.shared is None or equation.x.shape[1] >= equation.sampled.sum():
        return False
    design, x = effect.shared.design[equation.sampled], equation.x[equation.sampled]
    probe = design @ np.random.default_rng(0).standard_normal(design.shape[1])
    return bool(np.linalg.norm(probe - x @ np.linalg.lstsq(x, probe)[0]) <= 1e-7 * np.linalg.norm(probe))


def _noisy(columns: Any, layout: Layout, equations: Sequence[Equation], structural: bool) -> NoisyCovariates:
    if not isinstance(columns, Mapping) or not columns:
        raise InputError("covariate_variance must map covariates to columns of variances, as in {'x': 'var_x'}.")
    refuse_unless_linear([term for one in equations for term in one.design.columns], columns, "covariate_variance")
    for term in (term for one in equations for term in one.terms):
        if noisy := [name for name in term.columns if name in columns]:
            raise InputError(
                f"{noisy[0]!r} is measured with error, so it may enter the formula only as itself, not in {term.text}."
            )
    return NoisyCovariates.read(columns, layout, [one.design for one in equations], structural)


def refuse_namesakes(parameters: Sequence[Parameter]) -> None:
    keys = [parameter.key for parameter in parameters]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(
            f"Two parts of the model would both have a parameter named {repeated[0]!r}. Rename that column, or leave "
            "one of the parts out."
        )
