"""Direct proportions with their effective sample sizes."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayessae.area.proportion.linking import working_values
from bayessae.area.scaled import Scaled, scale
from bayessae.area.survey import Survey
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.operations import ARRAYS


@dataclass(frozen=True)
class Proportions:
    """``size`` is n / deff, or NaN in an unsampled area."""

    survey: Survey
    size: Array
    likelihood: str
    logit: bool
    details: dict[str, str]

    @property
    def observed(self) -> tuple[Array, Array]:
        """The direct estimates and sizes of the sampled areas."""
        return self.survey.direct[self.survey.sampled], self.size[self.survey.sampled]

    def working(self) -> Scaled:
        """Return a Fay-Herriot approximation on the link's scale, which sets the scale of the priors."""
        value, precision = working_values(self.survey.direct, self.size, self.logit, ARRAYS)
        return scale(self.survey, value, 1 / precision)


def effective_sizes(survey: Survey, deff: str | float | None) -> tuple[Array, dict[str, str]]:
    """Return n / deff, and a line for the summary if any design effect had to be borrowed.

    No proportion varies more than one record does, so no size is below one, and that of one record is one.
    """
    n, details = np.where(survey.sampled, survey.n, np.nan), {}
    if isinstance(deff, str):
        effect = survey.table.numbers(deff)
        survey.table.refuse(effect < 0, deff, "is negative", "Correct the design effects.")
        known = survey.sampled & (effect > 1e-10)
        survey.table.refuse(survey.sampled & ~known.any(), deff, "is zero or missing", "Give one number for all areas.")
        pooled = np.average(effect[known], weights=n[known])
        if unknown := int((survey.sampled & ~known).sum()):
            details["Design effect"] = (
                f"zero or missing in {unknown:,} areas, which take the others' mean, {pooled:.3g}"
            )
        effect = np.where(known, effect, pooled)
    elif deff is None or (isinstance(deff, Real) and 0 < float(deff) < np.inf):
        effect = np.array(deff or 1.0)
    else:
        raise InputError(f"deff must be a column name or a positive number, not {deff!r}.")
    return np.where(n <= 1, 1, np.maximum(n / effect, 1)), details
