"""Reading Excel workbooks, from every visible sheet that has the table's header."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa

from cri_lib._support.progress import progress_bar
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings, some
from cri_lib.inputs.formats.layout_detection import find_layout, fit
from cri_lib.inputs.formats.layouts import Layout
from cri_lib.inputs.formats.sheets import GB, SEARCHED_ROWS, Headers, Sheet, too_large

MAX_WORKBOOK_BYTES = GB // 4
MAX_UNPACKED_BYTES = 2 * GB
MAX_CELLS = 50_000_000
_EXCEL_ROWS = 1_048_576
_OLD_EXCEL_ROWS = 65_536
_OLD_EXCEL_COLUMNS = 256
_LAST_SERIAL = 2_958_466  # the year 10000
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


# A worksheet's title, whether it is visible, and its rows.
Tab = tuple[str, bool, Iterator[Sequence[Any]]]


def read_workbook(
    path: Path,
    source: str,
    names: Sequence[str],
    headers: Headers,
    findings: Findings,
    *,
    old: bool,
) -> list[Sheet]:
    """Read the worksheets whose headers name the most of the table's columns.

    `old` says that the workbook is in the .xls format.
    """
    if path.stat().st_size > MAX_WORKBOOK_BYTES:
        raise too_large(source, f"{MAX_WORKBOOK_BYTES >> 20} MB for a workbook")
    with _old_tabs(path, source, findings) if old else _tabs(path, source, findings) as tabs:
        return _read_sheets(tabs, source, names, headers, findings)


@contextmanager
def _tabs(path: Path, source: str, findings: Findings) -> Iterator[list[Tab]]:
    from openpyxl import load_workbook

    try:
        _inspect_archive(path, source, findings)
        # openpyxl warns of styles and extensions it skips, none of which hold data.
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            closing(load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # exporters often declare the wrong size
            yield [
                (one.title, one.sheet_state == "visible", one.iter_rows(values_only=True))
                for one in book.worksheets
            ]
    except (zipfile.BadZipFile, KeyError, ParseError, OSError) as error:
        raise InputError(
            f"{source} is damaged or is no Excel workbook ({error}). Save it again as .xlsx."
        ) from None


@contextmanager
def _old_tabs(path: Path, source: str, findings: Findings) -> Iterator[list[Tab]]:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 < cell.value < _LAST_SERIAL:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return None if cell.value == "" else cell.value

    try:
        book = xlrd.open_workbook(
            file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True
        )
    except MemoryError:
        raise
    except Exception as error:  # xlrd has no one class for damage
        raise InputError(
            f"{source} is a damaged or password-protected workbook ({error}). Save it as plain"
            " .xlsx or CSV."
        ) from None
    if any(sheet.nrows == _OLD_EXCEL_ROWS or sheet.ncols == _OLD_EXCEL_COLUMNS for sheet in book):
        findings.warnings.append(
            f"{source} fills the last row or column of an .xls, so it was probably cut off. Use"
            " CSV."
        )
    yield [
        (one.name, not one.visibility, (list(map(value, row)) for row in one.get_rows()))
        for one in book
    ]


def _inspect_archive(path: Path, source: str, findings: Findings) -> None:
    """Refuse an .xlsx file that is too large unpacked, or has formulas with no stored result."""
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise too_large(source, f"{MAX_UNPACKED_BYTES // GB} GB for an unpacked workbook")
        for name in archive.namelist():
            content = archive.read(name) if name.startswith("xl/worksheets/sheet") else b""
            if b"</f>" in content and (cells := _UNCALCULATED.findall(content)):
                findings.errors.append(
                    f"{source}, cell {some(cell.decode() for cell in cells)}: a formula has no"
                    " stored result. Open the workbook in a spreadsheet program and save it, or"
                    " paste values."
                )


def _read_sheets(
    tabs: list[Tab], source: str, names: Sequence[str], headers: Headers, findings: Findings
) -> list[Sheet]:
    heads = {title: list(islice(rows, SEARCHED_ROWS)) or [()] for title, _, rows in tabs}
    scores = {title: fit(heads[title], headers) if visible else 0 for title, visible, _ in tabs}
    if not (best := max(scores.values(), default=0)):
        raise headers.not_found(source, next(iter(heads.values()), [()])[0])
    several = list(scores.values()).count(best) > 1
    sheets = []
    for title, _, rest in tabs:
        if scores[title] < best:
            message = (
                f"{source}: sheet '{title}' is not read; it is hidden or lacks some of the table's"
                " columns."
            )
            (findings.warnings if scores[title] > 1 else findings.notes).append(message)
            continue
        own_names = [title, *names] if several else [*names, title]
        layout = find_layout(
            heads[title], f"{source} (sheet '{title}')", own_names, headers, findings
        )
        sheets += _read_sheet(layout, chain(heads[title][layout.header_rows :], rest), findings)
    return sheets


def _read_sheet(layout: Layout, rows: Iterator[Any], findings: Findings) -> list[Sheet]:
    kept = []
    with progress_bar(f"reading {layout.source}", None, " rows") as bar:
        for row in rows:
            kept.append([row[at] if at < len(row) else None for at in layout.columns])
            bar.update()
            if len(kept) * len(layout.columns) > MAX_CELLS:
                raise too_large(layout.source, f"{MAX_CELLS:,} cells in a sheet")
    numbers = layout.header_rows + 1 + np.arange(len(kept), dtype=np.int32)
    if _EXCEL_ROWS in numbers[-1:] and any(cell is not None for cell in kept[-1]):
        findings.warnings.append(
            f"{layout.source} fills Excel's last row, so the export was probably cut off. Use CSV."
        )
    return list(
        layout.sheets(
            [_column([row[n] for row in kept]) for n in range(len(layout.columns))], numbers
        )
    )


def _column(cells: list[Any]) -> pa.ChunkedArray:
    """Store a worksheet's column as numbers if it holds nothing else, and otherwise as text.

    Keeping numbers as numbers means that no decimal mark has to be guessed.
    """
    if all(
        type(cell) in (int, float) or cell is None or str(cell).startswith("#N/A") for cell in cells
    ):
        numbers = [cell if type(cell) in (int, float) else None for cell in cells]
        whole = all(type(cell) is not float and abs(cell or 0) < 2**63 for cell in numbers)
        values = numbers if whole else [None if cell is None else float(cell) for cell in numbers]
        return pa.chunked_array([pa.array(values, pa.int64() if whole else pa.float64())])
    texts = [
        cell.isoformat() if isinstance(cell, datetime.date) else "" if cell is None else str(cell)
        for cell in cells
    ]
    return pa.chunked_array([pa.array(texts, pa.string())])
