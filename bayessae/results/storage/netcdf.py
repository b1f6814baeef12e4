"""Write a netCDF file whose large variables arrive in blocks of draws."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from bayessae.bayes.posterior import DrawBlock
from bayessae.interrupts import raise_if_interrupted, signals_deferred
from bayessae.results.storage.checksum import checksum


class _ErrorHoldingFile(io.FileIO):
    """A file that keeps a failed write from HDF5, which does not survive one, until `raise_if_failed` is called.

    HDF5 reads back what it wrote, so what the disk refused is held in memory meanwhile.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []  # each offset in the file, with what should be there

    def write(self, content: Any) -> int:
        """Write what the disk takes, hold the rest, and report that all was written."""
        whole = memoryview(content).cast("B")
        unwritten = whole
        try:
            while len(unwritten) and self.error is None:
                written = super().write(unwritten)
                unwritten = unwritten[written:]
        except OSError as error:
            self.error = error
        if len(unwritten):
            self._refused.append((self.tell(), bytes(unwritten)))
            self.seek(len(unwritten), io.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int | None:
        """Read from the disk, and lay over that whatever it refused in the same range."""
        target = memoryview(buffer).cast("B")
        start = self.tell()
        count = super().readinto(target) or 0
        if not self._refused:
            return count
        target[count:] = bytes(len(target) - count)
        for offset, content in self._refused:
            first = max(start, offset)
            end = min(start + len(target), offset + len(content))
            if first < end:
                target[first - start : end - start] = content[first - offset : end - offset]
        self.seek(start + len(target))
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def raise_if_failed(self) -> None:
        if self.error is not None:
            raise self.error


def write(path: Path, tree: xr.DataTree, blocks: Iterable[DrawBlock]) -> None:
    """Write the ``tree``, add the ``blocks`` of draws, and then the checksum of all that the file has.

    HDF5 calls back into Python to write, and does not survive an exception there. So signals wait for it.
    """
    with signals_deferred(), _ErrorHoldingFile(path, "w+") as target:
        try:
            tree.to_netcdf(target, engine="h5netcdf")
        finally:
            target.raise_if_failed()
        with h5netcdf.File(target, "r+") as file:
            for block in _interruptibly(iter(blocks)):
                _add_draws(file[block.group], block)
                target.raise_if_failed()
        target.raise_if_failed()
        with xr.open_datatree(path, engine="h5netcdf", cache=False) as written, signals_deferred(False):
            sha256 = checksum(written)
        with h5netcdf.File(target, "r+") as file:
            file.attrs["bayessae_sha256"] = sha256
        target.raise_if_failed()


def _interruptibly(blocks: Iterator[DrawBlock]) -> Iterator[DrawBlock]:
    """Let signals in while each block is computed."""
    while True:
        with signals_deferred(False):
            raise_if_interrupted()
            block = next(blocks, None)
        if block is None:
            return
        yield block


def _add_draws(group: h5netcdf.Group, block: DrawBlock) -> None:
    """Write a block into its variable, a chain at a time. Its rows are all the draws, or lie within one chain."""
    values = block.axes.shaped(block.values)
    draws_per_chain = group.dimensions["draw"].size
    if block.name not in group.variables:
        group.create_variable(block.name, ("chain", "draw", *block.axes.dims), values.dtype)
    for start in range(0, len(values), draws_per_chain):
        chain, first_draw = divmod(block.rows.start + start, draws_per_chain)
        of_chain = values[start : start + draws_per_chain]
        group.variables[block.name][chain, first_draw : first_draw + len(of_chain)] = of_chain
