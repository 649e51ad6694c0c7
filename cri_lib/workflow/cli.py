"""The `cri` command.

Each subcommand imports what it uses when it is called, so that the others start quickly.
"""

import atexit
import datetime
import gc
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import click

from cri_lib.errors import BAD_CELLS_FILE, FULL_DISK, FULL_DISK_CODES, InputError, NotebookFailure
from cri_lib.workflow.choices import CONTACT_VARIABLE, FORMATS, PRESETS, UNITS

Pairs = tuple[tuple[str, str], ...]
_TICKER = r"[A-Za-z0-9]+([./-][A-Za-z]{1,2})?"
_PATH = click.Path(path_type=Path)
_ON_DISK = click.Path(exists=True, path_type=Path)
_MIRROR = click.option(
    "--mirror",
    metavar="URL",
    envvar="CRI_MIRROR",
    help="Download from this server in place of the publishers' own.",
)
_CONTACT = click.option(
    "--contact",
    metavar="TEXT",
    envvar=CONTACT_VARIABLE,
    help="Your name and email address, which the SEC requires for downloads.",
)
_SCREENER = click.option(
    "--screener",
    type=_ON_DISK,
    metavar="DIR",
    help="A git clone of rreichel3/US-Stock-Symbols, the source of market caps.",
)
_COMPANYFACTS = click.option(
    "--companyfacts",
    type=_ON_DISK,
    metavar="ZIP",
    help="The SEC's bulk file of financial statements, companyfacts.zip.",
)
_SUBMISSIONS = click.option(
    "--submissions",
    type=_ON_DISK,
    metavar="ZIP",
    help="The SEC's bulk file of filing histories, submissions.zip.",
)
_PRESET = click.option(
    "--preset",
    metavar="NAME",
    help=f"A named bundle of settings: {', '.join(PRESETS)}. The default is demo.",
)
# Allocations between garbage collections, for a command that imports much and holds little data.
_SELDOM = 200_000


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Turn errors into short messages, with exit code 2 for a user's mistake and else 1."""
        try:
            return super().invoke(ctx)
        except (InputError, NotebookFailure, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            full = isinstance(error, OSError) and error.errno in FULL_DISK_CODES
            click.echo(f"Error: {FULL_DISK if full else error}", err=True)
            ctx.exit(1 if full or isinstance(error, NotebookFailure) else 2)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. The same command goes on from here.", err=True)
            ctx.exit(130)


class _WithSettings(click.Command):
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from cri_lib.workflow.settings import described

        with formatter.section("Settings"):
            formatter.write_dl(
                [(name, f"{text}. [default: {default}]") for name, default, text in described()]
            )


def _contact(given: str | None) -> str:
    if given or not sys.stdin.isatty():
        return given or ""
    return str(click.prompt("The SEC asks who is downloading. Your name and email address"))


def _setting_options(command: Callable[..., None]) -> Callable[..., None]:
    config = click.option(
        "--config", type=_PATH, metavar="FILE", help="A YAML, JSON or TOML file of settings."
    )
    pair = click.option(
        "-p",
        "pairs",
        nargs=2,
        multiple=True,
        metavar="NAME VALUE",
        help="Change one setting, such as -p recovery 0.3. May be repeated.",
    )
    return config(pair(command))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="cri-book")
def main() -> None:
    """Predict corporate defaults from market caps and financial statements.

    To try it, `cri run --preset tiny` simulates data, estimates probabilities of default (PDs) and
    builds a book of the results.
    """
    # This saves the half second that Python would spend collecting garbage as it exits.
    atexit.register(gc.freeze)
    # Firm names and paths must not crash a console that cannot show them.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


