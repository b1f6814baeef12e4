"""Prior distributions written as text, such as "HalfNormal(0.5)", with PyMC's names and parameters."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array

_CALL = re.compile(r"\s*(?P<family>\w+)\s*(?:\((?P<arguments>.*)\))?\s*")


class _Family(NamedTuple):
    """A family of distributions. If the variable is multiplied by c, each parameter is multiplied by a power of c."""

    parameters: dict[str, int]  # PyMC's names in order, with those powers
    log_density: Any  # of the value and the parameters, up to a constant


_FAMILIES = {
    "Normal": _Family({"mu": 1, "sigma": 1}, lambda x, mu, sigma: -0.5 * ((x - mu) / sigma) ** 2),
    "HalfFlat": _Family({}, np.zeros_like),
    "HalfNormal": _Family({"sigma": 1}, lambda x, sigma: -0.5 * (x / sigma) ** 2),
    "HalfCauchy": _Family({"beta": 1}, lambda x, beta: -np.log1p((x / beta) ** 2)),
    "HalfStudentT": _Family(
        {"nu": 0, "sigma": 1}, lambda x, nu, sigma: -(nu + 1) / 2 * np.log1p((x / sigma) ** 2 / nu)
    ),
    "Exponential": _Family({"lam": -1}, lambda x, lam: -lam * x),
    "Gamma": _Family({"alpha": 0, "beta": -1}, lambda x, alpha, beta: (alpha - 1) * np.log(x) - beta * x),
    "InverseGamma": _Family({"alpha": 0, "beta": 1}, lambda x, alpha, beta: -(alpha + 1) * np.log(x) - beta / x),
    "LogNormal": _Family(
        {"mu": 0, "sigma": 0}, lambda x, mu, sigma: -np.log(x) - 0.5 * ((np.log(x) - mu) / sigma) ** 2
    ),
    "Beta": _Family({"alpha": 0, "beta": 0}, None),
    "Uniform": _Family({"lower": 1, "upper": 1}, lambda x, lower, upper: np.zeros_like(x)),
}
POSITIVE = tuple(name for name in _FAMILIES if name not in ("Normal", "Beta"))


@dataclass(frozen=True)
class Distribution:
    """A ``family`` under its name in PyMC, and the ``values`` of its parameters in PyMC's order."""

    family: str
    values: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.values)})"

    def divided_by(self, scale: float) -> "Distribution":
        """Return the distribution of the variable divided by ``scale``."""
        if self.family == "LogNormal":
            mu, sigma = self.values
            return Distribution(self.family, (mu - math.log(scale), sigma))
        powers = _FAMILIES[self.family].parameters.values()
        values = tuple(value / scale**power for value, power in zip(self.values, powers, strict=True))
        return Distribution(self.family, values)

    def from_real_line(self, u: Array) -> tuple[Array, Array]:
        """Map real numbers onto a positive distribution's support. Also return their log density, less a constant.

        The value is eᵘ. For a uniform of width w it is lower + eᵘ / (1 + eᵘ / w), which is about lower + eᵘ until it
        nears the upper bound. The density of u is that of the value, times the value's derivative in u.
        """
        value = np.exp(u)
        log_jacobian = u
        if self.family == "Uniform":
            lower, upper = self.values
            log_denominator = np.log1p(value / (upper - lower))
            value = lower + np.exp(u - log_denominator)
            log_jacobian = u - 2 * log_denominator
        return value, _FAMILIES[self.family].log_density(value, *self.values) + log_jacobian


def random_variable(name: str, family: str, values: Any) -> Any:
    """Add a variable to the current PyMC model, with parameters taken in order from the tensor ``values``."""
    import pymc as pm

    return getattr(pm, family)(name, **{key: values[i] for i, key in enumerate(_FAMILIES[family].parameters)})


def parse(name: str, text: Any, families: tuple[str, ...]) -> Distribution:
    """Read the prior that the caller gave for the parameter ``name``, which must be of one of the ``families``."""
    match = _CALL.fullmatch(text) if isinstance(text, str) else None
    if match is None or match["family"] not in families:
        forms = listing(_form(family) for family in families)
        hint = suggestion(match["family"], families) if match else ""
        raise InputError(f"The prior for {name!r} must be text of the form {forms}, not {text!r}.{hint}")
    family = match["family"]
    expected = list(_FAMILIES[family].parameters)
    given = _read_numbers(match["arguments"] or "", expected)
    if given is None:
        raise InputError(f"The prior {text!r} for {name!r} needs the numbers {_form(family)}.")
    for key, value in given.items():
        if not _lower_limit(key, given) < value < math.inf:
            raise InputError(f"In the prior {text!r} for {name!r}, {key}={value:g} is outside the valid range.")
    return Distribution(family, tuple(given[key] for key in expected))


def _form(family: str) -> str:
    return f"{family}({', '.join(_FAMILIES[family].parameters)})"


def _read_numbers(arguments: str, expected: list[str]) -> dict[str, float] | None:
    """Read arguments such as "0, sigma=2". Return None unless they give each ``expected`` parameter one number."""
    parts = [part for part in arguments.split(",") if part.strip()]
    if len(parts) != len(expected):
        return None
    given = {}
    for part, by_position in zip(parts, expected, strict=True):
        keyword, _, number = part.rpartition("=")
        try:
            given[keyword.strip() or by_position] = float(number)
        except ValueError:
            return None
    return given if set(given) == set(expected) else None


def _lower_limit(key: str, given: dict[str, float]) -> float:
    """Return the value that the parameter ``key`` must exceed."""
    if key == "mu":
        return -math.inf
    if key == "lower":
        return math.nextafter(0, -1)  # Zero itself is allowed.
    if key == "upper":
        return given["lower"]
    return 0
