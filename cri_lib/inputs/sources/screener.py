"""Reading US prices and tickers from the histories of two git repositories.

One commits a snapshot of Nasdaq's stock screener every night, so its history is a series of daily
prices. The other records the SEC's map from tickers to CIKs.
"""

import io
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.holiday import AbstractHolidayCalendar, GoodFriday, USFederalHolidayCalendar
from pydantic_core import from_json

from cri_lib._support.arrays import DATE, Floats
from cri_lib._support.progress import progress_bar
from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings, some
from cri_lib.inputs.sources.downloads import GIT, git

SCREENER_FILES = [
    f"{exchange}/{exchange}_full_tickers.json" for exchange in ("nasdaq", "nyse", "amex")
]
MAP_FILES = ["mappings/stocks/mappings.csv", "auto_generated_mappings/stocks/mappings.csv"]
_LABELS = {"symbol": "ticker", "name": "name", "sector": "sector", "industry": "industry"}
_NUMBERS = {
    "marketCap": "market_cap",
    "lastsale": "price",
    "volume": "volume",
    "netchange": "change",
}
_OPEN = pd.Timedelta(hours=9.5)
_CLOSE = pd.Timedelta(hours=16)
_REPEATED_SHARE = 0.9
_LONGEST_PAUSE = pd.Timedelta(days=7)


@dataclass(frozen=True)
class Screener:
    """The screener's history, with the text stored apart from the numbers to save memory.

    Attributes:
        quotes: The `date`, `market_cap`, `price` and `volume` of each quote, and its `label`, which
            is a row number of `labels`.
        labels: Each `ticker`, `name`, `sector` and `industry` that were seen together in a `month`.
    """

    quotes: pd.DataFrame
    labels: pd.DataFrame


def _files_by_commit(
    folder: Path, paths: Sequence[str], until: pd.Timestamp | None, *, year_apart: bool = False
) -> Iterator[tuple[pd.Timestamp, str, bytes]]:
    """Yield the New York time, path and content of the files in each commit, oldest first.

    With `year_apart`, only two commits are read: the last one made after a market close, and the
    last such one from a year before it.
    """
    log = git(folder, "log", "--reverse", "--first-parent", "--format=%H %ct", "--", *paths)
    if not log:
        raise InputError(
            f"{folder} has no history of {paths[0]}. Name a clone of the repository that holds it."
        )
    commits = {
        name: pd.Timestamp(int(seconds), unit="s", tz="America/New_York").tz_localize(None)
        for name, seconds in map(str.split, log.splitlines())
    }
    # A night's commit can come after midnight.
    last = pd.Timestamp.max if until is None else until + pd.Timedelta(days=1) + _OPEN
    names = [name for name, time in commits.items() if time < last]
    if year_apart and (closes := [name for name in names if trading_date(commits[name])]):
        a_year_before = commits[closes[-1]] - pd.Timedelta(days=364)
        names = [name for name in closes if commits[name] <= a_year_before][-1:] + closes[-1:]
    wanted = list(product(names, paths))
    command = [*GIT, "-C", str(folder), "cat-file", "--batch"]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader,
        progress_bar(f"reading {folder.name}", len(wanted), "file") as bar,
    ):
        assert reader.stdin and reader.stdout
        for commit, path in wanted:
            reader.stdin.write(f"{commit}:{path}\n".encode())
            reader.stdin.flush()
            if not (answer := reader.stdout.readline()):
                raise InputError(
                    f"Git could not read {path} in {folder}. Check the connection, and try again."
                )
            if (size := answer.split()[-1]) != b"missing":
                yield commits[commit], path, reader.stdout.read(int(size) + 1)
            bar.update()


def trading_date(time: pd.Timestamp) -> pd.Timestamp | None:
    """Return the weekday of the last close before a New York time; None if the market is open."""
    if time.day_of_week < 5 and _OPEN <= time - time.normalize() < _CLOSE:
        return None
    return pd.offsets.BDay().rollback((time - _CLOSE).normalize())


def _numbers(rows: list[dict[str, str]], field: str) -> Floats:
    """Parse one field of the rows, with NaN for anything that is not a plain number, such as NA."""
    texts = pc.replace_substring_regex(
        pa.array([row.get(field) for row in rows], pa.string()), r"[$,\s]", ""
    )
    numbers = pc.if_else(pc.match_substring_regex(texts, r"^-?\d+(\.\d*)?$"), texts, None)
    return numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)


@cache
def _trading_day() -> pd.offsets.CustomBusinessDay:
    federal = [
        rule
        for rule in USFederalHolidayCalendar.rules
        if rule.name not in ("Columbus Day", "Veterans Day")
    ]
    return pd.offsets.CustomBusinessDay(
        calendar=AbstractHolidayCalendar("NYSE", [*federal, GoodFriday])
    )


