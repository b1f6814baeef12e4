"""`NestedError` with one of its options required."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayessae.errors import InputError
from bayessae.unit.arguments import Arguments
from bayessae.unit.inputs.link_quality import NO_QUALITY
from bayessae.unit.inputs.surveys import NO_SURVEYS
from bayessae.unit.models import NestedError
from bayessae.unit.sensitivity import Sensitivity

_LEAST_CHANCE = 0.01  # of a right link, after a shift


class LinkedNestedError(NestedError):
    """`NestedError` for a sample whose outcomes were linked to their covariates with error.

    It needs ``correct_link`` or ``audit``, takes every other argument of `NestedError`, and adds `sensitivity`.

    A link is right with its block's probability. Otherwise the outcome is that of another unit of the same area and
    block, each as likely as the next (Chambers, Fabrizi and Salvati).

    Under ``"hb"``, ``table("units")`` has each record's probability of a false link. With area effects alone,
    ``"reml"`` and ``"ml"`` give the *EBLUP, or with ``effects="discounted"`` the **EBLUP, and there are ``"reblup"``
    and ``"mquantile"`` too.
    """

    def _require(self, given: Arguments) -> None:
        if given.links is None:
            raise InputError(NO_QUALITY)

    def sensitivity(
        self, method: str = "reml", *, shifts: Sequence[float] = (-0.2, -0.1, -0.05, 0.05, 0.1, 0.2), **options: Any
    ) -> Sensitivity:
        """Refit with each of the ``shifts`` added to every block's probability, which stays between 0.01 and 1.

        The probabilities are taken as known. ``method`` and ``options`` go to `fit`.
        """
        if not len(shifts) or not np.all(np.abs(np.asarray(shifts, dtype=float)) < 1):
            raise InputError("shifts must be changes in probability between -1 and 1, such as [-0.1, 0.1].")
        assert self._data.links is not None
        quality = self._data.links.quality
        least = min(_LEAST_CHANCE, quality.probability.min())
        fits = {}
        for shift in sorted({0.0, *map(float, shifts)}):
            moved = np.clip(quality.probability + shift, least, 1)
            by_block = dict(zip(quality.blocks, moved, strict=True))
            correct_link = float(moved[0]) if self._arguments["block"] is None else by_block
            model = self._restate(self.formula, audit=None, correct_link=correct_link)
            fits[shift] = model.fit(method, **options)
        return Sensitivity(fits)


class MeasurementErrorNestedError(NestedError):
    """`NestedError` with area-level covariates that other surveys read with error.

    It needs ``surveys``, and takes every other argument of `NestedError`.

    After Datta, Torabi, Rao and Liu: y_ij = w_ij'β + x_i'γ + v_i + e_ij, where the true covariates x_i are normal
    across areas, and a survey of its own gives readings of each, with the ``reading_variance``.

    With area effects alone, the empirical best predictor by ``"reml"`` or ``"moment"`` takes ``mse``
    ("weighted_jackknife", "jackknife"). Every method gives ``table("covariates")``, ``table("units")`` and their plots.
    """

    def _require(self, given: Arguments) -> None:
        if given.surveys is None:
            raise InputError(NO_SURVEYS)
