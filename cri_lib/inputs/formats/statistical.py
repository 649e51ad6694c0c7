"""Reading Stata and SAS files, a part at a time to limit the memory used."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from cri_lib._support.arrays import month_number
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.formats.layout_detection import find_layout
from cri_lib.inputs.formats.sheets import (
    GB,
    MAX_ROWS,
    ROWS_AT_ONCE,
    SEARCHED_ROWS,
    Headers,
    Sheet,
    too_large,
)

_BYTES_AT_ONCE = GB // 32
_SAS_MAGIC = bytes(12) + bytes.fromhex("c2ea8160")
# An old Stata file starts with the format's number, then the byte order, and then a 1.
_OLD_STATA = range(104, 116)
_EPOCH = np.datetime64("1960-01-01")


def program_of(start: bytes) -> str | None:
    """Return "Stata" or "SAS" if a file's first bytes are of that format, or else None."""
    if start.startswith(b"<stata_dta>") or (
        start[1:3] in (b"\x01\x01", b"\x02\x01") and start[0] in _OLD_STATA
    ):
        return "Stata"
    return "SAS" if start.startswith(_SAS_MAGIC) else None


def _stata_parts(path: Path) -> Iterator[pd.DataFrame]:
    with pd.read_stata(path, iterator=True) as reader, pd.read_stata(path, iterator=True) as twin:
        rows = SEARCHED_ROWS
        while True:
            try:
                part = reader.read(rows, order_categoricals=False)
                dated = list(part.select_dtypes("datetime"))
                counts = twin.read(
                    rows, convert_dates=False, convert_categoricals=False, columns=dated or None
                )
            except StopIteration:
                return
            yield part.assign(**{name: _period_ends(part[name], counts[name]) for name in dated})
            if len(part) < rows:
                return
            rows = _rows_to_read(part)


def _period_ends(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Move Stata's monthly, quarterly and yearly dates to the end of their period.

    pandas dates them at the start, when the period's figures were not yet known. `counts` are the
    raw numbers in the file, which show what kind of period it is.
    """
    given = dates.notna()
    months = month_number(dates[given]) - month_number(_EPOCH)
    for length, count in ((1, months), (3, months / 3), (12, months / 12 + 1960)):
        if given.any() and (counts[given] == count).all():
            return dates + pd.offsets.MonthEnd(length)
    return dates


def _sas_parts(path: Path) -> Iterator[pd.DataFrame]:
    with pd.read_sas(path, format="sas7bdat", iterator=True, encoding="infer") as reader:
        if "" in reader.column_names:
            raise ValueError(
                "some columns have lost their names, as in files that SAS itself did not write"
            )
        rows = SEARCHED_ROWS
        total = 0
        while len(part := reader.read(rows)):
            yield part
            total += len(part)
            rows = _rows_to_read(part)
        if total < reader.row_count:
            raise ValueError(f"it ends after {total:,} of its {reader.row_count:,} rows")


def _rows_to_read(part: pd.DataFrame) -> int:
    return int(
        np.clip(
            _BYTES_AT_ONCE * len(part) // part.memory_usage(deep=True).sum(), 1, ROWS_AT_ONCE // 16
        )
    )


def _parts(path: Path, source: str, program: str) -> Iterator[pd.DataFrame]:
    parts = _stata_parts(path) if program == "Stata" else _sas_parts(path)
    while True:
        try:
            # pandas warns of value labels and old encodings, which it then reads as Stata does.
            with warnings.catch_warnings(action="ignore"):
                part = next(parts, None)
        except MemoryError:
            raise
        except Exception as error:  # pandas has no one class for damage
            reason = " ".join(str(error).split())[:200]
            raise InputError(
                f"{source} cannot be read as a {program} file ({reason}). Copy it again, or export"
                " it as CSV."
            ) from None
        if part is None:
            return
        yield part


def _cells(values: pd.Series) -> pa.Array:
    if values.dtype.kind in "iufM":
        # A copy, or each part's other columns would stay in memory with it.
        return pa.array(
            np.array(values, values.dtype if values.dtype.kind == "M" else float), from_pandas=True
        )
    texts = values.astype(object).map(
        lambda one: str(one).removesuffix(".0") if isinstance(one, float) else str(one)
    )
    return pa.array(texts.where(values.notna(), ""), pa.string())


def read_statistical(
    path: Path,
    source: str,
    names: Sequence[str],
    headers: Headers,
    findings: Findings,
    program: str,
) -> Iterator[Sheet]:
    """Yield a sheet for every few million rows, numbered as the program numbers observations."""
    parts = _parts(path, source, program)
    if (first := next(parts, None)) is None:
        raise InputError(f"{source} has no observations. Export it again.")
    head = [list(first), *first.astype(object).where(first.notna(), None).to_numpy().tolist()]
    layout = find_layout(head, source, names, headers, findings)
    held: list[list[pa.Array]] = []
    done = total = 0
    for part in chain([first], parts, [None]):
        if part is not None:
            held.append([_cells(part.iloc[:, at]) for at in layout.columns])
            total += len(part)
        if total > MAX_ROWS:
            raise too_large(source, f"{MAX_ROWS:,} rows")
        if held and (part is None or (total - done) * len(layout.columns) >= 8 * ROWS_AT_ONCE):
            columns = [
                pa.chunked_array([one.cast(own[0].type) for one in own])
                for own in zip(*held, strict=True)
            ]
            yield from layout.sheets(columns, np.arange(done + 1, total + 1, dtype=np.int32))
            held = []
            done = total
