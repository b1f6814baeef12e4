"""The specification of the nested error model for linked data."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Key
from bayessae.engines.call import Call
from bayessae.engines.unit.graph import Extra
from bayessae.errors import InputError, choose
from bayessae.model import Estimators
from bayessae.results.parts import Estimation
from bayessae.unit.assembly import UnitModel, kept, read_parts, records_of
from bayessae.unit.checks import unit_remedies
from bayessae.unit.classical import linked_eblup as eblup
from bayessae.unit.classical.robust import methods
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.inputs.extrapolation import population_doubts
from bayessae.unit.inputs.link_quality import read_quality
from bayessae.unit.inputs.links import Linked
from bayessae.unit.inputs.multipliers import read_multipliers
from bayessae.unit.inputs.units import scale
from bayessae.unit.linked import estimators, with_parts
from bayessae.unit.sampled import with_effects
from bayessae.unit.sensitivity import Sensitivity


class LinkedNestedError(UnitModel):
    """The nested error model for a sample whose outcomes were linked to their covariates with error.

    A link is right with its block's probability. Otherwise the outcome is that of another unit of the same area and
    block, each as likely as the next (Chambers, Fabrizi and Salvati).

    The methods of `fit` are ``"hb"``, whose ``table("units")`` has each record's probability of a false link;
    ``"reml"`` and ``"ml"``, which give the *EBLUP, or with ``effects="discounted"`` the **EBLUP; and ``"reblup"`` and
    ``"mquantile"``, with the options that they have in `NestedError`.

    Parameters
    ----------
    formula, sample, area, weights, errors, variance_by, variance_power, cluster, count, neighbours, time, parent
        As in `NestedError`.
    block
        The column, in every table, of the groups within which records were linked.
    population, size
        One row per area and block, with the covariates' means and the number of units.
    census
        In place of ``population``: the register's rows, the sampled ones included.
    correct_link
        For each block, the probability that a link is right.
    audit
        In place of ``correct_link``: one row per block, with the numbers of links ``checked`` and ``correct``.
    """

    _estimators: ClassVar[Estimators] = {
        "hb": estimators.bayesian,
        **dict.fromkeys(("reml", "ml"), estimators.corrected(eblup.fit)),
        **dict.fromkeys(("reblup", "mquantile"), estimators.corrected(methods.fit)),
    }

    def __init__(
        self,
        formula: str,
        sample: TableLike,
        *,
        area: Key,
        block: str,
        population: TableLike | None = None,
        size: str | None = None,
        census: TableLike | None = None,
        correct_link: Mapping[Any, float] | pd.Series | None = None,
        audit: TableLike | None = None,
        weights: str | None = None,
        errors: str = "normal",
        variance_by: str | None = None,
        variance_power: float | str | None = None,
        cluster: Key | None = None,
        count: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
    ) -> None:
        given = self._arguments = kept(locals())
        mixture = choose("errors", errors, ("normal", "mixture")) == "mixture"
        regression, cells, self._parts = read_parts(formula, given, block)
        records = records_of(regression, given, cells, self._parts, block=block)
        blocks, rows = pd.Index(cells.blocks), records.population_design()
        sampled = np.bincount(np.asarray(cells.block)[records.cells], minlength=len(blocks)) > 0
        quality = read_quality(blocks, sampled, block, correct_link, audit)
        multipliers = read_multipliers(records, variance_by, variance_power)
        means, doubts = cells.by_area(cells.cell_means(rows)), population_doubts(records, rows)
        self._data = Linked(scale(records, means, multipliers, mixture, doubts), quality, rows)
        self.formula, self._areas = formula, records.areas
        given["correct_link"] = None if correct_link is None else dict(correct_link)
        given["audit"] = None if audit is None else as_frame(audit, "audit")
        if not self._parts.plain:
            with_parts.refuse_terms(self._parts, records)
            self._multilevel = self._with_parts()

    def _with_parts(self) -> Multilevel:
        return read_multilevel(self._data.units.records, self._data.rows, self._parts, self._data.units)

    def _frequentist(self) -> Estimators:
        return dict.fromkeys(("reml", "ml"), estimators.corrected(with_parts.likelihood(self._multilevel)))

    def _bayesian(self, call: Call, **options: Any) -> Estimation:
        return with_effects.fit(self._multilevel, call, self._data.owners, **options)

    def _plain_blueprint(self, prior: PriorLike) -> Blueprint:
        return estimators.blueprint(self._data, prior)

    def _extended(self, prior: PriorLike, extra: Extra | None) -> Blueprint:
        return with_effects.blueprint(self._multilevel, self._data.owners, prior, extra)

    def _remedies(self) -> Mapping[str, str]:
        return self._advised(unit_remedies(self._data.units))

    def sensitivity(
        self, method: str = "reml", *, shifts: Sequence[float] = (-0.2, -0.1, -0.05, 0.05, 0.1, 0.2), **options: Any
    ) -> Sensitivity:
        """Refit with each of the ``shifts`` added to every block's probability, which stays between 0.01 and 1.

        The probabilities are taken as known. ``method`` and ``options`` go to `fit`.
        """
        if not len(shifts) or not np.all(np.abs(np.asarray(shifts, dtype=float)) < 1):
            raise InputError("shifts must be changes in probability between -1 and 1, such as [-0.1, 0.1].")
        quality, fits = self._data.quality, {}
        for shift in sorted({0.0, *map(float, shifts)}):
            moved = np.clip(quality.probability + shift, min(0.01, quality.probability.min()), 1)
            model = self._restate(self.formula, audit=None, correct_link=dict(zip(quality.blocks, moved, strict=True)))
            fits[shift] = model.fit(method, **options)
        return Sensitivity(fits)
