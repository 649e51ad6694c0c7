"""Result tables on disk."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

from cri_lib.errors import InputError
from cri_lib.files import replacing
from cri_lib.pieces import Pieces, Table

_ROWS_AT_ONCE = 1_000_000


def write_frame(table: Table, path: Path) -> Path:
    """Write Parquet in one step, keeping the index only if it is named."""
    with replacing(path) as temporary:
        if isinstance(table, Pieces):
            shutil.copyfile(table.path, temporary)
        else:
            _write_rows(table, temporary)
    return path


def _write_rows(table: pd.DataFrame, path: Path) -> None:
    """A row group at a time, so that no second copy of a large table is made."""
    indexed = table.index.name is not None
    schema = pa.Schema.from_pandas(table, preserve_index=indexed)
    with parquet.ParquetWriter(path, schema, write_page_checksum=True) as writer:
        for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            writer.write_table(pa.Table.from_pandas(table.iloc[first : first + _ROWS_AT_ONCE], schema, indexed))


def read_frame(path: Path, remedy: str) -> Table:
    """What `write_frame` stored."""
    try:
        if Pieces.found_in(path):
            return Pieces(path)
        with parquet.ParquetFile(path, page_checksum_verification=True) as file:
            # Splitting halves the peak memory, but would leave a lone row group's columns read-only.
            table = file.read().to_pandas(split_blocks=file.num_row_groups > 1, self_destruct=True)
        pa.default_memory_pool().release_unused()
        return table
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{path} is missing or damaged. {remedy}") from None
