"""The unsampled households of each area, as a few groups of like ones: the census's tally less the sample's."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.poverty.tally import COUNTS, HOUSEHOLDS, KEYS_PER_PLACE, PEOPLE, VALUE_SQUARED, Tally, X, sum_by_key
from bayessae.unit.poverty.term_sums import GroupTerms

_ROUNDING = 1e-6  # A count of households or people within this of zero is zero.
_HALF_A_PERSON = 0.5  # A place with fewer people left has no mean to keep.


class Places(NamedTuple):
    """What the sample leaves of each place of a `Tally`. Every array is shaped (places,)."""

    area: Array
    unsampled_people: Array  # those whom the sample does not make known
    multiple: Array  # under survey weights, how many clusters like itself a sampled one stands for; otherwise 1
    donor_share: Array  # its share of its area's people outside the sampled clusters, from whom those multiples come


@dataclass(frozen=True)
class HouseholdGroups:
    """Groups of unsampled households that share a place, their classes, and one or more neighbouring bins.

    Within a group, the regression value x'β is taken as normal, with the mean and the variance that it has there.
    """

    keys: Array  # (groups,): the key of each group's lowest bin, as in `Tally.keys`
    sums: Array  # (groups, 4 + terms): with the columns of `Tally.sums`
    slopes: Array  # (terms,): that the bins were made with. x @ slopes is a household's value, in bins.
    within: Array  # (terms, terms): W, the covariance of x within groups, pooled over all the census's people
    area: Array  # (groups,): increasing
    terms: GroupTerms | None = None  # if the formula has effects

    @classmethod
    def unsampled(
        cls, census: Tally, sample: Tally, known: Tally, places: Places, slopes: Array, merged_bins: int
    ) -> "HouseholdGroups":
        """Take the sample out of the census, and merge so many neighbouring bins.

        ``sample`` counts each sampled household once, and ``known`` as often as it makes households of its place
        known. The two differ under survey weights, and the groups then move to keep the census's mean of x.

        The groups are scaled to their place's unsampled people. That makes up for the census's incomplete rows. And
        where a place's sampled households are not all found in its bins, it makes every bin give up its share.
        """
        found = _found_in_census(census, sample)
        keys, sums = _remaining_bins(census, sample, found, places.unsampled_people)
        merged_keys, sums = sum_by_key(keys // merged_bins, sums)
        keys = merged_keys * merged_bins
        place = keys // KEYS_PER_PLACE

        if not np.array_equal(known.sums, sample.sums) or (places.multiple != 1).any():
            _keep_means(sums, place, _surplus(census, sample, known, found, places), slopes)
        grouped_people = np.bincount(place, sums[:, PEOPLE])
        sums = sums * (places.unsampled_people[place] / grouped_people[place])[:, None]

        area = places.area[place]
        order = np.argsort(area, kind="stable")
        within = _within_covariance(census, merged_bins)
        return cls(keys=keys[order], sums=sums[order], slopes=slopes, within=within, area=area[order])

    @property
    def people(self) -> Array:
        return self.sums[:, PEOPLE]

    @cached_property
    def x(self) -> Array:
        """The mean of x over each group's people, shaped (groups, terms)."""
        return self.sums[:, X] / self.sums[:, PEOPLE, None]

    def pooled_variance(self, coefficients: Array) -> Array:
        """Return β'Wβ, shaped (draws, 1), for ``coefficients`` shaped (draws, terms)."""
        return ((coefficients @ self.within) * coefficients).sum(axis=1, keepdims=True)

    def regression_variance(self, coefficients: Array, bin_width: float) -> Array:
        """Return Var(x'β) within each group, shaped (draws, groups), for scaled ``coefficients`` (draws, terms).

        The tally has each group's own variance only at the pilot's coefficients b = bin_width × slopes. The change
        from b to β is taken from the pooled covariance: Var(x'β) ≈ Var(x'b) + β'Wβ − b'Wb.
        """
        variance_in_bins = np.maximum(self.sums[:, VALUE_SQUARED] / self.people - (self.x @ self.slopes) ** 2, 0)
        pooled_at_pilot = bin_width**2 * self.slopes @ self.within @ self.slopes
        change = self.pooled_variance(coefficients) - pooled_at_pilot
        return np.maximum(bin_width**2 * variance_in_bins + change, 0)


