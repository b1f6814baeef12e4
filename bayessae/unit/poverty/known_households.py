"""The split of a census into the households whose welfare the sample makes known, and those that are predicted.

Without survey weights, a sampled household makes only itself known. With them, it also stands for others like it, as
in `Units`. If the sample is not in the census, no household is known.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayessae.effects.base import indicator_design
from bayessae.numerics.arrays import TINY, Array
from bayessae.unit.inputs.weighting import cluster_multiples, read_weighting
from bayessae.unit.poverty.groups import HouseholdGroups, Places
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.tally import KEYS_PER_PLACE, MERGED_BINS, PEOPLE, X, sum_by_key
from bayessae.unit.poverty.term_sums import GroupTerms

if TYPE_CHECKING:
    from bayessae.unit.poverty.prepared import Prepared

# Shares of a place's people. One that has under the first left is used up. The second, which is lower, keeps the
# places' proportions in an area where all are.
_USED_UP = 1e-8
_LEAST_LEFT = 1e-9


def split_census(prepared: "Prepared", merged_bins: int) -> Households:
    """Return the known households, and the others in groups of so many bins."""
    data = prepared.data
    records = data.records
    area_count = len(records.n)
    record_place = records.codes if prepared.lump is None else area_count + records.groups.of_record
    known_in_place, multiples = _known_counts(prepared)
    if data.in_census:
        once = np.ones(len(known_in_place))
    else:
        once = np.zeros(len(known_in_place))
        known_in_place = np.zeros(len(known_in_place))

    known_households = known_in_place * multiples[record_place]
    record_people = known_households * data.sizes
    known_people = data.untransformed.sums(record_people)
    # Each household that is left has a person, even where the survey's sizes are above the census's.
    households_left = records.size - data.untransformed.sums(known_households)
    unsampled_people = np.maximum(data.people - known_people, households_left)
    if data.in_census:
        unsampled_people = np.where(records.n < records.size, unsampled_people, 0.0)
    people = known_people + unsampled_people

    recipe = prepared.recipe
    term_design = None if data.terms is None else data.terms.design
    groups = HouseholdGroups.unsampled(
        census=prepared.tally,
        sample=recipe.of_rows(records.codes, record_place, once, data.sizes, records.matrix, term_design),
        known=recipe.of_rows(records.codes, record_place, known_in_place, data.sizes, records.matrix, term_design),
        places=_places(prepared, record_place, record_people, multiples, unsampled_people),
        slopes=recipe.slopes,
        merged_bins=merged_bins,
    )
    if term_design is not None:
        known_terms = sparse.csr_array(indicator_design(records.codes, record_people, area_count).T @ term_design)
        groups = replace(groups, terms=_group_terms(prepared, groups, known_terms, people))
    return Households(
        groups=groups,
        bin_width=prepared.bin_width,
        people=people,
        record_area=records.codes,
        record_people=record_people,
        transform=prepared.transform,
        line=data.line,
        indicators=data.indicators,
    )


def _known_counts(prepared: "Prepared") -> tuple[Array, Array]:
    """Return how many households of its place each record makes known, and how many like places each place does.

    The shapes are (records,) and (places,). In its whole area, a record makes the product of the two known. The second
    is 1 but for sampled clusters that the census names.
    """
    data = prepared.data
    records = data.records
    multiples = np.ones(len(prepared.place_areas))
    if records.clusters is None:
        units = data.untransformed if prepared.zeros_apart else prepared.units  # whichever has every record
        return units.known_counts, multiples

    # The weighting looks at residuals. A zero may have no transform, so the median stands in for it.
    transformed = prepared.transform.forward(np.where(prepared.kept, records.y, np.median(records.y)))
    in_cluster = read_weighting(replace(records, y=transformed), data.untransformed.x).within
    if prepared.lump is None:
        return in_cluster * cluster_multiples(records, None, records.size)[records.groups.of_record], multiples

    clusters = prepared.tally.clusters
    sampled = np.arange(len(records.groups.first))
    households = clusters.households[clusters.rows_of(prepared.recipe.sampled_clusters[sampled])]
    multiples[len(records.n) + sampled] = cluster_multiples(records, households, records.size)
    return in_cluster, multiples


def _places(
    prepared: "Prepared", record_place: Array, record_people: Array, multiples: Array, unsampled_people: Array
) -> Places:
    """Share out each area's ``unsampled_people`` among its places, in proportion to what each has left.

    A place with P people in the tally and the multiple m counts as m P people, less those whom its records make known.
    The (m − 1) P others come from the area's places that are no sampled cluster in this period, each by its size.
    """
    area = prepared.place_areas
    tallied = np.bincount(prepared.tally.places, prepared.tally.sums[:, PEOPLE], len(area))
    donors = tallied.copy()
    donors[record_place[record_place >= len(unsampled_people)]] = 0
    donor_share = donors / np.maximum(np.bincount(area, donors), TINY)[area]
    donated = donor_share * np.bincount(area, (multiples - 1) * tallied)[area]

    known = np.bincount(record_place, record_people, len(area))
    left = np.maximum(multiples * tallied - donated - known, _LEAST_LEFT * tallied)
    has_people = left > _USED_UP * tallied
    area_is_used_up = np.bincount(area, has_people) == 0
    left = np.where(has_people | area_is_used_up[area], left, 0.0)
    return Places(
        area=area,
        unsampled_people=unsampled_people[area] * left / np.bincount(area, left)[area],
        multiple=multiples,
        donor_share=donor_share,
    )


def _group_terms(prepared: "Prepared", groups: HouseholdGroups, known: sparse.csr_array, people: Array) -> GroupTerms:
    """Return the design of the formula's effects in the ``groups``. `GroupTerms.of` describes the other arguments."""
    tally = prepared.tally
    assert tally.terms is not None
    keys, sums = sum_by_key(tally.keys // MERGED_BINS, tally.sums)
    return GroupTerms.of(
        tally.terms,
        census_area=prepared.place_areas[keys * MERGED_BINS // KEYS_PER_PLACE],
        census_people=sums[:, PEOPLE],
        census_x=sums[:, X],
        keys=groups.keys // MERGED_BINS,
        unsampled=groups.people,
        known=known,
        people=people,
    )
