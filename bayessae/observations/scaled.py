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

_CONSTANT_TOLERANCE = 1e-8  # of a combination of the terms that counts as a column of ones


@dataclass(frozen=True)
class Scaled:
    """The cells as the estimators see them. Each row of the table has one cell for each outcome.

    The transformed outcome is ``centre`` + ``scale`` × ``y``. For the coefficients β of ``x``, the user's are
    ``offset`` + ``to_terms`` @ β. ``scale`` is the residual SD of ordinary least squares, or the median sampling SD if
    that is larger. ``direct``, ``y`` and ``variance`` are NaN where there is no sample.
    """

    labels: pd.Index  # of the rows
    terms: tuple[str, ...]
    design: Array  # the formula's own matrix, (cells, terms)
    direct: Array  # the direct estimates before any transform, (cells,)
    x: Array  # the design in a basis with X'X = m I over the m sampled cells, (cells, terms)
    y: Array  # (cells,)
    variance: Array  # the sampling variance D of y, (cells,)
    centre: Any  # a number, or with several outcomes (cells,)
    scale: Any  # likewise
    offset: Array  # (terms,)
    to_terms: Array  # (terms, terms)
    link: Link = IDENTITY  # the transform
    warnings: tuple[str, ...] = ()  # for every fit of these data

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {} if self.link.name == "identity" else {"Scale": f"{self.link.name}, for the parameters and the checks"}

    @cached_property
    def sampled(self) -> Array:
        return ~np.isnan(self.y)

    def of_sampled(self, values: Any) -> Any:
        """Pick the sampled cells from the last axis. One number serves them all."""
        if np.ndim(values) == 0 or self.sampled.all():
            return values
        return values[..., self.sampled]

    def unscaled(self, values: Array) -> Array:
        """Take ``values``, shaped (..., sampled cells), to the link's own scale."""
        return self.of_sampled(self.centre) + self.of_sampled(self.scale) * values

    @cached_property
    def precision(self) -> Array:
        """1 / D, shaped (cells,), and zero without a sample."""
        return np.where(self.sampled, 1 / self.variance, 0)

    @cached_property
    def regression(self) -> AreaRegression:
        """The Fay-Herriot regression on the sampled cells."""
        rows = self.sampled
        return AreaRegression(x=np.asfortranarray(self.x[rows]), y=self.y[rows], sampling_variance=self.variance[rows])

    def regression_on(self, kept: Array) -> AreaRegression:
        """Return that on the sampled areas among those ``kept``. Refuse if they cannot determine the coefficients."""
        rows = kept & self.sampled
        refuse_singular(self.x[rows], self.labels[~kept])
        return AreaRegression(x=self.x[rows], y=self.y[rows], sampling_variance=self.variance[rows])

    def with_prior(self, choice: PriorChoice) -> tuple["Scaled", CoefficientPrior]:
        """Resolve the coefficients' prior, and rotate the basis so that the prior is independent across its columns."""
        root_mean_square = np.sqrt(np.nanmean(self.y**2))
        prior = choice.coefficients(self.offset, self.to_terms, max(1.0, root_mean_square), self.x[self.sampled])
        return replace(self, x=self.x @ prior.rotation, to_terms=self.to_terms @ prior.rotation), prior

    def fitted(self, mean: Array, variance: Array) -> Regression:
        """Describe the sampled areas for the checks, given that y ~ N(``mean``, ``variance``), both shaped (cells,)."""
        return self.for_checks(
            self.of_sampled(self.y), self.of_sampled(mean), self.of_sampled(variance), self.of_sampled(self.variance)
        )

    def for_checks(self, y: Array, mean: Array, total: Array, noise: Array) -> Regression:
        """Describe y ~ N(``mean``, ``total``) for the checks, from scaled arrays shaped (sampled cells,).

        ``noise`` is the part of the total variance that is sampling error.
        """
        scale = self.of_sampled(self.scale)
        design = self.design[self.sampled]
        terms = self.terms
        if len(terms) + 2 > len(design):  # So many terms would leave nothing to check.
            design = np.ones((len(design), 1))
            terms = terms[:1]
        return Regression(
            observed=self.unscaled(y),
            fitted=self.unscaled(mean),
            sd=scale * np.sqrt(total),
            design=design,
            terms=terms,
            sampling_variance=scale**2 * noise,
        )


