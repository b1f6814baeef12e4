"""Importance sampling, quadrature and constrained sparse precisions, on problems with known answers."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from bayessae.numerics import sparse_cholesky
from bayessae.numerics.importance_sampling import RootTransform, Shortfall, importance_sample
from bayessae.numerics.unimodal_densities import Densities


@pytest.mark.parametrize("kind", [sparse_cholesky.Factors, sparse_cholesky.Inverses])
def test_constrained_precisions_match_dense_algebra(kind):
    rng, constraints = np.random.default_rng(0), np.repeat(np.eye(2), 10, axis=1)
    root = sparse.random_array((20, 20), density=0.1, rng=rng).toarray()
    matrix = root @ root.T + np.eye(20)
    pattern, inverse = sparse_cholesky.Pattern(*np.nonzero(matrix), 20), np.linalg.inv(matrix)
    factors = kind(pattern, matrix[pattern.rows, pattern.columns][None], sparse.csr_array(constraints))
    between = constraints @ inverse @ constraints.T
    covariance = inverse - inverse @ constraints.T @ np.linalg.solve(between, constraints @ inverse)
    assert factors.log_det[0] == pytest.approx(np.log(np.linalg.det(matrix) * np.linalg.det(between)))
    np.testing.assert_allclose(factors.solve(np.eye(20)[None])[0], covariance, atol=1e-12)
    np.testing.assert_allclose(factors.inverse()[0], covariance[pattern.rows, pattern.columns], atol=1e-12)
    draws = factors.solve(np.zeros((1, 20, 20_000)), rng)[0]
    np.testing.assert_allclose(np.cov(draws), covariance, atol=4.5 * np.sqrt(2 / 20_000))


def test_importance_sampler_finds_a_skewed_density_and_gives_up_on_an_improper_one():
    shapes, rng = np.array([1.5, 3, 20]), np.random.default_rng(0)
    sample = importance_sample(
        lambda u: (shapes * u - np.exp(u)).sum(axis=1), np.zeros(3), RootTransform(shapes < 5, shapes < 0), 1000, rng
    )
    np.testing.assert_array_less(abs(sample.weights @ np.exp(sample.points) - shapes), 3 * np.sqrt(shapes / 1000))
    improper = importance_sample(
        lambda u: np.abs(u).sum(axis=1), np.zeros(2), RootTransform(*np.zeros((2, 2), bool)), 200, rng
    )
    assert isinstance(improper, Shortfall)
    assert not improper.effective >= 200


def test_densities_are_found_from_a_poor_guess():
    shapes = np.array([1.0, 5, 1e4])
    found = Densities.of(lambda u: shapes * u - np.exp(u), np.zeros(3), np.ones(3), 25)
    np.testing.assert_allclose(found.log_total, special.gammaln(shapes), atol=1e-3)
    expected = np.log(stats.gamma(shapes[:, None]).ppf([0.025, 0.5, 0.975]))
    gaps = found.quantiles(special.ndtri([0.025, 0.5, 0.975])) - expected
    assert np.abs(gaps / found.moments[1][:, None]).max() < 0.02
