"""How the local effects of several outcomes go together."""

from dataclasses import dataclass
from typing import Any

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Values
from bayessae.numerics.true_covariates import dot

KINDS = ("unstructured", "diagonal", "ar1")


@dataclass(frozen=True)
class Outcomes:
    """Under "ar1" the outcomes follow one another, and share their units and their variances."""

    count: int
    kind: str = "unstructured"

    @property
    def apart(self) -> bool:
        """Whether there are several, each with its own variances."""
        return self.count > 1 and self.kind != "ar1"

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.count) for j in range(i)]

    @property
    def parameters(self) -> list[Parameter]:
        """Partial correlations with these shapes make the LKJ(2) prior."""
        if self.kind == "ar1":
            return [Parameter("autocorrelation", "correlation", limit=0.999)]
        shapes = {f"partial_{i}_{j}": 1 + (self.count - j) / 2 for i, j in self.pairs if self.kind == "unstructured"}
        return [Parameter(name, "correlation", shape, 0.999) for name, shape in shapes.items()]

    def correlations(self, values: Values) -> dict[tuple[int, int], Any]:
        if self.kind != "unstructured":
            return {(i, j): values["autocorrelation"] ** (i - j) for i, j in self.pairs if self.kind == "ar1"}
        rows = self.factor(values)
        return {(i, j): dot(rows[i], rows[j]) for i, j in self.pairs}

    def factor(self, values: Values) -> list[list[Any]]:
        """Return the rows of the Cholesky factor of unstructured correlations, each up to its diagonal."""
        rows: list[list[Any]] = []
        for i in range(self.count):
            row, left = [], 1.0
            for j in range(i):
                row.append(values[f"partial_{i}_{j}"] * left)
                left = left * (1 - values[f"partial_{i}_{j}"] ** 2) ** 0.5
            rows.append([*row, left])
        return rows

    def matrix(self, values: Values, slots: Values) -> Any:
        """Return the factor for the covariance of each pair of slots."""
        result, marks = slots["same_outcome"], slots["is_outcome"]
        for (i, j), rho in self.correlations(values).items():
            result = result + rho * (marks[i][:, None] * marks[j] + marks[j][:, None] * marks[i])
        return result / (1 - values["autocorrelation"] ** 2) if self.kind == "ar1" else result
