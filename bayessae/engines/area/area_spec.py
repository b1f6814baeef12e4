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
from bayessae.effects.noisy_covariates import NO_TERMS, CovariateTerms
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
        """The effects' parameters and then the observation's. Every array of values has this order."""
        return [*self.linking.parameters, *self.observation.parameters]

    def natural(self, values: Values, scales: Any) -> dict[str, Any]:
        """Take the scaled parameters to the user's units: each variance is multiplied by the square of its scale."""
        return {
            parameter.key: values[parameter.key] * (scales[k] ** 2 if parameter.kind == "variance" else 1)
            for k, parameter in enumerate(self.parameters)
        }

    def reported(self, natural: Values) -> dict[str, Any]:
        """Put the parameters under the names that users see. A vector over outcomes, or over their pairs, is a list.

        Partial correlations give way to the plain ones.
        """
        outcomes = self.linking.outcomes
        result: dict[str, Any] = {}
        for parameter in self.parameters:
            if outcomes.kind == "unstructured" and parameter in outcomes.parameters:
                result["correlation"] = list(outcomes.correlations(natural).values())
            elif parameter.each:
                result.setdefault(parameter.label, []).append(natural[parameter.key])
            else:
                result[parameter.label] = natural[parameter.key]
        return result

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each reported parameter."""
        any_values = {parameter.key: 0.5 for parameter in self.parameters}
        dims: dict[str, tuple[str, ...]] = {}
        for name, value in self.reported(any_values).items():
            if isinstance(value, list):
                dims[name] = ("pair",) if name == "correlation" else ("outcome",)
            else:
                dims[name] = ()
        return dims


@dataclass(frozen=True)
class AreaSpec:
    """An area-level model with its data. The scaled linear predictor of its cells is Xβ plus the effects.

    A cell is one area, period and outcome. Scaled ``values`` of the parameters are shaped (cases, parameters).
    """

    form: AreaForm
    cells: Scaled  # X and the direct estimates
    areas: Areas  # the cells' labels, and the data as the user gave them
    terms: Mapping[str, Sequence[str]]  # the names of the coefficients, by outcome
    combinations: Mapping[str, Combination]  # sums and differences of the cells, by the name of their table
    described: Mapping[str, str]  # lines for the summary
    shortage: str = ""  # why only the horseshoe prior can fit it, if that is so

    @property
    def linking(self) -> Linking:
        return self.form.linking

    @property
    def observation(self) -> Observation:
        return self.form.observation

    @property
    def plain(self) -> bool:
        """Whether there is one outcome, and no effect but the areas' own."""
        return self.linking.effects == (Area(),) and self.linking.one_slot and self.linking.noisy is None

    @property
    def shares_sampling_error(self) -> bool:
        """Whether the direct estimates' errors are correlated with those of some covariate's readings."""
        return self.linking.noisy is not None and self.linking.noisy.shares_sampling_error

    @property
    def details(self) -> dict[str, str]:
        """All the parts' lines for the summary."""
        effects = {name: line for effect in self.linking.effects for name, line in effect.details.items()}
        return {**self.observation.details, **self.cells.details, **effects, **self.described}

    def for_method(self, by_likelihood: bool, horseshoe: bool = False) -> "AreaSpec":
        """Make the choices that were left to the method, and refuse one that cannot fit the regression."""
        if self.shortage and not horseshoe:
            raise InputError(self.shortage)
        is_eblup_of_one_outcome = by_likelihood and self.observation.normal and len(self.terms) == 1
        return replace(self, form=AreaForm(self.linking.for_method(is_eblup_of_one_outcome), self.observation))

    @property
    def outcome_scales(self) -> Array:
        """What each outcome was divided by, shaped (outcomes,)."""
        return np.atleast_1d(self.cells.scale)[: len(self.terms)]

    @cached_property
    def scales(self) -> Array:
        """For each parameter, the factor that takes a scaled SD to the user's units. Only the variances' are read."""
        return np.array(
            [
                parameter.scale * (1 if parameter.outcome is None else self.outcome_scales[parameter.outcome])
                for parameter in self.form.parameters
            ]
        )

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels along the dimensions of the coefficients and the parameters."""
        coords = {"term": list(self.cells.terms)}
        pairs = self.linking.outcomes.pairs
        if pairs:
            names = list(self.terms)
            coords["outcome"] = names
            coords["pair"] = [f"{names[j]}, {names[i]}" for i, j in pairs]
        return coords

    def named(self, values: Array) -> Values:
        """Name the columns of the scaled ``values``, each shaped (cases, 1, 1) as the effects take them."""
        columns = zip(self.form.parameters, values.T, strict=True)
        return {parameter.key: column[:, None, None] for parameter, column in columns}

    def reported(self, values: Array) -> Sample:
        """Return the parameters in the user's units, each shaped (cases,) or (cases, elements)."""
        reported = self.form.reported(self.form.natural(self.named(values), self.scales))
        return {
            name: np.hstack(value)[..., 0] if isinstance(value, list) else value[:, 0, 0]
            for name, value in reported.items()
        }

    def sample(self, values: Array, scaled: Array) -> Sample:
        """Return draws as NUTS keeps them, from those of the parameters and of the ``scaled`` coefficients."""
        return {
            "scaled_parameters": values,
            "scaled_coefficients": scaled,
            "coefficients": self.cells.offset + scaled @ self.cells.to_terms.T,
            **self.reported(values),
        }

    @cached_property
    def panel(self) -> Panel:
        return Panel(self.linking, self.cells.sampled)

    def on_all_cells(self, values: Array) -> Array:
        """Spread the last axis from the sampled cells to all, with zeros."""
        sampled = self.cells.sampled
        if sampled.all():
            return values
        result = np.zeros((*values.shape[:-1], len(sampled)))
        result[..., sampled] = values
        return result

    def joint(self, values: Array, variance: Array | None, added: CovariateTerms = NO_TERMS) -> Joint:
        """Return the effects' joint distribution with pseudo-observations of the sampled cells, at each case.

        ``variance`` is that of the pseudo-observations, shaped (cases or 1, sampled cells). With None nothing is
        observed. ``added`` is from `covariate_errors`. The caller takes its means out of the pseudo-observations.
        """
        named = self.named(values)
        noise = None if variance is None else self._noise(named, variance)
        block = self.linking.local_covariance(named, self.linking.layout.slots)[:, None] + added.covariance
        if noise is None or added.error is None:
            return Joint(self.panel, named, block, noise)
        noise = noise + added.error.added_variance[..., None, None]
        return Joint(self.panel, named, block, noise, cross=added.error.covariance[..., None, None])

    def _noise(self, named: Values, variance: Array) -> Array:
        """Return the covariance of each area's sampling errors, shaped (cases or 1, areas, slots, slots)."""
        layout = self.linking.layout
        sd = layout.grid(self.on_all_cells(np.sqrt(variance)), 1)
        correlation = self.observation.given_correlation
        if correlation is None:
            correlation = self.observation.correlation(named, layout.slots)[..., None, :, :]
        return sd[..., None] * sd[..., None, :] * correlation

    @cached_property
    def to_slopes(self) -> Array:
        """The map from scaled coefficients to the slopes on noisy covariates, shaped (outcomes, covariates, terms)."""
        assert self.linking.noisy is not None
        return self.linking.noisy.to_slopes(list(self.terms.values()), self.cells.to_terms, self.outcome_scales)

    def slopes(self, coefficients: Array) -> list[list[Array]]:
        """Return the slopes on the noisy covariates, by outcome and covariate, each shaped (draws, 1)."""
        return [list(of_outcome) for of_outcome in (self.to_slopes @ coefficients.T)[..., None]]

    def covariate_errors(self, coefficients: Array, true: Latent) -> CovariateTerms:
        """Return what the ``true`` covariates add to the regression, the local covariance and the sampling errors.

        `NoisyCovariates.added_cell_moments` and `NoisyCovariates.sampling_error` have the formulas.
        """
        noisy = self.linking.noisy
        assert noisy is not None
        layout = self.linking.layout
        slopes = self.slopes(coefficients)
        shift, covariance = noisy.added_cell_moments(slopes, true, layout.slots | noisy.arrays(layout))
        error = noisy.sampling_error(slopes[0], true, noisy.numbers)
        return CovariateTerms(shift=shift, covariance=covariance, error=error)
