"""`Run`: reading a run folder's settings and results, and saving a notebook's results to it.

A run is one execution of the book's notebooks on one data set. Each notebook reads the tables that
earlier ones saved in the run folder, and saves its own. The folder's manifest records which results
each notebook read, so that a table is refused as outdated once something that it was computed from
has changed.
"""

import os
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cached_property, partial
from itertools import starmap
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import pandas as pd

from cri_lib._support.checks import firm_rows
from cri_lib._support.parallel import use_executor
from cri_lib._support.pieces import use_scratch, whole
from cri_lib._support.storage import digest_of
from cri_lib.covariates.edits import ADDED, CHANGED, edits_between, edits_in_words, touched
from cri_lib.covariates.names import ECONOMY_TERM
from cri_lib.covariates.panel import Panels
from cri_lib.covariates.transforms import Transforms
from cri_lib.errors import BAD_CELLS_FILE, DataWarning, InputError, suggest
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.folder import input_checksums, read_folder
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.schema import InputTables
from cri_lib.inputs.tables import plain_table
from cri_lib.intensity.model import Model
from cri_lib.measures.daily import Daily, last_day
from cri_lib.measures.firm_ratings import Ratings
from cri_lib.measures.firm_spreads import Spreads
from cri_lib.measures.ready_made import ReadyMade, without_transforms
from cri_lib.measures.scoring import ModelSet, Scores, extrapolation_notes, published
from cri_lib.merton.from_tables import Distances
from cri_lib.simulation.world import is_simulated
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.workflow.changes import (
    OWNER_VARIABLE,
    clear_scratch,
    editing,
    run_ledger,
    scratch_of,
    staging,
)
from cri_lib.workflow.checkpoints import cached_calls_of, call_once, checkpointed, checkpoints_of
from cri_lib.workflow.executors import SCHEDULER_VARIABLE, on_cluster
from cri_lib.workflow.ledger import checksums
from cri_lib.workflow.manifest import FILE_NAME, Stage, existing_manifest
from cri_lib.workflow.model_folder import read_models, write_models
from cri_lib.workflow.settings import resolve
from cri_lib.workflow.simulated_inputs import simulated_inputs
from cri_lib.workflow.supplied_table import (
    companions,
    read_first_table,
    table_checksums,
    what_is_left_out,
)
from cri_lib.workflow.table_files import read_frame, write_export, write_frame
from cri_lib.workflow.versions import code_version

Result = TypeVar("Result")

# The results that later notebooks build on, and the notebook that makes each.
MADE_BY: dict[type, str] = {
    InputTables: "2_inputs",
    Cleaned: "3a_data_treatment",
    Distances: "3b_distance_to_default",
    Panels: "3c_covariates",
    Transforms: "3c_covariates",
    ModelSet: "3d_calibration",
    Scores: "3e_daily_output",
    Daily: "3e_daily_output",
    Spreads: "6_actuarial_spread",
    Ratings: "9_implied_ratings",
}
_PREFIXES: dict[type, str] = {InputTables: "input_", Cleaned: "clean_", Transforms: "transform_"}


