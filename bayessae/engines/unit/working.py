"""What prediction must know of a frequentist working model, beyond the design that it is fitted with."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Displaced:
    """Under false links the sample has seen the outcomes' owners, and not the records' own units.

    So the records are taken out of the census at their ``own_x``, and each of an area's U unseen units gains
    ``by_area`` = Σ (x_own − E x_owner) / U. Their mean x is then right, and a link function still sees their spread.
    """

    own_x: Array
    by_area: Array


@dataclass(frozen=True)
class Unread:
    """What calibrated covariates miss of the true ones: the model's last effect, whose design is each area's ``sd``.

    Two parts miss the same thing, so their areas' effects have a ``covariance``. Both are of the scaled predictors.
    """

    sd: Array
    covariance: Array

    def of_areas(self, units: Array) -> Array:
        """Return it for each area, from draws of all the sparse ``units``."""
        return self.sd * units[:, -len(self.sd) :]

    def coupling(self, errors: list[Array], variances: list[Array], priors: list[Array]) -> Array:
        """Return what to add to the second of two parts' independent ``errors`` of the areas' effects.

        A part's effect has the prior variance T, and its error the variance V. The error holds the share V / T of the
        effect, so the errors' correlation is ρ = covariance √(V₁ V₂) / (T₁ T₂). The second error becomes
        ρ √(V₂ / V₁) e₁ + √(1 − ρ²) e₂.
        """
        first_sd, second_sd = (np.sqrt(np.maximum(variance, 1e-300)) for variance in variances)
        correlation = self.covariance * first_sd * second_sd / np.maximum(priors[0] * priors[1], 1e-300)
        correlation = np.clip(correlation, -1, 1)
        return correlation * second_sd / first_sd * errors[0] + (np.sqrt(1 - correlation**2) - 1) * errors[1]
