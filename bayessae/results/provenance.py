"""What it takes to repeat a fit: its seed, the versions of the libraries, and checksums of its tables."""

import hashlib
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae import __version__
from bayessae.data import attributes
from bayessae.data.stream import Stream

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pymc", "pytensor", "nutpie")


def provenance(arguments: Mapping[str, Any], seed: int, options: Mapping[str, Any]) -> dict[str, str]:
    """Return the report's lines on a fit's settings, seed, versions and tables."""
    versions = [f"bayessae {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    tables = dict(_tables(arguments))
    plain = {k: v for k, v in {**arguments, **options}.items() if v is not None and not any(_tables({k: v}))}
    settings = ", ".join(f"{name}={_shown(value)}" for name, value in plain.items())
    return {"Settings": settings, "Seed": str(seed), "Versions": ", ".join(versions), **tables}


def input_paths(arguments: Mapping[str, Any]) -> Iterator[Path]:
    """Yield the files and folders that the tables came from."""
    for value in arguments.values():
        if isinstance(value, Mapping):
            yield from input_paths(value)
        elif isinstance(value, pd.DataFrame):
            yield from attributes.paths(value)
        elif isinstance(value, Stream) and isinstance(value.source, Path):
            yield value.source


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(part)}" for key, part in value.items()) + "}"
    return getattr(value, "__name__", None) or repr(value)


def _tables(arguments: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield a title and a description for each table among the arguments, those within mappings included."""
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            yield from _tables({f"{name} {key}": part for key, part in value.items()})
        elif isinstance(value, pd.DataFrame):
            yield f"Table {name}", _describe(value)
        elif isinstance(value, Stream):
            yield f"Table {name}", value.description


def _describe(frame: pd.DataFrame) -> str:
    """The frame may have changed since it was read, so its contents get a checksum of their own."""
    hashable = pd.DataFrame(frame).copy(deep=False)
    for name, kind in frame.dtypes.items():
        if kind == "object" or kind.name == "geometry":
            hashable[name] = [str(value) for value in frame[name]]
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    digest.update(pd.util.hash_pandas_object(hashable).to_numpy().tobytes())
    files = [
        ", ".join([f"from {source.file}", f"SHA-256 {source.sha256}", *source.notes[:20]])
        for source in attributes.sources(frame)
    ]
    return "; ".join([f"{len(frame):,} rows, contents {digest.hexdigest()[:16]}", *files])