@main.command(cls=_WithSettings)
@click.option(
    "--data",
    type=_PATH,
    metavar="DIR",
    help="The folder of your input tables. Without it, the data are simulated.",
)
@_PRESET
@click.option(
    "--out",
    type=_PATH,
    metavar="DIR",
    help="The folder for the results and the book. The default is runs/PRESET or runs/DATA.",
)
@_setting_options
@click.option(
    "--from",
    "start",
    metavar="NB",
    help="Start at this notebook, such as 3d, keeping earlier results.",
)
@click.option("--to", "stop", metavar="NB", help="Stop after this notebook.")
@click.option("--only", metavar="NB", help="Run this notebook alone.")
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Send the long computations to this Dask scheduler, such as tcp://host:8786.",
)
@click.option("--no-book", is_flag=True, help="Compute the results without rendering the book.")
@click.option(
    "--pdf", is_flag=True, help="Also print the book as a PDF, with Chrome, Chromium or Edge."
)
def run(
    data: Path | None,
    preset: str | None,
    out: Path | None,
    config: Path | None,
    pairs: Pairs,
    start: str | None,
    stop: str | None,
    only: str | None,
    scheduler: str | None,
    no_book: bool,
    pdf: bool,
) -> None:
    """Run the notebooks and build the book.

    A notebook whose results are up to date is not run again.
    """
    gc.set_threshold(_SELDOM)
    from cri_lib.workflow import runner
    from cri_lib.workflow.settings import gather

    if pdf and no_book:
        raise InputError("Give --pdf or --no-book, not both.")
    asked = gather(config, pairs, data=data, preset=preset)
    runner.run(
        asked,
        out,
        start=start,
        stop=stop,
        only=only,
        book=not no_book,
        pdf=pdf,
        scheduler=scheduler,
        say=click.echo,
    )


@main.command()
@click.option("--out", type=_PATH, metavar="DIR", required=True, help="A new or empty folder.")
@_PRESET
@click.option("--seed", metavar="N", help="The random seed of the simulation. The default is 0.")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["csv", "parquet"]),
    default="csv",
    show_default=True,
)
@_setting_options
def simulate(
    out: Path,
    preset: str | None,
    seed: str | None,
    file_format: str,
    config: Path | None,
    pairs: Pairs,
) -> None:
    """Write simulated input tables.

    They also serve as a template for tables of your own.
    """
    from cri_lib.inputs.folder import write_tables
    from cri_lib.simulation.world import label_as_simulated, simulate_world
    from cri_lib.workflow import project
    from cri_lib.workflow.settings import gather, resolve

    settings = resolve(gather(config, pairs, preset=preset, seed=seed))
    blueprint = settings.blueprint()
    project.require_empty(out)
    out.mkdir(parents=True, exist_ok=True)
    tables = simulate_world(blueprint, settings.seed).tables
    write_tables(tables, out, file_format)
    label_as_simulated(out / f"market.{file_format}")
    click.echo(
        f"Simulated {len(tables.firms):,} firms and {len(tables.market):,} firm-days in {out}"
    )


@main.command(cls=_WithSettings)
@click.argument("folder", metavar="DIR", type=_PATH)
@_PRESET
@click.option(
    "--bad-cells",
    type=_PATH,
    metavar="FILE",
    default=BAD_CELLS_FILE,
    show_default=True,
    help="The file in which to list any bad cells of the tables.",
)
@_setting_options
def check(
    folder: Path, bad_cells: Path, preset: str | None, config: Path | None, pairs: Pairs
) -> None:
    """Check the input tables in DIR.

    This prints how they were read, and the problems found in them.
    """
    from cri_lib.workflow import checking
    from cri_lib.workflow.settings import gather, resolve

    checking.check(folder, resolve(gather(config, pairs, preset=preset)), click.echo, bad_cells)


