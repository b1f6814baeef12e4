"""Files that store their own types: Parquet, Stata, SPSS and SAS."""

from pathlib import Path

import pandas as pd

from bayessae.errors import InputError, optional

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
MOST_CELLS = 500_000_000


def _refuse_large(path: Path, rows: int | None, columns: int) -> None:
    if (rows or 0) * columns > MOST_CELLS:
        raise InputError(
            f"{path.name} has over {MOST_CELLS:,} cells. Read the columns that you need, and pass the frame."
        )


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    _refuse_large(path, metadata.num_rows, metadata.num_columns)
    return pd.read_parquet(path)


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """A column whose values all have labels becomes a category of its codes, so it still joins to other tables."""
    reader = getattr(optional("pyreadstat", "formats"), READERS[path.suffix.lower()])
    options = {"encoding": encoding} if encoding else {}
    metadata = reader(str(path), metadataonly=True, **options)[1]
    _refuse_large(path, metadata.number_rows, metadata.number_columns)
    frame, metadata = reader(str(path), **options)
    for name, column in frame.items():
        if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53:
            frame[name] = column = column.astype("int64")
        elif pd.api.types.is_string_dtype(column):
            frame[name] = column.str.strip().replace("", None)
        if name in metadata.variable_value_labels and column.dropna().isin(metadata.variable_value_labels[name]).all():
            frame[name] = frame[name].astype("category")
    return frame
