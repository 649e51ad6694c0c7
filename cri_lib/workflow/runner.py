"""The `cri run` command: run the notebooks that are out of date, and then build the book."""

import shutil
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numba

from cri_lib.errors import InputError
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.folder import table_files
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.tables import plain_table
from cri_lib.measures.scoring import ModelSet
from cri_lib.workflow.book import book_checksum, build_book
from cri_lib.workflow.changes import (
    OWNER_VARIABLE,
    clear_scratch,
    editing,
    publish,
    run_ledger,
    running_in,
    staging,
)
from cri_lib.workflow.checkpoints import (
    cached_calls_of,
    checkpoints_of,
    forget_old_calls,
    unclaimed_in,
)
from cri_lib.workflow.executors import SCHEDULER_VARIABLE, connected
from cri_lib.workflow.freshness import FIGURES_CHANGED, TEXT_CHANGED, PlannedNotebook
from cri_lib.workflow.manifest import FILE_NAME, Manifest, Stage, existing_manifest
from cri_lib.workflow.model_folder import INDEX, ModelIndex
from cri_lib.workflow.notebooks import (
    chapters,
    execute,
    find_chapter,
    parameters_of,
    read_notebook,
    unreached,
    with_new_text,
)
from cri_lib.workflow.printing import PDF, find_browsers
from cri_lib.workflow.run_folder import MADE_BY
from cri_lib.workflow.scheduling import MOST_IN_PARALLEL, needs, run_in_parallel
from cri_lib.workflow.settings import Settings, resolve
from cri_lib.workflow.supplied_table import lacking, read_first_table, why_aside
from cri_lib.workflow.usage import Usage
from cri_lib.workflow.versions import code_version

BOOK = "book"
_LARGE_RUN_GB = 4


def _selected(start: str | None, stop: str | None, only: str | None) -> list[str]:
    if only and (start or stop):
        raise InputError("Give --from and --to, or --only, but not both.")
    first, last = (given and find_chapter(given) for given in (only or start, only or stop))
    if not (names := [name for name in chapters() if (first or name) <= name <= (last or name)]):
        raise InputError(
            f"No notebook lies from {first or 'the first'} to {last or 'the last'}. Check their"
            " order."
        )
    return names


def _refuse_unused_changes(settings: Settings, earlier: Settings, selected: list[str]) -> None:
    """Refuse a changed setting that none of the notebooks in a partial run would act on."""
    for name in (name for name, value in settings if value != getattr(earlier, name)):
        if settings.first_table and name in ("data", "preset", *ReadOptions.model_fields):
            continue  # every chapter reads the table anew
        users = [chapter for chapter, path in chapters().items() if name in parameters_of(path)]
        if users and not set(users) & set(selected):
            raise InputError(
                f"Changing {name} has no effect on the notebooks chosen. Use --from {users[0]}."
            )


def _undeclared(settings: Settings) -> set[str]:
    """Find the settings that differ from their defaults but that no notebook declares.

    This happens when a project's notebooks are older than a setting. Any of them may depend on it.
    """
    declared = {name for path in chapters().values() for name in parameters_of(path)}
    return {
        name for name, value in settings if value != Settings.model_fields[name].default
    } - declared


