"""A model's effects together, copied for each outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect, Layout, Shared, Values
from bayessae.effects.noisy_covariates import NoisyCovariates
from bayessae.effects.outcomes import Outcomes


class OutcomeEffect(NamedTuple):
    """The shared units of one effect, for one outcome."""

    effect: Effect
    shared: Shared
    outcome: int


@dataclass(frozen=True)
class Linking:
    effects: tuple[Effect, ...]
    outcomes: Outcomes
    noisy: NoisyCovariates | None
    flat: bool  # whether each area has one estimate
    layout: Layout = field(compare=False)

    def _own(self, effect: Effect, outcome: int) -> Iterator[Parameter]:
        each = self.outcomes.apart and effect.only is None
        return (
            p if p.outcome is None else replace(p, outcome=outcome * self.outcomes.apart, each=each)
            for p in effect.parameters
        )

    def _served(self, effect: Effect) -> list[int]:
        return list(range(self.outcomes.count)) if effect.only is None else [effect.only]

    @cached_property
    def parameters(self) -> list[Parameter]:
        found: list[Parameter] = []
        for effect in self.effects:
            for copies in zip(*(self._own(effect, k) for k in self._served(effect)), strict=True):
                found += dict.fromkeys(copies)
        return [*found, *self.outcomes.parameters]

    def _values(self, effect: Effect, outcome: int, values: Values) -> Values:
        return {parameter.name: values[parameter.key] for parameter in self._own(effect, outcome)}

    def block(self, values: Values, slots: Values) -> Any:
        """Return the covariance of an area's local effects over its slots."""
        total = 0 * values[self.parameters[0].key] * slots["lags"]
        for effect in self.effects:
            copies = (effect.local(self._values(effect, k, values), slots) for k in self._served(effect))
            if not (parts := [part for part in copies if part is not None]):
                continue
            variance, marks = parts[0][0], slots["is_outcome"]
            if self.outcomes.apart:
                sd = [own**0.5 for own, _ in parts]
                rows: Any = sum(one * marks[k][:, None] for k, one in zip(self._served(effect), sd, strict=True))
                variance = rows * rows.swapaxes(-1, -2)
            total = total + variance * parts[0][1]
        return total * self.outcomes.matrix(values, slots) if self.outcomes.count > 1 else total

    @cached_property
    def pieces(self) -> list[OutcomeEffect]:
        return [OutcomeEffect(e, e.shared, k) for e in self.effects if e.shared is not None for k in self._served(e)]

    def spread(self, piece: OutcomeEffect, values: Values) -> tuple[Any, Any]:
        return piece.effect.shared_spread(self._values(piece.effect, piece.outcome, values))

    def design(self, piece: OutcomeEffect) -> sparse.csr_array:
        """Return the design of a piece over the cells."""
        pick = sparse.csr_array(np.eye(self.outcomes.count)[:, [piece.outcome]])
        return sparse.csr_array(sparse.kron(piece.shared.design, pick))

    @property
    def separate(self) -> bool:
        """Whether the estimates are independent given the parameters."""
        return self.flat and not self.pieces

    def for_method(self, by_likelihood: bool) -> "Linking":
        return replace(self, effects=tuple(effect.for_method(by_likelihood) for effect in self.effects))
