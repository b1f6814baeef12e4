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
    """Make two chains of each chain's halves, so that a drift within a chain shows as a difference between chains."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Replace each of a quantity's S draws by Φ⁻¹((rank − 3/8) / (S + 1/4)). Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    changes = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) != 0
    first = _run_starts(changes)  # the first and last place of each sorted draw's ties, counted from zero
    last = size - 1 - _run_starts(changes[:, ::-1])[:, ::-1]
    ranks = np.arange(2 * size - 1) / 2 + 1  # every possible mean rank, indexed by first + last
    score_of_rank = special.ndtri((ranks - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, score_of_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _run_starts(changes: Array) -> Array:
    """Return where each place's run of equal values starts. ``changes`` (rows, places − 1) marks unequal neighbours."""
    starts_a_run = np.pad(changes, ((0, 0), (1, 0)))
    return np.maximum.accumulate(starts_a_run * np.arange(starts_a_run.shape[1]), axis=1)


def _r_hat(draws: Array) -> Array:
    """Return √(((N − 1) W / N + B) / W), for N draws a chain, the variance W within chains and B of their means."""
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _autocorrelations(draws: Array) -> Array:
    """Return ρ_t = 1 − (W − γ_t) / ((N − 1) W / N + B), shaped (quantities, lags).

    γ_t is the chains' mean autocovariance at lag t, by the FFT. N, W and B are as in `_r_hat`.
    """
    length = draws.shape[2]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded, axis=2)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, padded, axis=1)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + draws.mean(axis=2).var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1
    return correlation


def _effective_draws(draws: Array) -> Array:
    """Return S / τ for S draws in all, where τ = 2 Σ_k P_k − 1 and P_k = ρ_2k + ρ_2k+1.

    The sum stops before the first P_k that is not positive, and the P_k are made decreasing (Geyer, 1992). The next
    even autocorrelation is added if it is positive. The result is at most S log₁₀ S.
    """
    _, chains, length = draws.shape
    correlation = _autocorrelations(draws)
    count = (length - 1) // 2
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    positive = np.logical_and.accumulate(pairs > 0, axis=1)
    positive[:, -1] = False
    next_even = np.take_along_axis(even, positive.sum(axis=1)[:, None], axis=1)[:, 0]
    decreasing = np.minimum.accumulate(pairs, axis=1)
    tau = 2 * (decreasing * positive).sum(axis=1) - 1 + np.maximum(next_even, 0)
    size = chains * length
    return size / np.maximum(tau, 1 / np.log10(size))
