"""The normal model that holds given the latent variables."""

from typing import NamedTuple

from bayessae.numerics.arrays import Array


class WorkingData(NamedTuple):
    """A row's log-likelihood in its predictor η is pull η − precision η² / 2. Both are shaped (rows, chains)."""

    precision: Array
    weighted_response: Array

    def around(self, offset: Array) -> "WorkingData":
        """Return the same for what is left of η beside this ``offset``."""
        return WorkingData(self.precision, self.weighted_response - self.precision * offset)
