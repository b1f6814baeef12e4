"""Hierarchical Bayes for shares that add up to one, from the draws of their steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import Drawn, Posterior, Predictive
from bayessae.engines.area import hb
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.observations.categories import from_steps
from bayessae.results.parts import Combination, Estimation, Shrinkage


@dataclass(frozen=True)
class Categories:
    """The model of the ``steps``, the categories' names, and the sums and differences of their shares."""

    steps: AreaSpec
    terms: list[str]
    combinations: Mapping[str, Combination]


class SharesPosterior(Posterior):
    """Its parameters and its predictions are those of the steps."""

    bounded = True

    def __init__(self, inner: Posterior, steps: AreaSpec) -> None:
        def named(dim: str) -> str:
            """There is one more outcome than there are steps."""
            return "step" if dim == "outcome" else dim

        super().__init__(inner.source, inner.sampling, {named(dim): own for dim, own in inner.coords.items()})
        self.inner, self.steps, self.sample, self.width = inner, steps, inner.sample, inner.width
        self.dims, self.unsummarised = (
            {name: tuple(map(named, own)) for name, own in dims.items()} for dims in (inner.dims, inner.unsummarised)
        )

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """The last category has the shrinkage of the last step, which decides it."""
        drawn, shape = self.inner.recover(sample, rng), (len(sample["coefficients"]), -1, len(self.steps.terms))
        shares, shrinkage = from_steps(drawn["theta"].reshape(shape)), drawn["shrinkage"].reshape(shape)
        shrinkage = np.concatenate([shrinkage, shrinkage[..., -1:]], axis=-1)
        return {"theta": shares.reshape(shape[:2]), "shrinkage": shrinkage.reshape(shape[:2])}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self.inner.predict(sample, rng)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        areas = self.steps.areas
        return self.inner.observed(areas.labels, areas.direct, areas.sampled, areas.order)


@wraps(hb.fit)
def fit(data: Categories, call: Call, **options: Any) -> Estimation:
    result = hb.fit(data.steps, call, **options)
    assert result.posterior is not None
    posterior = SharesPosterior(result.posterior, data.steps)
    shrinkage = Drawn(posterior, "shrinkage")
    line = f"{', then '.join(map(repr, data.terms))}, each modelled among the units that are in no earlier one"
    return replace(
        result,
        theta=Drawn(posterior, "theta"),
        shrinkage=Shrinkage(shrinkage.estimate, lambda: shrinkage, lambda: np.nan * shrinkage.estimate),
        checking=replace(result.checking, areas=data.steps.areas),
        details={"Categories": line, **result.details},
        posterior=posterior,
        combinations=data.combinations,
        tables={name: table for name, table in result.tables.items() if name != "variances"},
    )
