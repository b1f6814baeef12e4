"""How often a link is right in each block: known, or counted in an audit."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.keys import by_area, locate
from bayessae.data.table import Table
from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array

NO_QUALITY = (
    "Give either correct_link=, the probability that a link is right as one number or as {block: probability}, or "
    "audit=, a table of the links checked."
)
_ONE_BLOCK = "all"


class LinkArguments(NamedTuple):
    correct_link: Any
    block: str | None
    audit: pd.DataFrame | None


@dataclass(frozen=True)
class Quality:
    """Arrays over the population's ``blocks``. ``audit`` holds the links checked and the links correct."""

    blocks: pd.Index
    probability: Array
    audit: Array | None = None

    @property
    def variance(self) -> Array:
        """That of the audited probabilities. An audit without a false link counts half of one, so is not exact."""
        if self.audit is None:
            return np.zeros(len(self.blocks))
        checked = np.maximum(self.audit[0], 1)
        probability = np.minimum(self.probability, 1 - 0.5 / checked)
        return (self.audit[0] > 0) * probability * (1 - probability) / checked


def read_quality(blocks: pd.Index | None, record_block: Array, given: LinkArguments) -> Quality:
    """Only the blocks that some record has need a figure. Without ``blocks``, each area is one."""
    correct_link, block, audit = given
    if (correct_link is None) == (audit is None):
        raise InputError(NO_QUALITY)
    if blocks is None or block is None:
        if isinstance(correct_link, Mapping) or (audit is not None and len(audit) != 1):
            raise InputError(
                "Name the column of the blocks with block=. Without it, give correct_link as one number, or an audit "
                "of one row."
            )
        blocks, block = pd.Index([_ONE_BLOCK]), "block"
        audit = None if audit is None else audit.reset_index(drop=True).assign(block=_ONE_BLOCK)
    sampled = np.bincount(record_block, minlength=len(blocks)) > 0
    if audit is None:
        if isinstance(correct_link, Real) and not isinstance(correct_link, bool):
            if not 0 < float(correct_link) <= 1:
                raise InputError(f"correct_link={correct_link!r} is outside (0, 1]. Give a share, not a percentage.")
            return Quality(blocks, np.full(len(blocks), float(correct_link)))
        if not isinstance(correct_link, Mapping):
            raise InputError(
                "correct_link must be one probability, or map each block to one, as in {'urban': 0.95, 'rural': 0.8}."
            )
        pairs = pd.DataFrame(list(correct_link.items()), columns=[block, "probability"])
        table = Table(by_area(Table(pairs, "correct_link"), block)[0].frame, "correct_link", "block")
        probability, counts = table.complete("probability"), None
        outside = (probability <= 0) | (probability > 1)
        table.refuse(outside, "probability", "is outside (0, 1]", "Give a share, not a percentage.")
    else:
        table = Table(by_area(Table(audit, "audit"), block)[0].frame, "audit", "block")
        counts = np.array([table.positive("checked"), table.complete("correct")])
        table.refuse((counts % 1 != 0).any(axis=0), "correct", "or 'checked' is not a count", "Give numbers of links.")
        wrong = (counts[1] < 1) | (counts[1] > counts[0])
        table.refuse(wrong, "correct", "is not between 1 and 'checked'", "Correct it, or check more links.")
        probability = counts[1] / counts[0]
    positions = locate(table.frame.index, blocks, table.name, "the population", "blocks")
    lacking = sampled & ~np.isin(np.arange(len(blocks)), positions)
    if lacking.any():
        raise InputError(
            f"{table.name} has nothing for {naming('block', blocks[lacking])}. Give every sampled block a figure."
        )
    chances, audited = np.ones(len(blocks)), np.zeros((2, len(blocks)), dtype=np.int64)
    chances[positions] = probability
    if counts is not None:
        audited[:, positions] = counts
    return Quality(blocks, chances, None if counts is None else audited)
