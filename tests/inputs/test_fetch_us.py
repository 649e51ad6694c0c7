"""`cri fetch us` against a server on loopback that imitates GitHub, the SEC and the Treasury."""

import datetime
import hashlib
import json
import os
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from cri_lib import ready_pds
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.sources import downloads
from cri_lib.inputs.sources.listings import known_listings, match_listings
from cri_lib.inputs.sources.screener import read_screener, trading_date
from cri_lib.inputs.sources.sec import filers_names
from cri_lib.inputs.sources.us_tables import index_from_caps
from cri_lib.workflow import cli, fetching
from tests.publishers import BULK, MAP, SCREENER, publish_yields, serving
from tests.sec_files import facts, submissions, zipped

DAYS = pd.bdate_range("2023-01-03", periods=30)
HOLIDAY = pd.Timestamp("2023-01-16")
CONTACT = "A Reader reader@example.org"


def commit(repository, when, files):
    if not repository.exists():
        subprocess.run(["git", "init", "-q", repository], check=True)
    for name, text in files.items():
        (repository / name).parent.mkdir(parents=True, exist_ok=True)
        (repository / name).write_text(text)
    who = {
        f"GIT_{role}_{field}": "test"
        for role in ("AUTHOR", "COMMITTER")
        for field in ("NAME", "EMAIL")
    }
    for command in (["add", "."], ["commit", "-qm", "generated", "--no-gpg-sign"]):
        environment = {**os.environ, **who, "GIT_COMMITTER_DATE": f"{when:%Y-%m-%dT%H:%M:%S}Z"}
        subprocess.run(["git", "-C", repository, *command], env=environment, check=True)


def snapshot(number):
    """The failing firm's ticker passes to a newcomer, and a holiday repeats the day before."""
    price = 50 + number - (DAYS[number] == HOLIDAY)
    listings = [
        ("BIG/A", "Big Bank Corp. Class A Common Stock", 100 * price, 1),
        ("BIG/B", "Big Bank Corp. Class B Common Stock", price, 9000),
        ("BIGW", "Big Bank Corp. Warrant", price, 99000),
        ("WHO", "Unknown Inc. Common Stock", price, 10),
        *([("OIL", "Failing Oil Inc. Common Stock", 70 - price, 10)] if number < 6 else []),
        *([("OIL", "Olive Island Ltd. Common Stock", price, 10)] if number > 20 else []),
    ]
    rows = [
        {
            "symbol": ticker,
            "name": name,
            "lastsale": f"${last}.00",
            "volume": str(volume),
            "marketCap": f"{last}000.00",
        }
        | {"sector": "Consumer Staples", "industry": ""}
        for ticker, name, last, volume in listings
    ]
    return {"nyse/nyse_full_tickers.json": json.dumps(rows, indent=1 + number % 2)}


def publish_day(root, number):
    commit(root / SCREENER, DAYS[number] + pd.Timedelta(hours=24.25), snapshot(number))


def balance_sheet(filed, end, assets):
    return filed, end, {"Assets": assets, "Liabilities": 10}, {}


