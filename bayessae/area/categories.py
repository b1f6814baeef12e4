"""Hierarchical Bayes for shares that add up to one, from the draws of their steps.

A step is one category's share among the units that are in no earlier one: see `observations/categories.py`.
"""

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
    """A model of shares that add up to one."""

    steps: AreaSpec  # with one outcome for each category but the last
    terms: list[str]  # the names of all the categories
    combinations: Mapping[str, Combination]  # sums and differences of the shares


def _step_dim(dim: str) -> str:
    """Rename the inner model's dimension of outcomes, since the results have one more outcome than there are steps."""
    return "step" if dim == "outcome" else dim


def _step_dims(dims: Mapping[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    return {variable: tuple(map(_step_dim, names)) for variable, names in dims.items()}


class SharesPosterior(Posterior):
    """The posterior of the shares. Its parameters and its predictions are those of the ``inner`` one, of the steps."""

    bounded = True

    def __init__(self, inner: Posterior, steps: AreaSpec) -> None:
        coords = {_step_dim(dim): labels for dim, labels in inner.coords.items()}
        super().__init__(inner.source, inner.sampling, coords)
        self.inner = inner
        self.steps = steps
        self.sample = inner.sample
        self.width = inner.width
        self.dims = _step_dims(inner.dims)
        self.unsummarised = _step_dims(inner.unsummarised)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Draw the steps, and return the shares and their shrinkage, shaped (draws, rows × categories).

        The last category has the shrinkage of the last step, which decides it.
        """
        drawn = self.inner.recover(sample, rng)
        draws = len(sample["coefficients"])
        by_step = (draws, -1, len(self.steps.terms))
        shares = from_steps(drawn["theta"].reshape(by_step))
        step_shrinkage = drawn["shrinkage"].reshape(by_step)
        shrinkage = np.concatenate([step_shrinkage, step_shrinkage[..., -1:]], axis=-1)
        return {"theta": shares.reshape(draws, -1), "shrinkage": shrinkage.reshape(draws, -1)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self.inner.predict(sample, rng)

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        areas = self.steps.areas
        return self.inner.observed(areas.labels, areas.direct, areas.sampled, areas.order)


@wraps(hb.fit)
def fit(categories: Categories, call: Call, **options: Any) -> Estimation:
    """Fit the steps, and report the shares. The parameters and the checks stay those of the steps."""
    result = hb.fit(categories.steps, call, **options)
    assert result.posterior is not None
    posterior = SharesPosterior(result.posterior, categories.steps)
    drawn_shrinkage = Drawn(posterior, "shrinkage")
    shrinkage = Shrinkage(
        estimate=drawn_shrinkage.estimate,
        posterior=lambda: drawn_shrinkage,
        plug_in=lambda: np.full_like(drawn_shrinkage.estimate, np.nan),  # There is no frequentist counterpart.
    )
    order = ", then ".join(map(repr, categories.terms))
    return replace(
        result,
        theta=Drawn(posterior, "theta"),
        shrinkage=shrinkage,
        checking=replace(result.checking, areas=categories.steps.areas),
        details={"Categories": f"{order}, each modelled among the units that are in no earlier one", **result.details},
        posterior=posterior,
        combinations=categories.combinations,
        tables={name: table for name, table in result.tables.items() if name != "variances"},
    )
