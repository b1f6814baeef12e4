"""The priors of an area-level statement's coefficients and parameters."""

from dataclasses import replace

import numpy as np

from bayessae.bayes.priors import PriorChoice, PriorLike, VariancePrior
from bayessae.bayes.regression import refuse_flat_with_few_areas
from bayessae.effects.grouped import Parent
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.priors import Priors


def resolve(statement: AreaSpec, prior: PriorLike) -> tuple[AreaSpec, Priors]:
    """Return the statement in the basis of its coefficients' prior, and the priors."""
    parameters, outcomes = (
        statement.linking.for_method(False).parameters + statement.observation.parameters,
        list(statement.terms),
    )
    stems = {
        p: f"{outcomes[p.outcome or 0]}_{p.name}" if p.each else p.name for p in parameters if p.kind == "variance"
    }
    shares = dict.fromkeys(p.name for p in parameters if p.kind == "share")
    choice = PriorChoice(prior, statement.cells.terms, stems.values(), [*shares, "coefficients"])
    statement = statement.for_method(False, choice.horseshoe)
    each = [
        choice.variance(stems[p], unit, p.proper) if p in stems else choice.share(p.name, p.shape)
        for p, unit in zip(parameters, statement.scales, strict=True)
    ]
    cells, coefficients = statement.cells.with_prior(choice)
    if flat := [one for one in each if isinstance(one, VariancePrior) and one.flat]:
        linking, parents = statement.linking, (e.codes for e in statement.linking.effects if isinstance(e, Parent))
        upper = next(parents, linking.layout.area)[cells.sampled.reshape(-1, len(outcomes)).any(axis=1)]
        refuse_flat_with_few_areas(flat[0], len(cells.terms), len(np.unique(upper)) - 2 * (len(flat) - 1))
        statement.observation.refuse_flat(cells)
    hidden = [p for p in statement.form.parameters if p.label not in statement.form.dims]
    return replace(statement, cells=cells), Priors(coefficients, each, statement.form.parameters, hidden)
