"""Working out from a file's first rows where its table lies, and which way round it is.

`layouts.py` describes the layouts, and the terms "field" and "owner".
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings, some
from cri_lib.inputs.formats.dates import read_date
from cri_lib.inputs.formats.layouts import Layout
from cri_lib.inputs.formats.numbers import read_numerals
from cri_lib.inputs.formats.sheets import Headers, Meaning, squeezed
from cri_lib.inputs.schema import NUMERIC

Head = Sequence[Sequence[object]]
_USUALLY_WIDE = {"market": "market_cap", "curves": "rate"}
_ID_ROWS = ("code", "ticker", "security")
# Datastream heads a column 905966(MV) in its row of codes, and ACME - MARKET VALUE in its row of
# names.
_CODE = re.compile(r"(\S+?)\((\w+)\)(?:~(.*))?")
_NAME = re.compile(r"(.+) - (.+)")


def _texts(head: Head) -> list[list[str]]:
    width = max(map(len, head))
    texts = [["" if cell is None else str(cell).strip() for cell in row] for row in head]
    return [row + [""] * (width - len(row)) for row in texts]


def fit(head: Head, headers: Headers) -> int:
    """Score a file's first rows by how many of the table's columns they name.

    A wide sheet scores at least 1, even if it names none.
    """
    return max(map(headers.recognised, head)) or int(bool(_wide_start(_texts(head), headers)))


def find_layout(
    head: Head, source: str, names: Sequence[str], headers: Headers, findings: Findings
) -> Layout:
    """Work out a file's layout from its first rows.

    `names` are the names of the file or sheet, which may say which field or firm it holds.
    """
    texts = _texts(head)
    if advice := _unread_layout(texts, headers):
        raise InputError(f"{source} {advice}")
    start = _wide_start(texts, headers)
    if start and (layout := _wide(texts[: start[0]], start[1], source, names, headers, findings)):
        return layout
    at = int(np.argmax([headers.recognised(row) for row in texts]))
    if not headers.recognised(texts[at]):
        raise headers.not_found(source, head[0])
    if at:
        findings.notes.append(
            f"{source}: the header is row {at + 1}; the rows above it are not read."
        )
    if layout := _dates_across(texts[at], at, source, names, headers, findings):
        return layout
    chosen = headers.choose(source, texts[at], findings)
    nameless = headers.schema.across == "firm_id" and all(
        one.column != "firm_id" for one in chosen.values()
    )
    firm = headers.firm_called(names[0]) if nameless else ""
    if firm:
        findings.notes.append(
            f"{source}: no column has the firm's id, so it is taken from the name."
        )
    return Layout(
        source, at + 1, {place: (texts[at][place], one) for place, one in chosen.items()}, firm
    )


def _unread_layout(texts: list[list[str]], headers: Headers) -> str | None:
    """Recognise a layout that is not supported, and return what to tell the user, or None.

    These get their own advice because no renaming of columns would help.
    """
    titles = max(texts, key=headers.recognised)
    if re.match(r"adsh\b", "".join(texts[0][:1])):
        return (
            "is from the SEC's financial statement data sets, which are not read. Its"
            " companyfacts.zip has the same figures, and is:"
            " https://www.sec.gov/search-filings/edgar-application-programming-interfaces"
        )
    dated = [at for at, title in enumerate(titles) if squeezed(title) in ("date", "dates")]
    if (
        len(dated) > 1
        and dated[1] > dated[0] + 1
        and titles[dated[0] + 1] == [*titles, ""][dated[1] + 1]
    ):
        return (
            "has blocks side by side, each with dates of its own, as Bloomberg's BDH makes them."
            " Stack the blocks under one header with a column firm_id, or save each as a file that"
            " is named for its firm."
        )
    labels = (
        parts[2] if (parts := _CODE.fullmatch(cell) or _NAME.fullmatch(cell)) else cell
        for row in texts
        for cell in row[:2]
    )
    items = {meaning.column for label in labels if (meaning := _field(label, headers))}
    dates_across = any(
        sum(map(_is_date, row)) > 1 and not any(_field(cell, headers) for cell in row)
        for row in texts[:5]
    )
    if (
        len(items) > 1
        and dates_across
        and not any(sum(bool(_field(cell, headers)) for cell in row[1:]) > 1 for row in texts[:20])
    ):
        return (
            "has its items down the side and its dates across the top. Transpose it: dates go down"
            " the side."
        )
    return None


def _field(label: str, headers: Headers) -> Meaning | None:
    """Return the meaning of a label if it names a numeric column of the table, or else None."""
    meaning = headers.meaning_of(label)
    return meaning if meaning and headers.schema.kind_of(meaning.column) in NUMERIC else None


def _is_date(text: str) -> bool:
    return any(read_date(text)) or bool(re.fullmatch(r"(19|20)\d\d", text))


def _date_column(headers: Headers) -> str:
    return headers.schema.key[1]


def _dates_across(
    titles: list[str],
    at: int,
    source: str,
    names: Sequence[str],
    headers: Headers,
    findings: Findings,
) -> Layout | None:
    """Return the layout of a sheet with a row per firm and a column per date, or else None."""
    known = {
        place: meaning
        for place, title in enumerate(titles)
        if (meaning := headers.meaning_of(title))
    }
    ids = [
        place
        for place in sorted(known, key=lambda place: known[place].rank)
        if known[place].column == "firm_id"
    ]
    dates = {place: title for place, title in enumerate(titles) if _is_date(title)}
    dated = any(meaning.column in ("date", "period_end") for meaning in known.values())
    if headers.schema.across != "firm_id" or dated or not ids or not dates:
        return None
    meaning = _named_field(names, headers) or _usual_field(source, "date", headers, findings)
    findings.notes.append(
        f"{source}: read as {meaning.column}, with a column for each date; no other is used."
    )
    columns = {ids[0]: (titles[ids[0]], known[ids[0]])} | dict.fromkeys(
        dates, (meaning.column, meaning)
    )
    return Layout(source, at + 1, columns, "", _date_column(headers), dates)


def _wide_start(texts: list[list[str]], headers: Headers) -> tuple[int, int] | None:
    """Return the row and column of a wide sheet's first date, or None if it is not wide.

    Wide here means dates down the side, and numbers under headers that are not the table's columns.
    """
    schema = headers.schema
    if not schema.across:
        return None
    known = [
        meaning.column if (meaning := headers.meaning_of(cell)) else ""
        for cell in max(texts, key=headers.recognised)
    ]
    dated = [at for at, column in enumerate(known) if column in ("date", "period_end")]
    has_one_field = any(known.count(column) == 1 for column in (*schema.required, "price"))
    if (
        schema.across in known[1:]
        or len(dated) > 1
        or (dated and (schema.across in known or has_one_field))
    ):
        return None
    filled = [at for at, column in enumerate(zip(*texts, strict=True)) if any(column)]
    if len(filled) < 2:
        return None
    side = dated[0] if dated else filled[0]
    rows = [at for at, row in enumerate(texts) if _is_date(row[side])]
    if not rows or not rows[0] or len({texts[at][side] for at in rows}) < len(rows):
        return None
    body = [texts[at][place] for at in rows for place in filled[:50] if place != side]
    unread = read_numerals(pa.chunked_array([body], pa.string()), commas_likely=False).unread
    return (rows[0], side) if unread.mean() <= 0.25 else None


def _wide(
    block: list[list[str]],
    side: int,
    source: str,
    names: Sequence[str],
    headers: Headers,
    findings: Findings,
) -> Layout | None:
    """Work out a wide sheet's layout from its header rows, `block`, with dates in column `side`.

    Returns None if the headers turn out to name only fields, and no owners.
    """
    schema = headers.schema
    places = [
        at for at, labels in enumerate(zip(*block, strict=True)) if at != side and any(labels)
    ]
    rows = {squeezed(row[side]): row for row in block}
    if failed := [at for at in places if any(row[at] == "#ERROR" for row in block)]:
        findings.warnings.append(
            f"{source}: column {some(at + 1 for at in failed)} is a failed request, with no data."
        )
        places = [at for at in places if at not in failed]
    of_owners = next((rows[corner] for corner in (*_ID_ROWS, "name") if corner in rows), None)
    others = [row for row in block if row is not of_owners and row is not rows.get("currency")]

    def named_fields(row: list[str]) -> int:
        return sum(_field(row[at], headers) is not None for at in places)

    of_fields = max(others, key=named_fields, default=None)
    if of_fields and named_fields(of_fields) >= max(
        1, len(places) / (2 if len(block) == 1 else 10)
    ):
        others.remove(of_fields)
    else:
        of_fields = None
    of_owners = of_owners or max(
        others, key=lambda row: sum(bool(row[at]) for at in places), default=None
    )
    if of_owners is None:
        return None
    if of_fields:
        owners, columns = _under_fields(of_owners, of_fields, places, headers)
    else:
        owners, columns = _under_owners(of_owners, places, source, names, headers, findings)
    if not columns:
        return None
    title = next(
        (row[side] for row in block if squeezed(row[side]) in ("date", "dates", "periodend")),
        "of dates",
    )
    dates = {side: (title, Meaning(_date_column(headers), 0))}
    fields = dict.fromkeys(meaning.column for _, meaning in columns.values())
    own_headers = all(header != meaning.column for header, meaning in columns.values())
    if schema.across != "firm_id" and own_headers and len(fields) == len(columns):
        # The header is the symbol of one series, such as a stock index, and not an economy.
        return Layout(source, len(block), dates | columns)
    findings.notes.append(
        f"{source}: read as {', '.join(fields)}, with a column for each {schema.across}."
    )
    priced = [
        at
        for at, (_, meaning) in columns.items()
        if schema.kind_of(meaning.column).endswith("money")
    ]
    currencies = {at: rows["currency"][at] for at in priced} if "currency" in rows else {}
    # A request like (MV)~U$ is converted to that currency.
    codes = {at: _CODE.fullmatch(of_owners[at]) for at in priced}
    currencies |= {at: code[3] for at, code in codes.items() if code and code[3]}
    return Layout(source, len(block), dates | columns, "", schema.across, owners, currencies)


Found = tuple[dict[int, str], dict[int, tuple[str, Meaning]]]


def _under_fields(
    of_owners: list[str], of_fields: list[str], places: list[int], headers: Headers
) -> Found:
    """Read two header rows, one of owners and one of fields.

    An owner may be written only once, above the first of its fields.
    """
    owners = {}
    columns = {}
    owner = of_owners[0] if not headers.meaning_of(of_owners[0]) else ""
    for at in places:
        owner = of_owners[at] or owner
        if meaning := _field(of_fields[at], headers):
            owners[at] = owner
            columns[at] = of_fields[at], meaning
    return owners, columns


def _under_owners(
    labels: list[str],
    places: list[int],
    source: str,
    names: Sequence[str],
    headers: Headers,
    findings: Findings,
) -> Found:
    """Read one header row that names the owners.

    The field is taken from the headers, or else from the name of the file or sheet, or else is the
    usual one for this table.
    """
    owners = {}
    columns = {}
    for at in places:
        parts = _CODE.fullmatch(labels[at]) or _NAME.fullmatch(labels[at])
        if parts and (meaning := _field(parts[2], headers)):
            owners[at] = parts[1]
            columns[at] = parts[2], meaning
    if not (rest := [at for at in places if at not in columns]):
        return owners, columns
    if columns:
        findings.warnings.append(
            f"{source}: column {some(labels[at] for at in rest)} is no known field, and not read."
        )
        return owners, columns
    if code := _CODE.fullmatch(labels[rest[0]]):
        raise InputError(
            f"{source}, column {code[0]}: '{code[2]}' is no known field. Remove the sheet, or say"
            f" which column of {headers.kind} it holds in the column_map setting: {{{headers.kind}:"
            f" {{{code[2]}: ...}}}}."
        )
    named = _named_field(names, headers)
    if len(places) < 2 and not named:
        return owners, columns
    meaning = named or _usual_field(
        source, headers.schema.across.removesuffix("_id"), headers, findings
    )
    return {at: labels[at] for at in rest}, dict.fromkeys(rest, (meaning.column, meaning))


def _named_field(names: Sequence[str], headers: Headers) -> Meaning | None:
    return next(filter(None, (_field(name, headers) for name in names)), None)


def _usual_field(source: str, each: str, headers: Headers, findings: Findings) -> Meaning:
    example = (
        f"{headers.kind}_{'price' if headers.kind == 'market' else headers.schema.required[0]}"
    )
    remedy = f"name the file or sheet for its field, like {example}."
    if not (usual := _USUALLY_WIDE.get(headers.kind)):
        raise InputError(f"{source} has a column for each {each}. To say what they hold, {remedy}")
    if headers.kind == "market":
        findings.warnings.append(
            f"{source}: a column for each {each} is taken to hold {usual}. If not, {remedy}"
        )
    return Meaning(usual, 0)