class _Runner:
    """The steps of one run, in a run folder that this process has locked."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        variables: dict[str, str],
        say: Callable[[str], None],
    ) -> None:
        self.folder = folder
        self.settings = settings
        self.variables = variables
        self.say = say
        lacked = lacking(settings, folder)
        self.skipped = {
            name: why
            for name, path in chapters().items()
            if (why := why_aside(read_notebook(path), lacked))
        }

    @property
    def manifest(self) -> Manifest:
        return Manifest.read(self.folder / FILE_NAME)

    def parallel_limit(self) -> int:
        """Return how many notebooks may run at once: just one in a large run, to save memory."""
        peak = max((stage.memory_gb or 0 for stage in self.manifest.stages.values()), default=0)
        return 1 if peak > _LARGE_RUN_GB else min(MOST_IN_PARALLEL, numba.get_num_threads())

    def plan(self, notebooks: list[PlannedNotebook]) -> dict[str, str | None]:
        """Record the settings, and return each notebook's reason to run, or None if it has none.

        Results that are out of date are marked at once, in case this run stops early.
        """
        with editing(self.folder, self.settings) as manifest:
            manifest.adopt(self.settings)
            ledger = run_ledger(self.folder)
            reasons = {
                notebook.name: notebook.own_change(manifest, ledger) for notebook in notebooks
            }
            for name in reasons.keys() & manifest.stages.keys():
                manifest.stages[name].superseded = reasons[name] not in (None, TEXT_CHANGED)
            for name in self.skipped.keys() & manifest.stages.keys():
                manifest.stages[name].superseded = True
        return reasons

    def publish(self, staged: Path, in_place_of: str | None = None) -> None:
        for note in publish(self.folder, staged, in_place_of):
            self.say(f"  warning: {note}")

    def compute(self, notebook: PlannedNotebook, *, redraw: bool) -> None:
        """Run a notebook. With `redraw`, it also reuses the calls that `Run.cached` kept."""
        name = notebook.name
        checkpoints = checkpoints_of(self.folder, name)
        if not redraw:
            forget_old_calls(cached_calls_of(self.folder, name))
        with editing(self.folder, self.settings) as manifest:
            before = manifest.stages.setdefault(name, Stage())
            if before.seconds is not None and checkpoints.exists():
                shutil.rmtree(unclaimed_in(checkpoints), ignore_errors=True)
                checkpoints.rename(unclaimed_in(checkpoints))
            before.seconds = None
            before.made_with = {}
        with Usage() as usage, staging(self.folder) as staged:
            try:
                output = staged / "notebooks" / f"{name}.ipynb"
                execute(chapters()[name], output, self.folder, self.settings, self.variables)
            finally:
                clear_scratch(self.folder)
                self.publish(staged)
        shutil.rmtree(unclaimed_in(checkpoints), ignore_errors=True)
        with editing(self.folder, self.settings) as manifest:
            if not manifest.stages[name].made_with:
                # It saved nothing, so what it read is unknown.
                earlier = [
                    other
                    for other in needs(name, chapters())
                    if manifest.stages.get(other, Stage()).files
                ]
                earlier = [other for other in earlier if other not in self.skipped]
                manifest.stages[name] = Stage(
                    read={maker: manifest.stages[maker].digest for maker in earlier}
                )
            stage = manifest.stages[name]
            stage.settings = notebook.all_settings(manifest)
            stage.made_with = notebook.made_with
            stage.seconds = usage.seconds
            stage.memory_gb = usage.memory_gb

    def replace_text(self, notebook: PlannedNotebook) -> None:
        """Combine a notebook's new text with the outputs of its last run, without running it."""
        file = f"notebooks/{notebook.name}.ipynb"
        with staging(self.folder) as staged:
            with_new_text(chapters()[notebook.name], self.folder / file, staged / file)
            self.publish(staged)
        with editing(self.folder, self.settings) as manifest:
            manifest.stages[notebook.name].made_with = notebook.made_with

    def renew_model_settings(self) -> None:
        """Write the current settings into the models' index, without refitting.

        `cri score` reads the recovery rate and other settings from there.
        """
        index = ModelIndex.read(self.folder / "models" / INDEX)
        values = self.settings.model_dump(mode="json")
        if index.settings != values:
            with staging(self.folder) as staged:
                index.model_copy(update={"settings": values}).write(
                    staged / "models" / INDEX, indent=2
                )
                self.publish(staged)

    def render(self, heading: str, pdf: bool) -> None:
        manifest = self.manifest
        ledger = run_ledger(self.folder)
        made_with = {
            "pages": book_checksum(self.folder, manifest, BOOK),
            **({"pdf": PDF} if pdf else {}),
        }
        pages = ledger.names("html/")
        if manifest.stages.get(BOOK, Stage()).made_with == made_with and all(
            map(ledger.intact, pages)
        ):
            self.say(f"{heading}: up to date")
            return
        self.say(heading)
        with editing(self.folder, self.settings) as edited:
            edited.stages.pop(BOOK, None)
        with Usage() as usage, staging(self.folder) as staged:
            try:
                build_book(self.folder, manifest, staged, pdf=pdf)
            finally:
                self.publish(staged, "html/" if (staged / "html").exists() else None)
        with editing(self.folder, self.settings) as edited:
            edited.stages[BOOK] = Stage(
                seconds=usage.seconds, memory_gb=usage.memory_gb, made_with=made_with
            )

    def report(self) -> None:
        manifest = self.manifest
        if outdated := [
            name for name in chapters() if manifest.outdated_by(name) and name not in self.skipped
        ]:
            self.say(f"Now outdated: {', '.join(outdated)}. Renew them with --from {outdated[0]}.")
        stages = {
            name: manifest.stages[name]
            for name in chapters()
            if name in manifest.stages.keys() - self.skipped
        }
        if older := [
            name
            for name, stage in stages.items()
            if stage.files and stage.made_with.get("code") != code_version()
        ]:
            self.say(
                f"Made by another version of the library: {', '.join(older)}. Renew them with"
                f" --from {older[0]}."
            )
        self.say(
            f"Results{' (simulated)' if manifest.simulated else ''}: {self.folder / 'results'}"
        )


