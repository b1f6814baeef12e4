"""The covariance of the effects in each model, from its parameters.

Only arithmetic is used, so NumPy and PyTensor share this. Each value is shaped (..., 1, 1).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import dot


class Parameter(NamedTuple):
    """A "variance", a "share" in (0, 1) or a "correlation" in (−1, 1). The last two have a Beta(shape, shape) prior."""

    name: str
    kind: str
    shape: float = 1.0


@dataclass(frozen=True)
class Effects:
    """``across`` is the kind of effect that the upper units have, and ``within`` that of a group's own cells."""

    across: str | None  # "independent", "parent", "bym2" or "sar"
    within: str | None  # "cell"; "independent", "ar1" or "random_walk" in time; "outcomes_" and a structure
    outcomes: int = 0

    @property
    def parameters(self) -> list[Parameter]:
        found = []
        if self.across:
            found.append(Parameter("parent" if self.across == "parent" else "area", "variance"))
            found += {
                "bym2": [Parameter("spatial_share", "share")],
                "sar": [Parameter("spatial_correlation", "correlation")],
            }.get(self.across, [])
        if self.within in ("outcomes_diagonal", "outcomes_unstructured"):
            found += [Parameter(f"area_{k}", "variance") for k in range(self.outcomes)]
        elif self.within:
            found.append(Parameter("area" if self.within in ("cell", "outcomes_ar1") else "time", "variance"))
        if self.within in ("ar1", "outcomes_ar1"):
            found.append(Parameter("autocorrelation", "correlation"))
        if self.within == "outcomes_unstructured":  # Partial correlations with these shapes make the LKJ(2) prior.
            found += [Parameter(f"partial_{i}_{j}", "correlation", 1 + (self.outcomes - j) / 2) for i, j in self.pairs]
        return found

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.outcomes) for j in range(i)]

    def spread(self, values: Mapping[str, Any], shapes: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """Return the covariance within a group, and the field's variance and dependence."""
        zero = 0 * next(iter(values.values()))
        block, variance = zero + 0 * shapes["lags"], zero
        if self.across:
            variance = values["parent" if self.across == "parent" else "area"]
        if self.across == "bym2":
            block, variance = block + variance * (1 - values["spatial_share"]), variance * values["spatial_share"]
        if self.within in ("ar1", "outcomes_ar1"):
            rho, innovation = values["autocorrelation"], values["time" if self.within == "ar1" else "area"]
            powers = shapes["same"] + (1 - shapes["same"]) * rho ** (shapes["lags"] + shapes["same"])
            block = block + innovation * powers / (1 - rho**2)
        elif self.within in ("outcomes_diagonal", "outcomes_unstructured"):
            correlations, cells = self.correlations(values), np.eye(self.outcomes)
            sd = [values[f"area_{k}"] ** 0.5 for k in range(self.outcomes)]
            for (i, j), rho in {**correlations, **{(k, k): 0.5 for k in range(self.outcomes)}}.items():
                pattern = np.outer(cells[i], cells[j])
                block = block + (values[f"area_{i}"] if i == j else sd[i] * sd[j]) * rho * (pattern + pattern.T)
        elif self.within:
            pattern = shapes["elapsed" if self.within == "random_walk" else "same"]
            block = block + values["area" if self.within == "cell" else "time"] * pattern
        return block, variance, values.get("spatial_correlation", zero)

    def correlations(self, values: Mapping[str, Any]) -> dict[tuple[int, int], Any]:
        """Turn the partial correlations of unstructured effects into plain ones."""
        if self.within != "outcomes_unstructured":
            return {}
        rows: list[list[Any]] = []
        for i in range(self.outcomes):
            row, left = [], 1.0
            for j in range(i):
                row.append(values[f"partial_{i}_{j}"] * left)
                left = left * (1 - values[f"partial_{i}_{j}"] ** 2) ** 0.5
            rows.append([*row, left])
        return {(i, j): dot(rows[i], rows[j]) for i, j in self.pairs}

    def reported(self, values: Mapping[str, Any], units: Sequence[Any]) -> dict[str, Any]:
        """Return the parameters in the user's ``units``, which go by outcome. A vector is a list."""
        if self.within in ("outcomes_diagonal", "outcomes_unstructured"):
            variances = {"area_variance": [units[k] ** 2 * values[f"area_{k}"] for k in range(self.outcomes)]}
            correlations = list(self.correlations(values).values())
            return variances | ({"correlation": correlations} if correlations else {})
        named = {f"{p.name}_variance" if p.kind == "variance" else p.name: p for p in self.parameters}
        return {name: values[p.name] * (units[0] ** 2 if p.kind == "variance" else 1) for name, p in named.items()}


def slot_shapes(steps: Array) -> dict[str, Array]:
    """Return the matrices over a group's slots, which lie these ``steps`` from the first."""
    lags = np.abs(steps[:, None] - steps)
    return {"lags": lags, "same": (lags == 0).astype(np.int64), "elapsed": 1.0 + np.minimum.outer(steps, steps)}
