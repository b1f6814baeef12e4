"""The folders in which compiled code is kept between runs. A fit must not depend on their being writable or sound."""

import atexit
import os
import pickle
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from bayessae.errors import InputError, listing


@cache
def find_room() -> None:
    """Give PyTensor a temporary folder if it cannot write in its own. It decides when it is first imported."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags:
        return
    try:
        usual = Path(os.environ["LOCALAPPDATA"], "PyTensor") if os.name == "nt" else Path.home() / ".pytensor"
        usual.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except (OSError, KeyError, RuntimeError):
        if "PYTENSORRC" not in os.environ:
            folder = tempfile.mkdtemp(prefix="bayessae-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            quoted = shlex.quote(folder)  # PyTensor splits its flags by the rules of a POSIX shell, on every system.
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={quoted},{flags}".rstrip(",")


def despite_damage[T](compile_code: Callable[[], T]) -> T:
    """Compile, and if a cached file turns out to be cut short, remove those that are and compile again."""
    try:
        return compile_code()
    except (EOFError, pickle.UnpicklingError):
        _remove_truncated_files()
    try:
        return compile_code()
    except (EOFError, pickle.UnpicklingError) as error:
        raise InputError(f"A cache of compiled code is damaged. Delete the folders {listing(_folders())}.") from error


def _remove_truncated_files() -> None:
    """Remove those of Numba's index and code files that do not end as a pickle does."""
    for folder in _folders():
        for path in folder.rglob("*.nb[ic]"):
            with suppress(OSError):
                if not path.read_bytes().endswith(pickle.STOP):
                    path.unlink()


def _folders() -> list[Path]:
    """Return the existing folders in which Numba may keep this package's code, or PyTensor's."""
    import numba
    import pytensor
    from numba.misc.appdirs import user_cache_dir

    candidates = [
        numba.config.CACHE_DIR,
        user_cache_dir("numba", False),
        Path(__file__).parent / "__pycache__",
        pytensor.config.base_compiledir / "numba",
    ]
    return [Path(folder) for folder in candidates if os.path.isdir(folder)]
