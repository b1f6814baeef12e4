"""A model's effects together, copied for each outcome."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect, Layout, Shared, SharedParameters, Values, zero_like
from bayessae.effects.noisy_covariates import NoisyCovariates
from bayessae.effects.outcomes import Outcomes


class OutcomeEffect(NamedTuple):
    """The shared part of one effect, for one outcome. Each such piece is independent of the others."""

    effect: Effect
    shared: Shared
    outcome: int


@dataclass(frozen=True)
class Linking:
    """The linking model: how the true values vary around the regression.

    Their covariance is blockdiag(B) + Σ_k σ²_k Z_k Q_k⁻¹ Z_k'. `local_covariance` gives B, which every area has over
    its slots. The sum is over the `pieces`, with Z_k from `design` and σ²_k from `shared_parameters`.
    """

    effects: tuple[Effect, ...]
    outcomes: Outcomes
    noisy: NoisyCovariates | None
    one_slot: bool  # whether each area has one slot
    layout: Layout = field(compare=False)

    def _outcomes_of(self, effect: Effect) -> list[int]:
        return list(range(self.outcomes.count)) if effect.only is None else [effect.only]

    def _parameters_of(self, effect: Effect, outcome: int) -> list[Parameter]:
        """Return the parameters of an effect's copy for one outcome. Those of no outcome serve all the copies."""
        each = self.outcomes.apart and effect.only is None
        scaled_as = outcome if self.outcomes.apart else 0
        return [
            parameter if parameter.outcome is None else replace(parameter, outcome=scaled_as, each=each)
            for parameter in effect.parameters
        ]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters of each effect in turn, each with its distinct copies, and then those between outcomes."""
        found: list[Parameter] = []
        for effect in self.effects:
            by_outcome = [self._parameters_of(effect, outcome) for outcome in self._outcomes_of(effect)]
            for copies in zip(*by_outcome, strict=True):
                found += dict.fromkeys(copies)
        return [*found, *self.outcomes.parameters]

    def _values(self, effect: Effect, outcome: int, values: Values) -> Values:
        """Pick one copy's values from the model's, under the names by which the effect knows them."""
        return {parameter.name: values[parameter.key] for parameter in self._parameters_of(effect, outcome)}

    def local_covariance(self, values: Values, slots: Values) -> Any:
        """Return the covariance B of an area's local effects, shaped (cases, slots, slots).

        For slots s and t of the outcomes j and k, B_st = R_jk Σ_e σ_ej σ_ek M_e,st. The sum is over the effects, each
        with its `LocalCovariance`, and R is from `Outcomes.matrix`.
        """
        total = zero_like(values[self.parameters[0].key]) * slots["lags"]
        for effect in self.effects:
            outcomes = self._outcomes_of(effect)
            answers = [effect.local(self._values(effect, outcome, values), slots) for outcome in outcomes]
            copies = [answer for answer in answers if answer is not None]
            if not copies:
                continue
            variance, matrix = copies[0]
            if self.outcomes.apart:
                sds = [own_variance**0.5 for own_variance, _ in copies]
                slot_sd: Any = sum(sd * slots["is_outcome"][k][:, None] for k, sd in zip(outcomes, sds, strict=True))
                variance = slot_sd * slot_sd.swapaxes(-1, -2)
            total = total + variance * matrix
        return total * self.outcomes.matrix(values, slots) if self.outcomes.count > 1 else total

    @cached_property
    def pieces(self) -> list[OutcomeEffect]:
        """The shared parts, by effect and then by outcome."""
        return [
            OutcomeEffect(effect=effect, shared=effect.shared, outcome=outcome)
            for effect in self.effects
            if effect.shared is not None
            for outcome in self._outcomes_of(effect)
        ]

    def shared_parameters(self, piece: OutcomeEffect, values: Values) -> SharedParameters:
        """Return a piece's σ² and ρ, from the ``values`` of all the model's parameters."""
        variance, dependence = piece.effect.shared_parameters(self._values(piece.effect, piece.outcome, values))
        return SharedParameters(variance=variance, dependence=dependence)

    def design(self, piece: OutcomeEffect) -> sparse.csr_array:
        """Return a piece's Z, shaped (cells, levels). It is zero in the cells of the other outcomes."""
        is_own_outcome = sparse.csr_array(np.eye(self.outcomes.count)[:, [piece.outcome]])
        return sparse.csr_array(sparse.kron(piece.shared.design, is_own_outcome))

    @property
    def separate(self) -> bool:
        """Whether the cells are independent given the parameters and the coefficients."""
        return self.one_slot and not self.pieces

    def for_method(self, by_likelihood: bool) -> "Linking":
        return replace(self, effects=tuple(effect.for_method(by_likelihood) for effect in self.effects))
