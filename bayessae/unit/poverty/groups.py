"""The unsampled households of each area, as a few groups of like ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.poverty.census import BINS, COUNT, PEOPLE, VALUE_SQUARED, Tally, X, add_up
from bayessae.unit.poverty.term_sums import GroupTerms


@dataclass(frozen=True)
class HouseholdGroups:
    """Within a group the regression's value is taken as normal, with the variance that it has there."""

    keys: Array
    sums: Array
    slopes: Array  # that the bins were made with
    within: Array  # the covariance of x within groups, pooled
    area: Array  # increasing
    terms: GroupTerms | None = None  # if the formula has effects

    @classmethod
    def unsampled(
        cls,
        census: Tally,
        sample: Tally,
        known: Tally,
        totals: Array,
        areas: Array,
        multiples: Array,
        giving: Array,
        slopes: Array,
        merged: int,
    ) -> "HouseholdGroups":
        """Take the sample out of the census, and merge neighbouring bins.

        ``areas`` has each place's. Where a place's sampled households are not all found in its bins, every bin gives up
        its share. The groups are then scaled to each place's ``totals`` of unsampled people, which makes up for
        incomplete rows. Under survey weights the ``known`` part of a place is not its sample, and the groups move to
        keep the census's mean. So do those of an area's unsampled clusters, where its sampled ones count ``multiples``
        times. Each place is ``giving`` up a share of that surplus.
        """
        _, whole = add_up(census.keys // merged, census.sums)
        weighted = whole[:, X].T / np.where(whole[:, PEOPLE] > 0, whole[:, PEOPLE], 1)
        within = (census.squares - weighted @ whole[:, X]) / whole[:, PEOPLE].sum()
        keys, left = add_up(np.concatenate([census.keys, sample.keys]), np.vstack([census.sums, -sample.sums]))
        mismatched = np.unique(keys[(left[:, :VALUE_SQUARED] < -1e-6).any(axis=1)] // BINS)
        found = ~np.isin(sample.keys // BINS, mismatched)
        keys, sums = add_up(
            np.concatenate([census.keys, sample.keys[found]]), np.vstack([census.sums, -sample.sums[found]])
        )
        kept = (sums[:, COUNT] > 1e-6) & (sums[:, PEOPLE] > 1e-6) & (totals[keys // BINS] > 0)
        lost = (
            ~np.isin(census.keys // BINS, keys[kept] // BINS)
            & (totals[census.keys // BINS] > 0)
            & (census.sums[:, PEOPLE] > 0)
        )
        keys, sums = add_up(
            np.concatenate([keys[kept], census.keys[lost]]) // merged, np.vstack([sums[kept], census.sums[lost]])
        )
        area = keys * merged // BINS
        if not np.array_equal(known.sums, sample.sums) or (multiples != 1).any():
            surplus = group_sums(sample.keys[found] // BINS, (known.sums - sample.sums)[found], len(totals))
            places = census.keys // BINS
            by_area = group_sums(areas[places], (multiples[places, None] - 1) * census.sums, len(totals))
            surplus += giving[:, None] * by_area[areas]
            _keep_means(sums, area, surplus, slopes)
        sums, order = (
            sums * (totals[area] / np.bincount(area, sums[:, PEOPLE])[area])[:, None],
            np.argsort(areas[area], kind="stable"),
        )
        return cls(keys[order] * merged, sums[order], slopes, within, areas[area][order])

    @cached_property
    def x(self) -> Array:
        return self.sums[:, X] / self.sums[:, PEOPLE, None]

    def spread(self, coefficients: Array, bin_width: float) -> Array:
        """Return the variance of the regression's value within each group, for each row of ``coefficients``."""
        own = np.maximum(self.sums[:, VALUE_SQUARED] / self.sums[:, PEOPLE] - (self.x @ self.slopes) ** 2, 0)
        change = ((coefficients @ self.within) * coefficients).sum(
            axis=1
        ) - bin_width**2 * self.slopes @ self.within @ self.slopes
        return np.maximum(bin_width**2 * own + change[:, None], 0)


def _keep_means(sums: Array, area: Array, surplus: Array, slopes: Array) -> None:
    """Move each area's groups alike, to the mean that they would have without the ``surplus``."""
    whole = group_sums(area, sums, len(surplus))[area]
    rest, people = whole - surplus[area], sums[:, PEOPLE, None]
    usable = rest[:, PEOPLE, None] > 0.5
    move = usable * (rest[:, X] / np.maximum(rest[:, PEOPLE, None], 0.5) - whole[:, X] / whole[:, PEOPLE, None])
    sums[:, VALUE_SQUARED] += (move @ slopes) * ((2 * sums[:, X] + people * move) @ slopes)
    sums[:, X] += people * move
