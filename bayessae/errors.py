"""The package's error and warning, and the wording that their messages share."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class InputError(ValueError):
    """The data or an argument cannot be used. The message says where, and what to do."""


class FitWarning(UserWarning):
    """A result is doubtful. The message says what to try, and the fit's summary repeats it."""


def warn(*messages: str) -> None:
    """Raise each as a `FitWarning` at the caller's own line, unless they are being `collected`."""
    if (kept := _collected.get()) is not None:
        kept += [message for message in messages if message not in kept]
        return
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent / "_")[:-1],))


def note(*remarks: str) -> None:
    """Record how an input was understood, for the summary of the model that is being made."""
    if (kept := _noted.get()) is not None:
        kept += [remark for remark in remarks if remark not in kept]


def collected() -> AbstractContextManager[list[str]]:
    """Gather this thread's warnings in a list. `warnings.catch_warnings` would mix those of all threads."""
    return _gathering(_collected)


def noted() -> AbstractContextManager[list[str]]:
    return _gathering(_noted)


@contextmanager
def _gathering(variable: ContextVar[list[str] | None]) -> Iterator[list[str]]:
    messages: list[str] = []
    token = variable.set(messages)
    try:
        yield messages
    finally:
        variable.reset(token)


def listing(items: Iterable[Any], most: int = 10) -> str:
    """Join items with commas, counting those past the first ``most``. An area and its year read "a in b"."""
    items = list(items)
    shown = ", ".join(" in ".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def naming(noun: str, items: Iterable[Any], most: int = 10) -> str:
    """Return "area 3" or "areas 3, 7"."""
    items = list(items)
    return f"{noun}{'' if len(items) == 1 else 's'} {listing(items, most)}"


def nearest(word: Any, choices: Iterable[Any]) -> str | None:
    """Return the choice that ``word`` most likely misspells, if there is one."""
    folded = {str(choice).strip().casefold(): str(choice) for choice in choices}
    close = get_close_matches(str(word).strip().casefold(), folded, n=1, cutoff=0.7)
    return folded[close[0]] if close else None


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """Return " Did you mean 'x'?", or nothing."""
    close = nearest(word, choices)
    return "" if close is None else f" Did you mean {close!r}?"


def choose[T](name: str, value: T, choices: Collection[Any]) -> T:
    """Return ``value`` if it is one of ``choices``; otherwise raise an error that lists them."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        valid = listing(map(repr, choices), 30)
        raise InputError(f"{name}={value!r} is not available.{suggestion(value, choices)} Choose from {valid}.")
    return value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return ``value`` if it is an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` if it is a number above zero, which may be infinite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise InputError(f"{name} must be a number above zero, not {value!r}.")
    return float(value)


def optional(module: str, extra: str) -> Any:
    """Import a library that only an ``extra`` of the package installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f'This needs the library {module}. In the clone, run: pip install ".[{extra}]"') from None
