"""`cri score`: compute one day's PDs from saved models and raw input tables, with no refit."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, cast

import pandas as pd
from filelock import FileLock

from cri_lib._support.pieces import date_range
from cri_lib._support.storage import Stored, sha256
from cri_lib.errors import BAD_CELLS_FILE, InputError
from cri_lib.inputs.daily_tables import Window
from cri_lib.inputs.folder import read_folder
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.schema import InputTables
from cri_lib.measures.attribution import firms_called
from cri_lib.measures.day_job import DayResults, history_months, score_day
from cri_lib.measures.discounting import Curves
from cri_lib.measures.scoring import BASES
from cri_lib.simulation.world import is_simulated
from cri_lib.treatment.cleaning import clean
from cri_lib.workflow.ledger import Ledger, checksums
from cri_lib.workflow.model_folder import read_models
from cri_lib.workflow.settings import PATHS, Settings, resolve
from cri_lib.workflow.table_files import export

RECORD, _LEDGER = "score.json", ".score.written"
CHANGEABLE = [*ReadOptions.model_fields, "recovery"]


class _Record(Stored):
    FORMAT: ClassVar[str] = "cri-score"
    VERSION: ClassVar[int] = 3
    REMEDY: ClassVar[str] = "Name a new folder."

    date: datetime.date
    simulated: bool
    settings: dict[str, Any]
    warnings: list[str]
    files: list[str]


def _settings(asked: Mapping[str, Any], of_models: Mapping[str, Any]) -> Settings:
    """Apply the settings asked for to those that the models were made with.

    Only the settings for reading files, paths and the recovery rate may change. Any other may be
    given only with the value that it already has.
    """
    earlier = resolve(of_models)
    settings = resolve(asked, earlier)
    fixed = set(Settings.model_fields) - {*CHANGEABLE, *PATHS}
    for name in asked:
        if name in fixed and getattr(settings, name) != getattr(earlier, name):
            raise InputError(
                f"{name} differs from the setting that the models were made with, and scoring"
                " cannot change it. Leave it out, or run again. Scoring takes"
                f" {', '.join(CHANGEABLE)}."
            )
    return settings


def _ledger(out: Path, wanted: Sequence[str]) -> Ledger:
    """Open the list of files that `cri score` wrote. Raise if any other is among those `wanted`."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder for the results.")
    listed = [*_Record.read(out / RECORD).files, RECORD] if (out / RECORD).exists() else []
    own = [name for name in listed if name == RECORD or Path(name).parent == Path("results")]
    ledger = Ledger(
        out, _LEDGER, lambda: {name: [sha256(out / name)] for name in own if (out / name).is_file()}
    )
    for name in wanted:
        if (out / name).exists() and name not in ledger.names():
            raise InputError(
                f"{out / name} was not written by `cri score`, and would be overwritten. Name"
                " another folder."
            )
    return ledger


def _day(text: str) -> pd.Timestamp:
    try:
        return pd.Timestamp(datetime.date.fromisoformat(text))
    except ValueError:
        raise InputError(f"--date {text} is not a date. Write it like 2018-06-29.") from None


def _until(tables: InputTables, date: pd.Timestamp) -> InputTables:
    """Drop the events, deals and changes of exchange that come after `date`.

    Statements are all kept, because the models' settings decide from when each may be used.
    """
    dated = {
        kind: table
        for kind in ("events", "deals", "exchange_changes")
        if (table := getattr(tables, kind)) is not None
    }
    return replace(tables, **{kind: table[table["date"] <= date] for kind, table in dated.items()})


def score(
    model: Path,
    data: Path,
    out: Path,
    *,
    date: str | None = None,
    firms: Sequence[str] = (),
    file_format: str = "parquet",
    asked: Mapping[str, Any] | None = None,
    say: Callable[[str], None] = print,
) -> None:
    """Write one day's results for all firms, or for those in `firms`.

    The day is `date`, or else the last one with prices. `model` is a run folder or its `models`
    subfolder, `data` is the folder of input tables, and `asked` has any changed settings.
    """
    files = {f"results/{table}.{file_format}": table for table in DayResults.__annotations__} | {
        "results/pd.parquet": "pd"
    }
    _ledger(out, list(files))
    last_day = _day(date) if date else None
    saved, index = read_models(model)
    if index.settings.get("panel_file"):
        raise InputError(
            "These models were fitted on a ready-made panel, whose covariates scoring cannot"
            " compute. Give new rows to cri_lib.predict_pds."
        )
    window = Window(history_months(saved), last_day)
    settings = _settings(asked or {}, index.settings)
    found, findings = read_folder(data, settings, settings.rules(), window)
    findings.raise_errors()
    tables = cast(InputTables, found)
    day = window.end or date_range(tables.market)[1]
    cleaned = clean(_until(tables, day), settings)
    chosen = firms_called(cleaned.firms, list(firms)) if firms else cleaned.firms
    curves = Curves(cleaned.macro, tables.curves)
    results, caveats = score_day(
        cleaned, chosen, day, saved, settings.rules(), curves, settings.recovery
    )
    if gone := firms and sorted(set(chosen["listed_id"]) - set(results.scores["firm_id"])):
        caveats.append(f"Not listed on {day:%Y-%m-%d}, so not scored: {', '.join(gone)}.")

    simulated = index.simulated or is_simulated(data)
    if simulated:
        results = replace(results, scores=results.scores.assign(simulated=True))
    out.mkdir(parents=True, exist_ok=True)
    # The lock keeps two jobs from leaving a mix of their files.
    with FileLock(out / ".score.lock"), TemporaryDirectory(dir=out, prefix=".") as scratch:
        staged = Path(scratch)
        bad_cells = f"results/{BAD_CELLS_FILE}"
        findings.list_bad_cells(staged / bad_cells, str(out / bad_cells))
        notes = findings.warnings + caveats
        for name, table in files.items():
            notes += export(getattr(results, table), staged / name)
        new = checksums(staged)
        _Record(
            date=day.date(),
            simulated=simulated,
            settings=settings.model_dump(mode="json", include=set(CHANGEABLE)),
            warnings=notes,
            files=list(new),
        ).write(staged / RECORD, indent=2)
        ledger = _ledger(out, list(files))
        notes += ledger.install(staged, new | {RECORD: sha256(staged / RECORD)}, ledger.names())

    for note in notes:
        say(f"warning: {note}")
    for basis, count in results.scores["basis"].value_counts().items():
        say(f"{count:>7,}  {BASES[str(basis)]}")
    say(f"Results{' (simulated)' if simulated else ''} for {day:%Y-%m-%d}: {out / 'results'}")
