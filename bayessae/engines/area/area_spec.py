"""A model as the engines see it: a regression, its effects, an observation, and what is estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.bayes.parameters import Parameter
from bayessae.effects.area import Area
from bayessae.effects.base import Values
from bayessae.effects.linking import Linking
from bayessae.engines.area.conditioning import Joint, Panel
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent
from bayessae.observations.base import Observation
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import Areas, Combination


@dataclass(frozen=True)
class AreaForm:
    """The parts without their numbers. Models of equal form share one compiled graph."""

    linking: Linking
    observation: Observation

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self.linking.parameters, *self.observation.parameters]

    def natural(self, values: Values, units: Any) -> dict[str, Any]:
        """Return the parameters in the user's units."""
        return {
            p.key: values[p.key] * (units[k] ** 2 if p.kind == "variance" else 1) for k, p in enumerate(self.parameters)
        }

    def reported(self, natural: Values) -> dict[str, Any]:
        """Return them under the names that users see. A vector is a list."""
        outcomes, result = self.linking.outcomes, dict[str, Any]()
        for p in self.parameters:
            if outcomes.kind == "unstructured" and p in outcomes.parameters:
                result["correlation"] = list(outcomes.correlations(natural).values())
            else:
                result[p.label] = [*result.get(p.label, []), natural[p.key]] if p.each else natural[p.key]
        return result

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        shown = self.reported({parameter.key: 0.5 for parameter in self.parameters})
        return {k: ("pair" if k == "correlation" else "outcome",) * isinstance(v, list) for k, v in shown.items()}


@dataclass(frozen=True)
class AreaSpec:
    form: AreaForm
    cells: Scaled
    areas: Areas
    terms: Mapping[str, Sequence[str]]  # of each outcome
    combinations: Mapping[str, Combination]
    described: Mapping[str, str]  # lines for the summary
    shortage: str = ""  # why only the horseshoe prior can fit it

    @property
    def linking(self) -> Linking:
        return self.form.linking

    @property
    def observation(self) -> Observation:
        return self.form.observation

    @property
    def plain(self) -> bool:
        """Whether there is one outcome, and no effect but the areas' own."""
        return self.linking.effects == (Area(),) and self.linking.flat and self.linking.noisy is None

    @property
    def details(self) -> dict[str, str]:
        effects = {name: line for effect in self.linking.effects for name, line in effect.details.items()}
        return {**self.observation.details, **self.cells.details, **effects, **self.described}

    def for_method(self, by_likelihood: bool, horseshoe: bool = False) -> "AreaSpec":
        """Make the choices that were left to the method, and refuse one that cannot fit the regression."""
        if self.shortage and not horseshoe:
            raise InputError(self.shortage)
        alone = by_likelihood and self.observation.normal and len(self.terms) == 1
        return replace(self, form=AreaForm(self.linking.for_method(alone), self.observation))

    @property
    def outcome_scales(self) -> Array:
        return np.atleast_1d(self.cells.scale)[: len(self.terms)]

    @cached_property
    def scales(self) -> Array:
        """Of each parameter's root."""
        return np.array(
            [p.scale * (1 if p.outcome is None else self.outcome_scales[p.outcome]) for p in self.form.parameters]
        )

    @property
    def coords(self) -> dict[str, list[str]]:
        names, pairs = list(self.terms), self.linking.outcomes.pairs
        several = {"outcome": names, "pair": [f"{names[j]}, {names[i]}" for i, j in pairs]} if pairs else {}
        return {"term": list(self.cells.terms), **several}

    def named(self, values: Array) -> Values:
        """Name the columns of the scaled ``values``, which are shaped (count, parameters)."""
        return {p.key: column[:, None, None] for p, column in zip(self.form.parameters, values.T, strict=True)}

    def reported(self, values: Array) -> Sample:
        """Return the parameters in the user's units, each shaped (count,) or (count, elements)."""
        reported = self.form.reported(self.form.natural(self.named(values), self.scales))
        return {k: np.hstack(v)[..., 0] if isinstance(v, list) else v[:, 0, 0] for k, v in reported.items()}

    def sample(self, values: Array, scaled: Array) -> Sample:
        """Return draws as NUTS keeps them, from those of the parameters and of the ``scaled`` coefficients."""
        coefficients = self.cells.offset + scaled @ self.cells.to_terms.T
        return {
            "scaled_parameters": values,
            "scaled_coefficients": scaled,
            "coefficients": coefficients,
        } | self.reported(values)

    @cached_property
    def panel(self) -> Panel:
        return Panel(self.linking, self.cells.sampled)

    def everywhere(self, values: Array) -> Array:
        """Spread the last axis from the sampled cells to all, with zeros."""
        if (sampled := self.cells.sampled).all():
            return values
        result = np.zeros((*values.shape[:-1], len(sampled)))
        result[..., sampled] = values
        return result

    def joint(self, values: Array, variance: Array | None, more: Array | float = 0) -> Joint:
        """Condition on readings of the sampled cells with this ``variance``. ``more`` adds to the local covariance."""
        named, layout, noise = self.named(values), self.linking.layout, None
        if variance is not None:
            sd, given = layout.grid(self.everywhere(np.sqrt(variance)), 1), self.observation.given_correlation
            correlation = self.observation.correlation(named, layout.slots)[..., None, :, :] if given is None else given
            noise = sd[..., None] * sd[..., None, :] * correlation
        return Joint(self.panel, named, self.linking.block(named, layout.slots)[:, None] + more, noise)

    @cached_property
    def to_slopes(self) -> Array:
        assert self.linking.noisy is not None
        return self.linking.noisy.to_slopes(list(self.terms.values()), self.cells.to_terms, self.outcome_scales)

    def slopes(self, coefficients: Array) -> list[list[Array]]:
        """Return those on the noisy covariates, by outcome and covariate, each shaped (draws, 1)."""
        return [list(own) for own in (self.to_slopes @ coefficients.T)[..., None]]

    def covariate_errors(self, coefficients: Array, true: Latent) -> tuple[Array, Array]:
        """Return what the ``true`` covariates add to the regression, and to the local covariance."""
        noisy, layout = self.linking.noisy, self.linking.layout
        assert noisy is not None
        return noisy.together(self.slopes(coefficients), true, layout.slots | noisy.arrays(layout))
