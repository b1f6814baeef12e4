"""Files as they are downloaded: compressed with gzip, or in a zip archive."""

import gzip
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from bayessae.errors import InputError, listing


@contextmanager
def unpacked(path: Path, kinds: Collection[str], limit: Callable[[str], int]) -> Iterator[Path]:
    """Yield the file of one of the ``kinds`` that an archive holds, or any other file itself."""
    if path.suffix.lower() not in (".gz", ".zip"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            if path.suffix.lower() == ".gz":
                with gzip.open(path) as source:
                    inner = _copy(source, Path(folder, path.stem), path, limit)
            else:
                with zipfile.ZipFile(path) as archive:
                    inner = _extract(archive, Path(folder), path, kinds, limit)
        except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{path.name} cannot be unpacked: {error}. Download it again.") from error
        yield inner


def _extract(
    archive: zipfile.ZipFile, folder: Path, path: Path, kinds: Collection[str], limit: Callable[[str], int]
) -> Path:
    """Take the one file of those kinds, or the one that holds the data. A shapefile brings its companions."""
    members = [PurePosixPath(name) for name in archive.namelist() if "__MACOSX" not in name and "\\" not in name]
    found = [member for member in members if PurePosixPath(member.name.strip()).suffix.lower() in kinds]
    for preferred in (lambda member: member.suffix.lower() != ".txt", lambda member: member.stem.endswith("-Data")):
        found = list(filter(preferred, found)) or found
    if len(found) != 1:
        raise InputError(
            f"{path.name} holds {listing(found or members) or 'nothing'}. Unpack it, and name the file to read."
        )
    companions = (".shx", ".dbf", ".prj", ".cpg") if found[0].suffix.lower() == ".shp" else ()
    for member in members:
        if member == found[0] or (
            member.with_suffix("") == found[0].with_suffix("") and member.suffix.lower() in companions
        ):
            with archive.open(str(member)) as source:
                _copy(source, folder / _safe(member), path, limit)
    return folder / _safe(found[0])


def _safe(member: PurePosixPath) -> str:
    return member.name.strip().replace(":", "_")


def _copy(source: IO[bytes] | gzip.GzipFile, target: Path, path: Path, limit: Callable[[str], int]) -> Path:
    most = limit(target.suffix.lower())
    with target.open("wb") as file:
        while data := source.read(2**20):
            if file.tell() + len(data) > most:
                raise InputError(f"{path.name} unpacks to over {most // 10**6:,} MB, the limit for that kind of file.")
            file.write(data)
    return target
