"""`cri pd`: PDs for firms' financial statements, from the pre-fitted model of US firms."""

import re
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from cri_lib.errors import DataWarning, InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.formats.opening import open_sheets
from cri_lib.inputs.formats.sheets import Headers
from cri_lib.inputs.formats.values import Spellings
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.schema import ACCOUNTS, Schema
from cri_lib.inputs.tables import plain_table
from cri_lib.measures.borrowers import last_pds, matched_ids
from cri_lib.measures.ratings import implied_rating
from cri_lib.ready.scoring import NOT_FOR_BANKS, PD_COLUMNS, ready_pds
from cri_lib.workflow.choices import FORMATS, UNITS
from cri_lib.workflow.table_files import export

_CARRIED = ["name", "ticker", "sector", "market_cap", "exposure"]
_MOST_SHOWN = 50
_CAVEAT = (
    "The chance of a bankruptcy filing, by a model of US firms' accounts. These are estimates, not"
    " ratings or advice."
)


def from_file(
    path: Path, date: pd.Timestamp | None, options: ReadOptions, unit: str, findings: Findings
) -> pd.DataFrame:
    """Read accounts from a table or workbook, up to `date` if given, with amounts in dollars."""
    accounts = plain_table([path], "accounts", options, findings)
    if date and (later := accounts["date"] > date).any():
        findings.warnings.append(
            f"{path.name}: {later.sum():,} rows are dated after --date, and are not used."
        )
        accounts = accounts[~later]
    if accounts.empty:
        raise InputError(
            f"{path} has no rows{' by that date' * bool(date)}. Add a firm's figures below the"
            " header."
        )
    accounts[accounts.columns.intersection([*ACCOUNTS, "exposure"])] *= UNITS[unit]
    return accounts


def tickers_in(path: Path, options: ReadOptions, findings: Findings) -> list[str]:
    """Read tickers from a plain list, or from a table's column of tickers."""
    if path.suffix.lower() in (".txt", ".csv", ""):
        content = path.read_bytes()
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
        )
        words = [word.strip("\"' ") for word in re.split(r"[\r\n,;\t]+", text)]
        is_header = any(re.search("(?i)ticker|symbol|firm.?id", word) for word in words)
        if not is_header and all(len(word) < 16 for word in words):
            return [ticker for word in words for ticker in word.split()]
    headers = Headers("loans", options, Schema({"firm_id": "id"}, (), ("firm_id",)))
    sheets = open_sheets(path, path.name, headers, options.encoding, findings)
    tickers = [
        text for sheet in sheets for text in Spellings.of(sheet.columns[0].values).texts if text
    ]
    findings.raise_errors()
    return tickers


def _with_a_runs_pds(
    table: pd.DataFrame, folder: Path, rate: float, recovery: float
) -> pd.DataFrame:
    """Fill in the financial firms, which the pre-fitted model skips, with a run's PDs."""
    # These are slow to import, and needed only with --run.
    from cri_lib.measures.pd_tables import spread_table
    from cri_lib.workflow.run_folder import Run

    run = Run(folder)
    if run.simulated:
        raise InputError(f"The firms of {run.folder} are simulated. Give --run a run on US firms.")
    rows = table[table["basis"].str.contains(NOT_FOR_BANKS)]
    firms = run.cleaned.firms.sort_values("left_on").assign(
        firm_id=lambda firms: firms["listed_id"]
    )
    ids = matched_ids(rows["firm_id"], firms).fillna(
        matched_ids(rows.get("ticker", rows["firm_id"]), firms)
    )
    known = pd.concat([run.table("pd_history"), run.table("latest")]).drop_duplicates(
        ["firm_id", "date"], keep="last"
    )
    found = last_pds(known, ids, rows["date"]).dropna(subset="pd_12m")
    own = rows.loc[found.index, ["firm_id", "date"]].join(found[PD_COLUMNS])
    own = own.join(spread_table(own, rate=rate, recovery=recovery).filter(like="spread_"))
    basis = "From the run's own model, as of " + found["date"].dt.strftime("%Y-%m-%d")
    table.update(
        own.assign(
            rating=implied_rating(own["pd_12m"]), basis=basis, reasons="see the run's monitor"
        )
    )
    return table


