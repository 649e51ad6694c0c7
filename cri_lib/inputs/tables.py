"""One kind of table, from one file or several, as a checked DataFrame."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cri_lib.errors import InputError, suggest
from cri_lib.inputs.combining import combine, stack
from cri_lib.inputs.findings import Findings, flag_rows
from cri_lib.inputs.formats import open_sheets
from cri_lib.inputs.headers import Headers
from cri_lib.inputs.interpreting import Interpreter
from cri_lib.inputs.options import ReadOptions
from cri_lib.inputs.portfolios import check_portfolios
from cri_lib.inputs.schema import SCHEMAS
from cri_lib.inputs.sheet import Sheet
from cri_lib.inputs.window import Window
from cri_lib.reference import NO_EVENT, decode, plain_words, vocabulary
from cri_lib.validation import validated

ORIGIN = ["source", "row"]
# A zero in these is a vendor's way of saying that there is no value.
_NEVER_ZERO = ("market_cap", "price", "shares", "adjustment_factor", "total_assets", "stock_index", "per_usd")


def read_table(path: str | os.PathLike[str], kind: str, **options: Any) -> pd.DataFrame:
    """Read and check one input table from CSV, TSV, gzip, Excel or Parquet.

    Args:
        path: The file.
        kind: "firms", "market", "statements", "events", "macro", "fx", "deals", "curves" or "portfolios".
        **options: The reading settings: `column_map`, `money_scale`, `rate_unit`, `date_order`, `decimal_mark`,
            `encoding` and `default_economy`.

    Returns:
        The columns that the file has, under their standard names, sorted by firm (or economy) and date.

    Raises:
        InputError: Naming file, row, column and remedy for every problem. What was assumed or left out
            gives a `DataWarning`.
    """
    if kind not in SCHEMAS:
        raise InputError(f"'{kind}' is not a kind of table. {suggest(str(kind), SCHEMAS)}")
    findings = Findings()
    table = load_table([Path(path)], Path(path).parent, kind, validated(ReadOptions, options), findings)
    findings.settle()
    assert table is not None
    table = table.drop(columns=[*ORIGIN, "priority"], errors="ignore")
    return table.astype(dict.fromkeys(table.select_dtypes("category"), "str"))


def load_table(
    paths: Sequence[Path],
    folder: Path,
    kind: str,
    options: ReadOptions,
    findings: Findings,
    window: Window | None = None,
) -> pd.DataFrame | None:
    """The readable rows, with categorical text and each row's `ORIGIN`; None if a whole file is unusable."""
    headers, schema, parts, complete = Headers(kind, options), SCHEMAS[kind], [], True
    keep = partial(window.rows_of, schema=schema, options=options) if window else None
    # A window ends at the latest date seen so far, and the newest file's name usually sorts last.
    for path in paths[::-1] if window else paths:
        name = path.relative_to(folder).as_posix()
        try:
            for sheet in open_sheets(path, name, headers, options.encoding, findings, keep):
                parts.append(_typed_rows(sheet, name, kind, options, findings))
        except InputError as error:
            findings.errors.append(str(error))
            complete = False
    if not complete:
        return None
    table = stack(parts)
    if window:
        table = window.cut(table)
    # Columns come in the standard order whatever the file's.
    table = combine(table[[*(c for c in schema.columns if c in table), *ORIGIN, "priority"]], kind, findings)
    if kind == "market" and "market_cap" not in table and {"price", "shares"} <= set(table):
        table.insert(2, "market_cap", table["price"] * table["shares"])
    if absent := [column for column in schema.required if column not in table]:
        findings.errors.append(_absent_message(", ".join(path.name for path in paths), kind, absent))
        return None
    if kind == "portfolios":
        check_portfolios(table, findings)
    return table


def _absent_message(source: str, kind: str, absent: list[str]) -> str:
    substitutes = SCHEMAS[kind].substitutes
    listed = ", ".join(f"{c} (or {substitutes[c]})" if c in substitutes else c for c in absent)
    setting = "column_map or default_economy" if "economy" in absent else "column_map"
    return f"{source}: no column {listed}. Add it, rename yours, or use the {setting} setting."


def _constant(label: str, rows: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(rows, np.int8), [label])


