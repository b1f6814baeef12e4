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
    """The model's arguments on false links, as the caller gave them."""

    correct_link: Any
    block: str | None
    audit: pd.DataFrame | None


@dataclass(frozen=True)
class LinkQuality:
    """The chance of a right link in each of the population's blocks."""

    blocks: pd.Index  # their labels
    probability: Array  # λ, (blocks,): given, or an audit's share correct. It is 1 in a block without a figure.
    audit: Array | None = None  # (2, blocks): the links checked, and the links correct

    @property
    def variance(self) -> Array:
        """λ (1 − λ) / k, the variance of a probability from an audit of k links, and otherwise zero: (blocks,).

        An audit without a false link counts half of one, so that its result is not taken as exact.
        """
        if self.audit is None:
            return np.zeros(len(self.blocks))
        checked, _ = self.audit
        audited = checked > 0
        checked = np.maximum(checked, 1)
        probability = np.minimum(self.probability, 1 - 0.5 / checked)
        return np.where(audited, probability * (1 - probability) / checked, 0.0)


def read_quality(blocks: pd.Index | None, record_block: Array, given: LinkArguments) -> LinkQuality:
    """Read the chances of a right link from ``correct_link`` or from an audit.

    Only the blocks in ``record_block``, (records,), need a figure. Without ``blocks``, one figure serves all areas.
    """
    correct_link = given.correct_link
    block = given.block
    audit = given.audit
    if (correct_link is None) == (audit is None):
        raise InputError(NO_QUALITY)
    if blocks is None or block is None:
        if isinstance(correct_link, Mapping) or (audit is not None and len(audit) != 1):
            raise InputError(
                "Name the column of the blocks with block=. Without it, give correct_link as one number, or an audit "
                "of one row."
            )
        blocks = pd.Index([_ONE_BLOCK])
        block = "block"
        if audit is not None:
            audit = audit.reset_index(drop=True).assign(block=_ONE_BLOCK)
    if audit is not None:
        return _audited(blocks, record_block, _by_block(audit, "audit", block))
    if isinstance(correct_link, Mapping):
        pairs = pd.DataFrame(list(correct_link.items()), columns=[block, "probability"])
        return _known(blocks, record_block, _by_block(pairs, "correct_link", block))
    return LinkQuality(blocks=blocks, probability=np.full(len(blocks), _one_probability(correct_link)))


def _one_probability(correct_link: Any) -> float:
    """Require one number in (0, 1]."""
    if not isinstance(correct_link, Real) or isinstance(correct_link, bool):
        raise InputError(
            "correct_link must be one probability, or map each block to one, as in {'urban': 0.95, 'rural': 0.8}."
        )
    if not 0 < float(correct_link) <= 1:
        raise InputError(f"correct_link={correct_link!r} is outside (0, 1]. Give a share, not a percentage.")
    return float(correct_link)


def _by_block(frame: pd.DataFrame, name: str, block: str) -> Table:
    return by_area(Table(frame, name), block, "block")[0]


def _known(blocks: pd.Index, record_block: Array, table: Table) -> LinkQuality:
    """Read a table of each block's probability."""
    given = table.complete("probability")
    table.refuse((given <= 0) | (given > 1), "probability", "is outside (0, 1]", "Give a share, not a percentage.")
    probability = np.ones(len(blocks))
    probability[_positions(table, blocks, record_block)] = given
    return LinkQuality(blocks=blocks, probability=probability)


def _audited(blocks: pd.Index, record_block: Array, table: Table) -> LinkQuality:
    """Read a table of the links checked and found correct in each block. λ is their ratio."""
    checked = table.positive("checked")
    correct = table.complete("correct")
    fractional = (checked % 1 != 0) | (correct % 1 != 0)
    table.refuse(fractional, "correct", "or 'checked' is not a count", "Give numbers of links.")
    outside = (correct < 1) | (correct > checked)
    table.refuse(outside, "correct", "is not between 1 and 'checked'", "Correct it, or check more links.")

    positions = _positions(table, blocks, record_block)
    probability = np.ones(len(blocks))
    probability[positions] = correct / checked
    counts = np.zeros((2, len(blocks)), dtype=np.int64)
    counts[:, positions] = checked, correct
    return LinkQuality(blocks=blocks, probability=probability, audit=counts)


def _positions(table: Table, blocks: pd.Index, record_block: Array) -> Array:
    """Find the table's rows among the ``blocks``, and require a row for each block that some record has."""
    positions = locate(table.frame.index, blocks, table.name, "the population", "blocks")
    lacking = np.setdiff1d(record_block, positions)
    if len(lacking):
        raise InputError(
            f"{table.name} has nothing for {naming('block', blocks[lacking])}. Give every sampled block a figure."
        )
    return positions
