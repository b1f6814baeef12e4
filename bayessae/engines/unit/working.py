"""What prediction must know of a frequentist working model, beyond the design that it is fitted with."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import TINY, Array


@dataclass(frozen=True)
class LinkDisplacement:
    """The shift in the unseen units' covariates under false links.

    The sample has seen the outcomes' owners, and not the records' own units. So the records are taken out of the census
    at their own x, and every unseen unit of an area is shifted alike. The unseen units' mean x is then right, and a
    link function still sees their spread.

    Attributes:
        own_x: Each record's own covariates, shaped (records, terms).
        by_area: Σ (x_own − E x_owner) / U over the area's records, for U unseen units. Shaped (areas, terms).
    """

    own_x: Array
    by_area: Array


@dataclass(frozen=True)
class CalibrationResidual:
    """The error γ'(x − E(x | readings)) that calibrated covariates leave in each area's scaled predictor.

    It is the model's last effect: standard normal levels, one for each area, whose design holds the SDs.

    Attributes:
        sd: The error's SD, shaped (areas,).
        covariance: That of the two parts' errors, which come from the same true covariates. Shaped (areas,).
    """

    sd: Array
    covariance: Array

    def of_areas(self, random_effects: Array) -> Array:
        """Return the error, shaped (draws, areas), from draws of all the ``random_effects``."""
        return self.sd * random_effects[:, -len(self.sd) :]


def coupling(covariance: Array, errors: list[Array], variances: list[Array], prior_variances: list[Array]) -> Array:
    """Return what to add to the second of two parts' independent ``errors`` of the areas' effects.

    The effects have the prior variances T and this prior ``covariance``, and their errors e the variances V. An error
    holds the share V / T of its effect, so the errors' correlation is ρ = covariance √(V₁ V₂) / (T₁ T₂). The second
    error becomes ρ √(V₂ / V₁) e₁ + √(1 − ρ²) e₂. Each array broadcasts to (draws, areas).
    """
    first_sd = np.sqrt(np.maximum(variances[0], TINY))
    second_sd = np.sqrt(np.maximum(variances[1], TINY))
    prior_product = np.maximum(prior_variances[0] * prior_variances[1], TINY)
    correlation = np.clip(covariance * first_sd * second_sd / prior_product, -1, 1)
    return correlation * second_sd / first_sd * errors[0] + (np.sqrt(1 - correlation**2) - 1) * errors[1]
