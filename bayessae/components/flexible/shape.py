"""A unit's error is its scale times a mixture of three normals. This updates both, for all chains at once.

Arrays over the units or areas have the chains last. Those over the components have them first.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayessae.components.flexible.functions import TRENDS
from bayessae.components.steps import Setting
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import accepted, walked
from bayessae.numerics.mixed_sums import gathering

SHARES = np.array([4.0, 4.0, 1.0])  # of a Dirichlet prior
VARIANCES, VARIANCE_SHAPE = np.array([0.5, 1.0, 2.5]), 3.0  # the prior means of inverse gammas
MEAN_SD = 0.5 * np.sqrt(VARIANCES)
LIKENESS_PRIOR = (np.log(10), 0.7)  # a lognormal for the concentration of the areas' shares of the third normal

_START_VARIANCE = 0.7
LINK_SD = 0.3  # of the slope of an area's log scale on its effect
SPREAD_PRIOR, TREND_SD = (1.5, 10.0), 0.2  # a gamma for the SD of the areas' log scales, and a normal for the trends


def _scaled(stats: tuple[Array, Array, Array], change: Array) -> tuple[Array, Array]:
    """Return the log-likelihood of a ``change`` in some groups' log scales, and its slope."""
    (count, squares, products), shrink = stats, np.exp(-change)
    squares, products = squares * shrink**2, products * shrink
    return products - squares / 2 - count * change, squares - products - count


def _spread_prior(spread: Array) -> Array:
    """Return the log density of the logarithm."""
    return SPREAD_PRIOR[0] * np.log(spread) - SPREAD_PRIOR[1] * spread


