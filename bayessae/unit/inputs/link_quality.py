"""How often a link is right in each block: known, or counted in an audit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.data.keys import by_area, locate
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table
from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array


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


def read_quality(
    blocks: pd.Index, sampled: Array, block: str, correct_link: Mapping | pd.Series | None, audit: TableLike | None
) -> Quality:
    """Only the blocks that are ``sampled`` need a figure."""
    if (correct_link is None) == (audit is None):
        raise InputError("Give either correct_link={block: probability} or audit=, a table of the links checked.")
    if audit is None:
        if not isinstance(correct_link, Mapping | pd.Series):
            raise InputError("correct_link must map each block to a probability, as in {'urban': 0.95, 'rural': 0.8}.")
        pairs = pd.DataFrame(list(correct_link.items()), columns=[block, "probability"])
        table = Table(by_area(Table(pairs, "correct_link"), block)[0].frame, "correct_link", "block")
        probability, counts = table.complete("probability"), None
        outside = (probability <= 0) | (probability > 1)
        table.refuse(outside, "probability", "is outside (0, 1]", "Give a share, not a percentage.")
    else:
        table = Table(by_area(Table(as_frame(audit, "audit"), "audit"), block)[0].frame, "audit", "block")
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
