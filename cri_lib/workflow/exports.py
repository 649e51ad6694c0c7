"""Result tables as Parquet, CSV or Excel, with the user's text kept as text."""

from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from cri_lib.files import replacing
from cri_lib.workflow.table_files import write_frame

FORMATS = ("parquet", "csv", "xlsx")
_SHEET_ROWS = 1_000_000


def export(table: pd.DataFrame, path: Path) -> list[str]:
    """Write a table in the format of the path's suffix, and return notes on anything that had to be changed."""
    if path.suffix == ".parquet":
        write_frame(table, path)
        return []
    with replacing(path) as temporary:
        if path.suffix == ".xlsx":
            _write_workbook(table, temporary, path.stem)
            return []
        texts = table.select_dtypes(["str", "object"]).astype("str")
        like_formulas = texts.apply(lambda column: column.str.match(r"[=+\-@\t\r]", na=False)).astype(bool)
        safe = table.assign(**texts.mask(like_formulas, "'" + texts))
        # The byte-order mark is what makes Excel read accents.
        safe.to_csv(temporary, index=False, encoding="utf-8-sig")
    count = int(like_formulas.to_numpy().sum())
    note = (
        f"{path.name}: {count:,} texts start with = + - or @, and have an apostrophe so that no spreadsheet runs them."
    )
    return [note] if count else []


def _write_workbook(table: pd.DataFrame, path: Path, title: str) -> None:
    book = Workbook(write_only=True)
    for number, first in enumerate(range(0, max(len(table), 1), _SHEET_ROWS), 1):
        sheet = book.create_sheet(title if number == 1 else f"{title} {number}")
        sheet.freeze_panes = "A2"
        for column in "AB":
            sheet.column_dimensions[column].width = 14
        sheet.append(list(table))
        for row in table[first : first + _SHEET_ROWS].astype(object).itertuples(index=False):
            sheet.append([_cell(sheet, value) for value in row])
    book.save(path)


def _cell(sheet: Any, value: Any) -> Any:
    if not isinstance(value, str):
        return None if pd.isna(value) else value.date() if isinstance(value, pd.Timestamp) else value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
    cell.data_type = "s"  # openpyxl would store text that starts with = as a formula
    return cell