@pytest.fixture
def server(tmp_path, monkeypatch):
    root = tmp_path / "served"
    for number in range(len(DAYS) - 1):
        publish_day(root, number)
    tickers = (
        "CIK,Ticker,Name,Exchange\n0000000001,BIG-B,Big Bank Corp /De/,NYSE\n0000000002,OIL,Failing"
        " Oil Inc,NYSE"
    )
    commit(root / MAP, DAYS[0], {"mappings/stocks/mappings.csv": tickers})
    statements = {
        "CIK0000000001.json": facts([balance_sheet("2022-11-05", "2022-09-30", 500_000)]),
        "CIK0000000003.json": {},
    }
    zipped(
        root / BULK / "xbrl/companyfacts.zip", statements | {"padding": np.arange(50_000).tolist()}
    )
    filers = [
        submissions(
            1,
            "BIG BANK CORP",
            "6021",
            "BIG-B",
            [("2023-01-20", "8-K", "1.03"), ("2023-01-21", "25", "")],
        ),
        submissions(2, "FAILING OIL INC", "1311", None, [("2023-01-12", "8-K", "1.03")]),
        submissions(3, "OLIVE ISLAND LTD", "2000", "OIL"),
    ]
    zipped(
        root / BULK / "bulkdata/submissions.zip",
        {f"CIK{int(one['cik']):010d}.json": one for one in filers},
    )
    publish_yields(
        root, pd.DataFrame(4.5, pd.bdate_range("2019", DAYS[-1]), ["1 Mo", "3 Mo", "1 Yr"])
    )
    monkeypatch.setattr(downloads, "BLOCKED_PAUSE", 0.0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv(fetching.CONTACT_VARIABLE, raising=False)
    monkeypatch.setattr(downloads, "PAUSES", (0, 0))
    monkeypatch.setattr(downloads, "COMMITS_AT_ONCE", 12)
    monkeypatch.setattr(fetching, "_today", lambda: datetime.date(2023, 2, 10))
    with serving(root) as served:
        yield served


@pytest.fixture
def fetch(server, tmp_path):
    def run(*arguments, contact=CONTACT):
        server.seen.clear()
        place = [
            "--out",
            tmp_path / "us",
            "--mirror",
            f"http://127.0.0.1:{server.server_port}",
            "--contact",
            contact,
        ]
        return CliRunner().invoke(
            cli.main, ["fetch", "us", *map(str, [*place, *arguments])], catch_exceptions=False
        )

    return run


def table(tmp_path, kind):
    return pd.read_parquet(tmp_path / f"us/{kind}.parquet")


def test_the_tables_follow_firms_and_not_tickers(fetch, server, tmp_path):
    result = fetch()
    assert result.exit_code == 0, result.output
    assert (
        result.output.index("about 3,496 MB")
        < result.output.index("No licence")
        < result.output.index("Fetching")
    )
    assert table(tmp_path, "firms")[
        ["firm_id", "name", "ticker", "sector"]
    ].to_numpy().tolist() == [
        ["1", "Big Bank Corp.", "BIG/B", "financial"],
        ["2", "Failing Oil Inc.", "OIL", "energy"],
        ["3", "Olive Island Ltd.", "OIL", "consumer non-cyclical"],
    ]
    bank = table(tmp_path, "market").query("firm_id == '1'").set_index("date")["price"]
    assert bank.to_dict() == {
        day: 50 + number for number, day in enumerate(DAYS[:-1]) if day != HOLIDAY
    }
    assert table(tmp_path, "events").astype(str).to_numpy().tolist() == [
        ["2", "2023-01-10", "delisting"],
        ["2", "2023-01-12", "bankruptcy"],
    ]
    left_out = pd.read_csv(tmp_path / "us/_left_out.csv").set_index("ticker")["reason"]
    assert (
        left_out.index[:2].tolist() == ["BIG/B", "WHO"]
        and left_out[2:].str.contains("no common share|foreign").all()
    )
    assert len(left_out) > 2
    assert table(tmp_path, "macro")["rate_1y"].eq(0.045).all()
    assert (
        CliRunner().invoke(cli.main, ["check", str(tmp_path / "us"), "--preset", "us"]).exit_code
        == 0
    )
    assert all(
        (CONTACT in headers["User-Agent"]) == ("edgar" in path) for path, headers in server.seen
    )
    assert "example.org" not in (tmp_path / "us/_fetched.json").read_text()


@pytest.mark.slow
def test_given_again_it_fetches_only_what_is_new(fetch, server, tmp_path, monkeypatch):
    fetch()
    corrections = tmp_path / "us" / "corrections.csv"
    corrections.write_text(
        typed := "firm_id,date,type,reason\n2,2023-01-12,no_event,A subsidiary filed\n"
    )
    publish_day(server.root, len(DAYS) - 1)
    index = server.root / "Archives/edgar/full-index/2023/QTR1/master.idx"
    index.parent.mkdir(parents=True)
    filings = [
        "1|BIG BANK|10-K|2023-02-13|a.txt",
        "2|OIL|8-K|2023-01-12|b.txt",
        "9|A TRUST|10-K|2023-02-13|c.txt",
    ]
    index.write_text(
        "\n".join(
            [
                "Description: Master Index",
                "CIK|Company Name|Form Type|Date Filed|Filename",
                *filings,
            ]
        )
    )
    filer = server.root / "api/xbrl/companyfacts/CIK0000000001.json"
    filer.parent.mkdir(parents=True)
    sheets = (
        balance_sheet("2022-11-05", "2022-09-30", 500_000),
        balance_sheet("2023-02-13", "2022-12-31", 600_000),
    )
    filer.write_text(json.dumps(facts(sheets)))
    monkeypatch.setattr(fetching, "_today", lambda: datetime.date(2023, 2, 14))
    for new in (["CIK0000000001.json", "CIK0000000009.json"], []):
        assert fetch().exit_code == 0
        assert [
            path.rpartition("/")[2] for path, _ in server.seen if path.endswith((".json", ".zip"))
        ] == new
        assert table(tmp_path, "statements")["total_assets"].tolist() == [500_000, 600_000]
        assert table(tmp_path, "market")["date"].max() == DAYS[-1]
    monkeypatch.setitem(fetching._SEC, "companyfacts", (*fetching._SEC["companyfacts"][:2], 1))
    monkeypatch.setattr(fetching, "_today", lambda: datetime.date(2023, 3, 14))
    assert fetch().exit_code == 0 and any(
        path.endswith("companyfacts.zip") for path, _ in server.seen
    )
    assert corrections.read_text() == typed


@pytest.mark.slow
def test_a_folder_of_format_1_is_updated_unless_a_table_was_edited(fetch, tmp_path):
    fetch()
    folder = tmp_path / "us"
    (folder / "_written.json").unlink()
    tables = [path for name in fetching.FILES.values() if (path := folder / name).exists()]
    files = {path.name: [hashlib.sha256(path.read_bytes()).hexdigest()] for path in tables}
    record = {"format": "cri-fetch", "version": 1, "files": files, "fetched": {}}
    (folder / "_fetched.json").write_text(json.dumps(record))
    events = (folder / "events.parquet").read_bytes()
    (folder / "events.parquet").write_text("edited")
    assert "would be overwritten" in fetch().output
    (folder / "events.parquet").write_bytes(events)
    assert fetch().exit_code == 0 and not (folder / "kept").exists()
    assert json.loads((folder / "_fetched.json").read_text())["version"] == 2


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.slow
def test_a_broken_download_is_tried_again_and_resumed_unless_the_file_has_changed(
    fetch, server, tmp_path, changed
):
    server.faults = {
        "git-upload-pack": [None, None, None, "cut"],
        "companyfacts.zip": [429, "cut", 503, 503],
    }
    result = fetch()
    assert result.exit_code == 2 and "503" in result.output and "goes on from here" in result.output
    bulk = server.root / BULK / "xbrl/companyfacts.zip"
    if changed:
        zipped(
            bulk, {"CIK0000000001.json": facts([balance_sheet("2022-11-05", "2022-09-30", 7e5)])}
        )
    assert fetch().exit_code == 0
    (resumed,) = (headers for path, headers in server.seen if path.endswith("companyfacts.zip"))
    assert (
        int(resumed["Range"][6:-1]) > 100_000 and table(tmp_path, "market")["date"].min() == DAYS[0]
    )
    assert (tmp_path / "us/_sources/companyfacts.zip").read_bytes() == bulk.read_bytes()


def test_requests_keep_to_the_secs_rate(server, tmp_path, monkeypatch):
    clock = [0.0]
    with monkeypatch.context() as patch:
        fake = {
            "monotonic": lambda: clock[-1],
            "sleep": lambda seconds: clock.append(clock[-1] + seconds),
        }
        patch.setattr(downloads, "time", type("Clock", (), fake))
        downloader = downloads.Downloader(f"http://127.0.0.1:{server.server_port}")
        for _ in range(12):
            downloader.file("https://publisher.invalid/rates/2023", tmp_path / "rates")
    assert len(server.seen) == 12 and np.diff(clock[1:]).min() > 0.1


def test_sources_on_disk_need_no_contact_and_no_network_and_edits_are_kept(fetch, server, tmp_path):
    refused = fetch(contact="nobody")
    assert refused.exit_code == 2 and "--contact" in refused.output and not server.seen
    (rates := tmp_path / "rates.csv").write_text("observation_date,DGS3MO,DGS1\n2023-01-03,4.5,4.7")
    (index := tmp_path / "index.csv").write_text("observation_date,SP500\n2023-01-03,3824.14")
    named = {
        "screener": server.root / SCREENER,
        "ticker-map": server.root / MAP,
        "companyfacts": server.root / BULK / "xbrl/companyfacts.zip",
        "submissions": server.root / BULK / "bulkdata/submissions.zip",
        "rates": rates,
        "index": index,
        "until": "2023-01-11",
    }
    arguments = [f"--{name}={value}" for name, value in named.items()]
    assert fetch(*arguments, contact="").exit_code == 0 and not server.seen
    assert (
        table(tmp_path, "market")["date"].max() == pd.Timestamp("2023-01-11")
        and table(tmp_path, "events").empty
    )
    assert table(tmp_path, "macro")["stock_index"].tolist() == [3824.14]
    (tmp_path / "us/events.parquet").write_text("edited")
    assert (
        fetch(*arguments).exit_code == 2
        and (tmp_path / "us/events.parquet").read_text() == "edited"
    )


@pytest.mark.parametrize(
    ("time", "date"),
    [
        ("2023-01-06 19:15", 6),
        ("2023-01-06 02:00", 5),
        ("2023-01-08 12:00", 6),
        ("2023-01-09 08:00", 6),
    ],
)
def test_a_snapshot_gets_the_last_close(time, date):
    assert trading_date(pd.Timestamp(time)) == pd.Timestamp(2023, 1, date)
    assert trading_date(pd.Timestamp("2023-01-06 12:00")) is None


@pytest.mark.slow
def test_the_index_made_from_real_caps_follows_the_sp_500(unpublished):
    folder = unpublished("us_listed")
    ours = index_from_caps(pd.read_parquet(folder / "market.parquet"))
    theirs = pd.read_csv(folder / "macro.csv", index_col="date", parse_dates=True)[
        "stock_index"
    ].reindex(ours.index)
    assert ours.pct_change().corr(theirs.pct_change()) > 0.97


def test_tickers_get_two_days_of_caps_and_the_accounts_known_on_each(server, tmp_path, monkeypatch):
    monkeypatch.setenv("CRI_DATA_DIR", str(tmp_path / "cache"))
    for date, cap in {"2023-03-01": 7e8, "2023-09-01": 1.0, "2024-03-01": 4e8}.items():
        listing = {
            "symbol": "AC/B",
            "name": "Acme Corp. Common Stock",
            "lastsale": f"${cap / 1e7:f}",
            "volume": "5",
        }
        rows = json.dumps([listing | {"marketCap": f"{cap:f}", "sector": "", "industry": ""}])
        commit(
            server.root / SCREENER,
            pd.Timestamp(date) + pd.Timedelta(hours=23),
            {"nyse/nyse_full_tickers.json": rows},
        )
    subprocess.run(
        ["git", "-C", server.root / SCREENER, "config", "uploadpack.allowFilter", "true"],
        check=True,
    )
    balances = {
        "Assets": 1e9,
        "Liabilities": 8e8,
        "AssetsCurrent": 2.5e8,
        "LiabilitiesCurrent": 2e8,
    }
    years = [
        (f"{year + 1}-02-20", f"{year}-12-31", balances, {f"{year}-01-01": 1e7 * (2022 - year)})
        for year in (2022, 2023)
    ]
    listed = [[7, "ACME CORP", "AC-B", "NYSE"], [1, "BIG BANK CORP", "BIG-B", "NYSE"]]
    served = {
        "files/company_tickers_exchange.json": {
            "fields": ["cik", "name", "ticker", "exchange"],
            "data": listed,
        },
        "api/xbrl/companyfacts/CIK0000000007.json": facts(years),
        "submissions/CIK0000000001.json": submissions(1, "BIG BANK CORP", "6021"),
    }
    for name, content in served.items():
        (server.root / name).parent.mkdir(parents=True, exist_ok=True)
        (server.root / name).write_text(json.dumps(content))
    place = [
        "--mirror",
        f"http://127.0.0.1:{server.server_port}",
        "--contact",
        CONTACT,
        "--out",
        tmp_path / "pds.parquet",
    ]
    for _ in range(2):
        done = CliRunner().invoke(
            cli.main, ["pd", "ac.b", "BIG-B", "NONE", *map(str, place)], catch_exceptions=False
        )
        assert (
            done.exit_code == 0
            and "no ticker NONE" in done.output
            and "not for banks" in done.output
        ), done.output
    found = pd.read_parquet(tmp_path / "pds.parquet").query("firm_id == '7'")
    accounts = found[["firm_id", "date"]].assign(market_cap=[7e8, 4e8], net_income=[0, -1e7])
    accounts[["total_assets", "total_liabilities", "current_assets", "current_liabilities"]] = list(
        balances.values()
    )
    assert (
        found["pd_12m"].tolist() == ready_pds(accounts)["pd_12m"].tolist()
        and found["pd_12m"].notna().all()
    )
    objects = downloads.git(
        tmp_path / "cache/screener.git", "cat-file", "--batch-all-objects", "--batch-check"
    )
    assert objects.count("blob") == 2

    server.seen.clear()
    filer = {"CIK0000000007.json": submissions(7, "ACME CORP", "3500", "AC-B")}
    zipped(tmp_path / "submissions.zip", filer)
    zipped(tmp_path / "companyfacts.zip", {"CIK0000000007.json": facts(years)})
    on_disk = [f"--{name}={tmp_path / name}.zip" for name in ("submissions", "companyfacts")]
    on_disk += [f"--screener={server.root / SCREENER}", "--date=2023-06-30", *map(str, place)]
    assert (
        CliRunner().invoke(cli.main, ["pd", "ac.b", *on_disk], catch_exceptions=False).exit_code
        == 0
    )
    assert (
        pd.read_parquet(tmp_path / "pds.parquet")["pd_12m"].tolist() == found["pd_12m"][:1].tolist()
    )
    assert server.seen == []


def downloads_of(server, ending):
    return sum(path.partition("?")[0].endswith(ending) for path, _ in server.seen)


def test_each_of_the_secs_refusals_is_told_apart(fetch, server, monkeypatch):
    assert "word github" in fetch(contact="A Reader me@users.noreply.github.com").output
    server.faults["companyfacts.zip probe"] = ["undeclared"]
    assert (
        "does not accept the contact" in fetch().output
        and downloads_of(server, (".zip", "all")) == 0
    )
    server.faults["submissions.zip probe"] = ["missing"]
    assert "The SEC has no file" in fetch().output
    assert downloads_of(server, (".zip", "all")) == 0
    server.faults["submissions.zip"] = ["blocked", "blocked"]
    assert "ten minutes after heavy traffic" in fetch().output
    server.faults["submissions.zip"] = ["blocked"]
    index = server.root / "Archives/edgar/full-index/2023/QTR1/master.idx"
    index.parent.mkdir(parents=True)
    index.write_text("CIK|Company Name|Form Type|Date Filed|Filename")
    waited = fetch()
    assert waited.exit_code == 0 and "Waiting ten minutes" in waited.output
    assert downloads_of(server, ("companyfacts.zip", "2022/all")) == 0
    # In the first days of a quarter it has no index, and the Treasury may be down.
    monkeypatch.setattr(fetching, "_today", lambda: datetime.date(2023, 4, 2))
    server.faults["all"] = [503] * 3
    later = fetch()
    assert (
        later.exit_code == 0
        and "fetched before are used" in later.output
        and "stopped updating" in later.output
    )
    assert downloads_of(server, (".zip", "2022/all")) == 0


def test_a_users_strict_git_and_one_odd_filer_stop_nothing(fetch, server, tmp_path, monkeypatch):
    (tmp_path / "gitconfig").write_text(
        "[safe]\nbareRepository = explicit\n[init]\ndefaultObjectFormat = sha256\n"
    )
    with zipfile.ZipFile(server.root / BULK / "xbrl/companyfacts.zip", "a") as archive:
        archive.writestr("CIK0000000002.json", "")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_DEFAULT_HASH", "sha256")
    done = fetch()
    assert (
        done.exit_code == 0 and "damaged" in done.output and len(table(tmp_path, "statements")) == 1
    )
    assert pd.read_csv(tmp_path / "us/_set_aside.csv")["firm_id"].tolist() == [2]


def test_a_screener_that_falls_a_day_behind_is_dated_by_its_changes(tmp_path):
    days = pd.bdate_range("2025-04-14", "2025-04-25").drop(pd.Timestamp("2025-04-18"))
    closes = 100.0 + np.arange(len(days)) ** 2
    # The second night has a price from within its day. The nights after it are late, until the last
    # two.
    shown = [(0, 0), (1, -0.5), (1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (7, 0), (8, 0)]
    for night, (day, off) in zip(days, shown, strict=True):
        price = closes[day] + off
        change = price - (closes[day - 1] if day else 90)
        row = {
            "symbol": "A",
            "lastsale": f"${price}",
            "netchange": str(change),
            "marketCap": str(10 * price),
            "volume": str(500 if off else 1000 - day),
        }
        commit(
            tmp_path / "prices",
            night + pd.Timedelta(hours=24.4),
            {"nyse/nyse_full_tickers.json": json.dumps([row])},
        )
    quotes = read_screener(tmp_path / "prices", None, Findings()).quotes
    assert quotes["date"].tolist() == days.tolist() and quotes["price"].tolist() == closes.tolist()
    np.testing.assert_allclose(quotes["market_cap"], 10 * closes)


@pytest.mark.parametrize("stale_nights", [(), (2,), (2, 4)])
def test_a_change_from_a_stale_close_does_not_move_later_prices_earlier(tmp_path, stale_nights):
    # The NYSE's files of 5 and 7 January 2022 give each change from the close of two days before.
    days = pd.bdate_range("2022-01-03", "2022-01-12")
    rng = np.random.default_rng(0)
    closes = rng.integers(1000, 9000, (len(days), 40)) / 100
    for night, day in enumerate(days):
        before = closes[night - 1 - (night in stale_nights)]
        rows = [
            {
                "symbol": f"T{firm}",
                "lastsale": f"${price}",
                "netchange": f"{price - before[firm]:.2f}",
                "volume": str(rng.integers(1000, 9000)),
            }
            for firm, price in enumerate(closes[night])
        ]
        files = {"nyse/nyse_full_tickers.json": json.dumps(rows)}
        commit(tmp_path / "prices", day + pd.Timedelta(hours=24.4), files)
    quotes = read_screener(tmp_path / "prices", None, Findings()).quotes
    assert quotes["date"].tolist() == days.repeat(40).tolist()
    np.testing.assert_allclose(quotes["price"], closes.ravel())


@pytest.mark.parametrize(
    ("registered", "first_of_new"), [("2025-10-01", "2025-10-01"), (None, None)]
)
def test_after_the_maps_end_a_ticker_changes_cik_only_on_a_known_day(
    tmp_path, registered, first_of_new
):
    months = pd.date_range("2025-01-01", "2025-12-01", freq="MS", unit="us")
    mapped = pd.DataFrame(
        {"firm_id": ["1"], "ticker": "AC", "name": "Acme", "first": months[0], "last": months[1]}
    )
    new = submissions(
        2, "ACME INC \\CA\\", ticker="AC", filings=[(registered, "8-K12B", "")] * bool(registered)
    )
    former = {
        "formerNames": [
            {
                "name": "OLD NAME CORP /DE/ /NEW/",
                "from": "2001-01-01T00:00:00.000Z",
                "to": "2025-06-01",
            }
        ]
    }
    files = {"CIK0000000002.json": new, "CIK0000000003.json": submissions(3, "Renamed") | former}
    names = filers_names([zipped(tmp_path / "s.zip", files)], {"2", "3"})
    known, undated = known_listings(mapped, names, pd.Timestamp("2025-12-31"))
    listings = pd.DataFrame({"ticker": "AC", "name": "Acme Inc. Common Stock", "first": months})
    listings.loc[len(listings)] = "OLD", "Old Name Corporation", months[0]
    found = match_listings(listings.assign(last=listings["first"] + pd.offsets.MonthEnd()), known)
    assert found.tolist() == [*np.where(months >= pd.Timestamp(first_of_new), "2", "1"), "3"]
    assert len(undated) == (registered is None)
