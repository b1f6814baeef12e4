"""The normal model that holds given the latent variables."""

from typing import NamedTuple

from bayessae.numerics.arrays import Array


class WorkingData(NamedTuple):
    """Given the latent variables, a row's log-likelihood in its scaled predictor η is h η − W η² / 2.

    Attributes:
        precision: W, shaped (rows, chains). It includes the errors' variance.
        weighted_response: h, which is W times the working response. Shaped (rows, chains).
    """

    precision: Array
    weighted_response: Array

    def around(self, offset: Array) -> "WorkingData":
        """Return the same for η − ``offset``: h becomes h − W × offset."""
        return WorkingData(self.precision, self.weighted_response - self.precision * offset)
