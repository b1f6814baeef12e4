"""Write files so that a failure leaves the old ones or the new ones, never some of each, and never harms an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from bayessae.errors import InputError


def refuse_inputs(targets: Iterable[str | PathLike[str]], inputs: Iterable[Path]) -> None:
    """Refuse a target that is one of the ``inputs``, under any name, or that lies in a folder that is one."""
    present = [path for path in inputs if path.exists()]
    for target in map(Path, targets):
        places = [place for place in (target, *target.resolve().parents) if place.exists()]
        if any(place.samefile(path) for place in places for path in present):
            raise InputError(f"The output {str(target)!r} would overwrite an input. Choose another name or folder.")


@contextmanager
def replacing(*paths: str | PathLike[str], make_folders: bool = False) -> Iterator[list[Path]]:
    """Yield a scratch file beside each path. Once the block has finished, they take the paths' places all together.

    A file that is replaced keeps its permissions, and a link keeps pointing at it.
    """
    targets = [Path(path).resolve() for path in paths]
    for target in targets:
        if make_folders:
            target.parent.mkdir(parents=True, exist_ok=True)
        if not target.parent.is_dir():
            raise InputError(f"There is no folder {str(target.parent)!r} to write {target.name} in.")
        if target.is_dir():
            raise InputError(f"{str(target)!r} is a folder. Give the name of a file.")
    scratches = list(map(_beside, targets))
    try:
        for scratch, target in zip(scratches, targets, strict=True):
            scratch.touch(0o600 if target.exists() else 0o666)
        yield scratches
        for scratch, target in zip(scratches, targets, strict=True):
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
        _exchange(scratches, targets)
    finally:
        for scratch in scratches:
            scratch.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.stem[:40]}-{secrets.token_hex(4)}{path.suffix}")


def _exchange(scratches: Sequence[Path], targets: Sequence[Path]) -> None:
    """Move the old files aside first, so that one that is locked is found before any new one appears."""
    aside = {target: _beside(target) for target in targets if target.exists() and len(targets) > 1}
    new = [target for target in targets if not target.exists()]
    try:
        for target, old in aside.items():
            target.replace(old)
        for scratch, target in zip(scratches, targets, strict=True):
            scratch.replace(target)
    except BaseException as error:
        for target in new:
            target.unlink(missing_ok=True)
        for target, old in aside.items():
            if old.exists():
                old.replace(target)
        if isinstance(error, PermissionError):
            raise PermissionError(f"{error}. No file was changed. Close it if it is open, and try again.") from error
        raise
    for old in aside.values():
        old.unlink()