@main.command()
@click.option(
    "--model", type=_PATH, metavar="DIR", required=True, help="A run folder, or its models folder."
)
@click.option(
    "--data", type=_PATH, metavar="DIR", required=True, help="The folder of your input tables."
)
@click.option("--out", type=_PATH, metavar="DIR", required=True, help="The folder for the results.")
@click.option(
    "--date",
    metavar="D",
    help="The day to score, such as 2018-06-29. The default is the last day with prices.",
)
@click.option(
    "--firm",
    "firms",
    metavar="ID",
    multiple=True,
    help="Score only this firm, by id or ticker. May be repeated.",
)
@click.option(
    "--format", "file_format", type=click.Choice(FORMATS), default="parquet", show_default=True
)
@_setting_options
def score(
    model: Path,
    data: Path,
    out: Path,
    date: str | None,
    firms: tuple[str, ...],
    file_format: str,
    config: Path | None,
    pairs: Pairs,
) -> None:
    """Score firms on one day with saved models.

    This writes PDs, spreads and ratings, with no recalibration. It uses the settings that the
    models were made with. You can change only `recovery` and the settings for reading files.
    """
    from cri_lib.workflow import scoring
    from cri_lib.workflow.settings import gather

    folders = (path.expanduser() for path in (model, data, out))
    scoring.score(
        *folders,
        date=date,
        firms=firms,
        file_format=file_format,
        asked=gather(config, pairs),
        say=click.echo,
    )


@main.command("pd")
@click.argument("firms", metavar="FILE | TICKER...", nargs=-1)
@click.option(
    "--tickers",
    "listed",
    type=_ON_DISK,
    metavar="FILE",
    help="A file that lists tickers, or a table with a column of them.",
)
@click.option(
    "--date",
    metavar="D",
    help="Give PDs as of this day, such as 2024-06-28, using only what had been filed by then.",
)
@click.option(
    "--data", type=_ON_DISK, metavar="DIR", help="Look tickers up in the tables of `cri fetch us`."
)
@_COMPANYFACTS
@_SUBMISSIONS
@click.option(
    "--run",
    "run_dir",
    type=_ON_DISK,
    metavar="DIR",
    help="A run folder from which to take the PDs of financial firms.",
)
@click.option(
    "--out", type=_PATH, metavar="FILE", help="Also write every row, as .csv, .xlsx or .parquet."
)
@click.option(
    "--unit",
    type=click.Choice(UNITS),
    default="dollars",
    help="The unit of the amounts in FILE. The default is dollars.",
)
@click.option(
    "--rate",
    type=float,
    default=0.04,
    show_default=True,
    help="The annual interest rate used for the spreads, as a fraction.",
)
@_CONTACT
@_SCREENER
@_MIRROR
@_setting_options
def ready(
    firms: tuple[str, ...],
    listed: Path | None,
    date: str | None,
    data: Path | None,
    companyfacts: Path | None,
    submissions: Path | None,
    run_dir: Path | None,
    out: Path | None,
    unit: str,
    rate: float,
    contact: str | None,
    screener: Path | None,
    mirror: str | None,
    config: Path | None,
    pairs: Pairs,
) -> None:
    """Give PDs for US firms from the pre-fitted model.

    No calibration is needed. Give either a FILE of accounts or some tickers.

    FILE needs the columns firm_id, date, market_cap, total_assets, total_liabilities,
    current_assets, current_liabilities and net_income.

    Tickers are looked up online, at the SEC and in a stock screener's data. To work offline, give
    either --data, or all of --companyfacts, --submissions and --screener.

    The settings that apply are `recovery` and those for reading files.
    """
    gc.set_threshold(_SELDOM)
    from cri_lib._support.checks import one_date
    from cri_lib.inputs.findings import Findings
    from cri_lib.workflow import ready_pds
    from cri_lib.workflow.settings import gather, resolve

    settings = resolve(gather(config, pairs))
    findings = Findings()
    day = one_date(date, "--date") if date else None
    paths = [
        Path(one).expanduser()
        for one in firms
        if Path(one).is_file() or not re.fullmatch(_TICKER, one)
    ]
    if out:
        ready_pds.require_writable(out.expanduser(), next(iter(paths), listed))
    tickers = [*firms, *(ready_pds.tickers_in(listed, settings, findings) if listed else [])]
    if not tickers or (paths and (len(tickers) > 1 or data or companyfacts or submissions)):
        raise InputError("Give one file of accounts, or tickers.")
    if paths:
        accounts = ready_pds.from_file(paths[0], day, settings, unit, findings)
    else:
        from cri_lib.workflow import ticker_accounts

        if data and not (companyfacts or submissions or screener):
            accounts = ticker_accounts.from_tables(tickers, day, data, settings, findings)
        elif companyfacts and submissions and screener and not data:
            sources = companyfacts, submissions, screener
            accounts = ticker_accounts.from_sec_files(tickers, day, *sources, findings)
        elif data or companyfacts or submissions:
            raise InputError(
                "Give --data alone, or else all of --companyfacts, --submissions and --screener."
            )
        else:
            contact = _contact(contact)
            accounts = ticker_accounts.from_the_sec(
                tickers, day, contact, screener, mirror, findings
            )
    ready_pds.answer(
        accounts, out and out.expanduser(), run_dir, rate, settings.recovery, findings, click.echo
    )