def _within_covariance(census: Tally, merged_bins: int) -> Array:
    """Return W = (Σ x x' − Σ_g P_g x̄_g x̄_g') / Σ_g P_g, where group g of the census has P_g people."""
    _, sums = sum_by_key(census.keys // merged_bins, census.sums)
    people = sums[:, PEOPLE]
    means = sums[:, X].T / np.where(people > 0, people, 1)
    return (census.x_products - means @ sums[:, X]) / people.sum()


def _found_in_census(census: Tally, sample: Tally) -> Array:
    """Say which of the sample's bins lie in a place where no bin has more in the sample than in the census."""
    keys, left = sum_by_key(np.concatenate([census.keys, sample.keys]), np.vstack([census.sums, -sample.sums]))
    overdrawn = (left[:, COUNTS] < -_ROUNDING).any(axis=1)
    return ~np.isin(sample.places, np.unique(keys[overdrawn] // KEYS_PER_PLACE))


def _remaining_bins(census: Tally, sample: Tally, found: Array, unsampled_people: Array) -> tuple[Array, Array]:
    """Return the keys and sums of the bins that are left when the sample's ``found`` bins are taken out.

    A place may be left with no bin and yet have unsampled people, whose rows are incomplete. It keeps all its bins.
    """
    keys, sums = sum_by_key(
        np.concatenate([census.keys, sample.keys[found]]), np.vstack([census.sums, -sample.sums[found]])
    )
    place = keys // KEYS_PER_PLACE
    kept = (sums[:, HOUSEHOLDS] > _ROUNDING) & (sums[:, PEOPLE] > _ROUNDING) & (unsampled_people[place] > 0)
    emptied = ~np.isin(census.places, place[kept]) & (unsampled_people[census.places] > 0)
    restored = emptied & (census.sums[:, PEOPLE] > 0)
    return np.concatenate([keys[kept], census.keys[restored]]), np.vstack([sums[kept], census.sums[restored]])


def _surplus(census: Tally, sample: Tally, known: Tally, found: Array, places: Places) -> Array:
    """Return the sums that survey weights take out of each place beyond its sample, shaped (places, 4 + terms).

    They are the other households that its sampled ones stand for, and its share of the other clusters that its area's
    sampled clusters stand for.
    """
    count = len(places.area)
    surplus = group_sums(sample.places[found], (known.sums - sample.sums)[found], count)
    other_clusters = (places.multiple[census.places, None] - 1) * census.sums
    by_area = group_sums(places.area[census.places], other_clusters, count)
    surplus += places.donor_share[:, None] * by_area[places.area]
    return surplus


def _keep_means(sums: Array, place: Array, surplus: Array, slopes: Array) -> None:
    """Move all of a place's groups by one step d in x, to the mean that the place has without its ``surplus``.

    ``sums`` is changed in place. For a group of P people, Σ x gains P d. With s the slopes, Σ value² gains
    (d's) (2 Σ x + P d)'s, which keeps the group's variance.
    """
    whole = group_sums(place, sums, len(surplus))[place]
    rest = whole - surplus[place]
    rest_mean = rest[:, X] / np.maximum(rest[:, PEOPLE, None], _HALF_A_PERSON)
    whole_mean = whole[:, X] / whole[:, PEOPLE, None]
    step = np.where(rest[:, PEOPLE, None] > _HALF_A_PERSON, rest_mean - whole_mean, 0.0)
    people = sums[:, PEOPLE, None]
    sums[:, VALUE_SQUARED] += (step @ slopes) * ((2 * sums[:, X] + people * step) @ slopes)
    sums[:, X] += people * step
