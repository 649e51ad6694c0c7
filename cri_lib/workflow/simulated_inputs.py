"""The simulated input tables that a run writes for itself when it is given no data."""

import warnings
from pathlib import Path

from cri_lib._support.storage import digest_of
from cri_lib.errors import DataWarning
from cri_lib.inputs.folder import input_checksums, write_tables
from cri_lib.simulation.world import simulate_world
from cri_lib.workflow.changes import editing, publish, staging
from cri_lib.workflow.settings import Settings
from cri_lib.workflow.versions import code_version

_FOLDER, _RECORD = "simulated_inputs", "_world.txt"


def simulated_inputs(run_folder: Path, settings: Settings) -> Path:
    """Return the folder of simulated input tables, first writing them if absent or outdated."""

    def record(folder: Path) -> str:
        return digest_of(
            settings.blueprint(), settings.seed, code_version(), input_checksums(folder)
        )

    folder = run_folder / _FOLDER
    if (folder / _RECORD).is_file() and (folder / _RECORD).read_text() == record(folder):
        return folder
    with editing(run_folder, settings):
        pass  # marks the folder as a run's
    with staging(run_folder) as staged:
        write_tables(
            simulate_world(settings.blueprint(), settings.seed).tables, staged / _FOLDER, "parquet"
        )
        (staged / _FOLDER / _RECORD).write_text(record(staged / _FOLDER))
        for note in publish(run_folder, staged, in_place_of=f"{_FOLDER}/"):
            warnings.warn(note, DataWarning, stacklevel=2)
    return folder
