"""A run's `models/` folder: each group's model, and what scoring one firm needs from all the others."""

from pathlib import Path
from typing import Any, ClassVar

from cri_lib.covariates.transforms import Transforms
from cri_lib.intensity.model import load_model
from cri_lib.measures.model_set import ModelSet
from cri_lib.stored import Stored
from cri_lib.workflow.table_files import read_frame, write_frame

_SHARED = ("pooled_deltas", "economy_medians", "sector_medians")
_TRANSFORMS = ("bounds", "rate_scales", "unavailable")


class ModelIndex(Stored):
    """The folder's groups, and how their models were made."""

    FORMAT: ClassVar[str] = "cri-models"
    REMEDY: ClassVar[str] = "Give the models folder of a run, or run 3d_calibration again."

    groups: list[str]
    simulated: bool
    settings: dict[str, Any]


def write_models(saved: ModelSet, folder: Path, settings: dict[str, Any], simulated: bool) -> list[Path]:
    """Store everything, and return the files that hold results."""
    tables = {**vars(saved.transforms), **{name: getattr(saved, name) for name in _SHARED}}
    files = [write_frame(table, folder / f"{name}.parquet") for name, table in tables.items()]
    for group, model in saved.models.items():
        model.save(path := folder / f"{group}.json")
        files.append(path)
    ModelIndex(groups=list(saved.models), simulated=simulated, settings=settings).write(folder / "index.json", indent=2)
    return files


def read_models(folder: Path) -> tuple[ModelSet, ModelIndex]:
    """What `write_models` stored. A run folder stands for its `models`."""
    folder = folder / "models" if (folder / "models" / "index.json").exists() else folder
    index = ModelIndex.read(folder / "index.json")
    models = {group: load_model(folder / f"{group}.json") for group in index.groups}
    transforms, shared = (
        [read_frame(folder / f"{n}.parquet", index.REMEDY) for n in names] for names in (_TRANSFORMS, _SHARED)
    )
    return ModelSet(models, Transforms(*transforms), *shared), index
