"""The column that says how precise a noisy covariate is."""

from dataclasses import dataclass

from scipy import special

from bayessae.data.table import Table
from bayessae.errors import note
from bayessae.numerics.arrays import Array

_MEANINGS = {"variance": "variance", "se": "standard deviation", "moe": "margin"}


@dataclass(frozen=True)
class CovariateError:
    """A ``column`` of variances, standard errors or margins of error."""

    column: str
    form: str  # "variance", "se" or "moe"
    level: float  # the confidence level, if they are margins

    @property
    def argument(self) -> str:
        """The keyword that named the column."""
        return f"covariate_{self.form}"

    def variance(self, table: Table, needed: Array | bool = True) -> Array:
        """Read the error variances C, (rows,): as they are, as se², or as (moe / z)².

        The rows where they are not ``needed`` may hold anything, such as NaN.
        """
        values = table.numbers(self.column)
        remedy = f"Give the {_MEANINGS[self.form]} of the covariate's error, or 0 where it has none."
        table.refuse(needed & ~(values >= 0), self.column, "is negative or missing", remedy)
        if self.form == "variance":
            return values
        if self.form == "se":
            return values**2
        z = special.ndtri(0.5 + self.level / 2)
        note(f"{self.column!r} holds {self.level * 100:g}% margins of error, of {z:.3f} standard errors")
        return (values / z) ** 2