class Shape:
    def __init__(self, area: Array, step: Array, areas: int, setting: Setting) -> None:
        weight, chains, variance = setting.record_power, setting.chains, _START_VARIANCE
        self.area, self.step = area, step
        self.weight, self.prior = weight[:, None], setting.unit_prior
        self.by_area, self.by_step = gathering(area, areas, weight), gathering(step, len(TRENDS), weight)
        self.area_count, self.step_count = (sums.sum(axis=1)[:, None] for sums in (self.by_area, self.by_step))
        self.basis, self.chains = np.column_stack([np.ones(len(TRENDS)), TRENDS]), np.arange(chains)
        self.trend_precision = np.append(0, np.full(TRENDS.shape[1], TREND_SD**-2))[:, None]
        self.share, self.variance = (np.tile(own[:, None], chains) for own in (SHARES / SHARES.sum(), VARIANCES))
        self.raw_mean, self.spread = np.zeros((3, chains)), np.full(chains, 0.15)
        self.areas, self.trend = np.zeros((areas, chains)), np.zeros((self.basis.shape[1], chains))
        self.trend[0], self.likeness = np.log(variance) / 2, np.full(chains, LIKENESS_PRIOR[0])
        self.link = np.zeros(chains)
        self.area_shares = np.repeat(self.share[..., None], areas, axis=2)  # with the areas last
        self._places = (self.chains * areas)[:, None] + area
        self._base = 1 / np.sqrt(setting.record_size)[:, None]
        self.scale = self._base * np.exp(self.trend[0])

    @property
    def mean(self) -> Array:
        return self.raw_mean - (self.share * self.raw_mean).sum(axis=0)

    @property
    def total(self) -> Array:
        """The mixture's variance."""
        return (self.share * (self.variance + self.mean**2)).sum(axis=0)

    def _log_prior(self, level: Array | None = None) -> Array:
        """That of the unit variance, which the mixture and the scales' ``level`` make together."""
        return self.prior(2 * (self.trend[0] if level is None else level) + np.log(self.total))[1]

    def update(self, errors: Array, kind: Array, effects: Array, rng: np.random.Generator, warming: bool) -> None:
        """``errors`` and each one's ``kind`` have the chains first."""
        own = errors / self.scale.T
        u = np.ascontiguousarray(own.T)
        self._update_mixture(own, kind, rng)
        kind = np.ascontiguousarray(kind.T) * len(self.chains) + self.chains
        mean, precision = self.mean.ravel().take(kind), (1 / self.variance).ravel().take(kind)
        products = u * precision
        squares, products = products * u, products * mean
        shrink = np.exp(
            -self._update_areas((self.area_count, self.by_area @ squares, self.by_area @ products), effects, rng)
        )
        shrink = shrink.take(self.area, axis=0)
        self._update_trend(
            (self.step_count, self.by_step @ (squares * shrink**2), self.by_step @ (products * shrink)), rng, warming
        )
        by_step = np.exp(self.basis @ self.trend).take(self.step, axis=0)
        self.scale = self._base * by_step * np.exp(self.areas).take(self.area, axis=0)

    def settle(self, errors: Array) -> None:
        """Fit the mixture to a histogram of the errors by EM, whose many small steps the sampler would take slowly."""
        counts, edges = np.histogram(errors / self.scale, 200, weights=np.broadcast_to(self.weight, errors.shape))
        u, counts = (edges[1:] + edges[:-1]) / 2, counts / len(self.chains)
        share, mean, variance = (own.mean(axis=1, keepdims=True) for own in (self.share, self.mean, self.variance))
        for _ in range(150):
            own = share / np.sqrt(variance) * np.exp(-((u - mean) ** 2) / (2 * variance)) + 1e-300
            own *= counts / own.sum(axis=0)
            count = own.sum(axis=1, keepdims=True)
            share, mean = count + SHARES[:, None], own @ u[:, None] / (count + variance / MEAN_SD[:, None] ** 2)
            squares = (own * (u - mean) ** 2).sum(axis=1, keepdims=True)
            variance = (2 * (VARIANCE_SHAPE - 1) * VARIANCES[:, None] + squares) / (2 * VARIANCE_SHAPE - 2 + count)
        self.share[:], self.raw_mean[:], self.variance[:] = share / share.sum(), mean, variance
        self.area_shares[:] = self.share[..., None]

    def _update_mixture(self, u: Array, kind: Array, rng: np.random.Generator) -> None:
        places, weighted = (kind * self.area_shares[0].size + self._places).ravel(), self.weight.T * u
        by_area, total, squares = (
            np.bincount(places, own.ravel(), self.area_shares.size).reshape(self.area_shares.shape)
            for own in (np.broadcast_to(self.weight.T, u.shape), weighted, weighted * u)
        )
        count, total, squares = by_area.sum(axis=2), total.sum(axis=2), squares.sum(axis=2)

        def gaps() -> Array:
            return squares - 2 * self.mean * total + count * self.mean**2

        def propose(name: str, value: Array, fit: Callable[[], Array | float]) -> None:
            before, old = self._log_prior() + fit(), getattr(self, name)
            setattr(self, name, value)
            setattr(self, name, np.where(accepted(self._log_prior() + fit() - before, rng), value, old))

        rate = (VARIANCE_SHAPE - 1) * VARIANCES[:, None] + gaps() / 2
        propose("variance", rate / rng.gamma(VARIANCE_SHAPE + count / 2), lambda: 0.0)
        centring = np.eye(3) - self.share.T[:, None]
        precision = centring.mT * (count / self.variance).T[:, None] @ centring + np.diag(MEAN_SD**-2)
        pull = centring.mT @ (total / self.variance).T[..., None]
        pull += np.linalg.cholesky(precision) @ rng.standard_normal(pull.shape)
        propose("raw_mean", np.linalg.solve(precision, pull)[..., 0].T, lambda: 0.0)

        wide = np.array([by_area[0] + by_area[1], by_area[2]])

        def two(likeness: Array) -> Array:
            return (np.exp(likeness) * np.array([1 - self.share[2], self.share[2]]))[..., None]

        def counted(likeness: Array) -> Array:
            """Return the log probability of the areas' counts of the third, with their shares integrated out."""
            return (special.betaln(*(two(likeness) + wide)) - special.betaln(*two(likeness))).sum(axis=1)

        def with_shares(third: Array, first: Array) -> Array:
            return np.array([(1 - third) * first, (1 - third) * (1 - first), third])

        strength = np.exp(self.likeness)[:, None]
        effective = (0.7 * wide * (1 + strength) / (1 + strength + wide.sum(axis=0))).sum(axis=2)
        third = rng.beta(SHARES[2] + effective[1], SHARES[:2].sum() + effective[0])

        def fit() -> Array:
            proposal = effective[1] * np.log(self.share[2]) + effective[0] * np.log1p(-self.share[2])
            return counted(self.likeness) - proposal - (gaps() / self.variance).sum(axis=0) / 2

        propose("share", with_shares(third, rng.beta(*(SHARES[:2, None] + count[:2]))), fit)
        centre, sd = LIKENESS_PRIOR
        self.likeness = walked(lambda log: counted(log) - ((log - centre) / sd) ** 2 / 2, self.likeness, 0.7, rng)
        third = np.clip(rng.beta(*(two(self.likeness) + wide)[::-1]), 1e-12, 1 - 1e-12)
        self.area_shares = with_shares(third, (self.share[0] / (1 - self.share[2]))[:, None])

    def _update_areas(self, stats: tuple[Array, Array, Array], effects: Array, rng: np.random.Generator) -> Array:
        """Return the changes in the areas' log scales. Each is proposed by a step of Fisher scoring."""
        start, prior, mean = self.areas, self.spread**-2, self.link * effects
        information = 2.2 * stats[0] + prior

        def at(areas: Array) -> tuple[Array, Array]:
            (height, slope), pull = _scaled(stats, areas - start), prior * (areas - mean)
            return height - pull * (areas - mean) / 2, areas + np.clip((slope - pull) / information, -0.5, 0.5)

        (height, centre), noise = at(start), rng.standard_normal(start.shape)
        new_height, back = at(end := centre + noise / np.sqrt(information))
        moved = accepted(new_height - height + (noise**2 - information * (start - back) ** 2) / 2, rng)
        standard = self._update_spread(np.where(moved, end, start), effects, rng)

        def log_density(spread: Array, link: Array) -> Array:
            height = _scaled(stats, standard * spread + link * effects - start)[0].sum(axis=0)
            return height + _spread_prior(spread) - (link / LINK_SD) ** 2 / 2

        self.spread = np.exp(walked(lambda log: log_density(np.exp(log), self.link), np.log(self.spread), 0.4, rng))
        step = 2 / np.sqrt(2 * (stats[0] * effects**2).sum(axis=0) + LINK_SD**-2)
        self.link = walked(lambda link: log_density(self.spread, link), self.link, step, rng)
        areas = standard * self.spread + self.link * effects
        shift = self.spread * rng.normal(standard.mean(axis=0), len(areas) ** -0.5)
        shift *= accepted(self._log_prior(self.trend[0] + shift) - self._log_prior(), rng)
        self.areas, self.trend[0] = areas - shift, self.trend[0] + shift
        return areas - start

    def _update_spread(self, areas: Array, effects: Array, rng: np.random.Generator) -> Array:
        """Regress the areas' log scales on their effects, and return the standardised residuals."""
        variance = 1 / ((effects**2).sum(axis=0) / self.spread**2 + LINK_SD**-2)
        self.link = rng.normal(variance * (effects * areas).sum(axis=0) / self.spread**2, np.sqrt(variance))
        areas = areas - self.link * effects
        proposed = np.sqrt((areas**2).sum(axis=0) / rng.chisquare(len(areas), len(self.chains)))
        self.spread = np.where(
            accepted(_spread_prior(proposed) - _spread_prior(self.spread), rng), proposed, self.spread
        )
        return areas / self.spread

    def _update_trend(self, stats: tuple[Array, Array, Array], rng: np.random.Generator, warming: bool) -> None:
        """While ``warming``, a step may be right though its reverse is unlikely."""
        start, information = (
            self.trend,
            2.2 * self.basis.T @ (stats[0] * self.basis) + np.diagflat(self.trend_precision),
        )
        root, inverse = np.linalg.cholesky(information), np.linalg.inv(information)

        def at(trend: Array) -> tuple[Array, Array]:
            height, slope = _scaled(stats, self.basis @ (trend - start))
            height = height.sum(axis=0) - (self.trend_precision * trend**2).sum(axis=0) / 2 + self._log_prior(trend[0])
            return height, trend + np.clip(inverse @ (self.basis.T @ slope - self.trend_precision * trend), -0.3, 0.3)

        (height, centre), noise = at(start), rng.standard_normal(start.shape)
        new_height, back = at(end := centre + inverse @ root @ noise)
        ratio = new_height - height + (noise**2 - (root.T @ (start - back)) ** 2).sum(axis=0) / 2
        self.trend = np.where(accepted(ratio, rng) | warming, end, start)

    def state(self) -> dict[str, Array]:
        """Return each chain's values, with the mixture standardised."""
        sd = np.sqrt(self.total)
        return {
            "unit": np.exp(2 * self.trend[0]) * self.total,
            "scale_variance": self.spread**2,
            "scaled_scale_link": self.link,
            "scaled_area_scales": self.areas.T,
            "scaled_trends": self.trend[1:].T.copy(),
            "scaled_shares": self.share.T,
            "scaled_area_shares": self.area_shares.swapaxes(0, 1),
            "scaled_means": (self.mean / sd).T,
            "scaled_sds": (np.sqrt(self.variance) / sd).T,
        }
