"""A validated unit-level model. Every public class builds one, and every estimator starts from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayessae.components.base import Component
from bayessae.components.candidates import Candidates
from bayessae.components.outliers import Outliers
from bayessae.components.variance_power import VariancePower
from bayessae.engines.routes import COMPONENTS, Option, Options
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.unit.general.data import Multilevel, UnitFeatures
from bayessae.unit.general.flexible import with_flexible_errors
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.surveys import OtherSurveys
from bayessae.unit.inputs.units import Units


@dataclass(frozen=True)
class UnitSpec:
    """``units`` is a normal outcome as the estimators for area effects alone take it. `general` serves all others."""

    options: Options
    records: Records
    rows: Array  # the user's design over the rows of the population's table
    parts: UnitFeatures
    units: Units | None
    read_general: Callable[[], Multilevel]
    has_units: bool  # whether the population's units are known, and not only their means
    links: Links | None = None  # also where they are perfect, and so not among the options
    surveys: OtherSurveys | None = None

    @property
    def normal(self) -> Units:
        assert self.units is not None
        return self.units

    @cached_property
    def general(self) -> Multilevel:
        """The regression, its effects and its family, without components."""
        general = self.read_general()
        if self.surveys is None:
            return general
        return replace(general, warnings=(*general.warnings, *self.surveys.warnings(general.hierarchy)))

    @cached_property
    def bayesian(self) -> Hierarchy:
        """The whole model, with its components in the order in which they wrap one another."""
        hierarchy = self.general.for_bayes
        if not self.options & COMPONENTS:
            return hierarchy
        components: list[Component] = []
        links = None
        if Option.LINKS in self.options and self.links is not None:
            links = self.links.component(hierarchy)
        if Option.POWER in self.options:
            components.append(_variance_power(self.normal, None if links is None else links.candidates))
        if Option.MIXTURE in self.options:
            components.append(Outliers(self.normal.scale))
        if links is not None:
            components.append(links)
        if self.surveys is not None:
            components.append(self.surveys.component(hierarchy))
        hierarchy = replace(hierarchy, components=tuple(components), flat_ratio=self.parts.plain)
        if Option.FLEXIBLE in self.options:
            return with_flexible_errors(self.general, hierarchy, curved=self.has_units)
        return hierarchy


def _variance_power(units: Units, candidates: Candidates | None) -> VariancePower:
    """Give the component the log size of each record, and under false links that of each of its ``candidates``."""
    multipliers = units.multipliers
    assert multipliers is not None
    log_sizes = multipliers.logs[None]
    variances = np.zeros_like(log_sizes)
    if candidates is not None:
        log_sizes = np.vstack([log_sizes, candidates.log_size[candidates.members]])
        variances = np.vstack([variances, candidates.log_size_variance[candidates.members]])
    return VariancePower(
        log_sizes=log_sizes,
        log_size_variances=variances,
        log_typical_size=multipliers.centre,
        of_rest=partial(multipliers.by_draw, multipliers.of_unsampled),
        of_sample=partial(multipliers.by_draw, multipliers.of_sample),
    )
