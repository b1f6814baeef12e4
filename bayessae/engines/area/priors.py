"""The priors of an area-level model's coefficients and parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayessae.bayes.distributions import Distribution
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.priors import PriorChoice, PriorLike, VariancePrior
from bayessae.bayes.regression import refuse_flat_with_few_areas
from bayessae.effects.grouped import Parent
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.priors import Priors
from bayessae.observations.scaled import Scaled


def resolve(spec: AreaSpec, prior: PriorLike) -> tuple[AreaSpec, Priors]:
    """Read the user's ``prior``. Return the spec in the basis of its coefficients' prior, and the priors."""
    parameters = spec.linking.for_method(by_likelihood=False).parameters + spec.observation.parameters
    outcomes = list(spec.terms)
    stems = {parameter: _stem(parameter, outcomes) for parameter in parameters if parameter.kind == "variance"}
    shares = dict.fromkeys(parameter.name for parameter in parameters if parameter.kind == "share")
    choice = PriorChoice(prior, spec.cells.terms, stems.values(), [*shares, "coefficients"])
    spec = spec.for_method(by_likelihood=False, horseshoe=choice.horseshoe)

    each: list[VariancePrior | Distribution] = []
    for parameter, scale in zip(parameters, spec.scales, strict=True):
        if parameter in stems:
            each.append(choice.variance(stems[parameter], scale, parameter.proper))
        else:
            each.append(choice.share(parameter.name, parameter.shape))
    cells, coefficients = spec.cells.with_prior(choice)
    flat = [chosen for chosen in each if isinstance(chosen, VariancePrior) and chosen.flat]
    if flat:
        _refuse_improper(spec, cells, flat)
    hidden = [parameter for parameter in spec.form.parameters if parameter.label not in spec.form.dims]
    priors = Priors(coefficients=coefficients, each=each, parameters=spec.form.parameters, hidden=hidden)
    return replace(spec, cells=cells), priors


def _stem(variance: Parameter, outcomes: Sequence[str]) -> str:
    """Return what comes before "_sd" or "_variance" in the name of its prior."""
    return f"{outcomes[variance.outcome or 0]}_{variance.name}" if variance.each else variance.name


def _refuse_improper(spec: AreaSpec, cells: Scaled, flat: Sequence[VariancePrior]) -> None:
    """Refuse ``flat`` priors on variances if the sampled areas, or their parents if they have any, are too few.

    As all the variances grow together, each flat prior takes away the decay that two areas give the likelihood.
    """
    linking = spec.linking
    parents = [effect.codes for effect in linking.effects if isinstance(effect, Parent)]
    top_level = parents[0] if parents else linking.layout.area
    sampled_rows = cells.sampled.reshape(-1, len(spec.terms)).any(axis=1)
    count = len(np.unique(top_level[sampled_rows]))
    refuse_flat_with_few_areas(flat[0], len(cells.terms), count - 2 * (len(flat) - 1))
    spec.observation.refuse_flat(cells)
