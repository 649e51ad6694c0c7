"""`cri fetch us`: download public data on US listed firms, and write them as input tables.

The downloads are kept in the folder's `_sources`, so a later fetch gets only what is new.
"""

import datetime
import re
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ClassVar

import pandas as pd
from filelock import FileLock, Timeout
from pydantic import Field

from cri_lib._support.progress import progress_bar
from cri_lib._support.storage import Stored
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.sources.downloads import Downloader, DownloadFailure
from cri_lib.inputs.sources.screener import if_stopped
from cri_lib.inputs.sources.sec import filers_in
from cri_lib.inputs.sources.us_tables import Sources, us_tables
from cri_lib.reference import us_sources
from cri_lib.workflow.choices import CONTACT_VARIABLE
from cri_lib.workflow.ledger import Ledger, checksums
from cri_lib.workflow.table_files import export

SOURCES, RECORD, _LEDGER = "_sources", "_fetched.json", "_written.json"
FILES = {
    "firms": "firms.parquet",
    "market": "market.parquet",
    "statements": "statements.parquet",
    "events": "events.parquet",
    "macro": "macro.parquet",
    "left_out": "_left_out.csv",
    "set_aside": "_set_aside.csv",
}
RATES = ("DGS3MO", "DGS1")  # FRED's series, which --rates also takes
_FIRST_YEAR = 2019  # of the interest rates: two years before the first prices
_FILING_INDEX = "https://www.sec.gov/Archives/edgar/full-index/{year}/QTR{quarter}/master.idx"
# For each of the SEC's bulk files: the URL of a single filer's file, the forms that change it, and
# the number of changed filers above which it is cheaper to download the bulk file again.
_SEC = {
    "companyfacts": (
        "https://data.sec.gov/api/xbrl/companyfacts/CIK{:010d}.json",
        "10-[KQ]|[24]0-F",
        1000,
    ),
    "submissions": ("https://data.sec.gov/submissions/CIK{:010d}.json", "8-K", 8000),
}
# The SEC's files are made at night, and can be a weekend behind.
_OVERLAP = datetime.timedelta(days=4)


class _Record(Stored):
    """What earlier fetches did in this folder.

    `fetched` has the day on which each file of the SEC or the Treasury was downloaded. In version
    1, `files` had the checksums of the tables written, which the ledger now has.
    """

    FORMAT: ClassVar[str] = "cri-fetch"
    VERSION: ClassVar[int] = 2
    REMEDY: ClassVar[str] = "Name a new folder."

    files: dict[str, list[str]] = Field(default_factory=dict)
    fetched: dict[str, datetime.date] = Field(default_factory=dict)


class _Edgar:
    """A local copy of the SEC's bulk files, with single files for those who have filed since."""

    def __init__(self, folder: Path, record: _Record, downloader: Downloader) -> None:
        self._folder = folder
        self._fetched = record.fetched
        self._downloader = downloader
        self._indices: dict[pd.Period, list[tuple[str, str, str]]] = {}

    def _filings(self, quarter: pd.Period) -> list[tuple[str, str, str]]:
        """List the filer's CIK, the form and the date of every filing in a quarter."""
        if quarter not in self._indices:
            path = self._folder / "master.idx"
            try:
                self._downloader.file(
                    _FILING_INDEX.format(year=quarter.year, quarter=quarter.quarter), path
                )
            except DownloadFailure as failure:
                # A new quarter has no index until its first filings are in.
                if failure.status == 404 and (_today() - quarter.start_time.date()) < 2 * _OVERLAP:
                    return []
                raise
            text = path.read_text(encoding="latin-1")
            if "CIK|Company Name|Form Type|Date Filed" not in text:
                raise DownloadFailure(
                    f"The SEC's index of filings for {quarter} is not in its usual form"
                )
            self._indices[quarter] = re.findall(
                r"(?m)^(\d+)\|.*\|([^|]+)\|(\d{4}-?\d\d-?\d\d)\|[^|]*$", text
            )
        return self._indices[quarter]

    def _filed_since(self, source: str, since: datetime.date) -> dict[int, datetime.date]:
        """Find who has filed a form that changes `source`, and the date of each one's latest."""
        forms = re.compile(_SEC[source][1])
        quarters = pd.period_range(since, max(since, _today()), freq="Q")
        rows = (
            row for quarter in quarters for row in self._filings(quarter) if forms.match(row[1])
        )
        days = sorted((datetime.date.fromisoformat(day), int(cik)) for cik, _, day in rows)
        return {cik: day for day, cik in days if day >= since}

    def files(self, source: str) -> list[Path]:
        """Bring one source up to date, and return its bulk file and any newer single files."""
        bulk = self._folder / f"{source}.zip"
        singles = self._folder / source
        most = _SEC[source][2]
        have_bulk = bulk.exists() and source in self._fetched
        filed = self._filed_since(source, self._fetched[source] - _OVERLAP) if have_bulk else {}
        if not have_bulk or (len(filed) > most and self._fetched[source] < _today() - _OVERLAP):
            for name in [name for name in self._fetched if name.startswith(source)]:
                del self._fetched[name]
            self._downloader.file(us_sources().loc[source, "url"], bulk, large=True)
            filers_in(bulk)  # raises if the download is not a zip file
            shutil.rmtree(singles, ignore_errors=True)
            self._fetched[source] = _today()
            return [bulk]
        # A file downloaded on the day of a filing may not include it yet.
        due = [
            cik for cik, day in filed.items() if self._fetched.get(f"{source}/{cik}", day) <= day
        ]
        with progress_bar(f"new {source}", len(due), "filer") as bar:
            for cik in due:
                try:
                    self._downloader.file(
                        filer_address(source, cik), singles / f"CIK{cik:010d}.json"
                    )
                except DownloadFailure as failure:
                    # Trusts file annual reports with no XBRL in them.
                    if failure.status != 404:
                        raise
                self._fetched[f"{source}/{cik}"] = _today()
                bar.update()
        return [bulk, *sorted(singles.glob("CIK*.json"))]


