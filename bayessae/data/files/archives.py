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

_SHAPEFILE_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")  # its index, properties, projection and encoding
_CHUNK_BYTES = 2**20

type SizeLimit = Callable[[str], int]  # from a file's ending to the most bytes that it may unpack to


@contextmanager
def unpacked(path: Path, kinds: Collection[str], limit: SizeLimit) -> Iterator[Path]:
    """Yield the file that an archive holds, in a temporary folder. Any other file is yielded itself.

    ``kinds`` are the endings to look for in a zip archive.
    """
    suffix = path.suffix.lower()
    if suffix not in (".gz", ".zip"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            if suffix == ".gz":
                inner = Path(folder, path.stem)
                with gzip.open(path) as source:
                    _copy_within_limit(source, inner, path.name, limit)
            else:
                with zipfile.ZipFile(path) as archive:
                    inner = _extract(archive, Path(folder), path.name, kinds, limit)
        except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{path.name} cannot be unpacked: {error}. Download it again.") from error
        yield inner


def _extract(
    archive: zipfile.ZipFile, folder: Path, archive_name: str, kinds: Collection[str], limit: SizeLimit
) -> Path:
    """Copy the member that holds the data into ``folder``, and return its path. A shapefile brings its companions."""
    # macOS adds a folder of metadata, and on Windows a backslash in a name could lead out of the folder.
    members = [PurePosixPath(name) for name in archive.namelist() if "__MACOSX" not in name and "\\" not in name]
    chosen = _data_member(members, archive_name, kinds)
    companions = _SHAPEFILE_COMPANIONS if chosen.suffix.lower() == ".shp" else ()
    for member in members:
        if member == chosen or _is_companion(member, chosen, companions):
            with archive.open(str(member)) as source:
                _copy_within_limit(source, folder / _safe_name(member), archive_name, limit)
    return folder / _safe_name(chosen)


def _data_member(members: list[PurePosixPath], archive_name: str, kinds: Collection[str]) -> PurePosixPath:
    """Return the one member of those ``kinds``, or refuse to guess.

    Among several, a .txt file gives way, as it is usually a read-me. Then a name that ends in "-Data" is preferred,
    which is how the US Census Bureau tells a table from its metadata.
    """
    found = [member for member in members if PurePosixPath(member.name.strip()).suffix.lower() in kinds]
    found = [member for member in found if member.suffix.lower() != ".txt"] or found
    found = [member for member in found if member.stem.endswith("-Data")] or found
    if len(found) != 1:
        raise InputError(
            f"{archive_name} holds {listing(found or members) or 'nothing'}. Unpack it, and name the file to read."
        )
    return found[0]


def _is_companion(member: PurePosixPath, chosen: PurePosixPath, endings: Collection[str]) -> bool:
    return member.with_suffix("") == chosen.with_suffix("") and member.suffix.lower() in endings


def _safe_name(member: PurePosixPath) -> str:
    """Return a member's name without its folders or a drive's colon, so that it cannot be written elsewhere."""
    return member.name.strip().replace(":", "_")


def _copy_within_limit(source: IO[bytes] | gzip.GzipFile, target: Path, archive_name: str, limit: SizeLimit) -> None:
    """Write ``source`` to ``target``. The bytes are counted as they come, since an archive may misstate its size."""
    most_bytes = limit(target.suffix.lower())
    with target.open("wb") as file:
        while chunk := source.read(_CHUNK_BYTES):
            if file.tell() + len(chunk) > most_bytes:
                raise InputError(
                    f"{archive_name} unpacks to over {most_bytes // 10**6:,} MB, the limit for that kind of file."
                )
            file.write(chunk)
