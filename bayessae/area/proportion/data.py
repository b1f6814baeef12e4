"""Direct proportions with their effective sample sizes."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayessae.area.moderation import moderated
from bayessae.area.proportion.linking import working_values
from bayessae.area.scaled import Scaled, scale
from bayessae.area.survey import Survey
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS


@dataclass(frozen=True)
class Proportions:
    """``size`` is n / deff, or NaN in an unsampled area."""

    survey: Survey
    size: Array
    likelihood: str
    logit: bool
    details: dict[str, str]
    doubts: list[str]

    @property
    def observed(self) -> tuple[Array, Array]:
        """The direct estimates and sizes of the sampled areas."""
        return self.survey.direct[self.survey.sampled], self.size[self.survey.sampled]

    def working(self) -> Scaled:
        """Return a Fay-Herriot approximation on the link's scale, which sets the scale of the priors."""
        value, precision = working_values(self.survey.direct, self.size, self.logit, ARRAYS)
        return scale(self.survey, value, 1 / precision)


def effective_sizes(
    survey: Survey, deff: str | float | None, df: str | None
) -> tuple[Array, dict[str, str], list[str]]:
    """Return n / deff, a line for the summary if the design effects were not taken as given, and any doubts of them.

    No proportion varies more than one record does, so no size is below one, and that of one record is one.
    """
    n, words, doubts = np.where(survey.sampled, survey.n, np.nan), [], []
    if df is not None and not isinstance(deff, str):
        raise InputError("df gives the degrees of freedom of a column of design effects. Name that column with deff=.")
    if isinstance(deff, str):
        effect = survey.table.numbers(deff)
        survey.table.refuse(effect < 0, deff, "is negative", "Correct the design effects.")
        known = survey.sampled & (effect > 1e-10)
        survey.table.refuse(survey.sampled & ~known.any(), deff, "is zero or missing", "Give one number for all areas.")
        pooled = np.average(effect[known], weights=n[known])
        if df is None:
            doubts = _noisy(deff, effect[known], pooled)
        else:
            freedom = np.where(known, survey.table.numbers(df), 0)
            survey.table.refuse(~(freedom >= 0), df, "is negative or missing", "Give 0 where there are none.")
            survey.table.refuse(known & ~freedom.any(), df, "is zero", "Give deff one number for all areas, and no df.")
            effect = moderated(effect, freedom, np.full(len(n), pooled))
            words.append(f"moved towards their mean, {pooled:.3g}, as far as their degrees of freedom call for")
        if unknown := int((survey.sampled & ~known).sum()):
            words.append(f"zero or missing in {unknown:,} areas, which take the others' mean, {pooled:.3g}")
        effect = np.where(known, effect, pooled)
    elif deff is None or (isinstance(deff, Real) and 0 < float(deff) < np.inf):
        effect = np.array(deff or 1.0)
    else:
        raise InputError(f"deff must be a column name or a positive number, not {deff!r}.")
    details = {"Design effect": "; ".join(words)} if words else {}
    return np.where(n <= 1, 1, np.maximum(n / effect, 1)), details, doubts


def _noisy(name: str, effect: Array, pooled: float) -> list[str]:
    """True design effects are rarely far below both 1 and their mean, and estimates from a few clusters often are."""
    low, tiny = effect < min(1, pooled / 2.5), effect < min(0.5, pooled / 5)
    doubt = (
        f"The design effects in {name!r} go as low as {effect.min():.2g}, against a mean of {pooled:.3g}, and are "
        f"taken as known. If they are estimates, as those of sae.direct are, the intervals are too narrow where they "
        f"are low. Name the column of their degrees of freedom with df=, or give deff={pooled:.3g}."
    )
    return [doubt] * bool(tiny.any() or low.sum() > max(1, 0.08 * len(effect)))
