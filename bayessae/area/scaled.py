"""Area-level data, centred and scaled so that no estimator depends on the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.area.survey import Survey
from bayessae.bayes.priors import CoefficientPrior, PriorChoice
from bayessae.data.formula import refuse_singular
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression
from bayessae.numerics.links import IDENTITY, Link
from bayessae.results.parts import Regression


@dataclass(frozen=True)
class Scaled:
    """The transformed outcome is centre + unit × y. The user's coefficients are offset + to_terms @ those of x.

    ``unit`` is the residual SD of ordinary least squares, or the median sampling SD if that is larger. ``y`` and
    ``variance`` are NaN in unsampled areas. The columns of ``x`` are orthonormal over the sampled ones.
    """

    survey: Survey
    x: Array
    y: Array
    variance: Array
    centre: float
    unit: float
    offset: Array
    to_terms: Array
    link: Link = IDENTITY
    doubts: tuple[str, ...] = ()  # warnings for every fit of these data

    @property
    def terms(self) -> tuple[str, ...]:
        return self.survey.design.names

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {} if self.link.name == "identity" else {"Scale": f"{self.link.name}, for the parameters and the checks"}

    @cached_property
    def sampled(self) -> Array:
        return ~np.isnan(self.y)

    @cached_property
    def precision(self) -> Array:
        """The inverse sampling variances, zero in unsampled areas."""
        return np.where(self.sampled, 1 / self.variance, 0)

    @cached_property
    def regression(self) -> AreaRegression:
        return AreaRegression(
            np.asfortranarray(self.x[self.sampled]), self.y[self.sampled], self.variance[self.sampled]
        )

    def without(self, kept: Array) -> AreaRegression:
        """Return the regression on the sampled areas among those ``kept``."""
        rows = kept & self.sampled
        refuse_singular(self.x[rows], self.survey.table.frame.index[~kept])
        return AreaRegression(self.x[rows], self.y[rows], self.variance[rows])

    def with_prior(self, choice: PriorChoice) -> tuple["Scaled", CoefficientPrior]:
        """Resolve the coefficients' prior, and turn the basis so that it is independent across columns."""
        prior = choice.coefficients(self.offset, self.to_terms, max(1.0, np.sqrt(np.nanmean(self.y**2))))
        return replace(self, x=self.x @ prior.rotation, to_terms=self.to_terms @ prior.rotation), prior

    def fitted(self, mean: Array, variance: Array, noise: Array | None = None) -> Regression:
        """Describe the sampled areas for the checks, given each one's scaled regression mean and total variance.

        ``noise`` is the sampling variance in that total, where it is not the data's own.
        """
        rows = self.sampled
        observed, fitted = self.centre + self.unit * self.y[rows], self.centre + self.unit * mean[rows]
        design, noise = (
            self.survey.design.matrix[rows],
            self.unit**2 * (self.variance if noise is None else noise)[rows],
        )
        return Regression(observed, fitted, self.unit * np.sqrt(variance[rows]), design, self.terms, noise)


def scale(survey: Survey, direct: Array, variance: Array) -> Scaled:
    """Scale ``direct`` and its sampling ``variance``, which may be transforms of the survey's."""
    basis, sampled = survey.basis, survey.sampled
    x, count = basis(survey.design.matrix), int(sampled.sum())
    centre, offset = 0.0, np.zeros(x.shape[1])
    if basis.constant is not None and np.allclose(survey.design.matrix @ basis.constant, 1, rtol=1e-8, atol=0):
        centre = float(direct[sampled].mean())
        offset = centre * basis.constant
    y = direct - centre
    residuals = y[sampled] - x[sampled] @ (y[sampled] @ x[sampled] / count)
    unit = float(np.sqrt(max(residuals @ residuals / (count - x.shape[1]), np.median(variance[sampled]))))
    return Scaled(
        survey, x, y / unit, variance / unit**2, centre, unit, offset, unit * basis.to_terms, doubts=survey.doubts
    )
