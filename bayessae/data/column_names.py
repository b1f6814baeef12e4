"""When a column may be found under a name that differs from its own.

Padding never matters. Nor does case, as programs change it when they export a table, unless the caller's own arguments
tell two names apart by case, as in ``trials="n", count="N"``.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_in_arguments: ContextVar[frozenset[str]] = ContextVar("names_in_arguments", default=frozenset())
# A name in backticks, or a bare word that is neither a function nor its keyword.
_FORMULA_NAME = re.compile(r"`([^`]*)`|([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))")


def normalised(value: Any) -> str:
    """Return a name without its padding, and with its accents stored in one way."""
    return unicodedata.normalize("NFC", str(value).strip())


def caseless(value: Any) -> str:
    return normalised(value).casefold()


@contextmanager
def named_by(*arguments: Any) -> Iterator[None]:
    """Within this block, no name among the ``arguments`` or in their formulas is taken for another of them."""
    names = frozenset(map(normalised, _names_in(arguments)))
    token = _in_arguments.set(_in_arguments.get() | names)
    try:
        yield
    finally:
        _in_arguments.reset(token)


def _names_in(argument: Any) -> Iterator[str]:
    """Yield every text in an argument that may name a column, from within lists, mappings and formulas too."""
    if isinstance(argument, str):
        yield argument
        if "~" in argument:
            yield from (quoted or bare for quoted, bare in _FORMULA_NAME.findall(argument))
    elif isinstance(argument, list | tuple):
        for item in argument:
            yield from _names_in(item)
    elif isinstance(argument, Mapping) and "features" not in argument:  # GeoJSON is large, and names no column.
        yield from _names_in(list(argument.items()))


def has_namesake(name: str, others: Iterable[str] = ()) -> bool:
    """Say whether an argument, or one of the ``others``, differs from ``name`` in case alone."""
    return any(
        caseless(other) == caseless(name) and normalised(other) != normalised(name)
        for other in (*_in_arguments.get(), *others)
    )


def find_column(name: str, columns: Iterable[Any], others: Iterable[str] = ()) -> Any:
    """Return the one column that ``name`` stands for, or None. ``others`` are names that are sought with it.

    The exact name comes first, then one that differs only in padding, then one in another case. Two that fit equally
    well give None: "age" finds "AGE", but not if there is also "Age".
    """
    folded = caseless(name)
    alike = [column for column in columns if caseless(column) == folded]
    if name in alike:
        return name
    same_case = [column for column in alike if normalised(column) == normalised(name)]
    found = same_case if same_case or has_namesake(name, others) else alike
    return found[0] if len(found) == 1 else None