class Run:
    """Open a run folder, to read its results or to save those of a notebook.

    A run folder is what `cri run` writes: the tables, models and pages that the book's notebooks
    computed from one data set. Asking for a result that is missing, or outdated because an earlier
    result has changed, raises an `InputError` that says what to run.

    A run usually starts from prices and financial statements. It can also start from a supplied
    table of covariates (the setting `panel_file`) or of PDs (`pds_file`), and then lacks the
    results of the chapters that it skips.

    Args:
        run_dir: The path of the run folder.
        notebook: The name under which results are saved, such as "my_study". Leave it out if you
            only read.
        **parameters: Settings for this notebook, by name, such as `recovery=0.3`. One that is None
            or not given keeps the run's own value.

    Attributes:
        folder: The absolute path of the run folder.
        settings: The run's settings with `parameters` applied, each as an attribute.
        simulated: Whether the run's firms are simulated.

    Example:
        >>> run = Run("runs/tiny")
        >>> list(run.table("pd").columns[:4]), run.settings.recovery, list(run.models)
        (['firm_id', 'date', 'pd_1m', 'pd_3m'], 0.4, ['north_america'])
    """

    def __init__(
        self, run_dir: str | os.PathLike[str], notebook: str = "", **parameters: Any
    ) -> None:
        folder = Path(str(run_dir)).expanduser()
        # JupyterLab starts kernels in notebooks/, one level below where `cri run` was typed.
        if not folder.exists() and (Path("..") / folder / FILE_NAME).exists():
            folder = Path("..") / folder
        self.folder = folder.resolve()
        self.notebook = notebook
        self._parameters = set(parameters)
        manifest = existing_manifest(self.folder)
        asked = {name: value for name, value in parameters.items() if value is not None}
        self.settings = resolve(asked, resolve(manifest.settings) if manifest else None)
        self.simulated = manifest.simulated if manifest else not self.settings.data
        if notebook == MADE_BY[InputTables]:
            self.simulated = not self.settings.data or is_simulated(Path(self.settings.data))
        self._read: dict[str, str] = {}
        self._inputs: dict[str, str] = {}
        self._saved = False
        self._held: WeakValueDictionary[type, Any] = WeakValueDictionary()
        if self.settings.first_table:
            self.simulated = companions(self.settings, self.folder)[1]
        # IPython is slow to import, and a kernel has done so already.
        if notebook and "IPython" in sys.modules and sys.modules["IPython"].get_ipython():
            clear_scratch(self.folder)
            if manifest and manifest.stages.get(notebook, Stage()).seconds is not None:
                shutil.rmtree(checkpoints_of(self.folder, notebook), ignore_errors=True)
            use_scratch(scratch_of(self.folder))
            executor = (
                on_cluster(address) if (address := os.environ.get(SCHEDULER_VARIABLE)) else starmap
            )
            use_executor(checkpointed(executor, checkpoints_of(self.folder, notebook)))

    @property
    def inputs(self) -> InputTables:
        """The input tables as chapter 2 read them, before any cleaning.

        They are the attributes `firms`, `market`, `statements`, `events`, `macro` and so on, as
        `read_folder` gives them. A run that starts from a supplied table has none, and raises
        `InputError`.

        Example:
            >>> list(run.inputs.events.columns)
            ['firm_id', 'date', 'type']
        """
        return self.result(InputTables)

    @property
    def cleaned(self) -> Cleaned:
        """The tables after the data treatment of chapter 3a, as `clean` gives them.

        They are the attributes `firms`, `market`, `statements`, `events`, `macro` and so on. A firm
        that returns after an exit has a new `firm_id` here, like `A#2`, for each listing spell. If
        a cell of chapter 3d edited the events, these are the edited ones.

        Example:
            >>> sorted(set(run.cleaned.events["type"]))
            ['default', 'other_exit']
        """
        events = self._handed_on(ModelSet, "fitted_events", always=False)
        return self.result(Cleaned) if events is None else self.result(Cleaned).with_exits(events)

    @property
    def distances(self) -> Distances | None:
        """The distances to default (DTD) that chapter 3b estimated.

        The attribute `dtd` has a row per firm and month end, with the DTD, the asset volatility
        `sigma`, the share `delta` of other liabilities that counts as debt, and the estimate's
        `status`. If a cell of chapter 3c edited that table, this is the edited one. The other
        attributes are `merged_dtd` (acquirers, on statements adjusted for their mergers),
        `pooled_deltas` and `dtd_definition`.

        It is None in a run that starts from a supplied table.

        Example:
            >>> list(run.distances.dtd.columns[:5])
            ['firm_id', 'date', 'dtd', 'sigma', 'delta']
        """
        if self.settings.first_table:
            return None
        dtd = self._handed_on(Panels, "edited_dtd")
        return self.result(Distances) if dtd is None else self.result(Distances).with_dtd(dtd)

    @property
    def panels(self) -> Panels | None:
        """The tables of covariates that chapter 3c built, with a row per firm and month end.

        PDs are computed from the attribute `panel`. The models are fitted to `calibration_panel`,
        which uses no statements that were adjusted for a merger, and includes any edits that a cell
        of chapter 3d made.

        It is None in a run that starts from a supplied table of PDs.

        Example:
            >>> "dtd_level" in run.panels.calibration_panel
            True
        """
        if self.settings.pds_file:
            return None
        return self.result(Panels).with_calibration(self._handed_on(ModelSet, "fitted_panel"))

    @property
    def model_set(self) -> ModelSet | None:
        """The fitted models, with the cross-sectional statistics needed to score one firm alone.

        Its attributes are the `models`, the `transforms` (such as winsorisation limits), and the
        monthly `pooled_deltas`, `economy_medians` and `sector_medians`. The functions of
        `cri_lib.steps` take it as their argument `saved`.

        It is None in a run that starts from a supplied table of PDs.

        Example:
            >>> list(run.model_set.models)
            ['north_america']
        """
        return None if self.settings.pds_file else self.result(ModelSet)

    @property
    def models(self) -> dict[str, Model]:
        """A dict of the fitted `Model` of each calibration group, by the group's name.

        A calibration group is a set of economies that share one model. A run that starts from a
        supplied table of PDs has no models, and raises `InputError`.

        Example:
            >>> run.models["north_america"].periods_per_year
            12
        """
        return self.result(ModelSet).models

    @property
    def pds(self) -> pd.DataFrame:
        """The run's PDs at every month end, and on its most recent trading days.

        The table has a row per `firm_id` and `date`, and columns like `pd_12m`, the cumulative PD
        within 12 months as a fraction. The daily rows cover as many trading days as the setting
        `daily_days`, and the nine before them, which the ten-day mean behind ratings needs. A run
        that starts from a supplied table has no daily rows added.

        Example:
            >>> list(run.pds.columns[:4])
            ['firm_id', 'date', 'pd_1m', 'pd_3m']
        """
        if self.settings.first_table:
            return self.table("pd")
        days = published(self.result(Daily).daily_panel, self.table("clean_firms"))
        rows = pd.concat([self.table("pd"), days]).drop_duplicates(["firm_id", "date"])
        return rows.sort_values(["firm_id", "date"], ignore_index=True)

    def _handed_on(self, kind: type, name: str, *, always: bool = True) -> pd.DataFrame | None:
        """Read an optional table of the chapter that makes `kind`, such as its record of edits.

        The result is None if that chapter saved no such table, or does not come before this
        notebook. With `always`, this notebook is recorded as depending on that chapter even while
        there is no such table.
        """
        maker = MADE_BY[kind]
        file = f"results/{name}.parquet"
        manifest = existing_manifest(self.folder)
        files = manifest.stages.get(maker, Stage()).files if manifest else []
        skipped = self.settings.pds_file or (self.settings.panel_file and kind is Panels)
        if skipped or "" < self.notebook <= maker or not (file in files or (always and files)):
            return None
        return self._if_saved(maker, file)

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the run's result tables.

        Args:
            name: The name of a Parquet file in the run's `results` folder, without its suffix, such
                as "pd", "panel" or "spreads".

        Returns:
            The table as a DataFrame. Changing it does not change the saved file.

        Raises:
            InputError: If the table is outdated, or if there is none of this name. The message then
                suggests the nearest name.

        Example:
            >>> list(run.table("pd").columns[:4])
            ['firm_id', 'date', 'pd_1m', 'pd_3m']
        """
        for kind in (Cleaned, Panels, Scores, Daily) if self.settings.first_table else ():
            for field in (
                one.name
                for one in fields(kind)
                if _file_name(kind, one.name) == f"results/{name}.parquet"
            ):
                if given := self._given(kind):
                    return getattr(given, field).copy(deep=False)
        file = f"results/{name}.parquet"
        manifest = existing_manifest(self.folder)
        makers = {
            one: stage
            for stage, own in (manifest.stages if manifest else {}).items()
            for one in own.files
        }
        if file not in makers:
            names = [
                Path(one).stem
                for one in makers
                if one.startswith("results/") and one.endswith(".parquet")
            ]
            raise InputError(
                f"{self.folder} has no table '{name}'."
                f" {suggest(name, names) if names else 'Run it first.'}"
            )
        with self._reading(makers[file], [file]) as (_, remedy):
            return whole(read_frame(self.folder / file, remedy))

    def result(self, kind: type[Result]) -> Result:
        """Return an earlier result as `load` does, reusing the object if it is still in memory."""
        found = self._held[kind] = self._held.get(kind) or self.load(kind)
        if kind is ModelSet:
            self._models = found  # small, and slow to read
        return found

    @cached_property
    def _first_table(self) -> tuple[ReadyMade, pd.DataFrame | None, Findings]:
        self._inputs = table_checksums(self.settings, self.folder)
        return read_first_table(self.settings, self.folder)

    def read_inputs(self) -> tuple[InputTables, Findings]:
        """Read and check the input tables. With no `data` setting, simulate them first."""
        settings = self.settings
        folder = Path(settings.data) if settings.data else simulated_inputs(self.folder, settings)
        options = settings if settings.data else ReadOptions(firms_at_once=settings.firms_at_once)
        tables, findings = read_folder(folder, options, settings.rules())
        findings.raise_errors()
        self._inputs = input_checksums(folder)
        return cast(InputTables, tables), self._with_bad_cells_listed(findings)

    def _with_bad_cells_listed(self, findings: Findings) -> Findings:
        (self.folder / BAD_CELLS_FILE).unlink(missing_ok=True)
        findings.list_bad_cells(self.folder / BAD_CELLS_FILE, f"the run folder's {BAD_CELLS_FILE}")
        return findings

    def table_findings(self) -> Findings:
        """Return the warnings and notes from reading the supplied table, if the run has one."""
        return (
            self._with_bad_cells_listed(self._first_table[2])
            if self.settings.first_table
            else Findings()
        )

    def read_file(self, path: str, kind: str) -> tuple[pd.DataFrame, Findings]:
        """Read a table as `read_table` does, with this run's settings for reading files.

        Warnings and notes are returned beside the table, so that a page can show them.
        """
        return plain_table([Path(path)], kind, self.settings, findings := Findings()), findings

    def models_to_update(self) -> dict[str, Model]:
        """Read the models in the folder that the setting `update_from` names, if it is set."""
        return (
            read_models(Path(self.settings.update_from))[0].models
            if self.settings.update_from
            else {}
        )

    def missing(
        self, *, long_horizons: bool = False, daily: bool = False, past_pds: bool = False
    ) -> list[str]:
        """List the caveats for a page: what the models lack, and which tables a cell edited.

        Args:
            long_horizons: Also say which horizons are extrapolated.
            daily: Also give the caveats about the daily PDs.
            past_pds: Also say which past PDs are in sample.
        """
        if self.settings.first_table:
            sentences = [what_is_left_out(self.settings, self.folder)]
        else:
            sentences = self.load(Transforms).dropped()
        for kind, name in ((Panels, "panel_edits"), (ModelSet, "fitted_panel_edits")):
            if (edits := self._handed_on(kind, name, always=False)) is not None:
                sentences.append(edits_in_words(edits, MADE_BY[kind][:2]))
        if daily and (caveats := self._handed_on(Daily, "daily_caveats", always=False)) is not None:
            sentences += caveats["caveat"].tolist()
        if long_horizons and not self.settings.pds_file:
            sentences += extrapolation_notes(self.models)
        if past_pds and not self.settings.pds_file:
            sentences.append(
                f"PDs here from before {max(model.end for model in self.models.values()):%Y-%m-%d}"
                " are in sample: their model was fitted to what came after them. Chapter 4 makes a"
                " history with no such hindsight."
            )
        return sentences

    def _current(self, maker: str, needed: Sequence[str], remedy: str) -> list[str]:
        """List the files that notebook `maker` saved. Raise if they are missing or outdated."""
        manifest = existing_manifest(self.folder)
        stage = manifest.stages.get(maker) if manifest else None
        if (
            manifest is None
            or stage is None
            or not stage.files
            or not set(needed) <= set(stage.files)
        ):
            raise InputError(
                f"{self.folder} has no results of {maker}, or not all that are needed here."
                f" {remedy}"
            )
        if (cause := manifest.outdated_by(maker)) == maker:
            raise InputError(
                f"The results of {maker} are outdated: a run that was to renew them stopped."
                f" {remedy}"
            )
        if cause:
            raise InputError(
                f"The results of {maker} are outdated, because those of {cause} have changed."
                f" {remedy}"
            )
        self._read.setdefault(maker, stage.digest)
        if changed := [
            name for name, digest in self._read.items() if manifest.stages[name].digest != digest
        ]:
            raise InputError(
                f"The results of {changed[0]} have changed since this notebook read them. Run it"
                " from the top."
            )
        return stage.files

    @contextmanager
    def _reading(self, maker: str, needed: Sequence[str] = ()) -> Iterator[tuple[list[str], str]]:
        """Yield the files of notebook `maker`, and advice on how to compute them again.

        They are checked before and after the block, in case they are replaced while it reads them.
        """
        remedy = f'Run notebook {maker} first, or: cri run --out "{self.folder}" --from {maker}'
        known = maker in self._read
        yield self._current(maker, needed, remedy), remedy
        self._current(maker, needed, remedy)
        if self._saved and not known and maker != self.notebook:
            with editing(self.folder, self.settings) as manifest:
                manifest.stages[self.notebook].read[maker] = self._read[maker]

    def load(self, kind: type[Result]) -> Result:
        """Read an earlier notebook's result. If missing or outdated, the error says what to run."""
        if self.settings.first_table and (given := self._given(kind)):
            return cast(Result, given)
        if kind is ModelSet:
            with self._reading(MADE_BY[kind]):
                return cast(Result, read_models(self.folder)[0])
        needed = [
            _file_name(kind, field.name)
            for field in fields(cast(Any, kind))
            if field.default is MISSING
        ]
        with self._reading(MADE_BY[kind], needed) as (files, remedy):
            names = {field.name: _file_name(kind, field.name) for field in fields(cast(Any, kind))}
            return kind(
                **{
                    field: read_frame(self.folder / n, remedy)
                    for field, n in names.items()
                    if n in files
                }
            )

    def _given(self, kind: type) -> Any:
        """Derive a result from the supplied table, or None if a chapter of this run makes it."""
        table = self._first_table[0]
        makers: dict[type, Callable[[], Any] | None] = {
            Cleaned: lambda: table,
            Spreads: None,
            Ratings: None,
        }
        if self.settings.panel_file:
            makers |= {Panels: table.panels, ModelSet: None, Scores: None, Daily: None}
        else:
            makers |= {Scores: table.scores, Daily: lambda: last_day(table.scores(), table)}
        if kind not in makers:
            raise InputError(
                f"This needs the results of {MADE_BY[kind]}, and the run starts from a ready-made"
                " table."
            )
        return (make := makers[kind]) and make()

    def optional_input(self, table: str) -> pd.DataFrame | None:
        """Read one of the optional input tables, or return None if the run lacks it."""
        if self.settings.first_table:
            return self._first_table[1] if table == "portfolios" else None
        return self._if_saved(MADE_BY[InputTables], _file_name(InputTables, table))

    def _if_saved(self, maker: str, file: str) -> pd.DataFrame | None:
        with self._reading(maker) as (files, remedy):
            return whole(read_frame(self.folder / file, remedy)) if file in files else None

    def cached(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Wrap a slow fit or simulation, so that a change to a figure does not repeat it.

        `cri run` reuses the result only if nothing but the notebook's figures, displayed tables and
        text has changed, and the arguments are the same. In JupyterLab and under papermill the
        function is always called.

        Args:
            function: A named function that changes nothing, and whose result can be pickled. Give
                it a seed and not a random generator, which a reused call would fail to advance.

        Returns:
            A function with the same arguments and result.

        Example:
            >>> Run("runs/tiny").cached(np.arange)(3)
            array([0, 1, 2])
        """
        if OWNER_VARIABLE not in os.environ:
            return function
        calls = cached_calls_of(self.folder, self.notebook) / digest_of(self._read)[:16]
        return partial(call_once, calls, function)

    def save_models(
        self,
        models: dict[str, Model],
        panel: pd.DataFrame,
        events: pd.DataFrame,
        *results: Any,
        **tables: pd.DataFrame,
    ) -> None:
        """Save the fitted models and the other results of chapter 3d, for the later chapters.

        This is `save` for the calibration chapter. The models go to the run's `models` folder, with
        the statistics that scoring needs (see `model_set`). If `panel` or `events` differ from the
        run's own, they are saved too, so that later chapters use the data that the models were
        fitted to.

        Args:
            models: The `Model` of each calibration group, by the group's name.
            panel: The covariates that the models were fitted to: `panels.calibration_panel`, or an
                edited copy.
            events: The events that they were fitted to: `cleaned.events`, or an edited copy.
            *results: Other results, as for `save`.
            **tables: Other tables by name, as for `save`.

        Example:
            This replaces the results of chapter 3d, so it is done on a copy of the run.

            >>> import shutil
            >>> refit = Run(shutil.copytree("runs/tiny", "runs/copy"), "3d_calibration")
            >>> refit.save_models(run.models, run.panels.calibration_panel, run.cleaned.events)
        """
        made = self.result(Panels)
        if (edits := edits_between(made.calibration_panel, panel)) is not None:
            tables |= {"fitted_panel": firm_rows(panel, "panel"), "fitted_panel_edits": edits}
            made = made.with_calibration(panel)
        if (cleaned := self.result(Cleaned)).with_exits(events) is not cleaned:
            tables["fitted_events"] = events
        self.save(self.bundled(models, made), *results, **tables)

    def bundled(self, models: dict[str, Model], made: Panels) -> ModelSet:
        """Bundle models with the winsorisation limits, pooled deltas and medians for scoring."""
        if self.settings.panel_file:
            return without_transforms(models)
        in_use = {
            re.sub(ECONOMY_TERM, r"\1", name)
            for model in models.values()
            for name in model.covariates
        }
        supplied = tuple(
            name for name in touched(made.panel_edits, ADDED, CHANGED) if name in in_use
        )
        shared = self.table("pooled_deltas"), made.economy_medians, made.sector_medians
        return ModelSet(models, self.result(Transforms), *shared, supplied)

    def save(self, *results: Any, **tables: pd.DataFrame) -> None:
        """Save this notebook's results to the run folder, replacing all that it saved before.

        Call it once, with everything that the notebook produces. If the results differ from the
        earlier ones, those of the notebooks that read them become outdated.

        Args:
            *results: Objects whose attributes are tables, as the functions of `cri_lib.steps`
                return them. A dict gives other files for the `results` folder by name, such as
                `{"table.csv": table, "table.tex": text, "book.xlsx": {"Sheet": table}}`. Files
                named `page_data/FILE` are also copied to that folder of the book, for a page's own
                scripts.
            **tables: DataFrames by name. Each becomes `results/NAME.parquet`, which `table` reads.
                One that is None is skipped.

        Raises:
            InputError: If the `Run` was opened without a `notebook` name, or if another notebook
                already saves a table of the same name.

        Example:
            >>> study = Run("runs/tiny", "my_study")
            >>> study.save(riskiest=study.table("pd").nlargest(5, "pd_12m"))
            >>> len(Run("runs/tiny").table("riskiest"))
            5
        """
        if not self.notebook:
            raise InputError('Name the notebook whose results these are: Run(run_dir, "my_study").')
        results = (*filter(None, results), SimpleNamespace(**tables))
        self._read.pop(self.notebook, None)
        with staging(self.folder) as staged:
            files = [
                path.relative_to(staged).as_posix()
                for one in results
                for path in self._write(one, staged)
            ]
            found = checksums(staged)
            stage = Stage(
                settings=self.settings.model_dump(mode="json", include=self._parameters),
                made_with={"code": code_version()},
                files=files,
                digest=digest_of(*(found[name] for name in files), self.simulated),
                read=self._read,
            )
            with editing(self.folder, self.settings) as manifest:
                ledger = run_ledger(self.folder)
                earlier = manifest.stages.get(self.notebook, Stage())
                for other in (
                    name
                    for name, one in manifest.stages.items()
                    if name != self.notebook and {*one.files} & {*files}
                ):
                    raise InputError(
                        f"{other} already saves a table of the same name. Rename this notebook's"
                        " tables."
                    )
                # Until the new record is in, the files count as outdated.
                manifest.stages[self.notebook] = Stage(
                    files=sorted({*earlier.files, *files}), superseded=True
                )
                manifest.save_in(self.folder)
                notes = ledger.install(
                    staged, {**{name: found[name] for name in files}, **found}, earlier.files
                )
                manifest.stages[self.notebook] = stage
                # A setting changed in chapters 2 to 3e becomes the run's own, so that later
                # notebooks follow it. One changed in a case study does not.
                in_chain = self.notebook in MADE_BY.values() and self.notebook <= MADE_BY[Daily]
                if in_chain or ("pds_file" in self._parameters and self.settings.pds_file):
                    manifest.adopt(self.settings)
                if self._inputs:
                    manifest.inputs = self._inputs
                    manifest.simulated = self.simulated
        self._saved = True
        # `cri run` keeps the checkpoints, to redraw a figure without computing again.
        if OWNER_VARIABLE not in os.environ:
            shutil.rmtree(checkpoints_of(self.folder, self.notebook), ignore_errors=True)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)

    def _write(self, result: Any, staged: Path) -> list[Path]:
        if isinstance(result, ModelSet):
            return write_models(
                result, staged / "models", self.settings.model_dump(mode="json"), self.simulated
            )
        if isinstance(result, dict):
            return [
                write_export(content, staged / _export_name(name))
                for name, content in result.items()
            ]
        tables = {name: table for name, table in vars(result).items() if table is not None}
        return [
            write_frame(table, staged / _file_name(type(result), name))
            for name, table in tables.items()
        ]


def _file_name(kind: type, table: str) -> str:
    return f"results/{_PREFIXES.get(kind, '')}{table}.parquet"


def _export_name(given: str) -> str:
    path = Path(given)
    return (
        f"results/page_data/{path.name}"
        if path.parent.name == "page_data"
        else f"results/{path.name}"
    )
