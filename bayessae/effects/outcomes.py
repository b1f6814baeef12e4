"""How the local effects of several outcomes go together."""

from dataclasses import dataclass
from typing import Any

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import MOST_CORRELATION, Values
from bayessae.numerics.true_covariates import dot

KINDS = ("unstructured", "diagonal", "ar1")


@dataclass(frozen=True)
class Outcomes:
    """The matrix R between ``count`` outcomes, by which the covariances of the local effects are multiplied.

    - "unstructured": any matrix of correlations. Its parameters are the partial correlations z_ij, for j < i, of the
      outcomes i and j given those before j. They are free of each other in (−1, 1).
    - "diagonal": the identity.
    - "ar1": R_ij = ρ^|i − j| / (1 − ρ²). The outcomes follow one another, and share their scale and their variances,
      which are those of the innovations.
    """

    count: int
    kind: str = "unstructured"

    @property
    def apart(self) -> bool:
        """Whether there are several, each with its own variances."""
        return self.count > 1 and self.kind != "ar1"

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries (i, j) below the diagonal, row by row."""
        return [(i, j) for i in range(self.count) for j in range(i)]

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters of R, with priors that make it LKJ(2) if it is unstructured.

        For K outcomes, LKJ(η) has independent (z_ij + 1) / 2 ~ Beta(b, b), with b = η + (K − 2 − j) / 2 and j counted
        from 0 (Lewandowski, Kurowicka and Joe, 2009).
        """
        if self.kind == "ar1":
            return [Parameter("autocorrelation", kind="correlation", limit=MOST_CORRELATION)]
        if self.kind != "unstructured":
            return []
        return [
            Parameter(f"partial_{i}_{j}", kind="correlation", shape=1 + (self.count - j) / 2, limit=MOST_CORRELATION)
            for i, j in self.pairs
        ]

    def correlations(self, values: Values) -> dict[tuple[int, int], Any]:
        """Return the correlation of each of the `pairs`. Diagonal outcomes have none."""
        if self.kind == "ar1":
            return {(i, j): values["autocorrelation"] ** (i - j) for i, j in self.pairs}
        if self.kind != "unstructured":
            return {}
        rows = self.factor(values)
        return {(i, j): dot(rows[i], rows[j]) for i, j in self.pairs}

    def factor(self, values: Values) -> list[list[Any]]:
        """Return the rows of the Cholesky factor L of unstructured correlations, each up to its diagonal.

        L_ij = z_ij Π_{k < j} √(1 − z_ik²), with z_ii = 1. So every row has the length 1.
        """
        rows: list[list[Any]] = []
        for i in range(self.count):
            row = []
            length_left = 1.0
            for j in range(i):
                partial = values[f"partial_{i}_{j}"]
                row.append(partial * length_left)
                length_left = length_left * (1 - partial**2) ** 0.5
            rows.append([*row, length_left])
        return rows

    def matrix(self, values: Values, slots: Values) -> Any:
        """Return R for the outcomes of each pair of slots, which broadcasts to (cases, slots, slots)."""
        is_outcome = slots["is_outcome"]
        result = slots["same_outcome"]
        for (i, j), correlation in self.correlations(values).items():
            is_pair = is_outcome[i][:, None] * is_outcome[j] + is_outcome[j][:, None] * is_outcome[i]
            result = result + correlation * is_pair
        return result / (1 - values["autocorrelation"] ** 2) if self.kind == "ar1" else result