def _printable(text: object) -> str:
    return "".join(filter(str.isprintable, str(text)))


def _paragraph(firm: pd.Series) -> str:
    names = firm.reindex(["ticker", "name"]).dropna().tolist()
    title = _printable(
        ", ".join(names if "ticker" in firm else [firm["firm_id"], *names]) or firm["firm_id"]
    )
    accounts = (
        f", accounts of {firm['period_end']:%Y-%m-%d}" if pd.notna(firm.get("period_end")) else ""
    )
    heading = f"{title} on {firm['date']:%Y-%m-%d}{accounts}"
    if pd.isna(firm["pd_12m"]):
        return f"{heading}\n  {firm['basis']}."
    before = firm["year_before"]
    change = firm["basis"] if pd.isna(before) else f"The one-year PD was {before:.2%} a year before"
    lines = [
        f"{heading}: {firm['rating']}",
        "  Years ahead" + "".join(f"{years:>8}" for years in range(1, len(PD_COLUMNS) + 1)),
        "  PD         " + "".join(f"{firm[column]:>8.2%}" for column in PD_COLUMNS),
        "  Spread (bp)" + "".join(f"{1e4 * value:>8,.0f}" for value in firm.filter(like="spread_")),
        f"  {change}.",
        textwrap.fill(
            f"Against a typical firm: {firm['reasons']}.",
            100,
            initial_indent="  ",
            subsequent_indent="    ",
        ),
    ]
    return "\n".join(lines)


def require_writable(out: Path, source: Path | None) -> None:
    """Check `--out` before any download. It may replace an earlier result, but not the input."""
    if out.suffix[1:] not in FORMATS or out.is_dir():
        raise InputError(
            f"--out {out} must be a file that ends in {', '.join(f'.{one}' for one in FORMATS)}."
        )
    if source and out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"--out {out} would overwrite the accounts. Name another file.")


def answer(
    accounts: pd.DataFrame,
    out: Path | None,
    run: Path | None,
    rate: float,
    recovery: float,
    findings: Findings,
    say: Callable[[str], None],
) -> None:
    """Score the accounts, print each firm's latest result, and write all rows to any `out`."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caveats:
        # A warning names its row by the index.
        named = accounts.set_axis(
            "of " + accounts["firm_id"] + accounts["date"].dt.strftime(" on %Y-%m-%d").array
        )
        table = ready_pds(
            named.rename_axis(None), details=True, rate=rate, recovery=recovery
        ).set_axis(accounts.index)
    table = table.join(accounts.filter([*_CARRIED, "period_end"]))
    if run:
        table = _with_a_runs_pds(table, run, rate, recovery)
    elif table["basis"].str.contains(NOT_FOR_BANKS).any():
        findings.warnings.append(
            "Banks, insurers and property firms get PDs with --run DIR, from a run on US firms."
        )
    latest = table.sort_values("date").drop_duplicates("firm_id", keep="last")
    for _, firm in latest.sort_values("pd_12m", ascending=False).head(_MOST_SHOWN).iterrows():
        say(f"{_paragraph(firm)}\n")
    if len(latest) > _MOST_SHOWN:
        say(
            f"These are the {_MOST_SHOWN} riskiest of {len(latest):,} firms. --out writes them all."
        )
    notes = findings.warnings + [
        str(caveat.message).replace("give dollars.", "give dollars. Or give --unit.")
        for caveat in caveats
    ]
    for note in notes + (export(table, out) if out else []):
        say(f"warning: {note}")
    say(f"{_CAVEAT}\nSpreads assume a recovery of {recovery:.0%} and a rate of {rate:.1%}.")
    if out:
        say(f"All rows: {out}. Its amounts are in dollars. For ratings, indices and losses:")
        say(f'  cri run --from 4 -p pds_file "{out}"')
