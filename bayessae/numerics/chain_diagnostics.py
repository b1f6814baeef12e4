"""Rank-normalised R-hat and bulk effective sample size (Vehtari and others, 2021).

These are ArviZ's numbers. Importing ArviZ would take as long as a small Gibbs run, so they are worked out here.
Arrays of draws are shaped (quantities, chains, draws).
"""

import numpy as np
from scipy import fft, special

from bayessae.numerics.arrays import Array


def r_hat_and_effective_draws(draws: Array) -> tuple[Array, Array]:
    """Return each quantity's R-hat, the larger of those for its ranks and its folded ranks, and its bulk ESS."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmax(_r_hat(scores), _r_hat(folded)), _effective_draws(scores)


def _split(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Replace each of a quantity's S draws by Φ⁻¹((rank − 3/8) / (S + 1/4)). Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    changes = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) != 0
    places = np.arange(size)
    first = np.maximum.accumulate(np.pad(changes, ((0, 0), (1, 0))) * places, axis=1)
    last = size - 1 - np.maximum.accumulate(np.pad(changes[:, ::-1], ((0, 0), (1, 0))) * places, axis=1)[:, ::-1]
    by_twice_the_place = special.ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_the_place[first + last], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    """Return √(((N − 1) W / N + B) / W), for N draws a chain, the variance W within chains and B of their means."""
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _effective_draws(draws: Array) -> Array:
    """Return S / τ. The sums of pairs of autocorrelations in τ are kept positive and decreasing (Geyer, 1992)."""
    _, chains, length = draws.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded, axis=2)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, padded, axis=1)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + draws.mean(axis=2).var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1

    count = (length - 1) // 2
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    positive[:, -1] = False
    next_even = np.take_along_axis(even, positive.sum(axis=1)[:, None], axis=1)[:, 0]
    tau = 2 * (np.minimum.accumulate(pairs, axis=1) * positive).sum(axis=1) - 1 + np.maximum(next_even, 0)
    size = chains * length
    return size / np.maximum(tau, 1 / np.log10(size))
