"""Write files so that a failure leaves the old ones or the new ones, never some of each, and never harms an input."""

import os
import secrets
import shutil
import signal
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from bayessae.errors import InputError
from bayessae.interrupts import TERMINATING, interruptible, raise_if_interrupted, signals_deferred


def refuse_inputs(targets: Iterable[str | PathLike[str]], inputs: Iterable[Path]) -> None:
    """Refuse a target that is one of the ``inputs``, under any name, or that lies in a folder that is one."""
    present = [path for path in inputs if path.exists()]
    for target in map(Path, targets):
        places = [place for place in (target, *target.resolve().parents) if place.exists()]
        if any(_same_file(place, path) for place in places for path in present):
            raise InputError(f"The output {str(target)!r} would overwrite an input. Choose another name or folder.")


def _same_file(first: Path, second: Path) -> bool:
    """Some network drives give every file the number 0, and there only the names can tell."""
    if first.stat().st_ino and second.stat().st_ino:
        return first.samefile(second)
    first = first.resolve()
    second = second.resolve()
    if str(first).casefold() != str(second).casefold():
        return False
    # Names that differ in case are two files only if their folder lists both.
    return first.name == second.name or not {first.name, second.name} <= {path.name for path in first.parent.iterdir()}


def prepare_folders(paths: Iterable[Path]) -> None:
    """Make the paths' folders, and find out before any long work whether files can be written there."""
    targets = [path.resolve() for path in paths]
    for target in targets:
        target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch_files(targets):
        pass


@contextmanager
def replacing(*paths: str | PathLike[str]) -> Iterator[list[Path]]:
    """Yield a scratch file beside each path. Once the block has finished, they take the paths' places all together.

    A file that is replaced keeps its permissions, and a link keeps pointing at it. An interrupt, a hang-up or a request
    to terminate leaves the old files, and no scratch file.
    """
    targets = [Path(path).resolve() for path in paths]
    with _scratch_files(targets) as scratches:
        yield scratches
        for scratch, target in zip(scratches, targets, strict=True):
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
        raise_if_interrupted()
        with signals_deferred():
            _exchange(scratches, targets)


@contextmanager
def _scratch_files(targets: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield an empty file beside each target, and remove those that are left, however the block ends."""
    for target in targets:
        if not target.parent.is_dir():
            raise InputError(f"There is no folder {str(target.parent)!r} to write {target.name} in.")
        if target.is_dir():
            raise InputError(f"{str(target)!r} is a folder. Give the name of a file.")
    scratches = list(map(_beside, targets))
    with interruptible((signal.SIGINT, *TERMINATING)), signals_deferred():
        try:
            for scratch, target in zip(scratches, targets, strict=True):
                scratch.touch(0o600 if target.exists() else 0o666)
            with signals_deferred(False):
                yield scratches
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
        with signals_deferred(False):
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
