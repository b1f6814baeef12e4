"""Prior distributions written as text, such as "HalfNormal(0.5)", with PyMC's names and parameters."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array


class _Family(NamedTuple):
    """``parameters`` maps each name to the power of the variable's unit that it carries."""

    parameters: dict[str, int]
    log_density: Any  # of the value and the parameters, up to a constant


_FAMILIES = {
    "Normal": _Family({"mu": 1, "sigma": 1}, lambda x, mu, sigma: -0.5 * ((x - mu) / sigma) ** 2),
    "HalfFlat": _Family({}, lambda x: 0 * x),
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
    "Uniform": _Family({"lower": 1, "upper": 1}, lambda x, lower, upper: 0 * x),
}
POSITIVE = tuple(name for name in _FAMILIES if name not in ("Normal", "Beta"))


@dataclass(frozen=True)
class Distribution:
    family: str
    values: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.values)})"

    def divided_by(self, unit: float) -> "Distribution":
        """Return the distribution of the variable divided by ``unit``."""
        if self.family == "LogNormal":
            return Distribution(self.family, (self.values[0] - math.log(unit), self.values[1]))
        powers = _FAMILIES[self.family].parameters.values()
        return Distribution(self.family, tuple(v / unit**power for v, power in zip(self.values, powers, strict=True)))

    def from_real_line(self, u: Array) -> tuple[Array, Array]:
        """Map real numbers onto a positive distribution's support. Also return their log density, less a constant."""
        value, log_slope = np.exp(u), u
        if self.family == "Uniform":
            lower, upper = self.values
            squeeze = np.log1p(value / (upper - lower))
            value, log_slope = lower + np.exp(u - squeeze), u - 2 * squeeze
        return value, _FAMILIES[self.family].log_density(value, *self.values) + log_slope


def random_variable(name: str, family: str, values: Any) -> Any:
    """Add a variable to the current PyMC model, with parameters taken in order from the tensor ``values``."""
    import pymc as pm

    return getattr(pm, family)(name, **{key: values[i] for i, key in enumerate(_FAMILIES[family].parameters)})


def parse(name: str, text: Any, families: tuple[str, ...]) -> Distribution:
    """Read the prior that the caller gave for the parameter ``name``."""
    forms = listing(f"{family}({', '.join(_FAMILIES[family].parameters)})" for family in families)
    match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    if match is None or match[1] not in families:
        hint = suggestion(match[1], families) if match else ""
        raise InputError(f"The prior for {name!r} must be text of the form {forms}, not {text!r}.{hint}")
    expected = list(_FAMILIES[match[1]].parameters)
    parts = [part.rpartition("=") for part in (match[2] or "").split(",") if part.strip()]
    try:
        given = {key.strip() or expected[i]: float(number) for i, (key, _, number) in enumerate(parts)}
    except (ValueError, IndexError):
        given = {}
    if len(parts) != len(expected) or set(given) != set(expected):
        raise InputError(f"The prior {text!r} for {name!r} needs the numbers {match[1]}({', '.join(expected)}).")
    for key, value in given.items():
        least = {"mu": -math.inf, "lower": math.nextafter(0, -1), "upper": given.get("lower", 0)}.get(key, 0)
        if not least < value < math.inf:
            raise InputError(f"In the prior {text!r} for {name!r}, {key}={value:g} is outside the valid range.")
    return Distribution(match[1], tuple(given[key] for key in expected))