def _typed_rows(sheet: Sheet, name: str, kind: str, options: ReadOptions, findings: Findings) -> pd.DataFrame:
    schema, interpreter = SCHEMAS[kind], Interpreter(sheet, SCHEMAS[kind], options, findings)
    table = pd.DataFrame({cells.meaning.column: interpreter.column(cells) for cells in sheet.columns}, copy=False)
    implied = {column: label for cells in sheet.columns for column, label in cells.meaning.implies.items()}
    if options.default_economy:
        if not (economy := vocabulary("economy").get(plain_words(options.default_economy))):
            raise InputError(f"default_economy '{options.default_economy}' is no ISO country code, such as USA.")
        implied["economy"] = economy
    for column, label in implied.items():
        if column in schema.columns and column not in table:
            table[column] = _constant(label, len(table))
            findings.notes.append(f"{sheet.source}: {column} is taken to be {label} throughout.")
    rank = next(
        (n for n, word in enumerate(options.sources) if word.casefold() in name.casefold()),
        len(options.sources),
    )
    table = table.assign(source=_constant(sheet.source, len(table)), row=sheet.rows, priority=np.int16(rank))
    if kind == "firms":
        table = _with_classification(table)
    if absent := [column for column in schema.filled if column not in table]:
        raise InputError(_absent_message(sheet.source, kind, absent))

    unread = interpreter.skipped | interpreter.failed
    if kind == "events":
        unread |= _not_events(table, sheet, unread, findings)
    for column in schema.filled:
        blank = table[column].isna().to_numpy()
        flag_rows(
            findings.errors,
            table,
            column,
            blank & ~unread,
            "is not allowed here. Fill it in or remove the row.",
        )
    keep = ~interpreter.skipped & table[list(schema.key)].notna().all(axis=1).to_numpy()
    if kind == "events":
        keep &= ~unread
    table = table if keep.all() else table[keep]

    for column in (c for c in _NEVER_ZERO if c in table):
        zero = table[column] == 0
        flag_rows(
            findings.warnings,
            table,
            column,
            zero,
            "is read as a blank: vendors put zeros where a value is missing or a firm has gone.",
        )
        table[column] = table[column].mask(zero)
    if "available_date" in table:
        early = table["available_date"] < table["period_end"]
        flag_rows(
            findings.errors,
            table,
            "available_date",
            early,
            "is before the period's end. Correct it or leave it blank.",
        )
    if "acquired" in table:
        more = table["acquired"] > table["ownership"]
        flag_rows(
            findings.errors,
            table,
            "acquired",
            more,
            "exceeds the ownership after the deal. Correct one of them.",
        )
    if (scale := options.money_scale.get(name, options.money_scale.get(kind))) is not None:
        money = [c for c in table if schema.columns.get(c) in ("money", "signed_money")]
        table[money] *= scale
    return table


def _not_events(table: pd.DataFrame, sheet: Sheet, unread: Any, findings: Findings) -> Any:
    """Rows that record no exit: live firms in a vendor's list, covenant breaches, subsidiaries' defaults."""
    none = table["type"] == NO_EVENT
    if any(cells.meaning.vendor and cells.meaning.column == "type" for cells in sheet.columns):
        none |= table["type"].isna() & table["date"].isna()
    advice = "is left out: live firms, covenant breaches and subsidiaries' defaults are not events."
    flag_rows(findings.warnings, table, "firm_id", none & ~unread, advice)
    return none.to_numpy()


def _with_classification(firms: pd.DataFrame) -> pd.DataFrame:
    """Sectors and industries from SIC codes where they are not given, and industries in standard words."""
    if "industry" in firms:
        standard = {
            text: vocabulary("industry").get(plain_words(text), text) for text in firms["industry"].cat.categories
        }
        firms["industry"] = firms["industry"].astype("str").map(standard).astype("str").astype("category")
    if "sic" in firms:
        codes = {text: decode("sic", int(text)) for text in firms["sic"].cat.categories if text.isdecimal()}
        for column, field in (("sector", "label"), ("industry", "industry")):
            derived = firms["sic"].astype("str").map({t: row[field] for t, row in codes.items() if row is not None})
            given = firms[column].astype("str") if column in firms else derived.astype("str")
            firms[column] = given.fillna(derived.astype("str")).astype("category")
    return firms
