"""The ``prior`` argument, resolved into priors on the scaled parameters that the engines work with."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayessae.bayes import horseshoe
from bayessae.bayes.distributions import POSITIVE, Distribution, parse, random_variable
from bayessae.errors import InputError, choose, listing, suggestion
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import NormalPrior

type PriorLike = str | Mapping[str, str]

_COEFFICIENT_SPREADS = 10.0


@dataclass(frozen=True)
class VariancePrior:
    """A prior on the variance named "<stem>_variance", or on its root. The engines see the variance over ``scale``²."""

    stem: str
    on_sd: bool
    distribution: Distribution  # in the user's units
    scale: float

    def __str__(self) -> str:
        return f"{self.stem}_{'sd' if self.on_sd else 'variance'} ~ {self.distribution}"

    @property
    def flat(self) -> bool:
        return self.distribution.family == "HalfFlat"

    @cached_property
    def scaled(self) -> Distribution:
        return self.distribution.divided_by(self.scale if self.on_sd else self.scale**2)

    @property
    def structure(self) -> tuple[str, bool, str]:
        """What `variance_variable` needs to know, apart from numbers."""
        return self.stem, self.on_sd, self.distribution.family

    @property
    def data(self) -> dict[str, Array]:
        return {f"{self.stem}_prior": np.array([*self.scaled.values, 0.0, 0.0][:2])}

    def from_log_scale(self, u: Array) -> tuple[Array, Array]:
        """Map u, the log of the scaled variance but for a prior's bounds, to that variance and u's log density."""
        value, log_density = self.scaled.from_real_line(u / 2 if self.on_sd else u)
        return value**2 if self.on_sd else value, log_density


def variance_variable(structure: tuple[str, bool, str], data: Mapping[str, Any]) -> Any:
    """Add a `VariancePrior` to the current PyMC model and return the scaled variance."""
    stem, on_sd, family = structure
    variable = random_variable(f"scaled_{stem}_{'sd' if on_sd else 'variance'}", family, data[f"{stem}_prior"])
    return variable**2 if on_sd else variable


@dataclass(frozen=True)
class CoefficientPrior:
    """A normal prior on scaled coefficients, which are ``rotation`` @ z for z with ``independent`` priors."""

    rotation: Array
    independent: NormalPrior
    description: str
    horseshoe: dict[str, Array] = field(default_factory=dict)  # its numbers, where that takes the normal's place

    def __str__(self) -> str:
        return self.description

    @property
    def flat(self) -> bool:
        return not self.independent.precision.any()

    @property
    def data(self) -> dict[str, Array]:
        if self.flat:
            return {}
        return {
            "coefficient_mean": self.independent.mean,
            "coefficient_sd": self.independent.precision**-0.5,
        } | self.horseshoe


def coefficient_variable(data: Mapping[str, Any]) -> Any:
    """Add a `CoefficientPrior` to the current PyMC model and return z."""
    import pymc as pm

    if "horseshoe_scale" in data:
        return horseshoe.variable(data)
    if "coefficient_sd" not in data:
        return pm.Flat("scaled_coefficients", dims="direction")
    return pm.Normal("scaled_coefficients", data["coefficient_mean"], data["coefficient_sd"], dims="direction")


def asks_for_horseshoe(prior: PriorLike, terms: Iterable[str]) -> bool:
    return isinstance(prior, Mapping) and "coefficients" in prior and "coefficients" not in terms


class PriorChoice:
    """The caller's ``prior``, checked against a model's coefficient ``terms`` and the ``stems`` of its variances.

    ``others`` names whatever else may be given one.
    """

    def __init__(
        self, prior: PriorLike, terms: Iterable[str], stems: Iterable[str], others: Iterable[str] = ()
    ) -> None:
        self.overrides: Mapping[str, str] = prior if isinstance(prior, Mapping) else {}
        self.flat = not isinstance(prior, Mapping) and choose("prior", prior, ("default", "flat")) == "flat"
        self.terms = list(terms)
        known = [*self.terms, *(f"{stem}_{kind}" for stem in stems for kind in ("sd", "variance")), *others]
        for name in self.overrides:
            if name not in known:
                raise InputError(
                    f"There is no parameter {name!r} to give a prior.{suggestion(name, known)} "
                    f"Choose from {listing(map(repr, known), 30)}."
                )

    def variance(self, stem: str, unit: float, proper: bool = False) -> VariancePrior:
        """Resolve a variance's prior. ``unit`` is a standard deviation on the high side of the plausible ones.

        A ``proper`` one keeps its default under ``prior="flat"``.

        The default is a gamma density on the SD with its mode at ``unit``. It grows like the root of the SD, which
        keeps the posterior off zero, where intervals get too narrow, and costs less MSE than a flat variance prior.
        """
        given = [name for name in (f"{stem}_sd", f"{stem}_variance") if name in self.overrides]
        if len(given) == 2:
            raise InputError(f"Give a prior for {given[0]!r} or for {given[1]!r}, not both.")
        if given:
            distribution = parse(given[0], self.overrides[given[0]], POSITIVE)
            return VariancePrior(stem, given[0].endswith("_sd"), distribution, unit)
        if self.flat and not proper:
            return VariancePrior(stem, False, Distribution("HalfFlat"), unit)
        return VariancePrior(stem, True, Distribution("Gamma", (1.5, 0.5 / unit)), unit)

    def share(self, name: str, shape: float) -> Distribution:
        given = name in self.overrides
        return parse(name, self.overrides[name], ("Beta",)) if given else Distribution("Beta", (shape, shape))

    @property
    def horseshoe(self) -> bool:
        if not asks_for_horseshoe(self.overrides, self.terms):
            return False
        return bool(choose("The prior's coefficients", self.overrides["coefficients"], ("horseshoe",)))

    def coefficients(self, offset: Array, to_terms: Array, spread: float, x: Array | None = None) -> CoefficientPrior:
        """Resolve the prior of coefficients g in an orthonormal basis, where the user's are offset + to_terms @ g.

        The default is spherical, with an SD of ten times the scaled outcome's ``spread``, so it does not depend on
        units or baseline levels. An override sets one coefficient's marginal prior, and leaves the rest given it.
        The horseshoe needs the design ``x`` in that basis.
        """
        size = len(offset)
        if self.flat:
            return CoefficientPrior(np.eye(size), NormalPrior(np.zeros(size), np.zeros(size)), "coefficients flat")
        weak = np.full(size, (_COEFFICIENT_SPREADS * spread) ** -2.0)
        given = {name: parse(name, self.overrides[name], ("Normal",)) for name in self.terms if name in self.overrides}
        if self.horseshoe and x is not None:
            if given:
                raise InputError(f"Give the horseshoe, or a prior for {listing(map(repr, given))}, not both.")
            rotation, numbers = horseshoe.resolve(x, to_terms, self.terms, spread)
            return CoefficientPrior(rotation, NormalPrior(np.zeros(size), weak), "coefficients horseshoe", numbers)
        if not given:
            return CoefficientPrior(np.eye(size), NormalPrior(np.zeros(size), weak), "coefficients weakly normal")
        rows = [self.terms.index(name) for name in given]
        mean, sd = np.array([prior.values for prior in given.values()]).T
        left, singular, right = np.linalg.svd(to_terms[rows] / sd[:, None])
        centre = np.pad(left.T @ ((mean - offset[rows]) / sd) / singular, (0, size - len(rows)))
        precision = np.concatenate([singular**2, weak[len(rows) :]])
        described = [f"{name} ~ {prior}" for name, prior in given.items()]
        described += ["other coefficients weakly normal"] * (len(rows) < size)
        return CoefficientPrior(right.T, NormalPrior(centre, precision), "; ".join(described))
