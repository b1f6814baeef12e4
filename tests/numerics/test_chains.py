"""The chains' diagnostics against ArviZ, and Pólya-Gamma draws against their distribution."""

import numpy as np
import pytest
from scipy import signal

from bayessae.numerics.chain_diagnostics import r_hat_and_effective_draws
from bayessae.numerics.polya_gamma import polya_gamma

DRAWS = 200_000
#: By shape. One gamma variable stands for the tail of the series, which moves the Laplace transform by up to this much.
TAIL_ERROR = {0.3: 0.007, 1.0: 0.0006, 25.0: 0.0}


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 20)])
def test_diagnostics_are_those_of_arviz(chains, length):
    from arviz_stats.base import array_stats

    noise = np.random.default_rng(length).normal(size=(chains, length))
    number = np.arange(chains)[:, None]
    slow = signal.lfilter([1], [1, -0.9], noise)
    draws = np.array(
        [
            noise,
            slow,
            signal.lfilter([1], [1, 0.7], noise),  # antithetic
            noise + number,  # The chains' means differ.
            noise * 3.0**number,  # Only their spreads do.
            np.exp(3 * slow),
            slow.round(),  # ties
            1.0 * (noise > 1),
            np.repeat(noise, 4, axis=1)[:, :length],  # rejected moves
        ]
    )
    r_hat, effective = r_hat_and_effective_draws(draws)
    np.testing.assert_allclose(r_hat, array_stats.rhat(draws, method="rank"), rtol=1e-9)
    np.testing.assert_allclose(effective, array_stats.ess(draws, method="bulk"), rtol=1e-9)


@pytest.mark.parametrize("tilt", [0.0, 1.0, -4.0, 15.0])
@pytest.mark.parametrize("shape", TAIL_ERROR)
def test_polya_gamma_has_its_moments_and_laplace_transform(shape, tilt):
    """E exp(−t ω) = (cosh(c/2) / cosh √(c²/4 + t/2))^b (Polson, Scott and Windle, 2013)."""

    def laplace_transform(t):
        return (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape

    draws = polya_gamma(np.full(DRAWS, shape), np.full(DRAWS, tilt), np.random.default_rng(1))
    mean = shape / 4 if tilt == 0 else shape * np.tanh(tilt / 2) / (2 * tilt)
    variance = shape / 24 if tilt == 0 else shape * (np.sinh(tilt) - tilt) / (4 * tilt**3 * np.cosh(tilt / 2) ** 2)
    for values, expected in [(draws, mean), ((draws - mean) ** 2, variance)]:
        assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(DRAWS))
    for t in np.array([0.5, 2, 5]) / mean:
        values = np.exp(-t * draws)
        tolerance = 4 * values.std() / np.sqrt(DRAWS) + TAIL_ERROR[shape]
        assert values.mean() == pytest.approx(laplace_transform(t), abs=tolerance)


def test_polya_gamma_of_no_trials_is_zero():
    assert polya_gamma(np.zeros(2), np.array([0.0, 3.0]), np.random.default_rng(1)).tolist() == [0, 0]