def _today() -> datetime.date:
    return pd.Timestamp.now("America/New_York").date()


def filer_address(source: str, cik: int) -> str:
    """Return the URL of one filer's `companyfacts` or `submissions` file."""
    return _SEC[source][0].format(cik)


def _announce(wanted: list[str], folder: Path, say: Callable[[str], None]) -> None:
    sources = us_sources().loc[wanted]
    first_time = [name for name in wanted if not any(folder.glob(f"{name}.*"))]
    say(
        f"To download into {folder}: about {sources.loc[first_time, 'megabytes'].sum():,} MB, and"
        " what is new."
    )
    for name, source in sources.iterrows():
        size = f"about {source['megabytes']:,} MB" if name in first_time else "only what is new"
        say(f"- {name}, {size}, from {source['url'].partition('?')[0]}\n  {source['terms']}")
    say(
        "This project passes none of these data on. They come to you from their publishers, on"
        " those terms."
    )


def agent(contact: str) -> str:
    """Check a contact address, and build from it the User-Agent header that the SEC requires."""
    if not re.fullmatch(r"[ -~]*\S@\S+\.\w[ -~]*", contact):
        raise InputError(
            f"The SEC serves only those who give a contact address, and {contact!r} holds none."
            " Give --contact "
            f'"Your Name you@example.org" in plain ASCII, or set {CONTACT_VARIABLE}. It is sent to'
            " the SEC alone."
        )
    if "github" in contact.casefold():
        raise InputError(
            "The SEC refuses any contact with the word github in it. Give --contact another"
            " address."
        )
    return f"cri-book {contact.strip()}"


def _rates(folder: Path, record: _Record, downloader: Downloader, findings: Findings) -> list[Path]:
    """Download the Treasury's file of yields for each year, and return the paths.

    A file that was downloaded after its year ended is not fetched again. If a download fails, an
    earlier copy is used with a warning.
    """
    paths = []
    for year in range(_FIRST_YEAR, _today().year + 1):
        path, name = folder / f"rates.{year}.csv", f"rates/{year}"
        came = record.fetched.get(name) if path.exists() else None
        try:
            if not came or (came - _OVERLAP).year <= year:
                downloader.file(
                    us_sources().loc["rates", "url"].format(year=year),
                    staged := path.with_suffix(".new"),
                )
                if not re.search(rb"Date.*3 Mo.*\s+\d", staged.read_bytes()[:1000]):
                    raise DownloadFailure(
                        f"The Treasury's yields for {year} are not in their usual form"
                    )
                staged.replace(path)
                record.fetched[name] = _today()
        except DownloadFailure as failure:
            # A new year has no yields until its first trading day is over.
            if not came and (_today() - 2 * _OVERLAP).year >= year:
                raise DownloadFailure(
                    f"{failure}. --rates takes a file of yields in its place"
                ) from None
            findings.warnings.append(f"{failure}. The yields that were fetched before are used.")
        paths += [path] if path.exists() else []
    return paths