class _Nights:
    """Works out the trading day of each of one exchange's snapshots, which carry no date.

    A snapshot is usually of the day of its commit, but the screener sometimes falls a day behind.
    That can be detected, because each price comes with its daily change, which gives the previous
    close. If two snapshots have the same previous closes and the volumes have only grown, they are
    of the same day, and the first was taken during trading. The screener is then behind, and stays
    so until a snapshot skips a day. If volumes have fallen, it is a new day with stale changes.
    """

    def __init__(self) -> None:
        self._last = pd.DataFrame({"price": [], "close_before": [], "volume": []})
        self._date = pd.Timestamp.min
        self._behind = False

    def dated(
        self, committed: pd.Timestamp, quotes: pd.DataFrame
    ) -> dict[pd.Timestamp, pd.DataFrame]:
        """Return a snapshot's quotes, keyed by their trading day.

        A repeat of the last snapshot, as on a holiday, gives nothing. If one day was skipped, its
        prices are recovered from the previous closes and returned too.
        """
        quotes = quotes.assign(close_before=quotes["price"] - quotes.pop("change"))
        last = self._last.reindex(quotes.index)

        def agree(ours: str, theirs: str, tolerance: float = 0.002) -> bool:
            return bool(
                (abs(quotes[ours] - last[theirs]) <= tolerance).mean()
                > _REPEATED_SHARE * last["price"].notna().mean()
            )

        if agree("price", "price", 0):
            return {}
        found = {}
        following = min(self._date + _trading_day(), committed) if self._behind else committed
        if agree("close_before", "close_before"):
            fallen = (quotes["volume"] < last["volume"]).mean()
            date = following if fallen > 1 - _REPEATED_SHARE else self._date
        elif agree("close_before", "price"):
            date = following
        else:
            date = committed
            if following + _trading_day() == committed:
                caps = quotes["market_cap"] * quotes["close_before"] / quotes["price"]
                found[following] = quotes.assign(
                    market_cap=caps, price=quotes["close_before"], volume=np.nan
                )
        self._last, self._date, self._behind = (
            quotes,
            date,
            date < _trading_day().rollback(committed),
        )
        return found | {date: quotes}


def if_stopped(last: pd.Timestamp, wanted: pd.Timestamp) -> list[str]:
    """Return a warning if the prices end over a week before the day that is wanted."""
    message = (
        f"The screener's prices end on {last:%Y-%m-%d}, and so do the results. It may have stopped"
        " updating."
    )
    return [message] if wanted - last > _LONGEST_PAUSE else []


def read_screener(
    folder: Path, until: pd.Timestamp | None, findings: Findings, *, year_apart: bool = False
) -> Screener:
    """Read every night's quotes up to the day `until`.

    With `year_apart`, only the last night and the night a year before it are read.
    """
    labels: dict[tuple[str, ...], int] = {}
    snapshots: dict[tuple[pd.Timestamp, str], pd.DataFrame] = {}
    nights = {path: _Nights() for path in SCREENER_FILES}
    broken = set()
    for time, path, content in _files_by_commit(
        folder, SCREENER_FILES, until, year_apart=year_apart
    ):
        if (committed := trading_date(time)) is None:
            continue
        try:
            rows = {row["symbol"]: row for row in from_json(content)}
            listed = list(rows.values())
            quotes = pd.DataFrame(
                {name: _numbers(listed, field) for field, name in _NUMBERS.items()}, list(rows)
            )
        except (ValueError, TypeError, KeyError):
            broken.add((committed, path))
            continue
        for date, own in nights[path].dated(committed, quotes).items():
            month = f"{date:%Y-%m}"
            label = [
                labels.setdefault((*map(row.get, _LABELS), month), len(labels)) for row in listed
            ]
            own = own.drop(columns="close_before").reset_index(drop=True)
            snapshots[date, path] = own.assign(label=np.array(label, np.int32), date=date)
    if lost := sorted({f"{date:%Y-%m-%d}" for date, _ in broken - snapshots.keys()}):
        findings.warnings.append(
            f"The screener has an unreadable file for {some(lost)}, whose prices are left out."
        )
    if not snapshots:
        raise InputError(
            f"{folder} has no prices by that date. The screener's history starts in January 2021."
        )
    named = (
        pd.DataFrame(labels.keys(), columns=[*_LABELS.values(), "month"])
        .fillna("")
        .apply(lambda text: text.str.strip())
    )
    return Screener(pd.concat(snapshots.values(), ignore_index=True).astype({"date": DATE}), named)


def read_ticker_map(folder: Path, until: pd.Timestamp | None) -> pd.DataFrame:
    """Read each `firm_id`, `ticker` and `name` that the SEC has listed together.

    The columns `first` and `last` say when the combination was first and last seen.
    """
    seen: dict[tuple[str, str, str], list[pd.Timestamp]] = {}
    for time, _, content in _files_by_commit(folder, MAP_FILES, until):
        rows = pd.read_csv(io.BytesIO(content), dtype=object, keep_default_na=False)
        for key in zip(rows["CIK"], rows["Ticker"], rows["Name"], strict=True):
            seen.setdefault(key, [time, time])[1] = time
    table = pd.DataFrame(
        [(*key, *span) for key, span in seen.items()],
        columns=["firm_id", "ticker", "name", "first", "last"],
    )
    table = table.astype(
        {"firm_id": "str", "ticker": "str", "name": "str", "first": DATE, "last": DATE}
    )
    return table.assign(firm_id=table["firm_id"].str.lstrip("0"))
