"""Many densities of one variable at once, each on a grid around its peak: totals, moments and quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array, blocks


@cache
def _rule(count: int) -> tuple[Array, Array, Array]:
    """Return nodes that thin out towards ±12, the logs of their widths, and the edges between them."""
    t, step = np.linspace(-1, 1, count, retstep=True)
    reach = min(2.5, count / 6.5)
    t, step = reach * t, reach * step
    return 2 * np.sinh(t), np.log(2 * step * np.cosh(t)), 2 * np.sinh(t[1:] - step / 2)


def _scores(weights: Array) -> Array:
    """Return the normal score of the mass below each edge. Second differences make the sums of the fourth order."""
    cells = weights.copy()
    cells[1:-1] += np.diff(weights, 2, axis=0) / 24
    below, above = np.cumsum(cells[:-1], axis=0), np.cumsum(cells[:0:-1], axis=0)[::-1]
    return np.copysign(special.ndtri(np.maximum(np.minimum(below, above), 1e-300)), below - above)


@dataclass(frozen=True)
class Densities:
    """``weights``, shaped (nodes, ...), add up to one. ``log_total`` is the log of each integral."""

    centre: Array
    scale: Array
    weights: Array
    log_total: Array

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], centre: Array, scale: Array, count: int = 21) -> "Densities":
        """Start from a guess of each peak and its width, and move the grids of those that prove wrong."""
        nodes, widths, _ = (part.reshape(-1, *[1] * centre.ndim) for part in _rule(count))
        for _ in range(12):
            terms = np.empty((count, *centre.shape))
            for k in blocks(count, 16 * centre.size):  # Small arrays stay in the processor's cache.
                terms[k] = log_density(centre + scale * nodes[k]) + widths[k]
            terms -= (top := terms.max(axis=0))
            terms /= (total := np.exp(terms, out=terms).sum(axis=0))
            found = cls(centre, scale, terms, top + np.log(total * scale))
            mean, sd = found._standard
            if not (wrong := (np.abs(mean) > 1.5) | (sd < 0.4) | (sd > 2.5)).any():
                break
            sd = np.where(np.abs(mean) > 0.8 * nodes[-1], 3, np.maximum(sd, 0.3))
            centre, scale = centre + scale * mean * wrong, scale * np.where(wrong, sd, 1)
        return found

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        nodes = _rule(len(self.weights))[0]
        mean, square = np.tensordot([nodes, nodes**2], self.weights, 1)
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    @property
    def moments(self) -> tuple[Array, Array]:
        """Means and SDs."""
        return self.centre + self.scale * self._standard[0], self.scale * self._standard[1]

    @property
    def nodes(self) -> Array:
        return self.centre + self.scale * _rule(len(self.weights))[0].reshape(-1, *[1] * self.centre.ndim)

    @cached_property
    def _table(self) -> Array:
        """The edges' scores, calibrated on a normal density, so that one is mapped exactly."""
        nodes, widths, edges = _rule(len(self.weights))
        normal = _scores(special.softmax(widths - nodes**2 / 2))
        table = np.interp(_scores(self.weights), [-99, *normal, 99], [-99, *edges, 99])
        return np.maximum.accumulate(table, axis=0)

    def quantiles(self, scores: Array) -> Array:
        """Return the values at these normal ``scores``, which have one more axis than the densities, at the end."""
        table, edges, size = self._table, _rule(len(self.weights))[2], self._table[0].size
        below = np.zeros(np.broadcast_shapes(scores.shape, (*table.shape[1:], 1)), np.uint8)
        for edge in table[1:-1]:
            below += scores > edge[..., None]
        places = below.astype(np.intp) * size + np.arange(size).reshape(*table.shape[1:], 1)
        low, high = table.ravel()[places], table.ravel()[places + size]
        share = np.clip((scores - low) / np.maximum(high - low, 1e-9), -1, 2)
        return self.centre[..., None] + self.scale[..., None] * (edges[below] + np.diff(edges)[below] * share)
