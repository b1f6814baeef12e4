"""Records that carry the outcome of another unit of their area and block (Chambers, Fabrizi and Salvati)."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayessae.bayes.blueprint import Additions
from bayessae.components.base import Component, Data, Values
from bayessae.components.candidates import Candidates
from bayessae.components.steps import Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations
from bayessae.numerics.metropolis import random_walk_step
from bayessae.numerics.mixed_sums import summing_matrix

_LEAST_CHANCE = 1e-9  # of keeping one's own outcome, so that its logarithm is finite
_WALK_STEPS = 4  # in each sweep, for an audited chance: a judgement
_WALK_WIDTH = 2.4  # in posterior SDs, which is best for a normal density (Gelman, Roberts and Gilks, 1996)


@dataclass(frozen=True)
class Audit:
    """The numbers of links that were checked in each block, and found correct."""

    checked: Array
    correct: Array


@dataclass(frozen=True)
class FalseLinks(Component):
    """A link is right with its block's chance λ. Otherwise the outcome is that of any other of the cell's N units.

    These are the exchangeable linkage errors (2) and (3) of "Small Area Estimation with Linked Data". The paper
    corrects the first two moments for them, where we use the whole mixture.

    They are the same as keeping one's own outcome with the chance λ' = 1 − (1 − λ) N / (N − 1), and otherwise drawing
    from all N units. So the records of a cell share their candidates.

    Where records were selected by their outcome, a record's own unit is o times as likely to be selected as the cell's
    average. It then keeps its outcome with the chance λ' o / (λ' o + 1 − λ').
    """

    title: ClassVar[str] = "false links"

    audited: bool  # whether λ is a parameter, with a uniform prior and the audit's binomial likelihood
    candidate_rows: Candidates = field(compare=False)  # the rows that stand for each record's cell
    blocks: list[Any] = field(compare=False)  # their labels
    probability: Array = field(compare=False)  # λ by block, or the audit's share correct
    audit: Audit = field(compare=False)
    record_block: Array = field(compare=False)
    cell_size: Array = field(compare=False)  # N, by record
    own_odds: Array = field(compare=False)  # o, by record

    @property
    def candidates(self) -> Candidates:
        return self.candidate_rows

    @property
    def _inflation(self) -> Array:
        """N / (N − 1), and zero where a cell has no other unit."""
        return np.where(self.cell_size >= 2, 1 + 1 / np.maximum(self.cell_size - 1, 1), 0)

    @property
    def additions(self) -> Additions:
        """The arrays of `own_chance`. λ is one of them, or with an audit a parameter that users see."""
        data = {"record_block": self.record_block, "link_inflation": self._inflation, "own_odds": self.own_odds}
        if not self.audited:
            return Additions(data | {"correct_link": self.probability}, coords={"block": self.blocks})
        return Additions(
            data | {"links_checked": self.audit.checked, "links_correct": self.audit.correct},
            shown={"correct_link": ("block",)},
            coords={"block": self.blocks},
            start={"correct_link": _audit_logit(self.audit)},
        )

    def variables(self, data: Data) -> dict[str, Any]:
        """Add an audited λ ~ Uniform(0, 1) for each block, of which the audit finds Binomial(checked, λ) correct."""
        import pymc as pm

        if not self.audited:
            return {}
        correct = pm.Beta("correct_link", 1, 1, dims="block")
        pm.Binomial("audit", data["links_checked"], correct, observed=data["links_correct"], dims="block")
        return {"correct_link": correct}

    def own_chance(self, data: Data, values: Values, ops: Operations) -> Any:
        """Return λ' o / (λ' o + 1 − λ'), shaped (..., records)."""
        correct = (values if self.audited else data)["correct_link"][..., data["record_block"]]
        kept = ops.maximum(1 - (1 - correct) * data["link_inflation"], _LEAST_CHANCE)
        return _with_odds(kept, data["own_odds"])

    def false_link_probability(self, values: Values, own_row: Array, own_chance: Array) -> Array:
        """Return each record's posterior probability of a false link, 1 − λ f_own(y) / f(y), shaped (..., records).

        ``own_row`` is the posterior probability λ' f_own(y) / f(y) of its own row. That is less than the probability of
        a right link, since a draw from the whole cell may give the record's own unit too.
        """
        correct = (values["correct_link"] if self.audited else self.probability)[..., self.record_block]
        kept = _with_odds(own_chance, 1 / self.own_odds)
        may_be_false = (self.cell_size >= 2) & (correct < 1)
        return np.where(may_be_false, np.maximum(1 - own_row * correct / kept, 0), 0)

    def step(self, setting: Setting) -> Step:
        if not self.audited:
            return Step()
        return _AuditedChances(self.audit, self.record_block, self._inflation, self.own_odds, setting)


def _with_odds(chance: Any, factor: Array) -> Any:
    """Multiply the odds of a ``chance`` by a ``factor``."""
    return chance * factor / (1 + chance * (factor - 1))


def _audit_logit(audit: Audit) -> Array:
    """Return the logit of each block's mean λ given the audit alone, which is also the mode of logit λ."""
    return np.log((audit.correct + 1) / (audit.checked - audit.correct + 1))


class _AuditedChances(Step):
    """Move each block's logit λ with the owners summed out: given them, many records would pin it down."""

    def __init__(self, audit: Audit, record_block: Array, inflation: Array, own_odds: Array, setting: Setting) -> None:
        self.audit = audit
        self.record_block = record_block
        self.inflation = inflation
        self.cell_odds = 1 / own_odds
        self.by_block = summing_matrix(record_block, len(audit.checked), setting.record_power)
        self.rng = setting.rng
        self.logits = np.tile(_audit_logit(audit), (setting.chains, 1))

    def values(self) -> dict[str, Array]:
        return {"correct_link": special.expit(self.logits)}

    def update_given_densities(self, own_density: Array, cell_density: Array) -> None:
        """Take random-walk steps in logit λ, under the audit's beta posterior times Π_j f(y_j).

        A record's f(y) is λ' f_own(y) + (1 − λ') f_cell(y), with λ' tilted by any odds o.
        """
        audit = self.audit

        def mixture_density(logits: Array) -> Array:
            false_chance = special.expit(-logits)[..., self.record_block]
            from_cell = np.minimum(false_chance * self.inflation, 1 - _LEAST_CHANCE)  # 1 − λ'
            return own_density + _with_odds(from_cell, self.cell_odds) * (cell_density - own_density)

        def log_density(logits: Array) -> Array:
            of_audit = (audit.correct + 1) * special.log_expit(logits)  # Each + 1 is from the logit's Jacobian.
            of_audit += (audit.checked - audit.correct + 1) * special.log_expit(-logits)
            return of_audit + (self.by_block @ np.log(mixture_density(logits)).T).T

        # The step's width is set at the audit's own estimate, so that it does not depend on the current value. The
        # information on logit λ is the audit's, plus the sum of the records' squared scores.
        centre = _audit_logit(audit)
        jacobian = special.expit(centre) * special.expit(-centre)  # dλ / d logit λ
        scores = self.inflation * (own_density - cell_density) / mixture_density(centre)  # d log f / dλ
        information = (audit.checked + 2) * jacobian + jacobian**2 * (self.by_block @ (scores**2).T).T
        for _ in range(_WALK_STEPS):
            self.logits = random_walk_step(log_density, self.logits, _WALK_WIDTH / np.sqrt(information), self.rng)