def _gather(
    out: Path,
    record: _Record,
    given: Mapping[str, Path | None],
    contact: Callable[[], str],
    mirror: str | None,
    findings: Findings,
    say: Callable[[str], None],
) -> Sources:
    """Locate every source: use the `given` paths, and download or update the others."""
    folder = out / SOURCES
    urls = us_sources()["url"]
    others = Downloader(mirror)
    paths = {name: [path] for name, path in given.items() if path}
    if wanted := [name for name in urls.index if name not in paths]:
        _announce(wanted, folder, say)
    sec = Downloader(mirror, agent(contact()) if set(wanted) & set(_SEC) else "")
    edgar = _Edgar(folder, record, sec)
    # Find out that a source is down before downloading gigabytes from the others. The rates need
    # no such probe, since they are small and come first.
    for name in (name for name in wanted if name != "rates" and not any(folder.glob(f"{name}.*"))):
        (sec if name in _SEC else others).probe(urls[name])
    for name in wanted:
        say(f"Fetching {name}")
        if name in _SEC:
            paths[name] = edgar.files(name)
        elif name == "rates":
            paths[name] = _rates(folder, record, others, findings)
        else:
            paths[name] = [folder / f"{name}.git"]
            others.history(urls[name], paths[name][0])
    if (rates := given.get("rates")) and rates.is_dir():
        of_fred = [rates / f"{series}.csv" for series in RATES]
        paths["rates"] = of_fred if of_fred[0].exists() else sorted(rates.glob("*.csv")) or of_fred
    repositories = paths["screener"][0], paths["ticker_map"][0]
    return Sources(
        *repositories,
        paths["companyfacts"],
        paths["submissions"],
        paths["rates"],
        given.get("index"),
    )


def _ledger(out: Path, record: _Record) -> Ledger:
    """Open the list of tables that fetches wrote, and raise if any other is in their place.

    An edited table is not moved aside, since later runs would then silently lack the edit.
    """
    ledger = Ledger(out, _LEDGER, lambda: record.files)
    for name in FILES.values():
        if (out / name).exists() and not ledger.intact(name):
            raise InputError(
                f"{out / name} is not as `cri fetch us` left it, and would be overwritten. Move it"
                " away, or name another folder. Changes to the events belong in corrections.csv,"
                " which a fetch leaves alone."
            )
    return ledger


def _write(tables: dict[str, pd.DataFrame], out: Path, record: _Record) -> None:
    with TemporaryDirectory(dir=out / SOURCES) as scratch:
        staged = Path(scratch)
        for kind, name in FILES.items():
            if kind != "statements" or len(tables[kind]):
                export(tables[kind], staged / name)
        new = checksums(staged)
        # The firms go last, so that a folder left half renewed lacks a table that a run requires.
        new[FILES["firms"]] = new.pop(FILES["firms"])
        _ledger(out, record).install(staged, new, FILES.values())


def fetch_us(
    out: Path,
    given: Mapping[str, Path | None],
    contact: Callable[[], str],
    *,
    until: datetime.date | None = None,
    mirror: str | None = None,
    say: Callable[[str], None] = print,
) -> None:
    """Download what is needed, and write the input tables of US listed firms.

    Args:
        out: The folder for the tables.
        given: The paths of sources that are already on disk, by name. These are not downloaded.
        contact: Returns the user's contact address. It is called only if the SEC's files are
            needed.
        until: The last date to include.
        mirror: A server to download from in place of the publishers.
        say: Prints a line of progress.
    """
    record = _Record.read(out / RECORD) if (out / RECORD).exists() else _Record()
    _ledger(out, record)
    findings = Findings()
    (out / SOURCES).mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / SOURCES / ".lock", timeout=0):
            try:
                sources = _gather(out, record, given, contact, mirror, findings, say)
            finally:
                record.write(out / RECORD)
            say("Building the tables")
            tables = us_tables(sources, until and pd.Timestamp(until), findings)
            _write(tables, out, record)
    except Timeout:
        raise InputError(f"Another `cri fetch us` is at work in {out}. Wait for it.") from None
    except DownloadFailure as failure:
        advice = "Give the same command when that is mended: it goes on from here."
        raise InputError(f"{failure}. {advice}") from None

    firms = tables["firms"]
    dates = tables["market"]["date"]
    for warning in findings.warnings + if_stopped(dates.max(), pd.Timestamp(until or _today())):
        say(f"warning: {warning}")
    events = tables["events"]["type"]
    say(
        f"{len(firms):,} firms from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}, with"
        f" {len(dates):,} firm-days "
        f"and {events.eq('bankruptcy').sum():,} filings for bankruptcy."
        f" {tables['statements']['firm_id'].nunique():,} "
        f"have statements, and {firms['sic'].count():,} a SIC code.\n"
        f"{out / FILES['left_out']} lists {len(tables['left_out']):,} listings and filings that"
        " were left out, and "
        f"{FILES['set_aside']} {len(tables['set_aside']):,} figures that did not fit their"
        " statements.\n"
        f'Next: cri run --data "{out}" --preset us'
    )
