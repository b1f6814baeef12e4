"""The checksum of a saved fit. It is part of the format: a change here makes every earlier file look damaged."""

import hashlib
import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayessae.numerics.arrays import Array, blocks

# Values are hashed in one little-endian type for each of NumPy's kinds: dates, durations, floats, and the rest.
_HASHED_TYPES = {"M": "<M8[us]", "m": "<m8[us]", "f": "<f8"}
_HASHED_INTEGER = "<i8"
_READ_WHOLE_BELOW = 1_000_000  # values; a judgement


def checksum(tree: xr.DataTree) -> str:
    """Return the SHA-256 of every name, number and text in the tree, which does not depend on how they are stored."""
    digest = hashlib.sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        data = node.to_dataset(inherit=False)
        digest.update(json.dumps([node.path, data.attrs.get("facts")]).encode())
        for name in sorted(map(str, data.variables)):
            variable = data[name].variable
            digest.update(json.dumps([name, variable.dims, variable.shape]).encode())
            if variable.dtype.kind in "OU":
                texts = list(map(str, variable.to_numpy().ravel()))
                digest.update(json.dumps(texts).encode())
                continue
            hashed_type = _HASHED_TYPES.get(variable.dtype.kind, _HASHED_INTEGER)
            for values in _in_blocks(variable):
                digest.update(np.ascontiguousarray(values, hashed_type).ravel().view(np.uint8).data)
    return digest.hexdigest()


def _in_blocks(variable: xr.Variable) -> Iterator[Array]:
    """Read the values in order, without holding many draws at once."""
    if variable.dims[:2] != ("chain", "draw") or variable.size < _READ_WHOLE_BELOW:
        yield variable.to_numpy()
        return
    chains, draws = variable.shape[:2]
    values_per_draw = variable[0, 0].size
    for chain in range(chains):
        for rows in blocks(draws, values_per_draw // 4):  # four times the usual block, for fewer reads
            yield variable[chain, rows].to_numpy()
