"""Write a netCDF file whose large variables arrive in pieces."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from bayessae.bayes.posterior import DrawBlock
from bayessae.interrupts import raise_if_interrupted, signals_deferred
from bayessae.results.storage.archive import digest


class _Patient(io.FileIO):
    """HDF5 does not survive a failed write. This file keeps the error from it, until `check` is called.

    HDF5 reads back what it wrote, so what the disk refused is held in memory meanwhile.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        left = whole = memoryview(content).cast("B")
        try:
            while len(left) and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        if len(left):
            self._refused.append((self.tell(), bytes(left)))
            self.seek(len(left), io.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int | None:
        target, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(target) or 0
        if not self._refused:
            return count
        target[count:] = bytes(len(target) - count)
        for offset, content in self._refused:
            first, last = max(start, offset), min(start + len(target), offset + len(content))
            if first < last:
                target[first - start : last - start] = content[first - offset : last - offset]
        self.seek(start + len(target))
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def write(path: Path, tree: xr.DataTree, pieces: Iterable[DrawBlock]) -> None:
    """HDF5 calls back into Python to write, and does not survive an exception there. So signals wait for it."""
    with signals_deferred(), _Patient(path, "w+") as target:
        try:
            tree.to_netcdf(target, engine="h5netcdf")
        finally:
            target.check()
        with h5netcdf.File(target, "r+") as file:
            for piece in _interruptibly(iter(pieces)):
                _add(file[piece.group], piece)
                target.check()
        target.check()
        with xr.open_datatree(path, engine="h5netcdf", cache=False) as written, signals_deferred(False):
            checksum = digest(written)
        with h5netcdf.File(target, "r+") as file:
            file.attrs["bayessae_sha256"] = checksum
        target.check()


def _interruptibly(pieces: Iterator[DrawBlock]) -> Iterator[DrawBlock]:
    """Let signals in while each piece is computed."""
    while True:
        with signals_deferred(False):
            raise_if_interrupted()
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def _add(group: h5netcdf.Group, piece: DrawBlock) -> None:
    values, draws = piece.axes.shaped(piece.values), group.dimensions["draw"].size
    if piece.name not in group.variables:
        group.create_variable(piece.name, ("chain", "draw", *piece.axes.dims), values.dtype)
    for start in range(0, len(values), draws):
        chain, draw = divmod(piece.rows.start + start, draws)
        group.variables[piece.name][chain, draw : draw + len(values[start:][:draws])] = values[start:][:draws]
