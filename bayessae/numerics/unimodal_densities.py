"""Many densities of one variable at once, each on a grid around its mode: integrals, moments and quantiles.

A density's grid is centre + scale × s, with the *standard* nodes s = 2 sinh(t) at evenly spaced t. Its integrals are by
the trapezoid rule in t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array, blocks

# These are all judgements.
_MOST_REACH = 2.5  # in t, which puts the last nodes at ±12
_NODES_PER_REACH = 6.5  # A rule of fewer nodes reaches less far.
_MOST_GRIDS = 12
_MOST_OFFSET = 1.5  # A grid fits if the standard mean is no further from zero,
_SD_RANGE = (0.4, 2.5)  # and the standard SD is in this range.
_AT_EDGE = 0.8  # A mean beyond this share of the last node says that the mass lies outside the grid,
_WIDENING = 3  # whose scale then grows by this factor.
_MOST_NARROWING = 0.3  # the least factor on a grid's scale, in one move
_FAR_SCORE = 99  # beyond any normal score, to close the ends of a table


class _SinhRule(NamedTuple):
    """The standard nodes, and the cells that they stand for."""

    nodes: Array  # (count,)
    log_widths: Array  # log(ds/dt × the step in t), (count,)
    edges: Array  # between neighbouring cells, (count − 1,)


@cache
def _rule(count: int) -> _SinhRule:
    """Return ``count`` nodes that thin out in the tails."""
    reach = min(_MOST_REACH, count / _NODES_PER_REACH)
    t, step = np.linspace(-1, 1, count, retstep=True)
    t = reach * t
    step = reach * step
    return _SinhRule(
        nodes=2 * np.sinh(t), log_widths=np.log(2 * step * np.cosh(t)), edges=2 * np.sinh(t[1:] - step / 2)
    )


def _down_first_axis(values: Array, like: Array) -> Array:
    """Reshape a vector to broadcast against ``like``, along a new first axis."""
    return values.reshape(-1, *[1] * like.ndim)


def _edge_scores(weights: Array) -> Array:
    """Return Φ⁻¹ of the mass below each edge, shaped (nodes − 1, ...).

    A cell's mass is its weight plus 1/24 of the weights' second difference, which makes the sums of the fourth order.
    The score comes from the nearer tail, for precision.
    """
    cells = weights.copy()
    cells[1:-1] += np.diff(weights, 2, axis=0) / 24
    below = np.cumsum(cells[:-1], axis=0)
    above = np.cumsum(cells[:0:-1], axis=0)[::-1]
    nearer_tail = np.maximum(np.minimum(below, above), TINY)
    return np.copysign(special.ndtri(nearer_tail), below - above)


@dataclass(frozen=True)
class Densities:
    """An array of densities of any shape (...), each tabulated on its own grid."""

    centre: Array  # (...)
    scale: Array  # (...)
    weights: Array  # (nodes, ...); each density's add up to one
    log_total: Array  # the log of each density's integral, (...)

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], centre: Array, scale: Array, count: int = 21) -> "Densities":
        """Tabulate on ``count`` nodes from a guess of each mode and SD, and move the grids of those that prove wrong.

        ``log_density`` maps values shaped (some nodes, ...) to their unnormalised log densities.
        """
        last_node = _rule(count).nodes[-1]
        least_sd, most_sd = _SD_RANGE
        for _ in range(_MOST_GRIDS):
            found = cls._on_grid(log_density, centre, scale, count)
            mean, sd = found._standard_moments
            wrong = (np.abs(mean) > _MOST_OFFSET) | (sd < least_sd) | (sd > most_sd)
            if not wrong.any():
                break
            factor = np.where(np.abs(mean) > _AT_EDGE * last_node, _WIDENING, np.maximum(sd, _MOST_NARROWING))
            centre = centre + scale * mean * wrong
            scale = scale * np.where(wrong, factor, 1)
        return found

    @classmethod
    def _on_grid(cls, log_density: Callable[[Array], Array], centre: Array, scale: Array, count: int) -> "Densities":
        """Tabulate on the grids as they are given."""
        rule = _rule(count)
        nodes = _down_first_axis(rule.nodes, centre)
        log_widths = _down_first_axis(rule.log_widths, centre)
        terms = np.empty((count, *centre.shape))
        for block in blocks(count, 16 * centre.size):  # Small arrays stay in the processor's cache.
            terms[block] = log_density(centre + scale * nodes[block]) + log_widths[block]

        # A softmax down the nodes, in place.
        largest = terms.max(axis=0)
        terms -= largest
        np.exp(terms, out=terms)
        total = terms.sum(axis=0)
        terms /= total
        return cls(centre=centre, scale=scale, weights=terms, log_total=largest + np.log(total * scale))

    @property
    def _standard_rule(self) -> _SinhRule:
        return _rule(len(self.weights))

    @cached_property
    def _standard_moments(self) -> tuple[Array, Array]:
        """The mean and SD of (value − centre) / scale."""
        nodes = self._standard_rule.nodes
        mean, mean_square = np.tensordot([nodes, nodes**2], self.weights, 1)
        return mean, np.sqrt(np.maximum(mean_square - mean**2, 0))

    @property
    def moments(self) -> tuple[Array, Array]:
        """Each density's mean and SD."""
        mean, sd = self._standard_moments
        return self.centre + self.scale * mean, self.scale * sd

    @property
    def nodes(self) -> Array:
        """The values that have the ``weights``, shaped (nodes, ...)."""
        return self.centre + self.scale * _down_first_axis(self._standard_rule.nodes, self.centre)

    @cached_property
    def _scores(self) -> Array:
        """The normal score of each edge, shaped (nodes − 1, ...).

        For a standard normal density it should be the edge itself. The map that makes it so is applied to all.
        """
        rule = self._standard_rule
        of_normal = _edge_scores(special.softmax(rule.log_widths - rule.nodes**2 / 2))
        calibrated = np.interp(
            _edge_scores(self.weights), [-_FAR_SCORE, *of_normal, _FAR_SCORE], [-_FAR_SCORE, *rule.edges, _FAR_SCORE]
        )
        return np.maximum.accumulate(calibrated, axis=0)

    def quantiles(self, scores: Array) -> Array:
        """Return each density's quantiles at Φ(``scores``). Both are shaped (..., scores).

        The value is linear in the score between edges. Beyond the last, it goes on for at most one more cell.
        """
        table = self._scores
        edges = self._standard_rule.edges
        shape = table.shape[1:]
        count = table[0].size  # of the densities

        lower_edge = np.zeros(np.broadcast_shapes(scores.shape, (*shape, 1)), np.uint8)
        for edge_score in table[1:-1]:
            lower_edge += scores > edge_score[..., None]
        places = lower_edge.astype(np.intp) * count + np.arange(count).reshape(*shape, 1)  # in the flattened table
        lower_score = table.ravel()[places]
        upper_score = table.ravel()[places + count]
        share = np.clip((scores - lower_score) / np.maximum(upper_score - lower_score, 1e-9), -1, 2)
        standard = edges[lower_edge] + np.diff(edges)[lower_edge] * share
        return self.centre[..., None] + self.scale[..., None] * standard
