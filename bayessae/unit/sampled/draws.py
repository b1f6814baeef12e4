"""What a block of draws says of the records and the areas, on the scaled outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayessae.bayes.nuts import Sample
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units
from bayessae.unit.sampled.builder import record_weights
from bayessae.unit.sampled.components import Components, Owners, chosen, densities, owner_weights, pick
from bayessae.unit.sampled.pilot import Pilot


@dataclass(frozen=True)
class Setting:
    data: Units
    owners: Owners | None
    pilot: Pilot

    @cached_property
    def _members(self) -> sparse.csr_array:
        codes = self.data.codes
        return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (self.data.areas, len(codes)))

    def sums(self, values: Array) -> Array:
        """Add up values shaped (draws, records) by area."""
        return (self._members @ values.T).T

    @property
    def width(self) -> int:
        """The numbers that one draw needs."""
        return len(self.data.y) * (1 + self.data.mixture) * (1 if self.owners is None else len(self.owners.x))


class RecordDraws:
    """What some draws say of the records, given the sum of each one's ``effects``."""

    def __init__(self, data: Units, owners: Owners | None, sample: Sample, effects: Array) -> None:
        self.data, self.owners, self.sample, self.coefficients = data, owners, sample, sample["scaled_coefficients"]
        self.unit = sample["unit_variance"][:, None] / data.unit_variance_scale
        self.power = sample.get("variance_power")
        if self.power is not None and data.multipliers is not None:
            self.unit = self.unit * np.exp(self.power[:, None] * data.multipliers.centre)
        self.net = (data.y - effects)[:, None]

    def kinds(self, level: str) -> tuple[Array, Array, Array]:
        """Return the weights, means and variance ratios of the ordinary kind and of any outliers, (draws, kinds)."""
        ones = np.ones((len(self.unit), 1))
        if not self.data.mixture:
            return ones, 0 * ones, ones
        share, shift, ratio = (self.sample[f"{level}_outlier_{name}"][:, None] for name in ("share", "shift", "ratio"))
        return np.hstack([1 - share, share]), np.hstack([0 * ones, shift / self.data.unit]), np.hstack([ones, ratio])

    @property
    def _multiplier(self) -> Array:
        if self.power is None or self.data.multipliers is None:
            return self.data.multiplier
        return np.exp(self.power[:, None] * self.data.multipliers.logs)

    @cached_property
    def components(self) -> Components:
        """The records' components, without the area effects."""
        data, owners, b = self.data, self.owners, self.coefficients
        weight, fits, spread = np.ones((1, 1)), (b @ data.x.T)[:, None], np.zeros((1, 1))
        if owners is not None:
            correct = self.sample.get("correct_link", owners.probability)[..., None, owners.block]
            weight, fits = owner_weights(owners.share, correct, np.eye(len(owners.x), 1)), np.inner(b, owners.x)
            spread = owners.spread * ((b @ owners.covariance) * b).sum(axis=1)[:, None, None]
        return Components(*self.kinds("unit"), weight, fits, spread, self.unit * self._multiplier)

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.components.flat()

    @cached_property
    def record_kinds(self) -> Array:
        """The probability of each component, given the record's outcome."""
        return densities(self.net, *self.parts)[0]

    def record_summary(self) -> Array:
        """Return each record's probabilities of a lower and a higher outcome, of being an outlier, of a false link."""
        weight, mean, variance = self.parts
        z = (self.net - mean) / np.sqrt(variance)
        tails = [(weight * special.ndtr(sign * z)).sum(axis=1) for sign in (1, -1)]
        kinds = self.record_kinds.reshape(len(z), 1 + self.data.mixture, -1, z.shape[-1])
        return np.stack([*tails, kinds[:, 1:].sum(axis=(1, 2)), kinds[:, :, 1:].sum(axis=(1, 2))], axis=1)

    def swapped(self, rng: np.random.Generator) -> Array:
        """Draw what each record's false link takes from its area's total."""
        from bayessae.unit.sampled.kernels import swaps

        owners, net, b = self.owners, self.net, self.coefficients
        assert owners is not None
        correct = self.sample.get("correct_link", owners.probability)[..., owners.block]
        left = net - (b @ owners.x.reshape(-1, b.shape[1]).T).reshape(len(b), *owners.share.shape)
        by_record = (np.broadcast_to(part, net[:, 0].shape) for part in (self.unit * self._multiplier, correct))
        by_draw = np.stack(self.kinds("unit"), axis=1), ((b @ owners.covariance) * b).sum(axis=1)
        return (
            swaps(left, *by_record, *by_draw, owners.share, owners.spread, rng=rng) * owners.outside * self.data.counts
        )


