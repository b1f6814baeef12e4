"""Match the names that a caller gives to those of a file's header, before any of its rows are at hand."""

from collections.abc import Iterable

import pandas as pd

from bayessae.data.table import Table


class HeaderNames:
    """A file's column names, as a table of one row in which each column holds its own name.

    So names are matched, and unknown ones refused, exactly as `Table.column` does it.
    """

    def __init__(self, names: Iterable[str], file: str) -> None:
        names = list(names)
        self._table = Table(pd.DataFrame([names], columns=names), file)

    def spelled(self, name: str) -> str:
        """Return ``name`` as the file spells it, such as "Income" for "income"."""
        return self._table.column(name).iloc[0]
