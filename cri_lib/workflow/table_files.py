"""Result tables on disk."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cri_lib.errors import InputError
from cri_lib.files import replacing
from cri_lib.pieces import Pieces, Table


def write_frame(table: Table, path: Path) -> Path:
    """Write Parquet in one step, keeping the index only if it is named."""
    with replacing(path) as temporary:
        if isinstance(table, Pieces):
            shutil.copyfile(table.path, temporary)
        else:
            table.to_parquet(temporary, index=table.index.name is not None, write_page_checksum=True)
    return path


def read_frame(path: Path, remedy: str) -> Table:
    """What `write_frame` stored."""
    try:
        return Pieces(path) if Pieces.found_in(path) else pd.read_parquet(path, page_checksum_verification=True)
    except (OSError, ValueError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{path} is missing or damaged. {remedy}") from None
