"""The regression that predicts some columns of the design from the others and the area."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import TINY, Array, group_sums
from bayessae.unit.classical.linear import quadratic_forms

_LEAST_AREAS = 3  # for a variance between areas. A judgement.
_RANK_TOLERANCE = 1e-10  # relative: a smaller eigenvalue of Z'CZ is rounding error
_SPAN_TOLERANCE = 1e-5  # in SDs of a predictor: a row that is this near the complete rows' span lies in it


class CensusRows(NamedTuple):
    """Some rows of a census."""

    design: Array  # (rows, terms), as the user wrote it
    areas: Array  # (rows,)
    counts: Array  # (rows,): the units for which each stands

    def area_means(self, values: Array, areas: int) -> Array:
        """Average ``values``, (rows, columns), over the units of each area. An area without any gets zeros."""
        sizes = np.maximum(np.bincount(self.areas, self.counts, areas), TINY)
        return group_sums(self.areas, values * self.counts[:, None], areas) / sizes[:, None]


class _Predictors(NamedTuple):
    """The map from a row of the design to z: a constant, and the columns that are not lost, standardised."""

    kept: Array  # (terms,): a mask
    centre: Array
    sd: Array

    def __call__(self, design: Array) -> Array:
        return np.column_stack([np.ones(len(design)), (design[:, self.kept] - self.centre) / self.sd])


@dataclass(frozen=True)
class ImputationRegression:
    """A nested error regression of the design's lost columns on the others, for one pattern of gaps.

    For unit j of area i, those columns are z_ij'B + u_i + e_ij. Only their part in the outcome matters, so the
    variances are those of u'β and e'β, for the outcome's slopes β on the lost columns.
    """

    names: list[str]  # of the covariates that are lacking
    predictors: _Predictors
    coefficients: Array  # B, (predictors, lost columns)
    span: Array  # (predictors, predictors): the projection on the span of the complete rows' z
    covariance: Array  # V = Var(B β), (predictors, predictors)
    predictor_means: Array  # z̄, (areas, predictors), over the complete units
    residual_means: Array  # r̄, (areas, lost columns), likewise
    within_variance: float  # σ_e² = Var e'β
    between_variance: float  # σ_u² = Var u'β
    shrinkage: Array  # γ, (areas,): u_i is predicted by γ_i r̄_i

    @classmethod
    def fit(cls, complete: CensusRows, lost: Array, slopes: Array, areas: int, names: list[str]) -> Self:
        """Estimate by moments from the ``complete`` rows. The mask ``lost`` and the ``slopes`` are shaped (terms,).

        B is the least-squares fit over the units, with the residuals r. Area i has N_i complete units, and m areas have
        any. With sums over those, and A = Σ z z',

            σ_e² = Σ ((r_ij − r̄_i)'β)² / (Σ N_i − m),
            σ_u² = max(Σ (r̄_i'β)² / (m − 1) − σ_e² mean(1 / N_i), 0),
            γ_i = N_i σ_u² / (N_i σ_u² + σ_e²),
            V = σ_e² A⁻¹ + σ_u² A⁻¹ (Σ N_i² z̄_i z̄_i') A⁻¹.
        """
        design = complete.design
        counts = complete.counts
        sizes = np.bincount(complete.areas, counts, areas)
        seen = sizes > 0
        if seen.sum() < _LEAST_AREAS or sizes.sum() <= seen.sum():
            raise InputError(
                f"Too few units of census have every covariate to impute {listing(map(repr, names))}: that needs three "
                "areas, some with several. Drop the covariate that is missing most."
            )
        sd = design[:, ~lost].std(axis=0)
        predictors = _Predictors(kept=~lost, centre=design[:, ~lost].mean(axis=0), sd=np.where(sd > 0, sd, 1))
        z = predictors(design)
        cross = (z.T * counts) @ z  # A
        inverse = np.linalg.pinv(cross, _RANK_TOLERANCE, hermitian=True)
        coefficients = inverse @ (z.T * counts) @ design[:, lost]
        residuals = design[:, lost] - z @ coefficients
        predictor_means = complete.area_means(z, areas)
        residual_means = complete.area_means(residuals, areas)

        within_squares = counts @ ((residuals - residual_means[complete.areas]) @ slopes[lost]) ** 2
        within = within_squares / (sizes.sum() - seen.sum())
        variance_of_means = ((residual_means @ slopes[lost]) ** 2).sum() / (seen.sum() - 1)
        between = max(variance_of_means - within * np.mean(1 / sizes[seen]), 0)
        predictor_sums = sizes[:, None] * predictor_means
        return cls(
            names=names,
            predictors=predictors,
            coefficients=coefficients,
            span=inverse @ cross,
            covariance=within * inverse + between * inverse @ predictor_sums.T @ predictor_sums @ inverse,
            predictor_means=predictor_means,
            residual_means=residual_means,
            within_variance=within,
            between_variance=between,
            shrinkage=sizes * between / (sizes * between + within + TINY),
        )

    def predict(self, design: Array, areas: Array) -> Array:
        """Return z'B + γ_i r̄_i for rows of the ``design`` that lie in these ``areas``: (rows, lost columns)."""
        z = self.predictors(design)
        if not np.allclose(z @ self.span, z, atol=_SPAN_TOLERANCE):
            raise InputError(
                f"The units that lack {listing(map(repr, self.names))} have a level or a value of another covariate "
                "that no complete unit of census has, so nothing predicts it. Merge that level with another, or drop a "
                "covariate."
            )
        area_effects = self.shrinkage[:, None] * self.residual_means
        return z @ self.coefficients + area_effects[areas]

    def shared_error_variance(self, lacking: CensusRows) -> Array:
        """Return the variance of the error that an area's predictions of the rows ``lacking`` share: (areas,).

        It is σ_u² (1 − γ_i) + d_i'V d_i, where d_i is those units' mean of z, less γ_i z̄_i. These are the terms g₁ and
        g₂ of Prasad and Rao, with the variance V of the least-squares fit.
        """
        means = lacking.area_means(self.predictors(lacking.design), len(self.shrinkage))
        contrast = means - self.shrinkage[:, None] * self.predictor_means
        from_area_effect = self.between_variance * (1 - self.shrinkage)
        from_coefficients = np.maximum(quadratic_forms(contrast, self.covariance), 0)
        return from_area_effect + from_coefficients
