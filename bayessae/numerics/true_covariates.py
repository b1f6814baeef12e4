"""Normal covariates that are read with error.

There are few covariates and many areas, so a vector is a list of arrays over the areas, and a matrix a list of such
lists. Only arithmetic is used, so the same code serves real arrays, complex arrays and PyTensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_JITTER = 1e-14  # keeps a conditional variance above zero, where a covariate is known exactly


class GivenReadings(NamedTuple):
    """The true covariates given their readings, and the normal factors of the readings' likelihood."""

    latent: "Latent"
    means: list[Any]  # of each covariate's reading, given the earlier ones
    variances: list[Any]


@dataclass(frozen=True)
class Latent:
    """The normal distribution N(μ, Σ) of each area's true covariates x. Every entry broadcasts to (..., areas)."""

    mean: Sequence[Any]  # μ, with an entry for each covariate
    covariance: Sequence[Sequence[Any]]  # Σ, by rows

    @classmethod
    def from_factor(cls, mean: Sequence[Any], factor: Sequence[Sequence[Any]]) -> "Latent":
        """Take Σ = L L', from the rows of its lower triangular ``factor`` L."""
        return cls(mean, [[dot(row, other_row) for other_row in factor] for row in factor])

    def of_areas(self, rows: slice) -> "Latent":
        mean = [entry[..., rows] for entry in self.mean]
        covariance = [[entry[..., rows] for entry in row] for row in self.covariance]
        return Latent(mean, covariance)

    def linear(self, slopes: Sequence[Any]) -> tuple[Any, Any]:
        """Return the mean b'μ and the variance b'Σ b of b'x, for the ``slopes`` b."""
        return dot(slopes, self.mean), dot(slopes, self._covariances_with(slopes))

    def between(self, slopes: Sequence[Any], other_slopes: Sequence[Any]) -> Any:
        """Return the covariance b'Σ g of b'x and g'x."""
        return dot(slopes, self._covariances_with(other_slopes))

    def _covariances_with(self, slopes: Sequence[Any]) -> list[Any]:
        """Return Σ b, the covariances of x with b'x."""
        return [dot(slopes, row) for row in self.covariance]

    def at(self, noise: Sequence[Any]) -> list[Any]:
        """Turn standard normal ``noise`` into a draw, one covariate at a time given those before it."""
        state = self
        values = []
        for k, score in enumerate(noise):
            variance = abs(state.covariance[k][k]) + _JITTER
            values.append(state.mean[k] + variance**0.5 * score)
            state = state.updated(state.covariance[k], values[k] - state.mean[k], 1 / variance)
        return values

    def updated(self, covariances: Sequence[Any], residual: Any, precision: Any) -> "Latent":
        """Condition on a normal ``residual`` r that has the ``precision`` p, and the ``covariances`` c with x.

        The mean becomes μ + c p r, and the covariance Σ − c c' p. A precision of zero changes nothing.
        """
        size = len(covariances)
        mean = [self.mean[j] + covariances[j] * precision * residual for j in range(size)]
        covariance = [
            [self.covariance[j][k] - covariances[j] * covariances[k] * precision for k in range(size)]
            for j in range(size)
        ]
        return Latent(mean, covariance)

    def read(self, readings: Sequence[Any], errors: Sequence[Any], seen: Sequence[Any]) -> GivenReadings:
        """Condition on each of the ``readings`` in turn. Reading k is x_k plus an independent normal error.

        ``errors`` are the variances of those. ``seen`` is 1 where there is a reading, and 0 where there is none.
        """
        state = self
        means = []
        variances = []
        for k, (reading, error, present) in enumerate(zip(readings, errors, seen, strict=True)):
            means.append(state.mean[k])
            variances.append(state.covariance[k][k] + error)
            state = state.updated(state.covariance[k], reading - means[k], present / variances[k])
        return GivenReadings(latent=state, means=means, variances=variances)

    def read_correlated(
        self, readings: Sequence[Any], errors: Sequence[Sequence[Any]], seen: Sequence[Any]
    ) -> GivenReadings:
        """Do as `read` does, where the ``errors`` have a covariance matrix C, given by rows.

        The covariates and their readings are jointly normal, with the covariance [[Σ, Σ], [Σ, Σ + C]]. That is
        conditioned on each reading in turn.
        """
        size = len(readings)
        of_true = [[*row, *row] for row in self.covariance]
        of_readings = [
            [*row, *(entry + error for entry, error in zip(row, error_row, strict=True))]
            for row, error_row in zip(self.covariance, errors, strict=True)
        ]
        state = Latent([*self.mean, *self.mean], of_true + of_readings)
        means = []
        variances = []
        for k, (reading, present) in enumerate(zip(readings, seen, strict=True)):
            place = size + k
            means.append(state.mean[place])
            variances.append(state.covariance[place][place])
            state = state.updated(state.covariance[place], reading - means[k], present / variances[k])
        latent = Latent(state.mean[:size], [row[:size] for row in state.covariance[:size]])
        return GivenReadings(latent=latent, means=means, variances=variances)

    def given_outcome(self, slopes: Sequence[Any], residual: Any, precision: Any) -> "Latent":
        """Condition on the ``residual`` of an outcome that is slopes'x plus noise. ``precision`` is the residual's."""
        return self.updated(self._covariances_with(slopes), residual, precision)


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """Return the inner product. A row of a triangular matrix may stop at its diagonal."""
    terms = [a * b for a, b in zip(left, right, strict=False)]
    return sum(terms[1:], terms[0])