@main.command()
@click.argument("folder", metavar="DIR", type=_PATH)
def init(folder: Path) -> None:
    """Copy the notebooks and pages into DIR to edit.

    When you start `cri run` in that folder, it uses your copies.
    """
    from cri_lib.workflow import project

    project.initialise(folder.expanduser())
    click.echo(
        f"Your notebooks are in {folder / 'notebooks'}. Give `cri run` in {folder} to use them."
    )


@main.group(invoke_without_command=True)
@_MIRROR
@click.pass_context
def fetch(context: click.Context, mirror: str | None) -> None:
    """Download public data.

    With no subcommand, this downloads the small data sets of the case studies. They go into the
    folder that the environment variable CRI_DATA_DIR names, or else into your cache folder.
    """
    from cri_lib.inputs.sources import public
    from cri_lib.reference import public_files

    if context.invoked_subcommand is None:
        folder = public.data_folder()
        fetched = public.fetch(public_files(), folder, mirror)
        click.echo(f"Downloaded {len(fetched)} files. The public data are in {folder}")


@fetch.command()
@click.option(
    "--out",
    type=_PATH,
    metavar="DIR",
    required=True,
    help="The folder for the tables and their sources.",
)
@_CONTACT
@click.option(
    "--until",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="D",
    help="The last day to include, such as 2024-12-31.",
)
@_SCREENER
@click.option(
    "--ticker-map",
    type=_ON_DISK,
    metavar="DIR",
    help="A git clone of jadchaar/sec-cik-mapper, which maps tickers to SEC filers.",
)
@_COMPANYFACTS
@_SUBMISSIONS
@click.option(
    "--rates",
    type=_ON_DISK,
    metavar="PATH",
    help="A file of 3-month and 1-year interest rates, or a folder of Treasury or FRED files.",
)
@click.option(
    "--index",
    type=_ON_DISK,
    metavar="FILE",
    help="A file with a daily stock_index, to use in place of one built from the market caps.",
)
@_MIRROR
@click.pass_context
def us(
    context: click.Context,
    /,
    out: Path,
    contact: str | None,
    until: datetime.datetime | None,
    mirror: str | None,
    **on_disk: Path | None,
) -> None:
    """Build input tables for US listed firms.

    This downloads free data on all US listed firms since 2021. Run it again to fetch only what is
    new. A source that you give as a file or folder is read from disk and not downloaded.
    """
    from cri_lib.workflow import fetching

    mirror = mirror or cast(click.Context, context.parent).params["mirror"]
    fetching.fetch_us(
        out.expanduser(),
        on_disk,
        lambda: _contact(contact),
        until=until,
        mirror=mirror,
        say=click.echo,
    )
