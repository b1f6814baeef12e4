"""Area-level data, centred and scaled so that no estimator depends on the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayessae.bayes.priors import CoefficientPrior, PriorChoice
from bayessae.data.formula import refuse_singular
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import AreaRegression
from bayessae.numerics.links import IDENTITY, Link
from bayessae.observations.survey import Survey
from bayessae.results.parts import Regression


@dataclass(frozen=True)
class Scaled:
    """The transformed outcome is centre + unit × y. The user's coefficients are offset + to_terms @ those of x.

    ``scale`` is the residual SD of ordinary least squares, or the median sampling SD if that is larger. With several
    outcomes it is an array over the cells, as is ``centre``. ``y`` and ``variance`` are NaN where there is no sample.
    """

    labels: pd.Index  # of the rows
    terms: tuple[str, ...]
    design: Array
    direct: Array
    x: Array  # orthonormal over the sampled cells
    y: Array
    variance: Array
    centre: Any
    scale: Any
    offset: Array
    to_terms: Array
    link: Link = IDENTITY
    warnings: tuple[str, ...] = ()  # warnings for every fit of these data

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {} if self.link.name == "identity" else {"Scale": f"{self.link.name}, for the parameters and the checks"}

    @cached_property
    def sampled(self) -> Array:
        return ~np.isnan(self.y)

    def seen(self, values: Any) -> Any:
        """Pick the sampled cells from the last axis. One number serves them all."""
        return values[..., self.sampled] if np.ndim(values) and not self.sampled.all() else values

    def unscaled(self, values: Array) -> Array:
        """Take values of the sampled cells to the link's own scale."""
        return self.seen(self.centre) + self.seen(self.scale) * values

    @cached_property
    def precision(self) -> Array:
        """The inverse sampling variances, zero in unsampled areas."""
        return np.where(self.sampled, 1 / self.variance, 0)

    @cached_property
    def regression(self) -> AreaRegression:
        rows = self.sampled
        return AreaRegression(np.asfortranarray(self.x[rows]), self.y[rows], self.variance[rows])

    def without(self, kept: Array) -> AreaRegression:
        """Return the regression on the sampled areas among those ``kept``."""
        rows = kept & self.sampled
        refuse_singular(self.x[rows], self.labels[~kept])
        return AreaRegression(self.x[rows], self.y[rows], self.variance[rows])

    def with_prior(self, choice: PriorChoice) -> tuple["Scaled", CoefficientPrior]:
        """Resolve the coefficients' prior, and turn the basis so that it is independent across columns."""
        spread = max(1.0, np.sqrt(np.nanmean(self.y**2)))
        prior = choice.coefficients(self.offset, self.to_terms, spread, self.x[self.sampled])
        return replace(self, x=self.x @ prior.rotation, to_terms=self.to_terms @ prior.rotation), prior

    def fitted(self, mean: Array, variance: Array) -> Regression:
        """Describe the sampled areas for the checks, given each one's scaled regression mean and total variance."""
        return self.described(self.seen(self.y), self.seen(mean), self.seen(variance), self.seen(self.variance))

    def described(self, y: Array, mean: Array, total: Array, noise: Array) -> Regression:
        """Do the same from scaled arrays over the sampled cells. ``noise`` is the sampling variance in the total."""
        unit, design, terms = self.seen(self.scale), self.design[self.sampled], self.terms
        if len(terms) + 2 > len(design):  # So many terms would leave nothing to check.
            design, terms = np.ones((len(design), 1)), terms[:1]
        return Regression(self.unscaled(y), self.unscaled(mean), unit * np.sqrt(total), design, terms, unit**2 * noise)


def scale(survey: Survey, direct: Array, variance: Array, link: Link = IDENTITY) -> Scaled:
    """Scale ``direct`` and its sampling ``variance``, which may be transforms of the survey's."""
    basis, sampled, design = survey.basis, survey.sampled, survey.design
    x, count = basis(design.matrix), int(sampled.sum())
    centre, offset = 0.0, np.zeros(x.shape[1])
    if basis.constant is not None and np.allclose(design.matrix @ basis.constant, 1, rtol=1e-8, atol=0):
        centre = float(direct[sampled].mean())
        offset = centre * basis.constant
    y, used = direct - centre, x[sampled, :1] if survey.shortage else x[sampled]
    residuals = y[sampled] - used @ (y[sampled] @ used / count)
    unit = float(np.sqrt(max(residuals @ residuals / (count - used.shape[1]), np.median(variance[sampled]))))
    given = survey.table.frame.index, design.names, design.matrix, survey.direct
    return Scaled(
        *given, x, y / unit, variance / unit**2, centre, unit, offset, unit * basis.to_terms, link, survey.warnings
    )


def interleaved(parts: Sequence[Any], rows: int) -> Array:
    """Turn each outcome's number, or values by row, into values by cell."""
    return np.column_stack([np.broadcast_to(part, rows) for part in parts]).ravel()


def blocked(matrices: Sequence[Array]) -> Array:
    """Turn each outcome's design by row into one design by cell."""
    whole = linalg.block_diag(*matrices)
    return whole.reshape(len(matrices), -1, whole.shape[1]).swapaxes(0, 1).reshape(whole.shape)


def stacked(parts: Sequence[Scaled], names: Sequence[str], one_unit: bool) -> Scaled:
    """Join the data of the outcomes with these ``names``."""
    if len(parts) == 1:
        return parts[0]
    if one_unit:
        unit = float(np.sqrt(np.mean([part.scale**2 for part in parts])))
        ratios = [(part, part.scale / unit) for part in parts]
        parts = [
            replace(p, y=p.y * r, variance=p.variance * r**2, scale=unit, to_terms=p.to_terms / r) for p, r in ratios
        ]
    by_cell = ("direct", "y", "variance", "centre", "scale")
    joined: dict[str, Any] = {k: interleaved([getattr(part, k) for part in parts], len(parts[0].y)) for k in by_cell}
    return replace(
        parts[0],
        terms=tuple(f"{name}:{term}" for name, part in zip(names, parts, strict=True) for term in part.terms),
        design=blocked([part.design for part in parts]),
        x=blocked([part.x for part in parts]),
        offset=np.concatenate([part.offset for part in parts]),
        to_terms=linalg.block_diag(*(part.to_terms for part in parts)),
        warnings=tuple(dict.fromkeys(doubt for part in parts for doubt in part.warnings)),
        **joined,
    )
