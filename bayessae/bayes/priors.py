"""The ``prior`` argument, resolved into priors on the scaled parameters that the engines work with."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes import horseshoe
from bayessae.bayes.distributions import POSITIVE, Distribution, parse, random_variable
from bayessae.errors import InputError, choose, listing, suggestion
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import NormalPrior

type PriorLike = str | Mapping[str, str]

_COEFFICIENT_SPREADS = 10.0  # the default prior's SD, in spreads of the outcome: a judgement
_SD_SHAPE = 1.5  # of the default gamma prior on an SD, whose density then grows as √SD from zero
_SD_RATE = _SD_SHAPE - 1  # over the scale s. That puts the mode, (shape − 1) / rate, at s.
_MOST_PRIOR_VALUES = 2  # the parameters of any family in `distributions.py`
_MOST_LISTED = 30  # names in a message


class VariancePriorForm(NamedTuple):
    """A `VariancePrior` without its numbers."""

    stem: str
    on_sd: bool
    family: str


@dataclass(frozen=True)
class VariancePrior:
    """A prior on a variance, or on its square root."""

    stem: str  # The variance is named "<stem>_variance", and its root "<stem>_sd".
    on_sd: bool
    distribution: Distribution  # in the user's units
    scale: float  # The engines see the variance over its square.

    def __str__(self) -> str:
        return f"{self.stem}_{'sd' if self.on_sd else 'variance'} ~ {self.distribution}"

    @property
    def flat(self) -> bool:
        return self.distribution.family == "HalfFlat"

    @cached_property
    def scaled(self) -> Distribution:
        """The prior of the scaled SD or variance."""
        return self.distribution.divided_by(self.scale if self.on_sd else self.scale**2)

    @property
    def structure(self) -> VariancePriorForm:
        """What `variance_variable` needs to know, apart from numbers."""
        return VariancePriorForm(stem=self.stem, on_sd=self.on_sd, family=self.distribution.family)

    @property
    def data(self) -> dict[str, Array]:
        """The numbers that `variance_variable` reads, padded with zeros."""
        values = np.zeros(_MOST_PRIOR_VALUES)
        values[: len(self.scaled.values)] = self.scaled.values
        return {f"{self.stem}_prior": values}

    def from_log_scale(self, u: Array) -> tuple[Array, Array]:
        """Return the scaled variance at each u, and the log prior density of u, less a constant.

        u is the log of that variance, unless the prior is uniform: see `Distribution.from_real_line`.
        """
        if not self.on_sd:
            return self.scaled.from_real_line(u)
        sd, log_density = self.scaled.from_real_line(u / 2)
        return sd**2, log_density


def variance_variable(structure: tuple[str, bool, str], data: Mapping[str, Any]) -> Any:
    """Add a `VariancePrior` to the current PyMC model and return the scaled variance."""
    stem, on_sd, family = structure
    variable = random_variable(f"scaled_{stem}_{'sd' if on_sd else 'variance'}", family, data[f"{stem}_prior"])
    return variable**2 if on_sd else variable


@dataclass(frozen=True)
class CoefficientPrior:
    """A normal prior on scaled coefficients, which are ``rotation`` @ z for z with ``independent`` priors."""

    rotation: Array  # (terms, terms)
    independent: NormalPrior
    description: str  # for the summary
    horseshoe: dict[str, Array] = field(default_factory=dict)  # its numbers, where that takes the normal's place

    def __str__(self) -> str:
        return self.description

    @property
    def flat(self) -> bool:
        return not self.independent.precision.any()

    @property
    def data(self) -> dict[str, Array]:
        """The numbers that `coefficient_variable` reads. It tells the kind of prior by which are there."""
        if self.flat:
            return {}
        normal = {"coefficient_mean": self.independent.mean, "coefficient_sd": self.independent.precision**-0.5}
        return normal | self.horseshoe


def coefficient_variable(data: Mapping[str, Any]) -> Any:
    """Add a `CoefficientPrior` to the current PyMC model and return z."""
    import pymc as pm

    if "horseshoe_scale" in data:
        return horseshoe.variable(data)
    if "coefficient_sd" not in data:
        return pm.Flat("scaled_coefficients", dims="direction")
    return pm.Normal("scaled_coefficients", data["coefficient_mean"], data["coefficient_sd"], dims="direction")


def asks_for_horseshoe(prior: PriorLike, terms: Iterable[str]) -> bool:
    """Say whether the ``prior`` has the key "coefficients", and no term of the formula has that name."""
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
                    f"Choose from {listing(map(repr, known), _MOST_LISTED)}."
                )

    def variance(self, stem: str, scale: float, proper: bool = False) -> VariancePrior:
        """Resolve a variance's prior. ``scale`` is a standard deviation s on the high side of the plausible ones.

        The default is SD ~ Gamma(1.5, rate 0.5 / s), whose mode is s. It grows like the root of the SD, which keeps the
        posterior off zero, where intervals get too narrow, and costs less MSE than a flat variance prior. A ``proper``
        variance keeps that default under ``prior="flat"``.
        """
        given = [name for name in (f"{stem}_sd", f"{stem}_variance") if name in self.overrides]
        if len(given) == 2:
            raise InputError(f"Give a prior for {given[0]!r} or for {given[1]!r}, not both.")
        if given:
            (name,) = given
            distribution = parse(name, self.overrides[name], POSITIVE)
            return VariancePrior(stem, on_sd=name.endswith("_sd"), distribution=distribution, scale=scale)
        if self.flat and not proper:
            return VariancePrior(stem, on_sd=False, distribution=Distribution("HalfFlat"), scale=scale)
        default = Distribution("Gamma", (_SD_SHAPE, _SD_RATE / scale))
        return VariancePrior(stem, on_sd=True, distribution=default, scale=scale)

    def share(self, name: str, shape: float) -> Distribution:
        """Resolve the prior of a share or a correlation. The default is Beta(shape, shape)."""
        if name in self.overrides:
            return parse(name, self.overrides[name], ("Beta",))
        return Distribution("Beta", (shape, shape))

    @property
    def horseshoe(self) -> bool:
        """Whether the horseshoe was asked for. Any other value of "coefficients" is refused."""
        if not asks_for_horseshoe(self.overrides, self.terms):
            return False
        choose("The prior's coefficients", self.overrides["coefficients"], ("horseshoe",))
        return True

    def coefficients(self, offset: Array, to_terms: Array, spread: float, x: Array | None = None) -> CoefficientPrior:
        """Resolve the prior of coefficients g in an orthonormal basis, where the user's are offset + to_terms @ g.

        The default is spherical, with an SD of ten times the scaled outcome's ``spread``, so it does not depend on
        units or baseline levels. An override sets one coefficient's marginal prior, and leaves the rest given it.
        The horseshoe needs the design ``x`` in that basis.
        """
        size = len(offset)
        if self.flat:
            flat = NormalPrior(mean=np.zeros(size), precision=np.zeros(size))
            return CoefficientPrior(rotation=np.eye(size), independent=flat, description="coefficients flat")
        weak = NormalPrior(mean=np.zeros(size), precision=np.full(size, (_COEFFICIENT_SPREADS * spread) ** -2.0))
        given = {name: parse(name, self.overrides[name], ("Normal",)) for name in self.terms if name in self.overrides}
        if self.horseshoe and x is not None:
            if given:
                raise InputError(f"Give the horseshoe, or a prior for {listing(map(repr, given))}, not both.")
            rotation, numbers = horseshoe.resolve(x, to_terms, self.terms, spread)
            return CoefficientPrior(
                rotation=rotation, independent=weak, description="coefficients horseshoe", horseshoe=numbers
            )
        if given:
            return self._with_overrides(given, offset, to_terms, weak)
        return CoefficientPrior(rotation=np.eye(size), independent=weak, description="coefficients weakly normal")

    def _with_overrides(
        self, given: Mapping[str, Distribution], offset: Array, to_terms: Array, weak: NormalPrior
    ) -> CoefficientPrior:
        """Find a rotation of g in which the ``given`` normal priors, and the ``weak`` one of the rest, are independent.

        The r given priors say that A g ~ N(b, I), where A is those rows of ``to_terms`` over their SDs, and
        b = (mean − offset) / SD. Let A = U S V', and z = V'g. The first r elements of z then have the means U'b / S and
        the precisions S². The others do not affect A g, and keep the weak prior, which is spherical.
        """
        rows = [self.terms.index(name) for name in given]
        others = len(offset) - len(rows)
        mean, sd = np.array([prior.values for prior in given.values()]).T
        left, singular, right = np.linalg.svd(to_terms[rows] / sd[:, None])
        independent = NormalPrior(
            mean=np.pad(left.T @ ((mean - offset[rows]) / sd) / singular, (0, others)),
            precision=np.concatenate([singular**2, weak.precision[len(rows) :]]),
        )
        described = [f"{name} ~ {prior}" for name, prior in given.items()]
        if others:
            described.append("other coefficients weakly normal")
        return CoefficientPrior(rotation=right.T, independent=independent, description="; ".join(described))