def run(
    asked: Mapping[str, Any],
    out: Path | None,
    *,
    start: str | None = None,
    stop: str | None = None,
    only: str | None = None,
    book: bool = True,
    pdf: bool = False,
    scheduler: str | None = None,
    say: Callable[[str], None] = print,
) -> None:
    """Run the selected notebooks whose results would change, and build the book.

    The notebook that `start` or `only` names is run even if it is up to date. Such a partial run
    keeps the folder's earlier settings, except those in `asked`.
    """
    settings = resolve(asked)
    selected = _selected(start, stop, only)
    usual_name = (
        settings.first_table.stem
        if settings.first_table
        else Path(settings.data).name or settings.preset
    )
    folder = (out or Path("runs", usual_name)).expanduser().resolve()
    if (manifest := existing_manifest(folder)) and (start or only):
        earlier = resolve(manifest.settings)
        settings = resolve(asked, earlier)
        _refuse_unused_changes(settings, earlier, selected)
    # A mistyped path or address should not wait for the chapters before it.
    if settings.first_table:
        if {"panel_file", "pds_file"} & _undeclared(settings):
            raise InputError(
                "These notebooks cannot start from a supplied table. `cri init` copies newer ones."
            )
        read_first_table(settings, folder)
    elif "2_inputs" in selected and settings.data:
        table_files(Path(settings.data))
    elif "2_inputs" in selected:
        settings.blueprint()
    if (
        settings.scenario_file
        and "8d_stress_tests" in selected
        and not Path(settings.scenario_file).is_file()
    ):
        raise InputError(
            f"The scenario_file {settings.scenario_file} is not a file. Check the path."
        )
    if settings.loans_file and "loan_book" not in chapters():
        raise InputError(
            "These notebooks have no chapter on a loan book. `cri init` copies newer ones."
        )
    if settings.loans_file and "loan_book" in selected:
        plain_table([Path(settings.loans_file)], "loans", settings, Findings())
    if pdf:
        find_browsers()
    if scheduler:
        with connected(scheduler) as client:
            say(f"Dask workers now at {scheduler}: {len(client.nthreads())}")

    with running_in(folder) as token:
        variables = {OWNER_VARIABLE: token, SCHEDULER_VARIABLE: scheduler or ""}
        runner = _Runner(folder, settings, variables, say)
        undeclared = _undeclared(settings)
        notebooks = {
            name: PlannedNotebook(chapters()[name], settings, folder, undeclared)
            for name in selected
        }
        reasons = runner.plan(list(notebooks.values()))
        numbers = count(1)

        def renew(name: str) -> None:
            reason = reasons[name]
            if reason in (None, TEXT_CHANGED) and (cause := runner.manifest.outdated_by(name)):
                reason = f"the results of {cause} have changed"
            heading = f"[{next(numbers)}/{len(selected) + book}] {name}"
            named = name == selected[0] and (start or only)
            if (
                settings.first_table
                and notebooks[name].is_case_study
                and reason is not None
                and not named
            ):
                runner.skipped[name] = f"is a case study on other data. --only {name} computes it"
            if name in runner.skipped:
                say(f"{heading}: {runner.skipped[name]}")
                return
            for warning in unreached(chapters()[name], settings):
                say(f"  warning: {warning}")
            if reason not in (None, TEXT_CHANGED) or named:
                say(f"{heading}: {reason}" if reason else heading)
                runner.compute(notebooks[name], redraw=reason == FIGURES_CHANGED)
                return
            say(f"{heading}: {reason or 'up to date'}")
            if reason:
                runner.replace_text(notebooks[name])
            if name == MADE_BY[ModelSet]:
                runner.renew_model_settings()

        run_in_parallel(
            {name: needs(name, chapters()) for name in selected}, renew, runner.parallel_limit
        )
        runner.report()
        if book:
            runner.render(f"[{len(selected) + 1}/{len(selected) + 1}] {BOOK}", pdf)
            say(f"The book: {folder / 'html' / 'index.html'}")
            if pdf:
                say(f"As a PDF: {folder / 'html' / PDF}")
