"""Splitting delimited text files, such as CSV, into cells."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from cri_lib._support.arrays import Ints
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings, some
from cri_lib.inputs.formats.layout_detection import find_layout, fit
from cri_lib.inputs.formats.sheets import SEARCHED_ROWS, Headers, Sheet

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 20
_BATCH_ROWS = 100_000


def _split_line(line: bytes, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.decode(errors="replace")], delimiter=separator, skipinitialspace=True),
            [],
        )
    except csv.Error:
        return []


def split_text(
    content: bytes, source: str, names: Sequence[str], headers: Headers, findings: Findings
) -> Iterable[Sheet]:
    """Detect the separator and layout of UTF-8 text, and return its recognised columns."""
    lines = content[:_HEAD_BYTES].split(b"\n")[:SEARCHED_ROWS]
    heads = {
        separator: [_split_line(line, separator) for line in lines] for separator in _SEPARATORS
    }
    separator = max(heads, key=lambda separator: fit(heads[separator], headers))
    layout = find_layout(heads[separator], source, names, headers, findings)
    above = layout.header_rows
    start = min(sum(len(line) + 1 for line in lines[:above]), len(content))
    width = max(len(heads[separator][above - 1]), 1 + max(layout.columns))
    shape = separator, width, list(layout.columns)
    values, rows = _split_regular(content, start, *shape) or _split_irregular(
        content, start, *shape, source, above, findings
    )
    return layout.sheets(values, rows + above, separator)


def _split_regular(
    content: bytes, start: int, separator: str, width: int, wanted: list[int]
) -> tuple[list[pa.ChunkedArray], Ints] | None:
    """Split text quickly if every line is one complete row; otherwise return None."""
    if content.find(f'{separator} "'.encode(), start) >= 0 or content.count(b'"', start) % 2:
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content)[start:],
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 24),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=[names[p] for p in wanted],
                column_types=dict.fromkeys(names, pa.string()),
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != content.count(b"\n", start) + (not content.endswith(b"\n")):
        return None
    return table.columns, np.arange(1, len(table) + 1, dtype=np.int32)


def _split_irregular(
    content: bytes,
    start: int,
    separator: str,
    width: int,
    wanted: list[int],
    source: str,
    header_row: int,
    findings: Findings,
) -> tuple[list[pa.ChunkedArray], Ints]:
    """Split text row by row, allowing quoted line breaks and reporting rows of the wrong length."""
    stream = io.BytesIO(content)
    stream.seek(start)
    text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
    # A space may follow a comma before a quote, but between tabs it could be a whole cell.
    reader = csv.reader(text, delimiter=separator, skipinitialspace=separator != "\t", strict=True)
    chunks: list[list[pa.Array]] = [[] for _ in wanted]
    batch: list[list[str]] = []
    rows = []
    short = []
    long = []
    line = 0

    def store(records: Iterable[list[str]]) -> None:
        for chunk, position in zip(chunks, wanted, strict=True):
            chunk.append(pa.array([record[position] for record in records], pa.string()))

    try:
        for record in reader:
            if len(record) > width and any(cell.strip() for cell in record[width:]):
                long.append(header_row + line + 1)
            else:
                if 1 < len(record) < width and any(cell.strip() for cell in record):
                    short.append(header_row + line + 1)
                batch.append(record + [""] * (width - len(record)))
                rows.append(line + 1)
            line = reader.line_num
            if len(batch) == _BATCH_ROWS:
                store(batch)
                batch = []
    except csv.Error as error:
        raise InputError(
            f"{source}, row {header_row + line + 1}: a quotation mark is unclosed or misplaced"
            f' ({error}). Close it, or write a quotation mark inside a quoted cell as "".'
        ) from None
    store(batch)
    if long:
        findings.errors.append(
            f"{source}, row {some(long)}: more cells than the header's {width}. Put quotation marks"
            f" around values that contain {separator!r}."
        )
    if short:
        findings.warnings.append(
            f"{source}, row {some(short)}: fewer cells than the header's {width}, so the last"
            " columns are read as blank. Check that no cell is missing from the middle and that"
            " the file is complete."
        )
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.array(
        rows, dtype=np.int32
    )
