"""Normal covariates that are read with error.

There are few covariates and many areas, so a vector is a list of arrays over the areas, and a matrix a list of such
lists. Only arithmetic is used, so the same code serves real arrays, complex arrays and PyTensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Latent:
    """The normal distribution of each area's true covariates."""

    mean: Sequence[Any]
    covariance: Sequence[Sequence[Any]]

    @classmethod
    def from_factor(cls, mean: Sequence[Any], factor: Sequence[Sequence[Any]]) -> "Latent":
        """Take the covariance from the rows of its triangular ``factor``."""
        return cls(mean, [[dot(one, other) for other in factor] for one in factor])

    def of_areas(self, rows: slice) -> "Latent":
        return Latent([v[..., rows] for v in self.mean], [[v[..., rows] for v in row] for row in self.covariance])

    def linear(self, slopes: Sequence[Any]) -> tuple[Any, Any]:
        """Return the mean and variance of slopes'x."""
        return dot(slopes, self.mean), dot(slopes, [dot(slopes, row) for row in self.covariance])

    def at(self, noise: Sequence[Any]) -> list[Any]:
        """Turn standard normal ``noise`` into a draw, one covariate at a time given those before it."""
        state, values = self, []
        for k, score in enumerate(noise):
            variance = abs(state.covariance[k][k]) + 1e-14
            values.append(state.mean[k] + variance**0.5 * score)
            state = state.updated(state.covariance[k], values[k] - state.mean[k], 1 / variance)
        return values

    def updated(self, links: Sequence[Any], residual: Any, precision: Any) -> "Latent":
        """Condition on a normal ``residual`` of this ``precision``, whose covariances with x are ``links``."""
        return Latent(
            [mean + link * precision * residual for mean, link in zip(self.mean, links, strict=True)],
            [
                [value - one * other * precision for value, other in zip(row, links, strict=True)]
                for row, one in zip(self.covariance, links, strict=True)
            ],
        )

    def read(
        self, readings: Sequence[Any], errors: Sequence[Any], seen: Sequence[Any]
    ) -> tuple["Latent", list[Any], list[Any]]:
        """Condition on each of the ``readings``. ``errors`` are their variances; ``seen`` is 0 where there is none.

        Also return the mean and variance of each reading given the earlier ones, which make up their likelihood.
        """
        state, means, variances = self, [], []
        for k, (reading, error, present) in enumerate(zip(readings, errors, seen, strict=True)):
            means.append(state.mean[k])
            variances.append(state.covariance[k][k] + error)
            state = state.updated(state.covariance[k], reading - means[k], present / variances[k])
        return state, means, variances

    def given_outcome(self, slopes: Sequence[Any], residual: Any, precision: Any) -> "Latent":
        """Condition on the ``residual`` of an outcome that is slopes'x plus noise. ``precision`` is the residual's."""
        return self.updated([dot(slopes, row) for row in self.covariance], residual, precision)


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Return the inner product. A row of a triangular matrix may stop at its diagonal."""
    terms = [one * other for one, other in zip(left, right, strict=False)]
    return sum(terms[1:], terms[0])
