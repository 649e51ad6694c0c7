"""Opening an input file, whose format is recognised from its content and not its name."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from cri_lib._support.arrays import Flags, Ints
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.formats.archives import is_archive, unpacked
from cri_lib.inputs.formats.decoding import utf8_bytes
from cri_lib.inputs.formats.layout_detection import find_layout
from cri_lib.inputs.formats.layouts import Layout
from cri_lib.inputs.formats.sheets import (
    MAX_ROWS,
    ROWS_AT_ONCE,
    SEARCHED_ROWS,
    Headers,
    Sheet,
    too_large,
)
from cri_lib.inputs.formats.statistical import program_of, read_statistical
from cri_lib.inputs.formats.text import split_text
from cri_lib.inputs.formats.workbooks import read_workbook

FIRST_SUFFIXES = (
    ".csv",
    ".csv.gz",
    ".tsv",
    ".tsv.gz",
    ".txt",
    ".txt.gz",
    ".xlsx",
    ".xlsm",
    ".parquet",
)
SUFFIXES = (*FIRST_SUFFIXES, ".xls", ".dta", ".dta.gz", ".sas7bdat", ".sas7bdat.gz", ".zip")
_UNPACKED_SUFFIXES = tuple(suffix for suffix in SUFFIXES if not suffix.endswith((".gz", ".zip")))
RowFilter = Callable[[Sheet], Flags]


def stem_of(name: str) -> str:
    """Return a file's name without its folders and its format's suffixes."""
    return re.sub(
        r"(?i)(\.(csv|tsv|txt))?(\.[a-z0-9]+)?(\.gz|\.zip)?$", "", name.rpartition("/")[2], count=1
    )


def open_sheets(
    path: Path,
    source: str,
    headers: Headers,
    encoding: str,
    findings: Findings,
    keep: RowFilter | None = None,
) -> Iterator[Sheet]:
    """Yield the sheets of raw cells in a file, or in each file of an archive.

    `source` is the file's name in messages. `keep`, if given, selects rows by their dates.
    """
    start = _start_of(path)
    if not is_archive(path, start):
        yield from _sheets(path, source, headers, encoding, findings, keep)
        return
    for file, member in unpacked(path, source, start, _UNPACKED_SUFFIXES, findings):
        yield from _sheets(
            file, f"{source}/{member}" if member else source, headers, encoding, findings, keep
        )


def _start_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(32)
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from None


def _sheets(
    path: Path,
    source: str,
    headers: Headers,
    encoding: str,
    findings: Findings,
    keep: RowFilter | None,
) -> Iterable[Sheet]:
    if not (start := _start_of(path)):
        raise InputError(f"{source} is empty. It needs at least a header row.")
    stem = stem_of(source)
    names = [re.sub(rf"(?i)^{headers.kind}([\W_]+|$)", "", stem), stem]
    if start.startswith(b"PAR1"):
        return _read_parquet(path, source, names, headers, findings, keep)
    sheets: Iterable[Sheet]
    if program := program_of(start):
        sheets = read_statistical(path, source, names, headers, findings, program)
    elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheets = read_workbook(
            path, source, names, headers, findings, old=not start.startswith(b"PK")
        )
    else:
        sheets = split_text(
            utf8_bytes(path, source, encoding, findings), source, names, headers, findings
        )
    return (sheet.only(keep(sheet)) for sheet in sheets) if keep else sheets


def _runs_of_groups(file: parquet.ParquetFile) -> list[tuple[list[int], Ints]]:
    """Batch a Parquet file's row groups into runs of a few million rows.

    Each run comes with the numbers of its first row and of the row after its last.
    """
    edges = np.cumsum(
        [0, *(file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))]
    )
    runs = np.split(
        np.arange(file.num_row_groups), np.flatnonzero(np.diff(edges[:-1] // ROWS_AT_ONCE)) + 1
    )
    return [
        (run.tolist(), 1 + edges[[run.min(initial=len(edges) - 1), run.max(initial=-1) + 1]])
        for run in runs
    ]


def _read_parquet(
    path: Path,
    source: str,
    names: list[str],
    headers: Headers,
    findings: Findings,
    keep: RowFilter | None,
) -> Iterator[Sheet]:
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows > MAX_ROWS:
                raise too_large(source, f"{MAX_ROWS:,} rows")
            titles = file.schema_arrow.names
            head = [titles]
            if headers.schema.across not in ("", *titles):  # it may be wide
                for batch in islice(file.iter_batches(SEARCHED_ROWS), 1):
                    head += zip(*(column.to_pylist() for column in batch), strict=True)
            layout = find_layout(head, source, names, headers, findings)
            for at in layout.columns:
                if pa.types.is_nested(file.schema_arrow.field(at).type):
                    raise InputError(
                        f"{source}, column {titles[at]}: holds lists or records. Give one value a"
                        " cell."
                    )

            def sheets(groups: list[int], rows: Ints, wanted: Layout) -> Iterator[Sheet]:
                table = file.read_row_groups(groups, [titles[at] for at in wanted.columns])
                return wanted.sheets(
                    [table.column(table.column_names.index(titles[at])) for at in wanted.columns],
                    rows,
                )

            dates = Layout(
                source,
                1,
                {at: one for at, one in layout.columns.items() if one[1].column == "date"},
            )
            # A window ends at the latest date seen so far, which is most often in the last rows.
            for groups, edges in _runs_of_groups(file)[:: -1 if keep else 1]:
                rows = np.arange(*edges, dtype=np.int32)
                if keep is None:
                    yield from sheets(groups, rows, layout)
                elif keep(next(sheets(groups, rows, dates))).any():
                    yield from (sheet.only(keep(sheet)) for sheet in sheets(groups, rows, layout))
                else:
                    yield from sheets([], rows[:0], layout)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{source} is a damaged Parquet file ({error}). Copy or export it again."
        ) from None
