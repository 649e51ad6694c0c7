"""Opening an input file by what it holds, whatever its name says."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from cri_lib.arrays import Flags
from cri_lib.errors import InputError
from cri_lib.inputs.decoding import utf8_bytes
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.headers import Headers
from cri_lib.inputs.sheet import Cells, Sheet, too_large
from cri_lib.inputs.text_files import split_text
from cri_lib.inputs.workbooks import read_workbook

SUFFIXES = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".txt", ".txt.gz", ".xlsx", ".xlsm", ".parquet")
RowFilter = Callable[[Sheet], Flags]
MAX_PARQUET_ROWS = 500_000_000


def open_sheets(
    path: Path, source: str, headers: Headers, encoding: str, findings: Findings, keep: RowFilter | None = None
) -> list[Sheet]:
    """The file's cells: one sheet, or several from a workbook. `keep` picks rows by a sheet's dates."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path and its permissions.") from None
    if not magic:
        raise InputError(f"{source} is empty. It needs at least a header row.")
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{source} is an old .xls or a password-protected workbook. Save it as plain .xlsx or CSV.")
    if magic == b"PAR1":
        return [_read_parquet(path, source, headers, findings, keep)]
    if magic == b"PK\x03\x04":
        sheets = read_workbook(path, source, headers, findings)
    else:
        sheets = [split_text(utf8_bytes(path, source, encoding, findings), source, headers, findings)]
    return [sheet.only(keep(sheet)) for sheet in sheets] if keep else sheets


def _kept_rows(file: parquet.ParquetFile, columns: list[str], kept: Flags) -> pa.Table:
    """Row groups with no row to keep are not read."""
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    parts = [
        file.read_row_group(group, columns).filter(pa.array(own))
        for group, own in enumerate(np.split(kept, np.cumsum(sizes)[:-1]))
        if own.any()
    ]
    return pa.concat_tables(parts) if parts else file.schema_arrow.empty_table().select(columns)


def _read_parquet(path: Path, source: str, headers: Headers, findings: Findings, keep: RowFilter | None) -> Sheet:
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows > MAX_PARQUET_ROWS:
                raise too_large(source, f"{MAX_PARQUET_ROWS:,} rows")
            names = file.schema_arrow.names
            if not headers.recognised(names):
                raise headers.not_found(source, names)
            chosen = headers.choose(source, names, findings)
            wanted, rows = [names[at] for at in chosen], np.arange(1, file.metadata.num_rows + 1, dtype=np.int32)
            for name in (
                name for name in wanted if pa.types.is_nested(file.schema_arrow.field(names.index(name)).type)
            ):
                raise InputError(f"{source}, column {name}: holds lists or records. Give one value a cell.")
            if keep:
                dated = [(names[at], meaning) for at, meaning in chosen.items() if meaning.column == "date"]
                kept = keep(Sheet(source, [Cells(n, m, file.read([n]).column(0)) for n, m in dated], rows))
                table, rows = _kept_rows(file, wanted, kept), rows[kept]
            else:
                table = file.read(wanted)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Copy or export it again.") from None
    columns = [
        Cells(names[at], meaning, table.column(table.column_names.index(names[at]))) for at, meaning in chosen.items()
    ]
    return Sheet(source, columns, rows)
