"""A notebook's view of the run folder: its settings, earlier results, and a place for its own."""

import hashlib
import os
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeVar, cast

import pandas as pd

from cri_lib.covariates.panel import Panels
from cri_lib.covariates.transforms import Transforms
from cri_lib.errors import InputError
from cri_lib.files import sha256
from cri_lib.inputs.dataset import InputTables
from cri_lib.inputs.findings import Findings
from cri_lib.inputs.folder import read_folder, table_files
from cri_lib.inputs.options import ReadOptions
from cri_lib.inputs.writing import write_tables
from cri_lib.intensity.model import Model
from cri_lib.measures.daily import Daily
from cri_lib.measures.model_set import ModelSet
from cri_lib.measures.scoring import Scores
from cri_lib.merton.from_tables import Distances
from cri_lib.simulation.label import is_simulated
from cri_lib.simulation.world import simulate_world
from cri_lib.treatment.cleaning import Cleaned
from cri_lib.workflow.manifest import FILE_NAME, Manifest, Stage
from cri_lib.workflow.model_folder import read_models, write_models
from cri_lib.workflow.settings import Settings, resolve
from cri_lib.workflow.table_files import read_frame, write_frame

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
}
_PREFIXES: dict[type, str] = {InputTables: "input_", Cleaned: "clean_", Transforms: "transform_"}


def existing_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, or None for a new or empty folder. Any other folder is not ours to write in."""
    if (folder / FILE_NAME).exists():
        return Manifest.read(folder / FILE_NAME)
    if folder.exists() and (not folder.is_dir() or any(not p.name.startswith(".") for p in folder.iterdir())):
        raise InputError(f"{folder} exists and is not a run folder. Name a new or empty folder, or an earlier run's.")
    return None


def with_settings(manifest: Manifest | None, settings: Settings) -> Manifest:
    """The manifest, or a new one, holding these settings."""
    values = {"settings": settings.model_dump(mode="json"), "seed": settings.seed}
    return (
        manifest.model_copy(update=values)
        if manifest
        else Manifest.model_validate({**values, "simulated": not settings.data})
    )


class Run:
    """Opened at the top of a notebook. A parameter left at None takes the run's own setting."""

    def __init__(self, run_dir: str | os.PathLike[str], notebook: str, **parameters: Any) -> None:
        folder = Path(str(run_dir)).expanduser()
        # JupyterLab starts kernels in notebooks/, one level below where `cri run` was typed.
        if not folder.exists() and (Path("..") / folder / FILE_NAME).exists():
            folder = Path("..") / folder
        self.folder, self.notebook, self._parameters = folder.resolve(), notebook, set(parameters)
        manifest = existing_manifest(self.folder)
        asked = {name: value for name, value in parameters.items() if value is not None}
        self.settings = resolve(asked, resolve(manifest.settings) if manifest else None)
        self.simulated = manifest.simulated if manifest else not self.settings.data
        if notebook == MADE_BY[InputTables]:
            self.simulated = not self.settings.data or is_simulated(Path(self.settings.data))
        self._read: dict[str, str] = {}
        self._inputs: dict[str, str] = {}

    def read_inputs(self) -> tuple[InputTables, Findings]:
        """Read and check the user's tables, or first write a simulated world's and then read those."""
        folder = Path(self.settings.data) if self.settings.data else self._simulate()
        options = self.settings if self.settings.data else ReadOptions()
        tables, findings = read_folder(folder, options, self.settings.rules())
        findings.raise_errors()
        paths = [path for paths in table_files(folder).values() for path in paths]
        self._inputs = {path.relative_to(folder).as_posix(): sha256(path) for path in paths}
        return cast(InputTables, tables), findings

    def _simulate(self) -> Path:
        with_settings(existing_manifest(self.folder), self.settings).save_in(self.folder)
        folder = self.folder / "simulated_inputs"
        write_tables(simulate_world(self.settings.blueprint(), self.settings.seed).tables, folder, "parquet")
        return folder

    def models_to_update(self) -> dict[str, Model]:
        """The models in the folder that `update_from` names, if it names one."""
        return read_models(Path(self.settings.update_from))[0].models if self.settings.update_from else {}

    def _current(self, kind: type) -> tuple[list[str], str]:
        """The files of the notebook that makes a result, and how to renew them. It is an error if they are outdated."""
        manifest, maker = existing_manifest(self.folder), MADE_BY[kind]
        remedy = f'Run notebook {maker} first, or: cri run --out "{self.folder}" --from {maker}'
        stage = manifest.stages.get(maker) if manifest else None
        needed = [] if kind is ModelSet else [_file_name(kind, f.name) for f in fields(kind) if f.default is MISSING]
        if manifest is None or stage is None or not stage.files or not set(needed) <= set(stage.files):
            raise InputError(f"{self.folder} has no results of {maker}, or not all that are needed here. {remedy}")
        if cause := manifest.outdated_by(maker):
            raise InputError(f"The results of {maker} are outdated, because those of {cause} have changed. {remedy}")
        self._read[maker] = stage.digest
        return stage.files, remedy

    def load(self, kind: type[Result]) -> Result:
        """An earlier notebook's result. If that is missing or outdated, the error says what to run."""
        files, remedy = self._current(kind)
        if kind is ModelSet:
            return cast(Result, read_models(self.folder)[0])
        names = {field.name: _file_name(kind, field.name) for field in fields(cast(Any, kind))}
        return kind(**{field: read_frame(self.folder / n, remedy) for field, n in names.items() if n in files})

    def optional_input(self, table: str) -> pd.DataFrame | None:
        """One of the optional input tables, if the run has it."""
        (files, remedy), name = self._current(InputTables), _file_name(InputTables, table)
        return read_frame(self.folder / name, remedy) if name in files else None

    def save(self, *results: Any) -> None:
        """Store this notebook's results, each a dataclass of tables, in place of its earlier ones."""
        earlier = existing_manifest(self.folder)
        # Later notebooks must follow a setting that was changed for the main chain, but not one changed for a case.
        manifest = (
            with_settings(earlier, self.settings) if earlier is None or self.notebook in MADE_BY.values() else earlier
        )
        replaced = manifest.stages.pop(self.notebook, Stage())
        manifest.save_in(self.folder)  # until the new record is in, half-written results count as missing
        paths = []
        for result in results:
            if isinstance(result, ModelSet):
                paths += write_models(result, self.folder / "models", manifest.settings, self.simulated)
            else:
                tables = {name: table for name, table in vars(result).items() if table is not None}
                paths += [write_frame(t, self.folder / _file_name(type(result), name)) for name, t in tables.items()]
        files = [path.relative_to(self.folder).as_posix() for path in paths]
        for name in set(replaced.files) - set(files):
            if (old := (self.folder / name).resolve()).is_relative_to(self.folder):
                old.unlink(missing_ok=True)
        manifest.stages[self.notebook] = Stage(
            settings=self.settings.model_dump(mode="json", include=self._parameters),
            files=files,
            digest=hashlib.sha256("".join(map(sha256, paths)).encode()).hexdigest(),
            read=self._read,
        )
        if self._inputs:
            manifest.inputs, manifest.simulated = self._inputs, self.simulated
        manifest.save_in(self.folder)


def _file_name(kind: type, table: str) -> str:
    return f"results/{_PREFIXES.get(kind, '')}{table}.parquet"