class Draws(RecordDraws):
    """The same with area effects alone, which may be outliers too."""

    def __init__(self, setting: Setting, sample: Sample) -> None:
        data, self.setting = setting.data, setting
        self.area = sample["area_variance"][:, None] / data.unit**2
        self.effect = np.zeros((len(self.area), data.areas))
        self.effect[:, data.sampled] = sample["scaled_effect"]
        super().__init__(data, setting.owners, sample, self.effect[:, data.codes])

    @cached_property
    def area_parts(self) -> tuple[Array, Array, Array]:
        """The weights, means and variances of an area's effect, shaped (draws, kinds, areas)."""
        weight, shift, ratio = self.kinds("area")
        shape = (*weight.shape, self.data.areas)
        first, second, third = (np.broadcast_to(v[..., None], shape) for v in (weight, shift, ratio * self.area))
        return first, second, third

    @cached_property
    def area_kinds(self) -> Array:
        """The probability of each kind of effect, given the effect where there is a sample."""
        given = densities(self.effect[:, None], *self.area_parts)[0]
        return np.where(self.data.sampled, given, self.area_parts[0])

    def theta(self, rng: np.random.Generator, rest_multiplier: Array | None) -> Array:
        data, (weight, mean, variance) = self.data, self.area_parts
        kind = pick(weight, rng)
        effect = np.where(data.sampled, self.effect, rng.normal(chosen(mean, kind), np.sqrt(chosen(variance, kind))))
        noise = self.unit * (data.noise if rest_multiplier is None else rest_multiplier * data.rest / data.records.size)
        if data.mixture:
            share, shift, ratio = (values[:, 1:] for values in self.kinds("unit"))
            count = np.clip(np.round(np.minimum(data.records.size, 1e12) * data.rest), 1, 1e12).astype(np.int64)
            share = rng.binomial(count, share) / count
            effect, noise = effect + share * shift, noise * (1 + share * (ratio - 1))
        theta = data.known + self.coefficients @ data.rest_x.T + data.rest * effect
        if self.setting.owners is not None:
            theta -= self.setting.sums(self.swapped(rng)) / data.records.size
        return theta + np.sqrt(noise) * rng.standard_normal(theta.shape)

    def shrinkage(self) -> Array:
        precision = (self.setting.pilot.size / self.unit)[:, None]
        return self.data.rest * (self.area_kinds / (1 + self.area_parts[2] * precision)).sum(axis=1)

    def direct(self, rng: np.random.Generator, given: bool) -> tuple[Array, Array]:
        """Return the mean and SD of the direct estimates, for indicators drawn anew or ``given`` the data."""
        shares, sums, area_parts = self.data.records.shares, self.setting.sums, self.area_parts
        records = pick(self.record_kinds if given else self.parts[0], rng)
        areas = pick(self.area_kinds if given else area_parts[0], rng)
        mean = sums(shares * chosen(self.parts[1], records)) + chosen(area_parts[1], areas)
        variance = sums(shares**2 * chosen(self.parts[2], records)) + chosen(area_parts[2], areas)
        return mean[:, self.data.sampled], np.sqrt(variance[:, self.data.sampled])

    def log_likelihood(self) -> Array:
        """Integrate each kind of effect out of the areas' likelihoods, by the trapezoid rule around its posterior."""
        data, pilot, terms = self.data, self.setting.pilot, []
        seen, weights = pilot.means[:, -1] - self.coefficients @ pilot.means[:, :-1].T, record_weights(data)
        nodes, step = np.linspace(-1.6, 1.6, 15, retstep=True)
        for share, mean, variance in zip(*(np.moveaxis(part, 1, 0) for part in self.area_parts), strict=True):
            shrinkage = self.unit / (self.unit + variance * pilot.size)
            centre, scale = seen + shrinkage * (mean - seen), 2.5 * np.sqrt(variance * shrinkage)
            for t in nodes:
                effect = centre + scale * np.sinh(t)
                records = densities((data.y - effect[:, data.codes])[:, None], *self.parts)[1] - np.log(data.unit)
                prior = np.log(share * scale * step * np.cosh(t) / np.sqrt(2 * np.pi * variance))
                terms.append(self.setting.sums(weights * records) + prior - (effect - mean) ** 2 / (2 * variance))
        return special.logsumexp(terms, axis=0)[:, data.sampled]