def scaled_cells(survey: Survey, direct: Array, variance: Array, link: Link = IDENTITY) -> Scaled:
    """Centre and scale ``direct`` and its sampling ``variance``, (rows,), which are on the scale of the ``link``.

    They are centred only if the terms span a constant, which can take up the shift.
    """
    basis = survey.basis
    sampled = survey.sampled
    design = survey.design
    x = basis(design.matrix)
    centre = 0.0
    offset = np.zeros(x.shape[1])
    if basis.constant is not None and np.allclose(design.matrix @ basis.constant, 1, rtol=_CONSTANT_TOLERANCE, atol=0):
        centre = float(direct[sampled].mean())
        offset = centre * basis.constant
    centred = direct - centre

    # Where the terms are too many to leave residuals, the intercept alone is fitted.
    regressors = x[sampled, :1] if survey.shortage else x[sampled]
    mean_square = _residual_mean_square(regressors, centred[sampled])
    scale = float(np.sqrt(max(mean_square, np.median(variance[sampled]))))
    return Scaled(
        labels=survey.table.frame.index,
        terms=design.names,
        design=design.matrix,
        direct=survey.direct,
        x=x,
        y=centred / scale,
        variance=variance / scale**2,
        centre=centre,
        scale=scale,
        offset=offset,
        to_terms=scale * basis.to_terms,
        link=link,
        warnings=survey.warnings,
    )


def _residual_mean_square(x: Array, y: Array) -> float:
    """Return Σ r² / (m − p) from ordinary least squares. As X'X = m I, the coefficients are X'y / m."""
    rows, terms = x.shape
    residuals = y - x @ (y @ x / rows)
    return residuals @ residuals / (rows - terms)


def interleaved(by_outcome: Sequence[Any], rows: int) -> Array:
    """Turn each outcome's number, or values by row, into values by cell, shaped (rows × outcomes,)."""
    return np.column_stack([np.broadcast_to(values, rows) for values in by_outcome]).ravel()


def blocked(by_outcome: Sequence[Array]) -> Array:
    """Turn each outcome's design, (rows, its terms), into one design by cell, (rows × outcomes, all the terms)."""
    outcome_after_outcome = linalg.block_diag(*by_outcome)
    cells, terms = outcome_after_outcome.shape
    return outcome_after_outcome.reshape(len(by_outcome), -1, terms).swapaxes(0, 1).reshape(cells, terms)


def stacked(parts: Sequence[Scaled], names: Sequence[str], common_scale: bool) -> Scaled:
    """Join the cells of the outcomes with these ``names``. A ``common_scale`` is the root mean square of theirs."""
    if len(parts) == 1:
        return parts[0]
    if common_scale:
        scale = float(np.sqrt(np.mean([part.scale**2 for part in parts])))
        parts = [_with_scale(part, scale) for part in parts]
    rows = len(parts[0].y)
    return replace(
        parts[0],
        terms=tuple(f"{name}:{term}" for name, part in zip(names, parts, strict=True) for term in part.terms),
        design=blocked([part.design for part in parts]),
        direct=interleaved([part.direct for part in parts], rows),
        x=blocked([part.x for part in parts]),
        y=interleaved([part.y for part in parts], rows),
        variance=interleaved([part.variance for part in parts], rows),
        centre=interleaved([part.centre for part in parts], rows),
        scale=interleaved([part.scale for part in parts], rows),
        offset=np.concatenate([part.offset for part in parts]),
        to_terms=linalg.block_diag(*(part.to_terms for part in parts)),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )


def _with_scale(cells: Scaled, scale: float) -> Scaled:
    """Return the same data, divided by another ``scale``."""
    ratio = cells.scale / scale
    return replace(
        cells, y=cells.y * ratio, variance=cells.variance * ratio**2, scale=scale, to_terms=cells.to_terms / ratio
    )
