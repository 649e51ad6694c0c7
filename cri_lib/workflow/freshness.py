"""Deciding whether a notebook must be run again.

The manifest records the settings and checksums with which each notebook was last run. This module
computes the current ones, and says what has changed.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cri_lib._support.storage import digest_of, sha256
from cri_lib.inputs.folder import input_checksums
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.inputs.sources.public import data_folder
from cri_lib.reference import public_files
from cri_lib.simulation.world import is_simulated
from cri_lib.workflow.ledger import Ledger
from cri_lib.workflow.manifest import Manifest
from cri_lib.workflow.model_folder import INDEX, models_folder
from cri_lib.workflow.notebooks import HANDED_DOWN, parameters_of, read_notebook
from cri_lib.workflow.project import STYLE_FILE, project_root
from cri_lib.workflow.settings import PATHS, Settings
from cri_lib.workflow.supplied_table import table_checksums
from cri_lib.workflow.versions import code_version, figures_version

FIGURES_CHANGED = "only its text or figures have changed"
TEXT_CHANGED = "only its text has changed"
_OF_FIRST_TABLE = [*ReadOptions.model_fields, "economies", "groups", "calibration_end"]
_CHANGED = {
    "code": "the library has changed",
    "notebook": "the notebook has changed",
    "inputs": "its input files have changed",
    "figures": FIGURES_CHANGED,
}


def _checksums(name: str, path: Path) -> list[Any]:
    """Checksum the files that a path setting names."""
    if name == "data" and path.is_dir():
        return [is_simulated(path), input_checksums(path)]
    files = sorted(models_folder(path).iterdir()) if path.is_dir() else [path]
    return [sha256(file) for file in files if file.is_file()]


def _only_displays(cell: Any) -> bool:
    """Whether a code cell draws a figure, or is one of the hidden cells that format a table."""
    tags = cell.metadata.get("tags", [])
    return "figure" in cell.metadata.get("mystnb", {}) or "remove-input" in tags


def _own_style() -> str:
    return sha256(path) if (path := project_root() / STYLE_FILE).is_file() else ""


class PlannedNotebook:
    """A notebook as it would be run now, for comparison with the record of its last run.

    Attributes:
        name: The notebook's file name without its suffix.
        settings: The values of the settings that it declares, and of any `undeclared` ones.
        made_with: Checksums of the library, the computing cells, the input files, the code that
            draws, and the whole page.
        is_case_study: Whether it reads the public data sets.
    """

    def __init__(
        self, notebook: Path, settings: Settings, folder: Path, undeclared: Iterable[str] = ()
    ) -> None:
        self.name = notebook.stem
        self._values = settings.model_dump(mode="json")
        self._undeclared = list(undeclared)
        content = read_notebook(notebook)
        reads = content.metadata.get("cri", {}).get("reads")
        cells = content.cells
        code = [cell for cell in cells if cell.cell_type == "code"]
        named = {*self._undeclared, *parameters_of(notebook)}
        self.settings = {name: value for name, value in self._values.items() if name in named}
        outside = [
            _checksums(name, Path(self.settings[name])) for name in PATHS if self.settings.get(name)
        ]
        if settings.first_table and reads not in ("nothing", "public data"):
            outside.append(
                [
                    table_checksums(settings, folder),
                    *(self._values[name] for name in _OF_FIRST_TABLE),
                ]
            )
        # The first release's notebooks do not say what they read.
        self.is_case_study = (
            "public data" in reads
            if reads
            else any("DataUnavailable" in cell.source for cell in code)
        )
        if self.is_case_study:
            paths = [
                data_folder() / entry.dataset / entry.file for entry in public_files().itertuples()
            ]
            outside.append([(path.name, sha256(path)) for path in paths if path.is_file()])
        computing = [cell.source for cell in code if not _only_displays(cell)]
        drawing = [(cell.source, cell.metadata.get("tags")) for cell in code]
        self.made_with = {
            "code": code_version(),
            "notebook": digest_of(*computing)[:16],
            "inputs": digest_of(outside)[:16],
            "figures": digest_of(figures_version(), _own_style(), drawing)[:16],
            "page": digest_of(*((cell.source, cell.metadata) for cell in cells))[:16],
        }

    def all_settings(self, manifest: Manifest) -> dict[str, Any]:
        """Return its own settings, and the calibration settings behind the results it read."""
        earlier = {
            name
            for stage in manifest.stages[self.name].read
            for name in manifest.stages[stage].settings
        }
        return {name: self._values[name] for name in sorted(earlier & HANDED_DOWN)} | self.settings

    def own_change(self, manifest: Manifest, ledger: Ledger) -> str | None:
        """Say why the notebook is out of date, leaving aside changes in earlier notebooks.

        Returns None if it is up to date, and an empty string if it has never run.
        """
        if (stage := manifest.stages.get(self.name)) is None:
            return ""
        if stage.seconds is None:
            return "it was last run by hand, or did not finish"
        used = {
            name: Settings.model_fields[name].default for name in self._undeclared
        } | stage.settings
        if changed := [name for name, value in used.items() if self._values.get(name) != value]:
            return f"{', '.join(changed)} changed"
        for part, reason in _CHANGED.items():
            if stage.made_with.get(part) != self.made_with[part]:
                return reason
        index = (
            [f"models/{INDEX}"] if any(name.startswith("models/") for name in stage.files) else []
        )
        for name in [*stage.files, *index, f"notebooks/{self.name}.ipynb"]:
            if not ledger.intact(name):
                return f"{name} is missing or was changed"
        return None if stage.made_with.get("page") == self.made_with["page"] else TEXT_CHANGED
